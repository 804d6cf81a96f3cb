"""Holding out samples, to which the covariances are then fitted.

A held-out sample is predicted from its neighbours, after a *hole* of samples around it
has been hidden. Leaving out one at a time would show only how a field changes over one
spacing, and the errors within a long outage or a large gap would then be guesses. So
the holes have many sizes. *Thinning* goes further, and hides all but a few sites or
times. Each *round* hides one set of samples, and predicts a few of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._caching import cached_property
from xsbss._geostat.estimation.likelihood import HeldField
from xsbss._geostat.kriging import batches
from xsbss._geostat.search.domain import Domain
from xsbss._geostat.search.neighbourhoods import Design, Neighbourhoods, pairing
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Array, Bools, Floats, Ints

#: The shapes of the holes, as (sites, times), for data in space, in time or in both. A
#: size is cut to what the data have, so ``_ALL`` takes a whole axis.
_ALL = 2**40
_IN_SPACE = (8, 1), (64, 1), (512, 1)
_IN_TIME = (1, 4), (1, 16), (1, 64)
_IN_BOTH = (
    (1, 8),
    (1, _ALL),
    (16, 1),
    (16, _ALL),
    (128, 1),
    (2048, 1),
    (_ALL, 1),
    (_ALL, 6),
)
#: The share of the samples that one round hides, and the most rounds for one shape of
#: hole.
_HELD_OUT, _MOST_ROUNDS = 0.05, 20
#: The number of rounds of thinning along each axis. They show the covariance at long
#: range, which holes cannot.
_THINNINGS = 12
#: If a round hides this many times more samples than all rounds hold out, the hidden samples
#: are found by random trials, which is quicker than listing them.
_MANY = 64


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Held-out samples of several fields, each with the neighbours that were not hidden."""

    around: Neighbourhoods
    #: ``(field, member, point)``: the neighbours' values, NaN where one is missing.
    values: Floats
    #: ``(field, point)``: the held-out values.
    truth: Floats
    #: ``(point,)``: each sample's flat index in its window. In small data, indices repeat.
    samples: Ints

    @property
    def repeats(self) -> float:
        """The mean number of times that a sample is held out."""
        return len(self.samples) / len(np.unique(self.samples))

    @cached_property
    def batches(self) -> list[tuple[slice, Neighbourhoods]]:
        """The neighbourhoods in batches, cached so that all fits share their distinct pairs."""
        return batches(self.around)

    def of_field(self, row: Floats, large: bool = False) -> list[HeldField]:
        """Return the batches of the field ``row @ fields``. The samples must be complete."""
        values, truth = np.tensordot(row, self.values, 1), row @ self.truth
        return [
            HeldField(around, around.present, values[:, i].copy(), truth[i], large)
            for i, around in self.batches
        ]

    def of_variable(self, variable: int, large: bool) -> list[HeldField]:
        """Return the batches of one of the fields, without the samples that lack it."""
        values, truth, parts = self.values[variable], self.truth[variable], []
        for i, around in self.batches:
            # A sample without a value and without neighbours adds nothing to any gradient.
            known = around.present & np.isfinite(values[:, i] + truth[i])
            own = np.where(known, values[:, i], 0)
            parts.append(HeldField(around, known, own, np.nan_to_num(truth[i]), large))
        return parts

    @classmethod
    def joined(cls, parts: Sequence[HeldOut]) -> HeldOut:
        """Concatenate sets of held-out samples along the points."""
        return cls(
            Neighbourhoods.joined([x.around for x in parts]),
            np.concatenate([x.values for x in parts], axis=-1),
            np.concatenate([x.truth for x in parts], axis=-1),
            np.concatenate([x.samples for x in parts]),
        )


def hold_out(
    fields: Sequence[Array], search: Search, usable: Bools, count: int
) -> list[HeldOut]:
    """Hold out about ``count`` of the ``usable`` samples; return a part for each round.

    ``usable`` and each field are ``(time, site)``. Half of the samples are hidden
    singly, three tenths in holes, and a fifth by thinning.
    """
    if not len(samples := np.flatnonzero(usable)):
        return []
    rng, parts = np.random.default_rng(0), []
    shapes = _shapes(search.domain, search.design, len(usable))
    rounds = [_with_holes(search.domain, usable, samples, (1, 1), count // 2, rng)]
    rounds += [
        _with_holes(
            search.domain, usable, samples, shape, 3 * count // (10 * len(shapes)), rng
        )
        for shape in shapes
    ]
    rounds.append(_thinned(search.design, usable, min(count // 5, len(samples)), rng))
    for removed, wanted in itertools.chain(*rounds):
        hidden = removed & usable
        if (size := np.count_nonzero(hidden)) > _MANY * count:
            inside = rng.choice(samples, 4 * (wanted + 8) * len(samples) // size)
            inside = np.unique(inside[hidden.take(inside)])
        else:
            inside = np.flatnonzero(hidden)
        chosen = rng.choice(inside, min(max(wanted, 1), len(inside)), replace=False)
        parts.append(_gathered(fields, search, removed, chosen))
    return parts


def _with_holes(
    domain: Domain,
    usable: Bools,
    samples: Ints,
    shape: tuple[int, int],
    count: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Bools, int]]:
    """Yield each round's mask ``(time, site)`` of holes, and how many samples to predict.

    The holes have ``shape`` (sites, times), and their centres are drawn from the flat
    indices ``samples``. All the rounds together predict about ``count`` samples.
    """
    count, size = min(max(count, 1), len(samples)), math.prod(shape)
    # Aim at only two samples from each hole, so that no one place dominates the fit.
    needed = math.ceil(count / min(size, 2))
    holes = min(math.ceil(_HELD_OUT * len(samples) / size), needed)
    rounds = min(math.ceil(needed / holes), _MOST_ROUNDS)
    drawn = rng.choice(samples, min(rounds * holes, len(samples)), replace=False)
    for centres in np.array_split(drawn, rounds):
        yield _holes(domain, usable.shape, centres, shape), math.ceil(count / rounds)


def _thinned(
    design: Design, usable: Bools, count: int, rng: np.random.Generator
) -> Iterator[tuple[Bools, int]]:
    """Yield rounds like :func:`_with_holes`, which keep ever fewer times or sites."""
    ways = []
    for axis, used in enumerate([design.times, design.near]):
        held = np.flatnonzero(usable.any(axis=1 - axis))
        # The number kept falls from a quarter of all to one, on a log scale.
        sizes = (
            np.geomspace(len(held) / 4, 1, _THINNINGS) if used and len(held) > 4 else ()
        )
        ways += [(axis, rng.choice(held, round(size), replace=False)) for size in sizes]
    for axis, kept in ways:
        removed = np.ones(usable.shape, dtype=bool)
        removed.swapaxes(0, axis)[kept] = False
        yield removed, count // len(ways)


def _shapes(domain: Domain, design: Design, length: int) -> list[tuple[int, int]]:
    """Return the shapes of holes that hide more than one sample, and at most a third.

    ``length`` is the number of times in the window.
    """
    sites = len(domain.places)
    if design.near and design.times:
        wanted: Sequence[tuple[int, int]] = _IN_BOTH
    else:
        wanted = _IN_SPACE if design.near else _IN_TIME
    length = length if design.times else 1
    cut = ((min(n, sites), min(steps, length)) for n, steps in wanted)
    return [x for x in dict.fromkeys(cut) if 1 < math.prod(x) <= sites * length / 3]


def _holes(
    domain: Domain, whole: tuple[int, ...], centres: Ints, shape: tuple[int, int]
) -> Bools:
    """Return a mask of shape ``whole``, (time, site), of the holes around ``centres``.

    The centres are flat indices. A hole covers the ``shape[0]`` nearest sites, over
    ``shape[1]`` consecutive times.
    """
    removed = np.zeros(whole, dtype=bool)
    entries, sites = np.divmod(centres, whole[1])
    first = np.clip(entries - shape[1] // 2, 0, whole[0] - shape[1])
    times = first[:, None] + np.arange(shape[1])
    if shape[0] == whole[1]:
        removed[times] = True
        return removed
    near, _ = domain.search(domain.searched[sites], shape[0])
    near = np.where(near < 0, sites[:, None], near) if shape[0] > 1 else sites[:, None]
    removed[times[:, :, None], near[:, None]] = True
    return removed


def _gathered(
    fields: Sequence[Array], search: Search, removed: Bools, chosen: Ints
) -> HeldOut:
    """Gather the ``chosen`` samples (flat indices) and their neighbours not ``removed``."""
    entries, sites = np.divmod(chosen, removed.shape[1])
    points = search.domain.samples(search.first + entries, sites)
    thinned = search.among(search.usable & ~removed, few=True)
    around = thinned(points, None if search.design.times else entries)
    values = around.values(fields)
    truth = np.array([x[entries, sites] for x in fields], dtype=float)
    truth[np.isinf(truth)] = np.nan
    # Drop a sample that has an exact copy among its neighbours, as at a pole or on a
    # repeated meridian. It would seem to be predicted without error.
    differs = np.abs(values - truth[:, None]) > 0
    both = np.isfinite(values + truth[:, None]).sum(axis=0) >= min(len(fields), 2)
    if len(fields) == 1:  # Rounding alone makes many values of one variable equal.
        members = around.places[:, pairing(search.design).site[:-1]]
        both &= np.abs(members).sum(axis=0) <= 1e-6 * search.domain.spacing
        both &= around.times[pairing(search.design).time[:-1]] == 0
    copied = (~differs.any(axis=0) & both & around.present).any(axis=0)
    kept = slice(None) if copied.all() else ~copied
    return HeldOut(around.some(kept), values[..., kept], truth[:, kept], chosen[kept])

"""Samples that are held out in holes of many sizes, to fit covariances to.

Leaving out one at a time would show only how a field changes over one spacing, and the
errors within a long outage or a large patch would then be guesses.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsbss._geostat.domain import Domain
from xsbss._geostat.kriging import batches
from xsbss._geostat.neighbourhoods import Design, Neighbourhoods
from xsbss._geostat.neighbours import Search
from xsbss._typing import Bools, Floats, Ints

#: The sites and the times of each hole. One that is too large takes all there are.
_ALL = 2**40
_IN_SPACE = (8, 1), (64, 1), (512, 1)
_IN_TIME = (1, 4), (1, 16), (1, 64)
_IN_BOTH = (1, 8), (1, _ALL), (16, 1), (16, _ALL), (128, 1), (_ALL, 1), (_ALL, 6)
#: The share of the samples that is held out at once, and the most rounds for one size.
_HELD_OUT, _MOST_ROUNDS = 0.05, 20
#: Rounds of thinning along each axis. They show the long ranges, which holes cannot.
_THINNINGS = 12


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Samples of some fields, each with the neighbours that were left to it."""

    around: Neighbourhoods
    #: ``(field, member, point)`` and ``(field, point)``.
    values: Floats
    truth: Floats

    @cached_property
    def batches(self) -> list[tuple[slice, Neighbourhoods]]:
        """The neighbourhoods in batches, which keep their lists of pairs."""
        return batches(self.around)

    @classmethod
    def joined(cls, parts: Sequence[HeldOut]) -> HeldOut:
        """Put several together."""
        return cls(
            Neighbourhoods.joined([x.around for x in parts]),
            np.concatenate([x.values for x in parts], axis=-1),
            np.concatenate([x.truth for x in parts], axis=-1),
        )


def hold_out(
    fields: Sequence[Floats], search: Search, usable: Bools, count: int
) -> list[HeldOut]:
    """Hold out about ``count`` of the ``usable`` samples.

    A half lie alone, three tenths in holes, and a fifth between thinned sites or times.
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
        inside = np.flatnonzero(removed & usable)
        chosen = rng.choice(inside, min(max(wanted, 1), len(inside)), replace=False)
        parts.append(_kriged_without(fields, search, removed, chosen))
    return parts


def _with_holes(
    domain: Domain,
    usable: Bools,
    samples: Ints,
    shape: tuple[int, int],
    count: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Bools, int]]:
    """Yield, round by round, the samples to remove and how many of them to predict."""
    count, size = min(max(count, 1), len(samples)), math.prod(shape)
    # Only two samples from each hole, so that no one place sets the fit.
    needed = math.ceil(count / min(size, 2))
    holes = min(math.ceil(_HELD_OUT * len(samples) / size), needed)
    rounds = min(math.ceil(needed / holes), _MOST_ROUNDS)
    drawn = rng.choice(samples, min(rounds * holes, len(samples)), replace=False)
    for centres in np.array_split(drawn, rounds):
        yield _holes(domain, usable.shape, centres, shape), math.ceil(count / rounds)


def _thinned(
    design: Design, usable: Bools, count: int, rng: np.random.Generator
) -> Iterator[tuple[Bools, int]]:
    """Do the same by keeping ever fewer of the sites, or of the times."""
    ways = []
    for axis, used in enumerate([design.times, design.near]):
        held = np.flatnonzero(usable.any(axis=1 - axis))
        # From a quarter down to one, on a log scale.
        sizes = (
            np.geomspace(len(held) / 4, 1, _THINNINGS) if used and len(held) > 4 else ()
        )
        ways += [(axis, rng.choice(held, round(size), replace=False)) for size in sizes]
    for axis, kept in ways:
        removed = np.ones(usable.shape, dtype=bool)
        removed.swapaxes(0, axis)[kept] = False
        yield removed, count // len(ways)


def _shapes(domain: Domain, design: Design, length: int) -> list[tuple[int, int]]:
    """Return the sizes of holes that leave most of the samples."""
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
    """Return which samples lie in holes of this shape around some others."""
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


def _kriged_without(
    fields: Sequence[Floats], search: Search, removed: Bools, chosen: Ints
) -> HeldOut:
    entries, sites = np.divmod(chosen, removed.shape[1])
    points = search.domain.samples(search.first + entries, sites)
    thinned = search.among(search.complete & ~removed)
    around = thinned(points, None if search.design.times else entries)
    values = np.array([around.values(x) for x in fields], dtype=float)
    truth = np.array([x[entries, sites] for x in fields], dtype=float)
    # A copy, such as a cell of a pole or a repeated meridian, would pass for no error.
    copied = ((values == truth[:, None]).all(axis=0) & around.present).any(axis=0)
    kept = ~copied if len(fields) > 1 and not copied.all() else slice(None)
    return HeldOut(around.some(kept), values[..., kept], truth[:, kept])

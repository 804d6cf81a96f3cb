"""Samples that are held out in holes of many sizes, to fit covariances to.

Leaving out one at a time would show only how a field changes over one spacing, and the
errors within a long outage or a large patch would then be guesses.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._geostat.domain import Domain
from xsbss._geostat.neighbours import Design, Neighbourhoods, Search
from xsbss._typing import Bools, Floats, Ints

#: The sites and the times of each hole. One that is too large takes all there are.
_ALL = 2**40
_IN_SPACE = (8, 1), (64, 1), (512, 1)
_IN_TIME = (1, 4), (1, 16), (1, 64)
_IN_BOTH = (1, 8), (1, _ALL), (16, 1), (16, _ALL), (128, 1), (_ALL, 1), (_ALL, 6)
#: The share of the samples that is held out at once, and the most rounds for one size.
_HELD_OUT, _MOST_ROUNDS = 0.05, 20


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Samples of some fields, each with the neighbours that were left to it."""

    around: Neighbourhoods
    #: ``(field, member, point)`` and ``(field, point)``.
    values: Floats
    truth: Floats

    @classmethod
    def joined(cls, parts: Sequence[HeldOut]) -> HeldOut:
        """Put several together."""

        def of(arrays: Iterator[Floats]) -> Floats:
            return np.concatenate(list(arrays), axis=-1)

        names = "distances", "lags", "present", "samples"
        arrays = (of(getattr(x.around, name) for x in parts) for name in names)
        around = Neighbourhoods(parts[0].around.design, *arrays)  # type: ignore[arg-type]
        return cls(around, of(x.values for x in parts), of(x.truth for x in parts))


def hold_out(
    fields: Floats, search: Search, chances: Floats, count: int
) -> list[HeldOut]:
    """Hold out about ``count`` samples, half of them singly.

    ``chances`` weighs the samples ``(time, site)``, and is 0 where they are incomplete.
    """
    rng, domain = np.random.default_rng(0), search.domain
    shapes, parts = _shapes(domain, search.design, len(search.complete)), []
    cumulative, available = np.cumsum(chances), int(search.complete.sum())
    if not cumulative[-1] > 0:
        return []
    for shape in (1, 1), *shapes:
        wanted = count // 2 if shape == (1, 1) else count // (2 * len(shapes)) + 1
        wanted = min(wanted, available)
        size = math.prod(shape)
        # A few samples from each hole, so that one place does not set the fit.
        holes = min(math.ceil(_HELD_OUT * available / size), -(-wanted // min(size, 2)))
        rounds = min(math.ceil(wanted / (holes * min(size, 2))), _MOST_ROUNDS)
        for _ in range(rounds):
            drawn = np.searchsorted(cumulative, rng.random(holes) * cumulative[-1])
            removed = _holes(domain, search.complete.shape, drawn, shape)
            inside = np.flatnonzero(removed & (chances > 0))
            chosen = rng.permutation(inside)[: math.ceil(wanted / rounds)]
            parts.append(_kriged_without(fields, search, removed, chosen))
    return parts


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
    fields: Floats, search: Search, removed: Bools, chosen: Ints
) -> HeldOut:
    domain, left = search.domain, search.complete & ~removed
    entries, sites = np.divmod(chosen, removed.shape[1])
    thinned = Search(domain, search.design, left, search.first, search.reach)
    points = domain.samples(search.first + entries, sites)
    around = thinned(points, None if search.design.times else entries)
    values, truth = around.values(fields), fields[:, entries, sites]
    # A copy, such as a cell of a pole or a repeated meridian, would pass for no error.
    copied = ((values == truth[:, None]).all(axis=0) & around.present).any(axis=0)
    kept = ~copied if len(fields) > 1 and not copied.all() else slice(None)
    arrays = around.distances, around.lags, around.present, around.samples
    around = Neighbourhoods(around.design, *(x[:, kept] for x in arrays))
    return HeldOut(around, values[..., kept], truth[:, kept])

"""The few blocks whose sums a fit keeps apart, to tell how its results would vary.

They depend only on where the samples lie (docs/methods.md, "Crosstalk").
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._engine.blocks.axes import BlockAxis
from xsbss._engine.blocks.partition import Partition
from xsbss._geometry.axis import REPLICATE
from xsbss._typing import Floats, Ints

#: The domain is halved so often: 64 blocks, or 16 where their sums would exceed 32 MB.
#: More would cost time, and be too small to be independent.
_MOST_CUTS, _LEAST_CUTS, _VALUES = 6, 4, 2**22
#: If even the fewest blocks would take more than 256 MB, there are none.
_MOST_VALUES = 2**25

#: The least that a block holds: steps, cells along an axis, and scattered sites.
_STEPS, _CELLS, _SITES = 3, 2, 4

#: Square blocks have the least edge, but lines shorter than the first slow the sums. To
#: spare them, blocks may get as thin as the second, and twice as oblong as the third.
_LINE, _THIN, _OBLONG = 256, 16, 8

#: Fewer equally full blocks than this know a variance to worse than 45%.
ENOUGH_BLOCKS = 12

#: One halving: a dimension of the source, and 0 or 1 for each of its entries.
_Cut = tuple[int, Ints]


@dataclass(frozen=True, eq=False)
class FixedBlocks:
    """A partition, and two ways to join its blocks into larger ones."""

    partition: Partition
    #: ``(2, block)``: periods and regions, if both are cut; else the same twice.
    groups: Ints

    @classmethod
    def of(
        cls, shape: Sequence[int], axes: Sequence[BlockAxis], values_each: int
    ) -> FixedBlocks:
        """Cut the domain, if each block's sums are so many values."""
        most = int(np.clip(math.log2(_VALUES / values_each), _LEAST_CUTS, _MOST_CUTS))
        if values_each * 2**most > _MOST_VALUES:
            most = 0
        time = [axis for axis in axes if axis.is_time]
        space = [axis for axis in axes if not axis.is_time]
        ways = [
            (time, _STEPS),
            (space, _CELLS if all(x.counts for x in space) else _SITES),
        ]
        # Members may share a forced signal, so they are cut apart only at need.
        if sum(_possible_cuts(*way) for way in ways) < _LEAST_CUTS:
            members = BlockAxis(None, REPLICATE, np.arange(shape[REPLICATE]), True)
            ways.append(([members], 1))
        # Two groups would give a variance with one degree of freedom.
        ways = [way for way in ways if _possible_cuts(*way) > 1][:2]
        counts = [min(_possible_cuts(*way), most) for way in ways]
        if len(ways) == 2:
            counts = [min(counts[0], most - most // 2), min(counts[1], most // 2)]
        cuts = [
            x for way, n in zip(ways, counts, strict=True) for x in _cuts(way[0], n)
        ]
        blocks = np.arange(2 ** len(cuts))
        if len(ways) == 2:
            groups = np.array(np.divmod(blocks, 2 ** counts[1]))
        else:
            groups = np.tile(blocks >> max(len(cuts) - _LEAST_CUTS, 0), (2, 1))
        return cls(Partition.of(shape, []).halved(cuts), groups)

    def variance(self, blocks: Ints, weights: Floats, parts: Floats) -> Floats | None:
        """Return the variance of a sum from some blocks' parts; None if they are too few.

        Small blocks miss the dependence between them. So the variances between periods
        and between regions are added, and what both count is taken off: two-way
        clustering. Where one way alone is cut, that is 2 V(large) - V(small).
        """
        if effective_count(blocks, weights) < ENOUGH_BLOCKS:
            return None
        small = variance_between(blocks, weights, parts)
        a, b = (
            variance_between(x, weights, parts)
            if effective_count(x, weights) > 2.5
            else small
            for x in self.groups[:, blocks]
        )
        return np.asarray(np.maximum(np.maximum(a, b), a + b - small))


def effective_count(labels: Ints, weights: Floats) -> float:
    """Return how many equally full blocks these are worth."""
    totals = _totals_by(labels, weights)
    return float(totals.sum() ** 2 / (totals**2).sum())


def _totals_by(labels: Ints, values: Floats) -> Floats:
    """Add up the values that have the same label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.add.reduceat(values[order], starts)


def squared_totals(labels: Ints, parts: Floats) -> Floats:
    """Return the sum of squares of the totals of the parts that have the same label."""
    return np.asarray((_totals_by(labels, parts) ** 2).sum(axis=0))


def variance_between(labels: Ints, weights: Floats, parts: Floats) -> Floats:
    """Return the variance of the sum of independent groups of parts that add up to 0."""
    squares = squared_totals(labels, parts)
    return np.asarray(squares / (1 - 1 / effective_count(labels, weights)))


def _possible_cuts(axes: Sequence[BlockAxis], least: int) -> int:
    """Return how often some axes can be halved, down to so many entries."""
    sizes = {axis.dim: axis.n_distinct for axis in axes}
    return sum(max((size // least).bit_length() - 1, 0) for size in sizes.values())


def _cuts(axes: Sequence[BlockAxis], count: int) -> list[_Cut]:
    """Halve the samples so many times, each time across the blocks' longest side."""
    if not axes[0].counts:
        places = np.nan_to_num([axis.values for axis in axes])
        return [(axes[0].dim, side) for side in _halved_sites(places, count)]
    wanted = dict.fromkeys(axes, 1)
    for _ in range(count):
        sides = [axis.n_distinct / parts for axis, parts in wanted.items()]
        if sides[-1] < 2 * _LINE and max(sides[:-1], default=0) >= 2 * _THIN:
            sides[-1] /= _OBLONG
        wanted[axes[int(np.argmax(sides))]] *= 2
    # The first cuts make the larger blocks, which are as square as they can be.
    cuts, parts = [], dict.fromkeys(axes, 1)
    while uncut := [axis for axis in axes if parts[axis] < wanted[axis]]:
        axis = max(uncut, key=lambda axis: axis.n_distinct / parts[axis])
        parts[axis] *= 2
        cuts.append((axis.dim, axis.equal_parts(parts[axis]) % 2))
    return cuts


def _halved_sites(places: Floats, count: int) -> Ints:
    """Return ``(cut, site)``: the sides of a k-d tree's cuts, which follow any clusters."""
    sides = np.zeros((count, places.shape[1]), dtype=np.int64)
    groups = [np.arange(places.shape[1])]
    for side in sides:
        for sites in filter(len, groups):
            own = places[:, sites]
            along = own[np.argmax(np.ptp(own, axis=1))]
            side[sites] = along > np.median(along)
        groups = [sites[side[sites] == half] for sites in groups for half in (0, 1)]
    return sides

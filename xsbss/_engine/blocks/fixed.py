"""The fixed blocks, whose sums every fit keeps apart to estimate its sampling error.

They are few and large, and depend only on where the samples lie (docs/methods.md,
"Crosstalk"). They are made by *cuts*, each of which halves every block.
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

#: The most and the fewest cuts, and the values that the blocks' sums should keep
#: within: 64 blocks, or as few as 16 where their sums would exceed 32 MB. More blocks
#: would cost time, and be too small to be independent.
_MOST_CUTS, _LEAST_CUTS, _VALUES = 6, 4, 2**22
MOST_BLOCKS = 2**_MOST_CUTS
#: The hard limit on the values in the blocks' sums, 256 MB. If even the fewest blocks
#: would exceed it, the domain is not cut.
_MOST_VALUES = 2**25

#: The smallest block, in time steps, in cells along a grid axis, and in scattered
#: sites.
_STEPS, _CELLS, _SITES = 3, 2, 4

#: Square blocks have the least edge, but the sums slow down if a block has fewer than
#: ``_LINE`` cells along the last axis. To spare that axis, the others are cut instead,
#: down to ``_THIN`` cells, or until the blocks are ``2 * _OBLONG`` times as long as
#: wide.
_LINE, _THIN, _OBLONG = 256, 16, 8

#: The smallest effective number of blocks from which a variance is estimated. With
#: fewer, its relative error would be about 45% or more.
ENOUGH_BLOCKS = 12

#: One cut: a dimension of the source, and the side, 0 or 1, of each entry along it.
_Cut = tuple[int, Ints]


@dataclass(frozen=True, eq=False)
class FixedBlocks:
    """The partition into fixed blocks, and two ways to group them into larger blocks."""

    partition: Partition
    #: ``(2, block)``: each block's group under the two groupings. These are usually its
    #: span of time and its region; the replicates may stand in for either. If only one
    #: of the three is cut, both rows are the same, with at most 16 groups.
    groups: Ints

    @classmethod
    def of(
        cls, shape: Sequence[int], axes: Sequence[BlockAxis], values_each: int
    ) -> FixedBlocks:
        """Choose the fixed blocks for a source of shape ``(replicate, time, *space)``.

        ``values_each`` is the number of values in one block's sums.
        """
        most = int(np.clip(math.log2(_VALUES / values_each), _LEAST_CUTS, _MOST_CUTS))
        if values_each * 2**most > _MOST_VALUES:
            most = 0
        time = [axis for axis in axes if axis.is_time]
        space = [axis for axis in axes if not axis.is_time]
        ways = [
            (time, _STEPS),
            (space, _CELLS if all(x.counts for x in space) else _SITES),
        ]
        # Replicates may share a forced signal, so they are cut apart only if time and
        # space give too few blocks.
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
        """Estimate the sampling variance of a sum from each block's part of the sum.

        ``blocks`` holds the blocks' numbers; the rest is as in :func:`clustered_variance`.
        """
        return clustered_variance(self.groups[:, blocks], weights, parts)


def clustered_variance(groups: Ints, weights: Floats, parts: Floats) -> Floats | None:
    """Estimate the sampling variance of a sum from each block's part of the sum.

    ``groups``, ``(2, block)``, sorts the blocks into larger ones in two ways. ``weights``
    is ``(block,)``, and ``parts`` is ``(block, ...)``. The result is ``(...)``, or None if
    the blocks are too few.

    Small blocks miss the dependence between them. So this uses two-way clustering:
    V(spans of time) + V(regions) - V(blocks), and at least either of the first two.
    With a single grouping, that is 2 V(groups) - V(blocks).
    """
    blocks = np.arange(len(weights))
    if effective_count(blocks, weights) < ENOUGH_BLOCKS:
        return None
    small = variance_between(blocks, weights, parts)
    a, b = (
        variance_between(x, weights, parts)
        if effective_count(x, weights) > 2.5
        else small
        for x in groups
    )
    return np.asarray(np.maximum(np.maximum(a, b), a + b - small))


def effective_count(labels: Ints, weights: Floats) -> float:
    """Return the effective number of groups, ``(Σ W)² / Σ W²``.

    ``labels`` and ``weights`` are ``(block,)``, and W is the total weight of the blocks
    that share a label. If all W are equal, the result is the number of groups.
    """
    totals = _totals_by(labels, weights)
    return float(totals.sum() ** 2 / (totals**2).sum())


def _totals_by(labels: Ints, values: Floats) -> Floats:
    """Sum ``values``, ``(block, ...)``, by label, in increasing order of the labels."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return np.add.reduceat(values[order], starts)


def squared_totals(labels: Ints, parts: Floats) -> Floats:
    """Sum ``parts``, ``(block, ...)``, by label; return the totals' sum of squares."""
    return np.asarray((_totals_by(labels, parts) ** 2).sum(axis=0))


def variance_between(labels: Ints, weights: Floats, parts: Floats) -> Floats:
    """Estimate the variance of the sum of ``parts``, if their groups are independent.

    ``labels`` and ``weights`` are ``(block,)``; blocks with the same label form a
    group. ``parts`` is ``(block, ...)`` and must add up to 0, which costs one degree of
    freedom.
    """
    squares = squared_totals(labels, parts)
    return np.asarray(squares / (1 - 1 / effective_count(labels, weights)))


def _possible_cuts(axes: Sequence[BlockAxis], least: int) -> int:
    """Count the cuts that the axes allow, if a block keeps ``least`` entries of each."""
    sizes = {axis.dim: axis.n_distinct for axis in axes}
    return sum(max((size // least).bit_length() - 1, 0) for size in sizes.values())


def _cuts(axes: Sequence[BlockAxis], count: int) -> list[_Cut]:
    """Make ``count`` cuts along the axes, each usually across the blocks' longest side."""
    if not axes[0].counts:
        places = np.nan_to_num([axis.values for axis in axes])
        return [(axes[0].dim, side) for side in halved_sites(places, count)]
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


def halved_sites(places: Floats, count: int) -> Ints:
    """Halve scattered sites ``count`` times as a k-d tree does, to follow any clusters.

    ``places`` is ``(coordinate, site)``. Return ``(cut, site)``: the side, 0 or 1, of
    each cut on which each site lies.
    """
    sides = np.zeros((count, places.shape[1]), dtype=np.int64)
    groups = [np.arange(places.shape[1])]
    for side in sides:
        for sites in filter(len, groups):
            own = places[:, sites]
            along = own[np.argmax(np.ptp(own, axis=1))]
            side[sites] = along > np.median(along)
        groups = [sites[side[sites] == half] for sites in groups for half in (0, 1)]
    return sides

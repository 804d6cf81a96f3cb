"""Moving-block resampling of the signals (Muehlmann and others, 2024, section 3.5).

The domain is cut into blocks, and each is replaced by a block of the same shape that
may start anywhere. docs/methods.md, "The number of signals", has the details.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._engine.blocks.axes import BlockAxis
from xsbss._engine.source import Source
from xsbss._geometry.axis import TIME, Axis
from xsbss._messages import Message
from xsbss._typing import Ints

#: The number of *bins* along a block's side, among scattered sites. A block may start
#: at the edge of any bin, which is nearly anywhere.
_STARTS_PER_BLOCK = 10
#: The most bins in the domain. Each draw fills an array over them: 160 MB at this size.
_MOST_BINS = 20_000_000
#: The least share of an axis's positions that must be occupied. On an emptier axis, a
#: resample would hold next to none of the data.
_LEAST_FILLED = 0.02


@dataclass(frozen=True, eq=False)
class _Moving:
    """Block resampling along time and grid axes (Nordman, Lahiri and Fridley, 2007).

    The sites stay where they are, and each block takes the values of another.
    """

    #: The source's shape, ``(replicate, time, *space)``.
    shape: tuple[int, ...]
    #: For each dimension after the replicates: its axis, and the block's side.
    sides: list[tuple[Axis, int]]

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return the flat index of the sample whose values move to each sample.

        The result has the source's shape, and is -1 where the values would come from a
        position that nothing occupies.
        """
        blocks = [axis.positions // side for axis, side in self.sides]
        counts = [self.shape[0], *(int(block[-1]) + 1 for block in blocks)]
        block_of = np.ix_(np.arange(self.shape[0]), *blocks)
        index, *grid = np.ix_(*map(np.arange, self.shape))
        absent = np.zeros(self.shape, dtype=bool)
        for (axis, side), entries in zip(self.sides, grid, strict=True):
            if side < axis.extent:
                start = rng.integers(axis.extent - side + 1, size=counts)[block_of]
                entries = axis.find(start + axis.positions[entries] % side)
                absent |= entries < 0
            index = index * len(axis) + entries
        return np.where(absent, -1, index)


@dataclass(frozen=True, eq=False)
class _Scattered:
    """Block resampling of scattered sites (Lahiri, 2003).

    Each drawn block is trimmed to the shape of the one that it replaces. The sites keep
    their places and values, and count as often as they are drawn.
    """

    #: For each coordinate: each site's bin, the number of bins, and a block's side in
    #: bins.
    bins: list[tuple[Ints, int, int]]

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return ``(site,)``: how often each site is drawn."""
        sides = [np.diff([*range(0, n, side), n]) for _, n, side in self.bins]
        widths = np.meshgrid(*sides, indexing="ij")
        shape = widths[0].shape
        starts = [rng.integers(n - side + 1, size=shape) for _, n, side in self.bins]
        # Each block marks its corners; running sums then fill it in.
        cover = np.zeros([count + 1 for _, count, _ in self.bins], dtype=np.int64)
        for far in itertools.product((0, 1), repeat=cover.ndim):
            corner = (s + f * w for s, f, w in zip(starts, far, widths, strict=True))
            np.add.at(cover, tuple(corner), (-1) ** sum(far))
        for axis in range(cover.ndim):
            cover = cover.cumsum(axis)
        return np.asarray(cover[tuple(sites for sites, _, _ in self.bins)])


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a resample rearranges the signals. With neither part, they stay as they are."""

    #: Moves values along time and the axes of a grid.
    moving: _Moving | None = None
    #: Draws scattered sites with replacement.
    scattered: _Scattered | None = None


def scheme_for(
    source: Source, block_axes: Sequence[BlockAxis], sizes: Sequence[float]
) -> Scheme:
    """Return the scheme for moving blocks with one of ``sizes`` along each block axis."""
    axes = (source.time, *source.space)
    sides = [axis.extent for axis in axes]
    listed = {along.dim for along in block_axes if not along.counts}
    bins = []
    for along, size in zip(block_axes, sizes, strict=True):
        if size >= along.extent:
            continue
        if along.dim in listed:
            side = int(size) if along.counts else _STARTS_PER_BLOCK
            sites = along.blocks(size / side)
            bins.append((sites, int(sites.max()) + 1, side))
        elif len(along.values) < _LEAST_FILLED * along.extent:
            raise ValueError(
                Message(
                    "Blocks cannot be moved along {name!r}: its {count:,} entries lie "
                    "among {extent:,} steps, so most blocks would be empty. Drop any "
                    "stray entry, such as a date in the year 9999, or leave {name!r} "
                    "out of {block=}.",
                    name=along.name,
                    count=len(along.values),
                    extent=along.extent,
                )
            )
        else:
            sides[along.dim - TIME] = int(size)
    if math.prod(count for _, count, _ in bins) > _MOST_BINS:
        raise ValueError(
            Message("{block=} is too small for these sites. Use a larger one.")
        )
    moves = any(side < axis.extent for axis, side in zip(axes, sides, strict=True))
    moving = _Moving(source.shape, list(zip(axes, sides, strict=True)))
    return Scheme(moving if moves else None, _Scattered(bins) if bins else None)

"""Moving-block resampling of the signals (Muehlmann and others, 2024, section 3.5)."""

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

#: Among scattered sites, a block may start at this many places along its own side,
#: which is nearly anywhere.
_STARTS_PER_BLOCK = 10
#: Each draw fills an array over those places: 160 MB.
_MOST_BINS = 20_000_000
#: On an axis emptier than this, a resample would hold next to none of the data.
_LEAST_FILLED = 0.02


@dataclass(frozen=True, eq=False)
class _Moving:
    """Values move and sites stay (Nordman, Lahiri and Fridley, 2007)."""

    shape: tuple[int, ...]
    #: For each dimension after the replicates: its axis, and the block's side.
    sides: list[tuple[Axis, int]]

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return the flat index of the sample that moves to each place, or -1."""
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
    """Blocks of sites are drawn, each trimmed to the one it replaces (Lahiri, 2003)."""

    #: For each coordinate: the sites' bins, the number of bins, and a block's side.
    bins: list[tuple[Ints, int, int]]

    def draw(self, rng: np.random.Generator) -> Ints:
        """Return how often each site is drawn."""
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
    """Moves values along time and grid axes, and redraws scattered sites."""

    moving: _Moving | None = None
    scattered: _Scattered | None = None


def scheme_for(
    source: Source, block_axes: Sequence[BlockAxis], sizes: Sequence[float]
) -> Scheme:
    """Return the scheme for blocks of these sizes."""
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

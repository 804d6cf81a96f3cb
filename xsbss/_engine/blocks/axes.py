"""The axes along which the domain is cut into blocks, and the checks of ``block=``."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from xsbss._caching import cached_property
from xsbss._checks import quoted, real_number, whole_number
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.source import Source
from xsbss._geometry.axis import TIME
from xsbss._geometry.geometry import Geometry
from xsbss._messages import Message
from xsbss._typing import Array, Ints

#: What users pass as ``block=``.
BlockSize: TypeAlias = float | Mapping[Hashable, float]

#: The key in ``block=`` for the coordinates of scattered sites.
SPACE = "space"


@dataclass(frozen=True, eq=False)
class BlockAxis:
    """A coordinate along which the domain can be cut into blocks."""

    #: The axis's key in ``block=``. All the coordinates of scattered sites share one
    #: key.
    name: Hashable
    #: The dimension of the source along which the coordinate varies.
    dim: int
    #: The coordinate of each entry of that dimension, measured from 0.
    values: Array
    #: Whether the values count grid cells or time steps. Otherwise they are distances.
    counts: bool
    is_time: bool = False

    @property
    def extent(self) -> float:
        """The size of a block that covers the whole axis."""
        furthest = self.values.max()
        return int(furthest) + 1 if self.counts else float(furthest)

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(self.values)

    @property
    def n_distinct(self) -> int:
        """The number of occupied cells or steps, or the number of scattered sites."""
        return len(self._distinct if self.counts else self.values)

    def equal_parts(self, count: int) -> Ints:
        """Cut the axis into ``count`` parts, and return the part of each entry.

        The parts hold nearly equal numbers of distinct coordinate values.
        """
        ranks = np.searchsorted(self._distinct, self.values)
        return (2 * ranks + 1) * count // (2 * len(self._distinct))

    def blocks(self, size: float) -> Ints:
        """Cut the axis into blocks of ``size`` from 0, and return each entry's block."""
        if size >= self.extent:
            return np.zeros(len(self.values), dtype=np.int64)
        # The 1e-9 keeps an entry on an edge from being rounded into the block before.
        last = math.ceil(self.extent / size - 1e-9) - 1
        return np.minimum(np.floor(self.values / size + 1e-9), last).astype(np.int64)


def block_axes_of(
    source: Source, geometry: Geometry, time: Hashable | None, *space: Hashable
) -> list[BlockAxis]:
    """Return the block axes: time, then each grid axis or coordinate of the sites.

    ``time`` and ``space`` are the axes' names in ``block=``. If ``time`` is None, there
    is no axis for time.
    """
    axes = []
    if time is not None:
        axes.append(BlockAxis(time, *geometry.times(source.time), True, is_time=True))
    if geometry.axes[0].ordered or geometry.no_distance:
        for dim, (name, own) in enumerate(zip(space, geometry.axes, strict=False), 2):
            axes.append(BlockAxis(name, dim, own.positions, counts=True))
    else:
        for x in geometry.metric.flatten(geometry.points):
            axes.append(BlockAxis(SPACE, TIME + 1, x - x.min(), counts=False))
    return axes


def block_sizes(axes: Sequence[BlockAxis], block: BlockSize) -> list[float]:
    """Check ``block=``, and return the block size along each axis.

    An axis that ``block`` does not name gets its whole extent.
    """
    extents: dict[Hashable, float] = {}
    for axis in axes:
        extents[axis.name] = max(axis.extent, extents.get(axis.name, 0))
    counts = {axis.name: axis.counts for axis in axes}
    example = {
        name: max(round(e / 5), 1) if counts[name] else float(f"{e / 5:.2g}")
        for name, e in extents.items()
    }
    if isinstance(block, Mapping):
        named = dict(block)
        if not named or not named.keys() <= extents.keys():
            raise ValueError(
                Message(
                    "{block=block} must name some of {extents}, as in {block=example}.",
                    extents=quoted(extents),
                    block=block,
                    example=example,
                )
            )
    elif len(set(counts.values())) > 1:
        raise ValueError(
            Message(
                "One block size cannot serve both time steps and the distance between "
                "scattered sites. Name them, as in {block=example}.",
                example=example,
            )
        )
    else:
        named = {
            name: block for name, e in extents.items() if e > 1 or not counts[name]
        }
    for name, size in named.items():
        what = f"The block size for {name!r}"
        check = partial(whole_number, least=1) if counts[name] else real_number
        size = check(what, size)
        if not 0 < size <= extents[name] * (1 + 1e-9):
            raise ValueError(
                Message(
                    "{what} is {size}, but must be above 0 and no larger than the "
                    "domain, which spans {extent:g}. Try {block=example}.",
                    what=what,
                    size=size,
                    extent=extents[name],
                    example=example,
                )
            )
    return [named.get(axis.name, axis.extent) for axis in axes]


def partition_of(
    source: Source, axes: Sequence[BlockAxis], sizes: Sequence[float]
) -> Partition:
    """Cut the domain into blocks of these sizes, the same in every replicate."""
    pairs = zip(axes, sizes, strict=True)
    return Partition.of(source.shape, [(r.dim, r.blocks(size)) for r, size in pairs])

"""Rulers along which the domain is cut into blocks."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._checks import quoted, real_number, whole_number
from xsbss._moments.cells import Partition
from xsbss._moments.source import TIME, Source
from xsbss._neighbours.geometry import Geometry
from xsbss._typing import Array, Ints

#: What users pass as ``block=``.
BlockSize: TypeAlias = float | Mapping[Hashable, float]

SPACE = "space"


@dataclass(frozen=True, eq=False)
class Ruler:
    """A coordinate, from 0, along one dimension of the source."""

    #: Its key in ``block=``. The coordinates of scattered sites share one.
    name: Hashable
    dim: int
    values: Array
    #: Whether it counts cells or steps; otherwise it is a distance.
    counts: bool

    @property
    def extent(self) -> float:
        """The size of the block that covers it all."""
        furthest = self.values.max()
        return int(furthest) + 1 if self.counts else float(furthest)

    def blocks(self, size: float) -> Ints:
        """Return the block of each entry, counted from the first cell."""
        if size >= self.extent:
            return np.zeros(len(self.values), dtype=np.int64)
        last = math.ceil(self.extent / size - 1e-9) - 1
        return np.minimum(np.floor(self.values / size + 1e-9), last).astype(np.int64)


def rulers_of(
    source: Source, geometry: Geometry, time: Hashable | None, space: Sequence[Hashable]
) -> list[Ruler]:
    """Return a ruler for time and for each axis or coordinate of space."""
    rulers = []
    if time is not None:
        dim, steps = TIME, source.time.positions
        if geometry.steps is not None:
            dim, steps = TIME + 1, geometry.steps
        rulers.append(Ruler(time, dim, steps, counts=True))
    if geometry.axes[0].ordered or geometry.no_distance:
        for dim, (name, axis) in enumerate(zip(space, geometry.axes, strict=False), 2):
            rulers.append(Ruler(name, dim, axis.positions, counts=True))
    else:
        for x in geometry.metric.flatten(geometry.points):
            rulers.append(Ruler(SPACE, TIME + 1, x - x.min(), counts=False))
    return rulers


def block_sizes(rulers: Sequence[Ruler], block: BlockSize) -> list[float]:
    """Check ``block=``, and return a size for each ruler; all of it, if not named."""
    extents: dict[Hashable, float] = {}
    for ruler in rulers:
        extents[ruler.name] = max(ruler.extent, extents.get(ruler.name, 0))
    counts = {ruler.name: ruler.counts for ruler in rulers}
    example = {
        name: max(round(e / 5), 1) if counts[name] else float(f"{e / 5:.2g}")
        for name, e in extents.items()
    }
    if isinstance(block, Mapping):
        named = dict(block)
        if not named or not named.keys() <= extents.keys():
            raise ValueError(
                f"block={block!r} must name some of {quoted(extents)}, as in "
                f"block={example}."
            )
    elif len(set(counts.values())) > 1:
        raise ValueError(
            f"One block size cannot serve both time steps and the distance between "
            f"scattered sites. Name them, as in block={example}."
        )
    else:
        named = {
            name: block
            for name, extent in extents.items()
            if extent > 1 or not counts[name]
        }
    for name, size in named.items():
        what = f"The block size for {name!r}"
        size = (
            whole_number(what, size, least=1)
            if counts[name]
            else real_number(what, size)
        )
        if not 0 < size <= extents[name] * (1 + 1e-9):
            raise ValueError(
                f"{what} is {size}, but must be above 0 and no larger than the "
                f"domain, which spans {extents[name]:g}. Try block={example}."
            )
    return [named.get(ruler.name, ruler.extent) for ruler in rulers]


def partition(shape: Sequence[int], labels: Sequence[tuple[int, Ints]]) -> Partition:
    """Make cells of every combination of labels, each given along a dimension."""
    addends = [np.zeros(size, dtype=np.int64) for size in shape]
    stride = 1
    for dim, label in reversed(labels):
        addends[dim] += stride * label
        stride *= int(label.max()) + 1
    if stride >= 2**62:
        raise ValueError("block= gives too many blocks. Use larger ones.")
    return Partition(tuple(addends))


def blocks(
    source: Source, rulers: Sequence[Ruler], sizes: Sequence[float]
) -> Partition:
    """Cut the domain into blocks of these sizes, the same in every replicate."""
    pairs = zip(rulers, sizes, strict=True)
    return partition(source.shape, [(r.dim, r.blocks(size)) for r, size in pairs])

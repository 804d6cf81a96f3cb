"""The directions along which the samples are cut into cells, and into patches of cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xsbss._engine.blocks.partition import Partition
from xsbss._geometry.axis import REPLICATE, TIME, Axis
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.pairs import compact_order
from xsbss._typing import Floats, Ints

#: Samples in a cell of the finest band. Fewer would follow the fields' variances more
#: closely, and know each less well.
CELL = 24
#: Samples in a patch, at most. Larger patches have less edge, and cover less of the domain.
_PATCH = 8192


@dataclass(frozen=True, eq=False)
class Direction:
    """A dimension of the source, in an order in which near samples lie together."""

    dim: int
    #: Each entry's place in that order.
    ranks: Ints
    #: How many dimensions of space or time it runs through: 2 for sites on a map.
    spans: int = 1
    patches: int = 1

    def __len__(self) -> int:
        return len(self.ranks)

    def parts(self, count: int) -> Ints:
        """Return each entry's part, of so many equal ones."""
        return (2 * self.ranks + 1) * count // (2 * len(self))

    def cells(self, side: float) -> Ints:
        """Return each entry's cell of about this side. None crosses a patch's edge."""
        each = max(round(len(self) / self.patches / side**self.spans), 1)
        return self.parts(each * self.patches)


@dataclass(frozen=True, eq=False)
class CellLayout:
    """How the samples of a source lie beside each other."""

    shape: tuple[int, ...]
    #: The axes with neighbours, by their dimension.
    axes: dict[int, Axis]
    #: ``(site, coordinate)``, where neighbours are found by distance; NaN if unknown.
    sites: Floats | None
    directions: tuple[Direction, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], time: Axis, geometry: Geometry) -> CellLayout:
        """Lay out the whole domain as one patch."""
        every = enumerate((time, *geometry.axes), TIME)
        axes = {dim: axis for dim, axis in every if axis.ordered and len(axis) > 1}
        directions = [Direction(dim, np.arange(shape[dim])) for dim in axes]
        sites = None
        if not geometry.axes[0].ordered and not geometry.no_distance:
            sites = geometry.embedded()
            spans = len(geometry.coordinates) + (not geometry.revisited)
            ranks = np.argsort(compact_order(sites))
            directions.append(Direction(TIME + 1, ranks, spans))
        return cls(shape, axes, sites, tuple(directions))

    def in_patches(self) -> CellLayout:
        """Cut it into patches, each a few of the largest cells along every direction."""
        side = self._side(CELL)
        lengths = [min((2 * side) ** x.spans, len(x)) for x in self.directions]
        growing = list(range(len(lengths)))
        while growing:
            i = growing.pop()
            factor = min(2, len(self.directions[i]) / lengths[i])
            if factor > 1 and factor * math.prod(lengths) <= _PATCH:
                lengths[i] *= factor
                growing.insert(0, i)
        directions = tuple(
            Direction(x.dim, x.ranks, x.spans, round(len(x) / length))
            for x, length in zip(self.directions, lengths, strict=True)
        )
        return CellLayout(self.shape, self.axes, self.sites, directions)

    def keys(self, at: Ints) -> Ints:
        """Give numbers to samples ``(dimension, sample)``, however the sites were listed."""
        if self.sites is not None:
            at = np.array([*at[:-1], self.directions[-1].ranks[at[-1]]])
        return np.asarray(np.ravel_multi_index(tuple(at), self.shape))

    def patches(self) -> list[Ints]:
        """Return each entry's patch along every dimension."""
        return self._labels({x.dim: x.parts(x.patches) for x in self.directions})

    def cells(self, volume: float, coarse_time: bool, coarse_space: bool) -> Partition:
        """Return cells of so many samples, with twice the side where they are coarse."""
        side = self._side(volume)
        own = {
            x.dim: x.cells(
                side * (1 + (coarse_time if x.dim == TIME else coarse_space))
            )
            for x in self.directions
        }
        return Partition.of(self.shape, list(enumerate(self._labels(own))))

    def _labels(self, own: dict[int, Ints]) -> list[Ints]:
        """Members, and sites without distances, share nothing with any other."""
        assert REPLICATE not in own
        return [own.get(dim, np.arange(n)) for dim, n in enumerate(self.shape)]

    def _side(self, volume: float) -> float:
        """Return the side of a cell: short directions leave more to the others."""
        spans, side = sum(x.spans for x in self.directions), 1.0
        for x in sorted(self.directions, key=lambda x: len(x) ** (1 / x.spans)):
            side = volume ** (1 / spans)
            if side**x.spans <= len(x):
                break
            volume, spans = volume / len(x), spans - x.spans
        return side

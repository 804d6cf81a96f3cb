"""Cut the domain into cells (step 3), and into patches of cells (step 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xsbss._engine.blocks.partition import Partition
from xsbss._geometry.axis import TIME, Axis
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.pairs import compact_order
from xsbss._typing import Floats, Ints

#: The number of samples in a cell of the finest band. Fewer would follow the fields'
#: variances more closely, but estimate each less well.
CELL = 24
#: The most samples in a patch. Larger patches have less edge, but there are fewer of
#: them to spread over the domain.
_PATCH = 8192


@dataclass(frozen=True, eq=False)
class Direction:
    """A dimension of the source, ordered so that nearby samples are adjacent."""

    dim: int
    #: Each entry's position in that order.
    ranks: Ints
    #: How many dimensions of space or time it stands for: 2 for scattered sites on a
    #: map.
    spans: int = 1
    #: The number of patches along it.
    patches: int = 1

    def __len__(self) -> int:
        return len(self.ranks)

    def parts(self, count: int) -> Ints:
        """Cut the direction into ``count`` equal parts, and return each entry's part."""
        return (2 * self.ranks + 1) * count // (2 * len(self))

    def cells(self, side: float) -> Ints:
        """Return each entry's cell number, for cells about ``side`` samples across.

        No cell crosses the edge of a patch.
        """
        each = max(round(len(self) / self.patches / side**self.spans), 1)
        return self.parts(each * self.patches)


@dataclass(frozen=True, eq=False)
class CellLayout:
    """Which samples of a source are neighbours, and how to group them into cells."""

    shape: tuple[int, ...]
    #: The ordered axes of more than one entry, keyed by their dimension in the source.
    axes: dict[int, Axis]
    #: ``(site, coordinate)``: the locations of scattered sites, NaN where unknown. None
    #: unless neighbours are found by distance.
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
        """Cut the layout into patches, each a few of the largest cells across."""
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
        """Return a unique sort key for each sample index in ``at``, ``(dimension, sample)``.

        The keys do not depend on the order in which scattered sites are listed.
        """
        if self.sites is not None:
            at = np.array([*at[:-1], self.directions[-1].ranks[at[-1]]])
        return np.asarray(np.ravel_multi_index(tuple(at), self.shape))

    def patches(self) -> list[Ints]:
        """Return, for each dimension of the source, the patch number of each entry."""
        return self._labels({x.dim: x.parts(x.patches) for x in self.directions})

    def cells(self, volume: float, coarse_time: bool, coarse_space: bool) -> Partition:
        """Partition the domain into cells of about ``volume`` samples.

        The cells' side is then doubled in time for ``coarse_time``, and in space for
        ``coarse_space``.
        """
        side = self._side(volume)
        own = {
            x.dim: x.cells(
                side * (1 + (coarse_time if x.dim == TIME else coarse_space))
            )
            for x in self.directions
        }
        return Partition.of(self.shape, list(enumerate(self._labels(own))))

    def _labels(self, own: dict[int, Ints]) -> list[Ints]:
        """Extend labels along the directions to all dimensions of the source.

        Along any other dimension, such as replicates or sites without distances, each
        entry gets its own label.
        """
        return [own.get(dim, np.arange(n)) for dim, n in enumerate(self.shape)]

    def _side(self, volume: float) -> float:
        """Return the side of a cell of ``volume`` samples.

        Where a direction is shorter than that side, the cell grows along the others.
        """
        spans, side = sum(x.spans for x in self.directions), 1.0
        for x in sorted(self.directions, key=lambda x: len(x) ** (1 / x.spans)):
            side = volume ** (1 / spans)
            if side**x.spans <= len(x):
                break
            volume, spans = volume / len(x), spans - x.spans
        return side

"""Where the sites lie, and how a kernel becomes an operator on those sites."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from xsbss._geometry.axis import TIME, Axis
from xsbss._geometry.metric import Euclidean, GreatCircle, Metric, Pairs, Points
from xsbss._geometry.operator import KernelOperator, Operator, Term, Terms
from xsbss._geometry.pairs import PairSearch
from xsbss._geometry.sparse import SparseOperator, symmetric_matrix
from xsbss._geometry.stencil import Stencil
from xsbss._kernels.base import (
    Overlap,
    Part,
    SameSite,
    SpatialKernel,
    is_binary,
    overlap,
    support_of,
    weights_of,
)
from xsbss._messages import Message
from xsbss._typing import Array, Floats, Ints

#: The most cells in a stencil's window, margins included. They take 0.5 GB for each
#: variable.
MOST_CELLS = 2**26


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One coordinate of the sites."""

    #: The coordinate's values, which broadcast against the space axes.
    values: Floats
    #: The only axis along which the coordinate changes, if there is one.
    axis: int | None = None
    #: The coordinate's change from one cell to the next, if that is constant.
    step: float | None = None


@dataclass(eq=False)
class Geometry:
    """The space axes of a field, and the locations of its sites.

    This base class assumes nothing about the locations, so it lists the pairs of any
    kernel of distance.
    """

    #: The layout in words: "point", "sites", "transect", "grid", "curvilinear grid", …
    kind: str
    axes: tuple[Axis, ...]
    coordinates: Sequence[Coordinate] = ()
    metric: Metric = field(default_factory=Euclidean)
    #: Why distances cannot be measured, and the remedy; empty if they can.
    no_distance: str = ""
    #: Whether the axes form a grid, so that near neighbours are found by counting cells.
    has_cells: bool = False
    _operators: dict[tuple[SpatialKernel, int], Operator] = field(default_factory=dict)

    #: Whether the sites are sampled again at other times.
    revisited = True

    def __post_init__(self) -> None:
        if isinstance(self.metric, GreatCircle) and len(self.coordinates) == 1:
            # With only a latitude, the sites lie on a meridian: add a longitude of 0.
            self.coordinates = [Coordinate(np.zeros(1)), *self.coordinates]

    @classmethod
    def of_sites(cls, points: Points, metric: Metric) -> Geometry:
        """Build a geometry of scattered sites from an array ``(site,)`` per coordinate."""
        axis = Axis.counting(len(points[0]), ordered=False)
        return cls("sites", (axis,), list(map(Coordinate, points)), metric)

    @classmethod
    def of_grid(cls, shape: tuple[int, ...]) -> Geometry:
        """Return a plane grid of spacing 1, with a coordinate for each axis in turn."""
        cells = np.indices(shape, float, sparse=True)
        coordinates = [Coordinate(x, axis, 1.0) for axis, x in enumerate(cells)]
        return cls(
            "grid", tuple(map(Axis.counting, shape)), coordinates, has_cells=True
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the space axes."""
        return tuple(map(len, self.axes))

    @property
    def points(self) -> Points:
        """The sites' coordinates, as one flat array ``(site,)`` for each coordinate."""
        return [np.broadcast_to(c.values, self.shape).ravel() for c in self.coordinates]

    def times(self, time: Axis) -> tuple[int, Ints]:
        """Return the axis along which time runs, and the time step of each of its entries.

        The axis is an index into ``(replicate, time, *space)``.
        """
        return TIME, time.positions

    def embedded(self) -> Floats:
        """Return Cartesian coordinates ``(site, coordinate)``, for finding near samples."""
        return self.metric.embed(self.points)

    def spacing(self, rank: int = 1) -> float:
        """Return the median distance to the ``rank``-th nearest other location."""
        distinct = list(np.unique(self.points, axis=1))
        return PairSearch(distinct, self.metric).spacing(rank)

    def kernel_operator(self, parts: list[Part]) -> KernelOperator:
        """Turn a kernel's parts into the terms of the kernel and of its square."""
        squared = None if is_binary(parts) else self.terms(overlap(parts, parts))
        return KernelOperator(self.terms(parts), squared)

    def terms(self, parts: list[Part]) -> Terms:
        """Turn each part of a kernel into a term: a spatial operator with signed lags."""
        return tuple(Term(self.operator(s), _signed(lags)) for s, lags in parts if lags)

    def operator(self, spatial: SpatialKernel, lag: int = 0) -> Operator:
        """Return a spatial kernel's operator, which is built once and cached.

        Only ``Observations`` pass a ``lag``, since their sites have times of their own.
        """
        if (spatial, lag) not in self._operators:
            self._operators[spatial, lag] = self._build(spatial, lag)
        return self._operators[spatial, lag]

    def _build(self, spatial: SpatialKernel, lag: int) -> Operator:
        radius, cells = support_of(spatial)
        if cells and not self.axes[0].ordered:
            raise ValueError(
                f"{spatial!r} counts grid cells, but the data are not on a grid. Use a "
                "kernel of distance, such as Ring, or of time, such as Lag."
            )
        if isinstance(spatial, SameSite) and lag == 0:
            return Stencil.identity(self.axes)
        if radius is None and lag == 0:
            # A shift moves by all its cells along an axis, or by none.
            moves = [
                [-cells, 0, cells] if 0 < cells <= a.furthest else [0]
                for a in self.axes
            ]
            return self.stencil(spatial, moves)
        if self.no_distance:
            raise ValueError(
                Message(
                    "{spatial!r} needs distances, but {why}",
                    spatial=spatial,
                    why=self.no_distance,
                )
            )
        return self.by_distance(spatial, radius or 0.0, lag)

    def stencil(
        self, spatial: SpatialKernel, moves: Sequence[Sequence[int]]
    ) -> Stencil:
        """Build a kernel's stencil, by weighing every combination of the ``moves``.

        ``moves`` holds the candidate offsets along each axis, in cells and in
        increasing order.
        """
        # The largest move is the margin. A tile's core is up to four margins long, and
        # has one more margin on each side.
        sides = (
            min(a.extent, 4 * x[-1] + 1) + 2 * x[-1]
            for a, x in zip(self.axes, moves, strict=True)
        )
        if (size := math.prod(sides)) > MOST_CELLS:
            raise ValueError(
                f"{spatial!r} reaches so far that {size:.1e} cells would be held at once, "
                f"and the limit is {MOST_CELLS:.1e}. Use a shorter one, or coarsen the grid."
            )
        cells = np.meshgrid(*moves, indexing="ij")
        ends = [(c.step or 0.0) * cells[c.axis or 0] for c in self.coordinates]
        origin = [np.zeros(1)] * len(ends)
        pairs = Pairs(self.metric, origin, ends, lambda: tuple(cells))
        weights = weights_of(spatial, pairs)
        kept = weights != 0
        short = [a.shortest(c[kept]) for a, c in zip(self.axes, cells, strict=True)]
        # Half a turn either way is the same cell, which must count once.
        offsets, first = np.unique(np.stack(short, axis=1), axis=0, return_index=True)
        return Stencil(self.axes, offsets, weights[kept][first].astype(float))

    def by_distance(self, spatial: SpatialKernel, radius: float, lag: int) -> Operator:
        """Build a distance kernel's operator, by listing the pairs within ``radius``."""
        if isinstance(spatial, Overlap) and spatial.first == spatial.second:
            if isinstance(root := self.operator(spatial.first, lag), SparseOperator):
                return root.squared()
        points = [np.nan_to_num(x) for x in self.points]

        def weigh(i: Ints, j: Ints) -> Array:
            a, b = [x[i] for x in points], [x[j] for x in points]
            ends = Pairs(self.metric, a, b, lambda: self.offset(i, j))
            return weights_of(spatial, ends)

        found = partial(self.close_pairs, repr(spatial), radius, lag)
        matrix = symmetric_matrix(len(points[0]), found, weigh, diagonal=lag == 0)
        return SparseOperator(matrix, self.shape)

    def close_pairs(self, name: str, radius: float, lag: int) -> Ints:
        """Return ``(pair, 2)``: each pair of distinct sites within ``radius``, once.

        ``name`` stands for the kernel in the error that too many pairs raise.
        """
        search = PairSearch(self.points, self.metric)
        pairs = search.pairs(name, radius)
        return (
            pairs
            if len(search.located) == math.prod(self.shape)
            else search.located[pairs]
        )

    def offset(self, i: Ints, j: Ints) -> tuple[Ints, ...]:
        """Return the offset in cells from sites i to sites j: ``(pair,)`` for each axis.

        The sites are flat indices. All the offsets are 0 only for a site and itself.
        """
        ends = (np.unravel_index(sites, self.shape) for sites in (i, j))
        return tuple(
            axis.shortest(axis.positions[b] - axis.positions[a])
            for axis, a, b in zip(self.axes, *ends, strict=True)
        )


def _signed(lags: dict[int, float]) -> tuple[tuple[int, float], ...]:
    """Turn the weights of ``|lag|`` into sorted (lag, weight) pairs of both signs."""
    both = {sign * lag: weight for lag, weight in lags.items() for sign in (-1, 1)}
    return tuple(sorted(both.items()))

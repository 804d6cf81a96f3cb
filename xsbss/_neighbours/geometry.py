"""Where the sites lie, and which operator serves a kernel there."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from xsbss._kernels.base import Part, SameSite, Shape, is_binary, overlap
from xsbss._neighbours.axis import Axis
from xsbss._neighbours.metric import Euclidean, GreatCircle, Metric, Pairs, Points
from xsbss._neighbours.operator import Operator, Pairing, Term, Terms
from xsbss._neighbours.rows import RowStencils
from xsbss._neighbours.sparse import SparseOperator, close_pairs, symmetric_matrix
from xsbss._neighbours.stencil import Stencil
from xsbss._typing import Array, Floats, Ints

Kind = Literal["point", "grid", "curvilinear grid", "transect", "sites", "observations"]

_SAMPLE = 1000


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One coordinate of the sites."""

    #: Broadcasts against the space axes.
    values: Floats
    #: The only axis along which it changes, if there is one.
    axis: int | None = None
    #: Its change from one cell to the next, if that is constant.
    step: float | None = None


@dataclass(eq=False)
class Geometry:
    """The space axes of a field, and the locations of its sites."""

    kind: Kind
    axes: tuple[Axis, ...]
    coordinates: tuple[Coordinate, ...] = ()
    metric: Metric = field(default_factory=Euclidean)
    #: Why distances cannot be measured, and the remedy; empty if they can.
    no_distance: str = ""
    #: For observations, each of which has its own time: its step.
    steps: Ints | None = None
    _operators: dict[tuple[Shape, int], Operator] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the space axes."""
        return tuple(map(len, self.axes))

    @property
    def points(self) -> Points:
        """The coordinates of every site, flat."""
        return [np.broadcast_to(c.values, self.shape).ravel() for c in self.coordinates]

    def pairing(self, name: str, parts: list[Part]) -> Pairing:
        """Lay a kernel, given by its parts, on the sites."""
        squared = None if is_binary(parts) else self.terms(overlap(parts, parts))
        return Pairing(name, self.terms(parts), squared)

    def terms(self, parts: list[Part]) -> Terms:
        """Turn parts of a kernel into operators and signed lags."""
        if self.steps is not None:
            return tuple(
                Term(self._operator(shape, lag), scale=weight)
                for shape, lags in parts
                for lag, weight in lags.items()
            )
        return tuple(
            Term(self._operator(shape), _signed(lags)) for shape, lags in parts if lags
        )

    def spacing(self, rank: int = 1) -> float:
        """Return the median distance to the ``rank``-th nearest other location."""
        points = self.points
        located = np.isfinite(points).all(axis=0)
        points = list(np.unique(np.array(points)[:, located], axis=1))
        embedded = self.metric.embed(points)
        rank = min(rank, len(embedded) - 1)
        own = np.arange(0, len(embedded), len(embedded) // _SAMPLE + 1)
        other = KDTree(embedded).query(embedded[own], [rank + 1])[1][:, 0]
        ends = ([x[index] for x in points] for index in (own, other))
        return float(np.median(self.metric.distance(*ends)))

    def _operator(self, shape: Shape, lag: int = 0) -> Operator:
        if (shape, lag) not in self._operators:
            self._operators[shape, lag] = self._build(shape, lag)
        return self._operators[shape, lag]

    def _build(self, shape: Shape, lag: int) -> Operator:
        radius = shape._radius()
        if radius is None and shape._cells() and not self.axes[0].ordered:
            raise ValueError(
                f"{shape!r} counts grid cells, but the data are not on a grid. Use a "
                "kernel of distance, such as Ring, or of time, such as Lag."
            )
        if isinstance(shape, SameSite) and lag == 0:
            return Stencil.identity(self.axes)
        if radius is None and self.steps is None:
            return self._stencil(shape, [shape._cells()] * len(self.axes))
        if self.no_distance:
            raise ValueError(f"{shape!r} needs distances, but {self.no_distance}")
        radius = radius or 0.0
        steps = {c.axis: c.step for c in self.coordinates}
        if self.kind == "grid" and isinstance(self.metric, Euclidean):
            sizes = [steps.get(axis) for axis in range(len(self.axes))]
            if all(sizes):
                reach = self.metric.padded(radius)
                return self._stencil(shape, [reach / abs(size or 1) for size in sizes])
        layout = [c.axis for c in self.coordinates]
        if self.kind == "grid" and layout == [1, 0] and not self.axes[0].period:
            x, y = self.coordinates
            if x.step and self._wraps_truly(self.axes[1], x.step):
                rows, columns = self.axes
                return RowStencils(
                    shape, radius, self.metric, rows, columns, y.values.ravel(), x.step
                )
        return self._sparse(shape, radius, lag)

    def _wraps_truly(self, axis: Axis, step: float) -> bool:
        """Whether an axis wraps only where its coordinate does."""
        if axis.period is None or not isinstance(self.metric, GreatCircle):
            return True
        return math.isclose(axis.period * abs(step), 360, rel_tol=1e-9)

    def _stencil(self, shape: Shape, reach: list[float]) -> Stencil:
        most = [int(min(r, a.furthest)) for r, a in zip(reach, self.axes, strict=True)]
        cells = np.meshgrid(*(np.arange(-n, n + 1) for n in most), indexing="ij")
        ends = [(c.step or 0.0) * cells[c.axis or 0] for c in self.coordinates]
        origin = [np.zeros(1)] * len(ends)
        weights = shape._weight(Pairs(self.metric, origin, ends, lambda: tuple(cells)))
        kept = weights != 0
        short = [a.shortest(c[kept]) for a, c in zip(self.axes, cells, strict=True)]
        # Half a turn either way is the same cell, which must count once.
        offsets, first = np.unique(np.stack(short, axis=1), axis=0, return_index=True)
        return Stencil(self.axes, offsets, weights[kept][first].astype(float))

    def _sparse(self, shape: Shape, radius: float, lag: int) -> SparseOperator:
        flat = isinstance(self.metric, Euclidean) and self.kind in ("grid", "transect")
        if flat and any(axis.period for axis in self.axes):
            raise ValueError(
                f"{shape!r} cannot wrap on a grid with uneven spacing. Use Shift, or "
                "pass periodic=()."
            )
        points = self.points
        located = np.flatnonzero(np.isfinite(points).all(axis=0))
        embedded = self.metric.embed([x[located] for x in points])
        reach = self.metric.reach(radius)
        shift = None
        if self.steps is not None:
            # As a further coordinate, time sets the steps out of each other's reach.
            apart = 2.0 ** math.ceil(math.log2(2 * reach + 1))
            embedded = np.column_stack([embedded, apart * self.steps[located]])
            shift = np.eye(embedded.shape[1])[-1] * apart * lag if lag else None
        pairs = located[close_pairs(repr(shape), embedded, reach, shift)]
        if lag == 0:
            everyone = np.arange(len(points[0]))
            pairs = np.concatenate([pairs, np.stack([everyone, everyone], axis=1)])
        points = [np.nan_to_num(x) for x in points]

        def weigh(i: Ints, j: Ints) -> Array:
            a, b = [x[i] for x in points], [x[j] for x in points]
            return shape._weight(Pairs(self.metric, a, b, lambda: self._offset(i, j)))

        return SparseOperator(
            symmetric_matrix(len(points[0]), pairs, weigh), self.shape
        )

    def _offset(self, i: Ints, j: Ints) -> tuple[Ints, ...]:
        if self.steps is not None:
            return tuple((x[i] != x[j]).astype(np.int64) for x in self.points)
        ends = (np.unravel_index(sites, self.shape) for sites in (i, j))
        return tuple(
            axis.shortest(axis.positions[b] - axis.positions[a])
            for axis, a, b in zip(self.axes, *ends, strict=True)
        )


def _signed(lags: dict[int, float]) -> tuple[tuple[int, float], ...]:
    both = {sign * lag: weight for lag, weight in lags.items() for sign in (-1, 1)}
    return tuple(sorted(both.items()))

"""The samples as plain arrays: whole, and in chunks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._engine.backend import compiled_loops, worth_compiling
from xsbss._engine.linear import linear_map
from xsbss._geometry.axis import Axis
from xsbss._indexing import broadcast_part, outer
from xsbss._typing import Array, Bools, Floats, Ints

#: A NumPy or a dask array.
AnyArray: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Source:
    """Variables as arrays ``(replicate, time, *space)``, in memory or lazy."""

    names: tuple[str, ...]
    values: tuple[AnyArray, ...]
    #: Of the same dimensions, each of full length or of length 1.
    weights: AnyArray | None
    time: Axis
    space: tuple[Axis, ...]
    #: The samples are the values less this.
    baseline: Baseline | None = None

    @classmethod
    def of_arrays(
        cls, values: Sequence[AnyArray], baseline: Baseline | None = None
    ) -> Source:
        """Return a source for work that pairs no samples."""
        time, *space = (Axis.counting(size) for size in values[0].shape[1:])
        return cls(
            ("",) * len(values), tuple(values), None, time, tuple(space), baseline
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable."""
        return tuple(self.values[0].shape)

    @property
    def is_lazy(self) -> bool:
        """Whether any array is a dask array."""
        arrays = (*self.values, self.weights)
        return any(hasattr(array, "__dask_graph__") for array in arrays)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Part of a source, in memory."""

    #: Which entries it holds along each dimension, in increasing order.
    index: tuple[Ints, ...]
    #: As they were read. Whatever uses them as samples must subtract the baseline.
    values: Sequence[Array]
    weights: Array | None
    baseline: Baseline | None = None
    #: Whether its source is worth compiling loops for.
    compile: bool = False

    @classmethod
    def whole(
        cls,
        values: Sequence[Array],
        weights: Array | None = None,
        baseline: Baseline | None = None,
    ) -> Chunk:
        """Return arrays in memory as the only chunk of their source."""
        shape = values[0].shape
        return cls(
            tuple(map(np.arange, shape)),
            values,
            weights,
            baseline and baseline.spread(shape),
            worth_compiling(values),
        )

    def __sizeof__(self) -> int:
        # By this, dask's workers decide what to move and what to spill.
        return sum(variable.nbytes for variable in self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable."""
        return tuple(map(len, self.index))

    @property
    def compiled(self) -> ModuleType | None:
        """The module of compiled loops, or None for NumPy alone."""
        return compiled_loops() if self.compile else None

    def complete(self) -> Bools:
        """Return where every variable's sample is finite."""
        if self.baseline is not None:
            p = len(self.values)
            (mean,) = self.mapped(np.ones((1, p)) / p, np.zeros(p))
            return np.asarray(np.isfinite(mean))
        complete = np.ones(self.shape, dtype=bool)
        for variable in self.values:
            complete &= np.isfinite(variable)
        return complete

    def samples_at(self, points: Sequence[Ints]) -> Floats:
        """Return ``(variable, ...)`` at single samples, counted within the chunk."""
        samples = np.array([x[tuple(points)] for x in self.values], dtype=float)
        if self.baseline is not None:
            samples -= [self.baseline.at(i, points) for i in range(len(samples))]
        return samples

    def sample_weights(self) -> Floats:
        """Return a usable weight for every sample, complete or not."""
        weights = np.ones(1) if self.weights is None else usable(self.weights)
        return np.broadcast_to(weights, self.shape)

    def mapped(self, matrix: Floats, center: Floats) -> Floats:
        """Return ``matrix @ (x - center)``, NaN where a sample is incomplete."""
        return linear_map(
            self.values, matrix, less=(center, self.baseline), compiled=self.compiled
        )

    def with_values(self, values: Sequence[Array] | Array) -> Chunk:
        """Return the chunk with other variables on the same samples, and no baseline."""
        return replace(self, values=list(values), baseline=None)

    def cut(self, index: tuple[Ints, ...]) -> Chunk:
        """Copy out some entries, so that the rest can be freed."""
        assert self.baseline is None
        pairs = zip(self.index, index, strict=True)
        local = [np.searchsorted(held, wanted) for held, wanted in pairs]
        weights = self.weights
        if weights is not None:
            weights = broadcast_part(weights, local).copy()
        key = outer(local)
        values = [variable[key].copy() for variable in self.values]
        return replace(self, index=index, values=values, weights=weights)


def usable(weights: Array) -> Floats:
    """Return weights as float64, with 0 for the negative and the undefined."""
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0).astype(float)


#: A change to the variables that needs no neighbours.
Transform: TypeAlias = Callable[[Chunk], Chunk]

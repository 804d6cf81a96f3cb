"""The data as plain arrays: whole (``Source``), and in pieces (``Chunk``)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self, TypeAlias

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._engine.backend import compiled_loops, worth_compiling
from xsbss._engine.linear import linear_map
from xsbss._geometry.axis import Axis
from xsbss._indexing import broadcast_part, outer, series_at
from xsbss._typing import Array, Bools, Floats, Ints

#: A NumPy or a dask array.
AnyArray: TypeAlias = Any


def is_lazy(array: AnyArray) -> bool:
    """Whether an array is a dask array."""
    return hasattr(array, "__dask_graph__")


@dataclass(frozen=True, eq=False)
class Source:
    """All the data that a pass reads, in memory or on dask."""

    names: tuple[str, ...]
    #: One array ``(replicate, time, *space)`` for each variable.
    values: tuple[AnyArray, ...]
    #: The samples' weights, ``(replicate, time, *space)``, with length 1 along any
    #: dimension over which they are broadcast.
    weights: AnyArray | None
    time: Axis
    space: tuple[Axis, ...]
    #: The baseline, which is subtracted from the values as they are loaded.
    baseline: Baseline | None = None

    @classmethod
    def of_arrays(
        cls, values: Sequence[AnyArray], baseline: Baseline | None = None
    ) -> Self:
        """Wrap arrays ``(replicate, time, *space)`` for work that pairs no samples.

        The source has no names or weights, and its axes have no gaps.
        """
        time, *space = (Axis.counting(size) for size in values[0].shape[1:])
        return cls(
            ("",) * len(values), tuple(values), None, time, tuple(space), baseline
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable, ``(replicate, time, *space)``."""
        return tuple(self.values[0].shape)

    @property
    def is_lazy(self) -> bool:
        """Whether any array is a dask array."""
        return any(map(is_lazy, (*self.values, self.weights)))


@dataclass(frozen=True, eq=False)
class Chunk:
    """The part of a source that one task holds in memory."""

    #: For each dimension, the source's entries that the chunk holds, in increasing
    #: order.
    index: tuple[Ints, ...]
    #: One array ``(replicate, time, *space)`` for each variable, as it was read.
    #: Whatever uses these values as samples must subtract the baseline.
    values: Sequence[Array]
    weights: Array | None
    baseline: Baseline | None = None
    #: Whether the whole source is large enough to use the compiled loops.
    compile: bool = False

    @classmethod
    def whole(
        cls,
        values: Sequence[Array],
        weights: Array | None = None,
        baseline: Baseline | None = None,
    ) -> Self:
        """Wrap arrays ``(replicate, time, *space)`` in memory as a single chunk."""
        shape = values[0].shape
        return cls(
            tuple(map(np.arange, shape)),
            values,
            weights,
            baseline and baseline.spread(shape),
            worth_compiling(values),
        )

    def __sizeof__(self) -> int:
        # dask's workers use this size to decide what to move and what to spill.
        return sum(variable.nbytes for variable in self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable, ``(replicate, time, *space)``."""
        return tuple(map(len, self.index))

    @property
    def compiled(self) -> ModuleType | None:
        """The module of compiled loops, or None for NumPy alone."""
        return compiled_loops() if self.compile else None

    def complete(self) -> Bools:
        """Return a mask ``(replicate, time, *space)`` of the complete samples.

        A sample is complete if every variable is finite after the baseline is
        subtracted.
        """
        if self.baseline is not None:
            p = len(self.values)
            (mean,) = self.mapped(np.ones((1, p)) / p, np.zeros(p))
            return np.asarray(np.isfinite(mean))
        complete = np.ones(self.shape, dtype=bool)
        for variable in self.values:
            complete &= np.isfinite(variable)
        return complete

    def samples_at(self, points: Sequence[Ints]) -> Floats:
        """Return the samples at some points, less the baseline, as ``(variable, ...)``.

        ``points`` has an index array for each dimension. The arrays broadcast together,
        and count from the start of the chunk.
        """
        samples = np.array([x[tuple(points)] for x in self.values], dtype=float)
        if self.baseline is not None:
            samples -= [self.baseline.at(i, points) for i in range(len(samples))]
        return samples

    def series_at(self, sites: Sequence[Ints]) -> Floats:
        """Return some sites' series, less the baseline, as ``(variable, time, site)``.

        ``sites`` has an index array for the replicates and for each space axis. They
        count from the start of the chunk.
        """
        series = np.array([series_at(x, sites) for x in self.values], dtype=float)
        if self.baseline is not None and series.size:
            own = self.baseline.at_sites(sites)
            series -= [own.maps(i, 0) for i in range(len(series))]
        return series

    def sample_weights(self) -> Floats:
        """Return every sample's weight, ``(replicate, time, *space)``, complete or not.

        Negative and non-finite weights become 0. Without weights, all are 1.
        """
        weights = np.ones(1) if self.weights is None else usable(self.weights)
        return np.broadcast_to(weights, self.shape)

    def mapped(self, matrix: Floats, center: Floats) -> Floats:
        """Return ``matrix @ (x - center)`` for each sample x, less its baseline.

        ``matrix`` is ``(row, variable)`` and ``center`` is ``(variable,)``. The result
        is ``(row, replicate, time, *space)``, and NaN where a sample is incomplete.
        """
        return linear_map(
            self.values, matrix, less=(center, self.baseline), compiled=self.compiled
        )

    def with_values(self, values: Sequence[Array] | Array) -> Self:
        """Replace the variables by ``(variable, *shape)``, and drop the baseline."""
        return replace(self, values=list(values), baseline=None)

    def cut(self, index: tuple[Ints, ...]) -> Self:
        """Copy out the source's entries ``index``, so that the chunk can be freed."""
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
    """Return weights as float64, with 0 in place of negative or non-finite ones."""
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0).astype(float)


#: A function that replaces a chunk's variables, without reading neighbouring samples.
Transform: TypeAlias = Callable[[Chunk], Chunk]

"""The samples as plain arrays: whole, and in chunks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from xsbss._geometry.axis import Axis
from xsbss._typing import Array, Bools, Floats, Ints, Key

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
    values: Sequence[Array]
    weights: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each variable."""
        return tuple(map(len, self.index))

    def complete(self) -> Bools:
        """Return where every variable is finite."""
        complete = np.ones(self.shape, dtype=bool)
        for variable in self.values:
            complete &= np.isfinite(variable)
        return complete

    def sample_weights(self) -> Floats:
        """Return a usable weight for every sample, complete or not."""
        weights = np.ones(1) if self.weights is None else usable(self.weights)
        return np.broadcast_to(weights, self.shape)

    def mapped(self, matrix: Floats, center: Floats) -> Floats:
        """Return ``matrix @ (x - center)``, NaN where a sample is incomplete."""
        return linear_map(self.values, matrix, center)

    def with_values(self, values: Sequence[Array] | Array) -> Chunk:
        """Return the chunk with other variables on the same samples."""
        return replace(self, values=list(values))

    def cut(self, index: tuple[Ints, ...]) -> Chunk:
        """Copy out some entries, so that the rest can be freed."""
        pairs = zip(self.index, index, strict=True)
        local = [np.searchsorted(held, wanted) for held, wanted in pairs]
        weights = self.weights
        if weights is not None:
            sizes = zip(local, weights.shape, strict=True)
            own = [i if n > 1 else i[:1] * 0 for i, n in sizes]
            weights = weights[outer(own)].copy()
        key = outer(local)
        return Chunk(index, [variable[key].copy() for variable in self.values], weights)


def usable(weights: Array) -> Floats:
    """Return weights as float64, with 0 for the negative and the undefined."""
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0).astype(float)


def as_slice(index: Ints) -> slice | Ints:
    """Return a slice for consecutive indices, and other indices as they are."""
    first, last = int(index[0]), int(index[-1])
    if first >= 0 and last - first == len(index) - 1 and (np.diff(index) == 1).all():
        return slice(first, last + 1)
    return index


def outer(indices: Sequence[Ints]) -> Key:
    """Return a key for the outer product of indices: a view, if that can be."""
    return outer_key([as_slice(index) for index in indices])


def outer_key(indices: Sequence[slice | Ints]) -> Key:
    """Do as :func:`outer`, for indices that are already slices where they can be."""
    if sum(not isinstance(index, slice) for index in indices) < 2:
        return tuple(indices)
    return np.ix_(*(np.r_[index] for index in indices))


def low_discrepancy(numbers: Ints) -> Floats:
    """Spread whole numbers evenly over [0, 1), in step with no shape or season."""
    # Multiples of the golden ratio, which no fraction approximates well.
    return np.asarray(numbers * 0.6180339887498949 % 1)


def linear_map(
    values: Sequence[Array], matrix: Floats, center: Floats, dtype: DTypeLike = float
) -> Array:
    """Return ``matrix @ (x - center)`` along a new first axis, computed in float64.

    The result is NaN wherever a variable is not finite.
    """
    shape = np.broadcast_shapes(*(variable.shape for variable in values))
    flat = [np.broadcast_to(variable, shape).reshape(-1) for variable in values]
    result = np.empty((len(matrix), flat[0].size), dtype=dtype)
    step = max(2**17 // len(flat), 256)  # A copy of 1 MB stays in the cache.
    for start in range(0, flat[0].size, step):
        part = slice(start, start + step)
        x = np.array([variable[part] for variable in flat], dtype=np.float64)
        x -= center[:, None]
        if not (finite := np.isfinite(x)).all():
            x += np.where(finite.all(axis=0), 0.0, np.nan)
        result[:, part] = matrix @ x
    return result.reshape(len(matrix), *shape)


#: A change to the variables that needs no neighbours.
Transform: TypeAlias = Callable[[Chunk], Chunk]

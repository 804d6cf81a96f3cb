"""Building NumPy indices that give views instead of copies wherever they can."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from xsbss._typing import Array, Floats, Ints, Key

#: Some entries along one axis.
Index: TypeAlias = slice | Ints


def as_slice(index: Ints) -> Index:
    """Return a slice for consecutive indices, and other indices as they are."""
    if not len(index):
        return slice(0)
    first, last = int(index[0]), int(index[-1])
    if first >= 0 and last - first == len(index) - 1 and (np.diff(index) == 1).all():
        return slice(first, last + 1)
    return index


def outer(indices: Sequence[Ints]) -> Key:
    """Return a key that selects the outer product of indices, one for each axis."""
    return outer_key([as_slice(index) for index in indices])


def outer_key(indices: Sequence[Index]) -> Key:
    """Return a key for the outer product of index arrays and slices, one for each axis."""
    if sum(not isinstance(index, slice) for index in indices) < 2:
        return tuple(indices)
    return np.ix_(*(np.r_[index] for index in indices))


def series_at(array: Array, sites: Sequence[Ints]) -> Array:
    """Return ``(time, site)`` from an array ``(replicate, time, *space)``.

    ``sites`` has the sites' replicates, and then their indices along each space axis.
    """
    # A slice along time is several times faster than an index.
    key: Key = sites[0], slice(None), *sites[1:]
    return np.asarray(array[key].T)


def broadcast_part(array: Array, indices: Sequence[Index]) -> Array:
    """Select the outer product of indices, but keep whole any axis of length 1."""
    for axis, (index, size) in enumerate(zip(indices, array.shape, strict=True)):
        if size > 1:
            key = index if isinstance(index, slice) else as_slice(index)
            array = array[(slice(None),) * axis + (key,)]
    return array


def slabs(shape: Sequence[int], most: int) -> Iterator[Key]:
    """Yield keys for boxes of at most ``most`` entries; the first axis runs fastest."""
    sides = []
    for size in reversed(shape):
        step = max(min(size, most), 1)
        sides.append([slice(i, min(i + step, size)) for i in range(0, size, step)])
        most //= step
    return (box[::-1] for box in itertools.product(*sides))


def low_discrepancy(numbers: Ints) -> Floats:
    """Map whole numbers to an even spread over [0, 1) that repeats with no period."""
    # Multiples of the golden ratio, which no fraction approximates well.
    return np.asarray(numbers * 0.6180339887498949 % 1)


def spread_over(size: int, most: int) -> Ints:
    """Return at most ``most`` sorted indices, spread evenly over ``range(size)``."""
    if size <= most:
        return np.arange(size)
    return np.unique((low_discrepancy(np.arange(most)) * size).astype(np.int64))

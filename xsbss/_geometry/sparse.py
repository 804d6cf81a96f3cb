"""Neighbour sums at any sites, by a sparse matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from xsbss._geometry.axis import Box, Need, Window, core_shape, window_shape
from xsbss._geometry.operator import Operator, Summer
from xsbss._typing import Array, Floats, Ints

#: Pairs weighed at a time, which keeps the temporary arrays to some tens of MB.
_BATCH = 1 << 20


@dataclass(eq=False)
class SparseOperator(Operator):
    """An explicit list of each site's neighbours."""

    matrix: scipy.sparse.csr_array
    #: The lengths of the space axes; sites are numbered in C order.
    shape: tuple[int, ...]
    diagonal: float = field(init=False)
    # Neighbours may lie anywhere in the array, so small windows gain nothing.
    # This makes one time step of a window as large as a whole tile.
    window_scale = 16

    def __post_init__(self) -> None:
        diagonal = self.matrix.diagonal()
        self.diagonal = float(diagonal[np.abs(diagonal).argmax()])
        self.is_empty = not self.matrix.nnz

    def _rows(self, box: Box) -> scipy.sparse.csr_array:
        sites = np.ravel_multi_index(np.ix_(*box), self.shape, mode="clip").ravel()
        whole = np.array_equal(sites, np.arange(self.matrix.shape[0]))
        return self.matrix if whole else self.matrix[sites]

    def needs(self, core: Box) -> tuple[Need, ...]:
        read = np.zeros(self.shape, dtype=bool)
        read.reshape(-1)[self._rows(core).indices] = True
        return tuple(
            np.flatnonzero(np.moveaxis(read, axis, 0).reshape(size, -1).any(axis=1))
            for axis, size in enumerate(self.shape)
        )

    def bind(self, window: Window, reuse: bool) -> Summer:
        # Empty slots of the core borrow site 0's row. They hold no sample, so
        # what they sum is never used.
        rows = self._rows(tuple(span.own for span in window))
        slots = [span.slots(np.arange(span.axis_size)) for span in window]
        shape, core = window_shape(window), core_shape(window)
        columns = np.ravel_multi_index(np.ix_(*slots), shape).ravel()
        columns = columns.astype(rows.indices.dtype)[rows.indices]
        matrix = scipy.sparse.csr_array(
            (rows.data, columns, rows.indptr), shape=(rows.shape[0], math.prod(shape))
        )

        def add_up(values: Floats) -> Floats:
            sums: Floats = matrix @ values.reshape(-1, matrix.shape[1]).T
            return np.ascontiguousarray(sums.T).reshape(*values.shape[:2], *core)

        return add_up


def symmetric_matrix(
    size: int, pairs: Ints, weigh: Callable[[Ints, Ints], Array]
) -> scipy.sparse.csr_array:
    """Build a matrix from unordered pairs, which may include a site with itself."""
    weights = np.empty(len(pairs))
    for start in range(0, len(pairs), _BATCH):
        i, j = pairs[start : start + _BATCH].T
        weights[start : start + _BATCH] = weigh(i, j) * np.where(i == j, 0.5, 1.0)
    kept = weights != 0
    index = pairs[kept].astype(np.int32).T
    half = scipy.sparse.csr_array((weights[kept], tuple(index)), shape=(size, size))
    return (half + half.T).tocsr()

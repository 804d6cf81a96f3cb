"""Neighbour sums by a sparse matrix, which works for any layout of the sites."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy

from xsbss._geometry.axis import Box, Need, Window, core_shape, window_shape
from xsbss._geometry.operator import Operator, Summer
from xsbss._typing import Array, Floats, Ints

#: The number of pairs weighed at once, which keeps temporary arrays to some tens of MB.
_BATCH = 1 << 20


@dataclass(eq=False)
class SparseOperator(Operator):
    """An operator that stores the weight of every pair, in a matrix ``(site, site)``."""

    matrix: scipy.sparse.csr_array
    #: The lengths of the space axes; sites are numbered in C order.
    shape: tuple[int, ...]
    diagonal: float = field(init=False)
    # Neighbours may lie anywhere in the array, so small windows gain nothing. This
    # scale makes one time step of a window as large as a whole tile.
    window_scale = 16

    def __post_init__(self) -> None:
        diagonal = self.matrix.diagonal()
        self.diagonal = float(diagonal[np.abs(diagonal).argmax()])
        self.is_empty = not self.matrix.nnz

    def squared(self) -> SparseOperator:
        """Return the operator of the squared weights, which shares this one's pairs."""
        parts = self.matrix.data**2, self.matrix.indices, self.matrix.indptr
        return SparseOperator(
            scipy.sparse.csr_array(parts, self.matrix.shape), self.shape
        )

    def _rows(self, box: Box) -> scipy.sparse.csr_array:
        """Return the matrix's rows for the sites of a box, in C order."""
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

    def partners(self, sites: Ints, draws: Floats) -> tuple[Ints, Floats]:
        rows = np.ravel_multi_index(tuple(sites), self.shape)
        starts, counts = self.matrix.indptr[rows], self.n_candidates(sites)
        picked = np.where(counts > 0, starts + (draws * counts).astype(np.int64), 0)
        found = np.unravel_index(self.matrix.indices[picked], self.shape)
        return np.where(counts > 0, found, -1), self.matrix.data[picked] * counts

    def n_candidates(self, sites: Ints) -> Ints:
        rows = np.ravel_multi_index(tuple(sites), self.shape)
        return np.asarray(self.matrix.indptr[rows + 1] - self.matrix.indptr[rows])

    def bind(self, window: Window, reuse: bool) -> Summer:
        # Empty slots of the core borrow site 0's row. They hold no sample, so
        # what they sum is never used.
        rows = self._rows(tuple(span.own for span in window))
        slots = [span.slots(np.arange(span.axis_size)) for span in window]
        shape, core = window_shape(window), core_shape(window)
        columns = np.ravel_multi_index(np.ix_(*slots), shape).ravel()
        moved = not np.array_equal(columns, np.arange(len(columns)))
        columns = (
            columns.astype(rows.indices.dtype)[rows.indices] if moved else rows.indices
        )
        matrix = scipy.sparse.csr_array(
            (rows.data, columns, rows.indptr), shape=(rows.shape[0], math.prod(shape))
        )

        def add_up(values: Floats) -> Floats:
            sums: Floats = matrix @ values.reshape(-1, matrix.shape[1]).T
            return np.ascontiguousarray(sums.T).reshape(*values.shape[:2], *core)

        return add_up


def symmetric_matrix(
    size: int,
    find_pairs: Callable[[], Ints],
    weigh: Callable[[Ints, Ints], Array],
    *,
    diagonal: bool,
) -> scipy.sparse.csr_array:
    """Build the symmetric matrix ``(size, size)`` of the weights of pairs of sites.

    ``find_pairs()`` returns ``(pair, 2)``, with each unordered pair once, and
    ``weigh(i, j)`` returns the pairs' weights. With ``diagonal``, each site is also
    paired with itself. The pairs come from a function so that no caller holds on to
    them, and each large array can be freed as soon as it has been used.
    """
    everyone = np.arange(size if diagonal else 0)
    i, j = (np.concatenate([x, everyone], dtype=np.int32) for x in find_pairs().T)
    # ``half + half.T`` doubles the diagonal, so the other weights are doubled too, and
    # all are halved at the end. Until then, weights of 0 and 1 fit in single bytes.
    first = i[:1].astype(np.int64), j[:1].astype(np.int64)
    binary = len(i) > 0 and weigh(*first).dtype == bool
    doubled = np.empty(len(i), dtype=np.int8 if binary else float)
    for start in range(0, len(i), _BATCH):
        a, b = (x[start : start + _BATCH].astype(np.int64) for x in (i, j))
        doubled[start : start + _BATCH] = weigh(a, b) * (1 + (a != b))
    half = scipy.sparse.csr_array((doubled, (i, j)), shape=(size, size))
    del i, j, doubled
    half.eliminate_zeros()
    matrix = (half + half.T).tocsr()
    del half
    matrix.data = matrix.data.astype(float, copy=False)
    matrix.data /= 2
    return matrix

"""Neighbour sums at any sites, by a sparse matrix from a KD-tree."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from xsbss._neighbours.axis import Box, Need, Window, core_shape, window_shape
from xsbss._neighbours.operator import Operator, Summer
from xsbss._typing import Array, Floats, Ints

#: Ordered pairs that one kernel may have: 1.2 GB to keep, some 4 GB to find.
MOST_PAIRS = 100_000_000

_BATCH = 1 << 20
_SAMPLE = 1000


@dataclass(eq=False)
class SparseOperator(Operator):
    """An explicit list of each site's neighbours."""

    matrix: scipy.sparse.csr_array
    #: The lengths of the space axes; sites are numbered in C order.
    shape: tuple[int, ...]
    diagonal: float = field(init=False)
    # Neighbours may lie anywhere in the array, so small windows gain nothing.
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


def close_pairs(
    name: str, points: Floats, radius: float, shift: Floats | None = None
) -> Ints:
    """Return ``(n, 2)``, each pair of distinct points within ``radius`` once.

    With ``shift``, a pair's first point is moved by it before measuring.
    """
    tree = KDTree(points)
    moved = points if shift is None else points + shift
    if len(points) ** 2 > MOST_PAIRS:
        sample = moved[:: len(points) // _SAMPLE + 1]
        found = tree.query_ball_point(sample, radius, return_length=True)
        estimate = found.mean() * len(points) * (1 if shift is None else 2)
        if estimate > MOST_PAIRS:
            raise ValueError(
                f"{name} would take about {estimate:.2g} pairs of sites "
                f"({12e-9 * estimate:.1f} GB), and the limit is {MOST_PAIRS:.0e}. "
                "Use a smaller radius, or fewer sites."
            )
    if shift is None:
        return np.asarray(tree.query_pairs(radius, output_type="ndarray"))
    found = KDTree(moved).sparse_distance_matrix(tree, radius, output_type="ndarray")
    return np.stack([found["i"], found["j"]], axis=1)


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

"""The leading EOFs of anomalies of any size, in a fixed number of passes.

Y is the matrix of weighted anomalies, with a row for each map that has data and a column
for each cell that has weight. Its *short side* is the rows or the columns, whichever are
fewer. The EOFs follow from the eigenvectors of the Gram matrix on that side, ``Y Yᵀ`` or
``Yᵀ Y``. How they are found depends on the shape of Y alone, and never on the chunks.

Arrays here hold one vector in each row.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._engine import matrix
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._typing import Bools, Floats

#: The values that a block of vectors should keep within, 64 MB. If the data are no larger,
#: Y is decomposed directly.
BLOCK_VALUES = 2**23
#: The number of products with the Gram matrix, each of which takes two passes.
_STEPS = 4
#: A block has at least twice as many vectors as are wanted, and this many more. On monthly
#: heights, that gives ten EOFs to about 1e-6.
_SPARE = 20
#: More vectors than this would cost time, and add little precision.
_MOST_VECTORS = 256


class Eofs(NamedTuple):
    """The leading EOFs, in order of their variance. Their signs and scales are arbitrary."""

    #: ``(eof,)``: the eigenvalues of the Gram matrix.
    eigenvalues: Floats
    #: ``(eof, replicate, time)``: the series, which are 0 at maps without data.
    series: Floats
    #: For each variable, ``(eof, *space)``: the maps by which its anomalies are multiplied.
    #: The series are the sums of those products, over all cells and variables.
    filters: list[Floats]
    #: How far the eigenvectors u are from exact: the largest ``|G u - λ u| / λ``, for
    #: the Gram matrix G. It is 0 if Y was decomposed directly.
    residual: float


@dataclass(frozen=True, eq=False)
class WeightedAnomalies:
    """One variable's columns of Y."""

    #: The variable, with the baseline that leaves its anomalies.
    source: Source
    #: ``(*space,)``: the cells' weights. Y has the anomalies times their square roots.
    weights: Floats
    #: ``(replicate, time)``: the maps that are rows of Y.
    held: Bools

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(np.count_nonzero(self.weights))

    def transposed_times(self, rows: Floats, progress: Progress) -> Floats:
        """Multiply vectors ``(vector, row)`` by Yᵀ, to ``(vector, column)``."""
        sums = matrix.to_cells(self.source, _spread(rows, self.held), progress)
        sums *= np.sqrt(self.weights)
        return sums.reshape(len(sums), -1).compress(self.weights.ravel() > 0, axis=1)

    def times(self, columns: Floats, progress: Progress) -> Floats:
        """Multiply vectors ``(vector, column)`` by Y, to ``(vector, row)``."""
        sums = matrix.to_series(self.source, self.filters(columns), progress)
        return sums[:, self.held]

    def row_gram_times(self, rows: Floats, bars: Iterator[Progress]) -> Floats:
        """Multiply vectors ``(vector, row)`` by ``Y Yᵀ``, holding only one block of maps."""
        maps = matrix.to_cells(self.source, _spread(rows, self.held), next(bars))
        maps *= self.weights
        return matrix.to_series(self.source, maps, next(bars))[:, self.held]

    def filters(self, columns: Floats) -> Floats:
        """Turn vectors ``(vector, column)`` into maps that act on unweighted anomalies."""
        maps = _spread(columns, self.weights > 0)
        maps *= np.sqrt(self.weights)
        return maps


def leading_eofs(
    variables: Sequence[WeightedAnomalies], n: int, progress: Progress
) -> Eofs:
    """Find the ``n`` leading EOFs of the variables side by side.

    ``n`` must not exceed the short side. Small data take one pass, and others nine.
    """
    held, sizes = variables[0].held, [x.size for x in variables]
    short, long = sorted([int(held.sum()), sum(sizes)])
    by_rows = short == held.sum()
    # Only one variable's maps, or the basis and its products, are in memory at a time.
    # The passes also cover the maps and the cells that are no part of Y.
    widest = max(held.size, *(x.weights.size for x in variables))
    fitting = BLOCK_VALUES // max(widest, 2 * _STEPS * short)
    block = max(min(fitting, _MOST_VECTORS), 2 * n + _SPARE)
    direct = short * max(long, widest) <= BLOCK_VALUES or short <= block
    y = _Products(
        variables,
        _numbered(progress, len(variables) * (1 if direct else 2 * _STEPS + 1)),
    )
    across = y.transposed_times if by_rows else y.times
    products: Floats
    others: Floats
    if direct:
        whole = across(np.eye(short))
        gram = whole @ whole.T
        eigenvalues, vectors = _leading(gram, n)
        products, others, residual = vectors @ gram, vectors @ whole, 0.0
    else:
        gram_times = y.row_gram_times if by_rows else y.column_gram_times
        eigenvalues, vectors, products = _block_lanczos(gram_times, short, block, n)
        errors = np.linalg.norm(products - eigenvalues[:, None] * vectors, axis=1)
        residual = float((errors / np.maximum(eigenvalues, np.finfo(float).tiny)).max())
        others = across(vectors)
    # Either way the series are exactly Y times the columns' vectors.
    series, columns = (products, others) if by_rows else (others, vectors)
    filters = list(map(WeightedAnomalies.filters, variables, y.split(columns)))
    return Eofs(eigenvalues, _spread(series, held), filters, residual)


@dataclass(frozen=True, eq=False)
class _Products:
    """Products with the whole of Y, each of which reads the variables in turn."""

    variables: Sequence[WeightedAnomalies]
    #: The progress bar of each pass.
    bars: Iterator[Progress]

    def split(self, columns: Floats) -> list[Floats]:
        """Cut vectors ``(vector, column)`` into each variable's columns."""
        return np.split(columns, np.cumsum([x.size for x in self.variables])[:-1], 1)

    def times(self, columns: Floats) -> Floats:
        pairs = zip(self.variables, self.split(columns), strict=True)
        return np.asarray(sum(x.times(own, next(self.bars)) for x, own in pairs))

    def transposed_times(self, rows: Floats) -> Floats:
        parts = [x.transposed_times(rows, next(self.bars)) for x in self.variables]
        return np.hstack(parts)

    def row_gram_times(self, rows: Floats) -> Floats:
        return np.asarray(
            sum(x.row_gram_times(rows, self.bars) for x in self.variables)
        )

    def column_gram_times(self, columns: Floats) -> Floats:
        return self.transposed_times(self.times(columns))


def _block_lanczos(
    gram_times: Callable[[Floats], Floats], size: int, block: int, n: int
) -> tuple[Floats, Floats, Floats]:
    """Approximate the ``n`` leading eigenvectors of a Gram matrix G of the given size.

    This is randomised block Krylov iteration (Musco and Musco, 2015), from a fixed start.
    It is exact if ``_STEPS`` blocks span the whole space. Returns the eigenvalues, the
    vectors, and G times the vectors.
    """
    new: Floats = np.random.default_rng(0).standard_normal((block, size))
    basis, products = np.empty((0, size)), np.empty((0, size))
    for _ in range(_STEPS):
        # Householder's QR gives orthogonal vectors even where the new ones add nothing.
        orthogonal, _ = np.linalg.qr(np.vstack([basis, new]).T)
        if not len(added := orthogonal.T[len(basis) :]):
            break
        basis, new = np.vstack([basis, added]), gram_times(added)
        products = np.vstack([products, new])
    eigenvalues, combinations = _leading(basis @ products.T, n)
    return eigenvalues, combinations @ basis, combinations @ products


def _leading(symmetric: Floats, n: int) -> tuple[Floats, Floats]:
    """Return a matrix's ``n`` largest eigenvalues, falling, and their vectors."""
    size = len(symmetric)
    values, vectors = scipy.linalg.eigh(symmetric, subset_by_index=(size - n, size - 1))
    return values[::-1], vectors.T[::-1]


def _spread(vectors: Floats, where: Bools) -> Floats:
    """Lay vectors out as ``(vector, *where.shape)``, with 0 where the mask is False."""
    result = np.zeros((len(vectors), *where.shape))
    result[:, where] = vectors
    return result


def _numbered(progress: Progress, most: int) -> Iterator[Progress]:
    """Yield a bar for each pass, labelled with its number."""
    return (progress.of(f"EOFs, pass {i} of {most}") for i in itertools.count(1))

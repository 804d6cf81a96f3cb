"""Empirical semivariances by distance and lag: half the mean squared difference."""

from functools import partial

import numpy as np

from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.operator import Operator, Term, Terms
from xsbss._geometry.pairs import PairSearch
from xsbss._geometry.sparse import SparseOperator, symmetric_matrix
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Floats

#: Enough to show a curve's shape, while each still holds many pairs.
N_BINS = 15


def distance_bins(
    search: PairSearch, max_distance: float
) -> tuple[list[Operator], Floats]:
    """Return the operator of each bin's pairs, and their mean distance."""
    pairs, size = search.pairs("The variogram", max_distance), len(search.located)
    distances = search.distance(*pairs.T)
    edges = np.linspace(0, max_distance, N_BINS + 1)[1:]
    bins = np.searchsorted([search.metric.padded(edge) for edge in edges], distances)
    members = bins == np.arange(N_BINS)[:, None]
    matrices = (
        symmetric_matrix(
            size, partial(pairs.compress, m, 0), np.not_equal, diagonal=False
        )
        for m in members
    )
    means = [distances[m].mean() if m.any() else np.nan for m in members]
    return [SparseOperator(matrix, (size,)) for matrix in matrices], np.array(means)


def semivariances(source: Source, bins: list[Operator], max_lag: int) -> Floats:
    """Return ``(variable, lag, 1 + bin)``, NaN where there is no pair.

    The first column pairs each site with itself.
    """
    itself = Stencil.identity(source.space)
    in_space = tuple(map(Term, [itself, *bins]))
    lags = Term(itself, tuple((lag, 1.0) for lag in range(-max_lag, max_lag + 1)))
    job = Job(partial(_squared_differences, in_space, lags), (*in_space, lags))
    sums = reduce(source, job, Progress(False))
    return np.maximum(sums[:-1], 0) / np.where(sums[-1] > 0, sums[-1], np.nan)


def _squared_differences(in_space: Terms, lags: Term, chunk: HaloChunk) -> Floats:
    """Return half the sum over each lag's and bin's pairs, and lastly their count."""
    p = len(chunk.core.values)
    sums = np.zeros((p + 1, len(lags.lags) // 2 + 1, len(in_space)))
    for tile in chunk.tiles((*in_space, lags), np.zeros(p)):
        for piece in tile.pieces():
            # Pairs come in both orders, so (a - b)²/2 sums as b² - a b does. Each site's
            # neighbours a then need be summed only once for all the lags of b.
            near = np.stack([piece.neighbours((term,)) for term in in_space], axis=1)
            near = near.reshape(p + 1, len(in_space), -1)
            for lag in range(sums.shape[1]):
                past, future = (piece.lagged(k).reshape(p + 1, -1) for k in (-lag, lag))
                sums[:, lag] += (past**2 + future**2) @ near[-1].T
                sums[:-1, lag] -= (near[:-1] @ (past + future)[:-1, :, None])[..., 0]
    return sums

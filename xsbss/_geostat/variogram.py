"""Empirical semivariances by distance and lag: half the mean squared difference."""

from functools import partial

import numpy as np

from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.operator import Operator, Term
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
    matrices = (symmetric_matrix(size, pairs[m], np.not_equal) for m in members)
    means = [distances[m].mean() if m.any() else np.nan for m in members]
    return [SparseOperator(matrix, (size,)) for matrix in matrices], np.array(means)


def semivariances(source: Source, bins: list[Operator], max_lag: int) -> Floats:
    """Return ``(variable, lag, 1 + bin)``, NaN where there is no pair.

    The first column pairs each site with itself.
    """
    itself = Stencil.identity(source.space)
    in_space = tuple(map(Term, [itself, *bins]))
    in_time = tuple(Term(itself, ((-k, 1.0), (k, 1.0))) for k in range(max_lag + 1))
    job = Job(partial(_squared_differences, in_space, in_time), in_space + in_time)
    sums = reduce(source, job, Progress(False))
    return np.maximum(sums[:-1], 0) / np.where(sums[-1] > 0, sums[-1], np.nan)


def _squared_differences(
    in_space: tuple[Term, ...], in_time: tuple[Term, ...], chunk: HaloChunk
) -> Floats:
    """Return half the sum over each bin's and lag's pairs, and lastly their count."""
    p = len(chunk.core.values)
    sums = np.zeros((p + 1, len(in_time), len(in_space)))
    for tile in chunk.tiles(in_space + in_time, np.zeros(p)):
        squares = tile.with_rows(tile.u**2)
        for both in zip(tile.pieces(), squares.pieces(), strict=True):
            # Pairs come in both orders, so (a - b)²/2 sums as b² - a b does. Each site's
            # neighbours a then need be summed only once for all the lags of b.
            lagged = (np.stack([x.neighbours((t,)) for t in in_time], 1) for x in both)
            b, bb = (x.reshape(p + 1, len(in_time), -1) for x in lagged)
            for column, term in enumerate(in_space):
                near = both[0].neighbours((term,)).reshape(p + 1, -1, 1)
                sums[..., column, None] += bb @ near[-1]
                sums[:-1, :, column, None] -= b[:-1] @ near[:-1]
    return sums

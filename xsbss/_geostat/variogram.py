"""Empirical variograms, by distance and lag.

A semivariance is half the mean squared difference between the two samples of a pair.
"""

from functools import partial

import numpy as np

from xsbss._engine.graph import Job, reduce
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import Axis
from xsbss._geometry.operator import Operator, Term, Terms
from xsbss._geometry.pairs import PairSearch
from xsbss._geometry.sparse import SparseOperator, symmetric_matrix
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Floats, Ints

#: The number of distance bins: enough to show a curve's shape, while each bin still
#: holds many pairs.
N_BINS = 15


def distance_bins(
    search: PairSearch, max_distance: float
) -> tuple[list[Operator], Floats]:
    """Sort the pairs of sites into bins of equal width, up to ``max_distance``.

    Return an operator for each bin, which gives its pairs weight 1, and the bins' mean
    distances ``(bin,)``, NaN for an empty bin.
    """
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


def semivariances(
    values: Floats, weights: Floats, time: Axis, bins: list[Operator], max_lag: int
) -> tuple[Floats, Ints]:
    """Return the semivariances ``(variable, lag, 1 + bin)`` and pair counts ``(lag, 1 + bin)``.

    ``values`` is ``(variable, time, site)``, and ``weights`` broadcasts to
    ``(time, site)``. The lags run from 0 to ``max_lag``. The first column pairs each
    site with itself. A semivariance without any pair is NaN. As in a fit, a pair's
    weight is the geometric mean of its two samples' weights.
    """
    roots = np.broadcast_to(
        np.where(weights > 0, np.sqrt(weights), np.nan), values.shape[1:]
    )
    rows = tuple(x[None] for x in (*(values * roots), roots))
    space = (Axis.counting(values.shape[2], ordered=False),)
    source, itself = (
        Source(("",) * len(rows), rows, None, time, space),
        Stencil.identity(space),
    )
    in_space = tuple(map(Term, [itself, *bins]))
    lags = Term(itself, tuple((lag, 1.0) for lag in range(-max_lag, max_lag + 1)))
    job = Job(partial(_squared_differences, in_space, lags), (*in_space, lags))
    *squares, total, counts = reduce(source, job, Progress(False))
    # Each pair was counted from both its ends. At lag 0 it was counted twice more,
    # because the lags -0 and +0 are the same.
    counts[0, 1:] /= 2
    found = np.maximum(squares, 0) / np.where(counts > 0, total, np.nan)
    found[:, 0, 0] *= 0
    return found, np.rint(counts / 2).astype(np.int64)


def _squared_differences(in_space: Terms, lags: Term, chunk: HaloChunk) -> Floats:
    """Sum over one chunk's pairs, giving ``(variable + 2, lag, 1 + bin)``.

    The first rows hold half the weighted squared differences of each variable, and the
    last two hold the pairs' total weight and count. A tile has matching rows: the
    values times the square roots of their weights, then those roots, then 1 for each
    complete sample.
    """
    p = len(chunk.core.values) - 1
    sums = np.zeros((p + 2, len(lags.lags) // 2 + 1, len(in_space)))
    for tile in chunk.tiles((*in_space, lags), np.zeros(p + 1)):
        for piece in tile.pieces():
            # Pairs come in both orders, so (a - b)²/2 has the same sum as b² - a b.
            # Thus each site's neighbours a are summed only once, for all the lags of b.
            near = np.stack([piece.neighbours((term,)) for term in in_space], axis=1)
            near = near.reshape(p + 2, len(in_space), -1)
            for lag in range(sums.shape[1]):
                ends = [piece.lagged(k).reshape(p + 2, -1) for k in (-lag, lag)]
                squares = sum(b[:p] ** 2 / np.where(b[-1], b[p], 1) for b in ends)
                products = (near @ (ends[0] + ends[1])[..., None])[..., 0]
                sums[:p, lag] += squares @ near[p].T - products[:p]
                sums[p:, lag] += products[p:]
    return sums

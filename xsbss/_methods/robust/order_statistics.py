"""Weighted order statistics, in memory that does not grow with the data.

Floats that are not negative sort as their bits do, so each pass narrows an interval
of those by a histogram.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xsbss._engine.graph import Job, reduce
from xsbss._engine.tiles import HaloChunk
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.robust.samples import Frame, Samples, too_concentrated
from xsbss._typing import Floats, Ints

_BINS = 2**16
#: An interval this wide gives about 10 digits: after three passes, or two from a good guess.
_NARROW = 2**19
_INFINITY = int(np.array(np.inf).view(np.int64))
#: How many standard errors of the kept samples' quantile a guess reaches to each side.
_REACH = 5


def order_statistic(
    first: FirstPass,
    frame: Frame,
    measure: Callable[[Floats], Floats],
    rank: int,
    kept: Samples | None,
) -> Floats:
    """Return each row of ``measure(y)`` at a rank, with the weights' mean taken as 1."""
    problem, sums = first.problem, first.sums
    if kept is None:
        rows = len(measure(np.zeros((len(frame.matrix), 1))))
        low, high = np.zeros(rows, dtype=np.int64), np.full(rows, _INFINITY)
    else:
        y, weights = frame.of(kept)
        low, high = _guess(measure(y), weights, rank / float(sums.count))
    # A shade less, so that rounding in the summed weights cannot skip a sample.
    wanted = rank * float(sums.weight / sums.count) * (1 - 1e-12)
    guessed = kept is not None
    while True:
        widths = -((low - high) // _BINS)
        job = Job(partial(_histograms, frame, measure, low, widths))
        counts = reduce(problem.source, job, problem.progress.of("Robust scale"))
        bins = (np.cumsum(counts, axis=1) < wanted).sum(axis=1)
        # Only a guess can miss, and the answer is then anywhere on that side of it.
        bins, guessed = bins if guessed else bins.clip(1, _BINS), False
        edge = low + (bins - 1) * widths
        low = np.where(bins > 0, edge, 0)
        high = np.where(bins > _BINS, _INFINITY, edge + widths)
        if (high - low <= _NARROW).all():
            break
    if not low.all():
        raise too_concentrated()
    return low.view(np.float64)


def _guess(values: Floats, weights: Floats, share: float) -> tuple[Ints, Ints]:
    """Return the bits between which all the data's quantiles should lie."""
    error = np.sqrt(share * abs(1 - share) * (weights**2).sum()) / weights.sum()
    shares = np.clip(share + _REACH * error * np.array([-1, 1]), 0, 1)
    ends = np.quantile(values, shares, 1, weights=weights, method="inverted_cdf")
    low, high = np.ascontiguousarray(ends).view(np.int64)
    # A pass may round the same sample otherwise.
    return np.maximum(low - _NARROW, 0), high + _NARROW


def _histograms(
    frame: Frame,
    measure: Callable[[Floats], Floats],
    low: Ints,
    widths: Ints,
    chunk: HaloChunk,
) -> Floats:
    """Return for each row the weight below ``low``, and that in each bin from there on."""
    counts, high = np.zeros((len(low), 1 + _BINS)), low + _BINS * widths
    for y, weights in frame.pieces(chunk):
        bits = measure(y).view(np.int64)
        below = bits < low[:, None]
        counts[:, 0] += below @ weights
        rows, at = np.divmod(
            np.flatnonzero((bits < high[:, None]) ^ below), len(weights)
        )
        bins = 1 + (bits[rows, at] - low[rows]) // widths[rows]
        np.add.at(counts.reshape(-1), rows * (1 + _BINS) + bins, weights[at])
    return counts

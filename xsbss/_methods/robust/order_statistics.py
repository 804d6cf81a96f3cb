"""Weighted order statistics, in memory that does not grow with the data.

Non-negative floats sort in the same order as their bit patterns read as integers. Each
pass takes a histogram over an interval of those integers, and narrows the interval to
the bin that holds the wanted rank.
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
#: The width of interval at which to stop, which gives about 10 digits. It takes three
#: passes, or two from a good guess.
_NARROW = 2**19
_INFINITY = int(np.array(np.inf).view(np.int64))
#: The half-width of a guessed interval, in standard errors of the kept samples'
#: quantile.
_REACH = 5


def order_statistic(
    first: FirstPass,
    frame: Frame,
    measure: Callable[[Floats], Floats],
    rank: int,
    kept: Samples | None,
) -> Floats:
    """Return the ``rank``-th smallest value in each row of ``measure(y)``, as ``(row,)``.

    ``y`` is the samples in the ``frame``, ``(direction, sample)``, and ``measure`` maps
    it to non-negative values ``(row, sample)``. Ranks count weights, scaled to mean 1.
    Any ``kept`` samples give a first guess, which saves a pass. A result of 0 is
    refused, since it cannot serve as a scale.
    """
    problem, sums = first.problem, first.sums
    if kept is None:
        rows = len(measure(np.zeros((len(frame.matrix), 1))))
        low, high = np.zeros(rows, dtype=np.int64), np.full(rows, _INFINITY)
    else:
        y, weights = frame.of(kept)
        low, high = _guess(measure(y), weights, rank / float(sums.count))
    # Aim slightly low, so that rounding in the summed weights cannot skip a sample.
    wanted = rank * float(sums.weight / sums.count) * (1 - 1e-12)
    guessed = kept is not None
    while True:
        widths = -((low - high) // _BINS)
        job = Job(partial(_histograms, frame, measure, low, widths))
        counts = reduce(problem.source, job, problem.progress.of("Robust scale"))
        bins = (np.cumsum(counts, axis=1) < wanted).sum(axis=1)
        # Only a guessed interval can miss the rank. The next interval is then
        # everything below it, or everything above it.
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
    """Bracket the full data's ``share`` quantile from kept ``values``, ``(row, sample)``.

    Return the lower and upper ends as bit patterns, each ``(row,)``.
    """
    error = np.sqrt(share * abs(1 - share) * (weights**2).sum()) / weights.sum()
    shares = np.clip(share + _REACH * error * np.array([-1, 1]), 0, 1)
    ends = np.quantile(values, shares, 1, weights=weights, method="inverted_cdf")
    low, high = np.ascontiguousarray(ends).view(np.int64)
    # Leave a margin, since a pass may round the same sample differently.
    return np.maximum(low - _NARROW, 0), high + _NARROW


def _histograms(
    frame: Frame,
    measure: Callable[[Floats], Floats],
    low: Ints,
    widths: Ints,
    chunk: HaloChunk,
) -> Floats:
    """Return a chunk's weighted histogram of each row's bit patterns, ``(row, 1 + bin)``.

    Column 0 is the weight below ``low``, where the bins start. ``low`` and the bins'
    ``widths`` are ``(row,)``.
    """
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

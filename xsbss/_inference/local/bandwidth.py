"""Choosing the Gaussian's width by cross-validation.

The data are dealt into four *folds*. In a *trial*, one region is fitted at one width from
three folds. Its samples in the fourth fold are *held out*, and the trial is scored by how far
their matrices are from diagonal.
"""

import numpy as np

from xsbss._engine.blocks.regions import LEAST_PERIODS, clusters
from xsbss._engine.sums import Sums, membership
from xsbss._indexing import spread_over
from xsbss._inference.local.estimates import SAMPLES_EACH
from xsbss._inference.local.smoothing import RegionSums, gaussian
from xsbss._inference.refitting import Refitter, separable
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Floats, Ints

#: The most held-out blocks that are scored. Each costs a fit for every width.
_MOST_SCORED = 256
#: Without periods, the regions are held out in this many clusters. Single regions would
#: share their chance correlations with the neighbours that predict them.
_CLUSTERS = 64
#: The residual at which a trial's diagonalisation stops. The score does not notice less.
_TOLERANCE = 1e-3
#: A width gives way to a narrower one only if that scores better by this many standard
#: errors. For a constant mixture the scores are flat, and chance alone would choose.
_ERRORS = 2


def best_bandwidth(found: RegionSums) -> float:
    """Return the widest width that scores as well as the best, to within chance."""
    count, widths = len(found.regions), _widths(found)
    labels = _folds(found) * count + found.region
    # One block for each region in each fold.
    dealt = found.blocks.joined(membership(labels, LEAST_PERIODS * count))
    enough = dealt.sums.count >= SAMPLES_EACH * len(dealt.fit.unmixing) / 4
    scored = np.flatnonzero(enough & (dealt.sums.weight > 0))
    scored = scored[spread_over(len(scored), _MOST_SCORED)]
    if not len(scored):
        return np.inf

    fold, region = np.divmod(np.arange(LEAST_PERIODS * count), count)
    usable = (fold != fold[scored, None]) & (dealt.sums.weight > 0)
    distances = np.where(usable, found.distances[region[scored]][:, region], np.inf)
    trained = [dealt.sums.combined(gaussian(distances, x)) for x in widths]
    scores = _scores(
        dealt, Sums.listed(trained), dealt.sums[np.tile(scored, len(widths))]
    )
    scores = scores.reshape(len(widths), -1)
    # A width that leaves too few samples for a fit does as badly as the worst of the others.
    worst = np.fmax.reduce(scores, axis=0, initial=0)
    scores = np.where(np.isnan(scores), worst, scores) * dealt.sums.weight[scored]
    excess = scores - scores[np.argmin(scores.sum(axis=1))]
    errors = np.sqrt(len(scored)) * excess.std(axis=1)
    return widths[int(np.argmax(excess.sum(axis=1) <= _ERRORS * errors))]


def _widths(found: RegionSums) -> list[float]:
    """List the widths to try, widest first: infinity, and doublings of half the spacing."""
    held = found.totals.sums.count > 0
    between = found.distances[np.ix_(held, held)]
    if not (extent := between.max()) > 0:
        return [np.inf]
    spacing = np.median(np.where(between > 0, between, np.inf).min(axis=1))
    widths = spacing / 2 * 2.0 ** np.arange(int(np.log2(extent / spacing)) + 1)
    return [np.inf, *(float(f"{x:.2g}") for x in widths[::-1])]


def _folds(found: RegionSums) -> Ints:
    """Return each block's fold: a quarter of the record, or else every fourth cluster."""
    if (count := len(found.regions.periods)) >= LEAST_PERIODS:
        return found.period * LEAST_PERIODS // count
    places = found.flat[:, found.region]
    most = min(_CLUSTERS, max(len(found.region), LEAST_PERIODS))
    return clusters(places, most) % LEAST_PERIODS


def _scores(dealt: Refitter, trained: Sums, held_out: Sums) -> Floats:
    """Fit each of ``trained`` by SOBI, and score it on the same item of ``held_out``.

    The score is the sum of the squared off-diagonal entries of the held-out covariance and
    local covariances, and is NaN without a fit. The components are scaled to variance 1 over
    all the data: a small block's own variances are too uncertain, and the trial's own would
    favour wide trials wherever the mean changes from place to place.
    """
    scatter, rank = dealt.scatter, len(dealt.fit.unmixing)
    sound, covariance, local = separable(trained, scatter, rank)
    scores = np.full(len(sound), np.nan)
    if sound.any():
        fits = Solution.whitened(dealt.fit.center, covariance, local, rank)
        rows = fits.rotated(_TOLERANCE).unmixing
        rows = with_unit_variance(rows, dealt.fit.covariance)[:, None]
        covariance, local = scatter.matrices(held_out[sound])
        matrices = rows @ np.concatenate([covariance[:, None], local], axis=1) @ rows.mT
        scores[sound] = (np.triu(matrices, 1) ** 2).sum(axis=(1, 2, 3))
    return scores

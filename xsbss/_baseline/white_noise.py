"""What subtracting a baseline does to white noise (docs/methods.md, "Anomalies").

It leaves the covariance (I - H)(I - H)ᵀ, which biases every kernel that pairs a site
with itself.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._baseline.projection import Projection
from xsbss._engine.source import Chunk
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import Axis
from xsbss._geometry.operator import KernelOperator, Term
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Bools, Floats


def noise_bias(
    tile: Tile, operators: Sequence[KernelOperator], baseline: Baseline
) -> Floats:
    """Return each own sample's share of what the baseline adds to the sums of unit noise.

    The first row is for i = j, then there is one for each kernel. The tile must not be
    weighed yet, and its last variables must be the series of :meth:`Projection.factors`.
    """
    weights = 1.0 if tile.weights is None else tile.weights
    rows = tile.with_rows(tile.u[-2 - baseline.n_terms :] * np.sqrt(weights))
    own, groups, fitted = rows.own, baseline.groups, baseline.in_period.astype(int)
    along_time = (-1, *[1] * len(tile.window))

    @cache
    def change(lag: int) -> Floats:
        # An empty slot holds 0, whichever time it is taken for.
        times, others, later = tile.times, tile.held[tile.slots[lag]], rows.lagged(lag)
        together = (groups[times] == groups[others]).reshape(along_time)
        shared = together * own[0] * later[-1] + (own[1:-1] * later[1:-1]).sum(axis=0)
        # Two times in the period lose what they share, and two outside it gain that.
        sign = 1 - fitted[times] - fitted[others]
        return np.asarray(sign.reshape(along_time) * shared)

    bias = np.zeros((1 + len(operators), *own.shape[1:]))
    bias[0] = change(0)
    for row, operator in zip(bias[1:], operators, strict=True):
        for term in operator.terms:
            for lag, weight in term.lags if term.operator.diagonal else ():
                row += term.operator.diagonal * weight * change(lag)
    return bias


def bias_by_site(
    projection: Projection,
    complete: Bools,
    weights: Floats,
    time: Axis,
    operators: Sequence[KernelOperator],
) -> Floats:
    """Sum :func:`noise_bias` over series ``(time, site)`` that are held in memory."""
    baseline, sites = projection.baseline, (Axis.counting(complete.shape[1]),)
    factors = np.where(complete, baseline.fitted(projection.factors()), np.nan)
    chunk = Chunk.whole(list(factors[:, None]), weights[None])
    # Only the lags matter, so the sites need not lie anywhere.
    itself = Stencil.identity(sites)
    terms = tuple(Term(itself, term.lags) for f in operators for term in f.terms)
    bias = partial(noise_bias, operators=operators, baseline=baseline)
    by_sample = HaloChunk(chunk, (), time, sites).collect(terms, bias)
    return np.asarray(by_sample.sum(axis=(1, 2)))

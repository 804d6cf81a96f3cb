"""What subtracting a baseline does to white noise (docs/methods.md, "Anomalies").

It leaves the covariance (I - H)(I - H)ᵀ, which biases every kernel that pairs a site
with itself.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._baseline.projection import Projection
from xsbss._engine.source import Chunk
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import Axis
from xsbss._geometry.operator import KernelOperator, Term
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Bools, Floats


def noise_bias(
    tile: Tile, operators: Sequence[KernelOperator], design: DesignMatrix
) -> Floats:
    """Return each own sample's share of what the baseline adds to the sums of unit noise.

    The first row is for i = j, then there is one for each kernel. The tile must not be
    weighed yet, and its last variables must be the series of :meth:`Projection.factors`.
    """
    bias = np.zeros((1 + len(operators), *tile.own.shape[1:]))
    for factors, change in _changes(tile, operators, design):
        for k in np.flatnonzero(factors):
            bias[k] += factors[k] * change
    return bias


def total_bias(
    tile: Tile, operators: Sequence[KernelOperator], design: DesignMatrix
) -> Floats:
    """Sum :func:`noise_bias` over the samples."""
    changes = _changes(tile, operators, design)
    return sum(
        (x * change.sum() for x, change in changes), np.zeros(1 + len(operators))
    )


def _changes(
    tile: Tile, operators: Sequence[KernelOperator], design: DesignMatrix
) -> Iterator[tuple[Floats, Floats]]:
    """Yield for each lag its factor in each row, and how the covariances change there."""
    factors: dict[int, Floats] = defaultdict(lambda: np.zeros(1 + len(operators)))
    factors[0][0] = 1
    for k, operator in enumerate(operators, start=1):
        for term in operator.terms:
            for lag, weight in term.lags if term.operator.diagonal else ():
                factors[lag][k] += term.operator.diagonal * weight
    weights = 1.0 if tile.weights is None else tile.weights
    rows = tile.with_rows(tile.u[-2 - design.n_terms :] * np.sqrt(weights))
    own, groups, fitted = rows.own, design.groups, design.in_period.astype(int)
    along_time = (-1, *[1] * len(tile.window))
    for lag, own_factors in factors.items():
        # An empty slot holds 0, whichever time it is taken for.
        times, others = tile.times, tile.held[tile.slots[lag]]
        # Two times in the period lose what they share, and two outside it gain that.
        sign = (1 - fitted[times] - fitted[others]).reshape(along_time)
        together = (groups[times] == groups[others]) & (tile.slots[lag] >= 0)
        if together.any():
            shared = own[0] * rows.lagged(lag)[-1]
            yield own_factors, sign * together.reshape(along_time) * shared
        if design.n_terms:
            terms = own[1:-1], rows.lagged(lag)[1:-1]
            yield own_factors, sign * np.einsum("i...,i...->...", *terms)


def bias_by_site(
    projection: Projection,
    complete: Bools,
    weights: Floats,
    time: Axis,
    operators: Sequence[KernelOperator],
) -> Floats:
    """Sum :func:`noise_bias` over series ``(time, site)`` that are held in memory."""
    design, sites = projection.design, (Axis.counting(complete.shape[1]),)
    factors = np.where(complete, design.fitted(projection.factors()), np.nan)
    chunk = Chunk.whole(list(factors[:, None]), weights[None])
    # Only the lags matter, so the sites need not lie anywhere.
    itself = Stencil.identity(sites)
    terms = tuple(Term(itself, term.lags) for f in operators for term in f.terms)
    bias = partial(noise_bias, operators=operators, design=design)
    by_sample = HaloChunk(chunk, (), time, sites).collect(terms, bias)
    return np.asarray(by_sample.sum(axis=(1, 2)))

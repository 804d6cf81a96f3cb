"""The bias that subtracting a fitted baseline puts into the sums of white noise.

With the hat matrix H of the baseline's least squares, white noise of variance 1 is left
with the covariance (I - H)(I - H)ᵀ along time. That biases every kernel that pairs a
site with itself (docs/methods.md, "Anomalies").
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
    """Return each own sample's share of the bias, ``(1 + kernel, time, *core)``.

    The bias is the change that the baseline makes to the expected sums of white noise
    of variance 1. The first row is for the pairs i = j. ``Tile.weigh`` must not have
    been called yet, and the tile's last variables must be the series of
    :meth:`Projection.factors`.
    """
    bias = np.zeros((1 + len(operators), *tile.own.shape[1:]))
    for factors, change in _changes(tile, operators, design):
        for k in np.flatnonzero(factors):
            bias[k] += factors[k] * change
    return bias


def total_bias(
    tile: Tile, operators: Sequence[KernelOperator], design: DesignMatrix
) -> Floats:
    """Return :func:`noise_bias` summed over the tile's own samples, ``(1 + kernel,)``."""
    changes = _changes(tile, operators, design)
    return sum(
        (x * change.sum() for x, change in changes), np.zeros(1 + len(operators))
    )


def _changes(
    tile: Tile, operators: Sequence[KernelOperator], design: DesignMatrix
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the parts of the bias, lag by lag, as pairs of arrays to multiply.

    The first, ``(1 + kernel,)``, is each kernel's weight on a site's pair with itself
    at that lag. The second, ``(time, *core)``, is the change in that pair's covariance.
    The levels and the smooth terms each yield a part.
    """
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
        # The empty slot, -1, is given a wrong time here, but its samples are 0.
        times, others = tile.times, tile.held[tile.slots[lag]]
        # With K = X (XᵀX)⁺ Xᵀ, the covariance changes by -K if both times are in the
        # period, by +K if neither is, and otherwise not at all.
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
    """Return :func:`noise_bias` summed over time, ``(1 + kernel, site)``.

    ``complete`` and ``weights`` are arrays ``(time, site)`` in memory, and
    ``projection`` is the baseline's least squares at the same sites.
    """
    design, sites = projection.design, (Axis.counting(complete.shape[1]),)
    factors = np.where(complete, design.fitted(projection.factors()), np.nan)
    chunk = Chunk.whole(list(factors[:, None]), weights[None])
    # Only the lags matter, so the sites need not lie anywhere.
    itself = Stencil.identity(sites)
    terms = tuple(Term(itself, term.lags) for f in operators for term in f.terms)
    bias = partial(noise_bias, operators=operators, design=design)
    by_sample = HaloChunk(chunk, (), time, sites).collect(terms, bias)
    return np.asarray(by_sample.sum(axis=(1, 2)))

"""How far real noise widens the sums that the tests judge.

White noise need not have one variance everywhere, nor be independent between the
members of a pool. The formulas are in docs/methods.md, "Uneven noise".
"""

import numpy as np

from xsbss._engine.probes.pair_sample import PairSample
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats

#: An excess counts from so many standard errors, so that even noise is tested exactly as
#: the papers do in all but one fit of a thousand.
_SIGNIFICANT = 3.1
#: The normal quantile of the usual level, at which the factor's own error is allowed for.
_USUAL = 1.645


def variance_factors(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(q, kernel)``: the factor on the statistic's mean, if q are signal."""
    if not len(sample.masses):
        return np.ones((len(fit.unmixing), 0))
    return _of_local_variances(sample, fit) * _of_replicates(sample, fit)[:, None]


def pair_scores(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(component, kernel)``: the pairs' correlation, in its standard errors."""
    z, partners, masses, _ = _pairs(sample, fit)
    products = masses * z[:, None] * partners
    return _ratio(products.sum(axis=-1), np.sqrt((products**2).sum(axis=-1)))


def _latent(values: Floats, fit: Solution) -> tuple[Floats, Bools]:
    """Return the components of some samples, 0 where incomplete, and which are complete."""
    complete = np.asarray(np.isfinite(values).all(axis=0))
    centred = np.where(complete, (values.T - fit.center).T, 0)
    return np.tensordot(fit.unmixing, centred, 1), complete


def _pairs(sample: PairSample, fit: Solution) -> tuple[Floats, Floats, Floats, Floats]:
    """Return both ends' components, and the pairs' and anchors' shares of the weight."""
    z, complete = _latent(sample.anchors, fit)
    partners, paired = _latent(sample.partners, fit)
    masses, weights = sample.masses * complete * paired, sample.weights * complete
    masses, weights = (_ratio(x, x.sum(-1, keepdims=True)) for x in (masses, weights))
    # In the sample's own variance, whose error then cancels.
    scale = np.sqrt(z**2 @ weights)[:, None]
    return _ratio(z, scale), _ratio(partners, scale[..., None]), masses, weights


def _of_local_variances(sample: PairSample, fit: Solution) -> Floats:
    z, y, masses, weights = _pairs(sample, fit)
    z = z[:, None]
    # Only the part of a partner that its anchor does not predict, or the correlation of a
    # signal would pass for uneven variance.
    zz, zy, yy = ((masses * x).sum(-1, keepdims=True) for x in (z * z, z * y, y * y))
    unexplained = np.maximum(1 - _ratio(zy**2, zz * yy), 1e-9)
    y = (y - _ratio(zy, zz) * z) / np.sqrt(unexplained)

    m = np.arange(len(z), 0, -1)[:, None, None]
    a, b = _from_q(z * z) - m, _from_q(y * y) - m
    terms = masses * (a * b + _from_q(z * y) ** 2 - a - b - m) / (m * (m + 1))
    # Where the pairs weigh the samples otherwise than the covariance does.
    terms += (masses - weights) * masses.any(axis=1, keepdims=True) * 2 * a / m
    excess = terms.sum(axis=-1)
    by_anchor = (terms - masses * excess[..., None]).mean(axis=1)
    mean, error = excess.mean(axis=1), np.sqrt((by_anchor**2).sum(axis=1))

    own = np.sqrt(4 / (len(masses) * m * (m + 1))).ravel()
    allowance = 1 + _USUAL * (np.hypot(own, error / np.maximum(1 + mean, 1)) - own)
    factors = np.maximum(1 + excess, 1) * allowance[:, None]
    return np.where((mean > _SIGNIFICANT * error)[:, None], factors, 1.0)


def _of_replicates(sample: PairSample, fit: Solution) -> Floats:
    """Return 1 plus a replicate's squared correlations with all the others."""
    z, _ = _latent(sample.replicates, fit)
    if (count := z.shape[1]) < 2:
        return np.ones(len(z))
    products, chance = _from_q(z @ z.mT), _from_q(z**2 @ z.mT**2)
    squares = np.einsum("qrr->qr", products)
    scale = _ratio(1 - np.eye(count), squares[:, :, None] * squares[:, None, :])
    total = ((products**2 - chance) * scale).sum(axis=(1, 2))
    error = 2 * np.sqrt(((chance * scale) ** 2).sum(axis=(1, 2)))
    present = np.maximum((squares > 0).sum(axis=1), 1)
    excess = total / present * (sample.n_replicates - 1) / (count - 1)
    return np.asarray(1 + excess * (total > _SIGNIFICANT * error))


def _from_q(values: Floats) -> Floats:
    """Return for each q the sum over the components after the first q."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.inf)

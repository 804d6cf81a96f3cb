"""How far uneven white noise inflates the variances of the kernels' sums.

White noise need not have one variance everywhere, nor be independent between
replicates. Both effects are estimated from the fit's fixed sample of pairs, in which
each *anchor* is a sample that has one *partner* under each kernel. Throughout, q is a
supposed number of signals, and the components after the first q are taken for white
noise. The formulas are in docs/methods.md, "Uneven noise".
"""

import numpy as np

from xsbss._engine.probes.pair_sample import PairSample
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats

#: The number of standard errors by which a factor must exceed 1 to count. Even noise is
#: then tested exactly as in the papers, in all but one fit of a thousand.
_SIGNIFICANT = 3.1
#: The one-sided normal quantile of the usual 5% level. A factor is raised to allow for
#: its own sampling error at this level.
_USUAL = 1.645


def variance_factors(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(q, kernel)``: the factors by which the noise inflates each variance.

    The mean of the test statistic grows by the same factors. They are at least 1.
    """
    if not len(sample.masses):
        return np.ones((len(fit.unmixing), 0))
    return _of_local_variances(sample, fit) * _of_replicates(sample, fit)[:, None]


def pair_scores(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(component, kernel)``: the z-score of the anchor-partner correlation."""
    z, partners, masses, _ = _pairs(sample, fit)
    products = masses * z[:, None] * partners
    return _ratio(products.sum(axis=-1), np.sqrt((products**2).sum(axis=-1)))


def _latent(values: Floats, fit: Solution) -> tuple[Floats, Bools]:
    """Unmix samples ``(variable, ...)``.

    Returns the components ``(component, ...)``, which are 0 at incomplete samples, and
    a mask ``(...)`` of the complete samples.
    """
    complete = np.asarray(np.isfinite(values).all(axis=0))
    centred = np.where(complete, (values.T - fit.center).T, 0)
    return np.tensordot(fit.unmixing, centred, 1), complete


def _pairs(sample: PairSample, fit: Solution) -> tuple[Floats, Floats, Floats, Floats]:
    """Unmix and standardise the fixed sample of pairs.

    Returns four arrays:

    - ``(component, anchor)``: the components at the anchors;
    - ``(component, kernel, anchor)``: the components at the partners;
    - ``(kernel, anchor)``: each pair's share of the kernel's ``Σ f² wᵢ wⱼ``;
    - ``(anchor,)``: each anchor's share of the weight.
    """
    z, complete = _latent(sample.anchors, fit)
    partners, paired = _latent(sample.partners, fit)
    masses, weights = sample.masses * complete * paired, sample.weights * complete
    masses, weights = (_ratio(x, x.sum(-1, keepdims=True)) for x in (masses, weights))
    # Standardise by the anchors' own variance, whose sampling error then cancels.
    scale = np.sqrt(z**2 @ weights)[:, None]
    return _ratio(z, scale), _ratio(partners, scale[..., None]), masses, weights


def _of_local_variances(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(q, kernel)``: the factors due to a variance that differs between samples."""
    z, y, masses, weights = _pairs(sample, fit)
    z = z[:, None]
    # Keep only the part of a partner that its anchor does not predict, or a signal's
    # correlation would pass for uneven variance.
    zz, zy, yy = ((masses * x).sum(-1, keepdims=True) for x in (z * z, z * y, y * y))
    unexplained = np.maximum(1 - _ratio(zy**2, zz * yy), 1e-9)
    y = (y - _ratio(zy, zz) * z) / np.sqrt(unexplained)

    # For each q, m is the number of components that are taken for white noise.
    m = np.arange(len(z), 0, -1)[:, None, None]
    a, b = _from_q(z * z) - m, _from_q(y * y) - m
    terms = masses * (a * b + _from_q(z * y) ** 2 - a - b - m) / (m * (m + 1))
    # Correct for the pairs weighting the samples differently from the covariance.
    terms += (masses - weights) * masses.any(axis=1, keepdims=True) * 2 * a / m
    excess = terms.sum(axis=-1)
    by_anchor = (terms - masses * excess[..., None]).mean(axis=1)
    mean, error = excess.mean(axis=1), np.sqrt((by_anchor**2).sum(axis=1))

    own = np.sqrt(4 / (len(masses) * m * (m + 1))).ravel()
    allowance = 1 + _USUAL * (np.hypot(own, error / np.maximum(1 + mean, 1)) - own)
    factors = np.maximum(1 + excess, 1) * allowance[:, None]
    return np.where((mean > _SIGNIFICANT * error)[:, None], factors, 1.0)


def _of_replicates(sample: PairSample, fit: Solution) -> Floats:
    """Return ``(q,)``: the factors due to noise that is correlated between replicates.

    A factor is 1 plus the sum of one replicate's squared correlations with all the
    others, averaged over the replicates.
    """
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
    """Sum ``values[q:]`` over the first axis, for every q: a reversed cumulative sum."""
    sums = values.copy()
    for q in reversed(range(len(sums) - 1)):  # np.cumsum is slow along a first axis.
        sums[q] += sums[q + 1]
    return sums


def _ratio(above: Floats, below: Floats) -> Floats:
    """Divide, and return 0 wherever the divisor is not positive."""
    return above / np.where(below > 0, below, np.inf)

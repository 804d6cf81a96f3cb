"""The multiscale method on a cube of 12 steps and 12 × 12 cells, as in docs/methods.md.

Its filters are matrices over all the samples, and its slopes are numerical.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import digamma, zeta

from tests.reference_errors import components

SIDE = 12


def filters(at, axes):
    """Return the three bands along some axes, each with the side of its cells."""
    shape, same = [SIDE + 2] * 3, scipy.sparse.eye_array(len(at))
    number = np.full(shape, -1)
    number[*(at + 1).T] = np.arange(len(at))
    steps = np.eye(3, dtype=int)[axes]
    near = np.array([[number[*(at + 1 + s * x).T] for s in (-1, 1)] for x in steps])
    both = (near >= 0).all(axis=1, keepdims=True)
    used = (near >= 0) & (both | ~both.any(axis=0))
    counts, own = used.sum(axis=(0, 1)), np.nonzero(used)[2]
    mean = scipy.sparse.csr_array((1 / counts[own], (own, near[used])), same.shape)
    p = (same + mean + scipy.sparse.diags_array(1.0 * (counts == 0))) / 2
    return [((same - p) @ (same - p), 3), (p - p @ p, 3), (p @ p @ p, 6)]


def moderated(d, m, shares):
    """Return a component's variances s, from those d of the cells."""

    def bias(df):
        return digamma(df / 2) - np.log(df / 2)

    mean = np.average(np.log(d), weights=shares)
    spread = np.average((np.log(d) - mean) ** 2, weights=shares)
    spread = max(spread - zeta(2, m / 2), 1e-6)
    nu = scipy.optimize.brentq(lambda nu: zeta(2, nu / 2) - spread, 1e-3, 1e8)
    return (m * d + nu * np.exp(mean - bias(m) + bias(nu))) / (m + nu)


@dataclass
class Band:
    products: np.ndarray  # (cell, p, p): D
    shares: np.ndarray  # (cell,) weights, with a mean of 1
    middles: np.ndarray  # (cell,) the number of the middle sample
    count: float  # the mean number of samples in a cell
    gain: float

    @classmethod
    def of(cls, z, weights, matrix, labels):
        def without_sparse(cells):
            counts = cells.sum(axis=1)
            return counts >= np.median(counts[counts > 0]) / 2

        y, gains = matrix @ z, (matrix**2).sum(axis=1)
        cells = labels == np.unique(labels)[:, None]
        cells = cells[without_sparse(cells)]
        middles = np.array([np.flatnonzero(x)[x.sum() // 2] for x in cells])
        cells &= gains > 1e-20
        kept = without_sparse(cells)
        mass = cells[kept] * weights
        totals = mass.sum(axis=1)
        return cls(
            np.tensordot(mass / totals[:, None], y[:, None] * y[..., None], 1),
            totals / totals.mean(),
            middles[kept],
            cells[kept].sum(axis=1).mean(),
            (mass @ gains).sum() / totals.sum(),
        )

    @property
    def effective(self):
        d = np.einsum("caa->ca", self.products)
        squares = self.products**2 / d[:, None] / d[..., None]
        pairs = squares[:, *np.triu_indices(d.shape[1], 1)].mean(axis=1)
        return min(1 / np.average(pairs, weights=self.shares), self.count)

    def variances(self, products, noise):
        d = np.einsum("caa->ac", products)
        s = np.transpose([moderated(x, self.effective, self.shares) for x in d])
        return np.maximum(s, 1.1 * self.gain * np.diag(noise))

    def weights(self, products, noise):
        """Return (cell, a, b): what multiplies ``D - g R`` in step 5."""
        s = self.variances(products, noise)
        signal = 1 - self.gain * np.diag(noise) / s
        return np.einsum(
            "c,ca,cb->cab", self.effective**1.5 * self.shares, 1 / s, signal
        )

    def terms(self, change, noise):
        """Return (cell, a, b): the terms of step 5, once the components are changed."""
        products, noise = (change @ x @ change.T for x in (self.products, noise))
        return self.weights(products, noise) * (products - self.gain * noise)


class Cells:
    """The cells of a model's components. ``noise`` is each variable's variance N.

    The package estimates the ``gains`` from random values, so they may be given.
    """

    def __init__(self, model, samples, noise=0, gains=None):
        at = np.column_stack([samples.step, samples.cell])
        z, self.rows = components(model, samples), model.unmixing.values
        self.n, self.p = z.shape
        self.bands = [
            Band.of(z, samples.weight, time @ space, at // [t, s, s] @ [16, 4, 1])
            for (space, s), (time, t) in itertools.product(
                filters(at, [1, 2]), filters(at, [0])
            )
        ]
        self.exact_gains = [band.gain for band in self.bands]
        for band, gain in zip(self.bands, gains or self.exact_gains, strict=True):
            band.gain = gain
        self.noise = self.rows * noise @ self.rows.T
        #: Each cell's weight goes to its middle sample, as all its other terms do.
        self.weights = self._at_samples(x.shares * x.count for x in self.bands)
        self._others = ~np.eye(self.p, dtype=bool)
        self._slopes = self._pairwise_slopes()

    def _at_samples(self, by_band):
        values = np.concatenate(list(by_band))
        found = np.zeros((self.n, *values.shape[1:]))
        np.add.at(found, np.concatenate([x.middles for x in self.bands]), values)
        return found

    def terms(self, change=0):
        """Return (sample, a, b): the terms of step 5."""
        change = np.eye(self.p) + change
        return self._at_samples(x.terms(change, self.noise) for x in self.bands)

    def _pairwise_slopes(self):
        """Return (sample, equation, error), in which each pair is taken as if alone."""
        slopes = np.zeros((self.n, *[self.p] * 4))
        for a, b in np.argwhere(self._others):
            nudge = np.zeros((self.p, self.p))
            nudge[a, b] = 1e-6
            slope = (self.terms(nudge) - self.terms(-nudge)) / 2e-6
            slopes[:, [a, b], [b, a], a, b] = slope[:, [a, b], [b, a]]
        return slopes[:, self._others][..., self._others]

    def _regression(self, a, b):
        """Return each band's weights of D[a, b] in R[a, b], and that estimate's variance."""
        instruments, design, chances = [], 0, []
        for band in self.bands:
            s, g, d = (
                band.variances(band.products, self.noise).T,
                band.gain,
                band.products,
            )
            z = np.array([1 / s[b], 1 / s[a], g / (s[a] * s[b])])
            instruments.append(z * band.effective**1.5 * band.shares)
            x = np.column_stack([d[:, a, a], d[:, b, b], np.full(len(d), g)])
            design += instruments[-1] @ x
            chances.append(s[a] * s[b] / (band.effective * band.shares))
        weights = [np.linalg.solve(design, z)[2] for z in instruments]
        return weights, np.concatenate(weights) ** 2 @ np.concatenate(chances)

    def _noise_estimate(self):
        """Return (variable, pair), from R to N; and (sample, pair), the terms of R."""
        a, b = np.triu_indices(self.p, 1)
        terms, variances = [], []
        for pair in zip(a, b, strict=True):
            weights, variance = self._regression(*pair)
            terms.append(
                self._at_samples(
                    w * (x.products - x.gain * self.noise)[:, *pair]
                    for w, x in zip(weights, self.bands, strict=True)
                )
            )
            variances.append(variance)
        # The weak prior is as wide as the most noise that every band has room for.
        means = [np.average(x.products, 0, x.shares) / x.gain for x in self.bands]
        rooms = np.einsum("ik,nij,jk->nk", self.rows, np.linalg.inv(means), self.rows)
        design = self.rows[a] * self.rows[b]
        gram = design.T / variances @ design + np.diag(rooms.max(axis=0) ** 2)
        return np.linalg.solve(gram, design.T / variances), np.transpose(terms)

    def estimated_noise(self):
        """Return the N of step 6, if none is at a limit."""
        from_pairs, terms = self._noise_estimate()
        return from_pairs @ (terms.sum(axis=0) + self.noise[np.triu_indices(self.p, 1)])

    def errors(self, chosen=slice(None)):
        """Return (sample, p, p): the chosen samples' parts of the errors."""
        misfit, slopes = self.terms()[:, self._others], self._slopes[chosen].sum(axis=0)
        if self.noise.any():
            shares = self.weights / self.weights.sum()
            from_pairs, terms = self._noise_estimate()
            per_gain = sum(
                x.gain * x.weights(x.products, self.noise).sum(axis=0)
                for x in self.bands
            )
            by_noise = np.einsum("ab,ak,bk->abk", per_gain, self.rows, self.rows)
            by_pairs = by_noise[self._others] @ from_pairs
            misfit -= (terms - np.outer(shares, terms.sum(axis=0))) @ by_pairs.T
            # An error E[a, b] adds E[a, b] R[b, b] to R[a, b], and so moves the estimate.
            moved = np.zeros((len(by_pairs.T), self.p, self.p))
            for pair, (a, b) in enumerate(itertools.combinations(range(self.p), 2)):
                moved[pair, a, b], moved[pair, b, a] = (
                    self.noise[b, b],
                    self.noise[a, a],
                )
            slopes += shares[chosen].sum() * by_pairs @ moved[:, self._others]
        errors = np.zeros((len(misfit[chosen]), self.p, self.p))
        errors[:, self._others] = np.linalg.solve(slopes, misfit[chosen].T).T
        return errors

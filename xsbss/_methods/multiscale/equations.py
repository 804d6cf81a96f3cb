"""The estimating equations of each pair of components, with measurement noise.

To first order, the product of components a and b in a cell is

    D[a, b] = G[b, a] d[a] + G[a, b] d[b] + gain * R[a, b] + chance,

where G is their error and R the covariance of their white noise. All that is needed
are the sums of both sides times three instruments: ``1 / s[b]``, ``1 / s[a]`` and
``gain / (s[a] s[b])``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._methods.influence import TINY
from xsbss._methods.multiscale.variances import Variances
from xsbss._typing import Floats

#: The signal is taken to be at least this share of a component, so that slopes stay positive.
_LEAST_SIGNAL = 0.1
#: No determinant counts as relatively smaller, so that fields that are alike move little.
_ALIKE = 1e-6


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted sums over cells. The last two axes are a and b."""

    #: ``(instrument, a, b)``: times D[a, b].
    products: Floats
    #: ``(instrument, 3, a, b)``: times d[a], d[b] and the gain.
    design: Floats
    #: ``(instrument, instrument, a, b)``: the products' covariance, for independent cells.
    chance: Floats

    @classmethod
    def of(cls, bands: list[Variances], noise: Floats) -> Moments:
        """Sum over all the bands, given the covariance R."""
        parts = [_of_band(band, np.diag(noise)) for band in bands]
        return cls(*(np.sum(part, axis=0) for part in zip(*parts, strict=True)))


def _of_band(band: Variances, noise: Floats) -> tuple[Floats, Floats, Floats]:
    totals, weights, gain = band.totals(noise), band.weights, band.band.gain
    inverse = 1 / totals
    weighted = weights * inverse
    second = (band.matrices @ weighted[:, :, None])[..., 0]
    third = gain * np.einsum("abc,ac,bc->ab", band.matrices, weighted, inverse)
    # A product's variance is s[a] s[b] over the cell's effective samples.
    squared = weights**2 / (band.effective * band.band.shares)
    return (
        np.array([second.T, second, third]),
        _design(inverse, weights, band.own, gain),
        _design(inverse, squared, totals, gain),
    )


def _design(inverse: Floats, weights: Floats, variances: Floats, gain: float) -> Floats:
    """Return the instruments' weighted sums with the variances of a and b, and the gain."""
    weighted = weights * inverse
    own = weighted * variances
    both = gain * own @ inverse.T
    ones = np.ones(len(inverse))
    by_a = np.array(
        [
            np.outer(own.sum(axis=1), ones),
            weighted @ variances.T,
            np.outer(gain * weighted.sum(axis=1), ones),
        ]
    )
    third = np.array([both, both.T, gain**2 * weighted @ inverse.T])
    return np.array([by_a[[1, 0, 2]].mT, by_a, third])


def wiener(noise: Floats) -> Floats:
    """Return ``(instrument, a, b)``: the combination of instruments in equation (a, b).

    That is ``1 / s[a]`` times the share of b that is not noise.
    """
    zeros = np.zeros_like(noise)
    return np.array([zeros, zeros + 1, zeros - np.diag(noise)])


@dataclass(frozen=True, eq=False)
class Equations:
    """``misfit[a, b] = by_own[a, b] G[a, b] + by_other[a, b] G[b, a]``, to first order."""

    misfit: Floats
    by_own: Floats
    by_other: Floats

    @classmethod
    def of(cls, moments: Moments, noise: Floats) -> Equations:
        """Take the covariance R of the noise off the moments."""
        weights, variances = wiener(noise), np.diag(noise)
        of_a, of_b, of_gain = np.einsum("iab,ijab->jab", weights, moments.design)
        return cls(
            (weights * moments.products).sum(axis=0) - noise * of_gain,
            np.maximum(of_b - variances * of_gain, _LEAST_SIGNAL * of_b),
            np.maximum(of_a - variances[:, None] * of_gain, _LEAST_SIGNAL * of_a),
        )

    def determinants(self) -> Floats:
        """Return that of each pair's two equations, which is 0 for fields that are alike."""
        return self.by_own * self.by_own.mT - self.by_other * self.by_other.mT

    def errors(self, least: Floats | None = None) -> Floats:
        """Return the G that explain the misfits. No determinant counts as below ``least``."""
        errors = self.by_own.T * self.misfit - self.by_other * self.misfit.mT
        return np.asarray(errors * self._inverse_determinants(least))

    def variances(self, moments: Moments, noise: Floats) -> Floats:
        """Return those that the errors would have if the cells were independent."""
        weights = wiener(noise)
        both = self.by_own.T * weights - self.by_other * weights[[1, 0, 2]].mT
        both *= self._inverse_determinants()
        return np.asarray(np.einsum("iab,ijab,jab->ab", both, moments.chance, both))

    def _inverse_determinants(self, least: Floats | None = None) -> Floats:
        if least is None:
            least = _ALIKE * np.abs(self.by_other * self.by_other.T)
        return (1 - np.eye(len(least))) / np.maximum(self.determinants(), least + TINY)

"""The estimating equations of each pair of components, with measurement noise (step 5).

To first order, the mean product of components a and b in a cell is

    D[a, b] = G[b, a] d[a] + G[a, b] d[b] + gain * R[a, b] + chance,

where d is the diagonal of D, ``G[a, b]`` is how much of field b there is in component
a, and R is the covariance of the components' noise. As in instrumental-variable
regression, both sides are multiplied by an *instrument* and summed over the cells. With
s the moderated variances, the three instruments are ``1 / s[b]``, ``1 / s[a]`` and
``gain / (s[a] s[b])``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._methods.influence import TINY
from xsbss._methods.multiscale.variances import Variances
from xsbss._typing import Floats

#: The least share of a component's variance that counts as signal and not noise. It
#: keeps the equations' slopes positive.
_LEAST_SIGNAL = 0.1
#: The floor on a pair's determinant, relative to the product of its ``by_other``
#: slopes, so that fields that are alike take small steps.
_ALIKE = 1e-6


@dataclass(frozen=True, eq=False)
class Moments:
    """The instruments' weighted sums over all cells, for each pair of components (a, b)."""

    #: ``(instrument, a, b)``: the sums of each instrument times D[a, b].
    products: Floats
    #: ``(instrument, 3, a, b)``: the sums of each instrument times d[a], d[b] and the
    #: gain.
    design: Floats
    #: ``(instrument, instrument, a, b)``: the sampling covariance of ``products``, if
    #: the cells are independent.
    chance: Floats

    @classmethod
    def of(cls, bands: list[Variances], noise: Floats) -> Moments:
        """Sum over all the bands, given the components' ``noise`` covariance R."""
        parts = [_of_band(band, np.diag(noise)) for band in bands]
        return cls(*(np.sum(part, axis=0) for part in zip(*parts, strict=True)))


def _of_band(band: Variances, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """Return one band's ``products``, ``design`` and ``chance``, as in ``Moments``.

    ``noise`` is the diagonal of R.
    """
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
    """Sum each instrument times a's variance, b's variance and the gain, over the cells.

    ``inverse``, which is ``1 / s``, and ``variances`` are ``(component, cell)``;
    ``weights`` is ``(cell,)``. The result is ``(instrument, 3, a, b)``.
    """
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
    """Return the coefficients ``(instrument, a, b)`` of the instruments in equation (a, b).

    ``noise`` is R. The combination is ``1 / s[a]`` times the Wiener factor
    ``1 - gain * R[b, b] / s[b]``, which is the share of b that is not noise.
    """
    zeros = np.zeros_like(noise)
    return np.array([zeros, zeros + 1, zeros - np.diag(noise)])


@dataclass(frozen=True, eq=False)
class Equations:
    """The estimating equations, linearised in the errors G.

    They are ``misfit[a, b] = by_own[a, b] G[a, b] + by_other[a, b] G[b, a]``, so
    equations (a, b) and (b, a) form a 2 by 2 system. ``misfit`` may have leading batch
    dimensions.
    """

    misfit: Floats
    by_own: Floats
    by_other: Floats

    @classmethod
    def of(cls, moments: Moments, noise: Floats) -> Equations:
        """Form the equations from the moments, less the effect of the noise covariance R."""
        weights, variances = wiener(noise), np.diag(noise)
        of_a, of_b, of_gain = np.einsum("iab,ijab->jab", weights, moments.design)
        return cls(
            (weights * moments.products).sum(axis=0) - noise * of_gain,
            np.maximum(of_b - variances * of_gain, _LEAST_SIGNAL * of_b),
            np.maximum(of_a - variances[:, None] * of_gain, _LEAST_SIGNAL * of_a),
        )

    def determinants(self) -> Floats:
        """Return each pair's determinant ``(a, b)``, which is 0 for fields that are alike."""
        return self.by_own * self.by_own.mT - self.by_other * self.by_other.mT

    def errors(self, least: Floats | None = None) -> Floats:
        """Solve for the errors G, ``(..., a, b)``, with determinants of at least ``least``."""
        errors = self.by_own.T * self.misfit - self.by_other * self.misfit.mT
        return np.asarray(errors * self._inverse_determinants(least))

    def variances(self, moments: Moments, noise: Floats) -> Floats:
        """Return the sampling variances ``(a, b)`` of G, if the cells are independent."""
        weights = wiener(noise)
        both = self.by_own.T * weights - self.by_other * weights[[1, 0, 2]].mT
        both *= self._inverse_determinants()
        return np.asarray(np.einsum("iab,ijab,jab->ab", both, moments.chance, both))

    def _inverse_determinants(self, least: Floats | None = None) -> Floats:
        """Return ``1 / max(determinant, least)`` for each pair, and 0 on the diagonal."""
        if least is None:
            least = _ALIKE * np.abs(self.by_other * self.by_other.T)
        return (1 - np.eye(len(least))) / np.maximum(self.determinants(), least + TINY)

"""Estimate each component's variance in each cell of a band (step 4).

A cell has few samples, so its raw variance d is *moderated* as by Smyth (2004): it is
shrunk towards a prior that is fitted to all the band's cells, which gives s.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xsbss._methods.multiscale.bands import Band
from xsbss._typing import Floats

#: The floor on a cell's variance, as a share of its band's mean, so that no cell gets
#: infinite weight.
_QUIETEST = 1e-8
#: The floor on the variance of the true log variances between cells. A field that
#: reaches it counts as stationary.
_NO_SPREAD = 1e-6
#: A component's variance is taken to be at least this many times that of its noise.
OVER_NOISE = 1.1
#: A band is weighted by its effective samples per cell to this power. The likelihood
#: would use 1, but the cells of coarse bands also depend more on each other.
_POWER = 1.5


@dataclass(frozen=True, eq=False)
class Variances:
    """One band's matrices and variances, in terms of the current components."""

    band: Band
    #: ``(component, component, cell)``: D, the mean products in each cell.
    matrices: Floats
    #: ``(component, cell)``: the raw variances d, on the diagonal of D.
    own: Floats
    #: ``(component, cell)``: the moderated variances s.
    moderated: Floats
    #: The effective number m of independent samples in a cell.
    effective: float
    #: ``(component, 1)``: half the prior's degrees of freedom, nu / 2.
    half: Floats

    @classmethod
    def of(cls, band: Band, change: Floats) -> Variances:
        """Apply the matrix ``change`` to a band's components, and moderate the variances."""
        matrices = change @ np.tensordot(change, band.matrices, 1)
        own = np.einsum("iic->ic", matrices)
        own = np.maximum(own, _QUIETEST * own.mean(axis=1, keepdims=True))
        rank, shares = len(own), band.shares / len(band)
        squares = np.einsum("ijc,ijc,jc->ic", matrices, matrices, 1 / own) / own
        mean_square = (squares.sum(axis=0) @ shares - rank) / (rank * (rank - 1))
        m = float(1 / np.clip(mean_square, 1 / band.count, 1))

        logs = np.log(own)
        mean = logs @ shares
        spread = (logs - mean[:, None]) ** 2 @ shares - scipy.special.zeta(2, m / 2)
        half = _inverse_trigamma(np.maximum(spread, _NO_SPREAD))  # nu / 2
        digamma = scipy.special.digamma
        prior = np.exp(mean - digamma(m / 2) + digamma(half)) * (m / 2) / half
        trust = (m / (m + 2 * half))[:, None]
        moderated = trust * own + (1 - trust) * prior[:, None]
        return cls(band, matrices, own, moderated, m, half[:, None])

    @property
    def weights(self) -> Floats:
        """Each cell's weight in the equations before division by s, ``(cell,)``."""
        return np.asarray(self.effective**_POWER * self.band.shares)

    def slopes(self) -> Floats:
        """Return the derivative of s[a] as component b is added to a, ``(a, b, cell)``."""
        m, half, shares = self.effective, self.half, self.band.shares / len(self.band)
        trust, logs = m / (m + 2 * half), np.log(self.own)
        of_prior = self.moderated - trust * self.own
        by_half = (self.moderated - self.own) * 2 * trust / (m * (1 - trust)) * trust
        by_half += of_prior * (scipy.special.zeta(2, half) - 1 / half)
        # The derivative of d[a] is 2 D[a, b]. It also moves the prior, through the mean
        # and the spread of the log variances.
        logs -= (logs @ shares)[:, None]
        weights = np.stack([shares / self.own, 2 * logs * shares / self.own], axis=-1)
        mean, spread = np.moveaxis(self.matrices @ weights, -1, 0)
        spread *= scipy.special.zeta(2, half) > 2 * _NO_SPREAD
        follows = np.stack([mean, -spread / (2 * scipy.special.zeta(3, half))], axis=-1)
        shared = follows @ np.stack([of_prior, by_half], axis=1)
        return np.asarray(2 * (trust[..., None] * self.matrices + shared))

    def totals(self, noise: Floats) -> Floats:
        """Return the variances s, raised to stay above the noise: ``(component, cell)``.

        ``noise`` is each component's noise variance before filtering, ``(component,)``.
        """
        least = OVER_NOISE * self.band.gain * noise[:, None]
        return np.asarray(np.maximum(self.moderated, least))


def _inverse_trigamma(y: Floats) -> Floats:
    """Solve by Newton's method on the reciprocal, which is nearly linear."""
    x = 0.5 + 1 / y
    for _ in range(8):
        value = scipy.special.zeta(2, x)
        x = x - value * (1 - value / y) / (2 * scipy.special.zeta(3, x))
    return np.asarray(x)

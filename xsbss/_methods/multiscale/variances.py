"""Each component's variance in each cell, moderated as by Smyth (2004)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, zeta

from xsbss._methods.multiscale.bands import Band
from xsbss._typing import Floats

#: No cell counts as quieter than this share of its band, so none has infinite weight.
_QUIETEST = 1e-8
#: A smaller spread of the true log variances counts as none.
_NO_SPREAD = 1e-6
#: A component is taken to be at least this many times its measurement noise.
OVER_NOISE = 1.1
#: A band's weight is its effective samples to this power. The likelihood has 1, but the
#: coarse bands' cells also depend more on each other.
_POWER = 1.5


@dataclass(frozen=True, eq=False)
class Variances:
    """A band in terms of the present components."""

    band: Band
    #: ``(component, component, cell)``: D.
    matrices: Floats
    #: ``(component, cell)``: its diagonal d, and the moderated s.
    own: Floats
    moderated: Floats
    #: The effective samples m in a cell.
    effective: float
    #: ``(component, 1)``: half the prior's degrees of freedom, nu / 2.
    half: Floats

    @classmethod
    def of(cls, band: Band, change: Floats) -> Variances:
        """Turn a band's components by ``change``, and estimate all that the weights need."""
        matrices = change @ np.tensordot(change, band.matrices, 1)
        own = np.einsum("iic->ic", matrices)
        own = np.maximum(own, _QUIETEST * own.mean(axis=1, keepdims=True))
        rank, shares = len(own), band.shares / len(band)
        squares = np.einsum("ijc,ijc,jc->ic", matrices, matrices, 1 / own) / own
        mean_square = (squares.sum(axis=0) @ shares - rank) / (rank * (rank - 1))
        m = float(1 / np.clip(mean_square, 1 / band.count, 1))

        logs = np.log(own)
        mean = logs @ shares
        spread = (logs - mean[:, None]) ** 2 @ shares - zeta(2, m / 2)
        half = _inverse_trigamma(np.maximum(spread, _NO_SPREAD))  # nu / 2
        prior = np.exp(mean - digamma(m / 2) + digamma(half)) * (m / 2) / half
        trust = (m / (m + 2 * half))[:, None]
        moderated = trust * own + (1 - trust) * prior[:, None]
        return cls(band, matrices, own, moderated, m, half[:, None])

    @property
    def weights(self) -> Floats:
        """Each cell's weight, apart from its variances."""
        return np.asarray(self.effective**_POWER * self.band.shares)

    def slopes(self) -> Floats:
        """Return ``(a, b, cell)``: how fast s[a] changes as a takes in some of b."""
        m, half, shares = self.effective, self.half, self.band.shares / len(self.band)
        trust, logs = m / (m + 2 * half), np.log(self.own)
        of_prior = self.moderated - trust * self.own
        by_half = (self.moderated - self.own) * 2 * trust / (m * (1 - trust)) * trust
        by_half += of_prior * (zeta(2, half) - 1 / half)
        # Twice D[a, b] is the change of d[a]; the mean and spread of the logs follow it.
        logs -= (logs @ shares)[:, None]
        weights = np.stack([shares / self.own, 2 * logs * shares / self.own], axis=-1)
        mean, spread = np.moveaxis(self.matrices @ weights, -1, 0)
        spread *= zeta(2, half) > 2 * _NO_SPREAD
        follows = np.stack([mean, -spread / (2 * zeta(3, half))], axis=-1)
        shared = follows @ np.stack([of_prior, by_half], axis=1)
        return np.asarray(2 * (trust[..., None] * self.matrices + shared))

    def totals(self, noise: Floats) -> Floats:
        """Return s, raised where it is below the components' white ``noise``."""
        least = OVER_NOISE * self.band.gain * noise[:, None]
        return np.asarray(np.maximum(self.moderated, least))


def _inverse_trigamma(y: Floats) -> Floats:
    """Solve by Newton's method on the reciprocal, which is nearly linear."""
    x = 0.5 + 1 / y
    for _ in range(8):
        value = zeta(2, x)
        x = x - value * (1 - value / y) / (2 * zeta(3, x))
    return np.asarray(x)

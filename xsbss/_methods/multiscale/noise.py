"""Estimate the variance of each variable's measurement noise (step 6).

The noise shows as a covariance between two components that grows with a band's gain,
whereas a mixing error's grows with their variances. ``equations.py`` defines the
symbols and the instruments.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from xsbss._methods.multiscale.bands import Band
from xsbss._methods.multiscale.equations import Moments
from xsbss._typing import Floats

#: The first guess of the noise, as a share of its upper limit. From a low guess, bands
#: that are all noise pass for signal, and the estimate never leaves 0.
_START = 0.8
#: The cap on the lower limit, as a share of the upper one. The variance of rounding may
#: seem to exceed the upper limit, since a calm field's rounding errors are not white.
_ROUNDING = 0.9


class NoiseEstimate(NamedTuple):
    """The estimated noise variances, and their linear dependence on the moments."""

    #: ``(variable,)``.
    variances: Floats
    #: ``(instrument, a, b)``: the coefficients that combine ``Moments.products`` into
    #: an estimate of R[a, b].
    to_pairs: Floats
    #: ``(variable, pair)``: the derivatives of the variances by those R[a, b] with a <
    #: b. They are 0 for a variance that is at a limit.
    from_pairs: Floats


@dataclass(frozen=True, eq=False)
class NoiseLimits:
    """The lower and upper limits of the noise variances, each ``(variable,)``."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, bands: list[Band], unmixing: Floats, rounding: Floats) -> Self:
        """Bound the noise below by the variance of ``rounding``, and above by the bands.

        The upper limit is the most noise of one variable that every band's mean
        covariance has room for.
        """
        rooms = []
        for band in bands:
            mean = band.matrices @ band.shares / (len(band) * band.gain)
            inverse = np.linalg.pinv(mean, hermitian=True)
            rooms.append(np.einsum("ik,ij,jk->k", unmixing, inverse, unmixing))
        most = 1 / np.maximum(np.max(rooms, axis=0), 1e-300)
        return cls(np.minimum(rounding, _ROUNDING * most), most)

    def start(self) -> Floats:
        """Return the first guess of the noise variances."""
        return np.asarray(np.maximum(_START * self.most, self.least))

    def estimate(self, moments: Moments, unmixing: Floats) -> NoiseEstimate:
        """Estimate the noise variances, within the limits, by two regressions.

        The first gives each pair's R[a, b] from its moments. The second fits the
        variables' variances to all those, by weighted least squares.
        """
        to_pairs = _third_rows(moments.design)
        a, b = np.triu_indices(len(unmixing), 1)
        pairs = (to_pairs * moments.products).sum(axis=0)[a, b]
        chance = np.einsum("iab,ijab,jab->ab", to_pairs, moments.chance, to_pairs)[a, b]
        precision = 1 / np.where(chance > 0, chance, np.inf)
        # The unknowns are shares of the upper limits. Each has a weak prior, since
        # there may be fewer pairs than variables: two components make only one.
        design = unmixing[a] * unmixing[b] * self.most
        gram = design.T * precision @ design + np.eye(len(self.most))
        target, least = design.T @ (precision * pairs), self.least / self.most
        root = np.linalg.cholesky(gram)
        shares = scipy.optimize.lsq_linear(
            root.T, np.linalg.solve(root, target), (least, 1), "bvls"
        ).x
        free = (shares > least + 1e-12) & (shares < 1 - 1e-12)
        slopes = np.zeros_like(design.T)
        slopes[free] = np.linalg.solve(gram[free][:, free], design.T[free] * precision)
        return NoiseEstimate(shares * self.most, to_pairs, slopes * self.most[:, None])


def _third_rows(design: Floats) -> Floats:
    """Return the last row of the inverse of each pair's 3 by 3 ``Moments.design``.

    The result is ``(instrument, a, b)``. It is 0 where the matrix is singular, so that
    noise cannot be told from signal.
    """
    row = np.cross(design[:, 0], design[:, 1], axis=0)
    terms = row * design[:, 2]
    determinant = terms.sum(axis=0)
    regular = np.abs(determinant) > 1e-9 * np.abs(terms).sum(axis=0)
    return np.asarray(row / np.where(regular, determinant, np.inf))


def in_components(variances: Floats, unmixing: Floats) -> Floats:
    """Return the noise covariance R of the components, from the variables' ``variances``."""
    return unmixing * variances @ unmixing.T

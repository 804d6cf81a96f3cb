"""The variance of each variable's white measurement noise.

It shows as a product of two components that grows with a band's gain, and not with
their variances.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from xsbss._methods.multiscale.bands import Band
from xsbss._methods.multiscale.equations import Moments
from xsbss._typing import Floats

#: The first guess, as a share of the most that there can be. From a low one, bands that
#: are all noise pass for signal, and the estimate never leaves 0.
_START = 0.8
#: Rounding may seem to exceed that most: where a field is calm, its errors are not white.
_ROUNDING = 0.9


class NoiseEstimate(NamedTuple):
    """The variables' noise, and how it follows the sums."""

    variances: Floats
    #: ``(instrument, a, b)``: each pair's R is the sum of these times its products.
    to_pairs: Floats
    #: ``(variable, pair)``: from those of the pairs a < b.
    from_pairs: Floats


@dataclass(frozen=True, eq=False)
class NoiseLimits:
    """What the variables' noise can be."""

    least: Floats
    most: Floats

    @classmethod
    def of(cls, bands: list[Band], unmixing: Floats, rounding: Floats) -> NoiseLimits:
        """Bound it by their rounding, and by the room that each band leaves for it."""
        rooms = []
        for band in bands:
            mean = band.matrices @ band.shares / (len(band) * band.gain)
            inverse = np.linalg.pinv(mean, hermitian=True)
            rooms.append(np.einsum("ik,ij,jk->k", unmixing, inverse, unmixing))
        most = 1 / np.maximum(np.max(rooms, axis=0), 1e-300)
        return cls(np.minimum(rounding, _ROUNDING * most), most)

    def start(self) -> Floats:
        """Return a first guess."""
        return np.asarray(np.maximum(_START * self.most, self.least))

    def estimate(self, moments: Moments, unmixing: Floats) -> NoiseEstimate:
        """Regress each pair's products, and then the pairs' R on the variables' noise."""
        to_pairs = _third_rows(moments.design)
        a, b = np.triu_indices(len(unmixing), 1)
        pairs = (to_pairs * moments.products).sum(axis=0)[a, b]
        chance = np.einsum("iab,ijab,jab->ab", to_pairs, moments.chance, to_pairs)[a, b]
        precision = 1 / np.where(chance > 0, chance, np.inf)
        # In shares of the most, each with a weak prior, since two components make one pair.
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
    """Return the last row of each 3 by 3 inverse; 0 where noise is not told from signal."""
    row = np.cross(design[:, 0], design[:, 1], axis=0)
    terms = row * design[:, 2]
    determinant = terms.sum(axis=0)
    regular = np.abs(determinant) > 1e-9 * np.abs(terms).sum(axis=0)
    return np.asarray(row / np.where(regular, determinant, np.inf))


def in_components(variances: Floats, unmixing: Floats) -> Floats:
    """Return the covariance R of the components' noise."""
    return unmixing * variances @ unmixing.T

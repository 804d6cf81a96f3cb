"""Rescaling kriging variances: up where a field is rough, and down where it is calm.

A kriging variance depends only on where the neighbours lie, but the variability of real
fields changes from place to place. With an unknown local scale, the misfit q = zᵀ K⁻¹ z
of the n neighbours multiplies the variance by (κ + q) / (κ + n), as in the Student-t
process of Shah, Wilson and Ghahramani (2014).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xsbss._geostat.kriging import Kriged
from xsbss._geostat.nested import NestedCovariance
from xsbss._typing import Floats

#: The drop in deviance (twice the gain in log likelihood) above which a local variance
#: is used. An even field does not reach it by chance, although the held-out samples are
#: not independent.
_EVIDENCE = 30


class LocalVariance(NamedTuple):
    """The factor ``level · (inertia + q) / (inertia + n)`` on a kriging variance.

    ``inertia`` is κ: the larger it is, the less the neighbours' misfit q matters. The
    factor fades to 1 far from the data.
    """

    level: float
    inertia: float
    #: The mean share of the variance that kriging explains at the held-out samples. The
    #: factor applies in full wherever kriging explains at least this much.
    explained: float

    def __call__(self, found: Kriged) -> Floats:
        """Return the rescaled kriging variances, ``(point,)``."""
        ratio = (self.inertia + found.misfit) / (self.inertia + found.members)
        nearness = np.clip((1 - found.variance) / self.explained, 0, 1)
        return np.asarray(found.variance * (self.level * ratio) ** nearness)

    @classmethod
    def of(cls, held: Kriged, truth: Floats) -> LocalVariance | None:
        """Fit the factor to kriged held-out samples and their ``truth``, ``(point,)``.

        Return None if the factor does not clearly improve their likelihood.
        """
        squares, explained = (truth - held.mean) ** 2, 1 - float(held.variance.mean())
        if explained <= 0:
            return None

        def deviance(variance: Floats) -> float:
            return float((np.log(variance) + squares / variance).sum())

        def of_logs(logs: Floats) -> LocalVariance:
            level, inertia = np.exp(logs).tolist()
            return cls(level, inertia, explained)

        found = scipy.optimize.minimize(
            lambda logs: deviance(of_logs(logs)(held)),
            [0.0, 2.0],
            method="Nelder-Mead",
            bounds=[(-2, 2), (-2, 8)],
        )
        gain = deviance(held.variance) - found.fun
        return of_logs(found.x.round(2)) if gain > _EVIDENCE else None


class FittedField(NamedTuple):
    """A field's fitted covariance, and its local variance if the field is uneven."""

    covariance: NestedCovariance
    local: LocalVariance | None

    def variance(self, found: Kriged) -> Floats:
        """Return the kriging error variance ``(point,)``, rescaled for local roughness."""
        return found.variance if self.local is None else self.local(found)

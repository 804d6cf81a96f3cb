"""Wider errors where a field is rough, and narrower ones where it is calm.

A kriging variance depends on the places alone, and real fields are not that even. With
an unknown local scale, the neighbours' misfit q = zᵀ K⁻¹ z multiplies the variance by
(κ + q) / (κ + n), as in the Student-t process of Shah, Wilson and Ghahramani (2014).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.optimize

from xsbss._geostat.kriging import Kriged
from xsbss._geostat.nested import NestedCovariance
from xsbss._typing import Floats

#: Twice the gain in log likelihood that an even field does not reach by chance, although
#: the held-out samples are not independent.
_EVIDENCE = 30


class LocalVariance(NamedTuple):
    """The factor ``level · (inertia + q) / (inertia + n)``, which fades far from the data."""

    level: float
    inertia: float
    #: The share of the variance that kriging explains near the data.
    explained: float

    def __call__(self, found: Kriged) -> Floats:
        ratio = (self.inertia + found.misfit) / (self.inertia + found.members)
        nearness = np.clip((1 - found.variance) / self.explained, 0, 1)
        return np.asarray(found.variance * (self.level * ratio) ** nearness)

    @classmethod
    def of(cls, held: Kriged, truth: Floats) -> LocalVariance | None:
        """Fit it to held-out samples; None if they show no unevenness."""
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
    """A field's covariance, and how its errors vary from place to place, if they do."""

    covariance: NestedCovariance
    local: LocalVariance | None

    def variance(self, found: Kriged) -> Floats:
        """Return that of the errors."""
        return found.variance if self.local is None else self.local(found)

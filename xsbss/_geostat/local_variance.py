"""Rescaling kriging variances: up where the fields are rough, and down where they are calm.

A kriging variance depends only on where the neighbours lie, but the variability of real
fields changes from place to place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xsbss._geostat.coregionalisation import JITTER
from xsbss._geostat.kriging import Kriged
from xsbss._typing import Floats

#: The drop in the quantile loss above which a local variance is used. It amounts to a χ² of
#: 30, which even fields do not reach by chance, although the held-out samples are dependent.
_EVIDENCE = 6.2


class LocalVariance(NamedTuple):
    """The factor ``level · (inertia + q) / (inertia + n)`` on each field's variance.

    q = zᵀ K⁻¹ z is the misfit of the n neighbours, and the larger the inertia, the less q
    matters. This is the Student-t process of Shah, Wilson and Ghahramani (2014).
    """

    level: float
    inertia: float

    def __call__(self, found: Kriged, explained: Floats) -> Floats:
        """Return the factors ``(field, point)``.

        They apply in full wherever kriging explains the shares ``explained``, ``(field,)``,
        of the fields' variances.
        """
        ratio = (self.inertia + found.misfit) / (self.inertia + found.members)
        nearness = np.clip((1 - found.variance) / explained[:, None], 0, 1)
        return np.asarray((self.level * ratio) ** nearness)

    @classmethod
    def of(
        cls, held: Kriged, explained: Floats, scores: Floats
    ) -> LocalVariance | None:
        """Fit the factor to the standardised errors ``scores``, ``(field, point)``.

        The fit is a quantile regression (Koenker and Bassett, 1978), so that 95% of the
        intervals hold even if the errors have long tails. Return None if it gains little.
        """
        known = np.isfinite(scores)
        logs = np.log((scores[known] / 1.96) ** 2 + JITTER)

        def loss(factors: Floats) -> float:
            beyond = logs - np.log(factors[known])
            return float(np.maximum(0.95 * beyond, -0.05 * beyond).sum())

        found = scipy.optimize.minimize(
            lambda x: loss(cls(*np.exp(x))(held, explained)),
            [0.0, 2.0],
            method="Nelder-Mead",
            bounds=[(-2, 2), (-2, 8)],
            options={
                "initial_simplex": [[0, 2], [0.3, 2], [0, 3]],
                "xatol": 1e-3,
                "fatol": 1e-2,
            },
        )
        gain = loss(np.ones(scores.shape)) - found.fun
        return cls(*np.exp(found.x.round(2)).tolist()) if gain > _EVIDENCE else None

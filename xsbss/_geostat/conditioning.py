"""From kriged components to the variables, given those that were observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._geostat.fitting import Covariances
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations
from xsbss._typing import Floats

#: Entries of the matrices that are held at once: 2 MB.
_ENTRIES = 2**18
#: Of a variable's variance. Variables that add up to 0 have a singular covariance.
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Mixture:
    """``x = A z + e``, where e is what ``rank=`` left out, in units of each x's deviation."""

    scales: Floats
    mixing: Floats
    left_out: Floats
    #: The correlations of the components' errors near the data, and far from any.
    near: Floats
    far: Floats
    #: The sum of the components' kriging variances that counts as near.
    usual: float

    @classmethod
    def of(cls, solution: Solution, covariances: Covariances) -> Mixture:
        """Put a fit and its components' covariances together."""
        scales = deviations(solution.covariance)
        mixing = solution.mixing / scales[:, None]
        far = solution.unmixing @ solution.covariance @ solution.unmixing.T
        rest = np.eye(len(scales)) - mixing @ (solution.unmixing * scales)
        left_out = rest @ (solution.covariance / np.outer(scales, scales)) @ rest.T
        usual = float(covariances.variances.sum())
        return cls(scales, mixing, left_out, covariances.correlation, far, usual)

    def __call__(
        self, mean: Floats, variance: Floats, observed: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the variables' means and variances, and the components' means.

        All are ``(row, point)``. ``observed`` is centred, and NaN where it is unknown.
        """
        observed = observed.T / self.scales
        latent, x = mean.T.copy(), mean.T @ self.mixing.T
        spread, step = np.empty_like(x), max(_ENTRIES // len(self.scales) ** 2, 1)
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            across = self._errors(variance.T[part]) @ self.mixing.T
            spread[part] = np.einsum("vc,pcv->pv", self.mixing, across)
            spread[part] += np.diag(self.left_out)
            some = np.flatnonzero(np.isfinite(observed[part]).any(axis=1))
            at = start + some
            moved, gain, shift = self._given(across[some], observed[at] - x[at])
            x[at] += moved
            spread[at] -= gain
            latent[at] += shift
        spread = np.maximum(spread, 0) * self.scales**2
        return (x * self.scales).T, spread.T, latent.T

    def _errors(self, variance: Floats) -> Floats:
        """Return ``(point, component, component)``, the covariance of the kriging errors."""
        room = max(len(self.far) - self.usual, 1e-9)
        share = np.clip(1 - (1 - variance).sum(axis=1) / room, 0, 1)[:, None, None]
        errors = self.near + share * (self.far - self.near)
        roots = np.sqrt(variance)
        errors *= roots[:, :, None] * roots[:, None]
        return np.asarray(errors)

    def _given(self, across: Floats, surprise: Floats) -> tuple[Floats, Floats, Floats]:
        """Condition a normal distribution on the entries whose ``surprise`` is finite."""
        covariance, seen = self.mixing @ across + self.left_out, np.isfinite(surprise)
        rows = covariance * seen[:, :, None]
        square = rows * seen[:, None] + np.eye(len(self.scales)) * (
            ~seen[:, None] + _JITTER
        )
        sides = np.concatenate([rows, np.where(seen, surprise, 0)[..., None]], axis=2)
        solved = np.linalg.solve(square, sides)
        weights = solved[..., -1]
        return (
            np.einsum("pij,pi->pj", rows, weights),
            np.einsum("pij,pij->pj", rows, solved[..., :-1]),
            np.einsum("pci,pi->pc", across, weights),
        )

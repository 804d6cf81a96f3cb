"""From kriged components to the variables, given those that were observed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsbss._geostat.kriging import Kriged
from xsbss._geostat.local_variance import FittedField
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations
from xsbss._typing import Floats, Ints

#: Entries of the matrices that are held at once: 2 MB.
_ENTRIES = 2**18
#: Of a variable's variance. Variables that add up to 0 have a singular covariance.
_JITTER = 1e-12


class Normal(NamedTuple):
    """Means and variances."""

    mean: Floats
    variance: Floats

    def some(self, row: int, points: Ints) -> Normal:
        """Return one row at some points."""
        return Normal(self.mean[row, points], self.variance[row, points])


def combined(before: Normal, after: Normal, alone: Normal, ratio: Floats) -> Normal:
    """Add what a variable's own neighbours tell to what conditioning told.

    Both refine ``before``, so their gains in precision add up, as in Tresp's (2000)
    committee. ``ratio`` is the variance of ``alone`` over that of ``before``, by the
    places only: by the local variances, a calm neighbourhood would beat a near one. The
    neighbours count in full at a half; at 1, the two means differ by chance alone.
    """
    share = np.clip(2 * (1 - ratio), 0, 1)
    rougher = (alone.variance / (ratio * before.variance)) ** share
    mean = before.mean + share * (alone.mean - before.mean)
    variance = before.variance * (1 + share * (ratio - 1))
    precision = 1 / after.variance + 1 / variance - 1 / before.variance
    pull = (mean - after.mean) / variance - (before.mean - after.mean) / before.variance
    return Normal(after.mean + pull / precision, rougher / precision)


class Components(NamedTuple):
    """The kriged components, ``(point, component)``."""

    mean: Floats
    variance: Floats
    #: ``(point,)``: their total variance that kriging accounts for.
    explained: Floats

    @classmethod
    def of(cls, fitted: Sequence[FittedField], found: Sequence[Kriged]) -> Components:
        """Put each one's results together."""
        variances = [a.variance(b) for a, b in zip(fitted, found, strict=True)]
        explained = np.sum([1 - x.variance for x in found], axis=0)
        return cls(
            np.transpose([x.mean for x in found]), np.transpose(variances), explained
        )


@dataclass(frozen=True, eq=False)
class Mixture:
    """``x = A z + e``, where e is what ``rank=`` left out, in units of each x's deviation."""

    scales: Floats
    mixing: Floats
    left_out: Floats
    #: The correlations of the components' errors near the data, and far from any.
    near: Floats
    far: Floats
    #: What kriging explains near the data.
    explained: float
    #: ``(2, variable)``: the logs of factors for the variance near the data, where no
    #: other variable was observed and where all were.
    corrections: Floats

    @classmethod
    def of(cls, solution: Solution, held: Components, truth: Floats) -> Mixture:
        """Return that of a fit, given held-out components ``(component, point)``."""
        scales = deviations(solution.covariance)
        mixing = solution.mixing / scales[:, None]
        rest = np.eye(len(scales)) - mixing @ (solution.unmixing * scales)
        left_out = rest @ (solution.covariance / np.outer(scales, scales)) @ rest.T
        near = _correlation((truth.T - held.mean) / np.sqrt(held.variance))
        far = solution.unmixing @ solution.covariance @ solution.unmixing.T
        explained, none = (
            max(held.explained.mean(), _JITTER),
            np.zeros((2, len(scales))),
        )
        return cls(scales, mixing, left_out, near, far, explained, none)

    def calibrated(self, held: Components, truth: Floats) -> Mixture:
        """Make 95% of the intervals hold the standardised ``truth``, ``(variable, point)``.

        Local variances are noisy. Their noise shrinks the variance that conditioning
        leaves, and fattens the tails of the errors.
        """
        errors, scores = truth.T - held.mean @ self.mixing.T, []
        for part, across in self._across(held):
            covariance = self.mixing @ across + self.left_out
            precision = np.linalg.inv(covariance + _JITTER * np.eye(len(self.scales)))
            alone = errors[part] / np.sqrt(np.einsum("pii->pi", covariance))
            given = np.einsum("pij,pj->pi", precision, errors[part]) / np.sqrt(
                np.einsum("pii->pi", precision)
            )
            scores.append([alone, given])
        widths = (
            np.quantile(np.abs(np.concatenate(scores, axis=1)), 0.95, axis=1) / 1.96
        )
        return replace(self, corrections=2 * np.log(np.clip(widths, 0.5, 2)))

    def __call__(
        self, kriged: Components, observed: Floats
    ) -> tuple[Normal, Normal, Floats]:
        """Return the variables before and after conditioning, and the components' means.

        Those are ``(row, point)``, as is ``observed``: centred, and NaN where unknown.
        """
        observed, x = observed.T / self.scales, kriged.mean @ self.mixing.T
        seen, latent = np.isfinite(observed), kriged.mean.copy()
        spread, moved, gain = np.zeros((3, *x.shape))
        for part, across in self._across(kriged):
            spread[part] = np.einsum("vc,pcv->pv", self.mixing, across)
            some = np.flatnonzero(seen[part].any(axis=1))
            at = part.start + some
            moved[at], gain[at], shift = self._given(across[some], observed[at] - x[at])
            latent[at] += shift
        spread += np.diag(self.left_out)
        nearness = self._nearness(kriged)[:, None]

        def in_units(mean: Floats, variance: Floats, others: Floats | float) -> Normal:
            alone, given = self.corrections
            logs = (alone + others * (given - alone)) * nearness
            variance = np.maximum(variance, _JITTER) * np.exp(logs) * self.scales**2
            return Normal((mean * self.scales).T, variance.T)

        others = seen.sum(axis=1, keepdims=True) / (len(self.scales) - 1)
        return (
            in_units(x, spread, 0),
            in_units(x + moved, spread - gain, others),
            latent.T,
        )

    def variances(self, kriged: Components) -> Floats:
        """Return ``(variable, point)``, before conditioning and without corrections."""
        parts = [
            np.einsum("vc,pcv->pv", self.mixing, x) for _, x in self._across(kriged)
        ]
        return np.asarray(
            ((np.concatenate(parts) + np.diag(self.left_out)) * self.scales**2).T
        )

    def _nearness(self, kriged: Components) -> Floats:
        return np.asarray(np.clip(kriged.explained / self.explained, 0, 1))

    def _across(self, kriged: Components) -> Iterator[tuple[slice, Floats]]:
        """Yield ``(point, component, variable)``: the errors' covariances, in batches."""
        step, nearness = (
            max(_ENTRIES // len(self.scales) ** 2, 1),
            self._nearness(kriged),
        )
        for start in range(0, len(nearness), step):
            part = slice(start, start + step)
            errors = self.far + nearness[part, None, None] * (self.near - self.far)
            roots = np.sqrt(kriged.variance[part])
            errors *= roots[:, :, None] * roots[:, None]
            yield part, errors @ self.mixing.T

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


def _correlation(errors: Floats) -> Floats:
    """Return the correlations of ``(sample, field)``, shrunk as far as they are noise.

    The share is that of Schäfer and Strimmer (2005), for their target D.
    """
    count, unit = len(errors), np.eye(errors.shape[1])
    scales = np.sqrt((errors**2).mean(axis=0))
    errors = errors / np.where(scales > 0, scales, 1)
    off = errors.T @ errors / count * (1 - unit)
    noise = ((errors.T**2 @ errors**2 / count - off**2) * (1 - unit)).sum() / count
    return np.asarray(unit + off * max(1 - noise / max((off**2).sum(), _JITTER), 0))

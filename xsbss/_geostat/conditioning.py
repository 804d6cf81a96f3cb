"""Mixing the kriged components into variables, and conditioning on observed values.

At an incomplete sample, some variables were observed. The errors of all the variables
are correlated, so the observed ones improve the prediction of the others.
"""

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

#: The number of entries in a batch of the points' covariance matrices, which takes 2 MB.
_ENTRIES = 2**18
#: A tiny variance, relative to a variable's own, that is added to diagonals and used as
#: a floor. Without it, variables that add up to 0 would have a singular covariance.
_JITTER = 1e-12


class Normal(NamedTuple):
    """Normal distributions, given by arrays of means and variances of the same shape."""

    mean: Floats
    variance: Floats

    def some(self, row: int, points: Ints) -> Normal:
        """Select one variable at the given points, from arrays ``(variable, point)``."""
        return Normal(self.mean[row, points], self.variance[row, points])


def combined(before: Normal, after: Normal, alone: Normal, ratio: Floats) -> Normal:
    """Combine two refinements of a variable's prediction. All arrays are ``(point,)``.

    ``before`` is mixed from the kriged components, ``after`` is also conditioned on the
    observed variables, and ``alone`` is kriged from the variable's own values. The last
    two both refine ``before``, so their gains in precision add up, as in Tresp's (2000)
    committee machine.

    ``ratio`` is the plain kriging variance of ``alone`` over that of ``before``. With
    local variances, a calm neighbourhood would beat a near one. ``alone`` counts in
    full up to a ratio of 1/2, and not at all from 1, where the two means differ by
    chance alone.
    """
    share = np.clip(2 * (1 - ratio), 0, 1)
    rougher = (alone.variance / (ratio * before.variance)) ** share
    mean = before.mean + share * (alone.mean - before.mean)
    variance = before.variance * (1 + share * (ratio - 1))
    precision = 1 / after.variance + 1 / variance - 1 / before.variance
    pull = (mean - after.mean) / variance - (before.mean - after.mean) / before.variance
    return Normal(after.mean + pull / precision, rougher / precision)


class Components(NamedTuple):
    """The kriged components' means and error variances, each ``(point, component)``."""

    mean: Floats
    variance: Floats
    #: ``(point,)``: the variance that kriging explains, summed over the components. It
    #: falls to 0 far from the data.
    explained: Floats

    @classmethod
    def of(cls, fitted: Sequence[FittedField], found: Sequence[Kriged]) -> Components:
        """Stack the components' kriging results, applying each one's local variance."""
        variances = [a.variance(b) for a, b in zip(fitted, found, strict=True)]
        explained = np.sum([1 - x.variance for x in found], axis=0)
        return cls(
            np.transpose([x.mean for x in found]), np.transpose(variances), explained
        )


@dataclass(frozen=True, eq=False)
class Mixture:
    """The model ``x = A z + e``, which turns kriged components z into variables x.

    A is the mixing matrix, and e is what ``rank=`` left out. Each variable is centred,
    and measured in its own standard deviations.
    """

    #: ``(variable,)``: the variables' standard deviations.
    scales: Floats
    #: ``(variable, component)``: the matrix A.
    mixing: Floats
    #: ``(variable, variable)``: the covariance of e.
    left_out: Floats
    #: ``(component, component)``: the correlations of the components' kriging errors
    #: near the data, and far from any data.
    near: Floats
    far: Floats
    #: The mean of ``Components.explained`` at the held-out samples, which defines "near".
    explained: float
    #: ``(2, variable)``: the logs of factors that calibrate the variance near the data.
    #: Row 0 applies where no other variable was observed, and row 1 where all others
    #: were.
    corrections: Floats

    @classmethod
    def of(cls, solution: Solution, held: Components, truth: Floats) -> Mixture:
        """Build a solution's mixture, without corrections, from held-out samples.

        ``held`` are the components as kriged there, and ``truth``,
        ``(component, point)``, are their true values.
        """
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
        """Set the corrections so that 95% of the held-out samples lie in their intervals.

        ``truth``, ``(variable, point)``, holds the standardised variables. Corrections
        are needed because local variances have sampling error, which shrinks the
        variance that conditioning leaves, and fattens the tails of the errors.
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
        """Return the variables before and after conditioning, and the components after it.

        The variables are ``(variable, point)``, centred and in their own units. So is
        ``observed``, which is NaN where a value is unknown. Of the components, only the
        means are returned, as ``(component, point)``.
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
            """Calibrate and unscale; ``others`` is the share of other variables observed."""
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
        """Return the error variances ``(variable, point)``, unconditioned and uncorrected."""
        parts = [
            np.einsum("vc,pcv->pv", self.mixing, x) for _, x in self._across(kriged)
        ]
        return np.asarray(
            ((np.concatenate(parts) + np.diag(self.left_out)) * self.scales**2).T
        )

    def _nearness(self, kriged: Components) -> Floats:
        """Return each point's nearness to the data, from 0 (far) to 1 (as if held out)."""
        return np.asarray(np.clip(kriged.explained / self.explained, 0, 1))

    def _across(self, kriged: Components) -> Iterator[tuple[slice, Floats]]:
        """Yield the covariances of the components' errors with the variables' errors.

        Each batch is a slice of the points, and an array
        ``(point, component, variable)``.
        """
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
        """Condition each point's errors on the variables that were observed there.

        ``across`` is from :meth:`_across`. ``surprise``, ``(point, variable)``, is the
        observed value less the predicted one, or NaN. Return the change in the
        variables' means and the drop in their variances, both ``(point, variable)``,
        and the change in the components' means, ``(point, component)``.
        """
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
    """Return the correlation matrix of errors ``(point, component)``, shrunk towards I.

    The errors are taken to have mean 0. The shrinkage grows with the correlations'
    sampling error, as in Schäfer and Strimmer (2005), for their target D.
    """
    count, unit = len(errors), np.eye(errors.shape[1])
    scales = np.sqrt((errors**2).mean(axis=0))
    errors = errors / np.where(scales > 0, scales, 1)
    off = errors.T @ errors / count * (1 - unit)
    noise = ((errors.T**2 @ errors**2 / count - off**2) * (1 - unit)).sum() / count
    return np.asarray(unit + off * max(1 - noise / max((off**2).sum(), _JITTER), 0))

"""Solve the multiscale equations by Fisher scoring (steps 5 and 6).

The steps are the pairwise ones of Pham and Cardoso (2001). Each estimates the errors G,
where ``G[a, b]`` is how much of field b there is in component a, and removes them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsbss._methods.multiscale.bands import Band
from xsbss._methods.multiscale.equations import Equations, Moments
from xsbss._methods.multiscale.noise import NoiseLimits, in_components
from xsbss._methods.multiscale.variances import Variances
from xsbss._methods.solution import LEAST_EIGENVALUE
from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Bools, Floats

#: Step sizes in standard errors. The iteration stops below ``_SETTLED``, and its result
#: counts as a solution if the last step is below ``_SOLVED``.
_SETTLED, _SOLVED = 0.02, 2.0
#: Limits on the number of steps. Distinct fields settle in half of ``_PATIENCE``.
#: Fields that are alike drift for ever and magnify rounding errors, so after
#: ``_PATIENCE`` steps the iteration stops as soon as a step is below ``_SOLVED``.
_PATIENCE, MOST_STEPS = 50, 100
#: The noise stays at its first guess until a step is below one standard error, or for
#: this many steps.
_BEFORE_NOISE = 15
#: The most of another component that one step adds.
_LONGEST = 1 / 3
#: The solution with estimated noise is kept only if it lowers the misfit by this much
#: per variable, times any overdispersion. Noise that cannot be told from signal would
#: only add error.
_EVIDENCE = 6
#: The most by which steps that keep their direction are lengthened. Plain steps fall
#: short, since the weights follow the components and so flatten the criterion.
_FASTEST = 3
#: The fewest cells, over all bands, whose variances can tell components apart.
_LEAST_CELLS = 8


@dataclass(frozen=True, eq=False)
class Trial:
    """One iterate: components, a guess of the noise, and their weighted sums."""

    #: ``(component, component)``: makes these components from the starting ones.
    change: Floats
    #: ``(component, variable)``: makes these components from the variables.
    unmixing: Floats
    #: ``(variable,)``: the variances of the measurement noise.
    noise: Floats
    bands: list[Variances]
    moments: Moments

    @property
    def noise_covariance(self) -> Floats:
        """The covariance R of the noise in the components, ``(component, component)``."""
        return in_components(self.noise, self.unmixing)

    def errors(self) -> tuple[Floats, float]:
        """Return the errors G, ``(a, b)``, and the largest of them in standard errors."""
        equations = Equations.of(self.moments, self.noise_covariance)
        errors = equations.errors()
        variances = equations.variances(self.moments, self.noise_covariance)
        scores = errors**2 / np.where(variances > 0, variances, np.inf)
        return errors, float(np.sqrt(scores.max()))

    def misfit(self) -> float:
        """Return the χ² of the correlations that remain between components.

        Each band gives one term for each pair, summed over all its cells.
        """
        noise, total = self.noise_covariance, 0.0
        for band in self.bands:
            scale, shares = band.totals(np.diag(noise)) ** -0.5, band.band.shares
            sums = np.einsum("abc,ac,bc->ab", band.matrices, scale * shares, scale)
            sums -= band.band.gain * noise * (scale * shares @ scale.T)
            total += band.effective * (np.triu(sums, 1) ** 2).sum() / shares.sum()
        return total


@dataclass(frozen=True, eq=False)
class Solver:
    """The bands of the starting components, and the iteration that improves on them."""

    bands: list[Band]
    #: ``(component, variable)``: the unmixing matrix of the starting components.
    unmixing: Floats
    #: ``(component, component)``: the covariance of the starting components.
    covariance: Floats
    limits: NoiseLimits

    @classmethod
    def of(
        cls, bands: list[Band], unmixing: Floats, covariance: Floats, rounding: Floats
    ) -> Solver | None:
        """Build a solver, or return None if the bands have too few cells.

        ``rounding`` is the least noise variance of each variable.
        """
        if sum(map(len, bands)) < _LEAST_CELLS:
            return None
        return cls(
            bands, unmixing, covariance, NoiseLimits.of(bands, unmixing, rounding)
        )

    def of_cells(self, kept: list[Bools], covariance: Floats) -> Solver | None:
        """Build a solver for a subset of the cells; None if they are too few.

        ``kept`` has a mask of cells for each band, and ``covariance`` is that of the
        starting components within the subset.
        """
        pairs = zip(self.bands, kept, strict=True)
        bands = [band.of_cells(cells) for band, cells in pairs if cells.any()]
        return Solver.of(bands, self.unmixing, covariance, self.limits.least)

    def solve(self) -> Trial | None:
        """Solve with only rounding as noise and, if that fits badly, with estimated noise.

        Return the solution that the misfits favour, or None if neither converges.
        """
        plain = self._iterate(noisy=False)
        rank, p = self.unmixing.shape
        count = len(self.bands) * rank * (rank - 1) / 2
        before = np.inf if plain is None else plain.misfit()
        if before < count + _EVIDENCE * p or not (noisy := self._iterate(noisy=True)):
            return plain
        after = noisy.misfit()
        return (
            noisy if before - after > _EVIDENCE * p * max(after / count, 1) else plain
        )

    def at_solution(self) -> Trial:
        """Take the starting components as solved, and recover the noise that fits them."""
        same = np.eye(len(self.unmixing))
        bands = [Variances.of(band, same) for band in self.bands]
        plain = self._trial(same, self.limits.least, bands)
        if plain.errors()[1] < _SETTLED:
            return plain
        noisy, pace = self._trial(same, self.limits.start(), bands), _Pace()
        for _ in range(_PATIENCE):
            if noisy.errors()[1] < _SETTLED:
                break
            noisy = self._trial(same, self._next_noise(noisy, pace), bands)
        return min(plain, noisy, key=lambda trial: trial.errors()[1])

    def _trial(self, change: Floats, noise: Floats, bands: list[Variances]) -> Trial:
        rows = change @ self.unmixing
        moments = Moments.of(bands, in_components(noise, rows))
        return Trial(change, rows, noise, bands, moments)

    def _next_noise(self, trial: Trial, pace: _Pace) -> Floats:
        """Move a trial's noise variances a damped step towards their new estimate."""
        found = self.limits.estimate(trial.moments, trial.unmixing).variances
        return trial.noise + pace(found - trial.noise)

    def _iterate(self, *, noisy: bool) -> Trial | None:
        """Iterate from the starting components, estimating the noise too if ``noisy``.

        Return None if it does not converge, or if the components become nearly
        collinear.
        """
        change = with_unit_variance(np.eye(len(self.unmixing)), self.covariance)
        noise = self.limits.start() if noisy else self.limits.least
        of_rows, of_noise, guessing = _Pace(_FASTEST), _Pace(), noisy
        for step in range(MOST_STEPS):
            bands = [Variances.of(band, change) for band in self.bands]
            trial = self._trial(change, noise, bands)
            errors, size = trial.errors()
            if noisy and not guessing:
                noise = self._next_noise(trial, of_noise)
                errors, moved = replace(trial, noise=noise).errors()
                size = max(size, moved)
            if size < (_SETTLED if step < _PATIENCE else _SOLVED) and not guessing:
                break
            guessing &= size >= 1 and step < _BEFORE_NOISE
            errors = _shortened(of_rows(errors))
            change = with_unit_variance(change - errors @ change, self.covariance)
        if not size < _SOLVED:
            return None
        correlation = trial.change @ self.covariance @ trial.change.T
        return trial if np.linalg.eigvalsh(correlation)[0] > LEAST_EIGENVALUE else None


def _shortened(errors: Floats) -> Floats:
    """Limit each pair's step, then the norm of all, so that ``I - errors`` is invertible."""
    errors = errors / np.maximum(np.maximum(abs(errors), abs(errors.T)) / _LONGEST, 1)
    return np.asarray(errors / max(np.linalg.norm(errors, 2) / (2 * _LONGEST), 1))


class _Pace:
    """An adaptive step length for each entry of an array of steps.

    Each step is computed as if it were the only one, so together they overshoot. An
    entry's factor is halved when its step changes sign, and otherwise grows, up to
    ``fastest``.
    """

    def __init__(self, fastest: float = 1) -> None:
        self._fastest = fastest
        self._pace: Floats = np.ones(())
        self._last: Floats = np.zeros(())

    def __call__(self, steps: Floats) -> Floats:
        factors = np.where(steps * self._last < 0, 0.5, 1.2)
        self._pace = np.clip(self._pace * factors, 0.05, self._fastest)
        self._last = steps
        return self._pace * steps

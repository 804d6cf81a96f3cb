"""Solving the equations, by the pairwise steps of Pham and Cardoso (2001)."""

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

#: In standard errors: the step at which it stops, and the largest last step of a solution.
_SETTLED, _SOLVED = 0.02, 2.0
#: Distinct fields settle in half the first number. Those that are alike drift for ever,
#: and magnify rounding as they go, so from there on any solution will do.
_PATIENCE, MOST_STEPS = 50, 100
#: The noise is estimated once the steps are below a standard error, or after so many.
_BEFORE_NOISE = 15
#: The most of another component that one step adds.
_LONGEST = 1 / 3
#: Noise is allowed for if, for each variable, it lowers the misfit by so many times the
#: misfit's level. Where it cannot be told from signal, it would only add error.
_EVIDENCE = 6
#: Steps that keep their direction grow to so many times their length, since the weights
#: follow the components and so flatten the criterion.
_FASTEST = 3
#: With fewer cells, the variances have too little to differ in.
_LEAST_CELLS = 8


@dataclass(frozen=True, eq=False)
class Trial:
    """Components, a guess of the noise, and what the equations say of them."""

    #: Makes them from the bands' components, and from the variables.
    change: Floats
    unmixing: Floats
    #: Each variable's noise variance.
    noise: Floats
    bands: list[Variances]
    moments: Moments

    @property
    def noise_covariance(self) -> Floats:
        """R."""
        return in_components(self.noise, self.unmixing)

    def errors(self) -> tuple[Floats, float]:
        """Return the errors G, and the largest in standard errors."""
        equations = Equations.of(self.moments, self.noise_covariance)
        errors = equations.errors()
        variances = equations.variances(self.moments, self.noise_covariance)
        scores = errors**2 / np.where(variances > 0, variances, np.inf)
        return errors, float(np.sqrt(scores.max()))

    def misfit(self) -> float:
        """Return the squared correlations that are left in whole bands, in standard errors."""
        noise, total = self.noise_covariance, 0.0
        for band in self.bands:
            scale, shares = band.totals(np.diag(noise)) ** -0.5, band.band.shares
            sums = np.einsum("abc,ac,bc->ab", band.matrices, scale * shares, scale)
            sums -= band.band.gain * noise * (scale * shares @ scale.T)
            total += band.effective * (np.triu(sums, 1) ** 2).sum() / shares.sum()
        return total


@dataclass(frozen=True, eq=False)
class Solver:
    """The cells of some components, and what it takes to improve on those."""

    bands: list[Band]
    #: What made them from the variables, and their covariance.
    unmixing: Floats
    covariance: Floats
    limits: NoiseLimits

    @classmethod
    def of(
        cls, bands: list[Band], unmixing: Floats, covariance: Floats, rounding: Floats
    ) -> Solver | None:
        """Return one, if there are enough cells. ``rounding`` is the least noise."""
        if sum(map(len, bands)) < _LEAST_CELLS:
            return None
        return cls(
            bands, unmixing, covariance, NoiseLimits.of(bands, unmixing, rounding)
        )

    def of_cells(self, kept: list[Bools], covariance: Floats) -> Solver | None:
        """Do the same for some of each band's cells, in which this is the covariance."""
        pairs = zip(self.bands, kept, strict=True)
        bands = [band.of_cells(cells) for band, cells in pairs if cells.any()]
        return Solver.of(bands, self.unmixing, covariance, self.limits.least)

    def solve(self) -> Trial | None:
        """Solve without noise and, if that fits badly, with it; None if neither is sound."""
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
        """Take the components as a solution, and find the noise that makes them one."""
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
        found = self.limits.estimate(trial.moments, trial.unmixing).variances
        return trial.noise + pace(found - trial.noise)

    def _iterate(self, *, noisy: bool) -> Trial | None:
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
    """Limit each pair's step, and then all of them, so that no row can come to be 0."""
    errors = errors / np.maximum(np.maximum(abs(errors), abs(errors.T)) / _LONGEST, 1)
    return np.asarray(errors / max(np.linalg.norm(errors, 2) / (2 * _LONGEST), 1))


class _Pace:
    """Shortens steps that turn back: each is taken as if alone, so they overshoot together."""

    def __init__(self, fastest: float = 1) -> None:
        self._fastest = fastest
        self._pace: Floats = np.ones(())
        self._last: Floats = np.zeros(())

    def __call__(self, steps: Floats) -> Floats:
        factors = np.where(steps * self._last < 0, 0.5, 1.2)
        self._pace = np.clip(self._pace * factors, 0.05, self._fastest)
        self._last = steps
        return self._pace * steps

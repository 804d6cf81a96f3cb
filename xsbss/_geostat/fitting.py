"""Fitting the covariances of all components and variables to one fixed sample.

The fixed sample is drawn from a few stretches of the record, and ``holes.py`` says how
its samples are held out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.running.progress import Progress
from xsbss._engine.running.threads import one_blas_thread
from xsbss._engine.source import Source
from xsbss._engine.stretches import Stretches
from xsbss._geostat.conditioning import Components, Mixture
from xsbss._geostat.holes import HeldOut, hold_out
from xsbss._geostat.kriging import kriged
from xsbss._geostat.likelihood import Family, fit_covariance
from xsbss._geostat.local_variance import FittedField
from xsbss._geostat.windows import Unmixer, Window
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations
from xsbss._typing import Bools

#: The number of samples to hold out: enough to know an error variance within about 5%.
SAMPLES = 2000
#: The number of stretches to sample, spread over the record and its replicates.
_STRETCHES = 4
#: With fewer held-out samples than this, no covariance is fitted.
_TOO_FEW = 5


@dataclass(frozen=True, eq=False)
class Covariances:
    """The covariances of the components and variables, each fitted when first needed."""

    solution: Solution
    family: Family
    #: The held-out samples. Their fields are the components, followed by the variables,
    #: which are standardised to mean 0 and variance 1.
    held: HeldOut
    #: ``(variable,)``: whether the variable has a value in any incomplete sample of the
    #: stretches that were read.
    scattered: Bools
    progress: Progress
    _fitted: dict[int, FittedField] = field(default_factory=dict)

    @classmethod
    def of(
        cls, unmixer: Unmixer, source: Source, progress: Progress
    ) -> Covariances | None:
        """Draw the held-out samples from a source; return None if too few are complete.

        Samples of weight 0 are never held out, but may serve as neighbours.
        """
        samples = _sampled(unmixer.stretches(source), progress.of("Sampling"))
        parts = [part for x in samples for part in x.parts]
        if sum(x.truth.shape[1] for x in parts) < _TOO_FEW:
            return None
        held, solution = HeldOut.joined(parts), unmixer.solution
        rank, center = len(solution.unmixing), solution.center[:, None]
        scales = deviations(solution.covariance)[:, None]
        held.truth[rank:] = (held.truth[rank:] - center) / scales
        held.values[rank:] -= center[..., None] * held.around.present
        held.values[rank:] /= scales[..., None]
        scattered = np.any([x.scattered for x in samples], axis=0)
        family = Family.of(unmixer.domain)
        return cls(solution, family, held, scattered, progress.of("Covariances"))

    @property
    def _rank(self) -> int:
        return len(self.held.truth) - len(self.scattered)

    def of_components(self, which: Sequence[int] | None = None) -> list[FittedField]:
        """Return the fitted covariances of the given components (from 0), or of all."""
        return self._of(range(self._rank) if which is None else which)

    def of_variables(self, which: Bools) -> dict[int, FittedField]:
        """Return the fitted covariances of the variables in a mask, by their index."""
        chosen = np.flatnonzero(which).tolist()
        return dict(
            zip(chosen, self._of([self._rank + i for i in chosen]), strict=True)
        )

    def _of(self, fields: Sequence[int]) -> list[FittedField]:
        """Return the covariances of the given rows of ``held``, fitting any that are new."""
        if new := [i for i in fields if i not in self._fitted]:
            with one_blas_thread(), self.progress.bar(len(new)) as bar:
                for i in new:
                    self._fitted[i] = fit_covariance(self.family, self.held, i)
                    bar.update()
        return [self._fitted[i] for i in fields]

    @cached_property
    def mixture(self) -> Mixture:
        """The map from kriged components to variables, fitted to the held-out errors."""
        held, fitted = self.held, self.of_components()
        found = [
            kriged(x.covariance, held.around, held.values[i])
            for i, x in enumerate(fitted)
        ]
        latent, variables = np.split(held.truth, [self._rank])
        components = Components.of(fitted, found)
        mixture = Mixture.of(self.solution, components, latent)
        if all(x.local is None for x in fitted):
            return mixture
        return mixture.calibrated(components, variables)


@dataclass(frozen=True, eq=False)
class _Sample:
    """One window's held-out samples, and which variables it has in incomplete samples."""

    parts: list[HeldOut]
    scattered: list[bool]


def _sampled(data: Stretches[Window], progress: Progress) -> list[_Sample]:
    """Hold out samples from a few evenly spread stretches, replacing any that are empty."""
    left, samples = data.positions, list[_Sample]()
    count = min(len(left), _STRETCHES)
    while lacking := min(count - sum(bool(x.parts) for x in samples), len(left)):
        spread = np.linspace(0, len(left), 2 * lacking + 1)[1::2]
        wanted = [left[int(i)] for i in spread]
        left = [at for at in left if at not in wanted]
        samples += data.compute(
            [(at, _sample) for at in wanted], SAMPLES // count, progress
        )
    return samples


def _sample(count: int, window: Window) -> _Sample:
    """Hold out about ``count`` of a window's complete samples that have any weight."""
    fields, search = [*window.latent, *window.anomalies], window.search
    parts = hold_out(fields, search, search.complete & window.counted, count)
    return _Sample(parts, [x is not None for x in window.searches])

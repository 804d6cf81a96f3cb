"""The covariances of all the latent fields, from a fixed sample of a record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xsbss._engine.execute import Progress, one_blas_thread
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

#: Samples that are held out: enough to know an error's variance within some 5%.
SAMPLES = 2000
#: They come from so many stretches, spread over the record and its replicates.
_STRETCHES = 4
_TOO_FEW = 5


@dataclass(frozen=True, eq=False)
class Covariances:
    """Those of the components and the variables, each fitted when it is first needed."""

    solution: Solution
    family: Family
    #: The components, then the variables with mean 0 and variance 1.
    held: HeldOut
    #: Which variables were seen in incomplete samples too.
    scattered: Bools
    progress: Progress
    _fitted: dict[int, FittedField] = field(default_factory=dict)

    @classmethod
    def of(
        cls, unmixer: Unmixer, source: Source, progress: Progress
    ) -> Covariances | None:
        """Draw the sample; None if too few are complete. Those of weight 0 are left out."""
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
        """Return those of some components, counted from 0; by default, of all."""
        return self._of(range(self._rank) if which is None else which)

    def of_variables(self, which: Bools) -> dict[int, FittedField]:
        """Return those of some variables."""
        chosen = np.flatnonzero(which).tolist()
        return dict(
            zip(chosen, self._of([self._rank + i for i in chosen]), strict=True)
        )

    def _of(self, fields: Sequence[int]) -> list[FittedField]:
        if new := [i for i in fields if i not in self._fitted]:
            with one_blas_thread(), self.progress.bar(len(new)) as bar:
                for i in new:
                    self._fitted[i] = fit_covariance(self.family, self.held, i)
                    bar.update()
        return [self._fitted[i] for i in fields]

    @cached_property
    def mixture(self) -> Mixture:
        """The way from the components to the variables, as the held-out samples show it."""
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
    parts: list[HeldOut]
    scattered: list[bool]


def _sampled(data: Stretches[Window], progress: Progress) -> list[_Sample]:
    """Read a few stretches; and further ones, only as far as those were empty."""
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
    fields, search = [*window.latent, *window.anomalies], window.search
    parts = hold_out(fields, search, search.complete & window.counted, count)
    return _Sample(parts, [x is not None for x in window.searches])

"""Fitting the covariances of all components to one fixed sample.

The fixed sample is drawn from a few stretches of the record, and ``holes.py`` says how
its samples are held out.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.running.execute import execute_each
from xsbss._engine.running.progress import Progress
from xsbss._engine.running.threads import one_blas_thread
from xsbss._engine.source import Source
from xsbss._engine.stretches import Stretches
from xsbss._geostat.cokriging import Members
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.coregionalisation import Mixture
from xsbss._geostat.estimation.directions import fit_anisotropy
from xsbss._geostat.estimation.family import Family
from xsbss._geostat.estimation.holes import HeldOut, hold_out
from xsbss._geostat.estimation.joint_likelihood import fit_jointly
from xsbss._geostat.estimation.likelihood import HeldField, fit_covariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.anisotropy import Anisotropy
from xsbss._geostat.windows import Window, WindowMaker
from xsbss._methods.solution import Solution
from xsbss._typing import Floats

#: The number of samples to hold out: enough to know an error variance within about 5%.
SAMPLES = 2000
#: The number of stretches to sample, spread over the record and its replicates.
_STRETCHES = 4
#: With fewer held-out values of some variable than this, no covariance is fitted.
_TOO_FEW = 5
#: The fewest held-out values that repay the compiled loops: in separate fits, and jointly.
_LARGE, _LARGE_JOINT = 2**11, 2**10
#: Held-out values are clipped at so many standard deviations, since a fit would go to any
#: length to give a wilder neighbour no weight.
_FARTHEST = 100
#: The most fields to which the anisotropy is fitted.
_FIELDS = 6
#: The most times that the anisotropy is fitted, each time to newly drawn samples.
_ROUNDS = 3
#: The rounds end early once no parameter of the anisotropy changes by more than this.
_SETTLED = 1.0


@dataclass(frozen=True, eq=False)
class Covariances:
    """The covariances of the components, each fitted when it is first needed."""

    mixture: Mixture
    family: Family
    anisotropy: Anisotropy
    #: The held-out samples, whose fields are the standardised variables.
    held: HeldOut
    progress: Progress
    _fitted: dict[int, NestedCovariance] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        solution: Solution,
        maker: WindowMaker,
        source: Source,
        anisotropy: Anisotropy,
        progress: Progress,
    ) -> Covariances | None:
        """Hold out samples, and fit the anisotropy; return None if there are too few values.

        Samples of weight 0 are never held out, but may serve as neighbours. A new anisotropy
        changes which samples are neighbours, so they are then drawn again.
        """
        mixture, left = Mixture.of(solution), _ROUNDS
        while True:
            own = replace(maker, stretch=anisotropy.matrix)
            parts = _sampled(own.stretches(source), progress.of("Sampling"))
            if np.min(sum(np.isfinite(x.truth).sum(axis=1) for x in parts)) < _TOO_FEW:
                return None
            held = HeldOut.joined(parts)
            values, truth = (
                mixture.standardised(x).clip(-_FARTHEST, _FARTHEST)
                for x in (held.values, held.truth)
            )
            held = replace(held, values=values * held.around.present, truth=truth)
            family = Family.of(own.searched)
            found = cls(mixture, family, anisotropy, held, progress.of("Covariances"))
            if not left or (better := found._anisotropy()) is None:
                return found
            change = np.abs(better.parameters - anisotropy.parameters).max()
            anisotropy, left = better, (left - 1) * (change > _SETTLED)

    def _anisotropy(self) -> Anisotropy | None:
        """Fit a better anisotropy, if there is one, to a few evenly chosen fields.

        If the samples are incomplete, the variables serve in place of the fields.
        """
        if not len(self.anisotropy.parameters):
            return None
        count = len(self.held.truth) if self._jointly else self.mixture.fields
        steps = np.arange(min(count, _FIELDS)) + 0.5
        chosen = (steps * count / len(steps)).astype(int).tolist()
        with one_blas_thread():
            if self._jointly:
                fields = [self.held.of_variable(i, self._large) for i in chosen]
                covariances = [fit_covariance(self.family, x) for x in fields]
            else:
                fields = [self._held_field(i) for i in chosen]
                covariances = self.of_components(chosen)
            return fit_anisotropy(
                self.anisotropy, self.family, covariances, fields, self.held.repeats
            )

    def _held_field(self, field: int) -> list[HeldField]:
        return self.held.of_field(self.mixture.unmixing[field], self._large)

    @property
    def _large(self) -> bool:
        """Whether the fit repays the compiled loops."""
        return self.held.truth.size >= (_LARGE_JOINT if self._jointly else _LARGE)

    @cached_property
    def _jointly(self) -> bool:
        """Whether some samples are incomplete, so that no component can be fitted alone."""
        return bool(np.isnan(self.held.truth).any() or np.isnan(self.held.values).any())

    @cached_property
    def _batches(self) -> list[tuple[Members, Floats]]:
        """The held-out samples in batches: their members, and their own values."""
        held = self.held
        batches = Members.in_batches(
            self.mixture, held.around, held.values, self._large
        )
        return [(members, self.held.truth[:, at]) for at, members in batches]

    def of_components(
        self, which: Sequence[int] | None = None
    ) -> list[NestedCovariance]:
        """Return the fitted covariances of the given components (from 0), or of all."""
        which = range(self.mixture.rank) if which is None else which
        if new := [i for i in which if i not in self._fitted]:
            with one_blas_thread():
                self._fit(new)
        return [self._fitted[i] for i in which]

    def _fit(self, components: list[int]) -> None:
        """Fit some components one by one or, if the samples are incomplete, all together."""
        if self._jointly:
            self._fitted.update(enumerate(fit_jointly(self.family, self._batches)))
            return
        tasks = {
            f"xsbss-covariance-{i}": (functools.partial(self._alone, i),)
            for i in components
        }
        # Only the compiled loop gains from threads, and a single step runs without any.
        steps = list(tasks)[: None if self._large else 1]
        for at, found in execute_each(tasks, list(tasks), steps, None, self.progress):
            self._fitted[components[at]] = found

    def _alone(self, field: int) -> NestedCovariance:
        return fit_covariance(self.family, self._held_field(field))

    @cached_property
    def model(self) -> KrigingModel:
        """All the covariances, with the corrections that the held-out errors call for."""
        covariances = self.of_components(range(self.mixture.fields))
        with one_blas_thread():
            return KrigingModel.of(covariances, self._batches)


def _sampled(data: Stretches[Window], progress: Progress) -> list[HeldOut]:
    """Hold out samples from a few evenly spread stretches, replacing any that are empty."""
    left, samples = data.positions, list[list[HeldOut]]()
    count = min(len(left), _STRETCHES)
    while lacking := min(count - sum(map(bool, samples)), len(left)):
        spread = np.linspace(0, len(left), 2 * lacking + 1)[1::2]
        wanted = [left[int(i)] for i in spread]
        left = [at for at in left if at not in wanted]
        samples += data.compute(
            [([at], _sample) for at in wanted], SAMPLES // count, progress
        )
    return [part for parts in samples for part in parts]


def _sample(count: int, window: Window) -> list[HeldOut]:
    """Hold out about ``count`` of a window's samples that have any weight.

    If most samples are complete, only those are used, which is far quicker. Otherwise half
    as many are drawn from all the samples, and from those of each rare variable in turn.
    """
    fields = window.anomalies
    search, half = window.search, window.search.usable.sum() / 2
    searches = [
        search.among(functools.reduce(np.logical_and, map(np.isfinite, fields)))
    ]
    if searches[0].usable.sum() < half:
        searches = [
            search,
            *(x for _, x in window.searches if 0 < x.usable.sum() < half),
        ]
        count //= 2 * len(searches)
    return [
        part
        for x in searches
        for part in hold_out(fields, x, x.usable & window.counted, count)
    ]

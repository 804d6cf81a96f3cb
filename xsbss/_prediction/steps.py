"""From a model and its data to a prediction: the steps of ``predict`` and ``fill``."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from xsbss._caching import cached_property
from xsbss._cf.inventory import Inventory
from xsbss._cf.tidy import tidied
from xsbss._checks import quoted, warn
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import AnyArray
from xsbss._fit.result import FitResult
from xsbss._fit.storage import is_unstored
from xsbss._fit.transform import with_coordinates
from xsbss._geostat.baselines import unknowable
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.fitting import Covariances
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.tasks import Targets, sites_with_values
from xsbss._messages import Message
from xsbss._prediction.arrangement import Arrangement
from xsbss._prediction.extras import Where, read_given, read_where
from xsbss._prediction.job import KrigingJob
from xsbss._prediction.labels import Labelling
from xsbss._prediction.placed import PlacedField
from xsbss._prediction.result import Prediction
from xsbss._prediction.targets import Wanted, read_targets
from xsbss._results.text import steps_in_words
from xsbss._typing import Bools, Floats

#: A covariance as a function of distance and lag.
Curve: TypeAlias = Callable[[Floats, Floats], Floats]
#: The last step before a prediction's rows are labelled.
Finish: TypeAlias = Callable[[list[xr.Variable]], list[xr.Variable]]


@dataclass(frozen=True, eq=False)
class Kriging:
    """Predicts from a model and a dataset, fitting the covariances when first needed."""

    result: FitResult
    ds: xr.Dataset
    progress: Progress
    #: The ``Kriging`` of the model's own data, if ``ds`` is other data. Its covariances
    #: are reused where they apply.
    trained: Kriging | None = None
    _of_baselines: dict[int, KrigingModel] = dataclasses.field(default_factory=dict)

    @cached_property
    def _tidy(self) -> xr.Dataset:
        return tidied(self.ds)

    @cached_property
    def placed(self) -> PlacedField:
        """The data's field with its places and times. No values have been loaded for it."""
        field = self.result.with_weights(None).read(self._tidy)
        return PlacedField(field, self.result.climatology)

    @cached_property
    def frame(self) -> xr.Dataset:
        """The data, in which all that locates a sample is a coordinate."""
        return with_coordinates(self.result, self._tidy)

    @property
    def dims(self) -> list[Hashable]:
        """The samples' dimensions, in the data's own order."""
        features = self.result.features
        return [
            x for x in self._tidy[features.names[0]].dims if x not in features.levels
        ]

    @cached_property
    def covariances(self) -> Covariances | None:
        """The covariances to krige with, or None if the data have too few values."""
        if (trained := self._fitted_by) is not self:
            return trained.covariances
        placed, solution = self.placed, self.result.solution
        weighted = replace(placed.source, weights=self._weights())
        return Covariances.of(
            solution, placed.maker, weighted, placed.first_anisotropy, self.progress
        )

    @property
    def fitted(self) -> Covariances:
        """The covariances; an error if there are none."""
        if self.covariances is None:
            raise ValueError(
                "Some variable has too few values to fit a covariance to. Pass more data, "
                "or leave the variable out of the fit."
            )
        return self.covariances

    @property
    def _fitted_by(self) -> Kriging:
        """The ``Kriging`` whose data the covariances are fitted to: ``trained``, or this one.

        ``trained`` serves if it measures distance and time as ``ds`` does, as far as
        ``ds`` extends in space and in time.
        """
        if self.trained is None:
            return self
        ours, theirs = self.placed, self.trained.placed
        in_space = theirs.domain.in_space and ours.metric.measures_like(theirs.metric)
        found = self.trained.covariances if in_space else None
        if found and found.anisotropy.matrix is not None:
            in_space = ours.coordinates == theirs.coordinates
        in_time = ours.timescale.label == theirs.timescale.label
        in_time &= not ours.field.time_axis.irregular
        fits = in_space >= ours.domain.in_space and in_time >= ours.domain.in_time
        return self.trained if fits else self

    def _weights(self) -> AnyArray | None:
        """Return the fit's weights for ``ds``, ``(replicate, time, *space)``, if they apply."""
        options = self.result.settings.data
        if options.weights is not None and not is_unstored(options.weights):
            with contextlib.suppress(ValueError):  # The weights may be for other sites.
                weights = self.result.read(self._tidy, mask=False).weights
                return None if weights is None else self.placed.array(weights)
        return None

    @cached_property
    def _seen(self) -> Bools:
        """Which sites ever have a value, ``(replicate, *space)``."""
        return sites_with_values(
            self.placed.source, self.progress.of("Finding the sites")
        )

    def curves(self, components: Sequence[int]) -> list[Curve]:
        """Return the covariances of the given components, counted from 1, for a plot.

        Each is averaged over the directions. The list is empty if they cannot be fitted.
        """
        with contextlib.suppress(ValueError):  # A selection may not be a valid field.
            if (found := self.covariances) is not None:
                factors = found.anisotropy.factors(self.placed.domain)
                own = found.of_components([c - 1 for c in components])
                return [partial(_averaged, x, factors) for x in own]
        return []

    def fill(self, where: Where | None = None) -> Prediction:
        """Predict the samples that ``where`` marks, or else those at sites with data."""
        field, note = self.placed.field, ""
        targets, arrangement = self.placed.targets(Wanted(self.frame, None, None))
        if (
            where is None
            and len(field.values) == 1
            and len(self.placed.domain.times) == 1
        ):
            where = True  # Every gap is then a site without data.
        if where is None:
            wanted = self._at_seen(targets)
            note = _left_missing(self._seen)
        else:
            wanted = arrangement.plain(
                read_where(where, self._tidy, field, self.result.settings.data)
            )
        self._warn_of_unused_sites()
        job = self._job(replace(targets, wanted=wanted), arrangement)
        return self._prediction(job, self.frame, self.as_listed, note)

    def predict(self, at: object, given: object = None) -> Prediction:
        """Predict at the places and times that ``at`` gives, knowing any values ``given``."""
        placed = self.placed
        wanted = read_targets(at, placed.field, placed.locations, placed.timescale)
        (targets, arrangement), frame = placed.targets(wanted), self._frame_of(wanted)
        self._refuse_unseen_times(targets)
        if given is not None:
            features = self.result.features
            values = read_given(
                given,
                features,
                frame,
                {*frame.coords, *wanted.frame.coords},
                arrangement,
            )
            targets = replace(targets, given=values)
        if wanted.places is None:
            targets = replace(targets, wanted=self._at_seen(targets))
        elif not np.isfinite(places := targets.points.places).all():
            located = np.isfinite(places[None]).all(axis=-1)
            targets = replace(targets, wanted=np.asarray(located))
        return self._prediction(self._job(targets, arrangement), frame, list, "")

    def as_listed(self, rows: list[xr.Variable]) -> list[xr.Variable]:
        """Turn variables at the field's samples back into a list, if the data were one."""
        table = self.placed.field.table
        return rows if table is None else [table.listed_again(row) for row in rows]

    def _frame_of(self, wanted: Wanted) -> xr.Dataset:
        """Return a prediction's coordinates: those of ``at``, and the data's for the rest."""
        field, layout = self.placed.field, self.placed.field.layout
        kept = {*layout.pool, *layout.space * (wanted.places is None)}
        kept |= {layout.time} if wanted.times is None else set()
        own = with_coordinates(self.result, field.frame).coords.variables
        coords = {n: x for n, x in own.items() if x.dims and set(x.dims) <= kept}
        inventory = Inventory(field.frame, self.result.settings.data)
        mappings = {n: own[n] for n in inventory.grid_mappings(layout.variables[0])}
        given = wanted.frame.coords.variables.items()
        coords = mappings | {n: x for n, x in given if not set(x.dims) & kept} | coords
        return xr.Dataset(coords=coords)

    def _at_seen(self, targets: Targets) -> Bools:
        """Mark the targets, which must be sites of the data, that ever have a value."""
        return self._seen.reshape(len(self._seen), -1)[:, targets.points.sites]

    def _job(self, targets: Targets, arrangement: Arrangement) -> KrigingJob:
        """Prepare to krige, and warn of any variable that must stay missing."""
        job = KrigingJob.of(
            self.placed, self.fitted, targets, arrangement, self._of_baselines
        )
        if (baseline := self.placed.baseline) and (
            lost := unknowable(baseline, targets.sites)
        ):
            warn(
                Message(
                    "Fewer than two sites have a baseline of {names}, so it cannot be kriged, "
                    "and the other sites stay missing. Fit without {anomalies=} to fill them.",
                    names=quoted([self.result.features.labels[i] for i in lost]),
                )
            )
        return job

    def _warn_of_unused_sites(self) -> None:
        """Warn if ``ds`` lies among the sites of the model's own data, at the same times."""
        if self.trained is None:
            return
        ours, theirs = self.placed, self.trained.placed
        if ours.lies_between(theirs):
            warn(
                "fill(ds) takes its neighbours from ds alone, and not from the sites that the "
                "model was fitted to, which lie among those of ds. To krige from the model's "
                "sites, use model.predict(ds, given=ds). To use both, concatenate the two."
            )

    def _refuse_unseen_times(self, targets: Targets) -> None:
        """Refuse other times if the data have only one."""
        if not self.placed.domain.in_time and targets.points.times.any():
            raise ValueError(
                f"The data have one {self.placed.timescale.name!r}, so they say nothing "
                "of other times. Leave it out of at."
            )

    def _prediction(
        self, job: KrigingJob, frame: xr.Dataset, finish: Finish, note: str
    ) -> Prediction:
        """Run a job, and label the result with the ``frame``'s coordinates."""
        labels = Labelling(
            self.result.features, frame, self.result.features.read(self._tidy)
        )
        placed = self._fitted_by.placed
        return Prediction(
            *labels.estimates(finish(job.rows(self.progress))),
            self.fitted.of_components(),
            (placed.metric.units, steps_in_words(placed.timescale.label)),
            [x for x in (str(self.fitted.anisotropy), note) if x],
            partial(_drawn, job, labels, finish, self.progress),
        )


def _drawn(
    job: KrigingJob,
    labels: Labelling,
    finish: Finish,
    progress: Progress,
    count: int,
    seed: int,
) -> xr.Dataset:
    return labels.variables(finish(job.draws(count, seed, progress)))


def _averaged(
    covariance: NestedCovariance, factors: Floats, distance: Floats, lag: Floats
) -> Floats:
    """Average a covariance over some ``factors`` on the distance."""
    return np.asarray(np.mean([covariance(x * distance, lag) for x in factors], axis=0))


def _left_missing(seen: Bools) -> str:
    """Say how many sites a fill leaves missing, given those ``seen``; "" if none."""
    if not (count := int((~seen).any(axis=0).sum())):
        return ""
    return (
        f"{count:,} of the {seen[0].size:,} sites never have a value, and stay missing. "
        "To fill them, mark them with where=."
    )

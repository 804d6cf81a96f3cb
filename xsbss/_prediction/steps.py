"""From a model and its data to a prediction: the steps of ``predict`` and ``fill``."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._caching import cached_property
from xsbss._cf.inventory import Inventory
from xsbss._cf.tidy import tidied
from xsbss._engine.running.progress import Progress
from xsbss._engine.running.threads import one_blas_thread
from xsbss._engine.source import AnyArray, Source
from xsbss._fit.result import FitResult
from xsbss._fit.storage import is_unstored
from xsbss._fit.transform import with_coordinates
from xsbss._geostat.baselines import map_model
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.fitting import Covariances
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.predictor import Predictor
from xsbss._geostat.tasks import Targets, predict, sites_with_values
from xsbss._geostat.windows import WindowMaker
from xsbss._prediction.placed import PlacedField
from xsbss._prediction.result import Prediction, labelled
from xsbss._prediction.targets import Wanted, read_targets
from xsbss._results.text import steps_in_words
from xsbss._typing import Bools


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
    def _source(self) -> Source:
        return Source.of_arrays(
            [self.placed.array(x) for x in self.placed.field.values]
        )

    @cached_property
    def _maker(self) -> WindowMaker:
        placed, result = self.placed, self.result
        return WindowMaker(result.features.labels, placed.baseline, placed.domain)

    @cached_property
    def covariances(self) -> Covariances | None:
        """The covariances to krige with, or None if the data have too few values."""
        if (trained := self._fitted_by) is not self:
            return trained.covariances
        weighted = replace(self._source, weights=self._weights())
        return Covariances.of(
            self.result.solution, self._maker, weighted, self.progress
        )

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
        return sites_with_values(self._source, self.progress.of("Finding the sites"))

    def _baseline_models(self, targets: Targets) -> dict[int, KrigingModel]:
        """Fit a covariance for each variable whose baseline is unknown at some target.

        Return all that have been fitted so far, by the variable's index.
        """
        if (baseline := self.placed.baseline) is None:
            return {}
        sites, known = targets.points.sites, self._of_baselines
        if targets.wanted is not None:
            sites = sites[targets.wanted.any(axis=0)]
        sites = np.unique(sites)
        for i, levels in enumerate(baseline.levels[0].arrays):
            lacking = (sites < 0).any() or np.isnan(levels[..., sites]).any()
            if lacking and i not in known:
                with one_blas_thread():
                    known[i] = map_model(baseline, i, self.placed.domain)
        return dict(known)

    def curves(self, components: Sequence[int]) -> list[NestedCovariance]:
        """Return the covariances of the given components, counted from 1, for a plot.

        The list is empty if they cannot be fitted.
        """
        with contextlib.suppress(ValueError):  # A selection may not be a valid field.
            if (covariances := self.covariances) is not None:
                return covariances.of_components([c - 1 for c in components])
        return []

    def fill(self) -> Prediction:
        """Predict at the data's own samples."""
        field, frame = self.placed.field, with_coordinates(self.result, self._tidy)
        rows = self._rows(Wanted(frame, None, None))
        if field.table is not None:
            rows = [field.table.listed_again(row) for row in rows]
        return self._labelled(rows, frame)

    def predict(self, at: object) -> Prediction:
        """Predict at the places and times that ``at`` gives."""
        placed = self.placed
        wanted = read_targets(at, placed.field, placed.locations, placed.timescale)
        rows, layout = self._rows(wanted), placed.field.layout
        # The dimensions that ``at`` does not replace keep the data's own coordinates.
        kept = {*layout.pool, *layout.space * (wanted.places is None)}
        kept |= {layout.time} if wanted.times is None else set()
        own = with_coordinates(self.result, placed.field.frame).coords.variables
        coords = {n: x for n, x in own.items() if x.dims and set(x.dims) <= kept}
        inventory = Inventory(placed.field.frame, self.result.settings.data)
        mappings = {n: own[n] for n in inventory.grid_mappings(layout.variables[0])}
        given = wanted.frame.coords.variables.items()
        coords = mappings | {n: x for n, x in given if not set(x.dims) & kept} | coords
        return self._labelled(rows, xr.Dataset(coords=coords))

    def _rows(self, wanted: Wanted) -> list[xr.Variable]:
        """Krige at the wanted points: the means, the standard errors, then the components."""
        targets, arrange = self.placed.targets(wanted)
        self._refuse_unseen_times(targets)
        if (covariances := self.covariances) is None:
            raise ValueError(
                "Some variable has too few values to fit a covariance to. Pass more data, "
                "or leave the variable out of the fit."
            )
        if wanted.places is None:
            flat = self._seen.reshape(len(self._seen), -1)
            targets = replace(targets, wanted=flat[:, targets.points.sites])
        elif not (located := np.isfinite(targets.points.places).all(axis=-1)).all():
            shape = self._source.shape[0], *located.shape
            targets = replace(targets, wanted=np.broadcast_to(located, shape))
        predictor = Predictor(
            self._maker,
            covariances.model,
            self._baseline_models(targets),
            self.placed.leverage,
        )
        kinds = (x.dtype if x.dtype.kind == "f" else float for x in self._source.values)
        dtype, progress = (
            np.result_type(np.float32, *kinds),
            self.progress.of("Kriging"),
        )
        return arrange(predict(self._source, predictor, targets, dtype, progress))

    def _refuse_unseen_times(self, targets: Targets) -> None:
        """Refuse other times if the data have only one."""
        if not self.placed.domain.in_time and targets.points.times.any():
            raise ValueError(
                f"The data have one {self.placed.timescale.name!r}, so they say nothing "
                "of other times. Leave it out of at."
            )

    def _labelled(self, rows: list[xr.Variable], frame: xr.Dataset) -> Prediction:
        """Build the ``Prediction`` from the result of ``_rows`` and the frame's coordinates."""
        assert self.covariances is not None
        like, placed = (
            self.result.features.read(self._tidy),
            self._fitted_by.placed,
        )
        units = placed.metric.units, steps_in_words(placed.timescale.label)
        parts = labelled(self.result, rows, frame, like)
        return Prediction(*parts, self.covariances.of_components(), units)

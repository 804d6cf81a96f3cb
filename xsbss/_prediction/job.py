"""One prediction that is ready to run, either for its means or for draws."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._geostat.baselines import models_for
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.fitting import Covariances
from xsbss._geostat.predictor import Predictor
from xsbss._geostat.tasks import Targets, predict
from xsbss._prediction.arrangement import Arrangement
from xsbss._prediction.placed import PlacedField

#: The most values in all the draws of one call: 1 GB in float64.
MOST_DRAWN = 2**27


@dataclass(frozen=True, eq=False)
class KrigingJob:
    """The data, the fitted predictor, and the points to predict."""

    source: Source
    predictor: Predictor
    targets: Targets
    arrangement: Arrangement

    @classmethod
    def of(
        cls,
        placed: PlacedField,
        covariances: Covariances,
        targets: Targets,
        arrangement: Arrangement,
        of_baselines: dict[int, KrigingModel],
    ) -> KrigingJob:
        """Fit whatever is still needed. ``of_baselines`` caches the baselines' models."""
        stretch = covariances.anisotropy.matrix if placed.domain.in_space else None
        maker = replace(placed.maker, stretch=stretch)
        models = {}
        if placed.baseline is not None:
            models = models_for(
                placed.baseline, placed.domain, targets.sites, of_baselines
            )
        predictor = Predictor(maker, covariances.model, models, placed.leverage)
        return cls(placed.source, predictor, targets, arrangement)

    def rows(self, progress: Progress) -> list[xr.Variable]:
        """Return each feature's mean, then each one's standard error, then the components."""
        return self._run(self.predictor, {}, progress.of("Kriging"))

    def draws(self, count: int, seed: int, progress: Progress) -> list[xr.Variable]:
        """Return ``count`` conditional simulations of each feature, along ``draw``."""
        if "draw" in (sizes := self.arrangement.sizes):
            raise ValueError(
                "The prediction already has a dimension 'draw'. Rename it first."
            )
        each = len(self.source.values) * math.prod(sizes.values())
        if count * each > MOST_DRAWN:
            most = MOST_DRAWN // each
            raise ValueError(
                f"{count:,} draws of {each:,} values each exceed the limit of {MOST_DRAWN:,} "
                "values. Predict only the region and the times that you need"
                + f", or take at most {most:,} draws in one call" * bool(most)
                + "."
            )
        predictor = self.predictor.drawing(seed, count)
        return self._run(predictor, {"draw": count}, progress.of("Drawing"))

    def _run(
        self, predictor: Predictor, along: dict[Hashable, int], progress: Progress
    ) -> list[xr.Variable]:
        kinds = (x.dtype if x.dtype.kind == "f" else float for x in self.source.values)
        dtype = np.result_type(np.float32, *kinds)
        found = predict(self.source, predictor, self.targets, dtype, progress)
        return self.arrangement(found, along)

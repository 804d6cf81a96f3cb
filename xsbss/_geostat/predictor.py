"""The variables at a list of points, from the window that holds their neighbours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._geostat.baselines import Calendar
from xsbss._geostat.conditioning import Mixture
from xsbss._geostat.domain import Points
from xsbss._geostat.kriging import krige
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.windows import Unmixer, Window
from xsbss._typing import Floats


@dataclass(frozen=True, eq=False)
class Predictor:
    """All that a prediction needs but the data."""

    unmixer: Unmixer
    covariances: Sequence[NestedCovariance]
    mixture: Mixture
    #: For each variable, that of its baseline's maps, if any point may lack its own.
    of_baselines: Sequence[NestedCovariance | None]

    def __call__(
        self, window: Window, points: Points, calendar: Calendar | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return ``(row, point)``: the means, the deviations and the latent fields."""
        domain, search = self.unmixer.domain, window.search
        entries = domain.nearest_entries(points.times)
        on_sample = points.sites >= 0
        if domain.own_times is None:
            on_sample &= domain.times[entries] == points.times
        at = entries - search.first, points.sites
        values = np.array([x[at] for x in window.values], dtype=float)
        values[~(np.isfinite(values) & on_sample)] = np.nan
        latent = np.where(on_sample, window.latent[:, *at], np.nan)
        deviations = np.zeros_like(values)
        gaps = np.flatnonzero(np.isnan(latent[0]))
        if len(gaps):
            known, own = values[:, gaps], calendar and calendar.some(gaps)
            mean, variance, latent[:, gaps] = self._estimate(
                window, points.some(gaps), own, known
            )
            values[:, gaps] = np.where(np.isnan(known), mean, known)
            deviations[:, gaps] = np.where(np.isnan(known), np.sqrt(variance), 0)
        return values, deviations, latent

    def _estimate(
        self, window: Window, points: Points, calendar: Calendar | None, known: Floats
    ) -> tuple[Floats, Floats, Floats]:
        center, baselines = (
            self.unmixer.solution.center[:, None],
            self.unmixer.baselines,
        )
        kriged = krige(self.covariances, window.latent, window.search, points)
        if baselines is None or calendar is None:
            mean, variance, latent = self.mixture(*kriged, known - center)
            return mean + center, variance, latent
        levels = np.array(
            [
                x.at(window.replicate, calendar, points.sites)
                for x in baselines.variables
            ]
        )
        mean, variance, latent = self.mixture(*kriged, known - levels - center)
        # The neighbours had a part in their own baselines, and a missing value had none.
        # So it lies further from its site's, by 1 / (1 - h) as any left-out residual does.
        h = baselines.leverage * np.isfinite(levels)
        variance = (variance + (h * mean) ** 2) / (1 - h) ** 2
        for i, covariance in enumerate(self.of_baselines):
            new = np.flatnonzero(np.isnan(levels[i]) & np.isnan(known[i]))
            if len(new) and covariance is not None:
                where = self.unmixer.domain, window.replicate, calendar.some(new)
                levels[i, new], added = baselines.variables[i].kriged(
                    covariance, *where, points.some(new)
                )
                variance[i, new] += added
        return mean + center + levels, variance, latent

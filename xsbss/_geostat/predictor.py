"""Predicting the variables at a list of points, from the window around them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._geostat.baselines import kriged_baseline
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.search.domain import Points
from xsbss._geostat.windows import Window, WindowMaker
from xsbss._typing import Floats

#: The number of members that must lack a variable before its own neighbours are tried.
_LACKING = 2


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything fitted that a prediction needs. The data come later, as a window."""

    maker: WindowMaker
    model: KrigingModel
    #: By variable: the model of each baseline that is unknown at some point.
    of_baselines: Mapping[int, KrigingModel]
    #: The mean leverage h: the weight of a value in the fitted baseline at its own
    #: sample.
    leverage: float

    def __call__(
        self, window: Window, points: Points, design: DesignMatrix | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return the variables' means, their standard errors, and the latent fields.

        The first two are ``(variable, point)``, and the last is ``(component, point)``.
        An observed value is returned as it is, with an error of 0. ``design`` is the
        baseline's design matrix, with a row for each point.
        """
        domain, search = self.maker.domain, window.search
        entries = domain.nearest_entries(points.times)
        on_sample = points.sites >= 0
        if domain.own_times is None:
            on_sample &= domain.times[entries] == points.times
        at = entries - search.first, points.sites
        values = np.array([x[at] for x in window.values], dtype=float)
        values[~(np.isfinite(values) & on_sample)] = np.nan
        levels = self._levels(window, points, design)
        anomalies, variance = values - levels, np.zeros_like(values)
        if len(gaps := np.flatnonzero(np.isnan(anomalies).any(axis=0))):
            known = anomalies[:, gaps]
            mean, variance[:, gaps] = self._anomalies(window, points.some(gaps), known)
            anomalies[:, gaps] = np.where(np.isnan(known), mean, known)
        mixture, missing = self.model.mixture, np.isnan(values)
        latent = mixture.unmixing[: mixture.rank] @ mixture.standardised(anomalies)
        if (baseline := self.maker.baseline) is not None and design is not None:
            # The neighbours helped to fit their own baselines, but a missing value did not.
            # Like any leave-one-out residual, its anomaly is thus larger by 1 / (1 - h).
            h, centred = (
                self.leverage * np.isfinite(levels),
                anomalies - mixture.center[:, None],
            )
            variance = (variance + (h * centred) ** 2) / (1 - h) ** 2
            for i, of_maps in self.of_baselines.items():
                if len(new := np.flatnonzero(np.isnan(levels[i]) & missing[i])):
                    own = baseline.on(design.at(new))
                    levels[i, new], added = kriged_baseline(
                        own, i, window.replicate, of_maps, domain, points.some(new)
                    )
                    variance[i, new] += added
        means = np.where(missing, anomalies + levels, values)
        return means, np.where(missing, np.sqrt(variance), 0), latent

    def _levels(
        self, window: Window, points: Points, design: DesignMatrix | None
    ) -> Floats:
        """Return the baseline ``(variable, point)``: NaN where unknown, and 0 without one."""
        if (baseline := self.maker.baseline) is None or design is None:
            return np.zeros((len(window.values), 1))
        at = window.replicate, np.arange(len(points.sites)), points.sites
        levels = np.array(
            [baseline.on(design).at(i, at) for i in range(len(window.values))]
        )
        return np.where(points.sites < 0, np.nan, levels)

    def _anomalies(
        self, window: Window, points: Points, known: Floats
    ) -> tuple[Floats, Floats]:
        """Return the means and variances ``(variable, point)`` of the variables' anomalies.

        A point is cokriged from its nearest samples. A variable that several of those lack is
        also cokriged from the nearest samples that have it, and the better result is kept.
        """
        mixture = self.model.mixture
        observed = mixture.standardised(known)
        best = self.model(window.anomalies, window.search, points, observed)
        wanted = np.isnan(known) & (best.lacking >= _LACKING)
        mean, variance, plain, _ = best
        for variables, search in window.searches:
            if len(at := np.flatnonzero(wanted[variables].any(axis=0))):
                own = self.model(
                    window.anomalies, search, points.some(at), observed[:, at]
                )
                for i in variables:
                    better = wanted[i, at] & (own.plain[i] < plain[i, at])
                    mean[i, at[better]] = own.mean[i, better]
                    variance[i, at[better]] = own.variance[i, better]
        scales = mixture.scales[:, None]
        return mixture.center[:, None] + scales * mean, scales**2 * variance

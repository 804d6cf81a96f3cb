"""Predicting the variables at a list of points, from the window around them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._geostat.baselines import kriged_baseline
from xsbss._geostat.conditioning import Components, Mixture, Normal, combined
from xsbss._geostat.domain import Points
from xsbss._geostat.kriging import krige, kriged, searched
from xsbss._geostat.local_variance import FittedField
from xsbss._geostat.windows import Unmixer, Window
from xsbss._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Predictor:
    """Everything fitted that a prediction needs. The data come later, as a window."""

    unmixer: Unmixer
    components: Sequence[FittedField]
    mixture: Mixture
    #: By variable: the covariance of each one that has values in incomplete samples.
    of_variables: Mapping[int, FittedField]
    #: By variable: the spatial covariance of each baseline that is unknown at some point.
    of_baselines: Mapping[int, FittedField]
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
            known, own = values[:, gaps], design and design.at(gaps)
            mean, variance, latent[:, gaps] = self._estimate(
                window, points.some(gaps), own, known
            )
            values[:, gaps] = np.where(np.isnan(known), mean, known)
            deviations[:, gaps] = np.where(np.isnan(known), np.sqrt(variance), 0)
        return values, deviations, latent

    def _estimate(
        self, window: Window, points: Points, design: DesignMatrix | None, known: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the means, error variances and latent fields where no sample is complete.

        ``known``, ``(variable, point)``, holds the values observed at the points, and
        NaN elsewhere. The centre and the baseline are subtracted for the kriging, and
        added back.
        """
        center, baseline = self.unmixer.solution.center[:, None], self.unmixer.baseline
        if baseline is None or design is None:
            mean, variance, latent = self._anomalies(window, points, known - center)
            return mean + center, variance, latent
        at = window.replicate, np.arange(len(points.sites)), points.sites
        levels = np.array([baseline.on(design).at(i, at) for i in range(len(known))])
        levels[:, points.sites < 0] = np.nan
        mean, variance, latent = self._anomalies(
            window, points, known - levels - center
        )
        # The neighbours helped to fit their own baselines, but a missing value did not.
        # Like any leave-one-out residual, its anomaly is thus larger by 1 / (1 - h).
        h = self.leverage * np.isfinite(levels)
        variance = (variance + (h * mean) ** 2) / (1 - h) ** 2
        for i, covariance in self.of_baselines.items():
            if len(new := np.flatnonzero(np.isnan(levels[i]) & np.isnan(known[i]))):
                own, domain = baseline.on(design.at(new)), self.unmixer.domain
                levels[i, new], added = kriged_baseline(
                    own, i, window.replicate, covariance, domain, points.some(new)
                )
                variance[i, new] += added
        return mean + center + levels, variance, latent

    def _anomalies(
        self, window: Window, points: Points, known: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Predict the variables less their centres and baselines, as ``known`` is given.

        Return the means and variances ``(variable, point)``, and the latent fields
        ``(component, point)``.
        """
        covariances = [x.covariance for x in self.components]
        found = krige(covariances, window.latent, window.search, points)
        components = Components.of(self.components, found)
        before, after, latent = self.mixture(components, known)
        if not self.of_variables:
            return *after, latent
        plain = components._replace(variance=np.transpose([x.variance for x in found]))
        by_places = self.mixture.variances(plain)
        for i in self.of_variables:
            for at, alone, own in self._alone(i, window, points, np.isnan(known[i])):
                ratio = own / by_places[i, at]
                both = combined(before.some(i, at), after.some(i, at), alone, ratio)
                moved = both.mean - after.mean[i, at]
                latent[:, at] += self.unmixer.solution.unmixing[:, i, None] * moved
                after.mean[i, at], after.variance[i, at] = both
        return *after, latent

    def _alone(
        self, variable: int, window: Window, points: Points, missing: Bools
    ) -> Iterator[tuple[Ints, Normal, Floats]]:
        """Krige one variable from its own values, at the points where it is ``missing``.

        Only points with a neighbour in an incomplete sample gain from this, so the
        others are skipped. Each batch yields the points' indices, the prediction, and
        the plain kriging variance, which is not rescaled for local roughness.
        """
        if (search := window.searches[variable]) is None:
            return
        wanted, scale = np.flatnonzero(missing), self.mixture.scales[variable]
        center, fitted = (
            self.unmixer.solution.center[variable],
            self.of_variables[variable],
        )
        for some, around in searched(search, points.some(wanted)):
            incomplete = around.present > around.values(window.search.complete)
            around = around.some(gains := np.flatnonzero(incomplete.any(axis=0)))
            values = around.values(window.anomalies[variable]) - center * around.present
            found = kriged(fitted.covariance, around, values / scale)
            alone = Normal(scale * found.mean, scale**2 * fitted.variance(found))
            yield wanted[some][gains], alone, scale**2 * found.variance

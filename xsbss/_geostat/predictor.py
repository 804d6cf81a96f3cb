"""Predicting the variables at a list of points, from the window around them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._geostat.baselines import kriged_baseline
from xsbss._geostat.conditioning import Estimate, Known, KrigingModel
from xsbss._geostat.search.domain import Points
from xsbss._geostat.simulation import Simulation
from xsbss._geostat.windows import Window, WindowMaker
from xsbss._typing import Bools, Floats, Ints

#: The number of members that must lack a variable before its own neighbours are tried.
_LACKING = 4


class Query(NamedTuple):
    """A flat list of points, with what else is known about each."""

    points: Points
    #: The baseline's design matrix, with a row for each point; None without a baseline.
    design: DesignMatrix | None
    #: ``(point,)``: False where a missing value is to stay missing.
    wanted: Bools
    #: ``(variable, point)``: values that the user gave for the points, or NaN.
    given: Floats | None

    def some(self, which: Ints) -> Query:
        """Select points."""
        given = None if self.given is None else self.given[:, which]
        design = self.design and self.design.at(which)
        return Query(self.points.some(which), design, self.wanted[which], given)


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

    def drawing(self, seed: int, count: int) -> Predictor:
        """Return a predictor that gives ``count`` conditional simulations instead."""
        return self._with(Simulation(seed, count, self.maker.searched.spacing))

    def on(self, replicate: int) -> Predictor:
        """Return the predictor for one replicate, which has draws of its own."""
        simulation = self.model.simulation
        return (
            self._with(replace(simulation, replicate=replicate)) if simulation else self
        )

    def _with(self, simulation: Simulation) -> Predictor:
        of_baselines = {
            i: replace(model, simulation=replace(simulation, baseline=i + 1))
            for i, model in self.of_baselines.items()
        }
        model = replace(self.model, simulation=simulation)
        return replace(self, model=model, of_baselines=of_baselines)

    @property
    def n_rows(self) -> int:
        """The number of rows that a call returns."""
        p, simulation = len(self.maker.names), self.model.simulation
        return p * simulation.count if simulation else 2 * p + self.model.mixture.rank

    def __call__(self, window: Window, query: Query) -> Floats:
        """Predict at some points, giving ``(row, point)``.

        The rows are the variables' means, their standard errors, and the latent fields. With
        a simulation, they are all the draws of each variable in turn. An observed value is
        returned as it is, with an error of 0.
        """
        values, mixture = self._observed(window, query), self.model.mixture
        anomalies = values
        if self.maker.baseline is not None:
            anomalies = values - self._levels(window, query)
        gaps = np.flatnonzero(np.isnan(anomalies).any(axis=0) & query.wanted)
        mean, std, anomalies[:, gaps], errors = self._filled(
            window, query.some(gaps), values[:, gaps]
        )
        values[:, gaps] = mean
        if self.model.simulation:
            draws = values[:, None].repeat(errors.shape[-1], axis=1)
            draws[..., gaps] += errors.mT
            return draws.reshape(-1, draws.shape[-1])
        stds = 0 * values
        stds[:, gaps] = std
        latent = mixture.unmixing[: mixture.rank] @ mixture.standardised(anomalies)
        return np.concatenate([values, stds, latent])

    def _observed(self, window: Window, query: Query) -> Floats:
        """Return the values at the points themselves, ``(variable, point)``, or NaN."""
        (_, times, sites), domain = query.points, window.search.domain
        entries, on_sample = domain.nearest_entries(times), sites >= 0
        if domain.own_times is None:
            on_sample &= domain.times[entries] == times
        at = (
            (entries - window.search.first) * len(domain.places)
            + sites
            - domain.first_site
        )
        values = np.array([x.take(at, mode="clip") for x in window.values], dtype=float)
        values[~(np.isfinite(values) & on_sample)] = np.nan
        return (
            values
            if query.given is None
            else np.where(np.isfinite(query.given), query.given, values)
        )

    def _levels(self, window: Window, query: Query) -> Floats:
        """Return the baseline ``(variable, point)``: NaN where unknown, and 0 without one."""
        sites, p = query.points.sites, len(window.values)
        if (baseline := self.maker.baseline) is None or query.design is None:
            return np.zeros((p, len(sites)))
        at = window.replicate, np.arange(len(sites)), sites
        levels = np.array([baseline.on(query.design).at(i, at) for i in range(p)])
        return np.where(sites < 0, np.nan, levels)

    def _filled(
        self, window: Window, query: Query, values: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the means, standard errors and anomalies, and the errors of any draws.

        Each is ``(variable, point)``, and the last has a further axis for the draws.
        """
        mixture, levels = self.model.mixture, self._levels(window, query)
        center, scales = mixture.center[:, None], mixture.scales[:, None]
        h = self.leverage * np.isfinite(levels)
        count = self.model.simulation.count if self.model.simulation else 0
        doubts, errors = np.zeros(levels.shape), np.zeros((*levels.shape, count))
        for i, model in self.of_baselines.items():
            if len(new := np.flatnonzero(np.isnan(levels[i]))):
                assert self.maker.baseline is not None
                assert query.design is not None
                own, points = (
                    self.maker.baseline.on(query.design.at(new)),
                    query.points.some(new),
                )
                levels[i, new], doubts[i, new], scores = kriged_baseline(
                    own, i, window.replicate, model, self.maker.domain, points
                )
                errors[i, new] = np.sqrt(doubts[i, new, None]) * scores
        standardised = mixture.standardised(values - levels)
        noise = np.where(np.isnan(standardised), 0, doubts / scales**2)
        found = self._estimate(
            window, query.points, Known(standardised, noise if noise.any() else None)
        )
        centred = scales * np.where(np.isnan(standardised), found.mean, standardised)
        # The neighbours helped to fit their own baselines, but a missing value did not.
        # Like any leave-one-out residual, its anomaly is thus larger by 1 / (1 - h).
        variance = (scales**2 * found.variance + (h * centred) ** 2) / (1 - h) ** 2
        errors += np.sqrt(variance[..., None]) * found.scores
        errors[seen := np.isfinite(values)] = 0
        mean = np.where(seen, values, center + centred + levels)
        return (
            mean,
            np.where(seen, 0, np.sqrt(variance + doubts)),
            center + centred,
            errors,
        )

    def _estimate(self, window: Window, points: Points, known: Known) -> Estimate:
        """Cokrige the variables' standardised anomalies.

        A point is cokriged from its nearest samples. A variable that several of those lack is
        also cokriged from the nearest samples that have it, and the better result is kept.
        """
        places, times, sites = points
        places = places if self.maker.stretch is None else places @ self.maker.stretch
        sites = np.where(sites < 0, -1, sites - window.search.domain.first_site)
        points = Points(places, times, sites)
        best = self.model(window.anomalies, window.search, points, known)
        wanted = np.isnan(known.values) & (best.lacking >= _LACKING)
        for variables, search in window.searches if wanted.any() else ():
            if len(at := np.flatnonzero(wanted[variables].any(axis=0))):
                own = self.model(
                    window.anomalies, search, points.some(at), known.some(at)
                )
                for i in variables:
                    better = wanted[i, at] & (own.plain[i] < best.plain[i, at])
                    for kept, other in zip(best, own, strict=True):
                        kept[i, at[better]] = other[i, better]
        return best

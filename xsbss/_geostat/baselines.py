"""Kriging the baseline at places that have none, from the sites that have one.

At each time the baseline is a map. Each distinct map is standardised, and kriged in
space alone. One covariance serves all the maps of a variable.
"""

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._engine.running.threads import one_blas_thread
from xsbss._geostat.cokriging import Members
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.coregionalisation import Mixture
from xsbss._geostat.estimation.family import Family
from xsbss._geostat.estimation.holes import HeldOut, hold_out
from xsbss._geostat.estimation.likelihood import fit_covariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.domain import Domain, Points
from xsbss._geostat.search.neighbourhoods import NEIGHBOURS, Design
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Floats, Ints

#: The most maps to which a covariance is fitted, and the samples held out from them in
#: all.
_MAPS, SAMPLES = 12, 600
#: The most values in the maps that are kriged together.
_VALUES = 2**19


def map_model(baseline: Baseline, variable: int, domain: Domain) -> KrigingModel:
    """Fit the spatial covariance of a variable's standardised baseline maps.

    The maps come from the replicate that has the most finite levels.
    """
    rows, _ = baseline.design.distinct()
    rows = rows.at(slice(None, None, -(-len(rows.groups) // _MAPS)))
    fullest = np.isfinite(baseline.levels[0].arrays[variable]).sum(axis=(1, 2)).argmax()
    own, _ = _completed(baseline, variable, int(fullest))
    maps, *_ = _standardised(own.on(rows).maps(0, 0))
    search = _search(domain, maps)
    parts = hold_out([maps], search, search.usable, SAMPLES)
    if not (parts and domain.in_space):
        return KrigingModel(Mixture.of_one(), [NestedCovariance(())], np.ones(1))
    held = HeldOut.joined(parts)
    covariance = fit_covariance(
        Family.of(domain, in_time=False), held.of_field(np.ones(1))
    )
    members = Members(Mixture.of_one(), held.around, held.values)
    return KrigingModel.of([covariance], [(members, held.truth)])


def models_for(
    baseline: Baseline, domain: Domain, sites: Ints, known: dict[int, KrigingModel]
) -> dict[int, KrigingModel]:
    """Fit a model for each variable whose baseline is unknown at one of the ``sites``.

    The models are added to ``known``, by the variable's index, and a copy is returned.
    """
    for i, levels in enumerate(baseline.levels[0].arrays):
        if i not in known and ((sites < 0).any() or np.isnan(levels[..., sites]).any()):
            with one_blas_thread():
                known[i] = map_model(baseline, i, domain)
    return dict(known)


def unknowable(baseline: Baseline, sites: Ints) -> list[int]:
    """List the variables whose baseline is lacking at some ``sites``, and cannot be kriged."""
    found = []
    for i, levels in enumerate(baseline.levels[0].arrays):
        known = np.asarray(np.isfinite(levels).any(axis=1))
        lacking = (~known[:, sites] | (sites < 0)).any(axis=1)
        found += [i] * bool((lacking & (known.sum(axis=1) < 2)).any())
    return found


def kriged_baseline(
    baseline: Baseline,
    variable: int,
    replicate: int,
    model: KrigingModel,
    domain: Domain,
    points: Points,
) -> tuple[Floats, Floats, Floats]:
    """Krige a variable's baseline; return its mean, its variance and an ``Estimate``'s scores.

    The baseline's design matrix must have a row for each point. Far from all sites, the
    results tend to the mean and the variance of the whole map.
    """
    rows, entries = baseline.design.distinct()
    baseline, doubts = _completed(baseline, variable, replicate)
    mean, variance = np.empty((2, len(entries)))
    scores = np.empty((len(entries), model.simulation.count if model.simulation else 0))
    for start in range(
        0, len(rows.groups), step := max(_VALUES // len(domain.places), 1)
    ):
        at = np.flatnonzero((entries >= start) & (entries < start + step))
        own, some = entries[at] - start, points.some(at)
        plain = baseline.on(rows.at(slice(start, start + step))).maps(0, 0)
        maps, means, scales = _standardised(plain)
        found = model(
            [maps], _search(domain, maps), some._replace(times=own + 0.0), None, own
        )
        borrowed = np.where(some.sites < 0, np.nan, plain[own, some.sites])
        kriged = np.isnan(borrowed)
        mean[at] = np.where(kriged, means[own] + scales[own] * found.mean[0], borrowed)
        variance[at] = np.where(kriged, scales[own] ** 2 * found.variance[0], 0)
        scores[at] = found.scores[0]
    return mean, variance + doubts[rows.groups[entries]], scores


def _completed(
    baseline: Baseline, variable: int, replicate: int
) -> tuple[Baseline, Floats]:
    """Return one variable's baseline in one replicate, with a level for every group.

    A group that too few sites have, such as a month that is always missing, borrows each
    site's mean over the other groups. The second result, ``(group,)``, is the variance of the
    error of doing so.
    """
    levels = baseline.levels[0].arrays[variable][replicate]
    known, doubts = np.isfinite(levels), np.zeros(len(levels))
    if (empty := known.sum(axis=1) < min(levels.shape[1], 2)).any():
        counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        means = levels.sum(axis=0, where=known) / counts
        squares = ((levels - means) ** 2).sum(axis=0, where=known) * (1 + 1 / counts)
        doubts[empty] = np.nansum(squares) / max(np.nansum(counts - 1), 1)
        levels = np.where(empty[:, None], means, levels)
    slopes = baseline.slopes.arrays[variable][replicate]
    return Baseline.of(baseline.design, [levels[None]], [slopes[None]]), doubts


def _standardised(maps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the maps ``(map, site)`` standardised, their means, and their deviations.

    The means and standard deviations are ``(map,)``. All three are NaN for a map with
    fewer than two finite values.
    """
    known = np.isfinite(maps)
    counts = np.where(known.sum(axis=1) > 1, known.sum(axis=1), np.nan)
    means = maps.sum(axis=1, where=known) / counts
    centred = maps - means[:, None]
    scales = np.sqrt((centred**2).sum(axis=1, where=known) / (counts - 1))
    return centred / np.where(scales > 0, scales, 1)[:, None], means, scales


def _search(domain: Domain, maps: Floats) -> Search:
    """Return a search for neighbours within each of the maps ``(map, site)``."""
    design = Design(min(len(domain.search), NEIGHBOURS), 0, 0)
    return Search(domain.with_maps(len(maps)), design, np.isfinite(maps), 0, 0)

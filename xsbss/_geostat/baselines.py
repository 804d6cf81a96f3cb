"""Kriging the baseline at places that have none, from the sites that have one.

At each time the baseline is a map. Each distinct map is standardised, and kriged in
space alone. One covariance serves all the maps of a variable.
"""

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._geostat.cokriging import Members
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.coregionalisation import Mixture
from xsbss._geostat.estimation.holes import HeldOut, hold_out
from xsbss._geostat.estimation.likelihood import Family, fit_covariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.domain import Domain, Points
from xsbss._geostat.search.neighbourhoods import NEIGHBOURS, Design
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Floats

#: The most maps to which a covariance is fitted, and the samples held out from them in
#: all.
_MAPS, SAMPLES = 12, 600


def map_model(baseline: Baseline, variable: int, domain: Domain) -> KrigingModel:
    """Fit the spatial covariance of a variable's standardised baseline maps.

    The maps come from the replicate that has the most finite levels.
    """
    rows, _ = baseline.design.distinct()
    rows = rows.at(slice(None, None, -(-len(rows.groups) // _MAPS)))
    fullest = np.isfinite(baseline.levels[0].arrays[variable]).sum(axis=(1, 2)).argmax()
    maps, *_ = _standardised(baseline.on(rows).maps(variable, int(fullest)))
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


def kriged_baseline(
    baseline: Baseline,
    variable: int,
    replicate: int,
    model: KrigingModel,
    domain: Domain,
    points: Points,
) -> tuple[Floats, Floats]:
    """Krige a variable's baseline; return its mean and its variance, each ``(point,)``.

    The baseline's design matrix must have a row for each point. Far from all sites, the
    results tend to the mean and the variance of the whole map.
    """
    rows, entries = baseline.design.distinct()
    maps, means, scales = _standardised(baseline.on(rows).maps(variable, replicate))
    points = points._replace(times=entries.astype(float))
    search = _search(domain, maps)
    found = model([maps], search, points, np.full((1, len(entries)), np.nan), entries)
    mean, scale = means[entries], scales[entries]
    return mean + scale * found.mean[0], scale**2 * found.variance[0]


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

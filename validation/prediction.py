"""Cross-validation of ``fill`` and ``predict``, beside two ways that take each variable alone.

Veneto and Kola need DATA_FOLDER, with veneto_weather.nc and kola_moss.nc (R's StatDA).
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from common import main, progress, write_table
from records import moss
from scipy.spatial.distance import cdist
from sources import COADS, load

from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Chunk, Source
from xsbss._geostat.fitting import Covariances
from xsbss._geostat.windows import WindowMaker
from xsbss._methods.solution import Solution

HEADER = [
    "held out",
    "IDW",
    "IDW, 24",
    "kriging each",
    "xsbss",
    "÷ kriging each",
    "coverage",
]
warnings.filterwarnings("ignore", ".* has too few values")


def as_rows(ds):
    """Return ``(variable, time, site)``; the data have time first, if they have any."""
    values = ds.to_dataarray().values.astype(float)
    return values.reshape(len(values), values.shape[1] if values.ndim > 2 else 1, -1)


def inverse_distance(values, wanted, domain, count=None):
    """Weigh by 1/d² the sites that have a value at the time: as R does, all of them."""
    found = np.full(values.shape, np.nan)
    for t in np.flatnonzero(wanted.any(axis=1)):
        known = np.isfinite(values[t])
        weights = cdist(domain.places[wanted[t]], domain.places[known]) ** -2.0
        if count:
            weights *= weights >= np.partition(weights, -count)[:, -count, None]
        found[t, wanted[t]] = weights @ values[t, known] / weights.sum(axis=1)
    return found[wanted]


def kriging_alone(values, wanted, domain, start):
    """Krige one variable in space and time, with the same covariances and neighbours."""
    mean, scale = np.nanmean(values), np.nanstd(values)
    alone = Solution(
        np.array([[1 / scale]]), np.array([mean]), np.array([[scale**2]]), np.zeros(0)
    )
    maker, source = WindowMaker(("x",), None, domain), Source.of_arrays([values[None]])
    fitted = Covariances.of(alone, maker, source, start, Progress(False))
    maker = replace(maker, stretch=fitted.anisotropy.matrix)
    search = maker.window(Chunk.whole([values[None]])).search
    found = fitted.model([values], search, maker.searched.samples(*np.nonzero(wanted)))
    return mean + scale * found.mean[0]


def errors(ds, removed, new_sites=False, **arguments):
    """Return, for each variable, the rivals' errors, ours, and our standard errors."""
    gappy = ds.where(~removed)
    model = gappy.sbss.fit(progress=False, **arguments)
    found = model.predict(ds.coords) if new_sites else model.fill()
    # The rivals work on the same anomalies. At a new site they have none to work on.
    baseline = 0 * ds.fillna(0)
    if model.climatology is not None and not new_sites:
        baseline = baseline + model.climatology
    placed, result = model._kriging.placed, []
    arrays = map(as_rows, (ds, gappy, baseline, found.mean, found.std))
    for truth, values, level, mean, std in zip(*arrays, strict=True):
        wanted = np.isfinite(truth + level + mean) & np.isnan(values)
        if wanted.any():
            rivals = (
                level[wanted] + rival(values - level, wanted, placed.domain)
                for rival in (
                    inverse_distance,
                    partial(inverse_distance, count=24),
                    partial(kriging_alone, start=placed.first_anisotropy),
                )
            )
            rows = [x - truth[wanted] for x in (*rivals, mean[wanted])]
            result.append(np.array([*rows, std[wanted]]) / np.nanstd(truth))
        else:
            result.append(np.zeros((5, 0)))
    return result


def row(name, rounds):
    """Average the variables' RMSE, in standard deviations, over some rounds of errors."""
    pooled = [np.hstack(own) for own in zip(*rounds, strict=True)]
    pooled = [x for x in pooled if x.size]
    rmse = np.mean([np.sqrt((x[:-1] ** 2).mean(axis=1)) for x in pooled], axis=0)
    covered = [abs(x[-2]) <= 1.96 * x[-1] for x in pooled]
    each = [x.mean() for x in covered]
    print(f"{name}: by variable, the coverage is {min(each):.2f} to {max(each):.2f}")
    return [
        name,
        *(f"{x:.3f}" for x in rmse),
        f"{rmse[-1] / rmse[-2]:.2f}",
        f"{np.hstack(covered).mean():.3f}",
    ]


def like(ds, removed):
    return xr.Dataset(
        {name: (x.dims, r) for (name, x), r in zip(ds.items(), removed, strict=True)}
    )


def veneto():
    ds, rng = load("veneto_weather.nc"), np.random.default_rng(70)
    shape = as_rows(ds).shape

    def months(variables):
        starts = rng.random((variables, shape[1] // 4, shape[2])) < 0.02
        return np.broadcast_to(starts.repeat(4, axis=1), shape)

    cases = {
        "2% of the values": rng.random(shape) < 0.02,
        "one sensor, for four weeks": months(len(ds)),
        "a whole station, for four weeks": months(1),
    }
    rows = [row(name, [errors(ds, like(ds, x))]) for name, x in progress(cases.items())]
    write_table("prediction_veneto", HEADER, rows)


def kola():
    ds = moss()
    folds = xr.DataArray(
        np.random.default_rng(71).permutation(ds.sizes["site"]) % 5, dims="site"
    )
    rounds = [errors(ds, folds == i, new_sites=True) for i in progress(range(5))]
    write_table("prediction_kola", HEADER, [row("sites, in five folds", rounds)])


def coads():
    rng, shape = np.random.default_rng(72), COADS.to_dataarray().shape

    def patches(variable, side):
        removed = np.zeros(shape, dtype=bool)
        cells = rng.random((shape[1], shape[2] // side, shape[3] // side)) < 0.05
        removed[variable] = cells.repeat(side, axis=1).repeat(side, axis=2)
        return like(COADS, removed)

    rows = []
    for side, anomalies in progress([(5, None), (5, "mean"), (15, "mean")]):
        rounds = [
            errors(COADS, patches(i, side), anomalies=anomalies, weights="area")
            for i in range(len(COADS))
        ]
        rows.append(
            row(f"{2 * side}° patches" + ", anomalies" * bool(anomalies), rounds)
        )
    sites = xr.DataArray(rng.random(shape[2:]) < 0.05, dims=COADS["SST"].dims[1:])
    rounds = [errors(COADS, sites, new_sites=True, anomalies="mean", weights="area")]
    write_table(
        "prediction_coads", HEADER, [*rows, row("whole cells, anomalies", rounds)]
    )


def edges():
    """Hide the values beside the real gaps, where few ships made the monthly means."""
    missing = COADS.isnull()
    gaps = missing & ~missing.all("TIME")  # Land is no gap.
    beside = False
    for dim in "COADSY", "COADSX":
        for step in -1, 1:
            beside = beside | gaps.roll({dim: step})
    rounds = [errors(COADS, beside & ~missing, weights="area")]
    write_table("prediction_edges", HEADER, [row("values beside a gap", rounds)])


if __name__ == "__main__":
    main(veneto, kola, coads, edges)

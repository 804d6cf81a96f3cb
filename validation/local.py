"""Local mixtures on planted and real data, and how often the diagnosis sees a change.

The real data need DATA_FOLDER, as in sources.py, with heights_monthly.nc (z500 and z200
of a reanalysis, from the test data of easyclimate) and iberia_ncep.nc (NCEP/NCAR, from
climate4R.datasets).
"""

import warnings
from functools import partial

import numpy as np
import xarray as xr
from common import main, progress, save_figure, write_table
from sources import load, remixed
from trust import (
    ANOMALIES,
    CUBE,
    DISTINCT,
    LARGE,
    STATIONS,
    TWINS,
    monthly,
    sources,
    uneven,
)

import xsbss


def turned(z, degrees):
    """Turn the first two sources into each other, by an angle that may vary."""
    a, b, c = z
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return xr.concat([cos * a + sin * b, cos * b - sin * a, c], "source")


def share(z, name):
    """Return a coordinate, scaled to run from 0 to 1."""
    x = (
        z[name]
        if z[name].dtype.kind != "M"
        else z[name].copy(data=np.arange(z[name].size))
    )
    return (x - x.min()) / (x.max() - x.min())


def recovery(latent, z):
    """Return the mean, over the two turned sources, of the correlation with the best match."""
    return float(abs(xr.corr(latent, z[:2], latent.dims[1:])).max("component").mean())


PLANTED = {
    "48 × 48 cells, 200 steps": partial(sources, shape=(48, 48), n_times=200),
    "300 stations, 300 steps": partial(sources, sites=300, n_times=300),
    "48 × 48 cells, 12 steps": partial(sources, shape=(48, 48), n_times=12),
    "128 × 128 cells, no time": LARGE,
    "4,000 sites, no time": partial(sources, sites=4000),
}


def planted(runs=20):
    rng, rows = np.random.default_rng(21), []
    for name, draw in progress(PLANTED.items()):
        found = []
        for _ in range(runs):
            z = draw(DISTINCT, rng)
            x, inside = (
                share(z, "x"),
                np.hypot(share(z, "x") - 0.5, share(z, "y") - 0.5) < 0.4,
            )
            found.append([])
            for angle in 0 * x, 60 * x, 170 * x, 60 * inside:
                model = remixed(turned(z, angle), rng).sbss.fit()
                parts = model.by(inside) if len(found[-1]) == 3 else model.local()
                found[-1].append([recovery(x.latent, z) for x in (model, parts)])
        rows.append([name, *(f"{a:.3f} → {b:.3f}" for a, b in np.mean(found, axis=0))])
    header = [
        "data",
        "constant",
        "turns by 60°",
        "turns by 170°",
        "a border of 60°, `by`",
    ]
    write_table("local_planted", header, rows)


def real_cases():
    """Yield each real record's name, its fitted and held-out times, and the fit's arguments."""
    ds = xsbss.tutorial.coads()
    parts = ds.isel(TIME=slice(0, None, 2)), ds.isel(TIME=slice(1, None, 2))
    yield "COADS, 7 variables", *parts, {"anomalies": "mean", "weights": "area"}
    heights = load("heights_monthly.nc"), {"anomalies": "month", "weights": "area"}
    veneto = load("veneto_weather.nc").drop_sel(station=58), {"anomalies": "mean"}
    records = {"heights, 2 variables": heights, "Veneto, 9 variables": veneto}
    for name, (ds, arguments) in records.items():
        half = ds.sizes["time"] // 2
        yield (
            name,
            ds.isel(time=slice(half)),
            ds.isel(time=slice(half, None)),
            arguments,
        )


def correlation_left(latent, labels):
    """Return the mean absolute correlation between components within regions."""
    values = latent.values.reshape(len(latent), -1)
    regions = (
        labels.broadcast_like(latent[0]).transpose(*latent.dims[1:]).values.ravel()
    )
    regions = np.where(np.isfinite(values[0]), regions, -1)
    counts = np.bincount(regions[regions >= 0])
    kept, pairs = np.flatnonzero(counts >= 50), np.triu_indices(len(values), 1)
    sizes = [np.abs(np.corrcoef(values[:, regions == x])[pairs]).mean() for x in kept]
    return np.average(sizes, weights=counts[kept])


def real():
    rows = []
    for name, fitted, held_out, arguments in real_cases():
        model = fitted.sbss.fit(**arguments)
        with warnings.catch_warnings(action="ignore"):  # Of sparse regions.
            found = model.local()
        pooled = model.transform(held_out)
        anomalies = xr.dot(model.mixing, pooled, dim="component")
        local = xr.dot(
            found.unmixing.isel(group=found.labels), anomalies, dim="variable"
        )
        local = local.transpose(*pooled.dims)
        both = pooled.where(local.notnull()), local
        left = [f"{correlation_left(x, found.labels):.2f}" for x in both]
        km = found.bandwidth / (1000 if "Veneto" in name else 1)
        rows.append([name, int((found.n_samples > 0).sum()), f"{km:g} km", *left])
    write_table(
        "local_real", ["data", "regions", "bandwidth", "one mixture", "`local()`"], rows
    )


def figures():
    model = load("heights_monthly.nc").sbss.fit(anomalies="month", weights="area")
    save_figure(model.local().plot(), "local_heights")


def iberia():
    ds, rows = load("iberia_ncep.nc"), []
    models = [ds.sbss.fit(anomalies="month", method=x) for x in ("sobi", "multiscale")]

    def main_loadings(loadings):
        loadings = loadings.sortby(-abs(loadings))[:3]
        pairs = zip(loadings["variable"].values, loadings.values, strict=True)
        return ", ".join(f"{name} {r:+.2f}" for name, r in pairs if abs(r) >= 0.3)

    for i in 1, 2, 3:
        rows.append(
            [i, *(main_loadings(x.correlation.sel(component=i)) for x in models)]
        )
    write_table("local_iberia", ["component", "sobi", "multiscale"], rows)


def middle(z, name):
    return abs(share(z, name) - 0.5) < 0.25


#: How each case changes the sources. The first three leave the mixture constant.
CHANGES = {
    "constant": lambda z: z,
    "constant, uneven variance": uneven,
    "constant, two like fields": lambda z: z,
    "one half": lambda z: turned(z, 30 * (share(z, "x") > 0.5)),
    "a middle band": lambda z: turned(z, 30 * middle(z, "y")),
    "both ends of the record": lambda z: turned(z, 30 * ~middle(z, "time")),
    "a steady turn": lambda z: turned(z, 30 * share(z, "x")),
    "opposite quadrants": lambda z: turned(
        z, 30 * ((share(z, "x") > 0.5) ^ (share(z, "y") > 0.5))
    ),
    "opposite quadrants, sheared": lambda z: xr.concat(
        [
            z[0],
            z[1] + 0.5 * z[0] * ((share(z, "x") > 0.5) ^ (share(z, "y") > 0.5)),
            z[2],
        ],
        "source",
    ),
}
DIAGNOSED = {
    "grid": (LARGE, {}),
    "sites": (partial(sources, sites=3000), {}),
    "grid and time": (CUBE, {}),
    "stations and time": (STATIONS, {}),
    "gaps and anomalies": (monthly, ANOMALIES),
}


def flags(runs=60):
    """Write how often the diagnosis says that the mixture changes."""
    rng, columns = np.random.default_rng(23), []
    for draw, arguments in progress(DIAGNOSED.values()):
        found = {name: [] for name in CHANGES}
        for _ in range(runs):
            distinct, twins = draw(DISTINCT, rng), draw(TWINS["smooth"], rng)
            for name, change in CHANGES.items():
                z = twins if "like fields" in name else distinct
                if "record" not in name or "time" in z.dims:
                    diagnosis = remixed(change(z), rng).sbss.fit(**arguments).diagnose()
                    found[name].append("model.by" in repr(diagnosis))
        columns.append([f"{np.mean(x):.0%}" if x else "" for x in found.values()])
    write_table(
        "local_flags", ["mixture", *DIAGNOSED], zip(CHANGES, *columns, strict=True)
    )


if __name__ == "__main__":
    main(planted, real, figures, iberia, flags)

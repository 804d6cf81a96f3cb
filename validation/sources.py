"""Mixtures of known sources, simulated and real, for the other scripts.

Most real ones need DATA_FOLDER, a folder with these files:

    veneto_weather.nc                 R's SpaceTimeBSS (ARPA Veneto)
    {tas,uas,vas}_rectilinear_grid_2D.nc, {P,T,U,V}storm.cdf, nc4uvt.nc, pop.nc
                                      Debian's libncarg-data (NCAR)
    eraint_uvz.nc                     xarray's tutorial data (ECMWF)
    producers/sgpmetE13.b1.20190101.000000.cdf
                                      ARM's test data (US Department of Energy)
"""

import functools
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.stats
import xarray as xr

import xsbss
from xsbss import simulate
from xsbss.simulate import Matern


def paper_sites(rng):
    """100 of the points of a quarter-unit grid on a square of side 10."""
    return np.transpose(np.divmod(rng.choice(1600, 100, replace=False), 40)) / 4 + 0.25


def mixture(fields, phi, rng, shape=(16, 16), n_times=100):
    return simulate.fields(
        fields, shape=shape, n_times=n_times, autocorrelation=phi, rng=rng
    )


def remixed(latent, rng):
    """Mix a DataArray (source, ...) by a random matrix."""
    p = latent.sizes["source"]
    mixing = xr.DataArray(rng.standard_normal((p, p)), dims=["mixed", "source"])
    mixed = xr.dot(mixing, latent).assign_coords(mixed=[f"v{i}" for i in range(p)])
    ds = mixed.to_dataset("mixed")
    for variable, row in zip(ds.values(), mixing.values, strict=True):
        variable.attrs["mixing"] = row
    return ds


def eight_sources(rng):
    fields = [Matern(nu, scale) for nu in (0.5, 1.2) for scale in (0.6, 1, 1.6, 2.4)]
    return mixture(fields, rng.permutation(np.linspace(0.1, 0.8, 8)), rng)


THREE = [Matern(0.5, 1), Matern(1.5, 1), Matern(0.8, 2.5)]


def land(rng, gaps=0):
    ds = mixture(THREE, [0.7, 0.3, 0.5], rng)
    sea = np.hypot(ds["x"] - 5, ds["y"] - 6) > 5
    return ds.where(sea & ds["v1"].copy(data=rng.random(ds["v1"].shape) >= gaps))


def heavy_tails(rng):
    ds = simulate.fields(
        THREE,
        shape=(16, 16),
        n_times=100,
        autocorrelation=0.5,
        mixing=np.eye(3),
        rng=rng,
    )
    latent = ds.to_dataarray("source").drop_vars("source")
    return remixed(
        latent.copy(data=scipy.stats.t(4).ppf(scipy.stats.norm.cdf(latent))), rng
    )


COADS = xsbss.tutorial.coads()


def standardised(sources, rng, dims=("time", "y", "x")):
    sources = [(field - np.nanmean(field)) / np.nanstd(field) for field in sources]
    return remixed(xr.DataArray(sources, dims=["source", *dims]), rng)


def oceans(rng, raw=False):
    """Three variables of the tutorial data, each from another stretch of ocean."""
    corners = [(10, 150), (-20, 200), (10, 300), (-30, 60), (-30, 326), (20, 190)]
    month = np.arange(12) * np.pi / 6
    cycle = np.column_stack([np.ones(12), np.cos(month), np.sin(month)])
    without_cycle = np.eye(12) - (0 if raw else cycle @ np.linalg.pinv(cycle))
    sources = []
    names = rng.choice(list(COADS.data_vars), 3, replace=False)
    for name, (lat, lon) in zip(names, rng.permutation(corners), strict=False):
        field = COADS[name].sel(
            COADSY=slice(lat, lat + 28), COADSX=slice(lon, lon + 36)
        )
        sources.append(np.tensordot(without_cycle, field.values, 1))
    return standardised(sources, rng)


@functools.cache
def load(name):
    if "DATA_FOLDER" not in os.environ:
        sys.exit(
            f"This study needs {name}. Set DATA_FOLDER to the folder that holds it."
        )
    with warnings.catch_warnings(action="ignore"):  # Of the files' attributes.
        return xr.load_dataset(Path(os.environ["DATA_FOLDER"], name))


def model_output(rng):
    """Temperature and winds, each from another third of the globe, less the time mean."""
    sources = []
    for third, name in enumerate(rng.permutation(["tas", "uas", "vas"])):
        field = load(f"{name}_rectilinear_grid_2D.nc")[name].squeeze().values
        field = np.roll(field, rng.integers(16), axis=-1)[:, 16:80, 64 * third :][
            ..., :48
        ]
        field = np.roll(field, rng.integers(12), axis=0)
        sources.append(field - field.mean(axis=0))
    return standardised(sources, rng)


def stations(rng):
    """Three of the Veneto variables, each from another seven years."""
    ds = load("veneto_weather.nc")
    names = rng.choice(list(ds.data_vars), 3, replace=False)
    sources = [ds[name].values[390 * i :][:390] for i, name in enumerate(names)]
    sources = [(x - x.mean()) / x.std() for x in sources]
    coords = {name: ds[name].variable for name in "xy"}
    return remixed(xr.DataArray(sources, coords, ["source", "time", "station"]), rng)


def storms(rng):
    """Three weather variables, each from another region and period, less its time mean."""
    sources = []
    corners = rng.permutation([(0, 7), (0, 18), (16, 7), (16, 18)])
    for letter, start, (j, i) in zip(
        rng.permutation([*"PTUV"]), (0, 21, 42), corners, strict=False
    ):
        ds = load(f"{letter}storm.cdf")
        field = ds[letter.lower()][start : start + 21, j : j + 16, i : i + 11]
        sources.append((field - field.mean("timestep")).values)
    return standardised(sources, rng)


def windows(fields, rng, shape, dims=("y", "x")):
    """Cut a window that is mostly data from each field, each from another third of x."""
    sources = []
    for third, field in zip(rng.permutation(3), fields, strict=True):
        part = np.array_split(field, 3, axis=-1)[third].astype(float)
        while True:
            starts = rng.integers(np.subtract(part.shape, shape) + 1)
            window = part[tuple(map(slice, starts, starts + shape))]
            if np.isfinite(window).mean() > 0.8 and np.nanstd(window) > 0:
                break
        sources.append(window)
    return standardised(sources, rng, dims)


def reanalysis(rng):
    """Geopotential and winds, packed, each at its own level, month and place."""
    ds = load("eraint_uvz.nc")
    fields = [ds[name].values[rng.integers(2), rng.integers(3)] for name in "zuv"]
    return windows(fields, rng, (80, 100))


def ocean_model(rng):
    """Temperature and currents of an ocean model, with its land."""
    ds = load("pop.nc")
    return windows([ds[name].values for name in ("t", "urot", "vrot")], rng, (60, 60))


def atmosphere(rng):
    """Temperature and winds on 14 levels."""
    fields = [load("nc4uvt.nc")[name].values[0] for name in "TUV"]
    return windows(fields, rng, (14, 32, 32), ("z", "y", "x"))


def mast(rng):
    """Three of a weather station's series by the minute, each from other hours."""
    ds = load("producers/sgpmetE13.b1.20190101.000000.cdf")
    names = [
        "atmos_pressure",
        "temp_mean",
        "rh_mean",
        "wspd_arith_mean",
        "wdir_vec_std",
    ]
    fields = [ds[name].values for name in rng.choice(names, 3, replace=False)]
    return windows(fields, rng, (420,), ("time",))


def with_noise(ds, share, rng):
    """Add white noise of this share of each variable's standard deviation."""
    return ds.assign(
        {
            name: x.copy(data=x + share * x.std().item() * rng.standard_normal(x.shape))
            for name, x in ds.items()
        }
    )


#: Real sources that are independent, then ones that share the seasons.
REAL = {
    "a climate model's monthly fields": model_output,
    "a storm": storms,
    "weekly weather at 72 stations": stations,
    "ocean fields less their annual cycle": oceans,
}
DEPENDENT = {"ocean fields, raw": functools.partial(oceans, raw=True)}
#: None of these had a part in choosing a constant.
HELD_OUT = {
    "a reanalysis, 80 × 100": reanalysis,
    "an ocean model, 60 × 60": ocean_model,
    "an atmosphere, 14 × 32 × 32": atmosphere,
    "a weather mast, 420 minutes": mast,
}

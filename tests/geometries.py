"""Small data of every geometry."""

import numpy as np
import pandas as pd
import xarray as xr

import xsbss
from xsbss import simulate
from xsbss.simulate import Matern, WhiteNoise

TRUTH = [Matern(1, 2), Matern(0.5, 1), WhiteNoise()]


def mixed(shape=None, n_times=24, **options):
    phi = 0 if n_times is None else [0.8, 0.4, 0]
    return simulate.fields(
        TRUTH, shape=shape, n_times=n_times, autocorrelation=phi, rng=0, **options
    )


def stations(count=30, n_times=24):
    sites = np.random.default_rng(1).uniform(0, 10, (count, 2))
    return mixed(sites=sites, n_times=n_times)


def on_globe(lon, lat=(-20, -10, 0, 10, 20)):
    ds = mixed((len(lat), len(lon))).rename(x="lon", y="lat")
    return ds.assign_coords(lon=np.array(lon, float), lat=np.array(lat, float))


def curvilinear(west=0):
    ds = mixed((8, 10))
    lon, lat = (west + 3 * ds.x + ds.y) % 360, 2 * ds.y - 0.5 * ds.x + 40
    return ds.assign_coords(lon=lon * 1.0, lat=lat).drop_vars(["x", "y"])


def listed(ds):
    return ds.stack(obs=["time", "site"]).reset_index("obs").drop_vars("site")


def drifters():
    times = np.arange(400) % 5
    return stations(400, None).rename(site="obs").assign_coords(time=("obs", times))


def dated(ds, **options):
    times = xr.date_range("2000-01-01", periods=ds.sizes["time"], freq="MS", **options)
    return ds.assign_coords(time=times)


def members():
    ds = mixed((6, 8))
    halves = ds.isel(time=slice(12)), ds.isel(time=slice(12, 24))
    return xr.concat([half.drop_vars("time") for half in halves], "member")


def uneven(ds):
    """Make the east ten times as rough as the west."""
    return ds * xr.where(ds.x < 5, 1, 10)


def with_gaps(ds, share=0.1, seed=0):
    rng = np.random.default_rng(seed)
    gappy = {n: np.where(rng.random(x.shape) > share, x, np.nan) for n, x in ds.items()}
    return ds.copy(data=gappy)


# The data, the arguments of fit, and the plots that make no sense there.
NO_TIME, NO_SPACE = ["series", "hovmoller"], ["maps", "hovmoller"]
GEOMETRIES = {
    "line": (lambda: mixed(30), {}, []),
    "grid": (lambda: mixed((6, 8)), {}, []),
    "cube": (lambda: mixed((4, 5, 6)), {}, []),
    "image": (lambda: mixed((20, 20), None).drop_vars(["x", "y"]), {}, NO_TIME),
    "one step": (lambda: mixed((20, 20), 1), {}, NO_TIME),
    "one row": (lambda: mixed((1, 30)), {}, []),
    "meridian": (lambda: on_globe([0, 10], range(30)).isel(lon=0), {}, []),
    "levels": (
        lambda: mixed((3, 5, 6)).rename(x="lon", y="lat", z="level"),
        {"space": ("level", "lat", "lon")},
        [],
    ),
    "curvilinear": (curvilinear, {"anomalies": "mean"}, []),
    "stations": (lambda: dated(stations()), {"anomalies": "season"}, []),
    "multi-index": (lambda: mixed((6, 8)).stack(site=["y", "x"]), {}, []),
    "unlocated": (
        lambda: stations().drop_vars(["x", "y"]),
        {"kernels": xsbss.Lag(1), "anomalies": "mean"},
        ["maps"],
    ),
    "sites": (lambda: stations(200, None), {}, NO_TIME),
    "sites on a line": (lambda: stations().drop_vars("y"), {"coords": "x"}, []),
    "table": (lambda: listed(stations()), {"anomalies": "mean"}, []),
    "drifters": (drifters, {}, []),
    "time series": (lambda: mixed(1, 200).isel(x=0, drop=True), {}, NO_SPACE),
    "pool": (members, {"pool": "member", "anomalies": "mean"}, []),
    "stack": (lambda: mixed((2, 6, 8)), {"stack": "z", "anomalies": "mean"}, []),
    "cftime": (
        lambda: dated(mixed((6, 8)), calendar="360_day"),
        {"anomalies": "season"},
        [],
    ),
    "durations": (
        lambda: mixed((6, 8)).assign_coords(time=pd.to_timedelta(range(24), "h")),
        {},
        [],
    ),
    "rank": (lambda: mixed((6, 8)), {"rank": 2}, []),
}

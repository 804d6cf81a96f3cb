"""Real records of several variables, and gaps to cut into them.

Beside the files that ``sources.py`` lists, DATA_FOLDER must hold these:

    kola_moss.nc                      R's StatDA (Kola Ecogeochemistry Project)
    beijing_air.nc                    Zhang and others (2017); UCI Machine Learning Repository
    jura.csv, meuse.csv               R's gstat and sp
    heights_monthly.nc                easyclimate's test data
    iberia_ncep.nc, iberia_cmip5.nc   climate4R.datasets
    hswm_d000000p000.g2.nc            Debian's libncarg-data (NCAR)
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sources import COADS, load


def _soil(name, x, y, metals):
    table = pd.read_csv(Path(os.environ["DATA_FOLDER"], name))
    logs = {metal: ("site", np.log(table[metal].to_numpy())) for metal in metals}
    return xr.Dataset(logs, {"x": ("site", table[x]), "y": ("site", table[y])})


def _merged(*parts):
    return xr.merge([load(file)[name] for file, name in parts], compat="override")


def moss():
    ds = load("kola_moss.nc")
    return np.log(ds / ds["Zn"]).drop_vars("Zn")


def air(first, last):
    """The logs of Beijing's pollutants, from one month to another."""
    return np.log(
        load("beijing_air.nc").sel(time=slice(f"2016-{first}", f"2016-{last}"))
    )


def _shallow_water():
    ds = load("hswm_d000000p000.g2.nc")
    cells = ds["grid_center_lon"].dims
    places = {
        k: (cells, np.degrees(ds[f"grid_center_{k}"].values)) for k in ("lat", "lon")
    }
    return (
        ds[["height", "relative", "divergence"]]
        .isel(time=-1, drop=True)
        .assign_coords(places)
    )


#: Each gives a Dataset with time first, if it has any, and the arguments of its fit.
RECORDS = {
    "Veneto weather": lambda: (load("veneto_weather.nc").isel(time=slice(300)), {}),
    "Beijing air": lambda: (air("03", "05"), {}),
    "Kola moss": lambda: (moss(), {}),
    "Jura soil": lambda: (
        _soil("jura.csv", "Xloc", "Yloc", ["Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn"]),
        {},
    ),
    "Meuse soil": lambda: (
        _soil("meuse.csv", "x", "y", ["cadmium", "copper", "lead", "zinc"]),
        {},
    ),
    "COADS ocean": lambda: (COADS.isel(COADSX=slice(60, 150)), {"anomalies": "mean"}),
    "monthly heights": lambda: (
        load("heights_monthly.nc").isel(time=slice(48)),
        {"anomalies": "month"},
    ),
    "Iberia, reanalysis": lambda: (load("iberia_ncep.nc").isel(time=slice(900)), {}),
    "Iberia, model": lambda: (load("iberia_cmip5.nc").isel(time=slice(360)), {}),
    "a storm": lambda: (
        _merged(*((f"{x}storm.cdf", x.lower()) for x in "PTUV")).rename(
            timestep="time"
        ),
        {},
    ),
    "a climate model": lambda: (
        _merged(
            *((f"{x}_rectilinear_grid_2D.nc", x) for x in ("tas", "uas", "vas"))
        ).isel(lon=slice(64)),
        {},
    ),
    "ERA-Interim": lambda: (
        load("eraint_uvz.nc").isel(month=0, level=1, longitude=slice(200), drop=True),
        {},
    ),
    "an atmosphere": lambda: (
        load("nc4uvt.nc")[[*"TUV"]].isel(time=0, lev=2, drop=True),
        {},
    ),
    "an ocean model": lambda: (load("pop.nc")[["t", "urot", "vrot"]], {}),
    "shallow water": lambda: (_shallow_water(), {}),
}

"""Covariates, real clouds, draws, cross-validation and anisotropy.

Most studies need DATA_FOLDER, with the files that ``records.py`` lists, and alboran_sst.nc
(AVHRR; Copernicus Marine, as in the example of DINEOF).
"""

import contextlib
import io
import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr
from common import main, progress, write_table
from sources import load

from xsbss import simulate
from xsbss._geostat import fitting
from xsbss.simulate import Matern

warnings.filterwarnings("ignore", "The gaps (of|hide)")


def rms(x):
    return float(np.sqrt(np.nanmean(np.square(x))))


def table(name):
    return pd.read_csv(Path(os.environ["DATA_FOLDER"], name))


def jura():
    """Return the mean absolute error of cadmium in ppm: alone, and given nickel and zinc."""
    soil = table("jura.csv")
    logs = np.log(soil[["Cd", "Ni", "Zn"]]).assign(x=soil["Xloc"], y=soil["Yloc"])
    model, new = logs[:259].to_xarray().sbss.fit(), logs[259:]
    found = model.predict(new), model.predict(new, given=new[["Ni", "Zn"]])
    return [abs(np.exp(x.mean["Cd"].values) - soil["Cd"][259:]).mean() for x in found]


def meuse_logs():
    soil = table("meuse.csv")
    logs = np.log(soil[["cadmium", "copper", "lead", "zinc"]])
    return logs.assign(river=np.sqrt(soil["dist"]), x=soil["x"], y=soil["y"])


def meuse(given):
    """Return the metals' error in standard deviations, over ten folds."""
    logs = meuse_logs().drop(columns=[] if given else "river")
    metals, errors = list(logs)[:4], []
    folds = np.random.default_rng(100).permutation(len(logs)) % 10
    for fold in range(10):
        model, new = logs[folds != fold].to_xarray().sbss.fit(), logs[folds == fold]
        found = model.predict(new, given=new[["river"]] if given else None).mean
        errors.append(found.to_dataframe()[metals] - new[metals])
    return (np.sqrt((pd.concat(errors) ** 2).mean()) / logs[metals].std()).mean()


def covariates():
    rows = [
        ["Jura cadmium, given nickel and zinc; MAE in ppm", *jura()],
        [
            "four Meuse metals, given the distance to the river; RMSE",
            meuse(False),
            meuse(True),
        ],
    ]
    rows = [[name, *(f"{x:.3f}" for x in errors)] for name, *errors in rows]
    write_table("covariates", ["case", "without `given`", "with `given`"], rows)


def alboran():
    ds = load("alboran_sst.nc")
    return ds["SST"].where(ds["mask"] == 1), ds["mask"] == 1


def clouded(sst, k):
    """Lay the clouds of three other days over the three clearest days.

    As k goes from 0 to 6, each of those days gets the clouds of all the seven others.
    """
    order, gappy = np.argsort(sst.isnull().sum(sst.dims[1:]).values), sst.copy()
    for clear, cloudy in zip(order[:3], np.roll(order[3:], -k), strict=False):
        gappy[clear] = sst[clear].where(sst[cloudy].notnull().values)
    return gappy


def by_dineof(gappy, sea):
    from pydineof import run_2D

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        return run_2D(gappy, mask=sea, nev=3, ncv=9, seed=0).reindex_like(gappy).values


def clouds():
    (sst, sea), every = alboran(), []
    for k in progress(range(7)):
        gappy = clouded(sst, k)
        found, hidden = gappy.sbss.fill(sea), sst.notnull() & gappy.isnull()
        share = hidden.sum(sea.dims) / sst.count(sea.dims) + 0 * sst
        errors = [by_dineof(gappy, sea), found.mean["SST"].values] - sst.values
        every.append(np.array([*errors, found.std["SST"], share])[:, hidden])
    *found, share = np.hstack(every)
    parts = {
        "under a third": (0, 1),
        "one to two thirds": (1, 2),
        "over two thirds": (2, 3),
    }
    rows = []
    for name, (low, high) in (parts | {"all": (0, 3)}).items():
        theirs, ours, std = np.array(found)[:, (low < 3 * share) & (3 * share <= high)]
        figures = rms(theirs), rms(ours), np.mean(abs(ours) <= 1.96 * std)
        rows.append([name, f"{len(std):,}", *(f"{x:.3f}" for x in figures)])
    header = ["share of the day hidden", "values", "pyDINEOF", "xsbss", "coverage"]
    write_table("clouds", header, rows)


def over_holes(found, truth, holes, rng):
    """Say if each hole's mean lies in its interval: from draws, and as if independent."""
    draws, mean, std = (
        x[truth.name].values for x in (found.draw(200, rng), found.mean, found.std)
    )
    for hole in holes:
        true, (low, high) = (
            truth.values[hole].mean(),
            np.quantile(draws[:, *hole].mean(1), [0.025, 0.975]),
        )
        half = 1.96 * rms(std[hole]) / len(hole[0]) ** 0.5
        yield low <= true <= high, abs(mean[hole].mean() - true) <= half


def simulated_holes(rng, side, n_times, both):
    fields = [Matern(1.5, 2), Matern(0.5, 4)]
    truth = simulate.fields(
        fields, shape=(40, 40), n_times=n_times, autocorrelation=[0.7, 0.3], rng=rng
    )
    hidden, holes = np.zeros(truth["v1"].shape, bool), []
    for start in range(1, n_times - side[0], side[0] + 3):
        own, (i, j) = np.zeros_like(hidden), rng.integers(0, 40 - side[1], 2)
        own[start : start + side[0], i : i + side[1], j : j + side[1]] = True
        hidden, holes = hidden | own, [*holes, np.nonzero(own)]
    kept = truth["v1"].copy(data=~hidden)
    gappy = truth.where(kept) if both else truth.assign(v1=truth["v1"].where(kept))
    return over_holes(gappy.sbss.fill(), truth["v1"], holes, rng)


def real_holes(rng, k):
    sst, _ = alboran()
    gappy = clouded(sst, k)
    hidden, holes = (sst.notnull() & gappy.isnull()).values, []
    for day, own in enumerate(hidden):
        labels, _ = scipy.ndimage.label(own)
        for label in np.flatnonzero(np.bincount(labels.ravel())[1:] >= 20):
            i, j = np.nonzero(labels == label + 1)
            holes.append((0 * i + day, i, j))
    where = sst.copy(data=hidden).rename(None)
    return over_holes(gappy.sbss.fill(where), sst, holes, rng)


def draws():
    rng, rows = np.random.default_rng(101), []
    cases = {
        "simulated, 5 × 5 cells": (
            8,
            lambda _: simulated_holes(rng, (1, 5), 100, True),
        ),
        "simulated, 14 × 14 cells": (
            8,
            lambda _: simulated_holes(rng, (1, 14), 100, True),
        ),
        "the same, in one variable of two": (
            8,
            lambda _: simulated_holes(rng, (1, 14), 100, False),
        ),
        "simulated, 6 × 6 cells for 6 steps": (
            12,
            lambda _: simulated_holes(rng, (6, 6), 150, True),
        ),
        "Alboran Sea, real clouds of 20 cells or more": (
            7,
            lambda k: real_holes(rng, k),
        ),
    }
    for name, (runs, case) in progress(cases.items()):
        held = np.array([x for k in range(runs) for x in case(k)])
        rows.append([name, len(held), *(f"{x:.2f}" for x in held.mean(axis=0))])
    write_table("draws", ["holes", "number", "from draws", "as if independent"], rows)


def optimism():
    """Compare cross_validate with a new fit for each fold, on the Meuse metals."""
    rng, rows = np.random.default_rng(102), []
    for sites in progress([30, 60, 155]):
        ratios = []
        for seed in range(4):
            ds = meuse_logs().drop(columns="river").sample(sites, random_state=rng)
            ds = ds.reset_index(drop=True).to_xarray().set_coords(["x", "y"])
            kept = ds.sbss.fit().cross_validate("sites", 10, seed)["rmse"]
            folds = (
                np.random.default_rng(seed).permutation(sites) % 10
            )  # The same folds.
            parts = [
                (ds.isel(index=folds != i), ds.isel(index=folds == i))
                for i in range(10)
            ]
            errors = xr.concat(
                [x.sbss.fit().predict(new).mean - new for x, new in parts], "index"
            )
            ratios.append(
                (kept / np.sqrt((errors**2).mean()).to_dataarray()).mean().item()
            )
        rows.append([sites, f"{np.mean(ratios):.2f}"])
    write_table("optimism", ["sites", "RMSE ÷ RMSE with refitting"], rows)


def stretched(rng, sites, factors, angle):
    """Return fields that are isotropic at the true places, and the same at stretched ones."""
    true = rng.uniform(0, 30, (sites, len(factors))) / factors
    ds = simulate.fields(
        [Matern(1.5, 1), Matern(0.5, 2), Matern(1, 0.7)], sites=true, rng=rng
    )
    x, y, *z = (true * factors).T
    turned = (x + 1j * y) * np.exp(1j * np.radians(angle))
    seen = zip("xyz", [turned.real, turned.imag, *z], strict=False)
    return ds, ds.assign_coords({name: ("site", x) for name, x in seen})


def anisotropy():
    cases = {
        "isotropic, 150 sites": (150, [2, 2], 0),
        "isotropic, 600 sites": (600, [2, 2], 0),
        "5 : 1 along x, 600 sites": (600, [5, 1], 0),
        "5 : 1 at 30°, 600 sites": (600, [5, 1], 30),
        "5 : 1 at 30°, 150 sites": (150, [10, 2], 30),
        "10 : 10 : 1 in three dimensions, 600 sites": (600, [10, 10, 1], 0),
    }
    rng, rows = np.random.default_rng(103), []

    def error(ds):
        known, new = ds.isel(site=slice(400, None)), ds.isel(site=slice(400))
        found = known.sbss.fit(coords=[x for x in "xyz" if x in ds.coords]).predict(new)
        return rms(
            ((found.mean - new) / ds.std()).to_dataarray()
        ), "Anisotropy" in repr(found)

    for name, (sites, factors, angle) in progress(cases.items()):
        runs = []
        for _ in range(8):
            true, seen = stretched(rng, sites + 400, np.array(factors), angle)
            with mock.patch.object(fitting, "_ROUNDS", 0):
                best, plain = error(true)[0], error(seen)[0]
            ours, kept = error(seen)
            runs.append([plain / best, ours / best, kept])
        plain, ours, kept = np.mean(runs, axis=0)
        rows.append([name, f"{plain:.3f}", f"{ours:.3f}", f"{8 * kept:.0f} of 8"])
    write_table(
        "anisotropy",
        ["fields", "taken as isotropic", "xsbss", "anisotropy found"],
        rows,
    )


if __name__ == "__main__":
    main(covariates, clouds, draws, optimism, anisotropy)

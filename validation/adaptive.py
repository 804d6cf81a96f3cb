"""The adaptive method beside the settings of Muehlmann and others (2023), section 4.2.

Three more rows of real data need DATA_FOLDER, a folder that holds veneto_weather.nc
(from R's SpaceTimeBSS) and, from Debian's libncarg-data, Pstorm.cdf and
tas_rectilinear_grid_2D.nc with their siblings.
"""

import functools
import itertools
import os
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import xarray as xr
from common import main, progress, save_figure, write_table

import xsbss
from xsbss import Lag, Ring, simulate
from xsbss.simulate import Matern, WhiteNoise

RINGS = [Ring(0, 1), Ring(1, 2), Ring(2, 3)]
LAGS = [Lag(1), Lag(2), Lag(3)]
PRODUCTS = [ring * lag for ring in RINGS for lag in LAGS]
SETTINGS = {
    "stAMUSE.t": LAGS[:1],
    "stSOBI.t": LAGS,
    "stAMUSE.s": RINGS[:1],
    "stSOBI.s": RINGS,
    "stAMUSE.st": PRODUCTS[:1],
    "stSOBI.st": PRODUCTS,
    "stSOBI.st2": RINGS + LAGS + PRODUCTS,
}
RUNS = 200


def error(ds, **arguments):
    return xsbss.mdi(ds.sbss.fit(**arguments).unmixing, simulate.true_mixing(ds))


def paper_sites(rng):
    """100 of the points of a quarter-unit grid on a square of side 10."""
    return np.transpose(np.divmod(rng.choice(1600, 100, replace=False), 40)) / 4 + 0.25


def paper():
    rng, rows = np.random.default_rng(8), []
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.6), sharey=True, layout="constrained"
    )
    for ax, domain in zip(axes, ("scattered", "grid"), strict=True):
        means = []
        for model in progress(range(1, 7)):
            errors = []
            for _ in range(RUNS):
                where = (
                    {"shape": (10, 10)}
                    if domain == "grid"
                    else {"sites": paper_sites(rng)}
                )
                ds = simulate.space_time(model, n_times=200, rng=rng, **where)
                errors.append(
                    [error(ds, kernels=kernels) for kernels in SETTINGS.values()]
                )
                errors[-1].append(
                    error(ds, kernels=SETTINGS["stSOBI.st2"], method="adaptive")
                )
                errors[-1].append(error(ds, method="adaptive"))
            means.append(mean := np.mean(errors, axis=0))
            ratios = mean[-2] / mean[:-2].min(), mean[-2] / mean[-3]
            rows.append(
                [
                    domain,
                    model,
                    *(f"{x:.3f}" for x in mean),
                    *(f"{x:.2f}" for x in ratios),
                ]
            )
        means = np.array(means)
        overall = scipy.stats.gmean(means[:, -2] / means[:, -3])
        rows.append([domain, "geometric mean", *[""] * 10, f"**{overall:.2f}**"])
        for name, column in zip(SETTINGS, means.T, strict=False):
            ax.plot(np.arange(1, 7), column, ".-", linewidth=0.8, label=name)
        ax.plot(np.arange(1, 7), means[:, -2], "ko-", label="adaptive")
        ax.set(title=domain, xlabel="model", yscale="log")
    axes[0].set_ylabel("mean MDI")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside right", frameon=False
    )
    save_figure(figure, "adaptive")
    ours = ["adaptive", "adaptive, default kernels", "÷ best of seven", "÷ stSOBI.st2"]
    write_table("adaptive_paper", ["sites", "model", *SETTINGS, *ours], rows)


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


def standardised(sources, rng):
    sources = [(field - np.nanmean(field)) / np.nanstd(field) for field in sources]
    return remixed(xr.DataArray(sources, dims=["source", "time", "y", "x"]), rng)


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


OTHERS = {
    "eight sources": eight_sources,
    "three signals, two noise fields": lambda rng: mixture(
        [*THREE, WhiteNoise(), WhiteNoise()], [0.7, 0.3, 0.5, 0, 0], rng
    ),
    "a land mask": land,
    "a land mask, and 25% gaps that change in time": lambda rng: land(rng, 0.25),
    "t margins with 4 degrees of freedom": heavy_tails,
    "space alone, 60 × 60": lambda rng: simulate.fields(THREE, shape=(60, 60), rng=rng),
    "a short record, 5 × 5 × 12 steps": lambda rng: mixture(
        THREE, [0.7, 0.3, 0.5], rng, (5, 5), 12
    ),
    "weakly correlated fields": lambda rng: mixture(
        [Matern(0.5, 0.3), Matern(0.5, 0.4), Matern(0.5, 0.5)], [0.2, 0, 0.1], rng
    ),
    "real ocean fields, less their annual cycle": oceans,
    "real ocean fields, raw": lambda rng: oceans(rng, raw=True),
}
if "DATA_FOLDER" in os.environ:
    OTHERS["real weekly weather at 72 stations"] = stations
    OTHERS["a climate model's monthly fields, less their time mean"] = model_output
    OTHERS["real fields of a storm, 16 × 11 × 21 steps"] = storms


def signal_error(ds, method):
    """Return the MDI; of the signals alone where noise fields cannot be told apart."""
    gain = ds.sbss.fit(method=method).unmixing.values @ simulate.true_mixing(ds).values
    if len(gain) != 5:
        return xsbss.mdi(gain, np.eye(len(gain)))
    shares = gain[:3] ** 2 / (gain[:3] ** 2).sum(axis=1, keepdims=True)
    return np.sqrt((3 - shares[:, :3].max(axis=1).sum()) / 2)


def others(runs=100):
    rng, rows = np.random.default_rng(9), []
    for name, draw in progress(OTHERS.items()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            datasets = (draw(rng) for _ in range(runs))
            errors = [
                [signal_error(ds, m) for m in ("sobi", "adaptive")] for ds in datasets
            ]
        sobi, adaptive = np.mean(errors, axis=0)
        fell_back = sum("no stable solution" in str(w.message) for w in caught)
        rows.append(
            [
                name,
                f"{sobi:.3f}",
                f"{adaptive:.3f}",
                f"{adaptive / sobi:.2f}",
                fell_back,
            ]
        )
    write_table(
        "adaptive_others", ["data", "sobi", "adaptive", "ratio", "fell back"], rows
    )


def cost():
    def seconds(ds, **arguments):
        times = []
        for _ in range(5):
            start = time.perf_counter()
            ds.sbss.fit(progress=False, **arguments)
            times.append(time.perf_counter() - start)
        return min(times)

    rng, rows = np.random.default_rng(10), []
    st2 = SETTINGS["stSOBI.st2"]
    cases = [
        (
            "the paper's 100 sites × 200 steps",
            3,
            simulate.space_time(3, n_times=200, sites=paper_sites(rng), rng=rng),
            st2,
        )
    ]
    for p, (steps, *shape) in itertools.product(
        (3, 8), ((100, 25, 25), (100, 90, 180))
    ):
        fields = [Matern(0.5, scale) for scale in np.linspace(0.5, 3, p)]
        ds = mixture(fields, np.linspace(0.8, 0.1, p), rng, shape, steps)
        cases.append((f"{shape[0]} × {shape[1]} × {steps} steps", p, ds, None))
    for name, p, ds, kernels in cases:
        sobi, adaptive = (
            seconds(ds, kernels=kernels, method=m) for m in ("sobi", "adaptive")
        )
        rows.append(
            [name, p, f"{sobi:.3f} s", f"{adaptive:.3f} s", f"{adaptive / sobi:.1f}"]
        )
    write_table(
        "adaptive_cost", ["data", "variables", "sobi", "adaptive", "ratio"], rows
    )


if __name__ == "__main__":
    main(paper, others, cost)

"""The adaptive method beside the settings of Muehlmann and others (2023), section 4.2."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import xarray as xr
from common import main, progress, save_figure, transposed, write_table
from sources import paper_sites

import xsbss
from xsbss import Lag, Ring, simulate
from xsbss.simulate import Matern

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
                    f"model {model}",
                    *(f"{x:.3f}" for x in mean),
                    *(f"{x:.2f}" for x in ratios),
                ]
            )
        means = np.array(means)
        overall = scipy.stats.gmean(means[:, -2] / means[:, -3])
        ours = (
            "adaptive",
            "adaptive, default kernels",
            "÷ best of seven",
            "÷ stSOBI.st2",
        )
        header, lines = transposed([domain, *SETTINGS, *ours], rows[-len(means) :])
        lines.append(
            ["its geometric mean", f"**{overall:.2f}**", *[""] * (len(means) - 1)]
        )
        write_table(f"adaptive_{domain}", header, lines)
        for name, column in zip(SETTINGS, means.T, strict=False):
            ax.plot(np.arange(1, 7), column, ".-", linewidth=0.8, label=name)
        ax.plot(np.arange(1, 7), means[:, -2], "ko-", label="adaptive")
        ax.set(title=domain, xlabel="model", yscale="log")
    axes[0].set_ylabel("mean MDI")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside right", frameon=False
    )
    save_figure(figure, "adaptive")


def with_gaps(rng):
    ds = simulate.space_time(4, shape=(10, 10), n_times=200, rng=rng)
    return ds.where(rng.random(ds["v1"].shape) > 0.2)


def moving_sensors(rng):
    """Return 20 days of 150 observations, which are at new places every day."""
    fields = [Matern(1.5, 1), Matern(1, 1.5), Matern(0.5, 2)]
    days = [
        simulate.fields(
            fields, sites=rng.uniform(0, 8, (150, 2)), mixing=np.eye(3), rng=rng
        ).assign_coords(time=("site", np.full(150, day)))
        for day in range(20)
    ]
    return xr.concat(days, "site", data_vars="all", coords="minimal", compat="override")


def irregular(runs=30):
    rng, rows = np.random.default_rng(19), []
    cases = {
        "model 4 with 20% gaps, stSOBI.st2": (with_gaps, SETTINGS["stSOBI.st2"]),
        "moving sensors, default kernels": (moving_sensors, None),
    }
    methods = "sobi", "adaptive"
    for name, (draw, kernels) in progress(cases.items()):
        datasets = (draw(rng) for _ in range(runs))
        errors = [
            [error(ds, kernels=kernels, method=x) for x in methods] for ds in datasets
        ]
        rows.append([name, *(f"{x:.3f}" for x in np.mean(errors, axis=0))])
    write_table("adaptive_irregular", ["data", *methods], rows)


if __name__ == "__main__":
    main(paper, irregular)

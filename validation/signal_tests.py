"""Level and power of the tests for the number of signals.

The first four studies repeat section 4 of Muehlmann and others (2024).
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import xarray as xr
from common import main, progress, save_figure, write_table

from xsbss import Anomalies, Lag, LagRing, Ring, Shift, simulate
from xsbss.simulate import Matern, WhiteNoise

SIGNALS = [Matern(3, 2), Matern(2, 1.5), Matern(1, 1)]
NOISE = [WhiteNoise()] * 2
KERNELS = {1: [Ring(0, 2)], 2: [Ring(0, 2), Ring(2, 4), Ring(4, 6)]}

# With 59 resamples a p-value can be exactly 0.05, so their number adds no bias.
RESAMPLES = 59
TESTS = {
    "asymptotic": ("asymptotic", None),
    "parametric, blocks": ("parametric", {"space": 10}),
    "permute, blocks": ("permute", {"space": 10}),
    "parametric": ("parametric", None),
    "permute": ("permute", None),
}

# The paper's rates for q = 3, in the order of TESTS.
TABLE_1 = {
    (30, "uniform", 1): [0.041, 0.048, 0.050, 0.042, 0.045],
    (30, "uniform", 2): [0.042, 0.058, 0.059, 0.044, 0.051],
    (30, "skew", 1): [0.042, 0.059, 0.058, 0.050, 0.049],
    (30, "skew", 2): [0.029, 0.051, 0.052, 0.039, 0.035],
    (40, "uniform", 1): [0.055, 0.056, 0.063, 0.052, 0.056],
    (40, "uniform", 2): [0.048, 0.066, 0.061, 0.055, 0.052],
    (40, "skew", 1): [0.045, 0.056, 0.055, 0.050, 0.048],
    (40, "skew", 2): [0.040, 0.064, 0.065, 0.048, 0.050],
}
TABLE_3 = {1: [0.044, 0.056, 0.040], 2: [0.043, 0.059, 0.048]}


def samples(fields, side, pattern, runs, rng):
    """Yield independent Datasets; the sites are drawn anew for every 100."""
    for _ in range(runs // 100):
        sites = rng.uniform(0, side, (side**2, 2))
        if pattern == "skew":
            sites[:, 0] = side * rng.beta(2, 5, side**2)
        ds = simulate.fields(
            fields, sites=sites, n_times=100, mixing=np.eye(len(fields)), rng=rng
        )
        yield from (ds.isel(time=t, drop=True) for t in range(100))


def rejects(model, q, method, block, rng):
    test = model.test_n_signals(q, method, block=block, n_resamples=RESAMPLES, rng=rng)
    return test.pvalue <= 0.05


def rates(datasets, kernels, tests, rng, resampled=300, others=30):
    """Return {(test, q): rate}. Resampling tests run on the first datasets only."""
    found = {}
    for run, ds in enumerate(datasets):
        model = ds.sbss.fit(kernels=kernels)
        for name, q in itertools.product(tests, (2, 3, 4)):
            if name == "asymptotic" or run < (resampled if q == 3 else others):
                found.setdefault((name, q), []).append(
                    rejects(model, q, *TESTS[name], rng)
                )
    return {key: np.mean(values) for key, values in found.items()}


def write_levels(name, tests, studies):
    """Each study is its design, its rates, and the paper's for q = 3."""
    rows = []
    for design, found, paper in studies:
        rows.append([design, *(f"{found[test, 3]:.3f}" for test in tests)])
        rows.append(["*the paper*", *(f"*{rate:.3f}*" for rate in paper)])
    for label, q, worst in ("q = 2, the least", 2, min), ("q = 4, the most", 4, max):
        ends = (worst(found[test, q] for _, found, _ in studies) for test in tests)
        rows.append([f"**{label}**", *(f"{rate:.{2 + (q == 4)}f}" for rate in ends)])
    write_table(name, ["design", *tests], rows)


def rings(setting):
    return "one ring" if len(KERNELS[setting]) == 1 else "three rings"


def table_1():
    rng, studies = np.random.default_rng(1), []
    for (side, pattern, setting), paper in progress(TABLE_1.items()):
        datasets = samples(SIGNALS + NOISE, side, pattern, 1000, rng)
        found = rates(datasets, KERNELS[setting], TESTS, rng)
        studies.append((f"side {side}, {pattern}, {rings(setting)}", found, paper))
    write_levels("signal_table_1", TESTS, studies)


def not_gaussian(ds):
    """Give the signals t margins with 5, 6 and 7 degrees, and make the noise exponential."""
    margins = [*map(scipy.stats.t, (5, 6, 7)), scipy.stats.expon, scipy.stats.expon]
    pairs = zip(ds.data_vars.items(), margins, strict=True)
    return ds.copy(
        data={n: m.ppf(scipy.stats.norm.cdf(x.values)) for (n, x), m in pairs}
    )


def table_3():
    rng, studies = np.random.default_rng(3), []
    tests = ["asymptotic", "permute, blocks", "permute"]
    for setting, paper in progress(TABLE_3.items()):
        datasets = map(not_gaussian, samples(SIGNALS + NOISE, 30, "uniform", 1000, rng))
        found = rates(datasets, KERNELS[setting], tests, rng)
        studies.append((rings(setting), found, paper))
    write_levels("signal_table_3", tests, studies)


def power():
    rng, ranges = np.random.default_rng(4), [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.8]
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for side, colour in (30, "C0"), (40, "C1"):
        curves = []
        for scale in progress(ranges):
            fields = [
                *SIGNALS,
                Matern(0.5, scale) if scale else WhiteNoise(),
                WhiteNoise(),
            ]
            datasets = samples(fields, side, "uniform", 200, rng)
            models = [ds.sbss.fit(kernels=KERNELS[1]) for ds in datasets]
            methods = "asymptotic", "parametric"
            curves.append(
                [
                    np.mean([rejects(m, 3, x, None, rng) for m in models])
                    for x in methods
                ]
            )
        for curve, method, style in zip(
            np.transpose(curves), methods, ("o-", "x--"), strict=True
        ):
            ax.plot(
                ranges, curve, style, color=colour, label=f"{side} × {side}, {method}"
            )
            print(side, method, curve)
    ax.axhline(0.05, color="0.5", linestyle=":")
    ax.set(xlabel="range of the fourth field", ylabel="rate at which q = 3 is rejected")
    ax.legend(frameon=False)
    save_figure(figure, "power")


def estimator():
    rng, rows = np.random.default_rng(5), []
    for side, setting in progress(itertools.product((30, 40), KERNELS)):
        found = {"asymptotic": [], "parametric": []}
        fields = SIGNALS + [WhiteNoise()] * 7
        for run, ds in enumerate(samples(fields, side, "uniform", 500, rng)):
            model = ds.sbss.fit(kernels=KERNELS[setting])
            for method in found if run < 50 else ["asymptotic"]:
                estimate = model.estimate_n_signals(
                    0.0501, method, n_resamples=RESAMPLES, rng=rng
                )
                found[method].append(estimate.n_signals)
        for method, counts in found.items():
            shares = (np.mean(np.sign(np.subtract(counts, 3)) == s) for s in (-1, 0, 1))
            rows.append(
                [
                    f"side {side}, {rings(setting)}",
                    method,
                    *(f"{x:.3f}" for x in shares),
                ]
            )
    write_table(
        "signal_estimator", ["design", "test", "too low", "right", "too high"], rows
    )


def monthly(rng, gaps):
    """Two signals and two noise fields over 4 years on 12 × 14 cells, a third of them land."""
    ds = simulate.fields(
        [Matern(1, 1.5), Matern(0.5, 1), *NOISE],
        shape=(12, 14),
        n_times=48,
        autocorrelation=[0.6, 0.3, 0, 0],
        rng=rng,
    )
    ds["time"] = xr.date_range("2000", periods=48, freq="MS")
    ds = ds.where(np.hypot(ds["x"] - 4, ds["y"] - 4) > 4.2)
    return ds.map(lambda x: x.where(rng.random(x.shape) >= gaps))


def by_user(ds):
    return ds.groupby("time.month") - ds.groupby("time.month").mean()


def space_time():
    weights = xr.DataArray(np.linspace(0.1, 1, 12), dims="y")
    overlapping = [Shift(1), Ring(0, 1.5), Lag(1), LagRing(0, 2)]
    yearly = [Shift(1), Lag(1), Lag(12), Shift(1) * Lag(12)]
    cases = {
        "no gaps": (0, None, {}),
        "gaps and weights": (0.05, None, {"weights": weights}),
        "gaps, overlapping kernels, plain scatter": (
            0.05,
            None,
            {"kernels": overlapping, "scatter": "plain"},
        ),
        'gaps, `anomalies="mean"`': (0.05, None, {"anomalies": "mean"}),
        'gaps, weights, `anomalies="month"`, `Lag(12)`': (
            0.05,
            None,
            {"anomalies": "month", "weights": weights, "kernels": yearly},
        ),
        "gaps, monthly means removed by the user, `Lag(12)`": (
            0.05,
            by_user,
            {"kernels": yearly},
        ),
    }
    levels("signal_space_time", cases, 600, np.random.default_rng(6))


def warming(ds):
    """Give each site a trend and an annual cycle of its own."""
    years = xr.Variable("time", np.arange(48) / 12)
    return ds + (ds["x"] - 5) * years / 9 + np.sin(ds["y"]) * np.cos(2 * np.pi * years)


def anomalies():
    yearly = [Shift(1), Lag(1), Lag(12), Shift(1) * Lag(12)]
    weights = xr.DataArray(np.linspace(0.1, 1, 12), dims="y")
    early = slice("2000", "2002")
    recipes = {
        "a trend": (0, None, Anomalies(trend=True), {}),
        "a period": (0, None, Anomalies(period=slice("2000")), {}),
        "2 harmonics, gaps": (0.05, None, Anomalies(harmonics=2), {}),
        "months and a trend, `Lag(12)`": (
            0,
            warming,
            Anomalies("month", trend=True),
            {"kernels": yearly},
        ),
        "months and a period, `Lag(12)`, gaps": (
            0.05,
            None,
            Anomalies("month", period=early),
            {"kernels": yearly},
        ),
        "3 harmonics, a trend and a period, gaps and weights": (
            0.05,
            warming,
            Anomalies(harmonics=3, trend=True, period=early),
            {"weights": weights},
        ),
    }
    cases = {
        name: (gaps, prepare, {"anomalies": recipe, **arguments})
        for name, (gaps, prepare, recipe, arguments) in recipes.items()
    }
    levels("signal_anomalies", cases, 1500, np.random.default_rng(8))


def levels(table, cases, runs, rng):
    """Write the rates for the true q. The resampling tests take the first 300 runs."""
    tests = {"asymptotic": ("asymptotic", None), "permute": ("permute", None)}
    tests["parametric, blocks"] = ("parametric", {"time": 10, "y": 5, "x": 5})
    rows = []
    for name, (gaps, prepare, arguments) in progress(cases.items()):
        found = {test: [] for test in tests}
        for run in range(runs):
            ds = monthly(rng, gaps)
            model = (prepare(ds) if prepare else ds).sbss.fit(**arguments)
            for test in tests if run < 300 else ["asymptotic"]:
                found[test].append(rejects(model, 2, *tests[test], rng))
        rows.append([name, *(f"{np.mean(values):.3f}" for values in found.values())])
    write_table(table, ["data", *tests], rows)


def stations(runs=200):
    """Write the rates for the true q at scattered sites with weights or a baseline."""
    rng, rows = np.random.default_rng(18), []
    fields = [Matern(1, 2), Matern(0.5, 1), *NOISE]
    weights = xr.DataArray(np.linspace(2, 9, 144), dims="site")
    centred = {"anomalies": "mean", "kernels": [Ring(0, 1), Lag(1)]}
    cases = {
        "weights": (None, {"weights": weights}, {"space": 4}),
        '8 steps, `anomalies="mean"`': (8, centred, {"space": 4, "time": 3}),
    }
    for name, (n_times, arguments, block) in progress(cases.items()):
        tests, found = [("asymptotic", None), ("permute", block)], []
        for _ in range(runs):
            sites = rng.uniform(0, 12, (144, 2))
            ds = simulate.fields(fields, sites=sites, n_times=n_times, rng=rng)
            model = ds.sbss.fit(**arguments)
            found.append([rejects(model, 2, *test, rng) for test in tests])
        rows.append([name, *(f"{x:.3f}" for x in np.mean(found, axis=0))])
    write_table("signal_stations", ["data", "asymptotic", "permute, blocks"], rows)


def uneven_cases(rng):
    """Yield white noise as it comes in real data, and the arguments to fit it with."""

    def noise(**sizes):
        coords = {dim: np.arange(size) for dim, size in sizes.items()}
        values = rng.standard_normal((3, *sizes.values()))
        fields = {n: (list(sizes), x) for n, x in zip("abc", values, strict=True)}
        return xr.Dataset(fields, coords)

    ds = noise(time=24, y=20, x=20)
    ramp, down = 1 + ds["y"] * 2 / 19, 3 - ds["y"] * 2 / 19
    gappy = ds.map(lambda x: x.where(rng.random(x.shape) > 0.1))
    yield "even", ds, {}
    yield "threefold across the map", ds * ramp, {}
    yield "the same, on one map", (ds * ramp).isel(time=0, drop=True), {}
    yield (
        "the same, with gaps, weights and anomalies",
        gappy * ramp,
        {"anomalies": "mean", "weights": ramp},
    )
    own = xr.Dataset({"a": ramp, "b": down, "c": 1 + ds["x"] * 2 / 19})
    yield "threefold, each variable in its own way", ds * own, {}
    yield "threefold with the season", ds * (2 + np.sin(ds["time"] * np.pi / 6)), {}
    yield "tenfold in a twentieth of the map", ds * (1 + 9 * (ds["y"] == 7)), {}
    x, y = rng.beta(2, 5, (2, 100))
    stations = noise(time=60, site=100).assign_coords(x=("site", x), y=("site", y))
    spread = xr.DataArray(rng.uniform(1, 3, 100), dims="site")
    yield "threefold from station to station", stations * spread, {}
    ds, pool = noise(member=3, time=12, y=20, x=20), {"pool": "member"}
    yield "means over time and members removed", ds - ds.mean(["time", "member"]), pool
    yield "the ensemble mean removed", ds - ds.mean("member"), pool
    both = pool | {"anomalies": "mean"}
    yield (
        "the same, threefold and with anomalies",
        (ds - ds.mean("member")) * ramp,
        both,
    )


def uneven(runs=1000, resampled=200):
    """Write the rates on pure noise, and what they would be without the corrections."""
    rng, found = np.random.default_rng(14), {}
    for run in progress(range(runs)):
        for name, ds, arguments in uneven_cases(rng):
            model = ds.sbss.fit(**arguments)
            test = model.test_n_signals(0)
            plain, asymptotic, permute = found.setdefault(name, ([], [], []))
            plain.append(scipy.stats.chi2.sf(test.statistic, test.df) <= 0.05)
            asymptotic.append(test.pvalue <= 0.05)
            if run < resampled:
                permute.append(rejects(model, 0, "permute", None, rng))
    rows = [[name, *(f"{np.mean(x):.3f}" for x in found[name])] for name in found]
    write_table("signal_uneven", ["noise", "plain χ²", "asymptotic", "permute"], rows)


if __name__ == "__main__":
    main(table_1, table_3, power, estimator, space_time, anomalies, stations, uneven)

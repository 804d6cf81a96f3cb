"""The crosstalk beside the true errors, and the level and power of the diagnosis.

The real sources need DATA_FOLDER, as in sources.py.
"""

import warnings
from functools import partial

import numpy as np
import xarray as xr
from common import main, progress, transposed, write_table
from scipy.optimize import linear_sum_assignment
from sources import DEPENDENT, REAL, remixed

from xsbss import Anomalies, Lag, Shift, simulate
from xsbss.simulate import Matern, WhiteNoise

RUNS = 100

#: Each field's covariance in space, and its correlation from one step to the next.
ROUGH, SMOOTH, NOISE = (Matern(0.5, 1), 0.3), (Matern(1.5, 3), 0.8), (WhiteNoise(), 0)
DISTINCT = [SMOOTH, ROUGH, NOISE]
TWINS = {"rough": [ROUGH, ROUGH, NOISE], "smooth": [SMOOTH, SMOOTH, NOISE]}


def sources(fields, rng, shape=None, sites=None, n_times=None):
    """Return unmixed fields, as a DataArray (source, ...)."""
    covariances, phi = zip(*fields, strict=True)
    ds = simulate.fields(
        covariances,
        shape=shape,
        sites=sites and rng.uniform(0, np.sqrt(sites), (sites, 2)),
        n_times=n_times,
        autocorrelation=phi if n_times else 0,
        mixing=np.eye(len(fields)),
        rng=rng,
    )
    return ds.to_dataarray("source").drop_vars("source")


def monthly(fields, rng):
    """Eight years with land and gaps, on top of a map, an annual cycle and a trend."""
    z = sources(fields, rng, shape=(16, 16), n_times=96)
    t = xr.DataArray(np.arange(96), dims="time")
    z = z + np.sin(z["x"]) * (1 + np.cos(t * np.pi / 6)) + z["y"] * t / 500
    z = z.where(np.hypot(z["x"] - 4, z["y"] - 5) > 4).where(
        rng.random(z.shape[1:]) > 0.2
    )
    return z.assign_coords(time=xr.date_range("2000", periods=96, freq="MS"))


ANOMALIES = {"anomalies": Anomalies("month", trend=True)}
GRID = partial(sources, shape=(60, 60))
CUBE = partial(sources, shape=(16, 16), n_times=100)
SITES = partial(sources, sites=1600)
STATIONS = partial(sources, sites=60, n_times=400)

#: How to draw the sources, and the arguments of the fit.
SETTINGS = {
    "grid": (GRID, {}),
    "scattered sites": (SITES, {}),
    "grid and time": (CUBE, {}),
    "stations and time": (STATIONS, {}),
    "gaps and anomalies": (monthly, ANOMALIES),
    "a series": (partial(sources, shape=1, n_times=2000), {}),
    "grid, amuse": (GRID, {"method": "amuse"}),
    "grid, differences": (GRID, {"scatter": "difference"}),
    "grid, adaptive": (GRID, {"method": "adaptive"}),
    "grid and time, differences": (CUBE, {"scatter": "difference"}),
    "gaps and anomalies, adaptive": (monthly, ANOMALIES | {"method": "adaptive"}),
}


def true_shares(model, ds):
    """Return how much of each component's variance is that of the wrong sources."""
    shares = (model.unmixing.values @ simulate.true_mixing(ds).values) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    return 1 - shares[linear_sum_assignment(shares, maximize=True)]


def study(draw, rng, **arguments):
    """Return how often the summary doubts and the fit warns, and two medians.

    The rates are text. The medians are those of the true and of the stated crosstalk.
    """
    found = []
    for _ in range(RUNS):
        ds = draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = ds.sbss.fit(**arguments)
        warned = any("cannot tell apart" in str(x.message) for x in caught)
        stated = model.crosstalk.sum("component_other").mean()
        doubted = any(x in repr(model) for x in ("up roughly", "not hold up"))
        found.append([doubted, warned, true_shares(model, ds).mean(), stated])
    rates = " / ".join(f"{x:.0%}" for x in np.mean(found, axis=0)[:2])
    return rates, *np.median(found, axis=0)[2:]


def mixed(draw, fields, rng):
    return remixed(draw(fields, rng), rng)


def crosstalk_rows(settings):
    rng, warned, ratios = np.random.default_rng(11), [], []
    for name, (draw, arguments) in progress(settings.items()):
        found = [
            study(partial(mixed, draw, fields), rng, **arguments)
            for fields in (*TWINS.values(), DISTINCT)
        ]
        warned.append([name, *(rates for rates, _, _ in found)])
        ratios.append([name, *(f"{stated / true:.1f}" for _, true, stated in found)])
    return warned, ratios


def crosstalk():
    warned, ratios = crosstalk_rows(SETTINGS)
    header = ["data", "rough twins", "smooth twins", "distinct fields"]
    write_table("crosstalk_warnings", header, warned)
    write_table("crosstalk_ratios", header, ratios)


def kernels():
    """Write how the choice of kernels moves the warning."""
    rng = np.random.default_rng(15)
    twins = partial(mixed, partial(sources, shape=1, n_times=4000), [ROUGH, ROUGH])

    def model_4(rng):  # Its first two fields differ only in time.
        return simulate.space_time(4, shape=(12, 12), n_times=200, rng=rng)

    cases = {
        "two twin series, 30 lags": (twins, [Lag(k) for k in range(1, 31)]),
        "model 4, kernels in space alone": (model_4, [Shift(1), Shift(2)]),
        "model 4, default kernels": (model_4, None),
    }
    rows = [
        [name, study(draw, rng, kernels=chosen)[0]]
        for name, (draw, chosen) in progress(cases.items())
    ]
    write_table("crosstalk_kernels", ["data", "doubted / warned"], rows)


def real():
    rng, rows = np.random.default_rng(12), []
    methods = "sobi", "adaptive", "multiscale"
    cases = [(name, draw, None) for name, draw in (REAL | DEPENDENT).items()]
    cases += [(f'{x}, `anomalies="mean"`', f, "mean") for x, f, _ in cases if "72" in x]
    for name, draw, anomalies in progress(cases):
        rows.append([name])
        for method in methods:
            _, true, stated = study(draw, rng, method=method, anomalies=anomalies)
            rows[-1] += [
                f"{true:.2g}" if true > 1e-4 else "< 0.0001",
                f"{stated / true:.2f}",
            ]
    header = [x for method in methods for x in (f"{method}: true share", "ratio")]
    write_table("crosstalk_real", ["sources", *header], rows)


def uneven(z):
    """Let the sources' standard deviations vary threefold, each in its own way."""
    x, y = (z[name] / z[name].max() for name in "xy")
    return z * xr.concat(xr.broadcast(1 + 2 * x, 3 - 2 * x, 1 + 2 * y), "source")


def two_mixtures(z):
    """Turn the first two sources by 30° in one half."""
    angle = (z["x"] > z["x"].median()) * np.pi / 6
    a, b, c = z
    cos, sin = np.cos(angle), np.sin(angle)
    return xr.concat([cos * a + sin * b, cos * b - sin * a, c], "source")


def echo(z, by):
    """Add to the noise the rough source from so many steps before, or units along x."""
    a, b, c = z
    if "site" in z.dims and "time" not in z.dims:
        x, y = z["x"].values, z["y"].values
        distance = np.hypot(x[:, None] + by - x, y[:, None] - y)
        moved = b.copy(data=b.values[distance.argmin(axis=1)])
    else:
        moved = b.roll({"time" if "time" in z.dims else "x": by})
    return xr.concat([a, b, c + 0.7 * moved.fillna(0)], "source")


LARGE = partial(sources, shape=(128, 128))
CHECKED = {
    "grid": (LARGE, {}),
    "scattered sites": (partial(sources, sites=3000), {}),
    "grid and time": (CUBE, {}),
    "stations and time": (STATIONS, {}),
    "gaps and anomalies": (monthly, ANOMALIES),
    "grid, differences": (LARGE, {"scatter": "difference"}),
    "grid and time, adaptive": (CUBE, {"method": "adaptive"}),
}


def diagnosis_rows(settings):
    rng, same, uncorrelated = np.random.default_rng(13), [], []
    for name, (draw, arguments) in progress(settings.items()):
        found = []
        for _ in range(RUNS):
            z, twins = draw(DISTINCT, rng), draw(TWINS["smooth"], rng)
            with warnings.catch_warnings(action="ignore"):  # Of falling back on SOBI.
                checks = [
                    remixed(x, rng).sbss.fit(**arguments).diagnose()
                    for x in (
                        z,
                        twins,
                        uneven(z),
                        two_mixtures(z),
                        echo(z, 1),
                        echo(z, 2),
                    )
                ]
            found.append(
                [[x.pvalue_same_mixture, x.pvalue_uncorrelated] for x in checks]
            )
        rates = np.mean(np.array(found) < 0.05, axis=0)
        same.append([name, *(f"{x:.0%}" for x in rates[[0, 1, 2, 3], 0])])
        uncorrelated.append([name, *(f"{x:.0%}" for x in rates[[0, 1, 2, 4, 5], 1])])
    return same, uncorrelated


def diagnosis():
    same, uncorrelated = diagnosis_rows(CHECKED)
    header = ["data", "distinct fields", "twins", "uneven variance"]
    write_table("diagnosis_mixture", [*header, "two mixtures"], same)
    write_table(
        "diagnosis_uncorrelated", [*header, "echo by 1", "echo by 2"], uncorrelated
    )


def caution():
    """Write how often a p-value is below a half, where the model is true."""
    rng, rows = np.random.default_rng(16), []
    # The multiscale method's cells are 5 and 10 wide here.
    cases = [("sobi", 8), ("adaptive", 8), ("multiscale", 8), ("multiscale", 10)]
    for method, block in progress(cases):
        pvalues = []
        for _ in range(RUNS):
            ds = remixed(sources([ROUGH, NOISE], rng, shape=(40, 40)), rng)
            checks = ds.sbss.fit(method=method).diagnose(block=block)
            pvalues.append([checks.pvalue_same_mixture, checks.pvalue_uncorrelated])
        shares = np.mean(np.less(pvalues, 0.5), axis=0)
        rows.append([method, block, *(f"{x:.0%}" for x in shares)])
    header = ["method", "block", "same mixture", "uncorrelated"]
    write_table("diagnosis_caution", header, rows)


def with_multiscale(settings, *names):
    return {
        x: (settings[x][0], settings[x][1] | {"method": "multiscale"}) for x in names
    }


def multiscale_crosstalk():
    warned, ratios = crosstalk_rows(with_multiscale(SETTINGS, *list(SETTINGS)[:6]))
    header = ["data", "rough twins", "smooth twins", "distinct fields"]
    write_table("multiscale_warnings", header, warned)
    write_table("multiscale_ratios", header, ratios)


def multiscale_diagnosis():
    names = "grid", "gaps and anomalies"
    same, uncorrelated = diagnosis_rows(with_multiscale(CHECKED, *names))
    cases = "distinct fields", "twins", "uneven variance"
    header = [
        "p-value: case",
        *(f"same mixture: {x}" for x in (*cases, "two mixtures")),
    ]
    header += [f"uncorrelated: {x}" for x in (*cases, "echo by 1", "echo by 2")]
    rows = [a + b[1:] for a, b in zip(same, uncorrelated, strict=True)]
    write_table("multiscale_diagnosis", *transposed(header, rows))


if __name__ == "__main__":
    main(
        crosstalk,
        kernels,
        real,
        diagnosis,
        caution,
        multiscale_crosstalk,
        multiscale_diagnosis,
    )

"""How often the bootstrap's 95% intervals, with the default block, hold the truth."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import xarray as xr
from common import main, progress, write_table
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from xsbss import Anomalies, Ring, simulate
from xsbss._kernels.base import Timing, parts_of
from xsbss.simulate import Matern, WhiteNoise

RUNS = 300


class Truth(NamedTuple):
    """Fields whose covariances are products: one in space, and an AR(1) one in time."""

    space: list
    time: tuple = (0, 0, 0)

    def draw(self, rng, **domain):
        return simulate.fields(self.space, autocorrelation=self.time, rng=rng, **domain)


SMOOTH = Truth([Matern(1.5, 2), Matern(1, 1.2), Matern(0.5, 1)])
ROUGH = Truth([Matern(0.5, 2), Matern(0.5, 0.9), Matern(0.5, 0.4)])
MODEL_3 = Truth([Matern(0.7, 1), Matern(1, 1.5), Matern(1.3, 2)], (0.4, 0.6, 0.75))
WITH_NOISE = Truth([Matern(0.7, 1), Matern(1, 1.5), WhiteNoise()], (0.4, 0.6, 0))


def square(truth, rng):
    return truth.draw(rng, shape=(120, 120))


def cube(truth, rng):
    return truth.draw(rng, shape=(24, 24), n_times=100)


def without_land(ds):
    return ds.where(np.hypot(ds["x"] - 8, ds["y"] - 8) > 8)


def masked(truth, rng):
    ds = without_land(cube(truth, rng))
    return ds.assign(v1=ds["v1"].where(rng.random(ds["v1"].shape) > 0.2))


def stations(truth, rng):
    return truth.draw(rng, sites=rng.uniform(0, 7, (49, 2)), n_times=600)


def months(count):
    def draw(truth, rng):
        ds = without_land(truth.draw(rng, shape=(40, 40), n_times=count))
        return ds.assign_coords(time=xr.date_range("2000", periods=count, freq="MS"))

    return draw


ALL_PARTS = Anomalies(harmonics=2, trend=True, period=slice("2001", "2005"))
CASES = {
    "smooth fields, 120 × 120": (SMOOTH, square, {}),
    "rough fields, 120 × 120": (ROUGH, square, {}),
    "model 3, 24 × 24 × 100 steps": (MODEL_3, cube, {}),
    "the same with land and 20% gaps": (MODEL_3, masked, {}),
    "model 3, 49 stations × 600 steps": (MODEL_3, stations, {}),
    "smooth fields, 120 × 120, adaptive": (SMOOTH, square, {"method": "adaptive"}),
    "model 3, 24 × 24 × 100 steps, adaptive": (MODEL_3, cube, {"method": "adaptive"}),
    "model 3, 24 × 24 × 100 steps, difference": (
        MODEL_3,
        cube,
        {"scatter": "difference"},
    ),
    "smooth fields, 120 × 120, difference": (SMOOTH, square, {"scatter": "difference"}),
    "one field white, 40 × 40 × 36 months, less the mean": (
        WITH_NOISE,
        months(36),
        {"anomalies": Anomalies()},
    ),
    "the same over 72 months, less monthly means and a trend": (
        WITH_NOISE,
        months(72),
        {"anomalies": Anomalies("month", trend=True)},
    ),
    "the same, less harmonics and a trend from 5 of the 6 years": (
        WITH_NOISE,
        months(72),
        {"anomalies": ALL_PARTS},
    ),
    "model 3, 49 stations × 600 steps, less a trend": (
        MODEL_3,
        stations,
        {"anomalies": Anomalies(trend=True)},
    ),
}


def residual_matrix(times, recipe):
    """Return I - H, which turns a site's series into its anomalies."""
    if recipe is None:
        return np.eye(len(times))
    groups = np.zeros(len(times)) if recipe.by == "mean" else times.dt.month.values
    columns = [groups == label for label in np.unique(groups)]
    for k in range(1, recipe.harmonics + 1):
        angle = 2 * np.pi * k * (times.dt.dayofyear - 1) / times.dt.days_in_year
        columns += [np.cos(angle), np.sin(angle)]
    if recipe.trend:
        columns.append((times - times[0]) / (times[-1] - times[0]))
    x = np.array(columns, dtype=float).T
    fitted = times.isin(times.sel(time=recipe.period or slice(None))).values
    return np.eye(len(times)) - x @ np.linalg.pinv(x * fitted[:, None])


def expected(truth, ds, kernels, arguments):
    """Return each field's variance and eigenvalues, from its covariance function."""
    ds = ds if "time" in ds.dims else ds.expand_dims(time=[0])
    x, y = (
        v.transpose(*ds["v1"].dims[1:]).values.ravel()
        for v in xr.broadcast(ds["x"], ds["y"])
    )
    known = ds.to_dataarray().notnull().values
    present = known.any(axis=0) if "incomplete" in arguments else known.all(axis=0)
    present = present.reshape(ds.sizes["time"], -1).astype(float)
    steps, n = np.arange(len(present)), present.sum()
    residual = residual_matrix(ds["time"], arguments.get("anomalies"))
    in_time = [
        residual @ phi ** abs(steps - steps[:, None]) @ residual.T for phi in truth.time
    ]
    variances = np.array([np.diag(c) @ present.sum(axis=1) / n for c in in_time])
    tree, eigenvalues = KDTree(np.column_stack([x, y])), []
    for kernel in kernels:
        ((spatial, lags),) = parts_of(kernel, Timing(None, len(steps)))
        (lag,) = lags
        if isinstance(spatial, Ring):
            inner, outer = spatial.inner, spatial.outer
        else:  # A shift, or else each site with itself.
            distance = spatial.h * np.sqrt(spatial.m) if hasattr(spatial, "h") else 0
            inner, outer = distance - 1e-6, distance + 1e-6
        near = tree.sparse_distance_matrix(tree, outer, output_type="ndarray")
        near = near[near["v"] > inner]

        def total(weights, over_time, near=near, lag=lag):
            matrix = scipy.sparse.csr_array(
                (weights, (near["i"], near["j"])), (len(x),) * 2
            )
            products = present[: len(steps) - lag] * (present[lag:] @ matrix)
            return (2 if lag else 1) * products.sum(axis=1) @ np.diag(over_time, lag)

        pairs = total(np.ones(len(near)), np.ones(residual.shape))
        fields = zip(truth.space, in_time, strict=True)
        sums = np.array([total(c(near["v"]), k) for c, k in fields]) / variances
        differences = arguments.get("scatter") == "difference"
        eigenvalues.append(
            2 * (pairs - sums) / n if differences else sums / np.sqrt(n * pairs)
        )
    return variances, np.array(eigenvalues)


def covered(truth, ds, arguments, rng):
    """Return the shares of each estimate's intervals that hold the truth, and the blocks."""
    model = ds.sbss.fit(**arguments)
    result = model.bootstrap(n_resamples=250, rng=rng)
    variances, eigenvalues = expected(truth, ds, model.kernels, arguments)
    mixing = simulate.true_mixing(ds).values * np.sqrt(variances)
    gain = model.unmixing.values @ mixing
    _, order = linear_sum_assignment(gain**2, maximize=True)
    mixing = mixing[:, order] * np.sign(gain[range(len(order)), order])
    values = {
        "unmixing": np.linalg.inv(mixing),
        "mixing": mixing,
        "correlation": mixing / np.linalg.norm(mixing, axis=1, keepdims=True),
        "eigenvalues": eigenvalues[:, order],
    }
    low, high = result.confidence_interval
    shares = [
        ((low[n].values <= x) & (x <= high[n].values)).mean() for n, x in values.items()
    ]
    return shares, result.n_blocks


def coverage(cases=CASES, table="coverage", runs=RUNS):
    rng, rows = np.random.default_rng(7), []
    for name, (truth, draw, arguments) in progress(cases.items()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [
                covered(truth, draw(truth, rng), arguments, rng) for _ in range(runs)
            ]
        shares, blocks = map(np.array, zip(*found, strict=True))
        warned = sum("blocks" in str(warning.message) for warning in caught)
        figures = [f"{share:.3f}" for share in shares.mean(axis=0)]
        rows.append([name, *figures, int(np.median(blocks)), f"{warned / runs:.0%}"])
    header = [
        "data",
        "unmixing",
        "mixing",
        "correlation",
        "eigenvalues",
        "blocks",
        "warned",
    ]
    write_table(table, header, rows)


def multiscale():
    plain = list(CASES.items())
    cases = {
        name: (truth, draw, arguments | {"method": "multiscale"})
        for name, (truth, draw, arguments) in [plain[0], *plain[2:5]]
    }
    coverage(cases, "multiscale_coverage", runs=200)


def with_noise(rng):
    """Return three fields under measurement noise, and the arguments of the fit."""
    truth = Truth([Matern(2.5, 1), Matern(1.5, 1), Matern(1, 0.6)], (0.7, 0.5, 0.3))
    mixing = [[1, 0.6, -0.4], [0.5, -1, 0.7], [-0.3, 0.8, 1]]
    ds = truth.draw(rng, shape=(24, 24), n_times=48, mixing=mixing)
    return ds.map(lambda x: x + rng.normal(0, 0.3, x.shape)), {"method": "multiscale"}


def cut_off(rng):
    """Return five variables, and the arguments of a fit with ``rank=2``.

    The last variable lies almost outside the two principal components. The error of
    its unmixing weights therefore comes from estimating those components.
    """
    truth = Truth([Matern(0.5, scale) for scale in (1.5, 0.4, 1, 0.8, 1)], 0)
    mixing = scipy.linalg.block_diag(
        [[3, 1, 1, 0], [1, 3, 0, 1], [3, -1, -1, 0], [-1, 3, 0, -1]], 1
    )
    ds = truth.draw(rng, shape=(70, 70), mixing=mixing)
    return ds, {"method": "adaptive", "rank": 2}


def spread(runs=100):
    """Write the unmixing matrix's standard errors over its spread between runs."""
    rng, rows = np.random.default_rng(17), []
    cases = {
        "multiscale, with measurement noise": with_noise,
        "adaptive, `rank=2` of five variables": cut_off,
    }
    for name, draw in progress(cases.items()):
        first, estimates, errors = None, [], []
        for _ in range(runs):
            ds, arguments = draw(rng)
            model = ds.sbss.fit(**arguments)
            with warnings.catch_warnings(action="ignore"):  # Of too few blocks.
                result = model.bootstrap(n_resamples=100, rng=rng)
            # Every run's components take the order and signs of the first run's.
            first = model.mixing.values if first is None else first
            gain = (model.unmixing.values @ first).T
            own, order = linear_sum_assignment(gain**2, maximize=True)
            signs = np.sign(gain[own, order])[:, None]
            estimates.append(signs * model.unmixing.values[order])
            errors.append(result.standard_error["unmixing"].values[order])
        ratios = np.mean(errors, axis=0) / np.std(estimates, axis=0, ddof=1)
        rows.append([name, *(f"{x:.2f}" for x in np.quantile(ratios, [0, 0.5, 1]))])
    write_table("bootstrap_spread", ["data", "least", "median", "most"], rows)


if __name__ == "__main__":
    main(coverage, multiscale, spread)

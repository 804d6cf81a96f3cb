"""The statistic of each resample of the signal tests, against the definition."""

from dataclasses import replace
from unittest import mock

import dask
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

from tests.helpers import metadata, random_dataset
from tests.reference import Samples, assert_close, design
from xsbss import Anomalies, Lag, Ring, Shift
from xsbss._inference import resampling
from xsbss._methods.joint_diagonalisation import diagonalise

MONTHS = xr.date_range("2000", periods=24, freq="MS")
YEARLY = [Shift(1), Lag(1), Lag(12)]
ON_A_LINE = {"space": ["x"], "time": "time"}


def line():
    return random_dataset({"time": 24, "x": 14}, missing=0.1, time=MONTHS)


def uneven():
    ds = line()
    return (ds - 5) * (1 + 5 * (ds["x"] > 8))


def sites(count, **time):
    x, y = np.random.default_rng(0).uniform(0, np.sqrt(count), (2, count))
    sizes = {name: len(values) for name, values in time.items()} | {"site": count}
    return random_dataset(sizes, missing=0.1, x=("site", x), y=("site", y), **time)


#: The data, the arguments of the fit, those of the reference, and a size of blocks.
CASES = {
    "grid": (line, {"kernels": YEARLY}, ON_A_LINE, {"time": 10, "x": 4}),
    "uneven": (uneven, {"kernels": YEARLY}, ON_A_LINE, 4),
    "seasons": (
        line,
        {"kernels": YEARLY, "anomalies": Anomalies("season")},
        ON_A_LINE,
        4,
    ),
    "harmonics and a trend": (
        line,
        {"kernels": YEARLY, "anomalies": Anomalies(harmonics=1, trend=True)},
        ON_A_LINE,
        4,
    ),
    "weighted sites": (
        lambda: sites(200),
        {"weights": xr.DataArray(np.linspace(2, 9, 200), dims="site")},
        {"space": ["site"], "coords": "xy"},
        {"space": 5},
    ),
    "stations": (
        lambda: sites(40, time=MONTHS[:8]),
        {"kernels": [Ring(0, 1), Lag(1)], "anomalies": Anomalies()},
        {"space": ["site"], "time": "time", "coords": "xy"},
        {"space": 3, "time": 3},
    ),
}


def resampled(model, method, block):
    """Return a test's result, and each resample's rows with the sites that they lie on."""
    drawn, centred = [], resampling.Latent.centred

    def record(self, rows, sites=slice(None)):
        drawn.append((rows[:, 0], sites))
        return centred(self, rows, sites)

    with (
        mock.patch.object(resampling.Latent, "centred", record),
        dask.config.set(scheduler="synchronous"),
    ):
        result = model.test_n_signals(1, method, block=block, n_resamples=2, rng=0)
    return result, drawn


def as_samples(rows, sites, samples):
    """Return the samples of drawn rows (row, time, site), and the column of each."""
    sites = np.arange(samples.cell.max() + 1)[sites]
    own, columns = np.nonzero(samples.cell == sites)
    names = "step", "cell", "place", "weight", "replicate"
    x = rows[:, samples.step[own], columns].T
    return replace(
        samples, x=x, **{n: getattr(samples, n)[own] for n in names}
    ), columns


def less_baseline(samples, columns, ds, recipe):
    """Return I - H at the samples. Each copy of a site has a baseline of its own."""
    residual = np.eye(len(columns))
    if recipe is not None:
        x = design(ds["time"], recipe)[samples.step]
        for column in np.unique(columns):
            own = columns == column
            residual[np.ix_(own, own)] -= x[own] @ np.linalg.pinv(x[own])
    return residual


def statistic(samples, residual, kernels, factors):
    """Return the statistic for one signal, after taking off the bias of white noise."""
    samples, n = replace(samples, x=residual @ samples.x), len(samples.x)
    covariance = residual / np.average(np.diag(residual), weights=samples.weight)
    matrices = np.array([samples.kernel(k) for k in kernels])
    bias = (matrices * covariance).sum(axis=(1, 2))
    bias /= np.sqrt(n * (matrices**2).sum(axis=(1, 2)))
    white = np.linalg.inv(scipy.linalg.cholesky(samples.covariance, lower=True))
    local = white @ samples.local(kernels) @ white.T - np.multiply.outer(
        bias, np.eye(3)
    )
    rotation = diagonalise(local).rotation
    d = rotation @ local @ rotation.T
    noise = np.argsort((np.einsum("kii->ki", d) ** 2).sum(axis=0))[:-1]
    return n / 2 * (d[:, noise][..., noise] ** 2).sum(axis=(1, 2)) @ factors


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "blocks"), [("parametric", False), ("permute", True)]
)
def test_each_resample_is_tested_as_data_would_be(case, method, blocks):
    make, arguments, where, block = CASES[case]
    ds = make()
    model = ds.sbss.fit(**arguments)
    result, ((latent, _), *drawn) = resampled(model, method, block if blocks else None)
    assert result.statistic == model.test_n_signals(1).statistic
    assert (
        result.pvalue == (1 + (result.null_distribution >= result.statistic).sum()) / 3
    )

    factors = metadata(model)["variance_factors"][1]
    assert case != "uneven" or min(factors) > 1
    whole = Samples.of(ds, weights=arguments.get("weights"), **where)
    expected = []
    for rows, sites in drawn:
        # Without blocks the signal stays as it is, and only the noise is drawn.
        samples, columns = as_samples(
            rows if blocks else np.concatenate([latent[:1], rows]), sites, whole
        )
        residual = less_baseline(samples, columns, ds, arguments.get("anomalies"))
        expected.append(statistic(samples, residual, model.kernels, factors))
    # Resamples are solved only to 1e-7.
    assert_close(np.sort(result.null_distribution), np.sort(expected), 1e-6)

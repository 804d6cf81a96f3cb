"""What a baseline does to white noise: in the order, in the strength and in the tests."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, least_squares, residual_covariance
from xsbss import Anomalies, Ball, Lag, LagBall, LagRing, Shift, simulate
from xsbss._engine.probes import gaps as gap_sample
from xsbss._inference import noise_effects
from xsbss._inference.signs import Signs
from xsbss._inference.weighted_chi2 import upper_tail

MONTHS = xr.date_range("2000", periods=36, freq="MS")
KERNELS = [Shift(1), Lag(1), Lag(12), Ball(1) * LagRing(0, 3)]
WEIGHTS = xr.DataArray(
    np.random.default_rng(0).uniform(1, 3, (36, 12)), dims=["time", "x"]
)

RECIPES = [
    Anomalies("season"),
    Anomalies(harmonics=2, trend=True),
    Anomalies("season", period=slice("2000-07", "2002-06")),
    Anomalies(harmonics=1, trend=True, period=slice("2002-02")),
]


def bias_and_gram(samples, covariance):
    """Return the mean of the kernels' sums on such noise, and half their covariance."""
    mass, n = np.diag(samples.weight), len(samples.x)
    covariance = covariance / (np.trace(mass @ covariance) / n)
    kernels = np.array([samples.kernel(k) for k in KERNELS])
    bias = np.einsum("kij,ji->k", kernels, covariance)
    forms = covariance @ (kernels - np.multiply.outer(bias / n, mass))
    return bias, np.einsum("kij,lji->kl", forms, forms)


def gappy(missing=0.15):
    ds = random_dataset({"time": 36, "x": 12}, missing=missing, time=MONTHS)
    return ds, Samples.of(ds, space=["x"], time="time", weights=WEIGHTS)


CHUNKS = {"time": 19, "x": 7}


@pytest.mark.parametrize(
    ("recipe", "chunks", "missing", "compiled"),
    [
        (RECIPES[0], CHUNKS, 0.15, True),
        (RECIPES[1], CHUNKS, 0, True),
        (RECIPES[1], None, 0.15, False),
        (RECIPES[2], CHUNKS, 0.15, False),
        (RECIPES[2], None, 0, True),
        (RECIPES[3], CHUNKS, 0.15, True),
    ],
    ids=repr,
)
def test_the_effects_on_the_tests_match_dense_algebra(
    recipe, chunks, missing, compiled
):
    ds, samples = gappy(missing)
    with tiny_chunks(tile=10**5, piece=600, compiled=compiled):
        data = ds.chunk(chunks) if chunks else ds
        model = data.sbss.fit(kernels=KERNELS, anomalies=recipe, weights=WEIGHTS)
        found = model._tests._noise
    complete = ds.to_dataarray().notnull().all("variable").values
    covariance = residual_covariance(ds, samples, recipe, complete)
    bias, gram = bias_and_gram(samples, covariance)
    scale = found.sums.weight / len(samples.x)
    assert_close(found.bias / scale, bias)
    assert_close(found.gram / scale**2, gram, 0.05)  # Estimated from 64 random vectors.
    # The resampling tests sum the same bias in memory.
    own, *others = model._tests._latent.bias.sum(axis=1)
    assert_close(others / (1 + own / found.sums.weight), found.bias)


def test_some_of_the_sites_serve_for_the_variances():
    ds = random_dataset({"time": 36, "x": 400}, missing=0.1, time=MONTHS)

    def gram():
        return ds.sbss.fit(kernels=KERNELS, anomalies=RECIPES[3])._tests._noise.gram

    with (
        mock.patch.object(noise_effects, "COEFFICIENTS", 400),
        tiny_chunks(tile=10**6, piece=10**4),
    ):
        sampled = gram()
    assert 1e-6 < np.abs(sampled - gram()).max() / sampled.max() < 0.05


@pytest.mark.parametrize(
    ("recipe", "scatter"),
    list(zip(RECIPES, ["normalized", "plain", "plain", "normalized"], strict=True)),
    ids=repr,
)
def test_the_strength_discounts_the_expected_eigenvalue_of_noise(recipe, scatter):
    ds, kernels = gappy()[0], [*KERNELS, LagBall(2)]
    # Variables with the same gaps share some work, but each still counts in the mean.
    ds["v3"] = np.sin(ds["v0"])
    samples = Samples.of(ds, space=["x"], time="time", weights=WEIGHTS)
    options = {"kernels": kernels, "weights": WEIGHTS, "scatter": scatter}
    with tiny_chunks(tile=10**5, piece=600):
        model = ds.chunk(time=11, x=5).sbss.fit(anomalies=recipe, **options)
    each = [
        residual_covariance(ds, samples, recipe, ds[v].notnull().values) for v in ds
    ]
    covariance, n = np.mean(each, axis=0), len(samples.x)
    covariance /= np.diag(covariance) @ samples.weight / n
    matrices = np.array([samples.kernel(k) for k in kernels])
    divisors = (
        np.sqrt(n * (matrices**2).sum(axis=(1, 2))) if scatter == "normalized" else n
    )
    moved = np.einsum("kij,ji->k", matrices, covariance - np.eye(n)) / divisors
    assert np.abs(moved).max() > 0.05
    assert_close(
        model.strength, ((model.eigenvalues.values.T - moved) ** 2).sum(axis=1)
    )
    assert (np.diff(model.strength) < 0).all()


def test_some_of_the_sites_serve_for_the_strength():
    ds = random_dataset({"time": 36, "x": 2000}, time=MONTHS)
    sea = ds.where(ds["x"] % 100 == 7)  # Few sites of an even sample would have data.
    options = {"kernels": Lag(1), "anomalies": "mean", "scatter": "plain"}
    with mock.patch.object(gap_sample, "MOST_SITES", 5):
        for data in ds, sea:
            assert_close(data.sbss.fit(**options)._result.solution.noise, [-2 / 36])


def weak_signal(seed):
    noise = [simulate.WhiteNoise()] * 3
    ds = simulate.fields(
        noise, shape=(60, 60), n_times=24, autocorrelation=[0.06, 0, 0], rng=seed
    )
    return ds.assign_coords(time=MONTHS[:24])


@pytest.mark.parametrize(
    "arguments",
    [
        {"anomalies": "mean"},
        {"anomalies": Anomalies(harmonics=1, trend=True)},
        {"anomalies": "mean", "method": "amuse", "kernels": Lag(1)},
        {"anomalies": "mean", "method": "adaptive"},
        {"anomalies": "mean", "robust": "winsor"},
        {"anomalies": "mean", "method": "nonstationary", "block": {"x": 30}},
    ],
    ids=str,
)
def test_a_weak_signal_comes_before_the_noise(arguments, tmp_path):
    ds = weak_signal(0)
    model = ds.sbss.fit(**arguments)
    gain = model.unmixing.values @ simulate.true_mixing(ds).values
    assert abs(gain[0, 0]) > 0.9
    if (
        arguments.get("method") != "nonstationary"
    ):  # Its variances add 1 for each block.
        assert model.strength[0] > 5 * model.strength[1]
    model.save(tmp_path / "model.nc")
    xr.testing.assert_identical(
        xsbss.load(tmp_path / "model.nc").strength, model.strength
    )


def test_noise_has_the_same_differences_with_and_without_a_baseline():
    ds, options = weak_signal(0), {"scatter": "difference", "kernels": Lag(1)}
    raw, centred = (ds.sbss.fit(anomalies=x, **options) for x in (None, "mean"))
    assert centred.eigenvalues[0, -1] > 1.03 * raw.eigenvalues[0, -1]
    assert_close(centred.strength[1:], raw.strength[1:], 0.005)


@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
def test_the_asymptotic_test_allows_for_the_baseline(recipe, monkeypatch):
    # Signs that are orthogonal over all the samples give traces without any error.
    def orthogonal(self, chunk, complete):
        signs = scipy.linalg.hadamard(128, float)[:, :108].reshape(128, *chunk.shape)
        return np.where(complete, signs, np.nan)

    monkeypatch.setattr(noise_effects, "MOST_VECTORS", 128)
    monkeypatch.setattr(Signs, "of", orthogonal)
    rng, weights = np.random.default_rng(0), WEIGHTS[:, :3]
    values = np.where(
        rng.random((2, 36, 3)) < 0.05, np.nan, rng.normal(size=(2, 36, 3))
    )
    ds = xr.Dataset({"a": (weights.dims, values[0]), "b": (weights.dims, values[1])})
    ds = ds.assign_coords(time=MONTHS)
    found = ds.sbss.fit(
        kernels=KERNELS, anomalies=recipe, weights=weights
    ).test_n_signals(0)

    # The baseline is fitted again, over the samples that are complete.
    complete = np.isfinite(values).all(axis=0)
    residuals = ds.where(complete).map(lambda x: x - least_squares(x, recipe))
    samples = Samples.of(residuals, space=["x"], time="time", weights=weights)
    bias, gram = bias_and_gram(
        samples, residual_covariance(ds, samples, recipe, complete)
    )
    n = len(samples.x)
    divisors = np.sqrt([n * (samples.kernel(k) ** 2).sum() for k in KERNELS])
    whitened = np.linalg.solve(samples.covariance, samples.local(KERNELS))
    unbiased = whitened - np.multiply.outer(bias / divisors, np.eye(2))
    statistic = n / 2 * np.einsum("kij,kji->", unbiased, unbiased)
    spread = np.linalg.eigvalsh(n * gram / np.outer(divisors, divisors))
    assert found.statistic == pytest.approx(statistic, rel=1e-9)
    assert found.pvalue == pytest.approx(upper_tail(statistic, spread, 3), rel=1e-9)


def test_samples_without_a_baseline_add_nothing_to_the_strength():
    ds, recipe = gappy(missing=0)[0], Anomalies("season", period=slice("2001"))
    winter, late = ds["time"].dt.season == "DJF", ds["time"].dt.year > 2001
    unseen = winter & (ds["x"] == 3)
    some, none = (
        ds.where(~x).sbss.fit(anomalies=recipe) for x in (unseen & ~late, unseen)
    )
    assert_close(some.strength, none.strength)


@pytest.mark.filterwarnings("error")
def test_noise_with_a_baseline_draws_no_warning_of_twins():
    assert weak_signal(0).sbss.fit(anomalies="mean").strength[1] < 1e-3

"""What a baseline does to white noise: in the order, in the strength and in the tests."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, design, in_period
from tests.test_inference import assert_uniform
from xsbss import Anomalies, Ball, Lag, LagBall, LagRing, Shift, simulate
from xsbss._engine.probes import gaps as gap_sample
from xsbss._inference import noise_effects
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


def residual_covariance(ds, samples, recipe, present):
    """Return (I - H)(I - H)ᵀ at the samples, for a fit over the ``present`` values."""
    x, fitted = design(ds["time"], recipe), in_period(ds["time"], recipe)
    covariance = np.zeros((len(samples.x),) * 2)
    for site in np.unique(samples.cell):
        residual = np.eye(len(x)) - x @ np.linalg.pinv(
            x * (fitted & present[:, site])[:, None]
        )
        (own,) = np.nonzero(samples.cell[:, 0] == site)
        rows = residual[samples.step[own]]
        covariance[np.ix_(own, own)] = rows @ rows.T
    return covariance


def gappy(missing=0.15):
    ds = random_dataset({"time": 36, "x": 12}, missing=missing, time=MONTHS)
    return ds, Samples.of(ds, space=["x"], time="time", weights=WEIGHTS)


@pytest.mark.parametrize("chunks", [None, {"time": 11, "x": 5}])
@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
@pytest.mark.parametrize(
    ("missing", "compiled"), [(0.15, False), (0.15, True), (0, True)]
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
    mass, n = np.diag(samples.weight), len(samples.x)
    variance = np.trace(mass @ covariance) / n
    bias = (
        np.array([np.trace(samples.kernel(k) @ covariance) for k in KERNELS]) / variance
    )
    forms = [
        covariance @ (samples.kernel(k) - b / n * mass)
        for k, b in zip(KERNELS, bias, strict=True)
    ]
    gram = np.einsum("kij,lji->kl", forms, forms) / variance**2
    scale = found.sums.weight / n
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


@pytest.mark.parametrize("scatter", ["normalized", "plain"])
@pytest.mark.parametrize("recipe", RECIPES, ids=repr)
def test_the_strength_discounts_the_expected_eigenvalue_of_noise(recipe, scatter):
    (ds, samples), kernels = gappy(), [*KERNELS, LagBall(2)]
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


def cube(seed):
    fields = [simulate.Matern(1, 1.5), *[simulate.WhiteNoise()] * 2]
    ds = simulate.fields(
        fields, shape=(10, 10), n_times=36, autocorrelation=[0.5, 0, 0], rng=seed
    )
    return ds.assign_coords(time=MONTHS) + xr.Variable("time", np.arange(36) / 9)


@pytest.mark.parametrize("recipe", RECIPES[1::2], ids=repr)
def test_the_tests_keep_their_level(recipe):
    models = [
        cube(seed).sbss.fit(kernels=KERNELS, anomalies=recipe) for seed in range(40)
    ]
    assert_uniform([model.test_n_signals(1).pvalue for model in models])
    for method, block in ("parametric", None), ("permute", 4):
        result = models[0].test_n_signals(
            1, method, block=block, n_resamples=100, rng=0
        )
        weights = models[0]._tests._null_weights(1)
        assert_uniform([upper_tail(t, weights, 3) for t in result.null_distribution])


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

"""Trends, outliers, anisotropy and changing variance."""

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.stats
import xarray as xr

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, assert_same_model, assert_stationary
from xsbss import Gauss, Lag, Ring, Shift, simulate
from xsbss.simulate import Matern

FIELDS = [Matern(1, 2), Matern(0.5, 1.2), Matern(0.5, 0.4)]
MIXING = np.array([[1, 0.6, -0.4], [0.5, 1, 0.7], [-0.3, 0.8, 1]])


def mixed(latent):
    values = np.tensordot(MIXING, latent, 1)
    return xr.Dataset({f"v{i}": (("y", "x"), x) for i, x in enumerate(values)})


def error(ds, **arguments):
    return xsbss.mdi(ds.sbss.fit(**arguments).unmixing, MIXING)


@pytest.fixture
def latent():
    ds = simulate.fields(FIELDS, shape=(150, 150), mixing=np.eye(3), rng=0)
    return np.array([ds[name] for name in ds.data_vars])


def test_differences_withstand_a_drift(latent):
    # Each field has a drift of its own. Gaps let those leak into ordinary matrices.
    y, x = np.indices((150, 150)) / 74.5 - 1
    drifts = 30 * np.array([x, y, 1.7 * x * y])
    gaps = np.where(np.random.default_rng(1).random((150, 150)) < 0.3, np.nan, 0)
    ds = mixed(latent + drifts + gaps)
    assert error(ds) > 0.3
    assert error(ds, scatter="difference") < 0.1


@pytest.mark.parametrize("kind", ["sign", "winsor", "quadratic"])
def test_robust_fits_withstand_outliers(latent, kind):
    rng = np.random.default_rng(1)
    hit = rng.random(latent.shape[1:]) < 0.05
    latent[:, hit] = (
        30 * rng.standard_normal((3, 3)) @ rng.standard_normal((3, hit.sum()))
    )
    ds = mixed(latent)
    assert error(ds) > 0.3
    assert error(ds, robust=kind) < 0.1


def test_directions_separate_fields_that_differ_only_in_direction():
    noise = np.random.default_rng(0).standard_normal((3, 150, 150))
    latent = map(scipy.ndimage.gaussian_filter, noise, [(1, 0.6), (0.6, 1), 0])
    ds = mixed([x / x.std() for x in latent])
    assert error(ds, kernels=[Ring(0, 2, direction=angle) for angle in (0, 90)]) < 0.06


def test_blocks_separate_fields_that_differ_only_in_local_variance():
    rng = np.random.default_rng(0)
    scales = np.kron(rng.uniform(0.3, 2, (3, 4, 4)), np.ones((25, 25)))
    ds = mixed(scales * rng.standard_normal((3, 100, 100)))
    assert error(ds, method="nonstationary", block=25, kernels=[]) < 0.06


SIZES = {"time": 8, "y": 5, "x": 7}
KERNELS = [Shift(1), Gauss(1) * Lag(1)]
WEIGHTS = [None, xr.DataArray(np.linspace(0.3, 2, 5), dims="y")]


def quantile(values, weights, rank):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), rank - 1e-9)]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("kind", ["sign", "winsor", "quadratic"])
def test_robust_against_the_definition(kind, weights):
    ds = random_dataset(SIZES, missing=0.2) ** 3
    samples = Samples.of(ds, space=["y", "x"], time="time", weights=weights)
    x, w, (n, p) = samples.x, samples.weight, samples.x.shape
    center, shape = samples.mean, samples.covariance
    for _ in range(300):
        y = (x - center) @ np.linalg.inv(scipy.linalg.sqrtm(shape))
        r = np.linalg.norm(y, axis=1)
        shape = ((x - center).T * w / r**2) @ (x - center)
        shape /= np.linalg.det(shape) ** (1 / p)
        center = np.average(x, axis=0, weights=w / r)
    ratio = quantile(r, w, (n + p + 1) // 2) / r
    scale = {
        "sign": ratio,
        "winsor": np.minimum(1, ratio),
        "quadratic": np.minimum(1, ratio) ** 2,
    }
    samples.x = (x - center) * scale[kind][:, None]

    model = ds.sbss.fit(kernels=KERNELS, robust=kind, weights=weights)
    assert_close(model.center, center, 1e-8)
    unmixing = model.unmixing.values
    medians = [quantile(np.abs(z), w, (n + 1) // 2) for z in unmixing @ (x - center).T]
    assert_close(medians, np.full(p, scipy.stats.norm.ppf(0.75)), 1e-7)
    white = unmixing / np.sqrt(np.diag(unmixing @ shape @ unmixing.T))[:, None]
    assert_close(white @ shape @ white.T, np.eye(p), 1e-7)
    local = white @ samples.local(KERNELS, center=0) @ white.T
    assert_stationary(local, 1e-7)
    variance = np.average((samples.x @ white.T) ** 2, axis=0, weights=w).mean()
    assert_close(model.eigenvalues, np.einsum("kii->ki", local) / variance, 1e-7)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("scatter", ["normalized", "plain"])
@pytest.mark.parametrize("block", [{"time": 3}, {"x": 3}, {"time": 4, "y": 3, "x": 6}])
def test_nonstationary_against_the_definition(block, scatter, weights):
    ds = random_dataset(SIZES, missing=0.2)
    describe = {"space": ["y", "x"], "time": "time", "periods": {"x": 7}}
    arguments = {
        "kernels": KERNELS,
        "scatter": scatter,
        "weights": weights,
        "periodic": "x",
    }
    model = ds.sbss.fit(method="nonstationary", block=block, **arguments)
    whole, matrices = Samples.of(ds, weights=weights, **describe), []
    label = sum(
        ds[dim] // size * 100 ** (2 - i) for i, (dim, size) in enumerate(block.items())
    )
    for value in np.unique(label):
        part = Samples.of(ds.where(label == value), weights=weights, **describe)
        x = part.x - whole.mean
        if len(x) > 3:
            matrices += [
                (x.T * part.weight) @ x / (len(x) - 1),
                *part.local(KERNELS, scatter),
            ]
    w = model.unmixing.values
    assert_close(w @ whole.covariance @ w.T, np.eye(3))
    assert_close(model.eigenvalues, np.einsum("kii->ki", w @ matrices @ w.T))
    assert_stationary(w @ matrices @ w.T)


def test_nonstationary_blocks_of_scattered_sites():
    grid = random_dataset(
        {"y": 9, "x": 12}, missing=0.1, y=np.arange(9), x=np.arange(12)
    )
    sites = grid.stack(site=["y", "x"]).reset_index("site")
    sites = sites.isel(site=np.random.default_rng(0).permutation(108))
    arguments = {"method": "nonstationary", "kernels": Ring(0, 1.5)}
    model, expected = (
        sites.sbss.fit(block={"space": 3}, **arguments),
        grid.sbss.fit(block=3, **arguments),
    )
    assert_close(model.unmixing, expected.unmixing)


OPTIONS = {
    "robust": {"robust": "winsor"},
    "difference": {"scatter": "difference"},
    "nonstationary": {"method": "nonstationary", "block": {"time": 3, "x": 4}},
    "adaptive": {"method": "adaptive"},
    "multiscale": {"method": "multiscale"},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_on_dask_with_gaps_anomalies_and_a_round_trip(name, tmp_path):
    ds = random_dataset({"time": 12, "y": 8, "x": 9}, missing=0.1)
    arguments = OPTIONS[name] | {"anomalies": "mean"}
    expected = ds.sbss.fit(**arguments)
    with tiny_chunks(tile=10**5, piece=10**4):
        model = ds.chunk(time=7, x=5).sbss.fit(**arguments)
    assert_same_model(model, expected)
    model.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc")
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.to_dataset(), model.to_dataset())
    rebuilt = loaded.inverse_transform(loaded.transform(ds))
    xr.testing.assert_allclose(
        rebuilt, ds.where(ds.to_dataarray().notnull().all("variable"))
    )


@pytest.mark.parametrize("name", OPTIONS)
def test_inference_that_does_not_hold_is_refused_by_name(name):
    model = random_dataset({"time": 12, "y": 8, "x": 9}).sbss.fit(**OPTIONS[name])
    calls = [lambda: model.test_n_signals(1), model.estimate_n_signals]
    for call in calls + [model.bootstrap] * (name in ("robust", "nonstationary")):
        with pytest.raises(
            ValueError, match=f"not valid for a model fitted with .*{name}.*'sobi'"
        ):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            OPTIONS["robust"] | OPTIONS["difference"],
            "robust= cannot be combined with scatter=",
        ),
        (
            OPTIONS["robust"] | OPTIONS["adaptive"],
            "robust= cannot be combined with method=",
        ),
        (OPTIONS["difference"] | OPTIONS["nonstationary"], "cannot be combined"),
        ({"method": "nonstationary"}, "needs block="),
        ({"method": "nonstationary", "block": 1}, "at least two blocks"),
        ({"method": "nonstationary", "block": {"lat": 2}}, "must name some of"),
    ],
)
def test_combinations_that_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_dataset(SIZES).sbss.fit(**arguments)


def test_robust_refuses_data_that_are_mostly_one_value():
    ds = random_dataset(SIZES)
    ds["v0"] = (ds["v0"] - ds["v0"].quantile(0.85).item()).clip(min=0)
    with pytest.raises(ValueError, match="too many samples share one value"):
        ds.sbss.fit(robust="sign")


def test_robust_eigenvalues_are_near_the_ordinary_ones_on_clean_data(latent):
    ds = mixed(latent)
    assert_close(
        ds.sbss.fit(robust="winsor").eigenvalues, ds.sbss.fit().eigenvalues, 0.1
    )


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_robust_with_rank_is_unchanged_by_a_variable_that_adds_nothing(dtype):
    ds = random_dataset({"y": 60, "x": 70}, missing=0.1) ** 3
    expected = ds.sbss.fit(robust="winsor")
    collinear = ds.assign(rest=0.3 * (100 - ds["v0"] - ds["v1"])).astype(dtype)
    model = collinear.sbss.fit(robust="winsor", rank=3)
    signs = np.sign((model.latent * expected.latent).sum(["y", "x"]))
    tolerance = 1e-7 if dtype == "f8" else 1e-5
    assert_close(model.latent * signs, expected.latent, tolerance)
    assert_close(model.eigenvalues, expected.eigenvalues, tolerance)
    assert_close(model.correlation[:3] * signs, expected.correlation, tolerance)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("kind", ["sign", "winsor", "quadratic"])
def test_outliers_do_not_choose_the_components_that_rank_keeps(latent, kind, noise):
    rng = np.random.default_rng(1)
    mixing = np.vstack([MIXING, [[0.5, -1, 0.4], [1, 0.2, 0.9]]])
    values = np.tensordot(mixing, latent, 1) + noise * rng.standard_normal(
        (5, 150, 150)
    )
    clean = xr.Dataset({f"v{i}": (("y", "x"), x) for i, x in enumerate(values)})
    ds = clean + 50 * clean.map(lambda x: x.copy(data=rng.random(x.shape) < 0.01))
    with pytest.warns(UserWarning, match="wild values"):
        assert xsbss.mdi(ds.sbss.fit(rank=3).unmixing, mixing) > 0.3
    model = ds.sbss.fit(rank=3, robust=kind)
    assert xsbss.mdi(model.unmixing, mixing) < 0.1
    # The spikes tilt the shape a little, but not out of the fields' span.
    assert scipy.linalg.subspace_angles(model.mixing, mixing).max() < 0.03
    assert_close(model.unmixing.values @ model.mixing.values, np.eye(3))


def test_robust_correlations_allow_for_what_rank_leaves_out(latent):
    rng = np.random.default_rng(1)
    ds = mixed(latent).map(lambda x: x + 1.5 * rng.standard_normal(x.shape))
    model, expected = (ds.sbss.fit(rank=2, robust=kind) for kind in ("winsor", None))
    assert (expected.correlation**2).sum("component").min() < 0.8
    assert_close(model.correlation, expected.correlation, 0.05)


@pytest.mark.parametrize("wet", [0.25, 0.1, 0.03, 0.01, 0.001])
def test_rank_does_not_hide_a_variable_that_is_mostly_one_value(wet):
    ds = random_dataset({"y": 50, "x": 60})
    ds["v0"] = ds["v0"].where(np.random.default_rng(0).random((50, 60)) < wet, 0)
    with pytest.raises(ValueError, match="too many samples share one value"):
        ds.sbss.fit(robust="sign", rank=2)


def test_robust_with_rank_needs_more_samples_than_variables():
    with pytest.raises(ValueError, match="more samples than variables"):
        random_dataset({"x": 10}, p=12).sbss.fit(rank=2, robust="sign")

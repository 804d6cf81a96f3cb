"""The plain fit: what it finds, what it returns and what it refuses."""

import subprocess
import sys

import dask
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xsbss
from tests.helpers import must_not_compute, random_dataset
from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Lag, Ring, Shift, simulate
from xsbss.simulate import Matern, WhiteNoise

SIZES = {"time": 10, "y": 6, "x": 7}


@pytest.fixture
def ds():
    return random_dataset(SIZES, p=4, missing=0.1)


@pytest.fixture
def samples(ds):
    return Samples.of(ds, space=["y", "x"], time="time")


@pytest.mark.parametrize(
    "where",
    [
        {"shape": 20_000},
        {"shape": (150, 150)},
        {"shape": (28, 28, 28)},
        {"shape": (25, 25), "n_times": 40},
    ],
    ids=["line", "map", "volume", "space-time"],
)
def test_known_sources_are_recovered(where):
    ds = simulate.fields(
        [Matern(0.5, 2), Matern(0.5, 0.8), WhiteNoise()], rng=0, **where
    )
    model = ds.sbss.fit()
    assert xsbss.mdi(model.unmixing, simulate.true_mixing(ds)) < 0.06
    assert (
        np.abs(np.diag(model.unmixing.values @ simulate.true_mixing(ds).values)).min()
        > 0.9
    )


def test_a_plain_time_series_is_ordinary_sobi():
    phi = [0.9, -0.5, 0.2]
    ds = simulate.fields(
        [WhiteNoise()] * 3, shape=1, n_times=20_000, autocorrelation=phi, rng=0
    )
    model = ds.isel(x=0, drop=True).sbss.fit()
    assert model.kernels == tuple(Lag(k) for k in range(1, 13))
    assert xsbss.mdi(model.unmixing, simulate.true_mixing(ds)) < 0.05
    np.testing.assert_allclose(model.eigenvalues[0] / np.sqrt(2), phi, atol=0.03)


def test_the_default_kernels(ds):
    space = (Shift(1), Shift(1, m=2), Shift(2))
    assert ds.sbss.fit().kernels == (*space, Lag(1), Lag(2), Lag(3), Shift(1) * Lag(1))
    assert ds.isel(time=0).sbss.fit().kernels == space
    assert ds.isel(time=[0, 1]).sbss.fit().kernels == (
        *space,
        Lag(1),
        Shift(1) * Lag(1),
    )
    assert ds.sbss.fit(method="amuse").kernels == (Shift(1),)


def test_amuse_is_a_generalised_eigenproblem(ds, samples):
    model = ds.sbss.fit(kernels=Lag(1), method="amuse")
    values = scipy.linalg.eigvalsh(samples.local([Lag(1)])[0], samples.covariance)
    assert_close(model.eigenvalues[0], values[np.argsort(-np.abs(values))])
    assert_same_model(model, ds.sbss.fit(kernels=[Lag(1)]))


@pytest.mark.parametrize("scatter", ["normalized", "plain", "difference"])
def test_the_results_mean_what_they_say(ds, samples, scatter):
    model = ds.sbss.fit(scatter=scatter)
    assert_solves(model, samples, scatter)
    assert_close(model.mixing.values @ model.unmixing.values, np.eye(4))
    assert_close(model.strength, (model.eigenvalues**2).sum("kernel"))
    assert ((np.diff(model.strength) > 0) == (scatter == "difference")).all()
    x = ds.to_dataarray().where(model.latent.sel(component=1, drop=True).notnull())
    assert_close(model.latent, xr.dot(model.unmixing, x - model.center, dim="variable"))
    correlation = xr.corr(x, model.latent, dim=list(SIZES)).transpose("variable", ...)
    assert_close(model.correlation, correlation)
    assert (correlation.max("variable") == abs(correlation).max("variable")).all()
    assert_close(model.explained_variance_ratio, (correlation**2).mean("variable"))
    assert model.latent["component"].values.tolist() == [1, 2, 3, 4]


def test_results_cannot_change_the_model(ds):
    model = ds.sbss.fit()
    before = model.unmixing.copy(deep=True)
    model.unmixing.values[:] = 0
    ds["v0"] = ds["v0"] * 0
    xr.testing.assert_identical(model.unmixing, before)
    assert float(model.latent.sel(component=1).var()) == pytest.approx(1)


def test_rank_unmixes_the_leading_principal_components(ds, samples):
    model = ds.sbss.fit(rank=2)
    assert_solves(model, samples)
    scale = np.sqrt(np.diag(samples.covariance))
    values = np.linalg.eigvalsh(samples.covariance / np.outer(scale, scale))
    assert float(model.explained_variance_ratio.sum()) == pytest.approx(
        values[-2:].sum() / 4
    )
    assert_close(model.unmixing.values @ model.mixing.values, np.eye(2))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_collinear_variables_are_refused_with_the_rank_that_works(ds, dtype):
    more = (ds + 280).assign(total=ds["v0"] + ds["v1"]).astype(dtype)
    with pytest.raises(
        ValueError, match=r"collinear.*'v0', 'v1', 'total' depend.*rank=4"
    ):
        more.sbss.fit()
    assert_close(more.sbss.fit(rank=4).eigenvalues, ds.sbss.fit().eigenvalues, 1e-4)


def nearly_constant(ds, dtype):
    angle = ds["v0"].astype(dtype)
    return ds.assign(flat=(np.sin(angle) ** 2 + np.cos(angle) ** 2) * 0.1)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda ds: ds[["v0"]], {}, "at least two variables.*'v0'"),
        (lambda ds: ds.assign(flat=ds["v0"] * 0 + 0.1), {}, "'flat' is constant"),
        (lambda ds: ds.assign(flat=ds["v0"] * 0), {"rank": 2}, "'flat' is constant"),
        (lambda ds: nearly_constant(ds, "float64"), {}, "'flat' is constant"),
        (lambda ds: nearly_constant(ds, "float32"), {}, "'flat' is constant"),
        (
            lambda ds: ds.assign(gone=ds["v0"] * np.nan),
            {},
            "No sample is complete: 'gone'",
        ),
        (lambda ds: ds.isel(time=0, y=[0, 1], x=[0, 1]), {}, "Too few samples"),
        (lambda ds: ds * 1e200, {}, "too large"),
        (
            lambda ds: ds.where(ds["time"] % 2),
            {"kernels": Lag(1)},
            r"Lag\(1\) finds no pair",
        ),
    ],
)
def test_data_that_cannot_be_separated_are_refused(ds, change, arguments, message):
    with pytest.raises(ValueError, match=message):
        change(ds).sbss.fit(**arguments)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (
            None,
            {"kernels": [Lag(1), Lag(10)]},
            r"Lag\(10\) finds no pair.*longest lag is 9",
        ),
        (None, {"kernels": Shift(1, m=3)}, r"Shift\(1, m=3\) finds no pair"),
        (
            None,
            {"kernels": Ring(0, 0.5)},
            r"Ring\(0, 0.5\) finds no pair.*typically 1 away",
        ),
        (None, {"kernels": []}, "kernels= is empty"),
        (None, {"kernels": [Lag(1), Lag(1)]}, "twice"),
        (None, {"kernels": [Lag(1), Lag(2)], "method": "amuse"}, "one kernel.*'sobi'"),
        (None, {"method": "pca"}, "method='pca' is unknown"),
        (None, {"scatter": "normalised"}, "'normalized'"),
        (None, {"rank": 5}, "at most 4"),
        (None, {"block": 3}, "only method='nonstationary'"),
        (None, {"variables": ["v0", "w"]}, "lack 'w'"),
        (lambda ds: ds.isel(time=0), {"kernels": Lag(1)}, "no time"),
        (
            lambda ds: ds.expand_dims(level=2),
            {},
            "'level' is neither space nor time.*stack=",
        ),
        (lambda ds: ds.rename(x="component"), {}, "dimension 'component'.*Rename"),
    ],
)
def test_bad_arguments_are_refused_before_any_data_are_read(
    ds, change, arguments, message
):
    lazy = (change(ds) if change else ds).chunk()
    with (
        dask.config.set(scheduler=must_not_compute),
        pytest.raises(ValueError, match=message),
    ):
        lazy.sbss.fit(**arguments)


def test_the_repr_shows_what_was_detected(coads):
    text = repr(coads.sbss.fit())
    for part in (
        "99,235 samples",
        "COADSY: 90 × COADSX: 180",
        "step 1 month",
        "great circle",
    ):
        assert part in text
    assert "wrap:      COADSX" in text
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("chunks", [None, {"time": 2}])
def test_a_progress_bar_appears_only_if_wanted(ds, chunks, capsys):
    ds = ds.chunk(chunks) if chunks else ds
    ds.sbss.fit()
    assert capsys.readouterr() == ("", "")
    ds.sbss.fit(progress=True)
    assert "Fitting: 100%" in capsys.readouterr().err


def test_mdi():
    assert xsbss.mdi(np.ones((3, 3)) + 1e-9 * np.eye(3), np.eye(3)) == pytest.approx(1)
    assert xsbss.mdi([[1, 1e-12], [0, 1]], np.eye(2)) == pytest.approx(1e-12, abs=0)
    model = random_dataset(SIZES).sbss.fit()
    assert xsbss.mdi(model.unmixing, model.mixing.isel(variable=[2, 0, 1]).T) < 1e-14
    with pytest.raises(ValueError, match="shapes"):
        xsbss.mdi(np.eye(3), np.eye(2))


def test_importing_changes_nothing_else():
    code = """
import copy, sys, warnings
import dask, dask.array, numpy, scipy.fft, scipy.optimize, scipy.special, xarray, netCDF4
def state():
    options = copy.deepcopy(dask.config.config), dict(xarray.get_options())
    return options, numpy.geterr(), warnings.filters[:]
before = state()
import xsbss
assert state() == before
assert not {"matplotlib", "numba", "distributed"} & set(sys.modules)
assert hasattr(xarray.Dataset(), "sbss") and hasattr(xarray.DataArray(), "sbss")
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_leaves_the_slow_imports_for_later():
    code = "import sys, xsbss; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    parts = "fft", "linalg", "optimize", "sparse", "spatial", "special"
    slow = {"dask", "tqdm", "xsbss._plot.plotter", *(f"scipy.{x}" for x in parts)}
    assert not slow & set(done.stdout.decode().split())


def test_the_tutorial_data_are_the_original_values(shared, coads):
    original = xr.load_dataset(shared / "coads_climatology.cdf", decode_times=False)
    xr.testing.assert_equal(coads.drop_vars("TIME"), original.drop_vars("TIME"))
    assert coads["TIME"].dt.month.values.tolist() == list(range(1, 13))

"""``given=``, ``where=``, and filling in one call."""

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.geometries import (
    GEOMETRIES,
    dated,
    mixed,
    stations,
    with_gaps,
)
from tests.helpers import said
from tests.reference_prediction import Reference, close, covariance_matrix

pytestmark = [
    pytest.mark.usefixtures("quick_covariances"),
    pytest.mark.filterwarnings("ignore:The kernels cannot tell"),
]


def test_given_values_condition_the_others_at_their_point():
    ds, nan = stations(120, None), np.nan
    model = ds.sbss.fit()
    at = xr.Dataset(coords={"x": ("new", [2.0, 6.5, 7]), "y": ("new", [3.0, 8.5, 1])})
    observed = np.array([[nan, nan, nan], [0.5, nan, nan], [-1, 2, nan]])
    given = {"v2": ("new", observed[1]), "v3": ("new", observed[2])}
    found, reference = model.predict(at, given=given), Reference(model, ds)
    for i, own in enumerate(observed.T):
        centred, seen = own - model.center.values, np.isfinite(own)
        mean, variance, latent = reference.anomalies((at.x[i], at.y[i]), 0, centred)
        close(found.mean.to_dataarray()[:, i], mean + model.center)
        close(found.std.to_dataarray()[~seen, i], np.sqrt(variance[~seen]))
        close(found.latent[:, i], latent)
        assert (found.mean.to_dataarray()[seen, i] == own[seen]).all()
        assert (found.std.to_dataarray()[seen, i] == 0).all()
    table = at.assign(given).to_dataframe()
    for other in table, table[["v2", "v3"]]:
        close(model.predict(table, given=other).mean["v1"], found.mean["v1"])


@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_given_values_help_in_any_order_of_dimensions_and_times(anomalies):
    truth = mixed((10, 12), mixing=[[1, 0.1, 1], [1, 0, 1], [0, 1, 0.2]])
    new = truth.isel(x=slice(1, None, 2), time=slice(None, None, -1))
    model = truth.isel(x=slice(0, None, 2)).sbss.fit(anomalies=anomalies)
    found = model.predict(new, given=new["v2"].transpose("x", "time", "y"))
    xr.testing.assert_equal(found.mean["v2"], new["v2"])
    error, plain = (x.mean["v1"] - new["v1"] for x in (found, model.predict(new)))
    assert error.std() < 0.4 * plain.std()
    # Each baseline is kriged alone, so a given value does not narrow the others' errors.
    assert 0.7 * (not anomalies) < (error / found.std["v1"]).std() < 1.3


def test_a_given_value_is_as_unsure_as_its_kriged_baseline():
    """A value that moves a mean by g times its surprise takes g² var from the variance."""
    model, at = (
        stations().sbss.fit(anomalies="mean"),
        {"x": [4.0], "y": [5.0], "time": [3]},
    )
    plain = model.predict(at)
    found = model.predict(at, given=plain.mean["v2"] + 1)
    gain = (found.mean - plain.mean)["v1"]
    assert abs(gain) > 0.1
    close((plain.std**2 - found.std**2)["v1"], gain**2 * plain.std["v2"] ** 2)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"v9": ("new", [1, 2])}, "'v9', which the model lacks"),
        ({"v1": ("new", [1, 2, 3])}, "the sizes {'new': 3}"),
        ({"v1": ("new", [1, 2]), "x": ("new", [2, 1])}, "differ in 'x'"),
        ({"v1": ("new", [1, 9.96921e36])}, "fill"),
        (xr.DataArray([1, 2], dims="new"), "an unnamed DataArray"),
    ],
)
def test_bad_given_values_are_refused(given, words):
    model = stations(60, None).sbss.fit()
    with pytest.raises((TypeError, ValueError), match=words):
        model.predict({"x": ("new", [1, 2]), "y": ("new", [1, 2])}, given=given)


def test_fill_of_new_sites_says_that_it_leaves_out_the_old():
    ds = stations(150, None)
    model, new = (
        ds.isel(site=slice(100)).sbss.fit(),
        with_gaps(ds.isel(site=slice(100, None))),
    )
    assert "predict(ds, given=ds)" in said(lambda: model.fill(new))
    assert not said(lambda: model.fill(new.assign_coords(x=new.x + 100)))
    assert not said(lambda: model.fill(with_gaps(ds)))


def test_one_call_is_a_fit_to_every_value_and_a_fill():
    ds = with_gaps(stations(20, 12), 0.2)
    for arguments, default in ({"rank": 2}, "use"), ({"robust": "winsor"}, "drop"):
        expected = ds.sbss.fit(**arguments, incomplete=default).fill()
        xr.testing.assert_identical(ds.sbss.fill(**arguments).mean, expected.mean)


def test_one_variable_is_kriged():
    ds = with_gaps(stations(24, None)[["v1"]], 0.2)
    found, x = ds["v1"].sbss.fill(), ds["v1"].values
    xr.testing.assert_identical(found.mean, ds.sbss.fill().mean)
    matrix = covariance_matrix(found._covariances[0], np.c_[ds.x, ds.y], np.zeros(24))
    seen, mean = np.isfinite(x), np.nanmean(x)
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen]).T
    close(found.mean["v1"], mean + weights @ (x[seen] - mean))


@pytest.mark.parametrize(
    "name", ["image", "curvilinear", "table", "drifters", "pool", "time series"]
)
def test_one_variable_is_filled_in_any_layout(name):
    make, arguments, _ = GEOMETRIES[name]
    truth = make()["v1"]
    gappy = with_gaps(truth.to_dataset())["v1"]
    found = gappy.sbss.fill(**arguments)
    scores = ((found.mean["v1"] - truth) / found.std["v1"]).values[gappy.isnull()]
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5


def test_where_marks_what_is_filled():
    truth = mixed((6, 8), 12)
    land, sea = truth.x < 2, truth.x > 0
    ds = with_gaps(truth).where(~land)
    model = ds.sbss.fit()
    plain, everywhere = model.fill(), model.fill(where=True)
    assert "12 of the 48 sites never have a value" in " ".join(repr(plain).split())
    xr.testing.assert_allclose(everywhere.mean, model.predict(ds).mean)
    for mask in sea, sea & (truth.time > 5):
        expected = everywhere.mean.where(mask | ds.notnull())
        xr.testing.assert_allclose(model.fill(where=mask).mean, expected)
    named = ds.assign(sea=(sea + 0 * truth.y).astype(float))
    for mask in "sea", named["sea"], named["sea"] == 1:
        found = named.sbss.fill(mask).mean
        assert list(found) == ["v1", "v2", "v3"]
        assert (found["v1"].notnull() == sea).all()


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (lambda ds: "sea", "names none of the variables"),
        (lambda ds: ds.x, "only True and False"),
        (lambda ds: (ds.x > 2)[1:], "'x'"),
        (lambda ds: np.ones((6, 8), bool), "not ndarray"),
    ],
)
def test_a_bad_mask_is_refused(where, words):
    ds = mixed((6, 8))
    with pytest.raises((TypeError, ValueError), match=words):
        ds.sbss.fit().fill(where=where(ds))


def test_a_month_that_a_variable_always_lacks_is_filled():
    truth = dated(mixed((5, 6), 72))
    ds = truth.assign(v2=truth["v2"].where(truth["time.month"] != 1))
    found = ds.sbss.fill(anomalies="month")
    scores = ((found.mean - truth) / found.std)["v2"].values[ds["v2"].isnull()]
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4


@pytest.mark.filterwarnings("ignore:The gaps hide")
def test_a_gap_that_cannot_be_filled_is_reported():
    ds = stations(12, 40)
    ds["v2"][:, 1:] = np.nan
    model = ds.sbss.fit(incomplete="use", anomalies="mean", kernels=xsbss.Lag(1))
    assert "a baseline of 'v2'" in said(model.fill)

"""``Model.cross_validate``."""

import numpy as np
import pytest
import xarray as xr

from tests.geometries import (
    GEOMETRIES,
    listed,
    stations,
    with_gaps,
)
from xsbss._geostat.folds import folds_of
from xsbss._prediction import validation

pytestmark = [
    pytest.mark.usefixtures("quick_covariances"),
    pytest.mark.filterwarnings("ignore:The kernels cannot tell"),
]


@pytest.mark.parametrize("hold", ["values", "sites", "gaps"])
def test_it_equals_hiding_and_filling_by_hand(hold):
    ds = with_gaps(stations(16, 12), 0.1)
    model, truth = ds.sbss.fit(), ds.to_dataarray()
    errors, residuals = np.full((2, *truth.shape), np.nan)
    for hidden in folds_of(
        truth.notnull().values[:, None], hold, 3, np.random.default_rng(0)
    ):
        new = hidden[:, 0] & np.isnan(errors)
        found = model.fill(
            truth.where(~hidden[:, 0]).to_dataset("variable"), where=True
        )
        errors[new] = (ds - found.mean).to_dataarray().values[new]
        residuals[new] = errors[new] / found.std.to_dataarray().values[new]
    checked = model.cross_validate(hold, 3, rng=0)
    expected = {
        "residual": residuals,
        "rmse": np.sqrt(np.nanmean(errors**2, axis=(1, 2))),
        "mae": np.nanmean(abs(errors), axis=(1, 2)),
        "coverage": (abs(residuals) < 1.96).sum(axis=(1, 2))
        / np.isfinite(errors).sum(axis=(1, 2)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(checked[name], values, rtol=1e-9)
    assert checked["variable"].values.tolist() == ["v1", "v2", "v3"]
    xr.testing.assert_equal(checked["x"], ds["x"])


def test_the_folds_hide_what_they_say():
    rng = np.random.default_rng(0)
    known = np.ones((2, 1, 9, 12), bool)
    known[0, 0, 2:4, 3:6] = known[..., 11] = False
    for hold in "values", "sites":
        folds = np.array(list(folds_of(known, hold, 4, rng)))
        assert (folds.sum(axis=0) == known).all()
        assert (folds.any(axis=(1, 2, 3)).sum(axis=0).max() == 1) == (hold == "sites")
    moved = [known & np.roll(~known, shift, axis=2) for shift in range(1, 9)]
    for fold in folds_of(known, "gaps", 4, rng):
        assert any((fold == x).all() for x in moved)


@pytest.mark.parametrize(
    "name", ["cftime", "table", "drifters", "pool", "levels", "time series"]
)
def test_the_residuals_are_standard_in_any_layout(name):
    make, arguments, _ = GEOMETRIES[name]
    ds = make()
    checked = ds.sbss.fit(**arguments).cross_validate(rng=0)
    assert 0.8 < checked["residual"].std() < 1.25
    assert checked["residual"].size == ds.to_dataarray().size
    assert checked["rmse"].dims == ("variable",)


def test_a_hidden_site_does_not_keep_its_own_baseline():
    ds = stations(30, 20)
    ds = ds + xr.DataArray(np.random.default_rng(0).normal(0, 20, 30), dims="site")
    checked = ds.sbss.fit(anomalies="mean").cross_validate("sites", rng=0)
    assert checked["rmse"].min() > 10
    assert checked["coverage"].min() > 0.85


def test_the_residuals_lead_to_a_wild_value(capsys):
    ds = listed(stations(20, 12))
    ds["v2"][77] += 15
    checked = ds.sbss.fit(robust="winsor", progress=True).cross_validate(rng=0)
    assert checked["residual"].sel(variable="v2").argmax("obs") == 77
    assert "Cross-validating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"hold": "times"}, "'values', 'sites'"),
        ({"folds": 1}, "folds"),
        ({"hold": "sites", "folds": 21}, "20 sites, too few"),
        ({"hold": "gaps"}, "no gaps"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        stations(20, 12).sbss.fit().cross_validate(**arguments)


def test_too_many_values_are_refused(monkeypatch):
    monkeypatch.setattr(validation, "MOST_VALUES", 700)
    with pytest.raises(ValueError, match="the data have 720"):
        stations(20, 12).sbss.fit().cross_validate()

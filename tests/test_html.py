import re
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr

import xsbss
from xsbss import simulate

AWKWARD = '<b title="x">A & $B$</b>'


def parsed(shown):
    """The HTML as a tree; this fails unless it is well formed."""
    return ElementTree.fromstring(shown._repr_html_())


def text(element):
    return "".join(element.itertext())


def rows(shown):
    cells = ([text(cell) for cell in row] for row in parsed(shown).iter("tr"))
    return {first: others for first, *others in cells}


@pytest.fixture(scope="module")
def ds():
    return simulate.space_time(3, shape=(12, 12), n_times=100, rng=0)


def test_a_model_shows_its_facts_and_correlations(coads):
    model = coads.sbss.fit(anomalies="mean")
    table = rows(model)
    assert table["anomalies"] == ["mean"]
    assert table["component"] == list("1234567")
    for name in coads:
        expected = model.correlation.sel(variable=name)
        np.testing.assert_allclose(np.double(table[name]), expected, atol=0.005)
    np.testing.assert_allclose(np.double(table["strength"]), model.strength, rtol=0.005)


def test_advice_is_shown(coads):
    assert "anomalies='mean'" in text(parsed(coads.sbss.fit()))


def test_a_loaded_model_looks_the_same(ds, tmp_path):
    model = ds.sbss.fit()
    model.save(tmp_path / "model.nc")
    assert xsbss.load(tmp_path / "model.nc")._repr_html_() == model._repr_html_()


def test_tests_and_estimates(ds):
    model = ds.sbss.fit()
    test = model.test_n_signals(2)
    method, statistic, df, pvalue = rows(test)["2"]
    assert (method, int(df)) == ("asymptotic", test.df)
    assert float(statistic) == pytest.approx(test.statistic, rel=1e-5)
    assert float(pvalue) == pytest.approx(test.pvalue, rel=0.01)
    estimate = model.estimate_n_signals()
    assert "SignalEstimate: 3 signals" in text(parsed(estimate))
    assert list(rows(estimate)) == ["q", *(str(test.q) for test in estimate.tests)]


def test_intervals(ds):
    result = ds.sbss.fit().bootstrap(block={"time": 5}, rng=0)
    shown = np.double([cell.split(" to ") for cell in rows(result)["v2"]])
    expected = [end["correlation"][1] for end in result.confidence_interval]
    np.testing.assert_allclose(shown.T, expected, atol=0.005)
    assert rows(result)["block"] == ["time: 5, y: 12, x: 12"]


def test_names_stay_text(ds):
    time = AWKWARD + " time"
    model = ds.rename(v1=AWKWARD, time=time).sbss.fit(time=time, space=["y", "x"])
    for shown in model, model.bootstrap(block={time: 5}, rng=0):
        assert AWKWARD in rows(shown)
        assert time in text(parsed(shown))
        assert not any("title" in element.attrib for element in parsed(shown).iter())


def test_a_large_model_is_cut_short_and_says_so():
    values = np.random.default_rng(0).standard_normal((45, 500))
    array = xr.DataArray(values, dims=["band", "time"])
    model = array.sbss.fit(stack="band", kernels=xsbss.Lag(1))
    assert len(rows(model)["component"]) == len(rows(model)["strength"]) == 12
    assert "39" in rows(model)
    assert "40" not in rows(model)
    assert "For all 45 variables and 45 components" in text(parsed(model))


def tints(shown, name):
    """The sign of each cell's tint in a row: 1 for red, -1 for blue."""
    (row,) = (row for row in parsed(shown).iter("tr") if text(row[0]) == name)
    found = [
        re.search(r"background:rgba\((\d+),\d+,(\d+)", x.get("style")) for x in row
    ]
    return [np.sign(int(x[1]) - int(x[2])) if x else 0 for x in found[1:]]


def test_colours_follow_the_signs_and_spare_intervals_that_hold_0():
    mixing = [[1, -1, 0], [0, 2, 1], [1, 0, 2]]
    ds = simulate.space_time(3, shape=(12, 12), n_times=100, mixing=mixing, rng=0)
    model = ds.sbss.fit()
    result = model.bootstrap(block={"time": 5}, confidence_level=0.999, rng=0)
    signs = np.sign(model.correlation.sel(variable="v1").values)
    assert tints(model, "v1") == signs.tolist()
    low, high = (end["correlation"][0].values for end in result.confidence_interval)
    assert tints(result, "v1") == (signs * (low * high > 0)).tolist()
    assert sorted(tints(result, "v1")) == [-1, 0, 1]


def test_the_text_names_the_strongest_correlations_of_either_sign():
    mixing = [[1, 0.1], [-1, 0.5], [0.4, 1]]
    ds = simulate.fields(
        [simulate.Matern(1, 2), simulate.WhiteNoise()],
        shape=(99, 99),
        mixing=np.eye(2),
        rng=0,
    )
    rows = zip("abc", mixing, strict=True)
    ds = xr.Dataset({name: a * ds["v1"] + b * ds["v2"] for name, (a, b) in rows})
    assert re.search(r" 1 .* a \+\S+, b -\S+, c \+\S+\n", repr(ds.sbss.fit(rank=2)))

"""Conditional simulations."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

from tests.geometries import (
    GEOMETRIES,
    mixed,
    stations,
    uneven,
    with_gaps,
)
from tests.helpers import must_not_compute
from tests.reference_prediction import covariance_matrix, fitted
from xsbss import Anomalies
from xsbss._geostat import tasks
from xsbss._geostat.search import neighbourhoods

pytestmark = [
    pytest.mark.usefixtures("quick_covariances"),
    pytest.mark.filterwarnings("ignore:The kernels cannot tell"),
]


def scores(found, count):
    """Return ``(draw, gap)``: the draws' departures from the mean, in standard errors."""
    draws, gaps = found.draw(count, rng=0), found.std.to_dataarray().values > 0
    departures = (
        ((draws - found.mean) / found.std).to_dataarray().transpose("draw", ...)
    )
    return departures.values[:, gaps]


@pytest.mark.parametrize("n_times", [None, 3])
def test_the_errors_have_the_covariance_of_dense_cokriging(n_times, monkeypatch):
    """With times, not all the values are neighbours, which costs a little."""
    monkeypatch.setattr(neighbourhoods, "NEIGHBOURS", 60)
    sites = np.random.default_rng(1).uniform(0, 4, (30 if n_times is None else 14, 2))
    truth = mixed(
        sites=sites, n_times=n_times, mixing=[[1, 0.1, 0.1], [1, 1, 0], [0, 1, 0.3]]
    )
    ds = with_gaps(truth.where(truth.x < 2.5), 0.05)
    model = truth.sbss.fit()
    plain = replace(fitted(model).model, near=None, local=None)
    vars(fitted(model))["model"] = plain
    found = model.fill(ds, where=True)

    times = np.arange(n_times or 1).repeat(len(sites))
    matrices = [
        covariance_matrix(x, np.tile(sites, (n_times or 1, 1)), times)
        for x in plain.covariances
    ]
    whole = sum(
        np.kron(np.outer(a, a), k)
        for a, k in zip(model.mixing.values.T, matrices, strict=True)
    )
    gaps = ds.to_dataarray().isnull().values.ravel()
    expected = np.linalg.inv(np.linalg.inv(whole)[np.ix_(gaps, gaps)])
    expected /= np.sqrt(np.outer(*[np.diag(expected)] * 2))
    drawn = scores(found, 1600)
    departures = drawn.T @ drawn / len(drawn) - expected
    assert np.sqrt(np.mean((expected - np.eye(len(expected))) ** 2)) > 0.1
    # Sampling alone gives departures of 1 / √1600 = 0.025.
    assert np.sqrt(np.mean(departures**2)) < 0.04
    assert abs(drawn.mean(axis=0)).max() < 0.11


@pytest.mark.parametrize(
    "name", ["stations", "table", "drifters", "pool", "stack", "rank", "time series"]
)
def test_draws_keep_the_data_and_spread_as_std_says(name):
    make, arguments, _ = GEOMETRIES[name]
    ds = with_gaps(make(), 0.03)
    found = ds.sbss.fill(**arguments)
    draws = found.draw(2, rng=0)
    assert draws["v1"].dims == ("draw", *ds["v1"].dims)
    for variable, x in ds.items():
        assert (draws[variable].values == x.values)[:, x.notnull()].all()
    drawn = scores(found, 64)
    assert drawn.std() == pytest.approx(1, abs=0.06)


def test_the_spread_follows_the_local_variance_and_a_kriged_baseline():
    ds = uneven(stations(40, 20)) + 30 * np.sin(stations(40, 20).y * 9)
    model = ds.sbss.fit(anomalies=Anomalies(trend=True))
    found = model.predict({"x": [1.0, 9], "y": [5.0]})
    assert fitted(model).model.local
    drawn = scores(found, 400)
    assert abs(drawn.std(axis=0) - 1).max() < 0.15
    # The error of a new site's mean lasts, so it does not average out over time.
    assert drawn.reshape(400, 3, 20, 2).mean(axis=2).std(axis=0).min() > 0.7


def test_draws_depend_on_the_seed_and_not_on_the_tasks(monkeypatch):
    ds = with_gaps(mixed((6, 8), 10), 0.05)
    found = ds.sbss.fit().fill()
    expected = found.draw(3, rng=1)
    xr.testing.assert_identical(found.draw(3, rng=1), expected)
    assert not found.draw(3, rng=2).equals(expected)
    monkeypatch.setattr(tasks, "LAZY_TASK_VALUES", 400)
    lazy = ds.chunk(time=4).sbss.fit().fill()
    with dask.config.set(scheduler=must_not_compute):
        draws = lazy.draw(3, rng=1)
    xr.testing.assert_allclose(draws, expected, 0, 1e-5)


def test_the_members_of_a_pool_get_independent_errors():
    ds = xr.concat([with_gaps(mixed((6, 8), 10), 0.05)] * 2, "member")
    found = ds.sbss.fill(pool="member")
    first, second = (
        (found.draw(32, rng=0) - found.mean)["v1"].transpose("member", ...).values
    )
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.15


def test_too_many_draws_are_refused_at_once():
    found = with_gaps(mixed((6, 8), 10)).sbss.fill()
    with pytest.raises(ValueError, match="at most 93,206 draws"):
        found.draw(10**6)
    with pytest.raises(ValueError, match="n"):
        found.draw(0)

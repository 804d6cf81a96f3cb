import warnings

import numpy as np
import pytest

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, assert_same_model
from tests.reference_errors import adaptive_operators, score_matching
from xsbss import Lag, Ring, Shift, simulate
from xsbss._methods import adaptive, basis
from xsbss.simulate import Matern, WhiteNoise


def grid():
    ds = random_dataset({"time": 14, "y": 6, "x": 7}, missing=0.15)
    return ds, Shift(1), Lag(1), {"space": ["y", "x"], "time": "time"}


def stations():
    x, y = np.random.default_rng(0).uniform(0, 4, (2, 30))
    ds = random_dataset(
        {"time": 14, "site": 30}, missing=0.15, x=("site", x), y=("site", y)
    )
    return ds, Ring(0, 1), Lag(1), {"space": ["site"], "time": "time", "coords": "xy"}


def moving_sensors():
    x, y = np.random.default_rng(0).uniform(0, 4, (2, 400))
    x, steps = np.sort(x.reshape(8, 50)).ravel(), np.repeat(np.arange(8), 50)
    ds = random_dataset({"obs": 400}, x=("obs", x), y=("obs", y), time=("obs", steps))
    where = {"space": ["obs"], "time": "obs", "steps": steps, "coords": "xy"}
    return ds, Ring(0, 1), Ring(0, 1) * Lag(1), where


@pytest.mark.parametrize("make", [grid, stations, moving_sensors])
def test_it_solves_the_estimating_equations(make, monkeypatch):
    ds, in_space, in_time, where = make()
    weights = 1 + ds["y"] / 2
    arguments = {"kernels": [in_space, in_time], "weights": weights}
    monkeypatch.setattr(adaptive, "ROUNDS", 1)
    monkeypatch.setattr(adaptive, "_slackness", lambda *_: 1)  # Needs two rounds.
    start, model = (ds.sbss.fit(method=m, **arguments) for m in ("sobi", "adaptive"))
    samples = Samples.of(ds, weights=weights, **where)
    operators, w = adaptive_operators(samples, in_space), samples.weight
    x = samples.x - start.center.values
    z = model.unmixing.values @ x.T
    assert_close(z**2 @ w / len(x), np.ones(3))
    # The operators' weights come from the SOBI component that each one started as.
    order = np.abs(model.unmixing.values @ start.mixing.values).argmax(axis=1)
    for j, first in enumerate(start.unmixing.values[order] @ x.T):
        mix = score_matching(first, operators, w)
        precision = w[:, None] * np.tensordot(mix, operators, 1)
        row = z @ (precision + precision.T) @ z[j]
        assert_close(row / row[j], np.eye(3)[j], 1e-8)


def test_it_beats_the_papers_safe_setting():
    ds = simulate.space_time(4, shape=(10, 10), n_times=200, rng=0)
    rings, lags = [Ring(r, r + 1) for r in range(3)], [Lag(k) for k in (1, 2, 3)]
    st2 = rings + lags + [ring * lag for ring in rings for lag in lags]
    sobi, ours = (
        xsbss.mdi(ds.sbss.fit(method=m, kernels=st2).unmixing, simulate.true_mixing(ds))
        for m in ("sobi", "adaptive")
    )
    assert ours < 0.6 * sobi


@pytest.mark.parametrize("sizes", [{"time": 40, "y": 8, "x": 9}, {"y": 60, "x": 40}])
def test_the_sample_of_slabs_does_not_depend_on_the_chunks(sizes, monkeypatch):
    monkeypatch.setattr(basis, "ENOUGH", 600)
    monkeypatch.setattr(basis, "_SLAB", 100)
    ds = random_dataset(sizes, missing=0.1)
    with tiny_chunks(tile=10**5, piece=10**4):
        model = ds.chunk(dict.fromkeys(sizes, 17)).sbss.fit(method="adaptive")
    assert_same_model(model, ds.sbss.fit(method="adaptive"))


HARD = {
    "all noise": ([WhiteNoise()] * 5, (12, 12), 20),
    "twins": ([Matern(1, 1)] * 3 + [Matern(0.5, 3)], (12, 12), 20),
    "thirty": (
        [Matern(0.5, s) for s in np.linspace(0.3, 3, 20)] + [WhiteNoise()] * 10,
        (12, 12),
        30,
    ),
    "short": ([Matern(1, 2), Matern(0.5, 1), WhiteNoise()], (2, 3), 3),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("seed", range(2))
def test_it_converges_or_falls_back_but_never_degenerates(case, seed):
    fields, shape, n_times = HARD[case]
    ds = simulate.fields(fields, shape=shape, n_times=n_times, rng=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The kernels cannot tell apart")
        model = ds.sbss.fit(method="adaptive")
    if caught:
        assert "this is the SOBI one" in str(caught[0].message)
        assert_same_model(model, ds.sbss.fit())
    covariance = np.cov(model.latent.values.reshape(len(fields), -1), bias=True)
    assert_close(np.diag(covariance), np.ones(len(fields)))
    assert np.linalg.eigvalsh(covariance)[0] > 0.05
    assert_close(model.mixing.values @ model.unmixing.values, np.eye(len(fields)))


def test_a_fallback_warns_and_is_a_sobi_model(monkeypatch):
    monkeypatch.setattr(adaptive, "MOST_STEPS", 1)
    ds = simulate.space_time(3, shape=(8, 8), n_times=50, rng=0)
    with pytest.warns(UserWarning, match="this is the SOBI one"):
        model = ds.sbss.fit(method="adaptive", kernels=[Ring(0, 1), Lag(1)])
    assert repr(model) == repr(ds.sbss.fit(kernels=[Ring(0, 1), Lag(1)]))

import warnings

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, assert_same_model
from xsbss import Lag, Ring, Shift, simulate
from xsbss._methods import adaptive, basis
from xsbss.simulate import Matern, WhiteNoise


def errors(datasets, **arguments):
    return [
        np.mean(
            [
                xsbss.mdi(
                    ds.sbss.fit(method=m, **arguments).unmixing,
                    simulate.true_mixing(ds),
                )
                for ds in datasets
            ]
        )
        for m in ("sobi", "adaptive")
    ]


@pytest.mark.parametrize("geometry", ["grid", "stations", "gaps"])
def test_it_beats_the_papers_safe_setting(geometry):
    rng = np.random.default_rng(0)
    where = (
        {"sites": rng.uniform(0, 10, (100, 2))}
        if geometry == "stations"
        else {"shape": (10, 10)}
    )
    datasets = [simulate.space_time(4, n_times=200, rng=rng, **where) for _ in range(6)]
    if geometry == "gaps":
        datasets = [
            ds.where(ds["v1"].copy(data=rng.random((200, 10, 10)) > 0.2))
            for ds in datasets
        ]
    rings, lags = [Ring(r, r + 1) for r in range(3)], [Lag(k) for k in (1, 2, 3)]
    st2 = rings + lags + [ring * lag for ring in rings for lag in lags]
    sobi, ours = errors(datasets, kernels=st2)
    assert ours < 0.6 * sobi


def test_it_beats_sobi_on_moving_sensors():
    def listed(seed):
        rng = np.random.default_rng(seed)
        fields = [Matern(1.5, 1), Matern(1, 1.5), Matern(0.5, 2)]
        days = [
            simulate.fields(
                fields, sites=rng.uniform(0, 8, (150, 2)), mixing=np.eye(3), rng=rng
            ).assign_coords(time=("site", np.full(150, day)))
            for day in range(20)
        ]
        return xr.concat(
            days, "site", data_vars="all", coords="minimal", compat="override"
        )

    sobi, ours = errors([listed(seed) for seed in range(4)])
    assert ours < sobi


def test_it_solves_the_estimating_equations(monkeypatch):
    ds = random_dataset({"time": 14, "y": 6, "x": 7}, missing=0.15)
    weights = xr.DataArray(np.linspace(0.5, 2, 6), dims="y")
    arguments = {"kernels": [Shift(1), Lag(1)], "weights": weights}
    monkeypatch.setattr(adaptive, "ROUNDS", 1)
    monkeypatch.setattr(adaptive, "_slackness", lambda *_: 1)  # Needs two rounds.
    start, model = (ds.sbss.fit(method=m, **arguments) for m in ("sobi", "adaptive"))
    samples = Samples.of(ds, space=["y", "x"], time="time")
    w = Samples.of(ds, space=["y", "x"], time="time", weights=weights).weight
    s, t, st = (samples.kernel(k) for k in (Shift(1), Lag(1), Shift(1) * Lag(1)))
    near, lagged = s.sum(axis=1), t.sum(axis=1)
    operators = np.array(
        [np.eye(len(s)), s, t, st, np.diag(near), near[:, None] * t, np.diag(lagged)]
    )
    x = samples.x - start.center.values
    z = model.unmixing.values @ x.T
    assert_close(z**2 @ w / len(x), np.ones(3))
    # The operators' weights come from the SOBI component that each one started as.
    order = np.abs(model.unmixing.values @ start.mixing.values).argmax(axis=1)
    for j, first in enumerate(start.unmixing.values[order] @ x.T):
        applied = operators @ first
        mix = np.linalg.solve(
            (applied * w) @ applied.T, np.einsum("lii,i->l", operators, w)
        )
        precision = w[:, None] * np.tensordot(mix, operators, 1)
        row = z @ (precision + precision.T) @ z[j]
        assert_close(row / row[j], np.eye(3)[j], 1e-8)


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
@pytest.mark.parametrize("seed", range(3))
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

"""The signal tests on noise as real data have it."""

import json

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xsbss
from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from xsbss import Gauss, Lag, LagRing, Ring, Shift, simulate
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.probes import pair_sample
from xsbss.simulate import Matern, WhiteNoise


def noise(seed, **sizes):
    values = np.random.default_rng(seed).standard_normal((3, *sizes.values()))
    fields = {name: (list(sizes), x) for name, x in zip("abc", values, strict=True)}
    return xr.Dataset(fields, {dim: np.arange(size) for dim, size in sizes.items()})


def ramped(seed, most=4):
    ds = noise(seed, time=12, y=16, x=16)
    return ds * (1 + (most - 1) * (ds["y"] / 15) ** 2)


def stations(seed):
    ds, rng = noise(seed, time=40, site=60), np.random.default_rng(0)
    x, y, spread = (xr.Variable("site", v) for v in rng.uniform(1, 4, (3, 60)))
    return ds.assign_coords(x=x, y=y) * spread


def less_mean(*dims):
    def draw(seed):
        ds = noise(seed, member=3, time=8, y=10, x=10)
        return ds - ds.mean(dims)

    return draw


def seasonal(seed):
    ds = noise(seed, time=24, y=12, x=12)
    return ds * (2 + 1.5 * np.sin(ds["time"] * np.pi / 6))


CASES = {
    "across the map": (ramped, {}),
    "with anomalies": (ramped, {"anomalies": "mean"}),
    "with the season": (seasonal, {}),
    "stations": (stations, {}),
    "less the means over time and members": (
        less_mean("time", "member"),
        {"pool": "member"},
    ),
    "less the ensemble mean": (less_mean("member"), {"pool": "member"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_asymptotic_test_keeps_its_level(case):
    draw, arguments = CASES[case]
    tests = [draw(seed).sbss.fit(**arguments).test_n_signals(0) for seed in range(60)]
    pvalues = np.array([test.pvalue for test in tests])
    assert scipy.stats.binomtest(int((pvalues < 0.05).sum()), 60, 0.05).pvalue > 0.001
    assert 0.3 < np.median(pvalues) < 0.8


def test_the_factor_is_that_of_the_local_variances():
    ds = noise(0, time=256, y=96, x=96)
    variance = 1 + 8.0 * (ds["a"][0] > 0).drop_vars("time")
    model = (ds[{"time": slice(1, None)}] * np.sqrt(variance)).sbss.fit(
        kernels=[Shift(1), Lag(1)]
    )
    # Neighbours have unrelated variances, and a pair in time has the same twice.
    assert_close(model._result.variance_factors[0], [1, 41 / 25], 0.1)


def test_the_statistic_stays_and_signals_are_still_found():
    z = simulate.fields([Matern(0.5, 0.5), *[WhiteNoise()] * 2], shape=(60, 60), rng=0)
    model = (z * (1 + 3 * (z["y"] / 59) ** 2)).sbss.fit()
    assert model.estimate_n_signals(alpha=0.001).n_signals == 1
    block = model.to_dataset()["diagonalised"].values[:, 1:, 1:]
    assert_close(model.test_n_signals(1).statistic, 3600 / 2 * (block**2).sum())


def test_even_noise_beside_smooth_signals_is_tested_as_in_the_paper():
    for seed in range(10):
        z = simulate.fields(
            [Matern(1.5, 4), *[WhiteNoise()] * 2], shape=(40, 40), rng=seed
        )
        test = z.sbss.fit().test_n_signals(1)
        assert_close(test.pvalue, scipy.stats.chi2.sf(test.statistic, test.df), 1e-8)


@pytest.mark.parametrize("method", ["parametric", "permute"])
@pytest.mark.parametrize("case", ["across the map", "less the ensemble mean"])
def test_resampled_statistics_are_as_large_as_real_ones(method, case):
    draw, arguments = CASES[case]
    models = [draw(seed).sbss.fit(**arguments) for seed in range(30)]
    real = np.mean([model.test_n_signals(0).statistic for model in models])
    tests = [x.test_n_signals(0, method, n_resamples=20, rng=0) for x in models[:6]]
    assert real > 1.3 * tests[0].df
    assert 0.85 < np.mean([x.null_distribution for x in tests]) / real < 1.3


@pytest.mark.parametrize("case", CASES)
def test_chunks_and_storage_change_no_pvalue(case):
    draw, arguments = CASES[case]
    ds = draw(0)
    expected = ds.sbss.fit(**arguments).test_n_signals(0).pvalue
    with tiny_chunks():
        lazy = ds.chunk({dim: size // 2 + 1 for dim, size in ds.sizes.items()})
        loaded = xsbss.load(lazy.sbss.fit(**arguments).to_dataset())
    assert_close(loaded.with_data(ds).test_n_signals(0).pvalue, expected, 1e-8)


def as_stored_earlier(model):
    stored = model.to_dataset().drop_vars("crosstalk")
    metadata = json.loads(stored.attrs["xsbss_metadata"])
    del (
        metadata["variance_factors"],
        metadata["structured"],
        stored.attrs["xsbss_checksums"],
    )
    return xsbss.load(stored.assign_attrs(xsbss_metadata=json.dumps(metadata)))


def test_a_model_stored_without_the_factors_warns_or_reads_its_data():
    ds = ramped(0, most=10)
    model = ds.sbss.fit()
    old = as_stored_earlier(model)
    with pytest.warns(UserWarning, match=r"uneven variance.*with_data"):
        assert old.test_n_signals(0).pvalue < 0.01 < model.test_n_signals(0).pvalue
    assert_close(
        old.with_data(ds).test_n_signals(0).pvalue, model.test_n_signals(0).pvalue
    )


def globe():
    lat, lon = np.linspace(-75, 75, 7), np.arange(0, 360, 30.0)
    ds = random_dataset({"time": 5, "lat": 7, "lon": 12}, lat=lat, lon=lon)
    where = {"space": ["lat", "lon"], "coords": ["lon", "lat"], "sphere": True}
    return ds, [Ring(0, 3500), Gauss(2000) * Lag(1)], where


def plane():
    ds = random_dataset({"time": 5, "y": 6, "x": 7}, missing=0.2)
    return ds, [Shift(1), Gauss(1.5), LagRing(0, 2)], {"space": ["y", "x"]}


def network():
    ds = stations(0).isel(time=slice(6))
    return ds, [Ring(0, 0.6), Ring(0, 1) * Lag(2)], {"space": ["site"], "coords": "xy"}


@pytest.mark.parametrize("make", [globe, plane, network])
def test_the_sample_of_pairs_stands_for_all_of_them(make, monkeypatch):
    ds, kernels, where = make()
    ds = ds.map(lambda x: x + 3 * x[x.dims[1]].copy(data=np.arange(x.shape[1])))
    problem = ds.sbss.fit(kernels=kernels)._inputs.problem
    samples = Samples.of(ds, time="time", **where)

    def with_replacement(shape, most, rng):
        return rng.integers(0, shape, (100_000, len(shape))).T

    monkeypatch.setattr(pair_sample, "_stratified", with_replacement)
    plan = pair_sample.PairPlan.of(problem.source, problem.operators)
    sample = plan.sample(reduce(problem.source, Job(plan), Progress(False)))
    for k, kernel in enumerate(kernels):
        steps = sample.anchors - sample.partners[:, k]
        kept = np.isfinite(steps).all(axis=0)
        found = np.average(steps[0, kept] ** 2, weights=sample.masses[k, kept])
        x = samples.x[:, 0]
        expected = np.average(
            (x - x[:, None]) ** 2, weights=samples.kernel(kernel) ** 2
        )
        assert_close(found, expected, 0.03)

"""The signal tests on noise as real data have it."""

import itertools
import json

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xsbss
from tests.helpers import metadata, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from xsbss import Gauss, Lag, LagRing, Ring, Shift, simulate
from xsbss._engine.graph import Job, reduce
from xsbss._engine.probes import pair_sample
from xsbss._engine.running.progress import Progress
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


def factor_of_pairs(z, weights):
    """Return the factor of Lag(1) for components (time, m) that are taken for noise.

    In a short series every sample is an anchor, and its partner is the one before.
    """
    m, weights = z.shape[1], weights / weights.sum()
    masses = np.append(0, weights[:-1] * weights[1:])
    masses, y = masses / masses.sum(), np.roll(z, 1, axis=0)
    zz, zy, yy = masses @ z**2, masses @ (z * y), masses @ y**2
    y = (y - zy / zz * z) / np.sqrt(1 - zy**2 / (zz * yy))
    a, b = (z**2).sum(axis=1) - m, (y**2).sum(axis=1) - m
    # On even noise these have the mean 0, and the second sum is 0 if all weigh the same.
    terms = masses * (a * b + (z * y).sum(axis=1) ** 2 - a - b - m) / (m * (m + 1))
    terms += (masses - weights) * 2 * a / m
    excess = terms.sum()
    error = np.linalg.norm(terms - masses * excess)
    if excess < 3.1 * error:
        return 1
    own = np.sqrt(4 / (m * (m + 1)))
    return (1 + excess) * (1 + 1.645 * (np.hypot(own, error / (1 + excess)) - own))


@pytest.mark.parametrize("most", [1, 4], ids=["even", "uneven"])
def test_the_factor_comes_from_the_squares_at_both_ends_of_the_pairs(most):
    ds = noise(0, time=1000)
    ds, weights = ds * (1 + (most - 1) * (ds["time"] >= 600)), 1 + ds["time"] / 500
    model = ds.sbss.fit(kernels=Lag(1), weights=weights)
    z = model.latent.values.T
    factors = [factor_of_pairs(z[:, q:], weights.values) for q in range(3)]
    assert (factors[0] > 1) == (most > 1)
    assert_close(metadata(model)["variance_factors"], np.c_[factors], 1e-9)
    for q, factor in enumerate(factors):
        test = model.test_n_signals(q)
        assert_close(test.pvalue, scipy.stats.chi2.sf(test.statistic / factor, test.df))


def test_the_factor_of_a_pool_counts_the_members_squared_correlations():
    ds = noise(0, member=3, time=400)
    model = (ds - ds.mean("member")).sbss.fit(kernels=Lag(1), pool="member")
    for q, (factor,) in enumerate(metadata(model)["variance_factors"]):
        z = model.latent.transpose("member", ...).values[:, q:].reshape(3, -1)
        # A sample's product with itself is in a squared sum by chance, so it is left out.
        squares = [
            ((a @ b) ** 2 - a**2 @ b**2) / (a @ a * (b @ b))
            for a, b in itertools.permutations(z, 2)
        ]
        assert_close(factor, 1 + sum(squares) / 3, 1e-9)


def test_the_factor_is_that_of_the_local_variances():
    ds = noise(0, time=256, y=96, x=96)
    variance = 1 + 8.0 * (ds["a"][0] > 0).drop_vars("time")
    model = (ds[{"time": slice(1, None)}] * np.sqrt(variance)).sbss.fit(
        kernels=[Shift(1), Lag(1)]
    )
    # Neighbours have unrelated variances, and a pair in time has the same twice.
    assert_close(metadata(model)["variance_factors"][0], [1, 41 / 25], 0.1)


def test_the_statistic_stays_and_signals_are_still_found():
    z = simulate.fields([Matern(0.5, 0.5), *[WhiteNoise()] * 2], shape=(60, 60), rng=0)
    model = (z * (1 + 3 * (z["y"] / 59) ** 2)).sbss.fit()
    assert model.estimate_n_signals(alpha=0.001).n_signals == 1
    block = model.to_dataset()["diagonalised"].values[:, 1:, 1:]
    assert_close(model.test_n_signals(1).statistic, 3600 / 2 * (block**2).sum())


def test_even_noise_beside_smooth_signals_is_tested_as_in_the_paper():
    z = simulate.fields([Matern(1.5, 4), *[WhiteNoise()] * 2], shape=(40, 40), rng=0)
    test = z.sbss.fit().test_n_signals(1)
    assert_close(test.pvalue, scipy.stats.chi2.sf(test.statistic, test.df), 1e-8)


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
    older = json.loads(stored.attrs["xsbss_metadata"])
    del older["variance_factors"], older["structured"], stored.attrs["xsbss_checksums"]
    return xsbss.load(stored.assign_attrs(xsbss_metadata=json.dumps(older)))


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

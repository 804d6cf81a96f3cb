import warnings
from functools import cache

import dask
import numpy as np
import pytest
import scipy.optimize
import xarray as xr

import xsbss
from tests.helpers import counting_reads, multiscale_solutions, said, tiny_chunks
from tests.reference import assert_close, assert_same_model
from xsbss import Lag, Ring, simulate
from xsbss._methods.multiscale import method, sample, scoring
from xsbss.simulate import Matern, WhiteNoise

pytestmark = pytest.mark.filterwarnings("ignore:The kernels cannot tell apart")

MIXING = np.array([[1, 0.6, -0.4], [0.5, -1, 0.7], [-0.3, 0.8, 1]])
SMOOTH = [Matern(2.5, 2), Matern(1.5, 3), Matern(2, 2.5)]


def fit(ds, **arguments):
    return ds.sbss.fit(method="multiscale", **arguments)


def error(ds, method="multiscale", **arguments):
    return xsbss.mdi(ds.sbss.fit(method=method, **arguments).unmixing, MIXING)


def mixed(z):
    return xr.Dataset(
        {
            f"v{i}": sum(map(np.multiply, row, z.values()))
            for i, row in enumerate(MIXING)
        }
    )


def patchy(seed=0, **where):
    """Return sources with one covariance, which differ only in where they are active."""
    if not where:
        return usual(seed).copy(deep=True)
    phi = 0.5 if "n_times" in where else 0
    z, level = (
        simulate.fields(
            [field] * 3, autocorrelation=a, mixing=np.eye(3), rng=[seed, i], **where
        )
        for i, (field, a) in enumerate([(Matern(1, 1), phi), (Matern(2, 3), 1.9 * phi)])
    )
    return z * np.exp(level)


@cache
def usual(seed):
    return patchy(seed, shape=(18, 18), n_times=36)


def red(seed=0):
    """Return a mixture of smooth fields, of which few patterns are independent."""
    return simulate.fields(
        SMOOTH,
        shape=(24, 24),
        n_times=24,
        autocorrelation=[0.9, 0.6, 0.8],
        mixing=MIXING,
        rng=seed,
    )


@pytest.fixture
def solved():
    with multiscale_solutions() as found:
        yield found


def scattered(count, side):
    return np.random.default_rng(1).uniform(0, side, (count, 2))


def observations(seed):
    z = patchy(seed, sites=scattered(400, 14), n_times=24)
    z = z.stack(obs=["time", "site"]).reset_index("obs").drop_vars("site")
    rng = np.random.default_rng(seed)
    z = z.isel(obs=rng.permutation(z.sizes["obs"])[:5000])
    return z.assign_coords(x=z["x"] + rng.uniform(0, 0.01, 5000))


def at_sites(seed, count, side):
    """Scatter some cells of a grid, on which fields are far quicker to simulate."""
    z = patchy(seed, shape=(side, side)).stack(site=["y", "x"]).reset_index("site")
    z = z.isel(site=np.random.default_rng(1).permutation(side**2)[:count])
    dx, dy = scattered(count, 0.8).T
    return z.assign_coords(x=z["x"] + dx, y=z["y"] + dy)


def on_the_globe(seed):
    z = at_sites(seed, 900, 32)
    return z.assign_coords(x=(z["x"] + 350) % 360 - 180).rename(x="lon", y="lat")


def curvilinear(seed):
    z = patchy(seed, shape=(50, 50))
    lon, lat = z["x"] + z["y"] / 5, z["y"] - z["x"] / 9
    return z.assign_coords(lon=lon, lat=lat).drop_vars(["x", "y"])


def gappy(seed):
    z = patchy(seed)
    present = np.random.default_rng(seed).random((36, 18, 18)) > 0.4
    return z.where(present).where(z["x"] + z["y"] > 10).drop_isel(time=[5, 6, 20])


def pooled(seed):
    return xr.concat([patchy(9 * seed + i, shape=(24, 24)) for i in range(4)], "run")


GEOMETRIES = {
    "grid and time": (patchy, {}),
    "grid": (lambda seed: patchy(seed, shape=(50, 50)), {}),
    "volume": (lambda seed: patchy(seed, shape=(8, 20, 20)), {}),
    "transect": (lambda seed: patchy(seed, shape=3000), {}),
    "series": (lambda seed: patchy(seed, shape=1, n_times=3000).squeeze(drop=True), {}),
    "sites": (lambda seed: at_sites(seed, 2000, 48), {}),
    "sites on the globe": (on_the_globe, {}),
    "stations": (lambda seed: patchy(seed, sites=scattered(40, 8), n_times=200), {}),
    "sites without places": (
        lambda s: patchy(s, sites=scattered(9, 8), n_times=400).drop_vars(["x", "y"]),
        {"kernels": [Lag(1), Lag(2)], "pool": "site"},
    ),
    "curvilinear": (curvilinear, {}),
    "observations": (observations, {}),
    "gaps": (gappy, {"anomalies": "mean"}),
    "wrapping": (patchy, {"periodic": "x", "kernels": Ring(0, 1)}),
    "pool": (pooled, {"pool": "run"}),
}


@cache
def on_geometry(name):
    """Return a mixture, the arguments of its fit, and that fit."""
    make, arguments = GEOMETRIES[name]
    ds = mixed(make(0))
    return ds, arguments, fit(ds, **arguments)


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_it_separates_fields_by_where_they_are_active(geometry):
    ds, arguments, model = on_geometry(geometry)
    sobi = error(ds, "sobi", **arguments)
    assert xsbss.mdi(model.unmixing, MIXING) < min(0.08, 0.4 * sobi)


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("patches", [False, True], ids=["whole", "patches"])
def test_any_chunks_give_the_same(geometry, patches, monkeypatch):
    ds, arguments, expected = on_geometry(geometry)
    if patches:
        monkeypatch.setattr(sample, "LEAST", 500)
        monkeypatch.setattr("xsbss._methods.multiscale.layout._PATCH", 300)
        expected = fit(ds, **arguments)
    with tiny_chunks(tile=10**6, piece=10**5):
        model = fit(ds.chunk({x: n // 2 + 2 for x, n in ds.sizes.items()}), **arguments)
    assert "multiscale" in repr(model)
    assert_same_model(model, expected, 1e-9)


def test_large_data_are_sampled_evenly_in_one_more_pass(monkeypatch):
    monkeypatch.setattr(sample, "LEAST", 2**16)
    samples, bands_of = [], method.bands_of
    monkeypatch.setattr(
        method, "bands_of", lambda x, *rest: samples.append(x) or bands_of(x, *rest)
    )
    ds = mixed(patchy(shape=(96, 96), n_times=48))
    lazy, reads = counting_reads(ds.where(ds["x"] > 20), {"time": 24})
    with dask.config.set(scheduler="synchronous"):
        lazy.sbss.fit()
        plain = len(reads)
        model = fit(lazy)
    assert len(reads) == 3 * plain
    assert len(samples[0]) == pytest.approx(2**16, rel=0.2)
    assert_close(samples[0].at.mean(axis=1) / 96, [0, 0.25, 0.5, 0.6], 0.15)
    assert xsbss.mdi(model.unmixing, MIXING) < 0.01
    errors = model.with_data(lazy).bootstrap(n_resamples=200, rng=0).standard_error
    gain = model.unmixing.values @ MIXING
    truth = np.where(abs(gain) == abs(gain).max(axis=1, keepdims=True), gain, 0)
    scores = (model.unmixing - truth @ np.linalg.inv(MIXING)) / errors["unmixing"]
    assert abs(scores).max() < 4


def test_units_and_the_order_of_variables_and_sites_change_nothing():
    ds = mixed(patchy(sites=scattered(60, 8), n_times=60))
    ds += 0.05 * np.random.default_rng(0).standard_normal((60, 60))
    other = xr.Dataset({"c": ds["v2"] * 1e6, "a": ds["v0"] + 300, "b": ds["v1"] / 1e3})
    other = other.isel(site=np.random.default_rng(0).permutation(60))
    expected, found = fit(ds).correlation.values, fit(other).correlation.values
    assert_close(found[[1, 2, 0]], expected, 1e-8)


def test_stacked_and_redundant_variables_change_nothing():
    ds = mixed(patchy())
    expected = fit(ds)
    stacked = ds.to_dataarray("band").to_dataset(name="all")
    assert_close(fit(stacked, stack="band").latent, expected.latent, 1e-8)
    model = fit(ds.assign(total=ds["v0"] + ds["v1"]), rank=3)
    assert_close(abs(model.latent), abs(expected.latent), 1e-8)
    assert_same_model(fit(ds, rank=1), ds.sbss.fit(rank=1))


def test_samples_of_no_weight_count_as_gaps():
    ds = mixed(patchy())
    kept = ds["x"] + ds["y"] > 9
    model = fit(ds.where(kept, 50 * np.cos(ds)), weights=kept * 2.0)
    assert xsbss.mdi(model.unmixing, fit(ds.where(kept)).mixing) < 1e-3


def test_a_small_region_that_weights_pick_out_is_used_whole(monkeypatch):
    ds = mixed(patchy(shape=(48, 48), n_times=24))
    weights = ((ds["x"] < 12) & (ds["y"] < 12)) * 1.0
    expected = fit(ds, weights=weights)
    monkeypatch.setattr(sample, "LEAST", 4000)
    assert_same_model(fit(ds, weights=weights), expected)
    assert_same_model(fit(ds.chunk(x=30), weights=weights.chunk()), expected, 1e-8)


def noisy(ds, deviations, seed=0):
    rng = np.random.default_rng(seed)
    pairs = zip(ds.items(), deviations, strict=True)
    return ds.assign({k: x + sd * rng.standard_normal(x.shape) for (k, x), sd in pairs})


def test_it_estimates_each_variables_noise_and_allows_for_it(solved, monkeypatch):
    deviations = np.array([0.1, 0.03, 0.06])
    data = [noisy(red(seed), deviations, seed) for seed in range(4)]
    ours = np.mean([error(ds) for ds in data])
    found = np.mean([trial.noise for _, trial in solved], axis=0)
    assert_close(found, deviations**2, 0.1)
    monkeypatch.setattr(scoring, "_EVIDENCE", np.inf)
    assert ours < 0.4 * np.mean([error(ds) for ds in data])
    assert ours < 0.6 * np.mean([error(ds, "sobi") for ds in data])


def test_it_finds_no_noise_where_there_is_none(solved):
    for seed in range(4):
        fit(simulate.space_time(1, sites=scattered(100, 10), n_times=100, rng=seed))
    assert not np.any([trial.noise for _, trial in solved])


def test_rounding_counts_as_noise(solved):
    ds = red()
    ds["v2"] = (ds["v2"] * 10).round() / 10
    ds["v3"] = (ds["v3"] * 20).round().where(ds["time"] > 0, ds["v3"] * 20) / 20
    assert error(ds) < 0.5 * error(ds, "sobi")
    limits = solved[0][0].limits
    expected = np.minimum(np.array([0, 0.1, 0.05]) ** 2 / 12, 0.9 * limits.most)
    assert_close(limits.least, expected, 1e-6)
    assert_close(solved[0][1].noise, np.array([0, 0.1, 0.05]) ** 2 / 12, 0.15)


def with_flat(ds, kind):
    west, (a, b, _) = ds["x"] < 6, ds.values()
    return {
        "dry days": lambda: ds.assign(v0=np.maximum(a, a.quantile(0.15).item())),
        "calm seas": lambda: ds.where(np.hypot(a, b) > 0.5, 0).assign(v2=ds["v2"]),
        "one constant region": lambda: ds.assign(v0=a.where(~west, -1.8)),
        "a frozen region": lambda: ds.where(~west, ds.isel(time=0, drop=True)),
        "one frozen variable": lambda: ds.assign(v0=a.where(~west, a[0].variable)),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "dry days",
        "calm seas",
        "one constant region",
        "a frozen region",
        "one frozen variable",
    ],
)
@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_exact_zeros_do_not_pass_for_perfect_information(kind, anomalies):
    assert error(with_flat(mixed(patchy()), kind), anomalies=anomalies) < 0.1


def test_it_says_when_limits_cost_most_samples():
    ds = mixed(patchy())
    ds["v1"] = np.maximum(ds["v1"], ds["v1"].quantile(0.7).item())
    with pytest.warns(UserWarning, match="^'?v1'? is at a limit, such as 0, in 70%"):
        fit(ds)


def test_a_variable_that_is_nearly_always_one_value_draws_a_fallback():
    ds = mixed(patchy())
    ds["v0"] = (ds["v0"] > 3) * 1.0
    with pytest.warns(UserWarning, match="too few samples .* SOBI .* mostly one value"):
        model = fit(ds)
    assert repr(model) == repr(ds.sbss.fit())


HARD = {
    "all noise": ([WhiteNoise()] * 5, (12, 12), 20),
    "twins": ([Matern(1, 1)] * 3 + [Matern(0.5, 3)], (12, 12), 20),
    "thirty": (
        [Matern(0.5, s) for s in np.linspace(0.3, 3, 20)] + [WhiteNoise()] * 10,
        (12, 12),
        20,
    ),
    "short": ([Matern(1, 2), Matern(0.5, 1), WhiteNoise()], (2, 3), 3),
    "many and short": ([Matern(1, s) for s in range(1, 9)], (3, 3), 4),
    "too short": ([Matern(1, 2), WhiteNoise()], 1, 8),
}


@pytest.mark.parametrize("case", HARD)
def test_it_converges_or_falls_back_but_never_degenerates(case):
    fields, shape, n_times = HARD[case]
    ds = simulate.fields(fields, shape=shape, n_times=n_times, rng=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The kernels cannot tell apart")
        model = fit(ds)
        with tiny_chunks(tile=10**6, piece=10**5):
            assert_same_model(fit(ds.chunk(time=n_times // 2 + 1)), model, 1e-8)
    if caught:
        assert "this is the SOBI" in str(caught[0].message)
        assert_same_model(model, ds.sbss.fit())
    covariance = np.cov(model.latent.values.reshape(len(fields), -1), bias=True)
    assert_close(np.diag(covariance), np.ones(len(fields)))
    assert np.linalg.eigvalsh(covariance)[0] > 0.05
    assert_close(model.mixing.values @ model.unmixing.values, np.eye(len(fields)))


@pytest.mark.filterwarnings("ignore:method='multiscale' found no stable")
@pytest.mark.parametrize("seed", range(3))
def test_sources_that_are_nearly_one_field_are_not_returned_twice(seed):
    z = patchy(seed)
    ds = mixed(z.assign({k: z[k] + 32 * np.cos(z["time"] / 6) for k in ("v1", "v2")}))
    correlations = np.corrcoef(fit(ds).latent.values.reshape(3, -1))
    assert np.linalg.eigvalsh(correlations)[0] > 0.05


def test_a_fallback_warns_and_is_a_sobi_model(monkeypatch):
    monkeypatch.setattr(scoring, "MOST_STEPS", 1)
    ds = mixed(patchy())
    assert "no stable solution, so this is the SOBI one" in said(lambda: fit(ds))
    with warnings.catch_warnings(action="ignore"):
        assert repr(fit(ds)) == repr(ds.sbss.fit())


def test_the_summary_tells_of_components_that_correlate():
    z = patchy()
    ds = mixed(z.assign({k: z[k] + 4 * np.cos(z["time"] / 6) for k in ("v1", "v2")}))
    model = fit(ds)
    assert xsbss.mdi(model.unmixing, MIXING) < 0.05
    correlations = np.triu(np.corrcoef(model.latent.values.reshape(3, -1)), 1)
    i, j = np.unravel_index(abs(correlations).argmax(), (3, 3))
    told = f"most of all {i + 1} and {j + 1} ({correlations[i, j]:+.2f})"
    assert told in " ".join(repr(model).split())
    assert told in model._repr_html_()
    assert "correlate in this" not in repr(ds.sbss.fit()) + repr(fit(mixed(z)))


def test_twins_are_not_told_to_try_other_kernels():
    ds = simulate.fields([Matern(1, 1)] * 4, shape=(40, 40), rng=0)
    with pytest.warns(UserWarning, match="tell apart .* More data, or fewer variables"):
        assert "other ranges" not in repr(fit(ds))


def test_each_half_is_fitted_afresh():
    z = patchy()
    late = z["time"] >= 18
    turned = z.assign(v1=z["v1"] + late * z["v2"], v2=z["v2"] - late * z["v1"])
    model = fit(mixed(turned))
    agreement = model.diagnose().agreement
    for name, part in ("first", slice(18)), ("second", slice(18, None)):
        half = mixed(turned).isel(time=part)
        both = np.vstack([model.transform(half), fit(half).latent]).reshape(6, -1)
        expected = np.abs(np.corrcoef(both)[:3, 3:])
        expected = expected[scipy.optimize.linear_sum_assignment(-(expected**2))]
        assert_close(agreement.sel(split=f"time, {name} half"), expected, 0.02)
    assert agreement.min() < 0.9


def test_it_separates_real_fields(shared):
    sources = []
    for i, name in enumerate(["tas", "uas", "vas"]):
        with xr.open_dataset(shared / f"{name}_rectilinear_grid_2D.nc") as file:
            field = file[name].squeeze().values[:, 16:80, 64 * i :][..., :48]
        field = np.roll(field, 4 * i, axis=0) - field.mean(axis=0)
        sources.append((["time", "y", "x"], field / field.std()))
    ds = mixed(xr.Dataset(dict(zip("abc", sources, strict=True))))
    assert error(ds) < min(0.02, 0.2 * error(ds, "sobi"))
    ds = noisy(ds, [0.02 * x.std().item() for x in ds.values()])
    assert error(ds) < 0.4 * error(ds, "sobi")

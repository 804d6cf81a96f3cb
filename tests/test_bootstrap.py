import itertools

import dask
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr

import xsbss
from tests.helpers import counting_reads, random_dataset, tiny_chunks
from tests.reference import assert_close
from xsbss import Lag, Shift, simulate
from xsbss.simulate import Matern

FIELDS = [Matern(0.5, 2), Matern(0.5, 0.9), Matern(0.5, 0.4)]


def cube(seed=0, **arguments):
    arguments = {
        "shape": (16, 16),
        "n_times": 64,
        "mixing": np.eye(3) + 0.3,
    } | arguments
    return simulate.fields(FIELDS, autocorrelation=[0.6, 0.3, 0], rng=seed, **arguments)


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (
            lambda seed: simulate.fields(
                FIELDS, shape=(80, 80), mixing=np.eye(3) + 0.3, rng=seed
            ),
            {},
        ),
        (cube, {}),
        (cube, {"method": "adaptive"}),
        (cube, {"method": "multiscale"}),
        (cube, {"scatter": "difference"}),
    ],
    ids=["space", "space-time", "adaptive", "multiscale", "difference"],
)
def test_intervals_cover_the_truth(make, arguments):
    truth, inside, estimates, errors = np.linalg.inv(np.eye(3) + 0.3), [], [], []
    for seed in range(30):
        model = make(seed).sbss.fit(**arguments)
        result = model.bootstrap(n_resamples=100, rng=seed)
        low, high = (end["unmixing"].values for end in result.confidence_interval)
        inside.append((low <= truth) & (truth <= high))
        estimates.append(model.unmixing)
        errors.append(result.standard_error["unmixing"])
    assert 0.89 <= np.mean(inside) <= 0.995
    assert np.mean(errors) / np.std(estimates, axis=0).mean() == pytest.approx(
        1, abs=0.25
    )


def test_errors_agree_with_the_asymptotic_theory():
    sites = np.indices((50, 50)).reshape(2, -1).T
    theory = xsbss.asymptotic_covariance(sites, xsbss.Ring(0, 1), FIELDS)
    expected = np.einsum("abab->ab", theory["unmixing_covariance"].values) / 300**2
    ds = simulate.fields(FIELDS, shape=(300, 300), mixing=np.eye(3), rng=0)
    errors = ds.sbss.fit(kernels=Shift(1)).bootstrap(rng=0).standard_error
    np.testing.assert_allclose(errors["unmixing"], np.sqrt(expected), rtol=0.25)


def test_the_result():
    model = cube().sbss.fit()
    result = model.bootstrap(
        block={"time": 4}, confidence_level=0.9, n_resamples=50, rng=0
    )
    assert (result.block, result.n_blocks) == ({"time": 4, "y": 16, "x": 16}, 16)
    width = scipy.stats.t.ppf(0.95, 15) * result.standard_error
    for name in "unmixing", "mixing", "eigenvalues":
        estimate = getattr(model, name)
        xr.testing.assert_allclose(
            result.confidence_interval.low[name], estimate - width[name]
        )
        xr.testing.assert_allclose(
            result.confidence_interval.high[name], estimate + width[name]
        )
    assert abs(result.confidence_interval.high["correlation"]).max() <= 1


def test_the_default_block_grows_with_the_range():
    def side(scale):
        fields = [Matern(0.5, scale), Matern(0.5, scale / 3)]
        block = (
            simulate.fields(fields, shape=(256, 256), rng=0)
            .sbss.fit()
            .bootstrap(n_resamples=2)
            .block
        )
        return np.sqrt(block["x"] * block["y"])

    assert side(6) >= 2 * side(0.7)


@pytest.mark.parametrize("method", ["sobi", "adaptive", "multiscale"])
@pytest.mark.parametrize("block", [None, 5])
def test_one_pass_and_the_same_answer_in_any_chunks(method, block):
    ds = cube().where(lambda ds: ds["x"] + ds["y"] > 6)
    expected = ds.sbss.fit(method=method).bootstrap(block=block, n_resamples=300, rng=1)
    lazy, reads = counting_reads(ds, {"time": 23, "x": 9})
    with tiny_chunks(tile=10**6, piece=10**5), dask.config.set(scheduler="synchronous"):
        model = lazy.sbss.fit(method=method)
        reads.clear()
        result = model.bootstrap(block=block, n_resamples=300, rng=1)
    assert len(reads) == 3 * 3 * 2
    xr.testing.assert_allclose(
        result.standard_error, expected.standard_error, rtol=1e-5
    )


def test_sites_replicates_and_rank():
    grid = cube(shape=(24, 24), n_times=12)
    expected = grid.sbss.fit(kernels=xsbss.Ring(0, 1), rank=2).bootstrap(
        block={"x": 6, "y": 6}, rng=0
    )
    sites = grid.stack(site=["y", "x"]).reset_index("site")
    result = sites.sbss.fit(kernels=xsbss.Ring(0, 1), rank=2).bootstrap(
        block={"space": 6}, rng=0
    )
    assert result.n_blocks == expected.n_blocks == 16
    xr.testing.assert_allclose(
        result.standard_error, expected.standard_error, rtol=0.25
    )
    pooled = (
        grid.rename(time="member")
        .sbss.fit(pool="member")
        .bootstrap(block=24, n_resamples=20)
    )
    assert pooled.n_blocks == 12
    with pytest.raises(ValueError, match=r"Name them, as in block=\{'time'"):
        sites.sbss.fit().bootstrap(block=4)


def test_too_few_blocks():
    model = cube().sbss.fit()
    with pytest.warns(UserWarning, match="about 4 blocks.*too few"):
        model.bootstrap(block={"time": 16}, n_resamples=20)
    with pytest.raises(ValueError, match="smaller block="):
        model.bootstrap(block={"time": 64})
    with pytest.raises(ValueError, match="no larger than the domain"):
        model.bootstrap(block=17)
    smooth = simulate.fields([Matern(1, 12), Matern(1, 5)], shape=(40, 40), rng=0)
    with pytest.warns(UserWarning, match="too few independent blocks"):
        smooth.sbss.fit().bootstrap(n_resamples=20)


def exact_variances(x, matrix, blocks, rank):
    """Return the bootstrap's variances of AMUSE, from every resample there can be.

    ``matrix(y, weights)`` is the local covariance's sum, with each pair weighted as
    its first sample is.
    """
    count = blocks.max() + 1
    draws = itertools.combinations_with_replacement(range(count), count)
    copies = np.array([np.bincount(draw, minlength=count) for draw in draws])
    chances = scipy.stats.multinomial.pmf(copies, count, np.full(count, 1 / count))

    def solve(weights):
        y = x - np.average(x, axis=0, weights=weights)
        covariance = (y.T * weights) @ y / weights.sum()
        scale = np.sqrt(np.diag(covariance))
        axes = (
            np.linalg.eigh(covariance / np.outer(scale, scale))[1][:, -rank:].T / scale
        )
        local = axes @ matrix(y, weights) @ axes.T / weights.sum()
        values, rows = scipy.linalg.eigh(local + local.T, axes @ covariance @ axes.T)
        return values / 2, rows.T @ axes, covariance

    _, fit, covariance = solve(np.ones(len(x)))
    estimates = []
    for values, rows, _ in map(solve, copies[:, blocks]):
        signs = np.sign(np.diag(rows @ covariance @ fit.T))
        estimates.append(np.column_stack([values, signs[:, None] * rows]))
    mean = np.average(estimates, axis=0, weights=chances)
    return np.average((estimates - mean) ** 2, axis=0, weights=chances)


@pytest.mark.parametrize("scatter", ["plain", "difference"])
@pytest.mark.parametrize("rank", [3, 2])
def test_standard_errors_against_the_definition(scatter, rank):
    white = [simulate.WhiteNoise()] * 3
    latent = simulate.fields(
        white,
        shape=1,
        n_times=800,
        autocorrelation=[0.9, 0, -0.8],
        mixing=np.eye(3),
        rng=0,
    )
    # The first field's strength differs by block, so that a block's halves are alike.
    latent = latent.to_dataarray().values[..., 0]
    latent[0] *= np.repeat([1, 1.5, 0.7, 1.2], 200)
    x = latent.T @ np.array([[1, 0.8, 0.2], [0.1, -0.2, 0.1], [0.3, -0.2, 1]])
    i, j = np.nonzero(np.abs(np.arange(800)[:, None] - np.arange(800)) == 1)

    def matrix(y, weights):
        a, b = (y[i] - y[j],) * 2 if scatter == "difference" else (y[i], y[j])
        return (a.T * weights[i]) @ b

    whole, halves = (
        exact_variances(x, matrix, np.arange(800) // size, rank) * count / (count - 1)
        for size, count in [(200, 4), (100, 8)]
    )
    expected = np.sqrt(np.maximum(whole, 2 * whole - halves))
    assert (expected / np.sqrt(whole)).max() > 1.15

    ds = xr.Dataset(
        {name: ("time", column) for name, column in zip("abc", x.T, strict=True)}
    )
    model = ds.sbss.fit(kernels=Lag(1), scatter=scatter, rank=rank)
    with pytest.warns(UserWarning, match="too few blocks"):
        errors = model.bootstrap(block=200, n_resamples=20_000, rng=0).standard_error
    order = np.argsort(model.eigenvalues.values[0])
    found = np.column_stack([errors["eigenvalues"][0], errors["unmixing"]])[order]
    np.testing.assert_allclose(found, expected, rtol=0.04)


def test_the_adaptive_bootstrap_is_unchanged_by_a_variable_that_adds_nothing():
    ds = cube()
    arguments = {"block": 8, "n_resamples": 50, "rng": 0}
    expected = ds.sbss.fit(method="adaptive").bootstrap(**arguments).standard_error
    model = ds.assign(total=ds["v1"] - 0.5 * ds["v2"]).sbss.fit(
        method="adaptive", rank=3
    )
    errors = model.bootstrap(**arguments).standard_error.isel(variable=slice(3))
    for name in "mixing", "correlation", "eigenvalues":
        assert_close(errors[name], expected[name], 1e-5)


def test_the_adaptive_bootstrap_counts_the_error_of_the_principal_components():
    # The last variable is all but cut off, so its weights err only as the cut does.
    mixing = scipy.linalg.block_diag(
        [[3, 1, 1, 0], [1, 3, 0, 1], [3, -1, -1, 0], [-1, 3, 0, -1]], 1
    )
    fields = [Matern(0.5, scale) for scale in (1.5, 0.4, 1, 0.8, 1)]
    estimates, errors = [], []
    for seed in range(30):
        ds = simulate.fields(fields, shape=(70, 70), mixing=mixing, rng=seed)
        model = ds.sbss.fit(method="adaptive", rank=2)
        result = model.bootstrap(block=14, n_resamples=100, rng=seed)
        estimates.append(model.unmixing * np.sign(model.unmixing.sum("variable")))
        errors.append(result.standard_error["unmixing"])
    ratios = np.mean(errors, axis=0) / np.std(estimates, axis=0, ddof=1)
    # From 30 runs, each spread is known to 13%.
    np.testing.assert_allclose(ratios, 1, atol=0.4)


def test_blocks_on_the_globe_are_measured_in_km():
    # At 60°N, 36° of longitude are 2,000 km, and 4.5° of latitude 500 km.
    lon, lat = np.random.default_rng(0).uniform([0, 57.8], [34, 62.2], (4000, 2)).T
    ds = random_dataset({"site": 4000}, lon=("site", lon), lat=("site", lat))
    result = ds.sbss.fit().bootstrap(block={"space": 250}, n_resamples=2)
    assert result.n_blocks == 16


def test_intervals_of_correlations_end_at_1():
    model = cube(mixing=np.eye(3)).sbss.fit()
    result = model.bootstrap(block={"time": 4}, n_resamples=50, rng=0)
    assert (model.correlation + 2 * result.standard_error["correlation"]).max() > 1
    assert result.confidence_interval.high["correlation"].max() == 1

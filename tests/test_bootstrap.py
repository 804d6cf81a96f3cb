import dask
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import xarray as xr

import xsbss
from tests import reference_errors
from tests.helpers import counting_reads, drawn_blocks, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from tests.reference_errors import KERNELS, AdaptiveErrors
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


def test_errors_agree_with_the_asymptotic_theory():
    sites = np.indices((35, 35)).reshape(2, -1).T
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
    ds = cube(n_times=48).where(lambda ds: ds["x"] + ds["y"] > 6)
    expected = ds.sbss.fit(method=method).bootstrap(block=block, n_resamples=300, rng=1)
    lazy, reads = counting_reads(ds, {"time": 17, "x": 9})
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


def principal_components(samples, counts, rank):
    """Return the centred samples of a resample, and rows that whiten its leading part."""
    weights = counts * samples.weight
    y = samples.x - np.average(samples.x, axis=0, weights=weights)
    covariance = (y.T * weights) @ y / weights.sum()
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return y, (vectors / np.sqrt(values))[:, -rank:].T / scale


@pytest.fixture(scope="module")
def small():
    """Data with gaps, their weights, and their samples."""
    # The third principal component is far the weakest, so rank=2 makes a clear cut.
    mixing = [[1, 0.1, 0.3], [0.8, -0.2, -0.2], [0.2, 0.1, 1]]
    ds = cube(shape=6, n_times=96, mixing=mixing)
    ds = ds.where(np.random.default_rng(0).random((96, 6)) > 0.1)
    weights = 1 + ds["x"] / 5
    return ds, weights, Samples.of(ds, time="time", space=["x"], weights=weights)


@pytest.mark.parametrize("scatter", ["plain", "difference"])
@pytest.mark.parametrize("rank", [3, 2])
def test_standard_errors_against_the_definition(small, scatter, rank):
    ds, weights, samples = small
    model = ds.sbss.fit(kernels=Lag(1), scatter=scatter, rank=rank, weights=weights)
    f = samples.kernel(Lag(1))
    i, j = np.nonzero(f)

    def refit(counts):
        y, axes = principal_components(samples, counts, rank)
        a, b = (y[i] - y[j],) * 2 if scatter == "difference" else (y[i], y[j])
        # Each pair counts as often as its first sample does.
        local = (
            axes @ (a.T * counts[i] * f[i, j]) @ b @ axes.T / (counts @ samples.weight)
        )
        values, vectors = np.linalg.eigh((local + local.T) / 2)
        rows = vectors.T @ axes
        order = np.abs(rows @ model.mixing.values).argmax(axis=0)
        signs = np.sign(np.diag(rows[order] @ model.mixing.values))
        return np.column_stack([values[order], signs[:, None] * rows[order]])

    with drawn_blocks() as drawn:
        result = model.bootstrap(block={"time": 8}, n_resamples=20, rng=0)
    expected = np.sqrt(reference_errors.bootstrap_variance(refit, drawn, samples, 8))
    assert_close(result.standard_error["eigenvalues"][0], expected[:, 0], 1e-9)
    assert_close(result.standard_error["unmixing"], expected[:, 1:], 1e-9)


@pytest.mark.parametrize("rank", [3, 2])
def test_adaptive_resamples_keep_the_weights_and_solve_the_equations(small, rank):
    ds, weights, samples = small
    model = ds.sbss.fit(method="adaptive", kernels=KERNELS, rank=rank, weights=weights)
    errors = AdaptiveErrors(model, samples)
    precisions = np.tensordot(errors.mixes, errors.operators, 1)

    def refit(counts):
        # With rank=, each resample has principal components of its own.
        y, axes = principal_components(samples, counts, rank)
        mass = counts * samples.weight / (counts @ samples.weight)
        q = axes @ (y.T * mass) @ precisions @ y @ axes.T

        def misfit(flat):
            rows = flat.reshape(rank, rank)
            equations = np.einsum("ia,iab,jb->ij", rows, q + q.mT, rows)
            np.fill_diagonal(equations, (rows**2).sum(axis=1) - 1)
            return equations.ravel()

        start = np.linalg.inv(axes @ model.mixing.values)
        found = scipy.optimize.root(misfit, start.ravel(), tol=1e-12).x
        return found.reshape(rank, rank) @ axes

    with drawn_blocks() as drawn:
        result = model.bootstrap(block={"time": 8}, n_resamples=10, rng=0)
    expected = np.sqrt(reference_errors.bootstrap_variance(refit, drawn, samples, 8))
    # Resamples are solved only to 1e-7.
    assert_close(result.standard_error["unmixing"], expected, 1e-6)


def test_each_resample_draws_as_many_blocks_as_there_are_and_all_alike(small):
    with drawn_blocks() as drawn:
        small[0].sbss.fit().bootstrap(block={"time": 8}, n_resamples=600, rng=0)
    for count in 12, 24:  # The blocks, and their halves.
        counts = np.vstack([x for x in drawn if x.shape[1] == count])
        assert counts.sum(axis=1).tolist() == [count] * 600
        assert len(np.unique(counts, axis=0)) > 550
        assert scipy.stats.chisquare(counts.sum(axis=0)).pvalue > 0.001
        assert counts.var() == pytest.approx(1 - 1 / count, rel=0.1)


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

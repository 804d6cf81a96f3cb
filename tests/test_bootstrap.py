import dask
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xsbss
from tests.helpers import counting_reads, tiny_blocks
from xsbss import Shift, simulate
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
    ("make", "method"),
    [
        (
            lambda seed: simulate.fields(
                FIELDS, shape=(80, 80), mixing=np.eye(3) + 0.3, rng=seed
            ),
            "sobi",
        ),
        (cube, "sobi"),
        (cube, "adaptive"),
    ],
    ids=["space", "space-time", "adaptive"],
)
def test_intervals_cover_the_truth(make, method):
    truth, inside, estimates, errors = np.linalg.inv(np.eye(3) + 0.3), [], [], []
    for seed in range(30):
        model = make(seed).sbss.fit(method=method)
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


@pytest.mark.parametrize("method", ["sobi", "adaptive"])
@pytest.mark.parametrize("block", [None, 5])
def test_one_pass_and_the_same_answer_in_any_chunks(method, block):
    ds = cube().where(lambda ds: ds["x"] + ds["y"] > 6)
    expected = ds.sbss.fit(method=method).bootstrap(block=block, n_resamples=300, rng=1)
    lazy, reads = counting_reads(ds, {"time": 23, "x": 9})
    with tiny_blocks(tile=10**6, piece=10**5), dask.config.set(scheduler="synchronous"):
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

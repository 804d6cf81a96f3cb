import itertools

import numpy as np
import pytest

import xsbss
from tests.reference import assert_close
from xsbss import Ball, Lag, Ring, Shift
from xsbss.simulate import Matern

FIELDS = [Matern(1.5, 1), Matern(0.5, 1), Matern(0.25, 0.4)]
KERNELS = [Ball(1), Ring(1, 2)]


def test_against_the_appendix_with_its_large_matrices(tmp_path):
    rng = np.random.default_rng(0)
    sites, mixing, n, p = rng.uniform(0, 5, (20, 2)), rng.standard_normal((3, 3)), 20, 3
    distance, unit = np.linalg.norm(sites[:, None] - sites, axis=-1), np.eye(p)
    f = [np.eye(n), distance <= 1, (distance > 1) & (distance <= 2)]
    r = sum(
        np.kron(field(distance), np.outer(e, e))
        for field, e in zip(FIELDS, unit, strict=True)
    )
    t = [
        r @ np.kron(kernel, np.outer(a, b) + np.outer(b, a)) / 2
        for kernel in f
        for a, b in itertools.product(unit, unit)
    ]
    v = 2 / n * np.einsum("aij,bji->ab", t, t)
    d = np.array(
        [[(kernel * field(distance)).sum() / n for field in FIELDS] for kernel in f[1:]]
    )
    gaps = d[:, :, None] - d[:, None]
    blocks = [-(gaps * d[:, :, None]).sum(axis=0) - unit / 2, *gaps]
    g = np.hstack(
        [np.diag((x / ((gaps**2).sum(axis=0) + unit)).ravel()) for x in blocks]
    )
    m = np.kron(unit, np.linalg.inv(mixing).T)

    found = xsbss.asymptotic_covariance(
        sites, KERNELS, FIELDS, mixing=mixing, scatter="plain"
    )
    assert_close(
        found["unmixing_covariance"].values.reshape(9, 9), m @ g @ v @ g.T @ m.T
    )
    assert_close(found["expected_mdi"], np.diag(g @ v @ g.T) @ (1 - unit).ravel())
    assert_close(found["eigenvalues"], d)
    assert_close(
        found["scatter_covariance"], np.einsum("labmab->ablm", v.reshape([3] * 6))
    )
    # An eigenvalue errs as its matrix's diagonal does, less its share of the variance's.
    slopes = np.dstack([-d.T, np.tile(np.eye(2), (p, 1, 1))])
    diagonals = np.einsum("laamaa->alm", v.reshape([3] * 6))
    expected = (slopes @ diagonals @ slopes.mT).transpose(1, 0, 2)
    assert_close(found["eigenvalue_covariance"], expected)
    found.to_netcdf(tmp_path / "limit.nc")


def test_the_normalized_scatter_scales_each_kernels_matrix():
    sites = np.random.default_rng(0).uniform(0, 5, (20, 2))
    distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
    scales = [
        np.sqrt(20 / f.sum()) for f in (distance <= 1, (distance > 1) & (distance <= 2))
    ]
    found = xsbss.asymptotic_covariance(sites, KERNELS, FIELDS)
    plain = xsbss.asymptotic_covariance(sites, KERNELS, FIELDS, scatter="plain")
    assert_close(found["eigenvalues"], plain["eigenvalues"] * np.c_[scales])
    factors = np.outer(scales, scales)[:, None]
    assert_close(
        found["eigenvalue_covariance"], plain["eigenvalue_covariance"] * factors
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sites": np.zeros((5001, 2))}, "limit is 5,000"),
        ({"kernels": Ring(0, 1) * Lag(1)}, "space alone"),
        ({"kernels": Shift(1)}, "not on a grid"),
        ({"kernels": Ring(0, 0.1)}, "no pair"),
        (
            {"covariances": [Matern(1, 1)] * 2},
            "fields 1 and 2 have the same eigenvalue",
        ),
        ({"covariances": [Matern(1, 1), lambda h: 2 * np.exp(-h)]}, "1 at distance 0"),
    ],
)
def test_bad_arguments(arguments, message):
    usual = {"sites": np.arange(30), "kernels": KERNELS, "covariances": FIELDS}
    with pytest.raises(ValueError, match=message):
        xsbss.asymptotic_covariance(**usual | arguments)

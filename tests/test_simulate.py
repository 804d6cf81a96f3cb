import numpy as np
import pytest

from tests.reference import assert_close
from xsbss import simulate
from xsbss.simulate import Matern, WhiteNoise


def latent(ds):
    return np.array([ds[name] for name in ds.data_vars])


def test_matern_has_its_closed_forms():
    h = np.array([0, 1e-300, 0.3, 2, 1e4])
    assert_close(Matern(0.5, 2)(h), np.exp(-h / 2))
    assert_close(Matern(1.5, 1)(h), (1 + h) * np.exp(-h))


@pytest.mark.parametrize("on_grid", [True, False])
def test_fields_have_their_covariance_and_do_not_wrap(on_grid):
    cells = np.indices((3, 8)).reshape(2, -1).T
    where = {"shape": (3, 8)} if on_grid else {"sites": cells}
    fields = [Matern(2, 1.5), WhiteNoise()]
    ds = simulate.fields(fields, n_times=3000, mixing=np.eye(2), rng=0, **where)
    distance = np.linalg.norm(cells[:, None] - cells, axis=-1)
    for field, values in zip(fields, latent(ds).reshape(2, 3000, -1), strict=True):
        assert_close(values.T @ values / 3000, field(distance), 0.1)


def product_sum(k, field, phi):
    return lambda h, t: k[0] * field(h) * phi**t + k[1] * field(h) + k[2] * phi**t


def gneiting(alpha, r1, r2):
    return lambda h, t: (
        np.exp(-h / r2 / (t ** (2 * alpha) / r1 + 1) ** 0.5)
        / (t ** (2 * alpha) / r1 + 1)
    )


@pytest.mark.parametrize(
    ("model", "field", "covariance"),
    [
        (1, 0, product_sum((1, 0, 0), Matern(0.7, 1), 0)),
        (2, 2, product_sum((1, 0, 0), WhiteNoise(), 0.75)),
        (3, 1, product_sum((1, 0, 0), Matern(1, 1.5), 0.6)),
        (4, 1, product_sum((1, 0, 0), Matern(0.7, 1), 0.6)),
        (5, 2, product_sum((2 / 8, 1 / 8, 5 / 8), Matern(1.3, 2), 0.75)),
        (6, 1, gneiting(0.6, 2.3, 2)),
    ],
)
def test_the_space_time_models(model, field, covariance):
    rng = np.random.default_rng(0)
    runs, steps = (20, 300) if model != 5 else (150, 40)
    z = np.array(
        [
            latent(
                simulate.space_time(
                    model, sites=[0, 1.5], n_times=steps, mixing=np.eye(3), rng=rng
                )
            )
            for _ in range(runs)
        ]
    )[:, field]
    for lag, other in np.ndindex(3, 2):
        found = np.mean(z[:, lag:, 0] * z[:, : steps - lag, other])
        assert found == pytest.approx(covariance(1.5 * other, lag), abs=0.08)


def test_the_mixing_is_the_true_one_and_survives_masking(tmp_path):
    fields = [Matern(1, 1), WhiteNoise()]
    pure = simulate.fields(fields, shape=(5, 6), mixing=np.eye(2), rng=3)
    ds = simulate.fields(fields, shape=(5, 6), rng=3)
    assert_close(
        latent(ds), np.tensordot(simulate.true_mixing(ds).values, latent(pure), 1)
    )
    assert simulate.true_mixing(ds.where(ds["x"] > 2)).equals(simulate.true_mixing(ds))
    ds.to_netcdf(tmp_path / "simulated.nc")
    assert_close(
        ds.to_dataarray().sbss.fit(stack="variable").unmixing, ds.sbss.fit().unmixing
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either shape="),
        ({"shape": (2, 2, 2, 2)}, "one to three"),
        ({"shape": 5, "autocorrelation": 0.5}, "n_times="),
        ({"shape": 5, "mixing": np.ones((2, 2))}, "invertible 2 × 2"),
        ({"sites": np.zeros((20_000, 2))}, "limit is 10,000"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate.fields([Matern(1, 1), WhiteNoise()], **arguments)

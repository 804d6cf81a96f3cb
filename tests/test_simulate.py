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


class Impulses(np.random.Generator):
    """Stands in for normal numbers with 0, and with 1 at some places in their sequence.

    A simulation is linear in those numbers. So the products of its responses to each
    one add up to its covariance, with no sampling error.
    """

    def __init__(self, *places):
        super().__init__(np.random.PCG64(0))
        self.places, self.drawn = np.array(places), 0

    def standard_normal(self, size):
        numbers = np.zeros(size)
        ones = self.places - self.drawn
        numbers.flat[ones[(ones >= 0) & (ones < numbers.size)]] = 1
        self.drawn += numbers.size
        return numbers


def numbers_drawn(draw):
    draw(rng := Impulses(0))
    return rng.drawn


@pytest.mark.parametrize("field", [Matern(2, 1.5), WhiteNoise()])
@pytest.mark.parametrize("on_grid", [True, False])
def test_fields_have_their_covariance_and_do_not_wrap(on_grid, field):
    cells = np.indices((3, 8)).reshape(2, -1).T
    where = {"shape": (3, 8)} if on_grid else {"sites": cells}

    def draw(rng, n_times=1):
        return simulate.fields([field], n_times=n_times, mixing=[[1]], rng=rng, **where)

    # The times are independent, so each can take one of the impulses.
    count = numbers_drawn(draw)
    rng = Impulses(*(count + 1) * np.arange(count))
    responses = latent(draw(rng, count)).reshape(count, -1)
    distance = np.linalg.norm(cells[:, None] - cells, axis=-1)
    # On a grid, the embedding in a torus may lose a millionth of the variance.
    assert_close(responses.T @ responses, field(distance), 2e-6 if on_grid else 1e-9)


def product_sum(k, field, phi):
    return lambda h, t: k[0] * field(h) * phi**t + k[1] * field(h) + k[2] * phi**t


def gneiting(alpha, r1, r2):
    return lambda h, t: (
        np.exp(-h / r2 / (t ** (2 * alpha) / r1 + 1) ** 0.5)
        / (t ** (2 * alpha) / r1 + 1)
    )


def at_two_sites(model, n_times, rng):
    options = {"sites": [0, 1.5], "n_times": n_times, "mixing": np.eye(3), "rng": rng}
    return latent(simulate.space_time(model, **options))


@pytest.mark.parametrize(
    ("model", "field", "covariance"),
    [
        (1, 0, product_sum((1, 0, 0), Matern(0.7, 1), 0)),
        (2, 2, product_sum((1, 0, 0), WhiteNoise(), 0.75)),
        (3, 1, product_sum((1, 0, 0), Matern(1, 1.5), 0.6)),
        (4, 1, product_sum((1, 0, 0), Matern(0.7, 1), 0.6)),
        (5, 2, product_sum((2 / 8, 1 / 8, 5 / 8), Matern(1.3, 2), 0.75)),
    ],
)
def test_the_space_time_models(model, field, covariance):
    def draw(rng):
        return at_two_sites(model, 3, rng).reshape(3, -1)

    responses = np.array([draw(Impulses(i)) for i in range(numbers_drawn(draw))])
    found = np.tensordot(responses[:, field], responses, (0, 0))
    times, places = np.repeat([0, 1, 2], 2), np.tile([0, 1.5], 3)
    expected = np.zeros((6, 3, 6))  # The other fields are independent of this one.
    expected[:, field] = covariance(
        *(abs(np.subtract.outer(x, x)) for x in (places, times))
    )
    assert_close(found, expected, 1e-9)


def test_gneitings_model():
    # The second field filters the second 512 numbers: a circle of 256 times for each
    # site. Only half of it is returned, so two opposite impulses show the whole response.
    responses = np.array(
        [
            np.vstack([at_two_sites(6, 128, Impulses(i + t))[1] for t in (0, 128)])
            for i in (512, 768)
        ]
    )
    for lag, other in np.ndindex(3, 2):
        found = np.sum(responses[..., 0] * np.roll(responses[..., other], lag, axis=1))
        assert found == pytest.approx(gneiting(0.6, 2.3, 2)(1.5 * other, lag), abs=1e-9)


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

"""The numerics of prediction, against GSTools and against dense matrices."""

from dataclasses import replace

import gstools
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.distance import cdist

from tests.geometries import mixed, stations
from xsbss._engine.backend import compiled_loops
from xsbss._geostat.cokriging import Members
from xsbss._geostat.coregionalisation import Mixture
from xsbss._geostat.estimation.family import Family
from xsbss._geostat.estimation.holes import HeldOut, hold_out
from xsbss._geostat.estimation.likelihood import misfit
from xsbss._geostat.kriging import kriged, total
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._geostat.search import neighbourhoods
from xsbss._geostat.search.domain import Domain, Points
from xsbss._geostat.search.neighbourhoods import Design, pairing
from xsbss._geostat.search.neighbours import Search
from xsbss.simulate import Matern

pytestmark = [
    pytest.mark.usefixtures("quick_covariances"),
    pytest.mark.filterwarnings("ignore:The kernels cannot tell"),
]
RNG = np.random.default_rng(0)
BOTH = NestedCovariance(
    (
        Structure(0.5, Decay(0.5, 2), Decay(0.5, 5)),
        Structure(0.4, Decay(2.5, 1), Decay(1.5, 1)),
    )
)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def in_gstools(covariance, **options):
    """GSTools scales its Matérn by the root of the smoothness."""
    parts = [
        gstools.Matern(
            var=share,
            nu=decay.smoothness,
            len_scale=decay.scale * decay.smoothness**0.5,
            **options,
        )
        for share, space, time in covariance.structures
        for decay in [space or time]
    ]
    return gstools.SumModel(*parts, nugget=covariance.nugget)


def by_gstools(model, found, known, wanted, **options):
    """Return the components' means and variances."""
    results = [
        gstools.krige.Simple(
            in_gstools(covariance, **options), known, field.values, pseudo_inv=False
        )(wanted)
        for covariance, field in zip(found._covariances, model.latent, strict=True)
    ]
    return np.swapaxes(results, 0, 1)


@pytest.mark.parametrize("where", ["plane", "globe", "time"])
def test_means_and_variances_equal_those_of_gstools(where, monkeypatch):
    monkeypatch.setattr(neighbourhoods, "NEIGHBOURS", 40)
    ds, (x, y) = stations(40, None), RNG.uniform(-1, 11, (2, 15))
    at, options = {"x": ("new", x), "y": ("new", y)}, {"dim": 2}
    known, wanted = (ds.x.values, ds.y.values), (x, y)
    if where == "globe":  # Across the date line.
        ds = ds.assign_coords(lon=(155 + 5 * ds.x + 180) % 360 - 180, lat=30 + 5 * ds.y)
        ds = ds.drop_vars(["x", "y"])
        at = {"lon": ("new", 155 + 5 * x), "lat": ("new", 30 + 5 * y)}
        known, wanted = (ds.lat.values, ds.lon.values), (at["lat"][1], at["lon"][1])
        options = {"latlon": True, "geo_scale": 6371}
    elif where == "time":
        ds = mixed(1, 44).isel(x=0, drop=True).drop_sel(time=[7, 8, 9, 30])
        at, known, wanted, options = {"time": 4 * x}, [ds.time], [4 * x], {"dim": 1}
    model = ds.sbss.fit()
    found = model.predict(at)
    mean, variance = by_gstools(model, found, known, wanted, **options)
    assert variance.min() < 0.8
    close(found.latent, mean)
    mixing = model.mixing.values
    close(found.mean.to_dataarray(), mixing @ mean + model.center.values[:, None])
    # With the same correlations of the components' errors, here those of chance.
    fitted = model._kriging.covariances.model
    nearness = np.clip((1 - variance).sum(axis=0) / fitted.explained.sum(), 0, 1)
    errors = np.eye(3) + nearness[:, None, None] * (fitted.near - np.eye(3))
    roots = mixing * np.sqrt(variance.T)[:, None]
    close(
        found.std.to_dataarray() ** 2,
        np.einsum("pvi,pij,pvj->vp", roots, errors, roots),
    )


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_decays_are_matern(smoothness):
    distances = np.linspace(0, 30, 50)
    close(Decay(smoothness, 2)(distances), Matern(smoothness, 2)(distances), 1e-12)


def cube(sites, times, share, listed=False):
    """Return a search among random samples, and a field on them."""
    rng = np.random.default_rng(sites)
    places, steps = rng.uniform(0, 8, (sites, 2)), np.cumsum(rng.integers(1, 3, times))
    own = rng.integers(0, 9, sites).astype(float) if listed else None
    domain = Domain(places, steps.astype(float), own)
    complete = rng.random((times, sites)) < share
    field = np.where(complete, rng.standard_normal(complete.shape), np.nan)
    return Search(domain, Design.of(domain), complete, 0, 6), field


CUBES = [(60, 20, 0.9), (90, 20, 0.3), (2, 30, 0.6), (1, 50, 0.7), (80, 1, 0.5, True)]


def anywhere(search, count=40):
    """Return some missing samples, and as many points off the sites and times."""
    domain = search.domain
    entries, sites = (x[:count] for x in np.nonzero(~search.usable))
    own = domain.samples(entries, sites)
    moved = (
        own.places + RNG.normal(size=own.places.shape),
        own.times + 0.3,
        0 * sites - 1,
    )
    return Points(*map(np.concatenate, zip(own, moved, strict=True)))


@pytest.mark.parametrize("arguments", CUBES)
def test_space_and_time_equal_dense_matrices(arguments):
    search, field = cube(*arguments)
    points = anywhere(search)
    around = search(points)
    found = kriged(total(BOTH, around.pairs), around, around.values([field])[0])
    for i, point in enumerate(zip(points.places, points.times, strict=True)):
        samples = around.samples[around.present[:, i], i]
        assert len(set(samples)) == len(samples) > 0
        members = search.domain.samples(*np.divmod(samples, field.shape[1]))
        places, times = (
            np.vstack([members.places, point[0]]),
            [*members.times, point[1]],
        )
        matrix = BOTH(cdist(places, places), abs(np.subtract.outer(times, times)))
        np.fill_diagonal(matrix, 1)
        z = field.flat[samples]
        weights, scaled = np.linalg.solve(matrix[:-1, :-1], np.c_[matrix[:-1, -1], z]).T
        expected = weights @ z, 1 - weights @ matrix[:-1, -1], z @ scaled, len(z)
        close([x[i] for x in found], expected, 1e-10)


@pytest.mark.parametrize("arguments", CUBES[:2])
def test_the_neighbours_are_the_nearest_sites_and_the_own_next_times(arguments):
    search, field = cube(*arguments)
    entries, sites = np.nonzero(~search.usable)
    around, places = search(search.domain.samples(entries, sites)), search.domain.places
    for i, (entry, site) in enumerate(zip(entries, sites, strict=True)):
        when, where = np.divmod(around.samples[around.present[:, i], i], field.shape[1])
        nearest = np.argsort(cdist(places[[site]], places)[0])
        assert set(where[when == entry]) == set(
            nearest[search.usable[entry, nearest]][:12]
        )
        own = np.flatnonzero(search.usable[:, site])
        own = own[abs(own - entry) <= 6]
        taken = set(when[where == site])
        assert taken >= {*own[own < entry][-2:], *own[own > entry][:2]}
        assert len(taken) == min(len(own), 4)


def test_a_long_outage_is_bridged_by_the_companions():
    """A site's own offset is known only beside that of its neighbours at the time."""
    search, field = cube(60, 20, 2)
    search.usable[8:12, 5] = False
    around = search(search.domain.samples(np.array([9]), np.array([5])))
    when, where = np.divmod(around.samples[:, 0], field.shape[1])
    assert around.present.all()
    assert sorted(when[when != 9]) == sorted([6, 7, 12, 13] * 3)
    assert set(where[when != 9]) == {5, *where[:2]}
    assert len(pairing(search.design).kind) == 25


def test_other_sites_are_neighbours_up_to_the_reach_and_no_further():
    search, _ = cube(60, 20, 2)
    search.usable[3:] = False
    last = 2 + search.reach
    around = search(search.domain.samples(np.array([last, last + 1]), np.array([5, 5])))
    assert around.present.sum(axis=0).tolist() == [12, 0]


@pytest.mark.parametrize("arguments", [*CUBES, (70, 1, 0.9)])
def test_the_gradient_of_the_likelihood(arguments):
    search, field = cube(*arguments)
    held = HeldOut.joined(hold_out([field], search, search.usable, 60))
    family = Family.of(search.domain)

    held.truth[0, 0] = 30  # So the loss is tamed.
    (plain,), (large,) = (held.of_field(np.ones(1), x) for x in (False, True))

    def both(parameters):
        return misfit(family(parameters), plain)

    at = family.first + RNG.normal(0, 0.5, len(family.first))
    numeric = scipy.optimize.approx_fprime(at, lambda x: both(x)[0], 1e-7)
    np.testing.assert_allclose(both(at)[1], numeric, rtol=1e-3, atol=1e-3)
    found = (misfit(family(at), x, by_distance=True) for x in (large, plain))
    for compiled, expected in zip(*found, strict=True):
        close(compiled, expected)


def test_held_out_samples_are_not_their_own_neighbours():
    search, field = cube(60, 20, 0.9)
    held = HeldOut.joined(hold_out([field], search, search.usable, 400))
    assert 350 < held.truth.shape[1] < 450
    assert not (held.values[0] == held.truth[0]).any()
    layout = pairing(search.design)
    apart = held.around.distances[layout.distance[layout.kind[-1, 0]]]
    assert apart.max() > 3 * np.median(apart)


def test_sites_are_recognised_through_rounding():
    places = (
        np.array([[5e5, 5e6], [5.1e5, 5e6], [5.2e5, 5.01e6], [5.2e5, 5.01e6]]) + 0.3
    )
    domain = Domain(places, np.zeros(1))
    wanted = np.vstack([places[:3].astype(np.float32), places[0] + 30])
    sites, shared = domain.sites_at(wanted, None, slack=0.5)
    assert sites.tolist() == [0, 1, -1, -1]
    assert shared.tolist() == [False, False, True, False]
    assert domain.sites_at(places, None, slack=0.5)[0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "p", "share"),
    [(CUBES[0], 3, 0.3), (CUBES[4], 9, 0.1), (CUBES[3], 2, 0)],
)
@pytest.mark.parametrize("collinear", [False, True])
def test_the_compiled_loop_equals_numpy(arguments, p, share, collinear):
    """Collinear variables make the normal equations too badly conditioned for the loop."""
    assert compiled_loops()
    (search, _), rng = cube(*arguments), np.random.default_rng(p)
    fields = rng.standard_normal((p, *search.usable.shape))
    unmixing = rng.standard_normal((p, p))
    if collinear:
        fields, unmixing[-1] = fields - fields.mean(axis=0), 1e6
    fields[rng.random(fields.shape) < share] = np.nan
    structures = BOTH.structures
    covariances = [
        NestedCovariance(
            tuple(x._replace(share=rng.uniform(0, 0.5)) for x in structures)
        )
        for _ in range(p - collinear)
    ]
    around = search(anywhere(search))
    mixture = replace(Mixture.of_one(), unmixing=unmixing)
    (plain, plain_weights), (fast, fast_weights) = (
        Members(mixture, around, around.values(fields), large).solved(covariances, True)
        for large in (False, True)
    )
    close(fast.kriged, plain.kriged)
    close(fast.covariance(), plain.covariance())
    close(fast_weights, plain_weights)


def test_points_on_a_grid_share_their_geometry():
    domain = Domain(np.indices((9, 9)).reshape(2, -1).T / 4, np.arange(30.0))
    usable = np.ones((30, 81), dtype=bool)
    usable[20, 41] = False
    search = Search(domain, Design.of(domain), usable, 0, 6)
    around = search(
        domain.samples(np.array([5, 9, 20, 9, 0]), np.array([40, 40, 40, 0, 40]))
    )
    distinct, which = around.geometries
    assert which[0] == which[1]
    assert len(set(which)) == 4
    close(distinct.some(which).distances, around.distances, 0)
    close(distinct.some(which).lags, around.lags, 0)

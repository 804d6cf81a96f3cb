"""The crosstalk: its values, the warning that rests on it, and its words."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
import xarray as xr

import xsbss
from tests import reference_errors
from tests.helpers import counting_reads, metadata, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from tests.reference_errors import KERNELS, AdaptiveErrors
from xsbss import Lag, LagBall, Ring, Shift, simulate
from xsbss._engine.blocks import fixed as fixed_blocks
from xsbss._fit import trust
from xsbss._inference.crosstalk import Crosstalk
from xsbss._methods import adaptive
from xsbss.simulate import Matern, WhiteNoise

ROUGH, SMOOTH, NOISE = Matern(0.5, 1), Matern(1.5, 3), WhiteNoise()


def words(shown):
    return " ".join(repr(shown).split())


def fitted(ds, **arguments):
    """Return a model, and the text of its warning on like components."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ds.sbss.fit(**arguments)
    return model, "".join(str(x.message) for x in caught if "apart" in str(x.message))


def test_it_is_the_variance_between_the_blocks_influences():
    ds = random_dataset({"time": 64 * 9})
    ds = ds.where(ds["time"] % 9 < 8)  # So that no pair lies in two blocks.
    model = ds.sbss.fit(method="amuse")
    z = model.latent.values.reshape(3, 64, 9)[..., :8]
    covariances = np.einsum("ibt,jbt->bij", z, z)
    lagged = np.einsum("ibt,jbt->bij", z[..., 1:], z[..., :-1])
    lagged += lagged.mT

    def refit(weights):
        matrices = (np.tensordot(weights, x, 1) for x in (lagged, covariances))
        rows = scipy.linalg.eigh(*matrices)[1].T
        rows = rows[np.abs(rows).argmax(axis=0)]
        return rows / np.diag(rows)[:, None]

    influences = np.array([refit(1 + x) - refit(1 - x) for x in 1e-5 * np.eye(64)])
    influences /= 2e-5
    small = 64 * influences.var(axis=0, ddof=1)
    large = 16 * influences.reshape(16, 4, 3, 3).sum(axis=1).var(axis=0, ddof=1)
    v = np.maximum(large, 2 * large - small)
    odds = v / (1 + v)
    assert model.crosstalk.dims == ("component", "component_other")
    assert_close(model.crosstalk, odds / (1 + odds.sum(axis=1, keepdims=True)), 1e-6)


def grid_in_blocks():
    """Return data in which no pair lies in two blocks, their samples and their blocks."""
    ds = random_dataset({"time": 32, "x": 32}, missing=0.1)
    ds = ds.where((ds["time"] % 4 < 3) & (ds["x"] % 4 < 3))
    samples = Samples.of(ds, time="time", space=["x"], weights=1 + ds["x"] / 10)
    periods, regions = samples.step // 4, samples.cell[:, 0] // 4
    arguments = {"kernels": KERNELS, "weights": 1 + ds["x"] / 10}
    return ds, arguments, samples, (periods, regions, 8 * periods + regions)


def clusters(columns, rows):
    """Return the coordinates of sites in clusters of five, which lie far apart."""
    corners = np.repeat(
        np.indices((columns, rows)).reshape(2, -1).T * [10, 9], 5, axis=0
    )
    x, y = (corners + np.random.default_rng(0).random(corners.shape)).T
    return {"x": ("site", x), "y": ("site", y)}


def sites_in_blocks():
    ds = random_dataset({"site": 320}, missing=0.1, **clusters(8, 8))
    samples = Samples.of(ds, space=["site"], coords="xy")
    # Without time, 16 larger blocks stand for both the periods and the regions.
    large, blocks = (samples.place // [10 * n, 9 * n] @ [8, 1] for n in (2, 1))
    return (
        ds,
        {"kernels": [Ring(0, 0.5), Ring(0.5, 2)]},
        samples,
        (large, large, blocks),
    )


def stations_in_blocks():
    ds = random_dataset({"time": 32, "site": 40}, missing=0.1, **clusters(4, 2))
    ds = ds.where(ds["time"] % 4 < 2)
    samples = Samples.of(ds, time="time", space=["site"], coords="xy")
    periods, regions = samples.step // 4, samples.cell[:, 0] // 5
    arguments = {"kernels": [Ring(0, 2), Lag(1)]}
    return ds, arguments, samples, (periods, regions, 8 * periods + regions)


@pytest.mark.parametrize(
    ("make", "scatter"),
    [
        (grid_in_blocks, "normalized"),
        (grid_in_blocks, "difference"),
        (sites_in_blocks, "normalized"),
        (stations_in_blocks, "plain"),
    ],
)
def test_it_follows_the_definition_with_several_kernels(make, scatter):
    ds, arguments, samples, blocks = make()
    model = ds.sbss.fit(scatter=scatter, **arguments)
    shares = reference_errors.shares(model, samples, scatter)
    errors = reference_errors.sobi_errors(shares, whole_curvature=True)
    variances = reference_errors.two_way_variance(errors, samples.weight, *blocks)
    assert_close(model.crosstalk, reference_errors.crosstalk(variances), 1e-9)


def test_the_adaptive_method_allows_for_weights_that_follow(monkeypatch):
    # The weights then belong to the final components, not to those of a round before.
    monkeypatch.setattr(adaptive, "ROUNDS", 20)
    ds, arguments, samples, blocks = grid_in_blocks()
    model = ds.sbss.fit(method="adaptive", **arguments)
    errors = AdaptiveErrors(model, samples).with_following_weights()
    variances = reference_errors.two_way_variance(errors, samples.weight, *blocks)
    assert_close(model.crosstalk, reference_errors.crosstalk(variances), 1e-8)


@pytest.mark.parametrize("anomalies", [None, "mean"])
@pytest.mark.parametrize("kernel", [Lag(1), LagBall(1)], ids=repr)
def test_structure_begins_where_noise_could_not_reach(kernel, anomalies):
    steps, count = 12, 400
    noise = np.random.default_rng(0).standard_normal((2, steps, count))
    f = np.eye(steps, k=1) + np.eye(steps, k=-1) + (kernel != Lag(1)) * np.eye(steps)
    residual = np.eye(steps) - bool(anomalies) / steps
    of_noise = count * np.trace(f @ residual) / residual[0, 0]

    def values(memory):
        return np.array([noise[0] + memory * np.roll(noise[0], 1, axis=0), noise[1]])

    def stored(memory):
        array = xr.DataArray(values(memory), dims=["band", "time", "x"])
        return metadata(
            array.sbss.fit(stack="band", kernels=kernel, anomalies=anomalies)
        )

    def excess(memory):
        x = residual @ values(memory)
        x -= x.mean(axis=(1, 2), keepdims=True)
        local, covariance = (np.einsum("its,jts->ij", x, y) for y in (f @ x, x))
        total = steps * count * scipy.linalg.eigvalsh(local, covariance)[-1]
        (factor,) = stored(memory)["variance_factors"][0]
        score = (total - of_noise) / np.sqrt(2 * count * (f**2).sum() * factor)
        return score**2 - (scipy.stats.chi2.isf(1e-6, 1) + 8 * 2)

    limit = scipy.optimize.brentq(excess, 0, 0.5, xtol=1e-9)
    assert stored(limit - 1e-7)["structured"] == [False, False]
    assert stored(limit + 1e-7)["structured"] == [True, False]


def sites(rng, count):
    return rng.uniform(0, np.sqrt(count), (count, 2))


def test_kernels_that_miss_a_difference_cost_the_best_verdict():
    # In model 4, the first two fields differ only in time.
    ds = simulate.space_time(4, shape=(12, 12), n_times=200, rng=0)
    assert "are mixed" in words(fitted(ds, kernels=[Shift(1), Shift(2)])[0])
    assert "Components 1 to 3 hold up:" in words(fitted(ds)[0])


@pytest.mark.parametrize(
    ("pair", "share", "warned"),
    [
        ((0, 1), 0.025, False),
        ((0, 1), 0.09, False),
        ((0, 1), 0.11, True),
        ((2, 3), 0.11, True),
        ((3, 4), 0.4, False),
    ],
)
def test_the_fit_warns_only_if_a_leading_component_does_not_hold_up(
    pair, share, warned
):
    shares = np.zeros((5, 5))
    shares[pair] = shares[pair[::-1]] = share
    told = trust.warning(Crosstalk(shares, np.ones(5, dtype=bool)), "") or ""
    assert (
        f"cannot tell apart components {pair[0] + 1} and {pair[1] + 1} on" in told
    ) == warned
    assert bool(told) == warned


def test_a_component_that_is_one_variable_is_called_that():
    z = simulate.fields([SMOOTH, ROUGH, NOISE], shape=(60, 60), mixing=np.eye(3), rng=0)
    model = z.assign(v2=z["v2"] + z["v3"], v3=z["v2"] - z["v3"]).sbss.fit()
    for shown in words(model), model._repr_html_(), words(model.diagnose()):
        assert "Component 1 is simply the variable v1. " in shown


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"anomalies": "mean"},
        {"scatter": "difference"},
        {"scatter": "difference", "anomalies": "mean"},
        {"kernels": [xsbss.Ball(1), Lag(1)]},
        {"method": "adaptive"},
        {"method": "multiscale"},
    ],
    ids=str,
)
def test_noise_draws_no_warning(arguments):
    ds = simulate.fields([SMOOTH, *[NOISE] * 4], shape=(30, 30), n_times=6, rng=0)
    for data in ds, ds - ds.mean("time"), ds * (1 + ds["y"] / 5):
        model, warning = fitted(data, **arguments)
        assert not warning
        assert "too little structure to be told from noise" in words(model)


def scattered():
    return simulate.fields(
        [SMOOTH, ROUGH], sites=sites(np.random.default_rng(0), 300), rng=0
    )


LAYOUTS = {
    "cube": (lambda: random_dataset({"time": 26, "y": 7, "x": 9}, missing=0.2), {}),
    "pool": (lambda: random_dataset({"run": 16, "time": 7, "x": 3}), {"pool": "run"}),
    "sites": (scattered, {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("method", "compiled"),
    [("sobi", False), ("sobi", True), ("adaptive", True), ("multiscale", False)],
)
def test_any_chunks_give_the_same(layout, method, compiled):
    make, arguments = LAYOUTS[layout]
    ds = make()
    expected = ds.sbss.fit(method=method, **arguments)
    with tiny_chunks(compiled=compiled):
        lazy = ds.chunk({dim: size // 2 + 1 for dim, size in ds.sizes.items()})
        model = lazy.sbss.fit(method=method, **arguments)
    assert_close(model.crosstalk, expected.crosstalk, 1e-8)


def test_units_and_the_variables_order_change_nothing():
    ds = random_dataset({"time": 30, "x": 20})
    other = xr.Dataset({"c": ds["v2"] * 1e6, "a": 3 - ds["v0"], "b": ds["v1"]})
    assert_close(other.sbss.fit().crosstalk, ds.sbss.fit().crosstalk, 1e-8)


def test_a_redundant_variable_changes_nothing_with_rank():
    ds = random_dataset({"time": 30, "x": 20})
    model = ds.assign(total=ds["v0"] + ds["v1"]).sbss.fit(rank=3)
    assert_close(model.crosstalk, ds.sbss.fit().crosstalk, 1e-8)


def test_it_takes_no_further_pass():
    lazy, reads = counting_reads(random_dataset({"time": 30, "x": 20}), {"time": 10})
    model = lazy.sbss.fit()
    assert model.crosstalk.max() > 0
    assert "crosstalk" in repr(model)
    assert len(reads) == len(set(reads)) == 9


def test_shares_stay_below_1_however_large_the_errors():
    assert_close(Crosstalk.of(np.full((4, 4), 1e200), None).totals, np.full(4, 3 / 4))
    assert_close(Crosstalk.of(np.full((2, 2), 0.3), None).totals, np.full(2, 0.3 / 1.6))


def test_the_summaries_give_totals_and_groups():
    fields = [SMOOTH, ROUGH, ROUGH, NOISE, NOISE]
    phi = [0.9, 0.4, 0.4, 0, 0]
    ds = simulate.fields(
        fields, shape=(20, 20), n_times=200, autocorrelation=phi, rng=0
    )
    model, _ = fitted(ds)
    total = trust.percent(float(model.crosstalk.sel(component=2).sum()))
    (row,) = [x.split() for x in repr(model).splitlines() if x.startswith(f"{2:>11}")]
    assert row[3] == total
    for shown in words(model), model._repr_html_():
        assert total in shown
        assert "Component 1 holds up: crosstalk under 2%" in shown
        assert "Components 2 and 3 are mixed, mostly with each other" in shown
        assert "Components 4 and 5 show too little structure" in shown


def test_components_are_named_in_runs():
    assert trust.components([0]) == "component 1"
    assert trust.components([0, 1, 3, 4, 5, 8]) == "components 1, 2, 4 to 6 and 9"


def test_too_few_blocks_are_told(monkeypatch):
    small, corner = random_dataset({"time": 20}), random_dataset({"y": 40, "x": 40})
    corner = corner.where((corner["x"] < 9) & (corner["y"] < 9))
    models = [small.sbss.fit(kernels=[Lag(1)]), corner.sbss.fit()]
    monkeypatch.setattr(fixed_blocks, "_MOST_VALUES", 0)  # As for very many variables.
    for model in *models, random_dataset({"y": 40, "x": 40}).sbss.fit():
        for same in model, xsbss.load(model.to_dataset()):
            assert "too few blocks" in words(same)
            with pytest.raises(ValueError, match="too few blocks"):
                _ = same.crosstalk


@pytest.mark.parametrize(
    "arguments", [{"robust": "winsor"}, {"method": "nonstationary", "block": 10}]
)
def test_methods_without_it_say_what_to_do(arguments):
    model = random_dataset({"y": 30, "x": 30}).sbss.fit(**arguments)
    with pytest.raises(ValueError, match=r"(robust|nonstationary).*first\.compare"):
        _ = model.crosstalk
    with pytest.raises(ValueError, match="diagnose is not valid"):
        model.diagnose()


def test_it_is_stored(tmp_path):
    model = scattered().sbss.fit(kernels=[Ring(0, 1), Ring(1, 2)])
    model.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.crosstalk, model.crosstalk)
    assert repr(loaded) == repr(model)
    stored = model.to_dataset()
    unchecked = stored.copy(deep=True)
    del unchecked.attrs["xsbss_checksums"]
    unchecked["crosstalk"][0, 1] = np.nan
    for damaged in stored.drop_vars("crosstalk"), unchecked:
        with pytest.raises(ValueError, match=r"damaged.*crosstalk"):
            xsbss.load(damaged)


@pytest.mark.parametrize("name", ["model_v1.nc", "model_v2.nc"])
def test_a_model_stored_without_it_says_what_to_do(name):
    model = xsbss.load(Path(__file__).parent / "data" / name)
    for same in model, xsbss.load(model.to_dataset()):
        with pytest.raises(ValueError, match=r"stored without.*Fit it again"):
            _ = same.crosstalk

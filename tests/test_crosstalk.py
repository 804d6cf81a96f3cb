"""The crosstalk: its values, the warning that rests on it, and its words."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from scipy.optimize import linear_sum_assignment

import xsbss
from tests.helpers import counting_reads, random_dataset, tiny_chunks
from tests.reference import assert_close
from xsbss import Lag, Ring, Shift, simulate
from xsbss._engine.blocks import fixed as fixed_blocks
from xsbss._fit import trust
from xsbss._inference.crosstalk import Crosstalk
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


def test_many_kernels_do_not_hide_twins():
    # Each kernel adds a chance gap between the eigenvalues, which is no separation.
    kernels = [Lag(k) for k in range(1, 31)]
    series = {"shape": 1, "n_times": 4000, "autocorrelation": 0.3}
    data = (simulate.fields([NOISE] * 2, rng=seed, **series) for seed in range(20))
    assert sum(bool(fitted(ds, kernels=kernels)[1]) for ds in data) >= 16


def sites(rng, count):
    return rng.uniform(0, np.sqrt(count), (count, 2))


SETTINGS = {
    "grid": (lambda rng: {"shape": (60, 60)}, {}),
    "sites": (lambda rng: {"sites": sites(rng, 1200)}, {}),
    "cube": (lambda rng: {"shape": (12, 12), "n_times": 60}, {"anomalies": "mean"}),
    "stations": (lambda rng: {"sites": sites(rng, 40), "n_times": 200}, {}),
    "differences": (lambda rng: {"shape": (60, 60)}, {"scatter": "difference"}),
    "adaptive": (lambda rng: {"shape": (60, 60)}, {"method": "adaptive"}),
    "multiscale": (lambda rng: {"shape": (60, 60)}, {"method": "multiscale"}),
}


def runs(setting, fields, count):
    where, arguments = SETTINGS[setting]
    rng = np.random.default_rng(0)
    for _ in range(count):
        ds = simulate.fields(fields, rng=rng, **where(rng))
        yield ds, *fitted(ds, **arguments)


def true_share(ds, model):
    shares = (model.unmixing.values @ simulate.true_mixing(ds).values) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    return 3 - shares[linear_sum_assignment(shares, maximize=True)].sum()


@pytest.mark.parametrize("setting", SETTINGS)
def test_it_is_near_the_true_share(setting):
    stated, true, warned = [], [], []
    for ds, model, warning in runs(setting, [SMOOTH, ROUGH, NOISE], 20):
        true.append(true_share(ds, model))
        stated.append(model.crosstalk.sum())
        warned.append(bool(warning))
    assert 0.5 < np.mean(stated) / np.mean(true) < 2
    assert np.mean(warned) <= 0.3


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("field", [ROUGH, SMOOTH], ids=["rough", "smooth"])
def test_twins_draw_the_warning(setting, field):
    found = [warning for _, _, warning in runs(setting, [field, field, NOISE], 12)]
    assert sum("cannot tell apart components 1 and 2" in x for x in found) >= 10


def test_multiscale_does_not_understate_the_crosstalk_of_twins():
    found = list(runs("multiscale", [SMOOTH, SMOOTH, NOISE], 12))
    stated = np.mean([model.crosstalk.sum() for _, model, _ in found])
    assert stated > np.mean([true_share(ds, model) for ds, model, _ in found])


def test_kernels_that_miss_a_difference_draw_it():
    # In model 4, the first two fields differ only in time.
    data = [
        simulate.space_time(4, shape=(12, 12), n_times=200, rng=s) for s in range(12)
    ]
    assert sum(bool(fitted(ds, kernels=[Shift(1), Shift(2)])[1]) for ds in data) >= 10
    assert not any(fitted(ds)[1] for ds in data)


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
    for seed in range(4):
        ds = simulate.fields(
            [SMOOTH, *[NOISE] * 4], shape=(30, 30), n_times=6, rng=seed
        )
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
@pytest.mark.parametrize("method", ["sobi", "adaptive", "multiscale"])
@pytest.mark.parametrize("compiled", [False, True])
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
    model, warning = fitted(ds)
    assert "cannot tell apart components 2 and 3 on" in warning
    total = trust.percent(float(model.crosstalk.sel(component=2).sum()))
    (row,) = [x.split() for x in repr(model).splitlines() if x.startswith(f"{2:>11}")]
    assert row[3] == total
    for shown in words(model), model._repr_html_():
        assert total in shown
        assert "Component 1 is well separated" in shown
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

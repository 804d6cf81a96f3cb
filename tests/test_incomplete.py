"""Fitting incomplete samples, with incomplete="use"."""

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests import reference_incomplete as reference
from tests.geometries import GEOMETRIES, mixed, stations, with_gaps
from tests.helpers import random_dataset, said, tiny_chunks
from tests.reference import assert_close, assert_same_model
from xsbss import Ball, Custom, Gauss, Lag, Ring, Shift, simulate
from xsbss._engine.patterns import pairs, samples
from xsbss._methods.incomplete.equations import Recovered

USE = {"incomplete": "use"}


def grid():
    ds = random_dataset({"time": 9, "y": 6, "x": 7}, missing=0.9)
    kernels = [Shift(1), Lag(2), Ball(1.5), Shift(1) * Lag(1)]
    layout = {"time": "time", "space": ["y", "x"], "periods": {"x": 7}}
    return ds, {"kernels": kernels, "periodic": "x"}, layout


def globe():
    places = {"lat": [-10.0, 10, 30, 50, 70], "lon": 45.0 * np.arange(8)}
    ds = random_dataset({"time": 9, "lat": 5, "lon": 8}, missing=0.9, **places)
    weights = xr.DataArray(
        np.random.default_rng(0).random((9, 5)), dims=["time", "lat"]
    )
    layout = {"time": "time", "space": ["lat", "lon"], "coords": ["lon", "lat"]}
    arguments = {"kernels": [Ring(0, 4000), Gauss(3000)], "weights": weights}
    return ds, arguments, layout | {"sphere": True, "weights": weights}


def network():
    """Each station lacks one variable, so no sample is complete."""
    ds = stations(30, 12)
    ds = ds.assign({x: ds[x].where(ds["site"] % 3 != i) for i, x in enumerate(ds)})
    layout = {"time": "time", "space": ["site"], "coords": ["x", "y"]}
    return ds, {"kernels": [Ring(0, 4), Lag(1)]}, layout


def covariance_of(model):
    return model.to_dataset()["covariance"].values


@pytest.mark.parametrize("case", [grid, globe, network])
@pytest.mark.parametrize("way", ["memory", "chunks", "compiled"])
def test_the_matrices_are_those_of_the_formulas(case, way):
    ds, arguments, layout = case()
    flat = reference.samples_of(ds, **layout)
    data = (
        ds
        if way == "memory"
        else ds.chunk(dict.fromkeys(list(ds.dims)[:2], 5 + 11 * (case is network)))
    )
    with tiny_chunks(tile=3000, piece=600, compiled=way == "compiled"):
        model = data.sbss.fit(**arguments, **USE)
    mean, covariance = model.center.values, covariance_of(model)
    assert model.n_samples == len(flat.x)
    for ours, theirs in zip(
        (mean, covariance), reference.em_step(flat, mean, covariance), strict=True
    ):
        assert_close(ours, theirs, 1e-9)
    local, w = (
        reference.local(flat, model.kernels, mean, covariance),
        model.unmixing.values,
    )
    assert_close(model.to_dataset()["diagonalised"], w @ local @ w.T, 1e-9)
    if way == "memory":
        assert_close(ds.sbss.local_covariance(**arguments, **USE), local, 1e-9)


def test_many_patterns_are_counted_without_a_table(monkeypatch):
    ds, arguments, _ = globe()
    expected = ds.sbss.fit(**arguments, **USE)
    monkeypatch.setattr(pairs, "_LISTED", 40)
    monkeypatch.setattr(samples, "_TABLE", 0)
    monkeypatch.setattr(samples, "_SORTED", 100)
    assert_same_model(ds.sbss.fit(**arguments, **USE), expected)


def test_a_sample_of_a_wide_kernels_pairs_is_close_and_ignores_the_chunks(monkeypatch):
    ds, kernels = with_gaps(mixed((30, 30), 4), 0.3), [Ball(4), Ring(4, 6)]
    exact = ds.sbss.local_covariance(kernels=kernels, **USE)
    monkeypatch.setattr(pairs, "_PAIRS", 0)
    sampled = ds.sbss.local_covariance(kernels=kernels, **USE)
    assert (sampled != exact).all()
    assert_close(sampled, exact, 0.01)
    with tiny_chunks(tile=10**5, piece=10**4):
        lazy = ds.chunk(x=17).sbss.local_covariance(kernels=kernels, **USE)
    assert_close(lazy, sampled)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_gives_latent_fields_wherever_there_is_a_value(name):
    make, arguments, _ = GEOMETRIES[name]
    whole = make()
    ds = with_gaps(whole, 0.1)
    model, plain = ds.sbss.fit(**arguments, **USE), whole.sbss.fit(**arguments)
    assert_close(covariance_of(model), covariance_of(plain), 0.1)
    assert int(model.latent.sel(component=1).count()) == model.n_samples
    assert model.n_samples > 0.98 * plain.n_samples


def test_without_incomplete_samples_it_is_the_plain_fit():
    ds = mixed((10, 12), 60)
    ds = ds.where(ds["x"] > 1)
    ours, plain = (ds.sbss.fit(anomalies="mean", **x) for x in (USE, {}))
    assert_same_model(ours, plain, 0)
    xr.testing.assert_identical(ours.crosstalk, plain.crosstalk)
    errors = [
        x.bootstrap(n_resamples=20, rng=0, block=5).standard_error
        for x in (ours, plain)
    ]
    xr.testing.assert_allclose(*errors, rtol=1e-6)


def test_latent_fields_are_conditional_means_of_the_anomalies():
    ds = with_gaps(stations(), 0.3) + xr.DataArray(np.arange(30.0), dims="site")
    model = ds.chunk(time=7).sbss.fit(anomalies="mean", method="amuse", **USE)
    anomalies = ds - ds.mean("time")
    assert_same_model(model, anomalies.sbss.fit(method="amuse", **USE), 1e-8)
    x = anomalies.to_dataarray().values.reshape(3, -1).T
    mean = model.center.values
    expected = (
        model.unmixing.values
        @ (reference.conditional_means(x, mean, covariance_of(model)) - mean).T
    )
    expected[:, np.isnan(x).all(axis=1)] = np.nan
    assert model.latent.chunks
    assert_close(model.latent.values.reshape(3, -1), expected)
    one = model.transform(ds.isel(time=3, site=[4]))
    assert_close(one, model.latent.isel(time=3, site=[4]))


def test_the_baseline_shifts_white_noise_as_it_does_without_gaps():
    ds = mixed((10, 10), 12)
    lacking = ds.assign({x: ds[x].where(ds["x"] % 3 != i) for i, x in enumerate(ds)})
    ours, plain = (
        x.sbss.fit(kernels=Lag(1), anomalies="mean", **USE).to_dataset()[
            "noise_eigenvalues"
        ]
        for x in (lacking, ds)
    )
    assert plain.item() < -0.1
    assert_close(ours, plain)


def test_a_blocks_sums_hold_its_effect_on_the_estimates(monkeypatch):
    """Raise one block's weight a little, and compare with a fresh fit."""
    ds, arguments = (
        with_gaps(mixed((16, 16), 40), 0.4),
        {"kernels": Lag(1), "scatter": "plain"},
    )
    found, recover = [], Recovered.of
    monkeypatch.setattr(
        Recovered, "of", lambda *x: found.append(recover(*x)) or found[-1]
    )
    model = ds.sbss.fit(**arguments, **USE)
    partition = model._inputs.problem.fixed_blocks.partition
    # Whole regions, so that no pair of the lag leaves them.
    region = partition.blocks([[0], [0], np.arange(16), np.arange(16)])[0, 0] == 0
    chosen = np.isin(found[0].blocks.blocks, partition.addends[1])
    ds.sbss.fit(
        weights=xr.DataArray(1 + 1e-3 * region, dims=["y", "x"]), **arguments, **USE
    )
    sums, scatter = found[0].blocks.sums, model._inputs.problem.scatter
    before, predicted, after = (
        np.vstack([c[None], m])
        for x in (
            sums.total(),
            sums.combined(1 + 1e-3 * chosen[None])[0],
            found[1].blocks.total(),
        )
        for c, m in [scatter.matrices(x)]
    )
    assert_close(predicted - before, after - before, 0.1)


def test_crosstalk_and_standard_errors_grow_with_the_gaps():
    truth = [simulate.Matern(0.5, 1), simulate.Matern(0.5, 0.3), simulate.WhiteNoise()]
    mixing = [[1, 0.7, 0.6], [0.7, 1, 0.5], [0.6, 0.7, 1]]
    ds = simulate.fields(
        truth,
        shape=(16, 16),
        n_times=60,
        autocorrelation=[0.3, 0.7, 0],
        mixing=mixing,
        rng=0,
    )
    plain, ours = ds.sbss.fit(), with_gaps(ds, 0.5).sbss.fit(**USE)
    assert xsbss.mdi(ours.unmixing, mixing) < 0.2
    assert ours.crosstalk.sum() > 3 * plain.crosstalk.sum()
    errors = [
        x.bootstrap(n_resamples=50, rng=0).standard_error["unmixing"]
        for x in (ours, plain)
    ]
    assert errors[0].mean() > 1.5 * errors[1].mean()
    assert ours._result.crosstalk.structured.tolist() == [True, True, False]
    assert "diagnose" not in repr(ours)


def test_variables_that_add_up_to_a_constant_take_a_rank():
    ds = mixed((12, 12))
    ds = with_gaps(ds.assign(v4=100 - ds["v1"] - ds["v2"] - ds["v3"]), 0.2)
    with pytest.raises(ValueError, match=r"collinear.*rank=3"):
        ds.sbss.fit(**USE)
    model = ds.sbss.fit(rank=3, **USE)
    one_missing = ds.to_dataarray().count("variable") >= 3
    total = model.inverse_transform(model.latent).to_dataarray().sum("variable")
    assert float(abs(total - 100).where(one_missing).max()) < 1e-5
    assert (
        xsbss.mdi(
            model.unmixing.values @ np.vstack([np.eye(3), -np.ones(3)]),
            [ds[x].attrs["mixing"] for x in ("v1", "v2", "v3")],
        )
        < 0.2
    )


def test_a_component_that_the_gaps_hide_is_named():
    mixing = [[1, 0, 0], [0, 1, 0], [1, 1, 0.02]]
    ds = mixed((12, 12), mixing=mixing)
    complete = (ds["x"] % 3 == 0) & (ds["y"] == 0) & (ds["time"] % 6 == 0)
    ds = ds.assign(
        {x: ds[x].where(complete | (ds["x"] % 3 != i)) for i, x in enumerate(ds)}
    )
    assert "The gaps hide component" in said(lambda: ds.sbss.fit(**USE))
    assert "too narrow" in said(
        lambda: ds.sbss.fit(**USE).bootstrap(n_resamples=20, rng=0)
    )
    assert not said(lambda: ds.sbss.fit(rank=2, **USE))


def test_the_variogram_counts_complete_samples_only():
    ds = with_gaps(mixed((6, 8)), 0.2)
    ours, plain = (ds.sbss.fit(**x).variogram()["n_pairs"] for x in (USE, {}))
    xr.testing.assert_identical(ours, plain)


def test_a_default_kernel_that_misses_a_variable_is_dropped():
    ds = mixed((6, 8), 40)
    ds["v2"] = ds["v2"].where(ds["time"] % 2 == 0)
    kernels = ds.sbss.fit(**USE).kernels
    assert (Lag(2) in kernels, Lag(1) in kernels) == (True, False)
    with pytest.raises(
        ValueError, match=r"Lag\(1\) pairs no value of 'v2' with a value of 'v2'"
    ):
        ds.sbss.fit(kernels=[Lag(2), Lag(1)], **USE)


def test_the_remedy_is_named_where_it_would_work():
    ds, _, _ = network()
    with pytest.raises(ValueError, match=r"No sample is complete.*incomplete='use'"):
        ds.sbss.fit()
    with pytest.raises(ValueError, match="No sample is complete") as error:
        ds.assign(v1=ds["v1"].where(ds["v2"].isnull())).sbss.fit()
    assert "incomplete=" not in str(error.value)
    rare = stations().assign(v3=lambda x: x["v3"].where(x["site"] < 10))
    assert "incomplete='use'" in said(rare.sbss.fit)
    assert not said(lambda: rare.sbss.fit(**USE))


NEGATIVE = Custom(lambda distance, lag: np.cos(distance) * (distance > 0), radius=4)
REFUSED = {
    "'v1' and 'v2' are never observed together": (
        lambda x: x.assign(v1=x["v1"].where(x["v2"].isnull())),
        {},
    ),
    "'v3' has a value at 0 samples": (lambda x: x.assign(v3=x["v3"] * np.nan), {}),
    "'v2' is constant over the samples": (lambda x: x.assign(v2=x["v2"] * 0 + 0.1), {}),
    "too large to square": (lambda x: x * 1e170, {}),
    "fill value": (lambda x: x.assign(v1=x["v1"].fillna(1e20)), {}),
    "weights are NaN": (
        None,
        {"weights": xr.DataArray([np.nan] + [1] * 29, dims="site")},
    ),
    "at most 32 variables, but got 33": (
        lambda x: x.expand_dims(level=11),
        {"stack": "level"},
    ),
    "without negative weights": (None, {"kernels": NEGATIVE}),
    "incomplete='use' cannot be combined with method='adaptive'": (
        None,
        {"method": "adaptive"},
    ),
    "cannot be combined with method='multiscale'": (None, {"method": "multiscale"}),
    "robust= cannot be combined with incomplete": (None, {"robust": "sign"}),
    "'difference' cannot be combined with incomplete": (
        None,
        {"scatter": "difference"},
    ),
    "incomplete=True is unknown": (None, {"incomplete": True}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals(words):
    (ds, _, _), (change, arguments) = network(), REFUSED[words]
    with pytest.raises(ValueError, match=words):
        (change(ds) if change else ds).sbss.fit(**USE | arguments)


def test_too_many_patterns_are_refused(monkeypatch):
    monkeypatch.setattr(samples, "_MOST_VALUES", 100)
    with pytest.raises(ValueError, match="over 6 different sets of variables"):
        with_gaps(stations(), 0.3).sbss.fit(**USE)


def test_other_inference_is_refused_by_name():
    model = with_gaps(stations()).sbss.fit(**USE)
    calls = {
        "test_n_signals": model.estimate_n_signals,
        "diagnose": model.diagnose,
        "by and local": model.local,
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} .*incomplete='use'"):
            call()

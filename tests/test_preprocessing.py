"""Anomalies, weights, stacking, pooling, and missing values."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import tiny_chunks
from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Lag, Ring, Shift

KERNELS = [Shift(1), Lag(1), Ring(0, 4000) * Lag(2)]


def climate(freq="MS", periods=26, calendar="standard", **extra):
    coords = {
        **extra,
        "time": xr.date_range(
            "2000-01-01", periods=periods, freq=freq, calendar=calendar
        ),
        "lat": np.array([90.0, 60.0, 30.0], dtype="f4"),
        "lon": 30.0 * np.arange(4),
    }
    rng = np.random.default_rng(0)
    shape = [len(values) for values in coords.values()]

    def variable():
        values = rng.normal(size=shape) + 3 * rng.normal(size=shape[-2:])
        return list(coords), np.where(rng.random(shape) < 0.05, np.nan, values)

    return xr.Dataset({name: variable() for name in "abc"}, coords)


def samples(ds, **known):
    return Samples.of(
        ds,
        space=("lat", "lon"),
        time="time",
        coords=("lon", "lat"),
        sphere=True,
        **known,
    )


@pytest.mark.parametrize("chunks", [None, {"time": 5, "lon": 3}])
@pytest.mark.parametrize(
    ("anomalies", "record"),
    [
        ("mean", {}),
        ("month", {}),
        ("month", {"calendar": "360_day"}),
        ("season", {}),
        ("hour", {"freq": "6h"}),
        ("dayofyear", {"freq": "30D", "calendar": "360_day"}),
        ("dayofyear", {"freq": "8h"}),
    ],
)
def test_anomalies_are_those_of_groupby(anomalies, record, chunks):
    ds = climate(**record)
    if anomalies == "mean":
        means = ds.mean("time")
        expected = ds - means
    else:
        means = ds.groupby(f"time.{anomalies}").mean()
        expected = ds.groupby(f"time.{anomalies}") - means
    data = ds.chunk(chunks) if chunks else ds
    model = data.sbss.fit(kernels=KERNELS, anomalies=anomalies)
    assert_solves(model, samples(expected))
    xr.testing.assert_allclose(model.climatology, means)


def test_anomalies_of_undecoded_months():
    ds = climate()
    numbered = ds.assign_coords(
        time=("time", np.arange(26) + 0.5, {"units": "months since 2000-01-01"})
    )
    assert_same_model(
        numbered.sbss.fit(anomalies="month"), ds.sbss.fit(anomalies="month")
    )


def test_impossible_anomalies_are_explained():
    ds = climate()
    with pytest.raises(ValueError, match=r"needs dates.*anomalies='mean'"):
        ds.assign_coords(time=np.arange(26)).sbss.fit(anomalies="month")
    with pytest.raises(ValueError, match="would leave nothing"):
        ds.isel(time=slice(12)).sbss.fit(anomalies="month")
    with pytest.raises(ValueError, match="have no time"):
        ds.isel(time=0).sbss.fit(anomalies="mean")
    with pytest.raises(ValueError, match=r"needs that name.*Rename"):
        ds.rename(time="month").sbss.fit(anomalies="month")


def test_the_repr_points_to_anomalies_when_the_mean_map_leads():
    ds = climate()
    model = ds.sbss.fit()
    first = model.latent.sel(component=1)
    share = first.mean("time").weighted(first.count("time")).var().item()
    assert f"holds about {share:.0%} of component 1" in repr(model)
    assert "time-mean map" not in repr(ds.sbss.fit(anomalies="mean"))
    assert "time-mean map" not in repr((ds - ds.mean("time")).sbss.fit())


def test_the_mean_maps_share_is_weighted_as_the_fit_is():
    model = climate().sbss.fit(weights="area")
    first = model.latent.sel(component=1)
    weights = first.count("time") * np.cos(np.radians(first["lat"])).clip(min=0)
    share = first.mean("time").weighted(weights).var().item()
    assert f"holds about {share:.0%} of component 1" in repr(model)


def test_hundreds_of_one_step_chunks():
    ds = climate(periods=300)
    lazy = ds.chunk(time=1)
    model = lazy.sbss.fit(anomalies="month")
    assert_same_model(model, ds.sbss.fit(anomalies="month"))


def test_a_static_field_with_a_time_axis_draws_a_warning(tmp_path):
    ds = climate().assign(orography=climate()["a"].mean("time") ** 2)
    for year, part in ds.groupby("time.year"):
        part.to_netcdf(tmp_path / f"{year}.nc")
    with xr.open_mfdataset(str(tmp_path / "*.nc"), data_vars="all") as opened:
        with pytest.warns(UserWarning, match="'orography' does not change in time"):
            opened.sbss.fit()
        with pytest.raises(ValueError, match="'orography' is constant"):
            opened.sbss.fit(anomalies="mean")


def cosine(ds):
    return np.cos(np.radians(ds["lat"]))


def read_only(weights):
    weights.values.flags.writeable = False
    return weights


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "weights",
    [
        cosine,
        lambda ds: cosine(ds).chunk(lat=2),
        lambda ds: read_only(cosine(ds)),
        lambda ds: cosine(ds).broadcast_like(ds["a"]).transpose("lon", ...),
        lambda ds: cosine(ds).drop_vars("lat"),
        lambda ds: ds["time"].dt.days_in_month,
        lambda ds: ds["lon"] > 0,
        lambda ds: abs(ds["a"]),
    ],
    ids=["f4", "lazy", "read-only", "broadcast", "bare", "days", "mask", "gappy"],
)
def test_given_weights(weights, lazy):
    ds = climate()
    assert cosine(ds)[0] < 0
    given = weights(ds)
    data = ds.chunk(time=9, lon=2) if lazy else ds
    model = data.sbss.fit(kernels=KERNELS, weights=given)
    assert_solves(model, samples(ds, weights=given.compute().clip(min=0)))


def test_area_weights_are_cosines_times_widths():
    ds = climate(periods=4).isel(lat=[0, 1, 2, 1]).fillna(1)
    ds = ds.assign_coords(lat=[10.0, 20, 32, 46]) + np.arange(4)
    widths = xr.DataArray([10, 11, 13, 14], dims="lat")
    model = ds.sbss.fit(kernels=KERNELS, weights="area")
    assert_solves(model, samples(ds, weights=cosine(ds) * widths))


def test_area_weights_allow_for_uneven_longitudes():
    ds = climate().assign_coords(lat=[60.0, 30.0, 0.0], lon=[0.0, 20.0, 46.0, 80.0])
    widths = xr.DataArray([20, 23, 30, 34], dims="lon")
    areas = np.cos(np.radians(ds["lat"])) * widths
    expected = ds.sbss.fit(weights=areas)
    for ordered in ds, ds.isel(lon=[2, 0, 3, 1]):
        assert_same_model(ordered.sbss.fit(weights="area"), expected)


def test_area_weights_ignore_rows_that_were_left_out():
    ds = climate().assign_coords(lat=[70.0, 60, 20])
    model = ds.sbss.fit(kernels=KERNELS, weights="area")
    assert_solves(model, samples(ds, weights=cosine(ds), cells={"lat": [0, 1, 5]}))


def test_area_weights_on_a_projected_grid_need_the_areas():
    ds = climate().rename(lat="y", lon="x")
    with pytest.raises(ValueError, match=r"name no cell areas.*weights="):
        ds.sbss.fit(weights="area")
    ds["a"].attrs["cell_measures"] = "area: size"
    with pytest.raises(ValueError, match="lack their cell areas 'size'"):
        ds.sbss.fit(weights="area")
    ds["size"] = ds["y"] + ds["x"]
    expected = Samples.of(ds, "abc", space="yx", time="time", weights=ds["size"])
    assert_solves(ds.sbss.fit(weights="area"), expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda w: w.assign_coords(lat=w.lat.astype("f4")), "float32 labels.*float64"),
        (lambda w: w[::-1], "does not align exactly"),
        (lambda w: w[1:], "does not align exactly"),
        (lambda w: w.rename(lat="y"), "has the dimension 'y'"),
        (lambda w: w - 0.6, "must not be negative"),
        (lambda w: w.where(w.lat < 50), r"NaN.*fillna\(0\)"),
        (lambda w: 0 * w, "weights are 0"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    ds = climate().assign_coords(lat=[60.1, 30.1, 0.1])
    with pytest.raises(ValueError, match=message):
        ds.sbss.fit(weights=weights(cosine(ds)))


def test_weights_on_a_list():
    ds = climate()
    listed = ds.stack(obs=[...]).dropna("obs").reset_index("obs")
    model = listed.sbss.fit(kernels=KERNELS[1:], weights=listed["lat"] + listed["lon"])
    assert_solves(model, samples(ds, weights=ds["lat"] + ds["lon"]))


def test_stacked_levels_are_variables():
    ds = climate(level=[850.0, 500.0])
    ds["c"] = ds["c"].isel(level=0, drop=True)
    model = ds.sbss.fit(kernels=KERNELS, stack="level")
    flat = {f"{n}_{p}": ds[n].sel(level=p, drop=True) for n in "ab" for p in (850, 500)}
    flat = xr.Dataset(flat | {"c": ds["c"]})
    assert_solves(model, samples(flat))
    assert model.mixing["variable"].values.tolist() == list(flat)
    assert model.mixing["name"].values.tolist() == list("aabbc")
    np.testing.assert_array_equal(model.mixing["level"], [850, 500, 850, 500, np.nan])


def test_labels_of_stacked_dimensions():
    steps = np.array([6, 24], "timedelta64[h]")
    ds = climate(step=steps, sigma=np.array([0.995], "f4"))[["a"]]
    model = ds.sbss.fit(stack=["step", "sigma"])
    assert model.mixing["variable"].values.tolist() == ["a_6h_0.995", "a_1D_0.995"]
    with pytest.raises(ValueError, match=r"unstack.*stack=\['step', 'sigma'\]"):
        ds.stack(band=["step", "sigma"]).sbss.fit(stack="band")


@pytest.mark.parametrize("dim", ["band", "variable", "name"])
def test_the_bands_of_an_array_are_variables(dim):
    ds = climate()
    array = ds.to_dataarray(dim)
    model = array.sbss.fit(stack=dim, anomalies="mean")
    assert_same_model(model, ds.sbss.fit(anomalies="mean"))
    xr.testing.assert_allclose(model.transform(array), model.latent)
    assert_close(array.sbss.local_covariance(stack=dim), ds.sbss.local_covariance())
    with pytest.raises(ValueError, match="stack="):
        array.sbss.fit()


@pytest.mark.parametrize("lazy", [False, True])
def test_pooled_members_are_never_paired(lazy):
    ds = climate(periods=6, member=[3, 1, 2, 0])
    data = ds.transpose("time", ...).chunk(member=3, time=4) if lazy else ds
    weights = 1 + ds["member"]
    model = data.sbss.fit(
        kernels=KERNELS, pool="member", weights=weights, anomalies="mean"
    )
    assert_solves(model, samples(ds - ds.mean("time"), pool="member", weights=weights))


def test_several_dimensions_may_be_pooled():
    ds = climate(periods=5, model=["p", "q"], run=[1, 2, 3])
    model = ds.sbss.fit(pool=["run", "model"], anomalies="mean", weights=ds["run"])
    flat = ds.stack(member=["model", "run"])
    expected = samples(flat - flat.mean("time"), pool="member", weights=flat["run"])
    assert_solves(model, expected)


@pytest.mark.parametrize("anomalies", [None, "month"])
def test_infinite_values_are_missing(anomalies):
    ds = climate()
    infinite = ds.assign(a=ds["a"].fillna(np.inf), b=ds["b"].fillna(-np.inf))
    model, expected = (x.sbss.fit(anomalies=anomalies) for x in (infinite, ds))
    assert_same_model(model, expected)
    xr.testing.assert_allclose(model.latent, expected.latent)


@pytest.mark.parametrize("anomalies", [None, "mean"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("fill", [1e20, 9.96921e36, -1e34, 1e15, -9999])
def test_fill_values_are_refused(fill, dtype, anomalies):
    ds = climate().astype(dtype)
    filled = ds.assign(b=ds["b"].fillna(fill))
    model = ds.sbss.fit(anomalies=anomalies)
    with pytest.raises(ValueError, match=r"'b' holds.*fill value"):
        filled.sbss.fit(anomalies=anomalies)
    with pytest.raises(ValueError, match=r"'b' holds.*fill value"):
        model.transform(filled)


def test_an_ordinary_value_is_not_taken_for_a_fill_value():
    depth = (-700 + 50 * climate()["a"]).clip(min=-999)
    depth[0, 0, 0] = -999
    ds = climate().assign(a=depth)
    assert_solves(ds.sbss.fit(), samples(ds))


@pytest.mark.parametrize("attribute", ["_FillValue", "missing_value"])
def test_a_declared_fill_value_is_applied(attribute):
    ds = climate()
    filled = ds.assign(b=ds["b"].fillna(-77).assign_attrs({attribute: -77.0}))
    with pytest.warns(UserWarning, match=f"'b' was not decoded.*{attribute}=-77"):
        model = filled.sbss.fit()
    assert_same_model(model, ds.sbss.fit())


def test_weights_that_change_from_one_chunk_of_a_single_time_to_the_next():
    ds = climate(periods=5)
    weights = 1 + ds["time"].dt.month
    with tiny_chunks():
        model = ds.chunk(time=1).sbss.fit(kernels=KERNELS, weights=weights)
    assert_solves(model, samples(ds, weights=weights))

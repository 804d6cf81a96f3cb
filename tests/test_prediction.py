"""``fill`` and ``predict``, as users call them."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.geometries import (
    GEOMETRIES,
    dated,
    drifters,
    listed,
    members,
    mixed,
    on_globe,
    stations,
    with_gaps,
)
from tests.helpers import counting_reads
from xsbss._geostat import tasks, windows

pytestmark = pytest.mark.filterwarnings("ignore:The kernels cannot tell")
quick = pytest.mark.usefixtures("quick_covariances")


def values(ds):
    return ds.to_dataarray().values


def scores(found, truth):
    """Return the errors in standard deviations, and in standard errors, at the gaps."""
    error, gaps = found.mean - truth, values(found.std) > 0
    return values(error / truth.std())[gaps], values(error)[gaps] / values(found.std)[
        gaps
    ]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def assert_alike(a, b, tolerance=1e-10):
    computed = dask.compute(a.mean, a.std, a.latent)
    for ours, theirs in zip(computed, (b.mean, b.std, b.latent), strict=True):
        xr.testing.assert_allclose(ours, theirs, 0, tolerance)


@quick
@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_is_filled_and_predicted(name):
    make, arguments, _ = GEOMETRIES[name]
    truth = make()
    ds = with_gaps(truth)
    model = ds.sbss.fit(**arguments)
    filled = model.fill()
    known = np.isfinite(values(ds))
    np.testing.assert_array_equal(values(filled.mean)[known], values(ds)[known])
    missing = np.isnan(values(filled.mean))
    assert missing.mean() < 0.01
    assert np.array_equal(values(filled.std) > 0, np.isnan(values(ds)) & ~missing)
    errors, standardised = scores(filled, truth)
    assert rms(errors) < 0.9
    assert 0.6 < rms(standardised) < 1.5
    complete = np.isfinite(model.latent.values)
    np.testing.assert_allclose(
        filled.latent.values[complete], model.latent.values[complete], atol=1e-10
    )
    assert filled.latent.dims == model.latent.dims
    if name != "table":
        again = model.predict(ds)
        for ours, theirs in (again.mean, filled.mean), (again.std, filled.std):
            theirs = values(theirs)
            np.testing.assert_allclose(
                values(ours)[~missing], theirs[~missing], atol=1e-10
            )
    assert "nugget" in repr(filled)


@quick
def test_values_types_and_attributes_come_back():
    ds = (
        with_gaps(mixed((6, 8)))
        .transpose("x", "time", "y")
        .isel(time=slice(None, None, -1))
    )
    ds["v1"] = (
        ds["v1"]
        .astype("float32")
        .assign_attrs(units="K", standard_name="air_temperature")
    )
    ds["v3"] = (100 * ds["v3"].fillna(0)).astype("int16").transpose("y", "x", "time")
    ds["v2"][0, 0, :2] = [-0.0, np.inf]
    before = ds.copy(deep=True)
    filled = ds.sbss.fit().fill()
    xr.testing.assert_identical(ds, before)
    for name in "v1", "v2":
        known = np.isfinite(ds[name].values)
        assert (
            filled.mean[name].values[known].tobytes()
            == ds[name].values[known].tobytes()
        )
    assert np.isfinite(values(filled.mean)).all()
    xr.testing.assert_equal(filled.mean["v3"], ds["v3"])
    assert filled.std["v1"].dtype == "float32"
    assert filled.mean["v1"].attrs["standard_name"] == "air_temperature"
    assert filled.std["v1"].attrs == {
        "long_name": "standard error of v1",
        "standard_name": "air_temperature standard_error",
        "units": "K",
    }


@quick
@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_land_stays_missing_and_a_missing_sensor_or_map_is_filled(anomalies):
    truth = mixed((8, 8))
    land = (truth.x < 2) & (truth.y < 3)
    ds = truth.where(~land & (truth.time != 7))
    ds["v1"][:, 5, 5] = np.nan
    model = ds.sbss.fit(anomalies=anomalies)
    for found in model.fill(), model.predict({"time": [7, 30]}):
        for part in found.mean["v1"], found.std["v3"], found.latent:
            assert (part.isnull() == land).all()
    errors, standardised = scores(model.fill(), truth)
    assert rms(errors) < 1
    assert 0.8 < rms(standardised) < 1.25
    assert model.predict(ds).mean.notnull().to_dataarray().all()


@quick
@pytest.mark.parametrize(
    "arguments", [{}, {"rank": 2}, {"method": "multiscale"}, {"weights": True}]
)
def test_far_from_the_data_it_gives_the_centre_and_the_deviation(arguments):
    ds = stations(40, 60) + 10
    weights = (1 + ds.x) if arguments.pop("weights", None) else None
    model = ds.sbss.fit(**arguments, weights=weights)
    weighted = ds if weights is None else ds.weighted(weights)
    for at in {"x": 1e4, "y": 5, "time": 3}, {"x": 5, "y": 5, "time": 1e5}:
        found = model.predict(at)
        np.testing.assert_allclose(
            values(found.mean), values(weighted.mean()), rtol=1e-8
        )
        np.testing.assert_allclose(values(found.std), values(weighted.std()), rtol=1e-8)


def with_climate(ds, roughness):
    """Add a map for each variable, whose sign changes with the season, and a trend."""
    smooth = np.sin(ds.x / 3) + np.cos(ds.y / 4)
    noise = np.random.default_rng(3).standard_normal(ds.sizes["site"])
    season = 2 + np.cos(ds.time.dt.month * np.pi / 6)
    trend = xr.DataArray(np.arange(ds.sizes["time"]) / 20, dims="time")
    return ds + 5 * (smooth + roughness * ds.x.copy(data=noise)) * season + trend


@quick
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_times_are_read_in_the_calendar_of_the_data(calendar):
    ds = with_climate(dated(stations(30, 48), calendar=calendar), 0.5)
    model = ds.sbss.fit(anomalies="month")
    late = "2010-02-30" if calendar == "360_day" else "2010-02-28"
    found = model.predict({"time": ["2001-03-01", late, "2001-03-02", "2001-04-01"]})
    assert found.mean.time.dt.day.values.tolist() == [1, int(late[-2:]), 2, 1]
    np.testing.assert_array_equal(found.mean["v1"][[0, 3]], ds["v1"][[14, 15]])
    np.testing.assert_allclose(
        found.mean["v1"][1], model.climatology["v1"][1], atol=0.7
    )
    assert (found.std["v1"][2] < found.std["v1"][1]).all()
    other = model.predict({"time": np.array(["2001-04-01"], "M8[ns]")})
    np.testing.assert_array_equal(other.mean["v1"][0], ds["v1"][15])


@quick
def test_grids_sites_and_lists_of_points_agree():
    model = stations().sbss.fit(anomalies="mean")
    at = {"x": [1.0, 7, 4], "y": [2.0, 3], "time": [20.5, -2, 3]}
    grid = model.predict(at)
    assert grid.mean["v1"].dims == ("time", "y", "x")
    expected = values(grid.mean), values(grid.std)
    t, y, x = np.meshgrid(at["time"], at["y"], at["x"], indexing="ij")
    sites = {"x": ("s", x[0].ravel()), "y": ("s", y[0].ravel()), "time": at["time"]}
    points = {"x": ("p", x.ravel()), "y": ("p", y.ravel()), "time": ("p", t.ravel())}
    mesh = {"x": (("j", "i"), x[0]), "y": (("j", "i"), y[0]), "time": at["time"]}
    tracks = {n: (("a", "b", "c"), v) for n, v in zip(at, (x, y, t), strict=True)}
    for other in sites, points, mesh, tracks, xr.Dataset(points), grid.mean["v1"]:
        found = model.predict(other)
        for ours, theirs in zip((found.mean, found.std), expected, strict=True):
            np.testing.assert_allclose(
                values(ours).reshape(theirs.shape), theirs, atol=1e-12
            )
    one = model.predict({"x": 7, "y": 3, "time": -2})
    xr.testing.assert_allclose(one.mean, grid.mean.sel(x=7, y=3, time=-2))


@quick
def test_a_list_of_observations_is_predicted_in_place_and_time():
    cells = mixed((12, 12), 24)
    rng = np.random.default_rng(0)
    table = cells.stack(obs=["time", "y", "x"]).reset_index("obs")
    table = table.assign_coords(x=table.x + 1e-3 * rng.random(table.sizes["obs"]))
    order = rng.permutation(table.sizes["obs"])
    known, new = table.isel(obs=order[:2500]), table.isel(obs=order[2500:])
    model = known.sbss.fit()
    errors, standardised = scores(model.predict(new), new)
    on_grid = (
        known.assign_coords(x=known.x.round())
        .sbss.fit()
        .predict(new.assign_coords(x=new.x.round()))
    )
    assert rms(errors) < 1.1 * rms(scores(on_grid, new)[0])
    assert 0.8 < rms(standardised) < 1.25


@quick
def test_longitudes_and_periodic_axes_wrap():
    ds = on_globe(range(0, 360, 30))
    for distance in "great_circle", "euclidean":
        model = ds.sbss.fit(distance=distance)
        west, east = (model.predict({"lon": x, "lat": 3}) for x in (-4, 356))
        np.testing.assert_allclose(values(west.mean), values(east.mean), atol=1e-9)
        named = xr.Dataset(coords={"longitude": [356], "latitude": [3]})
        found = values(model.predict(named).mean)
        np.testing.assert_allclose(found[..., 0, 0], values(east.mean), atol=1e-9)
    model = mixed((6, 12)).sbss.fit(periodic="x")
    first, last = (model.predict({"x": x, "y": 2.3}) for x in (-0.3, 11.7))
    np.testing.assert_allclose(values(first.mean), values(last.mean), atol=1e-9)


@quick
def test_coincident_sites_do_no_harm():
    truth = stations(40, 40)
    twins = xr.concat([truth, truth.isel(site=slice(10))], "site").drop_vars(
        "site", errors="ignore"
    )
    ds = with_gaps(twins, 0.05)
    model = ds.sbss.fit()
    errors, standardised = scores(model.fill(), twins)
    assert rms(errors) < 0.6
    assert rms(standardised) < 1.3
    found = model.predict({"x": truth.x[0].item(), "y": truth.y[0].item()})
    assert np.corrcoef(found.mean["v1"], truth["v1"][:, 0])[0, 1] > 0.9


@quick
def test_variables_that_add_up_to_zero_are_filled_exactly():
    truth = stations(200, None)
    truth["v4"] = -truth.to_dataarray().sum("variable")
    ds = truth.assign(v4=with_gaps(truth)["v4"])
    filled = ds.sbss.fit(rank=3).fill()
    xr.testing.assert_allclose(filled.mean, truth, atol=1e-6)
    assert filled.std["v4"].max() < 1e-4


@quick
@pytest.mark.parametrize("chunks", [{"time": 1}, {"time": 7, "y": 4, "x": 5}])
def test_lazy_data_give_the_same_lazily(chunks, monkeypatch):
    monkeypatch.setattr(windows, "STRETCH_VALUES", 2 * 48 * 6)
    monkeypatch.setattr(tasks, "LAZY_TASK_VALUES", 130)
    # Two variables, since each has a covariance of its own and one of its baseline.
    ds = with_gaps(dated(mixed((6, 8), 24))[["v1", "v2"]]).isel(
        time=np.random.default_rng(0).permutation(24)
    )
    ds = ds.sortby("time") if chunks == {"time": 1} else ds
    eager = ds.sbss.fit(anomalies="season")
    lazy = ds.chunk(chunks).sbss.fit(anomalies="season")
    at = {"x": [0.5, 3], "y": [1, 2.5, 4], "time": ["2001-09-15", "2000-02-01"]}
    for call in (lambda x: x.fill()), (lambda x: x.predict(at)):
        found = call(lazy)
        assert found.mean.chunks
        assert found.std.chunks
        assert found.latent.chunks
        assert_alike(found, call(eager), 1e-9)


@quick
def test_stretches_and_batches_change_nothing(monkeypatch):
    monkeypatch.setattr(windows, "_MOST_REACH", 3)
    ds = with_gaps(members())
    ds["v1"][1, 2:11, 3] = np.nan
    model = ds.sbss.fit(pool="member")
    whole = model.fill()
    monkeypatch.setattr(windows, "STRETCH_VALUES", 3 * 48 * 6)
    monkeypatch.setattr(tasks, "TASK_VALUES", 50)
    assert_alike(model.fill(ds), whole)
    np.testing.assert_allclose(
        values(model.fill(ds.isel(member=[1])).mean)[:, 0], values(whole.mean)[:, 1]
    )


@quick
@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_bands_of_a_map_change_nothing(anomalies, monkeypatch):
    ds = with_gaps(mixed((40, 6), 6), 0.05)
    at = {"y": [3.5, 11.6, 12.2, 39], "x": [0.4, 3]}
    model = ds.sbss.fit(anomalies=anomalies)
    expected = model.fill(), model.predict(at)
    monkeypatch.setattr(windows, "_MARGIN", 6)
    monkeypatch.setattr(windows, "STRETCH_VALUES", 3 * 6 * 12 * 2)
    monkeypatch.setattr(windows.WindowMaker, "reach", 6)
    made, window = [], windows.WindowMaker.window
    monkeypatch.setattr(
        windows.WindowMaker,
        "window",
        lambda *x: made.append(x[1].values[0].shape) or window(*x),
    )
    for data in ds, ds.transpose("time", "x", "y").chunk(y=7):
        banded = model.with_data(data)
        vars(banded._kriging)["covariances"] = model._kriging.covariances
        for ours, theirs in zip(
            (banded.fill(), banded.predict(at)), expected, strict=True
        ):
            for a, b in (ours.mean, theirs.mean), (ours.std, theirs.std):
                xr.testing.assert_allclose(a.transpose(*b["v1"].dims), b, 0, 1e-9)
    assert max(x[2] for x in made) == 12 + 2 * 6


@quick
@pytest.mark.parametrize(
    "make", [lambda: mixed((6, 8)), lambda: on_globe(range(0, 360, 45))]
)
def test_the_direction_of_an_axis_changes_nothing(make):
    ds = with_gaps(make())
    back = dict.fromkeys(ds.dims, slice(None, None, -1))
    found, expected = (x.sbss.fit(anomalies="mean").fill() for x in (ds.isel(back), ds))
    for ours, theirs in (found.mean, expected.mean), (found.std, expected.std):
        xr.testing.assert_allclose(ours.isel(back), theirs, 0, 1e-8)
    xr.testing.assert_allclose(
        found.draw(2, 0).isel(back), expected.draw(2, 0), 0, 1e-5
    )


@quick
def test_a_lazy_prediction_reads_only_what_it_needs(monkeypatch):
    monkeypatch.setattr(windows, "STRETCH_VALUES", 3 * 48 * 4)
    ds = mixed((6, 8), 200)
    lazy, reads = counting_reads(ds, {"time": 4})
    model = ds.sbss.fit().with_data(lazy)
    model.predict({"x": 0.5, "y": 0.5})
    assert 0 < len(reads) <= 3 * 4 * 3
    reads.clear()
    found = model.predict({"x": 0.5, "y": 0.5})
    assert not reads
    found.mean.isel(time=101).compute()
    assert {at[0] for _, at in reads} == {24, 25, 26}


@quick
def test_other_data_and_loaded_models(tmp_path):
    ds = with_gaps(stations(40, 60))
    model = ds.sbss.fit()
    model.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc")
    assert_alike(loaded.fill(ds), model.fill())
    for call in loaded.fill, lambda: loaded.predict({"time": 1}), loaded.variogram:
        with pytest.raises(ValueError, match="with_data"):
            call()
    ours = model.fill()._covariances
    for alike in ds.isel(time=3), ds.isel(site=4), listed(ds.isel(time=slice(9))):
        assert model.fill(alike)._covariances == ours
    stretched = ds.assign_coords(
        x=ds.x.assign_attrs(units="m"), y=ds.y.assign_attrs(units="m")
    )
    for unlike in ds.isel(time=slice(None, None, 3)), stretched.isel(time=slice(30)):
        assert model.fill(unlike)._covariances != ours
    with pytest.raises(ValueError, match="'v2'"):
        model.fill(ds.drop_vars("v2"))
    with pytest.raises(ValueError, match="Some variable has too few values"):
        loaded.fill(ds.assign(v1=ds["v1"] * np.nan))


@quick
def test_progress_is_shown(capsys):
    with_gaps(stations()).sbss.fit(progress=True).fill()
    shown = capsys.readouterr().err
    assert "Covariances: 100%" in shown
    assert "Kriging: 100%" in shown


@quick
def test_the_summary_shows_the_covariances_and_escapes_names():
    ds = stations(60, None).rename(site="<b>")
    found = (
        ds.assign_coords({n: ds[n].assign_attrs(units="km") for n in "xy"})
        .sbss.fit()
        .fill()
    )
    (first, *_), text, html = found._covariances, repr(found), found._repr_html_()
    for shown in text, html:
        assert f"{first.nugget:.3g}" in shown
        assert f"{first.structures[0].share:.2f} (" in shown
        assert "space in km" in shown
    assert "&lt;b&gt;: 60" in html


def km(x):
    return xr.DataArray(x, dims="new", attrs={"units": "km"})


def in_metres():
    ds = dated(stations())
    return ds.assign_coords({n: ds[n].assign_attrs(units="m") for n in "xy"})


@functools.cache
def model_of(make):
    return make().sbss.fit()


def globe():
    return on_globe(range(0, 90, 10))


@pytest.mark.parametrize(
    ("make", "at", "words"),
    [
        (
            in_metres,
            {"x": km([1.0]), "y": km([1.0])},
            "'x' is in 'km' in at, but in 'm'",
        ),
        (in_metres, {"x": [1]}, "at lacks 'y'"),
        (in_metres, {}, "at lacks 'x', 'y'"),
        (in_metres, xr.Dataset(coords={"lon": [1], "lat": [1]}), "at lacks 'x', 'y'"),
        (
            in_metres,
            xr.Dataset(coords={"lon": [1], "lat": [1], "time": ["2000-01"]}),
            "at lacks 'x', 'y'",
        ),
        (in_metres, {"x": 1, "y": 1, "tim": 3}, "at has 'tim'"),
        (in_metres, {"x": [1, np.nan], "y": 1}, "'x' in at is missing at 1 of 2"),
        (in_metres, {"x": 1, "y": [9.97e36]}, "'y' in at is missing"),
        (in_metres, {"x": [], "y": 1}, "'x' in at is empty"),
        (in_metres, {"x": ["a"], "y": 1}, "'x' in at must hold numbers"),
        (in_metres, {"x": np.ones((2, 2)), "y": 1}, "name their dimensions"),
        (in_metres, {"x": slice(1, 2), "y": 1}, "not a slice"),
        (in_metres, {"time": [3]}, "'time' in at must hold dates"),
        (in_metres, {"time": np.array(["NaT"], "M8[s]")}, "'time' in at is missing"),
        (in_metres, [1, 2], "not list"),
        (in_metres, {"x": ("component", [1]), "y": 1}, "along 'component'"),
        (stations, {"time": "2000-01-01"}, "times are numbers"),
        (globe, {"lon": [10], "lat": [120]}, "'lat' in at reaches 120"),
        (globe, {"lon": km([10]), "lat": km([10])}, "'lon' is in 'km'"),
        (globe, {"x": [10], "y": [10]}, "at lacks 'lon', 'lat'"),
        (drifters, {"x": 1, "y": 1}, "at lacks 'time'"),
        (drifters, {"time": 1}, "must give the places"),
        (lambda: mixed((20, 20), 1), {"time": 5}, "have one 'time'"),
        (lambda: stations(200, None), {"x": 1, "y": 1, "time": 5}, "at has 'time'"),
        (lambda: stations(9, 99).isel(site=[0]), {"x": 1, "y": 1}, "one place"),
        (lambda: mixed(1, 99).isel(x=0, drop=True), stations(), "at has 'x', 'y'"),
    ],
)
def test_bad_targets_are_refused_by_name(make, at, words):
    model = model_of(make)
    with pytest.raises((ValueError, TypeError), match=words):
        model.predict(at)


@quick
def test_another_projection_is_refused_and_the_own_is_kept():
    def in_zone(ds, meridian):
        attrs = {
            "grid_mapping_name": "transverse_mercator",
            "longitude_of_central_meridian": meridian,
        }
        return ds.assign_coords(crs=((), 0, attrs))

    ds = in_zone(mixed((12, 12), None), 9)
    model = ds.sbss.fit()
    for at in ds, {"x": [1.5], "y": [2]}:
        found = model.predict(at)
        assert found.std["v1"].encoding["grid_mapping"] == "crs"
        assert found.mean["crs"].attrs == ds["crs"].attrs
    with pytest.raises(ValueError, match="longitude_of_central_meridian = 15"):
        model.predict(in_zone(ds, 15))


def test_coordinates_without_a_common_unit_count_in_their_own_spacings():
    fields = [xsbss.simulate.Matern(0.5, 1), xsbss.simulate.Matern(1.5, 3)]
    ds = xsbss.simulate.fields(fields, shape=(4, 6, 7), rng=0).drop_vars(["x", "y"])
    j, i = np.indices((6, 7))
    ds = ds.rename(z="depth", y="j", x="i").assign_coords(
        lon=(("j", "i"), i + 0.2 * j), lat=(("j", "i"), 40 + j + 0.1 * i)
    )
    ds["v1"] = ds.v1.where(np.arange(168).reshape(4, 6, 7) % 11 > 0)
    found = [
        ds.assign_coords(depth=ds.depth * step)
        .sbss.fit(space=["depth", "j", "i"], kernels=xsbss.Shift(1))
        .fill()
        for step in (1.0, 1024.0)
    ]
    assert "spacings" in repr(found[0])
    assert found[0].mean.v1.notnull().all()
    xr.testing.assert_allclose(*(x.mean.v1.variable for x in found), rtol=1e-9)

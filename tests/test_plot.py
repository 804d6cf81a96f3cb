import sys

import dask.array
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.figures import cells, corners, line, same, ticks
from tests.geometries import (
    GEOMETRIES,
    TRUTH,
    curvilinear,
    dated,
    drifters,
    listed,
    mixed,
    on_globe,
    stations,
)
from tests.helpers import random_dataset
from xsbss import Ring
from xsbss._plot.selection import variogram as variogram_sample

pytestmark = pytest.mark.usefixtures("quick_covariances", "figures")

WITH_DATA = ["maps", "series", "hovmoller", "variogram"]


@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_geometry_is_drawn_or_refused(name):
    make, options, refused = GEOMETRIES[name]
    ds = make()
    model = ds.sbss.fit(**options)
    latent = model.latent.sel(component=1).values.ravel()
    for plot in WITH_DATA:
        if plot in refused:
            with pytest.raises(ValueError, match=f"{plot} needs .* plot\\."):
                getattr(model.plot, plot)()
            continue
        figure = getattr(model.plot, plot)(1)
        assert figure.axes[0].get_title().splitlines()[0] == "Component 1"
        if plot != "variogram":
            shown = line(figure)[1] if figure.axes[0].lines else cells(figure)
            assert shown.size > 1
            assert np.abs(shown.reshape(-1, 1) - latent).min(axis=1).max() < 1e-9
    assert len(plt.get_fignums()) == len(WITH_DATA) - len(refused)
    panels = model.plot.summary(1).axes
    assert len([x for x in panels if x.lines or x.collections]) >= 2
    # Laying out is slow, and depends on the kinds of panel more than on the data.
    if name not in ("line", "image", "curvilinear", "unlocated", "time series"):
        panels[0].figure.set_layout_engine("none")
    panels[0].figure.draw_without_rendering()


@pytest.mark.parametrize("plot", WITH_DATA)
def test_the_first_components_are_drawn_by_default(plot):
    model = mixed((6, 8)).sbss.fit()
    figure = getattr(model.plot, plot)()
    titles = {x.get_title().partition("\n")[0] for x in figure.axes} - {""}
    assert titles == {"Component 1", "Component 2", "Component 3"}


def test_maps_show_the_chosen_components_and_time(coads):
    model = coads.sbss.fit(anomalies="mean", weights="area")
    figure = model.plot.maps([3, 1], at={"TIME": "2001-07"})
    expected = model.latent.isel(TIME=6)
    same(cells(figure, 0), expected.sel(component=3))
    same(cells(figure, 1), expected.sel(component=1))
    x, y = corners(figure)
    same(x[0], np.arange(20, 381, 2))
    same(y[:, 0], np.arange(-90, 91, 2))
    low, high = figure.axes[0].collections[0].get_clim()
    assert low == -high
    assert figure.axes[1].collections[0].get_clim() == (low, high)
    assert {"90°E", "180°", "90°W"} <= set(ticks(figure.axes[0].xaxis))
    assert {"45°S", "0°", "45°N"} <= set(ticks(figure.axes[0].yaxis))
    assert figure.get_suptitle() == "TIME = 2001-07-15"


def test_order_of_dimensions_and_entries_does_not_matter():
    ds = mixed((6, 8))
    jumbled = ds.transpose("x", "time", "y").isel(
        y=slice(None, None, -1), time=np.random.default_rng(0).permutation(24)
    )
    model = ds.sbss.fit(anomalies="mean")
    for plot, at in ("maps", None), ("hovmoller", {"y": 2}):
        expected = cells(getattr(model.plot, plot)(1, at=at))
        same(cells(getattr(model.with_data(jumbled).plot, plot)(1, at=at)), expected)


@pytest.mark.parametrize("lon", [[340, 350, 0, 10, 20], [0, 10, 20, 340, 350]])
def test_a_region_across_the_seam_is_one_piece(lon):
    model = on_globe(lon).sbss.fit()
    figure = model.plot.maps(1)
    same(np.diff(corners(figure)[0][0]), [10] * 5)
    same(cells(figure), model.latent[0, 0].sel(lon=[340, 350, 0, 10, 20]))


def test_a_slice_may_cross_the_seam():
    model = on_globe(range(0, 360, 10)).sbss.fit()
    figure = model.plot.maps(1, at={"lon": slice(-20, 10), "lat": slice(10, -10)})
    same(corners(figure)[0][0], [-25, -15, -5, 5, 15])
    same(cells(figure), model.latent[0, 0, 1:4].sel(lon=[340, 350, 0, 10]))


def test_curvilinear_cells_surround_their_centres_across_the_seam():
    ds = curvilinear(west=345)
    model = ds.sbss.fit()
    figure = model.plot.maps(1)
    x, y = ((z[1:, 1:] + z[:-1, :-1]) / 2 for z in corners(figure))
    np.testing.assert_allclose(x, (ds.lon.T + 180) % 360 - 180, atol=0.1)
    np.testing.assert_allclose(y, ds.lat, atol=0.1)
    same(cells(figure), model.latent[0, 0])


def test_stations_are_dots_at_their_places():
    ds = stations()
    model = ds.sbss.fit()
    figure = model.plot.maps(2, at={"time": 5})
    same(figure.axes[0].collections[0].get_offsets(), np.c_[ds.x, ds.y])
    same(cells(figure), model.latent[1, 5])


def test_a_section_through_a_cube():
    model = mixed((4, 5, 6)).sbss.fit()
    figure = model.plot.maps(1, at={"y": 3})
    same(cells(figure), model.latent[0, 0].sel(y=3))
    assert figure.axes[0].get_ylabel() == "z"


def test_nothing_is_drawn_across_a_gap():
    model = mixed((6, 8)).drop_sel(time=[3, 4, 5], x=[2, 3]).sbss.fit()
    full = model.latent[0].sel(y=1).reindex(x=[0, 1, 2, 4, 5, 6, 7])
    full = full.reindex(time=[0, 1, 2, 3, *range(6, 24)])
    figure = model.plot.hovmoller(1, at={"y": 1})
    same(cells(figure), full)
    same(corners(figure)[0][0], [-0.5, 0.5, 1.5, 3.5, 4.5, 5.5, 6.5, 7.5])
    same(line(model.plot.series(1, at={"y": 1, "x": 5}))[1], full.sel(x=5))


def test_defaults_avoid_empty_times_and_places():
    ds = mixed((7, 7))
    model = ds.where((ds.time > 1) & (ds.y != 3) & (ds.y != 2)).sbss.fit()
    assert model.plot.maps(1).get_suptitle() == "time = 2"
    assert np.isfinite(line(model.plot.series(1))[1][2:]).all()
    assert np.isfinite(cells(model.plot.hovmoller(1))[2:]).all()
    with pytest.raises(ValueError, match="no complete sample to show at time = 0"):
        model.plot.maps(at={"time": 0})


def test_series_at_the_nearest_site():
    ds = stations().assign_coords(site=[f"s{i}" for i in range(30)])
    model = ds.sbss.fit()
    for at in {"site": "s7"}, {"x": ds.x[7] + 0.01, "y": ds.y[7]}:
        same(line(model.plot.series(2, at=at))[1], model.latent[1, :, 7])
    ds = curvilinear(west=345)
    model = ds.sbss.fit(anomalies="mean")
    figure = model.plot.series(1, at={"lon": -4.1, "lat": 42.4})
    same(line(figure)[1], model.latent[0].isel(y=2, x=3))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates(calendar):
    model = dated(mixed((6, 8)), calendar=calendar).sbss.fit()
    at = {"time": slice("2000-03", "2000-06"), "x": 0, "y": 0}
    figure = model.plot.series(1, at=at)
    same(line(figure)[1], model.latent[0, 2:6, 0, 0])
    if calendar == "standard":
        assert line(figure)[0][0] == mpl.dates.date2num(np.datetime64("2000-03-01"))
    else:
        assert ticks(figure.axes[0].xaxis) == [
            "2000-03",
            "2000-04",
            "2000-05",
            "2000-06",
        ]
    nearest = model.plot.maps(1, at={"time": "2000-04-28"})
    assert nearest.get_suptitle() == "time = 2000-05-01"


def test_one_time_of_a_list():
    model = drifters().sbss.fit()
    figure = model.plot.maps(1, at={"time": 2})
    same(cells(figure), model.latent[0, 2::5])
    assert figure.get_suptitle() == "time = 2"


def test_only_the_slice_is_computed():
    ds, read = dated(mixed((6, 8), 120)), set()

    def spy(block, block_id=None):
        read.add(block_id)
        return block

    def watched(variable):
        array = dask.array.from_array(variable.values, (12, 2, 4))
        return variable.copy(data=array.map_blocks(spy, meta=array._meta))

    def chunks_read(plot, **arguments):
        read.clear()
        getattr(model.plot, plot)(1, **arguments)
        return read

    model = ds.sbss.fit(anomalies="month").with_data(ds.map(watched))
    assert chunks_read("maps", at={"time": "2003-05"}) == {
        (3, y, x) for y in range(3) for x in range(2)
    }
    assert chunks_read("series", at={"y": 2, "x": 3}) == {(t, 1, 0) for t in range(10)}
    row = {(t, 1, x) for t in range(10) for x in range(2)}
    assert chunks_read("hovmoller", at={"y": slice(2, 3)}) == row
    chunks_read("variogram", at={"time": slice("2001", "2002")})
    assert {t for t, _, _ in read} == {1, 2}
    assert "latent" not in vars(model)


def all_pairs(values, distances, steps, max_distance, max_lag):
    """The variogram of flat samples; column 0 is for distance 0."""
    half_squares = (values[:, None] - values) ** 2 / 2
    bins = np.ceil(distances / max_distance * 15 - 1e-9)
    lags, known = np.abs(steps[:, None] - steps), np.isfinite(half_squares)
    # Only the pairs within reach, since the loop below is slow over all.
    known &= (lags <= max_lag) & (bins <= 15)
    half_squares, lags, bins = half_squares[known], lags[known], bins[known]
    table = np.full((max_lag + 1, 16), np.nan)
    for lag, k in np.ndindex(table.shape):
        if (pairs := (lags == lag) & (bins == k)).any():
            table[lag, k] = half_squares[pairs].mean()
    return table


def flat(latent, *names):
    return [
        x.values.ravel() for x in xr.broadcast(latent, *map(latent.coords.get, names))
    ]


@pytest.mark.parametrize("name", ["grid", "stations", "table", "globe", "drifters"])
def test_variograms_equal_those_of_all_pairs(name):
    ds = {
        "grid": lambda: mixed((6, 8)).drop_sel(time=[4, 5], x=[3]),
        "stations": stations,
        "table": lambda: listed(stations()),
        "globe": lambda: on_globe(range(0, 360, 40), [-80, -40, 0, 40, 80]),
        "drifters": drifters,
    }[name]()
    holes = np.random.default_rng(2).random(ds.v1.shape) < 0.2
    model = ds.assign(v1=ds.v1.where(~holes)).sbss.fit()
    if name == "globe":
        z, t, lon, lat = flat(model.latent[1], "time", "lon", "lat")
        lon, lat = np.radians([lon, lat])
        unit = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        chords = np.linalg.norm(unit[:, None] - unit, axis=-1)
        distances, reach = 2 * 6371 * np.arcsin(chords.clip(max=2) / 2), 9000
    else:
        z, t, x, y = flat(model.latent[1], "time", "x", "y")
        distances, reach = np.hypot(x[:, None] - x, y[:, None] - y), 5
    expected = all_pairs(z, distances, t, reach, 3)
    expected = expected[:, np.isfinite(expected).any(axis=0)]
    figure = model.plot.variogram(2, max_distance=reach, max_lag=3)
    same(cells(figure), expected)
    same(line(figure, 1)[1], expected[0, 1:][np.isfinite(expected[0, 1:])])
    if name != "drifters":
        same(line(figure, 2), [[1, 2, 3], expected[1:, 0]])
    if name == "grid":
        same(line(figure, 1)[0][:3], [1, 2**0.5, 2])


@pytest.mark.parametrize("chunks", [None, {"time": 20, "y": 25}])
def test_a_sampled_variogram_is_stated_and_near_the_truth(monkeypatch, chunks):
    monkeypatch.setattr(variogram_sample, "_MOST_VALUES", 40_000)
    ds = mixed((50, 50), 120)
    model = ds.sbss.fit(anomalies="mean").with_data(ds.chunk(chunks) if chunks else ds)
    figure = model.plot.variogram(2, max_distance=5, max_lag=4)
    assert figure.get_suptitle() == (
        "the first 50 of 120 time steps; 800 of 2,500 sites, drawn at random"
    )
    distances, spatial = line(figure, 1)
    lags, temporal = line(figure, 2)
    np.testing.assert_allclose(spatial, 1 - TRUTH[1](distances), atol=0.06)
    np.testing.assert_allclose(temporal, 1 - 0.4**lags, atol=0.06)


@pytest.mark.parametrize("at", [None, {"time": slice(5, 20)}])
def test_the_curves_are_the_covariances_of_a_prediction(at):
    ds = on_globe(range(0, 360, 30), range(-60, 61, 30))
    model = ds.sbss.fit()
    covariance = model.with_data(ds.sel(at)).fill()._covariances[1]
    _, spatial, temporal = model.plot.variogram(2, at=at).axes[:3]
    distances, fitted = spatial.lines[-1].get_data()
    same(fitted, 1 - covariance(2 * 6371 * np.sin(distances / 2 / 6371), 0 * distances))
    lags, fitted = temporal.lines[-1].get_data()
    same(fitted, 1 - covariance(0 * lags, lags))
    np.testing.assert_allclose(np.interp(1, lags, fitted), 0.6, atol=0.15)


def test_irregular_times_have_only_a_spatial_variogram():
    times = np.cumsum(np.random.default_rng(0).exponential(size=24))
    model = stations().assign_coords(time=times).sbss.fit(kernels=Ring(0, 2))
    assert [a.get_xlabel() for a in model.plot.variogram(1).axes] == ["distance"]
    same(line(model.plot.series(1))[0], times)
    with pytest.raises(ValueError, match="irregular"):
        model.plot.variogram(kind="temporal")


def test_loadings_and_their_intervals():
    model = mixed((20, 20), 60).sbss.fit()
    result = model.bootstrap(block={"time": 3}, rng=0)
    (axes,) = model.plot.loadings(2, intervals=result).axes
    same([bar.get_width() for bar in axes.patches], model.correlation[:, 1])
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["v1", "v2", "v3"]
    ends = np.array(axes.collections[0].get_segments())[..., 0].T
    same(ends, [end["correlation"][:, 1] for end in result.confidence_interval])
    other = mixed((20, 20), 60, mixing=np.eye(3)).sbss.fit()
    with pytest.raises(ValueError, match="another model"):
        other.plot.loadings(intervals=result)


def test_scree_marks_the_signals():
    model = mixed((20, 20)).sbss.fit()
    estimate = model.estimate_n_signals()
    figure = model.plot.scree(n_signals=estimate)
    same(line(figure), [[1, 2, 3], model.strength])
    assert figure.axes[0].lines[1].get_xdata()[0] == estimate.n_signals + 0.5


def test_a_loaded_model_plots_what_needs_no_data(tmp_path):
    ds = mixed((6, 8))
    model = ds.sbss.fit(anomalies="mean", weights=1.0 + ds.time)
    model.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc")
    same(line(loaded.plot.scree())[1], model.strength)
    assert len(loaded.plot.loadings().axes) == 3
    for plot in WITH_DATA:
        with pytest.raises(ValueError, match="with_data"):
            getattr(loaded.plot, plot)()
    same(cells(loaded.with_data(ds).plot.maps()), model.latent[0, 0])


def test_given_axes():
    model = mixed((6, 8)).sbss.fit()
    figure, axes = plt.subplots(2, 2)
    assert model.plot.maps(ax=axes[0]) is figure
    assert model.plot.scree(ax=axes[1, 0]) is figure
    assert model.plot.variogram(kind="spatial", ax=axes[1, 1]) is figure
    same(cells(figure, 1), model.latent[1, 0])
    assert axes[0, 1].get_title() == "Component 2\ntime = 0"
    assert not figure.get_suptitle()
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="2 panels, but ax= holds 1"):
        model.plot.maps([1, 2], ax=axes[0, 0])


def test_given_axes_take_a_row_of_variograms_for_each_component():
    _, axes = plt.subplots(2, 3)
    mixed((6, 8)).sbss.fit().plot.variogram(ax=axes)
    assert [a.get_title() for a in axes[1]] == ["Component 2"] * 3
    assert axes[1, 2].get_xlabel() == "lag [steps]"


def test_cartopy_axes():
    crs = pytest.importorskip("cartopy.crs")
    projection = crs.Mercator()
    _, axes = plt.subplots(subplot_kw={"projection": projection})
    on_globe([10, 20, 30]).sbss.fit().plot.maps(1, ax=axes)
    to_data = axes.collections[0].get_transform() - axes.transData
    expected = projection.transform_point(20, 10, crs.PlateCarree())
    same(to_data.transform((20, 10)), expected)


def test_names_are_not_formulas():
    text = r"$\nonsense{$"
    ds = stations().assign_coords(site=[f"{text}{i}" for i in range(30)])
    ds = ds.rename(v1=text, x=text + "x", time=text + "t", site=text + "s")
    ds[text + "t"].attrs["units"] = text
    model = ds.sbss.fit(coords=[text + "x", "y"], time=text + "t")
    for plot in *WITH_DATA, "summary", "loadings":
        figure = getattr(model.plot, plot)(1)
        figure.set_layout_engine("none")  # A layout would read each name again.
        figure.canvas.draw()  # Fails on a malformed formula.
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$\nonsense{\$"


@pytest.fixture(scope="module")
def station_model():
    return dated(stations()).sbss.fit()


@pytest.mark.parametrize(
    ("plot", "arguments", "error", "message"),
    [
        ("maps", {"components": 0}, ValueError, "at least 1"),
        ("maps", {"components": [1, 4]}, ValueError, "from 1 to 3"),
        ("maps", {"at": "2000"}, TypeError, "takes a dict"),
        ("maps", {"at": {"depth": 1}}, ValueError, "'depth'; use any of 'time'"),
        ("maps", {"at": {"time": "1990"}}, ValueError, "runs from 2000-01-01"),
        ("maps", {"at": {"time": 3}}, ValueError, "no 'time' at 3"),
        ("maps", {"at": {"x": slice(50, 60)}}, ValueError, "no 'x'"),
        ("maps", {"ax": "left"}, TypeError, "matplotlib Axes"),
        ("series", {"at": {"site": 2.5}}, ValueError, "no 'site' at 2.5"),
        ("series", {"at": {"x": 1}}, ValueError, "also takes 'y'"),
        ("series", {"at": {"time": "2000-01"}}, ValueError, "takes a slice"),
        ("hovmoller", {"at": {"site": 1}}, ValueError, "at= fixes the site"),
        ("variogram", {"kind": "both"}, ValueError, "'spatial'"),
        ("variogram", {"max_distance": 0}, ValueError, "above 0"),
        ("variogram", {"kind": "spatial", "max_distance": 1e-6}, ValueError, "no pair"),
        ("maps", {"vmax": 0}, ValueError, "vmax must be above 0"),
        ("maps", {"cmap": "nonsense"}, ValueError, "nonsense"),
        ("maps", {"at": {"time": []}}, ValueError, "lists no 'time'"),
        ("hovmoller", {"along": "time"}, ValueError, "one of 'site'"),
        ("summary", {"at": {"depth": 1}}, ValueError, "'depth'; use any of"),
        ("loadings", {"intervals": 0.95}, TypeError, "bootstrap"),
        ("scree", {"n_signals": 4}, ValueError, "exceeds"),
    ],
)
def test_bad_arguments(plot, arguments, error, message, station_model):
    with pytest.raises(error, match=message):
        getattr(station_model.plot, plot)(**arguments)
    assert not plt.get_fignums()


def test_without_matplotlib_a_plot_names_the_extra(monkeypatch):
    model = mixed((6, 8)).sbss.fit()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for plot in *WITH_DATA, "summary", "loadings", "scree":
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            getattr(model.plot, plot)()


def test_a_map_keeps_shapes_true():
    # At 60°N a degree of latitude is twice as long as one of longitude.
    ds = on_globe(np.arange(0, 24, 2), lat=(56, 58, 60, 62, 64))
    axes = ds.sbss.fit().plot.maps(1).axes[0]
    assert axes.get_aspect() == pytest.approx(2)
    assert mixed((6, 8)).sbss.fit().plot.maps(1).axes[0].get_aspect() == 1


@pytest.mark.parametrize("plot", ["maps", "hovmoller"])
@pytest.mark.parametrize("make", [lambda: mixed((6, 8)), stations, drifters])
def test_positive_is_red_and_negative_is_blue(make, plot):
    drawn = getattr(make().sbss.fit().plot, plot)(1).axes[0].collections[0]
    (red, _, blue, _), zero, low = drawn.to_rgba(np.array([1.0, 0.0, -1.0]))
    assert red > blue + 0.2
    assert low[2] > low[0] + 0.2
    assert zero.min() > 0.9
    limit = np.nanquantile(np.abs(cells(drawn.figure)), 0.99)
    assert drawn.get_clim() == pytest.approx((-limit, limit))


def test_loadings_have_the_colours_of_the_maps(coads):
    bars = coads.sbss.fit().plot.loadings(2).axes[0].patches
    reds = [bar.get_facecolor()[0] > bar.get_facecolor()[2] for bar in bars]
    assert reds == [bar.get_width() > 0 for bar in bars]
    assert 0 < sum(reds) < len(reds)


def test_observations_lie_at_their_own_x_and_time():
    ds = drifters()
    model = ds.sbss.fit()
    dots = model.plot.hovmoller(2).axes[0].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), np.transpose([ds["x"], ds["time"]]))
    np.testing.assert_allclose(dots.get_array(), model.latent.sel(component=2))


def test_variograms_share_one_colour_scale():
    figure = mixed((6, 8)).sbss.fit().plot.variogram(kind="surface")
    *panels, bar = figure.axes
    top = max(np.nanmax(cells(figure, i)) for i in range(3))
    same([x.collections[0].get_clim() for x in panels], [(0, top)] * 3)
    assert bar.get_ylabel() == "semivariance"


def test_with_differences_the_noise_is_lowest_on_the_scree():
    model = mixed((20, 20)).sbss.fit(scatter="difference")
    (axes,) = model.plot.scree().axes
    heights = axes.transData.transform(axes.lines[0].get_xydata())[:, 1]
    assert (np.diff(heights) < 0).all()
    assert "roughness" in axes.get_ylabel()


def bands(count, **attrs):
    ds = mixed((count, 12, 14), None).rename(z="band")
    return ds.assign_coords(band=("band", 400.0 + 7 * np.arange(count)[::-1], attrs))


def test_many_bands_are_a_spectrum():
    ds = bands(10, units="nm")
    model = ds.assign(v3=ds["v3"].isel(band=0, drop=True)).sbss.fit(stack="band")
    result = model.bootstrap(block=2, n_resamples=20, rng=0)
    (axes,) = model.plot.loadings(2, intervals=result).axes
    loadings = model.correlation.values[:, 1]
    same(axes.lines[1].get_data(), [ds["band"][::-1], loadings[19:9:-1]])
    same(axes.lines[2].get_ydata(), [loadings[20]] * 10)
    high = result.confidence_interval.high["correlation"][10:20, 1]
    same(axes.collections[1].get_paths()[0].vertices[:, 1].max(), high.max())
    assert axes.get_xlabel() == "band [nm]"
    assert [x.get_text() for x in axes.get_legend().texts] == ["v1", "v2", "v3"]


def test_many_pressures_are_a_profile():
    model = bands(10, units="hPa").sbss.fit(stack="band")
    (axes,) = model.plot.loadings(1).axes
    same(axes.lines[0].get_xdata(), model.correlation[9::-1, 0])
    assert axes.yaxis_inverted()


@pytest.mark.parametrize(("count", "shown"), [(13, 13), (45, 40)])
def test_many_named_variables_are_sorted(count, shown):
    model = random_dataset({"y": 20, "x": 20}, p=count).sbss.fit(method="amuse")
    (axes,) = model.plot.loadings(2).axes
    loadings = model.correlation[:, 1].to_series()
    expected = loadings[loadings.abs().nlargest(shown).index].sort_values()[::-1]
    same([bar.get_width() for bar in axes.patches], expected)
    assert ticks(axes.yaxis) == list(expected.index)
    assert ("largest 40 of 45" in axes.get_ylabel()) == (shown < count)


def test_the_summary_has_a_row_for_each_component():
    model = dated(mixed((6, 8))).sbss.fit()
    at = {"time": ["2000-03", "2001-01"], "x": 5, "y": 2}
    figure = model.plot.summary([2, 1], at=at, vmax=2)
    for first, c in (0, 2), (5, 1):
        bars, _, later, _, crosstalk = figure.axes[first : first + 5]
        latent = model.latent.sel(component=c)
        same([bar.get_width() for bar in bars.patches], model.correlation[:, c - 1])
        same([cells(figure, first + 1), cells(figure, first + 2)], latent[[2, 12]])
        same(later.collections[1].get_offsets(), [[5, 2]])
        assert later.collections[0].get_clim() == (-2, 2)
        same(line(figure, first + 3)[1], latent.sel(x=5, y=2))
        shares = model.crosstalk.sel(component=c).drop_sel(component_other=c)
        same([bar.get_height() for bar in crosstalk.patches], 100 * shares)


def test_the_summary_leaves_out_what_the_model_lacks():
    model = mixed((20, 20), None).sbss.fit(robust="winsor")
    _, axes = plt.subplots(2, 2)
    figure = model.plot.summary(ax=axes)
    same(cells(figure, 3), model.latent[1])
    with pytest.raises(ValueError, match="no series to show there"):
        model.plot.summary(at={"x": 3, "y": 4})

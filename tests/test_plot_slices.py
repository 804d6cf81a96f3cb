"""What a plot shows: means over boxes and seasons, and the places that it chooses."""

import numpy as np
import pytest
import xarray as xr

from tests.figures import cells, line, same, ticks
from tests.geometries import curvilinear, dated, mixed, on_globe, stations, with_gaps
from tests.helpers import tiny_chunks

pytestmark = pytest.mark.usefixtures("figures")


@pytest.mark.parametrize("chunks", [None, {"time": 7, "lon": 5}])
def test_boxes_and_seasons_are_weighted_means(chunks):
    ds = with_gaps(dated(on_globe(range(0, 360, 30), range(-10, 81, 15))))
    weights = np.cos(np.radians(ds["lat"])) * (1 + ds["time"].dt.month)
    with tiny_chunks(tile=10**5, piece=10**4):
        model = (ds.chunk(chunks) if chunks else ds).sbss.fit(weights=weights)
    latent = model.latent.sel(component=2).compute()

    def mean(dims, **box):
        return latent.sel(box).weighted(weights).mean(dims)

    north, seam = slice(20, 80), [330, 0, 30]
    figure = model.plot.series(2, at={"lat": north, "lon": slice(-30, 30)})
    same(line(figure)[1], mean(["lat", "lon"], lat=north, lon=seam))
    assert figure.get_suptitle() == "mean over lon = -30 to 30, lat = 20 to 80"
    same(
        line(model.plot.series(2, at={"lat": north}))[1],
        mean(["lat", "lon"], lat=north),
    )
    same(cells(model.plot.hovmoller(2, at={"lat": north})), mean("lat", lat=north))
    figure = model.plot.hovmoller(2, at={"lon": slice(-30, 30)}, along="lat")
    same(cells(figure), mean("lon", lon=seam))
    figure = model.plot.maps(2, at={"time": (summer := slice("2000-06", "2000-08"))})
    same(cells(figure), mean("time", time=summer))
    assert figure.get_suptitle() == "mean over time = 2000-06-01 to 2000-08-01"


def test_a_box_of_stations():
    ds = stations()
    model = ds.sbss.fit()
    figure = model.plot.series(1, at={"x": slice(0, 5), "y": slice(3, 10)})
    same(line(figure)[1], model.latent[0].where((ds.x <= 5) & (ds.y >= 3)).mean("site"))


def test_a_box_on_a_curvilinear_grid():
    ds = curvilinear(west=345)
    model, box = ds.sbss.fit(), {"lon": slice(-5, 8), "lat": slice(41, 47)}
    inside = ((ds.lon + 5) % 360 <= 13) & (abs(ds.lat - 44) <= 3)
    latent = model.latent[0].where(inside)
    same(line(model.plot.series(1, at=box))[1], latent.mean(["y", "x"]))
    same(cells(model.plot.maps(1, at=box)), latent.where(inside, drop=True)[0])
    masked = model.with_data(ds.where(inside).transpose("time", "y", "x"))
    pairs = (
        x["n_pairs"].sum()
        for x in (
            model.variogram(at=box, max_distance=400),
            masked.variogram(max_distance=400),
        )
    )
    assert next(pairs) == next(pairs)
    with pytest.raises(ValueError, match="no cell with 'lat'"):
        model.plot.series(at={"lat": slice(80, 90)})


def test_each_component_is_shown_where_it_is_active():
    z = mixed((15, 15), mixing=np.eye(3))
    z["v1"] *= 1 + 6 * np.exp(-((z.y - 11) ** 2 + (z.x - 3) ** 2) / 8)
    z["v2"] *= 1 + 6 * np.exp(-((z.y - 3) ** 2 + (z.x - 10) ** 2) / 8)
    model = z.sbss.fit()
    z["v1"][:, 7, 13] = 30  # A faulty cell.
    model = model.with_data(z)
    series, diagram = model.plot.series([1, 2]), model.plot.hovmoller([1, 2])
    for i, centre in enumerate([(11, 3), (3, 10)]):
        own = model.latent.values[i]
        (y,), (x,) = np.nonzero(np.isclose(own.T, line(series, i)[1]).all(axis=-1).T)
        assert np.hypot(y - centre[0], x - centre[1]) < 2
        assert series.axes[i].get_title() == f"Component {i + 1}\ny = {y}, x = {x}"
        (y,) = np.flatnonzero(
            np.isclose(own, cells(diagram, i)[:, None]).all(axis=(0, 2))
        )
        assert abs(y - centre[0]) < 2


def test_stations_are_in_order_of_place():
    ds = stations()
    ds = ds.assign_coords(y=3 * ds.y)
    model = ds.sbss.fit()
    figure = model.plot.hovmoller(1)
    same(cells(figure), model.latent[0].sortby("y"))
    assert ticks(figure.axes[0].xaxis)[0] == str(ds.y.argmin("site").item())


def test_a_list_of_times_gives_a_column_each():
    model = dated(mixed((6, 8))).sbss.fit()
    times = xr.DataArray(model.latent["time"][[5, 1, 9]])
    figure = model.plot.maps([3, 1], at={"time": times}, cmap="PuOr", vmax=1.5)
    expected = model.latent.sel(component=[3, 1], time=times).values
    same([cells(figure, i) for i in range(6)], expected.reshape(6, 6, 8))
    assert figure.axes[4].get_title() == "Component 1\ntime = 2000-02-01"
    assert figure.axes[4].get_subplotspec().get_geometry() == (2, 3, 4, 4)
    drawn = figure.axes[5].collections[0]
    assert (drawn.get_cmap().name, drawn.get_clim()) == ("PuOr", (-1.5, 1.5))


@pytest.mark.parametrize("order", [["depth", "y", "x"], ["y", "x", "depth"]])
def test_depth_runs_down_the_y_axis(order):
    model = mixed((4, 5, 6)).rename(z="depth").sbss.fit(space=order)
    latent = model.latent[0].sel(y=3)
    section = model.plot.maps(1, at={"y": 3})
    same(cells(section), latent[0])
    profile = model.plot.maps(1, at={"y": 3, "x": 2})
    same(line(profile), [latent[0, :, 2], range(4)])
    diagram = model.plot.hovmoller(1, at={"y": 3, "x": 2})
    same(cells(diagram), latent[..., 2].T)
    for figure in section, profile, diagram:
        assert figure.axes[0].get_ylabel() == "depth"
        assert figure.axes[0].yaxis_inverted()

"""Maps of meshes, judged by their pixels; and the labels and layout of maps."""

import numpy as np
import pytest
import scipy.spatial
import xarray as xr

from tests.figures import colour_at, same, ticks
from tests.geometries import mixed, stations
from tests.helpers import random_dataset

pytestmark = pytest.mark.usefixtures("figures")


def vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def degrees(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def spiral(count=400):
    i = np.arange(count)
    return vectors(i * 137.50776 % 360, np.degrees(np.arcsin((2 * i + 1) / count - 1)))


def on_sites(points):
    lon, lat = degrees(points)
    ds = random_dataset({"cell": len(lon)})
    return ds.assign_coords(
        lon=("cell", lon, {"units": "degrees_east"}),
        lat=("cell", lat, {"units": "degrees_north"}),
    )


def assert_cells_show(ds, inner):
    """Each cell has its colour at some point within it, and no pixel is grey."""
    model = ds.sbss.fit()
    figure = model.plot.maps(1, cmap="cool")
    figure.set_dpi(300)
    lon, lat = degrees(inner)
    (west, east), shown = figure.axes[0].get_xlim(), np.abs(lat) < 70
    lon = west + (lon - west) % 360
    shown &= (lon > west + 1) & (lon < east - 1)
    expected = figure.axes[0].collections[0].to_rgba(model.latent.values[0])[:, :3]
    x, y = np.meshgrid(np.linspace(west + 1, east - 1, 200), np.linspace(-89, 89, 100))
    found = colour_at(figure, np.append(x, lon[shown]), np.append(y, lat[shown]))
    everywhere, in_cells = np.split(found, [x.size])
    np.testing.assert_allclose(in_cells, expected[shown], atol=0.01)
    assert (everywhere[:, 2] > 0.99).all()
    assert east - west == pytest.approx(360)
    return figure


@pytest.mark.parametrize("naming", ["cf", "scrip"])
def test_cells_with_corners_cover_the_globe(naming):
    cells = scipy.spatial.SphericalVoronoi(spiral())
    cells.sort_vertices_of_regions()
    padded = [region + [-1] * (8 - len(region)) for region in cells.regions]
    corners = np.vstack([cells.vertices, [np.nan] * 3])[padded]
    ds = on_sites(cells.points)
    for name, values in zip(["lon", "lat"], degrees(corners), strict=True):
        if naming == "cf":
            ds[name].attrs["bounds"] = f"edges_{name}"
            ds[f"edges_{name}"] = ("cell", "nv"), values
        else:
            ds[f"grid_corner_{name}"] = ("cell", "grid_corners"), np.radians(values)
            ds[name] = np.radians(ds[name]).assign_attrs(units="radians")
            ds = ds.rename({name: f"grid_center_{name}"})
    figure = assert_cells_show(ds, (cells.points + corners[:, 0]) / 2)
    assert len(figure.axes[0].collections[0].get_paths()) > 400


@pytest.mark.parametrize("start", [0, 1])
def test_triangles_come_from_their_nodes(start):
    nodes = np.vstack([spiral(200)[1:], [0, 0, -1]])  # One is a pole.
    faces = scipy.spatial.ConvexHull(nodes).simplices
    ds = on_sites(nodes[faces].mean(axis=1))
    for name, values in zip(["lon", "lat"], degrees(nodes), strict=True):
        ds[f"{name}_of_nodes"] = "node", values, ds[name].attrs
    attrs = {"cf_role": "face_node_connectivity", "start_index": start}
    ds["faces"] = ("three", "cell"), faces.T + start, attrs
    assert_cells_show(ds, np.array([0.6, 0.2, 0.2]) @ nodes[faces])


def test_a_mesh_without_corners_or_with_wrong_ones_is_filled_too():
    ds = on_sites(points := spiral())
    assert_cells_show(ds, points)
    for name in "lon", "lat":
        ds[f"{name}_bnds"] = ds[name] + xr.DataArray([20, 30, 25], dims="nv")
    assert_cells_show(ds, points)


def test_a_mesh_does_not_spread_over_its_holes():
    ds = mixed((30, 30), None).stack(site=["y", "x"]).reset_index("site")
    ds = ds.isel(site=(np.hypot(ds.x - 15, ds.y - 15) > 5).values)
    figure = ds.sbss.fit().plot.maps(1, cmap="cool")
    hole, between = colour_at(figure, [15, 3.4], [15, 3.4])
    np.testing.assert_allclose(hole, 0.78, atol=0.01)
    assert between[2] > 0.99


def test_many_stations_are_still_dots():
    ds = stations(300, None)
    same(
        ds.sbss.fit().plot.maps(1).axes[0].collections[0].get_offsets(),
        np.c_[ds.x, ds.y],
    )


@pytest.mark.parametrize(
    ("units", "label", "tick"), [("m", "y [km]", "5004"), ("", "y", "5004000")]
)
def test_large_coordinates_have_no_offset(units, label, tick):
    ds = mixed((9, 9), None)
    ds = ds.assign_coords(
        {d: (d, 5e6 + 1000 * ds[d].values, {"units": units}) for d in "xy"}
    )
    figure = ds.sbss.fit().plot.maps(1)
    figure.draw_without_rendering()
    axis = figure.axes[0].yaxis
    assert (axis.get_label_text(), axis.get_offset_text().get_text()) == (label, "")
    assert tick in ticks(axis)


@pytest.mark.parametrize("count", [1, 3, 5, 8])
def test_panels_leave_no_hole_and_the_colour_bar_is_small(count):
    model = random_dataset({"y": 10, "x": 24}, p=8).sbss.fit()
    figure = model.plot.maps(range(1, count + 1))
    figure.draw_without_rendering()
    *panels, bar = (axes.bbox for axes in figure.axes)
    last_row = [box for box in panels if box.y0 < panels[-1].y1]
    middle, whole = (
        (min(b.x0 for b in x) + max(b.x1 for b in x)) / 2 for x in (last_row, panels)
    )
    assert abs(middle - whole) < 0.2 * panels[0].width
    assert bar.height / figure.dpi < 3


def test_a_map_is_cropped_to_its_data():
    ds = mixed((10, 12))
    axes = ds.where((ds.y > 2) & (ds.x < 9)).sbss.fit().plot.maps(1).axes[0]
    same([axes.get_xlim(), axes.get_ylim()], [(-0.5, 8.5), (2.5, 9.5)])


@pytest.mark.parametrize(
    ("name", "arguments", "cells"),
    [
        ("hswm_d000000p000.g2.nc", {"variables": ["height", "relative"]}, 2562),
        (
            "producers/tri_grid_example-FVCOM.nc",
            {"variables": ["uwind_speed", "vwind_speed"]},
            903,
        ),
    ],
)
def test_real_meshes_have_their_own_cells(shared, name, arguments, cells):
    model = xr.load_dataset(shared / name, decode_times=False).sbss.fit(**arguments)
    drawn = model.plot.maps(1).axes[0].collections[0]
    assert len(drawn.get_paths()) >= cells
    same(drawn.get_array()[:cells], model.latent[0, 0])

"""Every remedy that a refusal spells out leads to a model, or to a further remedy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.advice import attempt, followed, outcomes, remedies
from tests.helpers import cube, on, said
from xsbss import Anomalies, Lag

RNG = np.random.default_rng(0)
PLACES = {"lon": ("site", RNG.random(40)), "lat": ("site", RNG.random(40))}


def stations():
    return on({"time": 30, "site": 40}, time=cube()["time"][:30], **PLACES)


def levels(labels=(1000, 850, 500), dim="lev"):
    return on({dim: 3, "lat": 9, "lon": 10}, **{dim: list(labels)})


def spoilt(ds, value, name="a", **where):
    ds = ds.copy(deep=True)
    ds[name][where] = value
    return ds


def table(**columns):
    frame = pd.DataFrame(RNG.random((120, 5)), columns=["x", "y", "a", "b", "c"])
    return frame.assign(**columns).to_xarray()


def moved(ds, name, at, value):
    values = ds[name].values.copy()
    values[at] = value
    return ds.assign_coords({name: (ds[name].dims, values)})


def members():
    return xr.concat([cube(), cube().roll(lon=2)], pd.Index([1, 2], name="member"))


def nest():
    ds = on({"time": 3, "j": 8, "i": 9}).merge(on({"time": 3, "j": 8, "i_u": 10}, "uv"))
    t, j, i = np.indices((3, 8, 9)) / 10
    return ds.assign_coords(lon=(ds["a"].dims, i + t / 3), lat=(ds["a"].dims, j))


def two_instruments():
    ds = on({"time": 200, "depth": 2}, "abcd")
    odd = ds["time"] % 2 == 1
    return (
        ds[["a", "b", "c"]]
        .where(odd & (ds["depth"] == 0))
        .assign(d=ds["d"].where(~odd))
    )


def two_each():
    ds = stations()
    return ds.assign({x: ds[x].where(ds["site"] % 3 != i) for i, x in enumerate("abc")})


CASES = {
    "no complete station": (two_each, {}),
    "never together": (
        two_instruments,
        {"incomplete": "use", "space": (), "pool": "depth"},
    ),
    "levels": (levels, {}),
    "levels at stations": (lambda: on({"lev": 2, "site": 40}, **PLACES), {}),
    "two further dimensions": (
        lambda: on({"run": 2, "lev": 3, "y": 8, "x": 9}),
        {"stack": "lev"},
    ),
    "two kinds of level": (lambda: on({"band": 2, "lev": 3, "y": 8, "x": 9}), {}),
    "no names": (lambda: on({"dim_0": 12, "dim_1": 14}), {}),
    "a profile": (lambda: on({"time": 30, "depth": 6}), {}),
    "a mesh": (lambda: on({"time": 30, "nod2": 600}), {}),
    "sites without places": (lambda: on({"station": 60}), {}),
    "two times": (lambda: on({"time": 30, "step": 3, "y": 4, "x": 5}), {}),
    "unlike variables": (
        lambda: cube().assign(h=cube()["a"][:, 0]),
        {"variables": list("abh")},
    ),
    "a level beside a surface": (
        lambda: levels().assign(b=cube()["b"][0, :9].drop_vars(["lat", "lon"])),
        {"variables": list("ab")},
    ),
    "a dead band": (
        lambda: levels().reindex(lev=[1000, 850, 500, 1]),
        {"stack": "lev"},
    ),
    "a dead level in single precision": (
        lambda: spoilt(levels(np.float32([0.1, 1.7, 2.3])), np.nan, lev=2),
        {"stack": "lev"},
    ),
    "a dead level with a space in its name": (
        lambda: spoilt(levels("xyz", "my band"), np.nan, **{"my band": 1}),
        {"stack": "my band"},
    ),
    "a constant level without labels": (
        lambda: spoilt(levels().drop_vars("lev"), 1, lev=0),
        {"stack": "lev"},
    ),
    "an empty variable": (lambda: spoilt(cube(), np.nan), {}),
    "a constant variable": (lambda: spoilt(cube(), 3.0), {}),
    "two instruments": (two_instruments, {"stack": "depth"}),
    "collinear": (lambda: cube().assign(d=cube()["a"] - cube()["b"]), {}),
    "few samples": (lambda: on({"time": 6}, "abcdefg"), {}),
    "a fill value": (lambda: spoilt(cube(), -9999, lat=0), {}),
    "a large fill value": (lambda: spoilt(cube().astype("f4"), 1e20, lat=0), {}),
    "a fill value in a level": (
        lambda: spoilt(levels(), 999.9, lat=0),
        {"stack": "lev"},
    ),
    "an integer fill": (lambda: spoilt((9 * cube()).astype("u1") // 4, 255, lat=0), {}),
    "a stacked stack": (
        lambda: on({"p": 2, "q": 2, "y": 9, "x": 9}).stack(k=["p", "q"]),
        {"stack": "k"},
    ),
    "members stacked with time": (
        lambda: members().stack(record=["member", "time"]),
        {},
    ),
    "duplicate times": (lambda: cube().isel(time=[0, *range(60)]), {}),
    "duplicate times beside the index": (
        lambda: (
            cube().isel(time=[0, *range(60)]).rename_dims(time="n").drop_indexes("time")
        ),
        {},
    ),
    "a missing time": (lambda: moved(cube(), "time", 3, np.datetime64("NaT", "s")), {}),
    "times as words": (
        lambda: cube().assign_coords(time=[f"t{i}" for i in range(60)]),
        {},
    ),
    "lags between the data": (
        lambda: cube().where(cube()["time"].dt.month % 2 == 0),
        {"kernels": Lag(1)},
    ),
    "a repeated latitude": (lambda: cube().isel(lat=[0, *range(10)]), {}),
    "a missing latitude": (lambda: moved(cube(), "lat", 9, np.nan), {}),
    "a filled longitude": (lambda: moved(cube(), "lon", 9, 9.97e36), {}),
    "a station without a place": (lambda: moved(stations(), "lat", 3, np.nan), {}),
    "a station at a fill value": (lambda: moved(stations(), "lat", 3, -999), {}),
    "latitude first": (stations, {"coords": ["lat", "lon"]}),
    "two longitudes": (
        lambda: (
            stations().rename(lon="lon_a").assign_coords(lon_b=lambda x: x["lon_a"] + 1)
        ),
        {},
    ),
    "great circles in metres": (
        lambda: table().assign(x=lambda t: t["x"].assign_attrs(units="m")),
        {"distance": "great_circle"},
    ),
    "a column z": (lambda: table(z=RNG.random(120)), {}),
    "a column year": (lambda: table(year=np.arange(120) % 4 + 2000), {}),
    "profiles": (
        lambda: (
            table(time=np.arange(120) // 60, depth=np.arange(120.0) % 6)
            .assign(
                x=("index", np.arange(120) // 6 % 10 / 9),
                y=("index", np.arange(120) // 6 % 3 / 9),
            )
            .rename(x="lon", y="lat")
        ),
        {},
    ),
    "a moving nest": (nest, {}),
    "a wrap at sites": (stations, {"periodic": "site"}),
    "no dates": (lambda: cube().drop_vars("time"), {"anomalies": "month"}),
    "no data in the period": (
        lambda: spoilt(cube(), np.nan, time=slice(24)),
        {"anomalies": Anomalies(period=slice("2000", "2001"))},
    ),
    "blocks of other names": (cube, {"method": "nonstationary", "block": {"x": 3}}),
    "blocks too large": (cube, {"method": "nonstationary", "block": {"lat": 30}}),
    "one block size for sites": (stations, {"method": "nonstationary", "block": 3}),
    "too high a rank": (cube, {"rank": 4}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_advice_of_a_refusal_leads_to_a_model(case):
    make, arguments = CASES[case]
    message = attempt(ds := make(), arguments)
    assert isinstance(message, str)
    models = list(outcomes(ds, arguments, message))
    assert models, message
    for model in models:
        assert np.isfinite(model.unmixing).all()


def test_the_advice_of_a_warning_silences_it():
    ds = cube()
    sea = (ds["lat"] > 30.25).broadcast_like(ds["a"].isel(time=0, drop=True))
    for data, count in [
        (ds.where(sea, 0).assign(mask_rho=sea * 1.0), 4200),
        (ds.where(sea, -1.5), 4200),
        (ds.assign(c=ds["c"].where(ds["lat"] > 30.75)), 6000),
        (ds.assign(c=ds["c"].isel(time=0, drop=True).broadcast_like(ds["a"])), 6000),
    ]:
        listed = remedies(said(data.sbss.fit))
        assert listed
        for steps in listed:
            new, arguments = followed(steps, data, {})
            assert new.sbss.fit(**arguments).n_samples == count


@pytest.mark.parametrize("dim", ["nod2", "nele", "nMesh2_face", "landpoint", "n"])
def test_a_mesh_is_never_offered_as_a_line(dim):
    for sizes in {dim: 400}, {"time": 5, dim: 400}:
        message = attempt(on(sizes), {})
        assert "coords=" in message
        assert "space=" not in message


def test_a_mesh_named_as_space_still_fits_as_a_line():
    with pytest.warns(UserWarning, match="'nod2' is taken for a line"):
        model = on({"nod2": 400}).sbss.fit(space="nod2")
    xr.testing.assert_allclose(model.unmixing, on({"x": 400}).sbss.fit().unmixing)

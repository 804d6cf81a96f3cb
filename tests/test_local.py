"""Mixtures by group and by place, against fits of subsets and sums over all pairs."""

from xml.etree import ElementTree

import dask
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.figures import cells
from tests.geometries import (
    GEOMETRIES,
    dated,
    listed,
    mixed,
    on_globe,
    stations,
    uneven,
)
from tests.helpers import (
    counting_reads,
    cube,
    must_not_compute,
    random_dataset,
    tiny_chunks,
)
from tests.reference import Samples, assert_close
from tests.test_diagnosis import sources, turned, words
from xsbss import Gauss, Lag, Shift
from xsbss._inference.local import smoothing
from xsbss._methods.solution import Solution

pytestmark = pytest.mark.usefixtures("figures")

KERNELS = [Shift(1), Lag(1), Gauss(1) * Lag(2)]


def assert_same_rows(found, expected, tolerance=1e-6):
    """Check that two unmixing matrices agree, up to the order and signs of their rows."""
    gain = np.asarray(found) @ np.linalg.pinv(np.asarray(expected))
    assert_close(np.abs(gain).max(axis=1), np.ones(len(gain)), tolerance)
    assert_close(found, np.round(gain) @ np.asarray(expected), tolerance)
    return np.abs(gain).argmax(axis=1)


def recovered(latent, z):
    """Return the least correlation between a source and its best component."""
    return abs(xr.corr(latent, z.to_dataarray(), z["v1"].dims)).max("component").min()


LABELS = {
    "runs of times": lambda ds: ds["time"] // 5 % 2,
    "a disc": lambda ds: np.hypot(ds["x"] - 4, ds["y"] - 3) < 3,
    "place and time": lambda ds: (ds["x"] + ds["time"] // 2) // 4 % 3,
    "members": lambda ds: ds["member"],
}


@pytest.mark.parametrize(
    ("labels", "arguments", "compiled"),
    [
        ("runs of times", {}, True),
        ("runs of times", {"rank": 2}, False),
        ("a disc", {"scatter": "difference"}, False),
        ("a disc", {"method": "amuse", "kernels": Shift(1)}, True),
        ("place and time", {}, False),
        ("members", {}, False),
    ],
)
def test_a_group_is_fitted_as_if_the_rest_were_missing(labels, arguments, compiled):
    ds = random_dataset({"member": 2, "time": 24, "y": 6, "x": 10}, missing=0.1)
    ds = ds.isel(y=slice(None, None, -1))
    labels = LABELS[labels](ds)
    arguments = {
        "kernels": KERNELS,
        "pool": "member",
        "weights": 1 + ds["x"] / 9,
    } | arguments
    model, (lazy, reads) = (
        ds.sbss.fit(**arguments),
        counting_reads(ds, {"time": 13, "y": 4}),
    )
    with tiny_chunks(tile=20000, piece=4000, compiled=compiled):
        found = model.with_data(lazy).by(labels)
    assert len(reads) == len(set(reads)) == 12
    for label in np.unique(labels):
        part = ds.where(labels == label)
        own, at = part.sbss.fit(**arguments), {"group": label}
        order = assert_same_rows(found.unmixing.sel(at), own.unmixing)
        assert found.n_samples.sel(at) == own.n_samples
        assert_close(
            abs(found.correlation.sel(at)), abs(own.correlation[:, order]), 1e-6
        )
        assert_close(abs(found.mixing.sel(at)), abs(own.mixing[:, order]), 1e-6)

        ours = found.latent.compute().where(labels == label)
        assert_close(abs(ours).fillna(0), abs(own.latent[order]).fillna(0), 1e-6)
        pooled, dims = model.transform(part), ds["v0"].dims
        weighted = {"dim": dims, "weights": arguments["weights"]}
        agreement = xr.corr(ours, pooled, **weighted)
        assert_close(found.agreement.sel(at), agreement, 1e-6)
        assert agreement.min() > 0
        residual = xr.corr(pooled, pooled.rename(component="other"), **weighted)
        assert_close(found.residual.sel(at), residual - np.eye(len(order)), 1e-6)


@pytest.mark.parametrize("method", ["sobi", "amuse"])
def test_a_groups_crosstalk_is_that_of_its_own_fit(method):
    z = sources(0, shape=(8, 16), n_times=48)
    ds = turned(z, z["x"] >= 8, 1.4)  # So that the matching must swap two components.
    found = ds.sbss.fit(method=method).by(ds["x"] >= 8)
    for label, part in (False, slice(8)), (True, slice(8, None)):
        own = ds.isel(x=part).sbss.fit(method=method)
        order = assert_same_rows(found.unmixing.sel(group=label), own.unmixing)
        assert_close(
            found.crosstalk.sel(group=label), own.crosstalk[order, order], 1e-5
        )


def test_the_adaptive_method_refines_each_group():
    z = sources(0, shape=(16, 16), n_times=200)
    ds = turned(z, z["time"] >= 100, np.pi / 4)
    found = ds.sbss.fit(method="adaptive").by(ds["time"] >= 100)
    half = ds.isel(time=slice(100, None))
    own, start = (half.sbss.fit(method=x).mixing.values for x in ("adaptive", "sobi"))
    rows = found.unmixing[1].values
    assert xsbss.mdi(rows, own) < xsbss.mdi(rows, start) / 3


def test_seasons_share_the_models_baseline_and_follow_the_bounds():
    ds = cube()
    # Each month is stamped at its end.
    starts = ds.indexes["time"]
    ds = ds.assign_coords(time=starts.shift(1))
    ds["time_bnds"] = ("time", "nv"), np.column_stack([starts, starts.shift(1)])
    ds["time"].attrs["bounds"] = "time_bnds"
    model = ds.sbss.fit(anomalies="mean", weights="area", kernels=[Shift(1), Lag(1)])
    found = model.by("time.season")
    assert found.agreement["group"].values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    assert_close(found.labels, starts.month % 12 // 3)
    anomalies = (ds[["a", "b", "c"]] - model.climatology).where(found.labels == 2)
    own = anomalies.sbss.fit(weights="area", kernels=model.kernels)
    assert_same_rows(found.unmixing.sel(group="JJA"), own.unmixing)


@pytest.mark.parametrize("scatter", ["normalized", "difference"])
def test_a_region_is_fitted_from_sums_weighted_by_distance(scatter):
    lon = np.arange(0, 360, 45)
    ds = on_globe(lon, lat=[40, 10, -20]).isel(time=slice(20))
    kernels, weights = [Shift(1), Lag(1)], np.cos(np.radians(ds["lat"]))
    found = ds.sbss.fit(kernels=kernels, weights=weights, scatter=scatter).local(4000)
    samples = Samples.of(
        ds, time="time", space=["lat", "lon"], weights=weights, periods={"lon": 8}
    )
    region = np.broadcast_to(found.labels, ds["v1"].shape).ravel()
    east, north = (
        np.radians(found.n_samples[f"group_{x}"].values) for x in ("lon", "lat")
    )
    assert len(east) > 3
    for g in range(len(east)):
        cosine = np.sin(north) * np.sin(north[g])
        cosine += np.cos(north) * np.cos(north[g]) * np.cos(east - east[g])
        near = np.exp(-((6371 * np.arccos(cosine.clip(-1, 1)) / 4000) ** 2) / 2)[region]
        w = near * samples.weight
        x = samples.x - np.average(samples.x, 0, w)
        local = []
        for kernel in kernels:
            f = samples.kernel(kernel) * (near + near[:, None]) / 2
            if scatter == "difference":
                local.append(x.T @ (np.diag(f.sum(axis=1)) - f) @ x)
            else:
                local.append(x.T @ f @ x / np.sqrt((samples.kernel(kernel) * f).sum()))
        expected = Solution.whitened(
            0, x.T * w @ x / w.sum(), np.array(local), 3
        ).rotated()
        assert_same_rows(found.unmixing[g], expected.unmixing, 1e-5)
        assert found.n_samples[g] == (region == g).sum()
        own = found.latent.values.reshape(3, -1)[:, region == g]
        assert_close(own, found.unmixing[g].values @ x[region == g].T)


def test_a_regions_crosstalk_is_the_variance_between_periods():
    ds = random_dataset({"time": 16 * 30, "x": 4})
    ds = ds.where(ds["time"] % 30 < 29)  # So that no pair lies in two periods.
    found = ds.sbss.fit(kernels=Lag(1)).local(1.5)
    z = np.einsum("ij,jtx->itx", found.unmixing[1], ds.to_dataarray())
    near = np.exp(-(((np.arange(4) - 1) / 1.5) ** 2) / 2)
    z = z.reshape(3, 16, 30, 4)[:, :, :29]
    z -= np.average(z.mean(axis=(1, 2)), -1, near)[:, None, None, None]
    covariances = np.einsum("ibtx,jbtx,x->bij", z, z, near)
    lagged = np.einsum("ibtx,jbtx,x->bij", z[:, :, 1:], z[:, :, :-1], near)
    lagged += lagged.mT
    total = np.diag(covariances.sum(0))
    own = np.diag(lagged.sum(0)) / total
    gaps = own[:, None] - own + np.eye(3)
    v = 16 * ((lagged - own[:, None] * covariances) / gaps / total).var(axis=0, ddof=1)
    odds = v / (1 + v) * (1 - np.eye(3))
    assert_close(found.crosstalk[1], odds / (1 + odds.sum(axis=1, keepdims=True)), 1e-6)


@pytest.mark.parametrize("method", ["sobi", "adaptive"])
def test_a_mixture_that_turns_is_followed_and_a_constant_one_is_kept(method):
    z = sources(0, shape=(8, 32), n_times=200)
    model = turned(z, z["x"] / 31, np.radians(170)).sbss.fit(method=method)
    found = model.local()
    assert recovered(model.latent, z) < 0.8
    assert recovered(found.latent, z) > 0.97
    assert "Components 1 and 2 change between regions" in words(found)
    assert "Component 3 is the same as in the pooled model" in words(found)

    model = z.sbss.fit(method=method)
    found = model.local()
    assert found.bandwidth == np.inf
    assert_close(found.latent, model.latent, 1e-6 if method == "sobi" else 1e-2)


@pytest.mark.parametrize(
    "name", [x for x in GEOMETRIES if x not in ("levels", "unlocated", "time series")]
)
def test_every_geometry(name):
    make, arguments, _ = GEOMETRIES[name]
    ds = make()
    model = ds.sbss.fit(**arguments)
    found = model.local(np.inf)
    assert_close(found.latent, model.latent, 1e-6)
    xr.testing.assert_identical(
        found.latent.coords.to_dataset(), model.latent.coords.to_dataset()
    )
    found = model.local()
    assert found.n_samples.sum() == model.n_samples
    samples = model.latent[0].notnull()
    counts = np.bincount(found.labels.broadcast_like(samples).values[samples.values])
    assert_close(counts, found.n_samples)
    if name != "rank":
        back = found.inverse_transform(found.latent)
        xr.testing.assert_allclose(back, model.inverse_transform(model.latent))
    assert found.plot(1).axes[0].has_data()

    # The regions, in two lots, serve as groups.
    groups = model.by(found.labels >= found.labels.mean())
    assert (
        groups.n_samples[1] == (samples & (found.labels >= found.labels.mean())).sum()
    )


def test_chance_alone_does_not_narrow_the_bandwidth():
    for seed in range(4):
        ds = uneven(sources(seed, shape=(12, 12), n_times=12))
        assert ds.sbss.fit().local().bandwidth == np.inf


@pytest.mark.filterwarnings("ignore:The results are NaN for the regions")
def test_a_doubtful_match_does_not_mislabel_the_regions_beyond():
    model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")
    warmth = model.local(470).correlation.sel(component=1, variable="SST")
    # By neighbours alone, the warm season is component 3 in the North Pacific.
    pacific = (abs(warmth["group_COADSY"] - 40) < 10) & (
        abs(warmth["group_COADSX"] - 190) < 35
    )
    assert warmth[pacific].min() > 0.5


def test_without_periods_the_crosstalk_comes_from_sectors():
    places = np.indices((8, 8)).reshape(2, -1)
    sectors = smoothing._sectors(np.ones((1, 64)), places, 16).reshape(4, 2, 4, 2)
    assert (sectors == sectors[:, :1, :, :1]).all()
    assert len(np.unique(sectors)) == 16
    model = sources(0, shape=(64, 64)).sbss.fit()
    assert 1 / 2 < model.local(np.inf).crosstalk[0].sum() / model.crosstalk.sum() < 2


def test_a_list_of_observations_gives_what_its_table_gives():
    ds = dated(stations(n_times=48))
    rows = listed(ds).isel(obs=np.random.default_rng(0).permutation(48 * 30)[:1200])
    table = (
        rows.set_index(obs=["time", "x"]).drop_vars("y").unstack("obs").rename(x="site")
    )
    table = table.assign_coords(
        x=("site", table["site"].values), y=("site", ds.sortby("x")["y"].values)
    )
    found, expected = (x.sbss.fit().by("time.season") for x in (rows, table))
    assert_close(found.unmixing, expected.unmixing, 1e-7)
    assert_close(found.labels, rows["time"].dt.month % 12 // 3)


def test_labels_follow_the_times_that_hold_data():
    ds = mixed((6, 8), n_times=48)
    padded = ds.assign_coords(time=2 * ds["time"]).reindex(time=range(96))
    found = padded.sbss.fit().by(padded["time"] >= 40)
    assert_close(found.unmixing, ds.sbss.fit().by(ds["time"] >= 20).unmixing, 1e-7)


def test_a_repeated_meridian_has_its_originals_region():
    ds = on_globe(np.arange(0, 361, 30))
    labels = ds.sbss.fit().local(3000).labels
    assert_close(labels.sel(lon=360), labels.sel(lon=0))
    assert (labels.sel(lon=330) != labels.sel(lon=0)).all()


def test_local_takes_one_pass_in_any_chunks_and_stays_lazy():
    ds = dated(turned(z := sources(0, shape=(8, 9), n_times=144), z["x"] / 4)).astype(
        "f4"
    )
    model = ds.sbss.fit(anomalies="mean")
    expected, (lazy, reads) = model.local(), counting_reads(ds, {"time": 50, "x": 5})
    with tiny_chunks(tile=6000, piece=1000):
        found = model.with_data(lazy).local()
    assert len(reads) == len(set(reads)) == 18
    assert found.bandwidth == expected.bandwidth < np.inf
    with dask.config.set(scheduler=must_not_compute):
        back = found.inverse_transform(found.latent)
    assert found.latent.dtype == back["v1"].dtype == "f4"
    assert_close(found.latent, expected.latent, 1e-5)
    assert_close(back.to_dataarray(), ds.to_dataarray(), 1e-5)


def test_parts_of_the_latent_fields_are_mixed_back():
    ds = cube()
    found = ds.sbss.fit(anomalies="month").by(ds["lat"] + ds["lon"] > 20.95)
    some = found.latent.sel(component=[3, 1])
    whole = found.inverse_transform(some)
    rest = (found.mixing.isel(group=found.labels) * found.latent).sel(component=2)
    assert_close(ds["b"] - whole["b"], rest.sel(variable="b").transpose("time", ...))
    for at in {"time": 3}, {"lat": 2, "lon": [7, 1]}, {"lon": slice(None, None, -1)}:
        xr.testing.assert_allclose(
            found.inverse_transform(some.isel(at)), whole.isel(at)
        )
    for moved in some.assign_coords(lat=some["lat"] + 5), some.mean("lon"):
        with pytest.raises(ValueError, match="their groups are not known"):
            found.inverse_transform(moved)


def test_groups_without_a_fit_are_nan_and_named(tmp_path):
    ds = mixed((6, 8))
    names = np.array(["sea"] * 24 + ["land"] * 22 + ["rock", None]).reshape(6, 8)
    ds["kind"] = ("y", "x"), names
    with pytest.warns(
        UserWarning, match="NaN for the group 'rock', with too little data"
    ):
        found = ds.sbss.fit().by("kind")
    assert found.n_samples.values.tolist() == [22 * 24, 24, 24 * 24, 24]
    missing = (names == "rock") | (names == None)  # noqa: E711
    assert_close(
        found.agreement.isel(group=found.labels, component=0).isnull() * 1, missing * 1
    )
    assert_close(found.latent[0, 0].isnull() * 1, missing * 1)
    assert "24 have no label" in words(found)
    assert "no fit: 'rock'" in words(found)
    found.to_dataset().to_netcdf(tmp_path / "groups.nc")
    xr.testing.assert_identical(
        xr.load_dataset(tmp_path / "groups.nc"), found.to_dataset()
    )


def test_a_group_without_pairs_has_no_fit():
    ds = dated(mixed(1, 600).isel(x=0, drop=True))
    with pytest.raises(ValueError, match=r"No group could be separated.*some pairs"):
        ds.sbss.fit(kernels=Lag(1)).by("time.month")


def test_regions_without_data_are_nan():
    ds = mixed((12, 12), n_times=60)
    found = ds.where(ds["x"] > 3).sbss.fit().local(3)
    loadings = found.correlation.isel(group=found.labels)
    assert loadings.sel(x=slice(3)).isnull().all()
    assert loadings.sel(x=slice(4, None)).notnull().all()
    assert found.to_dataset().attrs == {"bandwidth": 3}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m, ds: m.by(ds["x"][1:] > 3), ValueError, "groups= does not align"),
        (lambda m, ds: m.by(ds["x"].assign_coords(x=ds["x"] + 1)), ValueError, "align"),
        (
            lambda m, ds: m.by(ds["x"].rename(x="z")),
            ValueError,
            "has the dimension 'z'",
        ),
        (
            lambda m, ds: m.by(ds["v1"]),
            ValueError,
            "1,152 distinct labels, and the limit",
        ),
        (lambda m, ds: m.by(np.arange(8)), TypeError, "xr.DataArray"),
        (lambda m, ds: m.by("basin"), ValueError, "no variable 'basin'"),
        (lambda m, ds: m.by("time.season"), ValueError, "needs dates"),
        (lambda m, ds: m.by("time.era"), ValueError, "write one of 'season'"),
        (lambda m, ds: m.by(ds["x"] * np.nan), ValueError, "only missing labels"),
        (lambda m, ds: m.local(0), ValueError, "above 0"),
        (lambda m, ds: m.local(np.nan), ValueError, "finite"),
        (lambda m, ds: m.local("auto"), TypeError, "a number"),
        (lambda m, ds: xsbss.load(m.to_dataset()).local(), ValueError, "with_data"),
        (lambda m, ds: m.with_data(ds + 1).by(ds["x"] > 3), ValueError, "not the data"),
        (
            lambda m, ds: ds.isel(x=0, y=0).sbss.fit().local(),
            ValueError,
            "several sites",
        ),
        (
            lambda m, ds: ds.isel(time=0).sbss.fit().local(),
            ValueError,
            "Too few samples",
        ),
        (lambda m, ds: ds.sbss.fit(robust="winsor").local(), ValueError, "robust="),
        (
            lambda m, ds: ds.sbss.fit(method="multiscale").by("x"),
            ValueError,
            "'multiscale'",
        ),
        (lambda m, ds: m.by(ds["x"] > 3).plot(at={"x": 1}), ValueError, "leave it out"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    ds = mixed((6, 8))
    with pytest.raises(error, match=message):
        call(ds.sbss.fit(), ds)


def test_the_plots_show_the_loadings():
    ds = dated(turned(z := sources(0, shape=(6, 8), n_times=48), z["x"] / 4))
    model = ds.sbss.fit()
    found = model.local(2)
    figure = found.plot([3, 1], at={"x": slice(2, 6)})
    maps = found.correlation.isel(group=found.labels).sel(x=slice(2, 6))
    assert figure.axes[3].get_title() == "Component 1: v2"
    assert_close(cells(figure, 3), maps.sel(variable="v2", component=1))

    found = model.by("time.season")
    bars = [[bar.get_width() for bar in x] for x in found.plot(2).axes[0].containers]
    assert_close(bars, found.correlation.sel(component=2))
    found = model.by("time.month")
    assert_close(
        found.plot(2).axes[0].images[0].get_array().T, found.correlation[..., 1]
    )


def test_labels_stay_text():
    name = '<b title="x">$\\x$ &'
    ds = mixed((6, 8))
    found = ds.sbss.fit().by(xr.where(ds["x"] < 4, name, "_other").rename(name))
    assert f"by {name}" in "".join(
        ElementTree.fromstring(found._repr_html_()).itertext()
    )
    figure = found.plot(1)
    figure.canvas.draw()
    assert len(figure.axes[0].get_legend().texts) == 3

"""`sbss.modes`: its values, against the same steps written plainly."""

import dask
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests import geometries
from tests.helpers import counting_reads, must_not_compute, said, tiny_chunks
from tests.planted import (
    as_if_large,
    assert_same_modes,
    assert_spans_the_eofs,
    cosines,
    monthly_anomalies,
    planted,
    weighted_matrix,
    with_holes,
)
from tests.reference import assert_close
from xsbss import Anomalies, Lag, LagRing, Ring, Shift
from xsbss._modes import eofs, time_scale, transform

USUAL = {"anomalies": "month", "weights": "area"}


@pytest.fixture(scope="module")
def sst():
    return planted()[0]


@pytest.fixture(scope="module")
def holed(sst):
    return with_holes(sst)


@pytest.fixture(scope="module")
def modes(holed):
    return holed.sbss.modes(3, **USUAL)


@pytest.mark.parametrize("method", ["sobi", "amuse", "adaptive", "multiscale"])
def test_planted_series_come_apart_although_their_patterns_overlap(method):
    field, truth = planted(2000)
    latent = field.sbss.modes(3, method=method).latent
    assert (np.abs(latent.values @ truth.T / 2000).max(axis=0) > 0.97).all()


def test_the_series_span_the_weighted_eofs(modes, holed):
    assert_spans_the_eofs(
        modes, weighted_matrix(monthly_anomalies(holed), cosines(holed))
    )
    assert modes.latent.isnull().all("component").values.nonzero()[0].tolist() == [5]


def test_the_series_are_those_of_a_fit_of_the_eofs(sst):
    vectors = np.linalg.svd(weighted_matrix(sst), full_matrices=False)[0][:, :4]
    eofs = xr.DataArray(vectors, {"time": sst["time"]}, ["time", "eof"])
    model, modes = eofs.sbss.fit(stack="eof"), sst.sbss.modes(4)
    assert_close(abs(modes.latent), abs(model.latent))
    for name in "eigenvalues", "strength", "crosstalk":
        xr.testing.assert_allclose(getattr(modes, name), getattr(model, name))
    ours, theirs = (x.diagnose(block={"time": 5}) for x in (modes, model))
    xr.testing.assert_allclose(ours.agreement, theirs.agreement)
    assert ours.block == {"time": 5}


def test_patterns_regress_each_cells_observed_anomalies(modes, holed):
    anomalies = monthly_anomalies(holed)
    anomalies[:, 0, 0] = np.nan  # It is missing at over half the times.
    seen = modes.latent.where(anomalies.notnull())
    slopes = xr.cov(seen, anomalies, "time", ddof=0) / seen.var("time")
    correlation = xr.corr(seen, anomalies, "time")
    xr.testing.assert_allclose(modes.patterns["sst"], slopes)
    xr.testing.assert_allclose(modes.correlation["sst"], correlation)
    variance = (anomalies**2).sum("time") * cosines(holed)
    shares = (correlation**2 * variance).sum(["lat", "lon"]) / variance.sum()
    xr.testing.assert_allclose(modes.explained_variance_ratio, shares)
    assert (modes.patterns["sst"].units, modes.correlation["sst"].units) == ("K", "1")


def test_the_shares_add_up_to_that_of_the_eofs(sst):
    values = np.linalg.svd(weighted_matrix(sst, cosines(sst)), compute_uv=False) ** 2
    modes, share = (
        sst.sbss.modes(2, weights=cosines(sst)),
        values[:2].sum() / values.sum(),
    )
    assert_close(modes.explained_variance_ratio.sum(), share)
    assert f"2 modes, {share:.1%} of the variance" in repr(modes)


def test_a_pattern_is_mostly_positive_whatever_the_datas_sign(sst):
    modes, opposite = sst.sbss.modes(3), (-sst).sbss.modes(3)
    patterns = modes.patterns["sst"]
    assert ((patterns * abs(patterns)).sum(["lat", "lon"]) > 0).all()
    xr.testing.assert_allclose(opposite.latent, -modes.latent)
    for i in range(9):  # These signs balance, but for rounding.
        dipole = xr.concat([sst[:, 0, i], 0.1 * i - sst[:, 0, i]], "side")
        assert dipole.sbss.modes(1).patterns["sst"][0, 0] > 0


def test_a_base_period_and_a_trend(holed):
    recipe = Anomalies(trend=True, harmonics=1, period=slice("1901", "1908"))
    full = holed.isel(lon=slice(4, None))
    modes = full.sbss.modes(3, anomalies=recipe)
    model = xr.Dataset({"sst": full, "other": full[:, ::-1].variable}).sbss.fit(
        anomalies=recipe
    )
    xr.testing.assert_allclose(modes.trend, model.trend[["sst"]])
    xr.testing.assert_allclose(modes.climatology, model.climatology[["sst"]])
    baseline = modes.inverse_transform(0 * modes.latent.fillna(0))["sst"]
    assert_close(baseline.where(full.notnull()).mean("time"), full.mean("time"))
    assert_spans_the_eofs(modes, weighted_matrix(full - baseline))
    xr.testing.assert_allclose(modes.transform(full), modes.latent)


def test_without_anomalies_there_is_no_climatology(sst):
    modes = sst.sbss.modes(2)
    assert modes.climatology is modes.trend is None


def test_levels_are_space_and_may_have_weights(sst):
    deep = xr.concat([sst, planted(seed=1)[0]], "level").assign_coords(level=[5, 50])
    deep = deep.transpose("lat", "level", "time", "lon")
    weights = cosines(sst) * deep["level"]
    modes = deep.sbss.modes(4, anomalies="month", weights=weights)
    assert modes.patterns["sst"].dims == ("component", "lat", "level", "lon")
    assert_spans_the_eofs(modes, weighted_matrix(monthly_anomalies(deep), weights))
    xr.testing.assert_allclose(modes.transform(deep[:, ::-1]), modes.latent)


@pytest.mark.parametrize("anomalies", [None, "month"])
def test_replicates_share_the_patterns(anomalies):
    field = planted(240)[0]
    halves = field[:120], field[120:].assign_coords(time=field["time"][:120]) + 1
    members, rows = xr.concat(halves, "member"), ("member", "time")
    modes = members.sbss.modes(3, pool="member", anomalies=anomalies)
    assert modes.latent.dims == ("component", *rows)
    assert modes.patterns["sst"].dims == ("component", "lat", "lon")
    own = monthly_anomalies(members) if anomalies else members
    assert_spans_the_eofs(modes, weighted_matrix(own, rows=rows), rows)
    lagged = (modes.latent * modes.latent.shift(time=1)).mean(rows)  # Within members.
    assert_close(modes.eigenvalues[0] / lagged, np.full(3, np.sqrt(2 * 238 / 240)))
    xr.testing.assert_allclose(modes.transform(members), modes.latent)


def test_coupled_variables_count_alike_whatever_their_units_and_grids(sst):
    other = 1e4 * planted(shape=(3, 4), seed=1)[0].rename(lat="y", lon="x")
    ds = xr.Dataset(
        {
            "sst": sst,
            "slp": other,
            "index": sst[:, 0, 0].variable,
            "depth": sst[0].variable,
        }
    )
    modes = ds.sbss.modes(4)
    assert "left out:  index, depth (other dimensions)" in repr(modes)
    matrices = [x / np.linalg.norm(x) for x in map(weighted_matrix, (sst, other))]
    assert_spans_the_eofs(modes, np.hstack(matrices))
    shares = [
        (modes.patterns[x.name] ** 2).sum(x.dims[1:]) / x.var("time").sum()
        for x in (ds["sst"], ds["slp"])
    ]
    xr.testing.assert_allclose(modes.explained_variance_ratio, sum(shares) / 2)
    xr.testing.assert_allclose(modes.transform(ds), modes.latent)
    assert list(ds.sbss.modes(2, variables=["index", "slp"]).patterns) == [
        "index",
        "slp",
    ]


def test_cells_without_weight_get_patterns_and_shape_nothing(sst):
    modes = sst.sbss.modes(3, weights=sst["lat"] > 0)
    xr.testing.assert_allclose(
        modes.latent, sst.sel(lat=slice(90, 0)).sbss.modes(3).latent
    )
    xr.testing.assert_allclose(
        modes.correlation["sst"], xr.corr(modes.latent, sst, "time")
    )


def test_a_repeated_column_counts_once(sst):
    globe = sst.assign_coords(lon=np.arange(0, 360, 40.0))
    closed = xr.concat([globe, globe.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    modes = closed.sbss.modes(3)
    xr.testing.assert_allclose(modes.latent, globe.sbss.modes(3).latent)
    assert_close(modes.patterns["sst"][..., -1], modes.patterns["sst"][..., 0])


def test_a_constant_cell_has_no_correlation(sst):
    iced = sst.astype("f4").where(sst["lat"] < 70, 271.35)
    modes = iced.sbss.modes(3, anomalies="month")
    assert_close(modes.patterns["sst"][:, 0], np.zeros((3, 9)))
    assert modes.correlation["sst"].isnull().all("component").sum() == 9


def test_the_order_of_times_and_dimensions_does_not_matter(holed, modes):
    shuffled = holed[np.random.default_rng(0).permutation(120), ::-1].transpose(
        "lon", "time", "lat"
    )
    found = shuffled.sbss.modes(3, **USUAL)
    xr.testing.assert_allclose(found.latent.sortby("time"), modes.latent)
    assert_close(found.patterns["sst"].values.mT[:, ::-1], modes.patterns["sst"])


ONE_VARIABLE = {
    name: (lambda make=make: make()[["v1"]], options.get("pool"))
    for name, (make, options, _) in geometries.GEOMETRIES.items()
    if name not in ("image", "one step", "sites", "drifters", "time series", "rank")
} | {
    "tiles": (lambda: tiled(geometries.mixed((2, 3, 4))[["v1"]]), None),
    "bare": (
        lambda: (
            geometries.mixed((6, 8))[["v1"]].drop_vars(["x", "y"]).rename(x="a", y="b")
        ),
        None,
    ),
}


def tiled(ds):
    """Locate the cells along three dimensions, which the fit refuses."""
    lon, lat = (
        40.0 * ds["z"] + ds["x"] + 0.1 * ds["y"],
        0.1 * ds["z"] + ds["y"] + 0.1 * ds["x"],
    )
    return (
        ds.assign_coords(lon=lon, lat=lat).drop_vars(["x", "y", "z"]).rename(z="tile")
    )


@pytest.mark.parametrize("name", ONE_VARIABLE)
def test_every_geometry(name, figures, tmp_path):
    make, pool = ONE_VARIABLE[name]
    modes, rows = (ds := make()).sbss.modes(2, pool=pool, anomalies="mean"), ("time",)
    field = geometries.stations()["v1"] if name == "table" else ds["v1"]
    rows = (pool, "time") if pool else rows
    values = (field - field.mean("time")).transpose(*rows, ...).values
    assert_spans_the_eofs(modes, values.reshape(modes.latent[0].size, -1), rows)
    loaded = xsbss.load(modes.to_dataset())
    xr.testing.assert_allclose(loaded.transform(ds), modes.latent)
    xr.testing.assert_allclose(
        loaded.transform(loaded.inverse_transform(modes.latent)), modes.latent
    )
    assert len(loaded.plot.summary(1).axes) == 2


CHUNKS = [{"time": 25}, {"lat": 2, "lon": 5}, {"time": 50, "lat": 4}]


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
def test_small_data_are_read_four_times_in_any_chunks(holed, modes, chunks):
    lazy, reads = counting_reads(holed.to_dataset(), chunks)
    with tiny_chunks():
        assert_same_modes(lazy.sbss.modes(3, **USUAL), modes)
    assert len(reads) == 4 * lazy["sst"].data.npartitions


@pytest.mark.parametrize("size", [(60, (9, 14)), (150, (7, 9))], ids=["wide", "long"])
def test_large_data_are_read_twelve_times_in_any_chunks(size):
    """The later EOFs are noise and do not converge, and still do not depend on the chunks."""
    field = with_holes(planted(*size)[0])
    with as_if_large():
        expected = field.sbss.modes(5, **USUAL)
        xr.testing.assert_identical(
            field.sbss.modes(5, **USUAL).latent, expected.latent
        )
        for chunks in CHUNKS:
            lazy, reads = counting_reads(field.to_dataset(), chunks)
            with tiny_chunks():
                assert_same_modes(lazy.sbss.modes(5, **USUAL), expected)
            assert len(reads) == 12 * lazy["sst"].data.npartitions
    assert "by iteration" in repr(expected)
    xr.testing.assert_allclose(expected.transform(field), expected.latent)


@pytest.mark.parametrize("size", [(60, (9, 14)), (150, (5, 6))], ids=["wide", "long"])
def test_iteration_finds_the_same_eofs(size):
    field = planted(*size, noise=0.1)[0]
    ds = xr.Dataset({"a": with_holes(field, 0), "b": field[:, :4].rename(lat="y")})
    with as_if_large():
        found = ds.sbss.modes(3)
    assert_same_modes(found, ds.sbss.modes(3), atol=1e-7)
    assert "found only roughly" not in repr(found)


def test_a_small_region_of_large_data_is_not_taken_for_small_data(sst, monkeypatch):
    monkeypatch.setattr(eofs, "BLOCK_VALUES", 120 * 27)
    wide, rows = xr.concat([sst] * 3, "level"), []
    monkeypatch.setattr(
        eofs,
        "_spread",
        lambda x, where, f=eofs._spread: rows.append(len(x)) or f(x, where),
    )
    wide.sbss.modes(1, weights=sst["lat"] == 70)
    assert max(rows) == 22  # A block of vectors, and not one for each of the 27 cells.


def test_eofs_that_did_not_converge_are_reported():
    with as_if_large(spare=0):
        modes = planted(150, (10, 15), noise=100)[0].sbss.modes(2)
    assert "found only roughly" in " ".join(repr(modes).split())


def test_iteration_on_data_of_low_rank():
    field = planted(noise=0)[0]
    with as_if_large():
        assert_spans_the_eofs(field.sbss.modes(3), weighted_matrix(field))
        with pytest.raises(ValueError, match="their rank is 3"):
            field.sbss.modes(4)


def test_a_progress_bar_names_each_pass(sst, capsys):
    with as_if_large():
        sst.sbss.modes(2, progress=True)
    text = capsys.readouterr().err
    assert all(f"{x}: 100%" in text for x in ("Surveying", "pass 9 of 9", "Patterns"))


def test_transform_takes_the_same_cells_in_any_form(modes, holed, monkeypatch):
    monkeypatch.setattr(transform, "_PIECE", 3000)
    turned = (
        holed.assign_coords(lon=holed["lon"] - 360).rename(lat="latitude")[:, ::-1].T
    )
    xr.testing.assert_allclose(modes.transform(turned), modes.latent)
    xr.testing.assert_allclose(modes.transform(holed[7]), modes.latent[:, 7])
    runs = xr.concat([holed, holed], "run")
    xr.testing.assert_allclose(modes.transform(runs)[:, 1], modes.latent)
    sea = holed.stack(cell=["lat", "lon"]).dropna("cell", how="all")
    xr.testing.assert_allclose(modes.transform(sea), modes.latent)


@pytest.mark.parametrize("anomalies", [None, "month"])
def test_transforms_of_lazy_data_are_lazy(holed, anomalies, monkeypatch):
    modes = holed.sbss.modes(3, anomalies=anomalies)
    expected = modes.inverse_transform(modes.latent)
    monkeypatch.setattr(transform, "LARGEST_CYCLE", 4000)
    with dask.config.set(scheduler=must_not_compute):
        series = modes.transform(holed.chunk(time=50, lat=4))
        rebuilt = modes.inverse_transform(series), modes.inverse_transform(modes.latent)
    xr.testing.assert_allclose(series, modes.latent)
    for ds in rebuilt:
        assert ds.chunks
        xr.testing.assert_allclose(ds, expected)
    with pytest.raises(ValueError, match="fill value"):
        modes.transform(holed.fillna(1e20))


@pytest.mark.parametrize("method", ["sobi", "multiscale"])
def test_inverse_transform_rebuilds_the_field(method):
    field = planted(400, noise=0)[0].astype("f4")
    modes = field.sbss.modes(3, anomalies="month", method=method)
    rebuilt = modes.inverse_transform(modes.latent.sel(component=[3, 1, 2]))["sst"]
    xr.testing.assert_allclose(rebuilt, field, rtol=3e-7)
    assert (rebuilt.dtype, rebuilt.attrs) == (field.dtype, field.attrs)
    assert "100.0% of the variance" in repr(modes)


def test_inverse_transform_of_one_mode(modes):
    one = modes.latent.sel(component=2)
    expected = (one * modes.patterns.sel(component=2)).groupby(
        "time.month"
    ) + modes.climatology
    assert_close(
        modes.inverse_transform(one)["sst"], expected["sst"].transpose("time", ...)
    )


def test_compare_matches_by_the_patterns():
    field = planted(1200)[0]
    early = field[:600].sbss.modes(3, weights="area")
    late = field[600:, ::-1].sbss.modes(4, kernels=LagRing(3, 6))
    found = early.compare(late)
    a, b = (
        early.patterns["sst"],
        late.patterns["sst"].sel(component=found["match"].values),
    )
    a, b = (x.values * np.sqrt(cosines(field).values)[:, None] for x in (a, b[:, ::-1]))
    cosine = (a * b).sum((1, 2)) / np.sqrt((a**2).sum((1, 2)) * (b**2).sum((1, 2)))
    assert_close(found["correlation"] * found["sign"], cosine)
    assert found["match"].values.tolist() != [1, 2, 3]
    assert found["correlation"].min() > 0.9


def lags_of(modes):
    return [int(x[4:-1]) for x in modes.eigenvalues["kernel"].values]


def test_the_default_lags_suit_the_record(sst):
    assert lags_of(sst.sbss.modes(2)) == list(range(1, 13))
    assert lags_of(sst[:21].sbss.modes(2)) == [1, 2, 3, 4, 5]
    assert lags_of(sst.sbss.modes(2, method="amuse")) == [1]
    long = planted(240)[0]
    winters = long.where(long["time.season"] == "DJF")
    assert lags_of(winters.sbss.modes(2)) == [1, 2, 10, 11, 12]
    assert_close(
        winters.sbss.modes(2).strength, winters.dropna("time").sbss.modes(2).strength
    )


def test_lags_count_the_steps_of_the_times_with_data():
    field = planted(360)[0]
    sparse = field.where(field["time.month"] % 3 == 1).sbss.modes(3)
    assert_close(sparse.strength, field[::3].sbss.modes(3).strength)
    assert (
        repr(sparse).split("kernels:")[1]
        == repr(field[::3].sbss.modes(3)).split("kernels:")[1]
    )


def test_the_summary_gives_shares_time_scales_and_gaps(modes, holed):
    text = " ".join(repr(modes).split())
    used = holed.where(modes.patterns["sst"][0].notnull()).count() / (58 * 119)
    assert (
        f"5 left out, as they are mostly or wholly missing; {1 - used:.0%} gaps" in text
    )
    share, crosstalk = modes.explained_variance_ratio[0], modes.crosstalk[0].sum()
    assert f"{share:.1%} {crosstalk:.1%} period 10 months" in text
    assert "period 10 months" in modes._repr_html_()


def test_the_summary_points_out_the_annual_cycle(sst):
    seasonal = sst + 5 * np.cos(sst["time.month"] * np.pi / 6) * cosines(sst)
    assert "follows the annual cycle" in repr(seasonal.rename("t").sbss.modes(4))
    assert "annual cycle" not in repr(sst.sbss.modes(4))


def test_names_stay_text_in_html(sst):
    assert "&lt;i&gt;" in sst.rename("<i>").sbss.modes(2)._repr_html_()


def test_rhythms():
    rng, steps = np.random.default_rng(0), np.arange(20_000)
    noise = rng.standard_normal(len(steps))

    def rhythm(series, kept=slice(None)):
        return time_scale.rhythm_of((series - series.mean())[None, kept], steps[kept])

    cycle = np.sin(2 * np.pi * steps / 7.4)
    assert rhythm(cycle) == ("period", pytest.approx(7.4, abs=0.02))
    assert rhythm(cycle, steps % 50 < 30) == ("period", pytest.approx(7.4, abs=0.02))
    assert rhythm(cycle + noise).kind == "period"
    assert rhythm(noise + steps / 3000).kind == "trend"
    assert rhythm(noise) == ("memory", pytest.approx(0.5, abs=0.05))
    # A running mean of 20 has a triangle of area 10 for its autocorrelation.
    smooth = np.convolve(noise, np.ones(20), "same")
    assert rhythm(smooth) == ("memory", pytest.approx(10, rel=0.2))


@pytest.mark.parametrize(
    ("rhythm", "step", "words"),
    [
        (("memory", 8.46), ("1 month", None), "8.5 months"),
        (("period", 48), ("1 month", None), "period 4 years"),
        (("memory", 0.6), ("1 year", None), "under 1 year"),
        (("period", 36), ("1/3 month", None), "period 12 months"),
        (("period", 4), ("6h", 21600), "period 24 hours"),
        (("memory", 14), ("6h", 21600), "3.5 days"),
        (("memory", 122.4), ("1", None), "122 steps"),
    ],
)
def test_a_rhythm_in_words(rhythm, step, words):
    assert (
        time_scale.in_words(time_scale.Rhythm(*rhythm), time_scale.step_seconds(*step))
        == words
    )


def irregular(field):
    days = np.cumsum(np.random.default_rng(0).uniform(1, 9, len(field)))
    return field.assign_coords(time=days)


REFUSALS = {
    "no time dimension among 'lat', 'lon'": (lambda x: x[0], {}),
    "no time dimension": (lambda x: x.to_dataset(), {"time": False}),
    "need at least 3 times": (lambda x: x[:2], {}),
    "than 4 times with data allow. Ask for at most n=2": (lambda x: x[:4], {}),
    "than 2 usable cells allow": (lambda x: x[:, 0, :2], {}),
    r"Shift\(1\) pairs places": (lambda x: x, {"kernels": [Lag(1), Shift(1)]}),
    r"Lag\(1\) pairs places": (lambda x: x, {"kernels": Ring(0, 900) * Lag(1)}),
    "longest lag is 119 steps": (lambda x: x, {"kernels": [Lag(1), Lag(120)]}),
    r"Lag\(0\) pairs no two times": (lambda x: x, {"kernels": Lag(0)}),
    "'nonstationary' is unknown": (lambda x: x, {"method": "nonstationary"}),
    "varies along 'time'": (
        lambda x: x,
        {"weights": xr.DataArray(np.ones(120), dims="time")},
    ),
    "lack 'slp'": (lambda x: x.to_dataset(), {"variables": "slp"}),
    "no numeric field": (lambda x: x.coords.to_dataset(), {}),
    "need the same times": (
        lambda x: xr.Dataset({"a": x, "b": x[:50].rename(time="date")}),
        {"variables": ["a", "b"]},
    ),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_that_read_no_data(sst, words):
    change, arguments = REFUSALS[words]
    with (
        dask.config.set(scheduler=must_not_compute),
        pytest.raises(ValueError, match=words),
    ):
        change(sst.chunk()).sbss.modes(3, **arguments)


BAD_VALUES = {
    "their rank is 2. Ask for at most n=2": lambda x: (
        x[:, 0, 0] * x["lat"] + x[:, 1, 1] * x["lon"]
    ).astype("f4"),
    "than 2 usable cells allow": lambda x: x.where((x["lat"] == 70) & (x["lon"] < 20)),
    "does not change in time": lambda x: 0 * x + x["lat"],
    "missing everywhere": lambda x: x * np.nan,
    "No cell of": lambda x: x.where(np.random.default_rng(0).random(x.shape) < 0.2),
    "looks like a fill value": lambda x: x.where(x["lat"] < 70, -9999),
    "too large to square": lambda x: 1e200 * x,
    "are irregular": irregular,
    "seldom observed twice": lambda _: geometries.drifters(),
}


@pytest.mark.parametrize("words", BAD_VALUES)
def test_refusals_of_values(sst, words):
    with pytest.raises(ValueError, match=words):
        BAD_VALUES[words](sst).sbss.modes(3)


@pytest.mark.parametrize(
    ("factor", "words"), [(-1, "negative"), (0, "are 0"), (np.nan, "NaN")]
)
def test_bad_weights(sst, factor, words):
    with pytest.raises(ValueError, match=words):
        sst.sbss.modes(3, weights=factor * cosines(sst))


def test_weights_may_be_missing_on_land(holed, modes):
    weights = cosines(holed).where(holed.notnull().any("time"))
    assert_same_modes(holed.sbss.modes(3, anomalies="month", weights=weights), modes)


def test_a_wild_value_is_found(sst):
    field = sst.copy()
    field[3, 1, 2] = 5000
    told = said(lambda: field.sbss.modes(3))
    assert "5000 at lat 55, lon 30, time 1900-04" in told
    assert "robust" not in told


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:, 1:],
        lambda x: x[:, [0, *range(7)]],
        lambda x: x.assign_coords(lat=x["lat"] + 1),
    ],
)
def test_other_cells_are_refused(modes, sst, change):
    with pytest.raises(ValueError, match="must lie on the same cells"):
        modes.transform(change(sst))


def test_other_units_and_variables_are_refused(modes, sst):
    celsius = sst.assign_attrs(units="degC")
    with pytest.raises(ValueError, match="degC"):
        modes.transform(celsius)
    with pytest.raises(ValueError, match="degC"):
        modes.compare(celsius.sbss.modes(2))
    with pytest.raises(ValueError, match="different variables"):
        modes.compare(sst.rename("t").sbss.modes(2))
    with pytest.raises(ValueError, match="also run along 'lat'"):
        modes.inverse_transform(modes.latent * sst["lat"])


def test_a_fit_of_one_variable_or_of_cells_points_to_modes(sst, holed):
    cells = holed.stack(cell=["lat", "lon"])
    for fit in (
        sst.sbss.fit,
        sst.to_dataset().sbss.fit,
        lambda: holed.sbss.fit(stack=["lat", "lon"], rank=3),
        lambda: cells.sbss.fit(stack="cell"),
        lambda: planted(shape=(30, 30))[0].sbss.fit(stack=["lat", "lon"]),
    ):
        with pytest.raises(ValueError, match=r"sbss\.modes\(n\)"):
            fit()
    assert "sbss.modes" in repr(sst.sbss.fit(stack=["lat", "lon"], rank=3))
    assert "sbss.modes" not in repr(sst.rename(lon="band").sbss.fit(stack="band"))

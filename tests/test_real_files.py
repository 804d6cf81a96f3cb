"""Each real file fits whole, and a part of it agrees with the definitions."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests.reference import Samples, assert_close, assert_solves
from xsbss import Lag, Ring, Shift


@pytest.fixture
def read(shared):
    def read(*names, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            files = [xr.load_dataset(shared / name, **options) for name in names]
        return xr.merge(files, compat="no_conflicts", join="exact")

    return read


def assert_fits(ds, *detected, **arguments):
    """Check what is detected, and that the latent fields are white."""
    model = ds.sbss.fit(**arguments)
    for words in detected:
        assert words in repr(model)
    latent = model.latent.values.reshape(len(model.strength), -1).astype(float)
    latent = latent[:, np.isfinite(latent[0])]
    assert latent.shape[1] == model.n_samples
    assert_close(np.cov(latent, bias=True), np.eye(len(latent)), 1e-5)
    return model


def on_globe(ds, lon, lat, variables=None, **known):
    known.setdefault("space", (lat, lon))
    return Samples.of(ds, variables, coords=(lon, lat), sphere=True, **known)


def unstacked(ds, dim):
    levels = {
        f"{name}_{level}": ds[name].sel({dim: level}, drop=True)
        for name in ds
        for level in ds[dim].values
    }
    return xr.Dataset(levels)


def test_coads(read):
    ds = read("coads_climatology.cdf", decode_times=False)
    assert_fits(ds, "7 variables", "step 1 month", "wrap:      COADSX")
    columns, steps = np.r_[0:5, 160:166, 175:180], [0, 1, 2, 5, 6]
    part = ds.isel(COADSX=columns, COADSY=slice(20, 32), TIME=steps)
    samples = on_globe(
        part,
        "COADSX",
        "COADSY",
        time="TIME",
        steps=steps,
        cells={"COADSX": columns},
        periods={"COADSX": 180},
    )
    assert_solves(part.sbss.fit(), samples)
    assert_solves(part.sbss.fit(kernels=[Ring(0, 400), Ring(0, 300) * Lag(3)]), samples)


def test_era_interim(read):
    ds = read("eraint_uvz.nc")
    with pytest.raises(ValueError, match="stack='level'"):
        ds.sbss.fit()
    assert_fits(ds, "9 variables", "month: 2", "wrap:      longitude", stack="level")
    columns = np.r_[470:480, 0:10]
    part = ds.isel(longitude=columns, latitude=slice(50, 65))
    model = part.sbss.fit(stack="level", kernels=[Shift(1), Ring(90, 200), Lag(1)])
    samples = on_globe(unstacked(part, "level"), "longitude", "latitude", time="month")
    assert_solves(model, samples, tolerance=1e-8)


def test_storm(read):
    ds = read(*(f"{name}storm.cdf" for name in "PTUV"))
    assert_fits(ds, "p, t, u, v", "timestep: 64, step 6", "wrap:      none")
    part = ds.isel(lat=slice(10, 14), lon=slice(2, 8))
    assert part["v"].isnull().all(["lat", "lon"]).any()
    samples = on_globe(part, "lon", "lat", "ptuv", time="timestep")
    assert_solves(part.sbss.fit(), samples)


def test_cmip(read):
    names = ["tas", "uas", "vas"]
    ds = read(*(f"{name}_rectilinear_grid_2D.nc" for name in names))
    assert_fits(ds, "tas, uas, vas", "step 1 month", "wrap:      lon", "time-mean map")
    part = ds.isel(lon=np.r_[188:192, 0:4], lat=slice(88, 96))
    kernels = [Shift(1), Ring(0, 250), Lag(1)]
    model = part.sbss.fit(kernels=kernels, anomalies="mean")
    values = part[names].astype(float)
    assert_solves(
        model, on_globe(values - values.mean("time"), "lon", "lat", time="time")
    )


def test_levels_at_one_time(read):
    ds = read("nc4uvt.nc")
    with pytest.raises(ValueError, match="stack='lev'"):
        ds.sbss.fit()
    assert_fits(ds, "42 variables", "time: 1", "wrap:      lon", stack="lev")
    part = ds.isel(lev=[1, 6], lat=slice(0, 5))
    model = part.sbss.fit(stack="lev", kernels=[Shift(1), Shift(2), Ring(0, 400)])
    samples = on_globe(unstacked(part, "lev"), "lon", "lat", periods={"lon": 128})
    assert_solves(model, samples)


@pytest.mark.parametrize(
    ("rows", "columns", "period"),
    [
        (slice(60, 63), np.arange(320), 320),
        (slice(350, 384), np.r_[150:160, 165:175], None),
    ],
)
def test_curvilinear_ocean(read, rows, columns, period):
    ds = read("pop.nc")
    assert_fits(ds, "curvilinear grid", "wrap:      nlon")
    part = ds.isel(nlat=rows, nlon=columns)
    samples = on_globe(
        part,
        "lon2d",
        "lat2d",
        space=("nlat", "nlon"),
        cells={"nlon": columns},
        periods={"nlon": period},
    )
    model = part.sbss.fit(kernels=[Shift(1), Shift(1, m=2), Ring(0, 150)])
    assert_solves(model, samples)


def test_unstructured_grid(read):
    ds = read("hswm_d000000p000.g2.nc")
    with pytest.raises(ValueError, match=r"'tracer_1', 'tracer_5'.*variables="):
        ds.sbss.fit()
    names = ["thickness", "height", "relative", "divergence", "kinetic_energy"]
    assert_fits(ds, "grid_cells: 2562", "step 1D", "great circle", variables=names)
    part = ds.isel(grid_cells=slice(250))
    names.remove("height")
    degrees = part.assign(
        lon=np.degrees(part["grid_center_lon"]), lat=np.degrees(part["grid_center_lat"])
    )
    samples = on_globe(degrees, "lon", "lat", names, space=["grid_cells"], time="time")
    assert_solves(part.sbss.fit(names), samples)


def test_kola_moss(read):
    ds = read("kola_moss.nc")
    model = assert_fits(ds, "31 variables", "euclidean in km", "time:      none")
    assert_solves(model, Samples.of(ds, space=["site"], coords="xy"), tolerance=1e-8)


def test_veneto_weather(read):
    ds = read("veneto_weather.nc")
    assert_fits(
        ds, "9 variables", "station: 72", "time: 1184, step 1", "euclidean in m"
    )
    steps = np.r_[0:7, 9:14]
    part = ds.isel(time=steps)
    samples = Samples.of(part, space=["station"], time="time", steps=steps, coords="xy")
    assert_solves(part.sbss.fit(), samples)


def test_which_components_of_a_climate_model_hold_up(read):
    files = (read(f"{x}_rectilinear_grid_2D.nc")[[x]] for x in ("tas", "uas", "vas"))
    ds = xr.merge(x.squeeze(drop=True) for x in files)
    with pytest.warns(UserWarning, match="cannot tell apart components 2 and 3 on"):
        model = ds.sbss.fit(anomalies="mean", weights="area")
    diagnosis = model.diagnose()
    assert_close(model.crosstalk.sum("component_other"), [0.002, 0.44, 0.45], 0.02)
    assert_close(diagnosis.agreement.min("split"), [0.99, 0.74, 0.57], 0.01)
    assert "Component 1 holds up:" in repr(diagnosis)
    assert "Components 2 and 3 do not hold up" in repr(diagnosis)


def test_the_tropics_have_a_mixture_of_their_own(read):
    ds = read("heights_monthly.nc")
    model = ds.sbss.fit(anomalies="month", weights="area")
    diagnosis = model.diagnose()
    assert diagnosis.agreement.sel(component=1).idxmin() == "lat, middle"
    assert "Component 1 holds up roughly" in repr(diagnosis)
    assert "model.local()" in repr(diagnosis)
    # The summary's series once lay at 80°N, where little of the area is.
    titles = [axes.get_title() for axes in model.plot.summary().axes]
    assert [x for x in titles if "°" in x] == ["35°N, 110°E", "45°N, 155°W"]


def test_a_model_run_is_seen_through_a_fit_of_a_reanalysis(read):
    model, run = (
        read("iberia_ncep.nc").sbss.fit(anomalies="month"),
        read("iberia_cmip5.nc"),
    )
    latent = model.transform(run, anomalies="own")
    months = run.astype(float).groupby("time.month")
    anomalies = (months - months.mean()).to_dataarray("variable") - model.center
    assert_close(latent, xr.dot(model.unmixing, anomalies, dim="variable"), 1e-5)


def test_the_diagnosis_finds_a_faulty_station(read):
    ds = read("veneto_weather.nc")
    model = ds.sbss.fit(anomalies="mean")
    assert model.diagnose().agreement.min("split").idxmin() == 9
    assert model.latent.sel(component=9).std("time").idxmax() == 58
    diagnosis = ds.drop_sel(station=58).sbss.fit(anomalies="mean").diagnose()
    assert "Components 1 to 3 hold up roughly" in repr(diagnosis)
    least = diagnosis.agreement.min("split")
    assert least[:3].values.round(2).tolist() == [0.95, 0.94, 0.91]
    assert least[3:].max() < 0.8
    assert max(diagnosis.pvalue_same_mixture, diagnosis.pvalue_uncorrelated) < 1e-5

"""The values of ``fill`` and ``predict``, against the formulas of docs/methods.md."""

import numpy as np
import pytest
import xarray as xr

from tests.geometries import stations, uneven, with_gaps
from tests.reference_prediction import (
    Reference,
    as_array,
    close,
    covariance_matrix,
    fitted_to_baseline,
)
from xsbss import Anomalies
from xsbss._geostat import fitting
from xsbss._geostat.conditioning import KrigingModel
from xsbss._geostat.search import neighbourhoods

pytestmark = pytest.mark.usefixtures("quick_covariances")


def with_all_kinds_of_gaps(ds):
    ds = with_gaps(ds, 0.03)
    ds["v2"] = ds["v2"].where(ds.y < 7)  # So v1 and v3 have neighbours of their own.
    if "time" in ds.dims:
        outage = (ds.time > 1) & (ds.time < 5) & (ds.x == ds.x[3])
        ds = ds.where(~outage & (ds.time != 7))
    return ds


def with_climate(ds):
    """Add a map for each season and a trend, at a step of ten days."""
    ds = ds.assign_coords(time=xr.date_range("2000", periods=len(ds.time), freq="10D"))
    days = ds.time.dt.dayofyear
    summer = ds.time.dt.season == "JJA"
    return ds + 5 * np.sin(ds.x / 3) * (1 + summer) + ds.y * days / 300


def least_squares_baseline(ds):
    """Return a level for each season and a trend, and their number."""
    seasons = ds.time.dt.season.values
    columns = np.c_[seasons[:, None] == np.unique(seasons), np.arange(len(seasons))]

    def fit(series):
        known = np.isfinite(series)
        return columns @ np.linalg.lstsq(columns[known], series[known], rcond=None)[0]

    return np.apply_along_axis(fit, 1, as_array(ds)), columns.shape[1]


def assert_fills_as(reference, filled):
    """Compare some of each pattern of missing variables."""
    found = as_array(filled.mean), as_array(filled.std)
    found += (filled.latent.values.reshape(-1, *reference.values.shape[1:]),)
    missing = np.isnan(reference.values)
    patterns = np.tensordot(2 ** np.arange(len(missing)), missing, 1)
    for pattern in np.unique(patterns[patterns > 0]):
        gaps = np.argwhere(patterns == pattern)
        for gap in gaps[:: len(gaps) // 12 + 1]:
            for ours, theirs in zip(found, reference.filled(*gap), strict=True):
                close(ours[:, *gap], theirs)


CASES = {
    "space": (lambda: stations(150, None), {}),
    "uneven space": (lambda: uneven(stations(150, None)), {}),
    "space and time, of lower rank": (lambda: stations(30, 12), {"rank": 2}),
    "uneven space and time": (lambda: uneven(stations(30, 12)), {}),
    "uneven, with few complete samples": (
        lambda: with_gaps(uneven(stations(30, 12)), 0.3),
        {"incomplete": "use"},
    ),
}


@pytest.mark.filterwarnings("ignore:The gaps of 'v2' cost")
@pytest.mark.parametrize("case", CASES)
def test_gaps_and_new_points_follow_the_formulas(case, monkeypatch):
    make, arguments = CASES[case]
    if "incomplete" in arguments:  # Each sample says less of the local variance.
        monkeypatch.setattr(fitting, "SAMPLES", 800)
    ds = with_all_kinds_of_gaps(make() + 10)
    model = ds.sbss.fit(**arguments)
    filled, reference = model.fill(), Reference(model, ds)
    assert bool(reference.local) == ("uneven" in case)
    assert_fills_as(reference, filled)

    # Among the sites, beside them, and so far that kriging explains little.
    at = {"x": [2.0, 6.5, 7, -1, 14], "y": [3.0, 8.5, 1, 9, 13]}
    at |= {"time": [0.3, 5.6, 7, 12, -3]} if "time" in ds.dims else {}
    found = model.predict({name: ("point", x) for name, x in at.items()})
    for i, time in enumerate(at.get("time", [0] * 5)):
        place, unknown = (at["x"][i], at["y"][i]), np.full(3, np.nan)
        mean, variance, latent = reference.anomalies(place, time, unknown)
        close(found.mean.to_dataarray()[:, i], mean + model.center)
        close(found.std.to_dataarray()[:, i], np.sqrt(variance))
        close(found.latent[:, i], latent)


@pytest.mark.parametrize("rank", [None, 2])
def test_with_every_value_as_a_neighbour_it_is_dense_cokriging(rank, monkeypatch):
    monkeypatch.setattr(neighbourhoods, "NEIGHBOURS", 40)
    ds = with_gaps(stations(40, None), 0.25)
    model = ds.sbss.fit(incomplete="use", rank=rank)
    plain = model._kriging.covariances.model
    vars(model._kriging.covariances)["model"] = KrigingModel(
        plain.mixture, plain.covariances, plain.explained
    )
    found, mixing = model.predict(ds.coords), Reference(model, ds).mixing

    matrices = [
        covariance_matrix(x, np.c_[ds.x, ds.y], np.zeros(40)) for x in plain.covariances
    ]
    whole = sum(
        np.kron(np.outer(a, a), k) for a, k in zip(mixing.T, matrices, strict=True)
    )
    x = (ds.to_dataarray().values - model.center.values[:, None]).ravel()
    seen = np.isfinite(x)
    weights = np.linalg.solve(whole[np.ix_(seen, seen)], whole[seen]).T
    mean = (weights @ x[seen]).reshape(3, 40) + model.center.values[:, None]
    close(found.mean.to_dataarray(), mean)
    close(
        found.std.to_dataarray() ** 2,
        np.diag(whole - weights @ whole[seen]).reshape(3, 40),
    )


@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_the_filled_components_are_those_of_the_filled_variables(anomalies):
    model = with_gaps(stations(20, 12), 0.2).sbss.fit(anomalies=anomalies)
    filled = model.fill()
    close(filled.latent, model.transform(filled.mean))


def test_baselines_are_added_and_their_errors_count():
    ds = with_gaps(with_climate(stations(30, 24)), 0.02)
    model = ds.sbss.fit(anomalies=Anomalies("season", trend=True))
    baseline, columns = least_squares_baseline(ds)
    reference = Reference(model, ds, baseline, leverage=columns / 24)
    assert_fills_as(reference, model.fill())

    x, y, steps = [2.0, 6.5, 12, 1e5], [3.0, 8.5, 5, 0], [0, 11, 20, 23]
    at = {"x": x, "y": y, "time": ds.time.values[steps]}
    found = model.predict({name: ("point", values) for name, values in at.items()})
    for i, (*place, step) in enumerate(zip(x, y, steps, strict=True)):
        mean, variance, _ = reference.anomalies(place, step, np.full(3, np.nan))
        level, added = np.transpose(
            [
                reference.kriged_map(fitted_to_baseline(model, v), maps[step], place)
                for v, maps in enumerate(baseline)
            ]
        )
        close(found.mean.to_dataarray()[:, i], mean + model.center + level)
        close(found.std.to_dataarray()[:, i], np.sqrt(variance + added))


def test_a_real_survey_follows_the_formulas(shared):
    moss = xr.load_dataset(shared / "kola_moss.nc")
    ds = with_gaps(np.log(moss[["Co", "Cu", "Ni", "Na"]] / moss["Zn"]), 0.02)
    model = ds.sbss.fit()
    assert_fills_as(Reference(model, ds), model.fill())

"""The anisotropy that a prediction fits by itself."""

import re

import numpy as np
import pytest
import scipy.optimize

from tests.geometries import (
    with_gaps,
)
from tests.reference_prediction import Reference, fitted
from xsbss import simulate
from xsbss._geostat import fitting
from xsbss.simulate import Matern

pytestmark = [
    pytest.mark.usefixtures("quick_covariances"),
    pytest.mark.filterwarnings("ignore:The kernels cannot tell"),
]

FIELDS = [Matern(1.5, 2), Matern(0.5, 3)]


def survey(ratio, angle, sites=300):
    """Return fields whose scales are ``ratio`` times as long in the direction ``angle``."""
    true = np.random.default_rng(0).uniform(0, 30, (sites, 2)) / [ratio, 1]
    seen = (true @ [ratio, 1j]) * np.exp(1j * np.radians(angle))
    ds = simulate.fields(FIELDS, sites=true, rng=0)
    return ds.assign_coords(x=("site", seen.real), y=("site", seen.imag))


def stated(found, pattern):
    return [*map(float, re.search(pattern, " ".join(repr(found).split())).groups())]


@pytest.mark.parametrize(
    ("angle", "gaps", "globe"), [(30, 0, False), (120, 0.3, False), (60, 0, True)]
)
def test_the_direction_and_the_ratio_are_found(angle, gaps, globe, monkeypatch):
    monkeypatch.setattr(fitting, "SAMPLES", 500)
    ds, axes = with_gaps(survey(4, angle), gaps), "x towards y"
    if globe:
        ds, axes = (
            ds.assign_coords(lon=ds.x / 5, lat=60 + ds.y / 10),
            "east towards north",
        )
        ds = ds.drop_vars(["x", "y"])
    found = ds.sbss.fill()
    direction, ratio = stated(found, rf"(\d+)° from {axes}. They are (\S+) times")
    assert direction == pytest.approx(angle, abs=5)
    assert ratio == pytest.approx(0.25, rel=0.25)
    assert "Anisotropy" in found._repr_html_()


@pytest.mark.parametrize("unit", [0.001, 0.1, 100])
def test_a_vertical_axis_is_stretched(unit, monkeypatch):
    monkeypatch.setattr(fitting, "SAMPLES", 500)
    ds = simulate.fields(FIELDS, shape=(8, 8, 8), rng=0)
    found = ds.assign_coords(z=ds.z * unit).sbss.fill()
    assert stated(found, r"(\S+) times as long along z")[0] == pytest.approx(
        unit, rel=0.3
    )


def test_isotropic_fields_get_none():
    assert "Anisotropy" not in repr(survey(1, 0).sbss.fill())


def test_the_prediction_is_isotropic_in_the_stretched_places():
    ds = survey(4, 30)
    model, at = ds.sbss.fit(), np.array([[40.0, 30], [5, 20]]) / 2
    found = model.predict({"x": ("new", at[:, 0]), "y": ("new", at[:, 1])})
    reference, matrix = Reference(model, ds), fitted(model).anisotropy.matrix
    reference.places = reference.places @ matrix
    for i, place in enumerate(at @ matrix):
        mean, variance, _ = reference.anomalies(place, 0, np.full(2, np.nan))
        np.testing.assert_allclose(found.mean.to_dataarray()[:, i], mean + model.center)
        np.testing.assert_allclose(found.std.to_dataarray()[:, i], np.sqrt(variance))


def test_the_gradient_in_the_anisotropy(monkeypatch):
    minimize, runs = scipy.optimize.minimize, []

    def watched(objective, start, **options):
        runs.append((objective, start))
        return minimize(objective, start, **options)

    monkeypatch.setattr(scipy.optimize, "minimize", watched)
    survey(4, 30).sbss.fill()
    joint = [x for x in runs if len(x[1]) == 2 + 2 * 6]
    assert joint
    for objective, start in joint:
        steps = 1e-5 * np.eye(len(start))
        slopes = [
            (objective(start + h)[0] - objective(start - h)[0]) / 2e-5 for h in steps
        ]
        np.testing.assert_allclose(objective(start)[1], slopes, rtol=0, atol=1e-6)

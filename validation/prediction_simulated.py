"""The errors and intervals of ``fill`` and ``predict``, on fields whose truth is known."""

import warnings
from unittest import mock

import numpy as np
import xarray as xr
from common import main, progress, write_table

from xsbss import Anomalies, simulate
from xsbss._geostat import fitting, tasks
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss.simulate import Matern, WhiteNoise

FIELDS, MEMORIES = [Matern(1, 2), Matern(0.5, 1), WhiteNoise()], [0.8, 0.4, 0]
RUNS = 3
warnings.filterwarnings("ignore", "The gaps of .* cost")


def draw(rng, n_times, **where):
    return simulate.fields(
        FIELDS, n_times=n_times, autocorrelation=MEMORIES, rng=rng, **where
    )


def with_gaps(ds, share, rng):
    return ds.map(lambda x: x.where(rng.random(x.shape) > share))


def dated(ds):
    return ds.assign_coords(time=xr.date_range("2000", periods=len(ds.time), freq="MS"))


def scores(found, truth, where=True):
    """Return the mean squared error in variances, and the share of intervals that hold."""
    error = (found.mean - truth).where((found.std > 0) & where)
    relative, standardised = (
        (error / x).to_dataarray().values for x in (truth.std(), found.std)
    )
    held = abs(standardised[np.isfinite(standardised)]) < 1.96
    return np.nanmean(relative**2), held.mean()


def told_the_truth(ds):
    """Return a model that kriges with the true covariances in place of fitted ones."""
    model = ds.sbss.fit()
    with mock.patch.object(fitting, "_ROUNDS", 0):  # The truth is isotropic.
        fitted = model._kriging.covariances
    for i, (field, phi) in enumerate(zip(FIELDS, MEMORIES, strict=True)):
        # Without a small nugget the matrices could be singular.
        true = Structure(1 - 1e-6, field, Decay(0.5, -1 / np.log(max(phi, 1e-9))))
        fitted._fitted[i] = NestedCovariance((true,))
    return model


def holes():
    """Gaps of four shapes, beside kriging with the true covariances."""
    sides = {"6 × 6 cells": (1, 6, 6), "ten steps": (10, 1, 1), "two maps": (2, 24, 24)}
    fitting._LARGE = tasks.LARGE = (
        np.inf
    )  # The compiled loops lack the true covariances.
    rng, runs, worst = np.random.default_rng(73), [], 0
    for _ in progress(range(RUNS)):
        truth = draw(rng, 80, shape=(24, 24))
        model, ideal = truth.sbss.fit(), told_the_truth(truth)
        cases = [with_gaps(truth, 0.05, rng)]
        for side in sides.values():
            kept = rng.random(np.floor_divide(truth["v1"].shape, side)) > 0.08
            kept = truth["v1"].copy(data=np.kron(kept, np.ones(side, bool)))
            cases.append(truth.where(kept))
        runs.append(
            [[scores(x.fill(ds), truth) for x in (model, ideal)] for ds in cases]
        )
        distances, lags = np.meshgrid([0.0, 1, 2, 3], [0.0, 1, 2])
        fitted = model.fill()._covariances
        for own, field, phi in zip(fitted, FIELDS, MEMORIES, strict=True):
            errors = own(distances, lags) - field(distances) * phi**lags
            worst = max(worst, abs(errors.ravel()[1:]).max())
    print(f"Within 3 cells and 2 steps, the covariances are off by up to {worst:.3f}.")
    rows = [
        [name, f"{ours**0.5:.3f}", f"{(ours / best) ** 0.5:.3f}", f"{held:.3f}"]
        for name, ((ours, held), (best, _)) in zip(
            ["single values", *sides], np.nanmean(runs, axis=0), strict=True
        )
    ]
    header = ["gaps", "error", "÷ with the true covariances", "coverage"]
    write_table("prediction_holes", header, rows)


def uneven(rng):
    truth = draw(rng, 30, shape=(24, 24))
    truth = truth * xr.where(truth.x < 12, 1, 5)
    filled = with_gaps(truth, 0.05, rng).sbss.fit().fill()
    yield "the calm half of a field", scores(filled, truth, truth.x < 10)
    yield "its other half, five times as rough", scores(filled, truth, truth.x > 13)


def one_variable_absent(rng):
    fields, mixing = [Matern(1.5, 2), Matern(1, 2)], [[1, 0.2], [0.2, 1]]
    truth = simulate.fields(fields, shape=(30, 30), n_times=12, mixing=mixing, rng=rng)
    gappy = truth.assign(v1=with_gaps(truth, 0.1, rng)["v1"])
    model = gappy.assign(v2=truth["v2"].where(truth.x < 15)).sbss.fit()
    east = (truth.x > 20) & gappy.isnull()
    yield "one variable, where the other is absent", scores(model.fill(), truth, east)
    yield "the same, given the other", scores(model.fill(gappy), truth, east)


def new_sites(rng):
    for name, roughness in ("smooth", 0), ("rough", 0.5):
        ds = dated(draw(rng, 96, sites=rng.uniform(0, 10, (240, 2))))
        level = np.sin(ds.x / 3) + np.cos(ds.y / 4) + rng.normal(0, roughness, 240)
        season = 2 + np.cos(ds.time.dt.month * np.pi / 6)
        truth = ds + 5 * level * season + xr.DataArray(np.arange(96) / 20, dims="time")
        known, new = truth.isel(site=slice(160)), truth.isel(site=slice(160, None))
        model = known.sbss.fit(anomalies=Anomalies(harmonics=1, trend=True))
        found = model.predict({"x": new.x, "y": new.y})
        yield f"new sites, with a {name} baseline", scores(found, new)


def short_record(rng):
    truth = dated(draw(rng, 48, shape=(16, 16)))
    filled = with_gaps(truth, 0.03, rng).sbss.fit(anomalies="month").fill()
    yield "monthly anomalies of four years", scores(filled, truth)


def hard_cases():
    """Score cases with uneven variance, incomplete samples or a baseline."""
    rng, rows = np.random.default_rng(74), []
    for case in progress([uneven, one_variable_absent, new_sites, short_record]):
        runs = [dict(case(rng)) for _ in range(RUNS)]
        for name in runs[0]:
            squared, held = np.mean([run[name] for run in runs], axis=0)
            rows.append([name, f"{squared**0.5:.3f}", f"{held:.3f}"])
    write_table("prediction_hard_cases", ["case", "error", "coverage"], rows)


def few_sites():
    """Small surveys without time, in which the covariances are poorly known."""
    rng, rows = np.random.default_rng(3), []
    for n in 15, 30, 80:
        held = []
        for _ in progress(range(50)):
            sites = rng.uniform(0, 10, (n + 200, 2))
            truth = simulate.fields(FIELDS, sites=sites, rng=rng)
            new = truth.isel(site=slice(n, None))
            found = truth.isel(site=slice(n)).sbss.fit().predict(new)
            held.append(scores(found, new)[1])
        rows.append([n, f"{np.mean(held):.2f}"])
    write_table("prediction_few_sites", ["sites", "coverage"], rows)


if __name__ == "__main__":
    main(holes, hard_cases, few_sites)

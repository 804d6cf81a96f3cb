"""Results of the multiscale method and of what follows a fit.

`python -m tests.released_analyses FILE.npz` records them. The file in tests/data was
written at commit e85a47a, and is never rewritten.
"""

import sys
import warnings
from functools import partial

import numpy as np
import xarray as xr

from tests.released import BY_TIME, GEOMETRIES
from xsbss import Anomalies

TREND = Anomalies("season", trend=True)
CYCLE = Anomalies(harmonics=1, trend=True, period=slice("2000-02", "2001-11"))
LATER = xr.date_range("2002-02", periods=3, freq="MS")


def fit(geometry, **arguments):
    make, reading, _ = GEOMETRIES[geometry]
    return make().sbss.fit(**reading, **arguments)


def thinned(values):
    """Return at most some 300 values, spread over an array."""
    flat = np.asarray(values, dtype=float).ravel()
    return flat[:: len(flat) // 300 | 1]


def same_in_halves(diagnosis, axes):
    """That release's p-value covered the halves alone, and missed symmetric changes."""
    pvalues = diagnosis._checks.same_mixture[:axes]
    known = pvalues[np.isfinite(pvalues)]
    return min(len(known) * known.min(), 1) if len(known) else np.nan


def checks(geometry, **arguments):
    """Return the fit, its crosstalk, diagnosis and variogram, and its match in another."""
    model, block = fit(geometry, **arguments), GEOMETRIES[geometry][2]
    found = {
        "unmixing": model.unmixing,
        "strength": model.strength,
        "latent": thinned(model.latent),
        "crosstalk": model.crosstalk,
    }
    for name, size in ("default", None), ("given", block):
        diagnosis = model.diagnose(block=size)
        halves = sum(x.endswith("half") for x in diagnosis.agreement["split"].values)
        found[f"agreement, {name} blocks"] = diagnosis.agreement[:halves]
        found[f"residual, {name} blocks"] = diagnosis.residual
        found[f"p-values, {name} blocks"] = np.log(
            [same_in_halves(diagnosis, halves // 2), diagnosis.pvalue_uncorrelated]
        )
    if arguments.get("method") == "multiscale":
        errors = model.bootstrap(block=block, n_resamples=20, rng=0).standard_error
        found["bootstrap"] = errors["unmixing"]
    matched = model.compare(fit(geometry, method="amuse"))
    found["compare"] = [matched[name] for name in ("match", "sign", "correlation")]
    return found


def variogram(geometry, at=None, **arguments):
    found = fit(geometry, **arguments).variogram(at=at)
    return {name: thinned(x) for name, x in found.variables.items()}


def predictions(geometry, at, **arguments):
    model, found = fit(geometry, **arguments), {}
    for name, prediction in ("fill", model.fill()), ("predict", model.predict(at)):
        mean, std = (x.to_dataarray().values for x in (prediction.mean, prediction.std))
        found[f"{name} mean"] = thinned(mean[std > 0])
        found[f"{name} std"] = thinned(std[std > 0])
        found[f"{name} latent"] = thinned(prediction.latent)
        found[f"{name} sums"] = [
            np.nansum(x) for x in (mean, std, prediction.latent**2)
        ]
    return found


PLANE = {"x": [0.5, 3.0, 6.25, 40.0], "y": [2.5, 7.0]}
SPHERE = {"lon": [-10.0, 5.0, 40.0], "lat": [44.0, 45.0]}
POINTS = {"x": ("point", [0.5, 3.1, 9.0]), "y": ("point", [2.5, 7.0, 4.2])}

CASES = {
    **{f"checks on {x}": partial(checks, x) for x in GEOMETRIES},
    **{
        f"multiscale on {x}": partial(checks, x, method="multiscale")
        for x in (
            "grid",
            "globe",
            "stations",
            "observations",
            "map",
            "series",
            "ensemble",
        )
    },
    "multiscale with options": partial(
        checks, "globe", method="multiscale", anomalies=TREND, weights="area", rank=2
    ),
    "adaptive checks": partial(checks, "stations", method="adaptive"),
    "checks of a cycle": partial(checks, "grid", anomalies=CYCLE, weights=BY_TIME),
    "checks of pooled means": partial(checks, "ensemble", anomalies="mean"),
    "checks of differences": partial(checks, "grid", scatter="difference"),
    **{f"variogram on {x}": partial(variogram, x) for x in GEOMETRIES},
    "weighted variogram": partial(variogram, "globe", weights="area", anomalies=TREND),
    "variogram of a meridian": partial(variogram, "globe", {"lon": 40}),
    "prediction on grid": partial(predictions, "grid", PLANE, anomalies=CYCLE),
    "prediction on globe": partial(predictions, "globe", SPHERE, weights="area"),
    "prediction on stations": partial(
        predictions, "table", POINTS | {"time": LATER}, anomalies=TREND, rank=2
    ),
    "prediction on observations": partial(
        predictions, "observations", POINTS | {"time": ("point", LATER)}
    ),
    "prediction on volume": partial(predictions, "volume", PLANE | {"z": [1.5]}),
    "prediction on series": partial(predictions, "series", {"time": [3.5, 900, 950]}),
    "prediction on ensemble": partial(
        predictions, "ensemble", {"x": [0.5, 7.0]}, anomalies="mean"
    ),
    "prediction on levels": partial(predictions, "levels", {"time": LATER}),
}


def results(case):
    """Return a case's results by name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Small data make few blocks.
        return {name: np.asarray(x, dtype=float) for name, x in CASES[case]().items()}


if __name__ == "__main__":
    found = {f"{c}: {name}": x for c in CASES for name, x in results(c).items()}
    np.savez_compressed(sys.argv[1], **found)

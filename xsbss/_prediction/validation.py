"""Cross-validating a prediction: the steps of ``Model.cross_validate``."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._checks import one_of, whole_number
from xsbss._engine.running.progress import Progress
from xsbss._geostat.folds import HOLDS, folds_of
from xsbss._prediction.job import KrigingJob
from xsbss._prediction.placed import PlacedField
from xsbss._prediction.steps import Kriging
from xsbss._prediction.targets import Wanted
from xsbss._results.labels import coords_on
from xsbss._typing import Floats, Seed

#: The most values that are cross-validated. They take about 2 GB and a quarter of an hour.
MOST_VALUES = 2**25

_MEANINGS = {
    "rmse": "root mean square error",
    "mae": "mean absolute error",
    "coverage": "share of the 95% intervals that hold the value",
    "residual": "observed minus predicted value, in standard errors",
}


def cross_validate(kriging: Kriging, hold: str, folds: int, rng: Seed) -> xr.Dataset:
    """Predict each fold from the others, and label the errors."""
    one_of("hold", hold, HOLDS)
    folds, field = whole_number("folds", folds, least=2), kriging.placed.field
    if (size := len(field.values) * field.values[0].size) > MOST_VALUES:
        raise ValueError(
            f"Cross-validation takes at most {MOST_VALUES:,} values, but the data have "
            f"{size:,}. Check a part of them: model.with_data(ds.isel(...)).cross_validate()."
        )
    errors, residuals = _errors(kriging, hold, folds, np.random.default_rng(rng))
    flat = errors.reshape(len(errors), -1)
    counts = np.isfinite(flat).sum(axis=1)
    counts = np.where(counts > 0, counts, np.nan)
    held = (np.abs(residuals) <= 1.96).reshape(flat.shape).sum(axis=1)
    _, arrangement = kriging.placed.targets(Wanted(field.frame, None, None))
    residual = xr.Variable.concat(kriging.as_listed(arrangement(residuals)), "variable")
    found = {
        "rmse": xr.Variable("variable", np.sqrt(np.nansum(flat**2, axis=1) / counts)),
        "mae": xr.Variable("variable", np.nansum(np.abs(flat), axis=1) / counts),
        "coverage": xr.Variable("variable", held / counts),
        "residual": residual.transpose("variable", *kriging.dims),
    }
    for name, variable in found.items():
        variable.attrs["long_name"] = _MEANINGS[name]
    labels = kriging.result.features.coords()
    coords = coords_on(kriging.frame, residual.dims, omit=[*labels, *found])
    return xr.Dataset(found, coords | labels, {"hold": hold, "folds": folds})


def _errors(
    kriging: Kriging, hold: str, folds: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the errors, plain and in standard errors: ``(variable, replicate, time, *space)``.

    They are NaN at a value that no fold hides. One that several hide counts in the first.
    """
    field, climatology = kriging.placed.field, kriging.placed.climatology
    everywhere, quiet = Wanted(field.frame, None, None), Progress(False)
    _, arrangement = kriging.placed.targets(everywhere)
    values = np.array([arrangement.plain(x) for x in field.values], dtype=float)
    errors, residuals = np.full((2, *values.shape), np.nan)
    with kriging.progress.of("Cross-validating").bar(folds) as bar:
        for hidden in folds_of(np.isfinite(values), hold, folds, rng):
            rest = replace(field, values=arrangement(np.where(hidden, np.nan, values)))
            placed = PlacedField(
                rest, climatology and climatology.refitted(rest, quiet)
            )
            targets, _ = placed.targets(everywhere)
            hidden &= np.isnan(errors)
            points = (
                replace(targets, wanted=np.asarray(hidden.any(axis=0))),
                arrangement,
            )
            rows = KrigingJob.of(placed, kriging.fitted, points, {}).rows(quiet)
            for i, at in enumerate(hidden):
                mean, std = (
                    arrangement.plain(x)[at] for x in rows[i :: len(values)][:2]
                )
                errors[i, at] = values[i, at] - mean
                residuals[i, at] = errors[i, at] / std
            bar.update()
    return errors, residuals

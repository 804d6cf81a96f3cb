"""Cross-validating a prediction: the steps of ``Model.cross_validate``."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._checks import one_of, whole_number
from xsbss._engine.running.progress import Progress
from xsbss._geostat.folds import HOLDS, folds_of
from xsbss._geostat.tasks import Targets
from xsbss._prediction.arrangement import Arrangement
from xsbss._prediction.job import KrigingJob
from xsbss._prediction.placed import PlacedField
from xsbss._prediction.steps import Kriging
from xsbss._prediction.targets import Wanted
from xsbss._results.labels import coords_on
from xsbss._typing import Array, Floats, Seed

#: The most values that are cross-validated. Several copies of them are held in memory.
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
    targets, arrangement = kriging.placed.targets(Wanted(field.frame, None, None))
    values = np.array([arrangement.plain(x) for x in field.values], dtype=float)
    errors, residuals = np.full((2, *values.shape), np.nan)
    masks = folds_of(np.isfinite(values), hold, folds, np.random.default_rng(rng))
    with kriging.progress.of("Cross-validating").bar(folds) as bar:
        for hidden in masks:
            new = hidden & np.isnan(
                errors
            )  # A value counts in the first fold that hides it.
            own = replace(targets, wanted=np.asarray(new.any(axis=0)))
            mean, std = _predicted(
                kriging, np.where(hidden, np.nan, values), own, arrangement
            )
            for i, at in enumerate(new):
                errors[i, at] = values[i, at] - mean[i][at]
                residuals[i, at] = errors[i, at] / std[i][at]
            bar.update()
    flat = errors.reshape(len(errors), -1)
    counts = np.isfinite(flat).sum(axis=1)
    counts = np.where(counts > 0, counts, np.nan)
    held = (np.abs(residuals) <= 1.96).reshape(flat.shape).sum(axis=1)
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


def _predicted(
    kriging: Kriging, values: Floats, targets: Targets, arrangement: Arrangement
) -> tuple[list[Array], list[Array]]:
    """Predict from other ``values`` on the same samples; return the means and standard errors.

    ``values`` and both results are ``(variable, replicate, time, *space)``. Any baseline is
    fitted to ``values``, whereas the covariances stay those of ``kriging``.
    """
    climatology, quiet = kriging.placed.climatology, Progress(False)
    field = replace(kriging.placed.field, values=arrangement(values))
    placed = PlacedField(field, climatology and climatology.refitted(field, quiet))
    rows = KrigingJob.of(placed, kriging.fitted, targets, arrangement, {}).rows(quiet)
    p = len(values)
    return [*map(arrangement.plain, rows[:p])], [
        *map(arrangement.plain, rows[p : 2 * p])
    ]

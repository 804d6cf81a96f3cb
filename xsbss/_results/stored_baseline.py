"""Converting a fitted ``Climatology`` to the parts of a model file, and back.

The field names of ``Columns``, ``DateReading`` and ``Rounding`` are keys in the file,
so renaming one changes the format.
"""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies
from xsbss._anomalies.climatology import GROUP, TERM, Climatology
from xsbss._anomalies.columns import Columns
from xsbss._anomalies.date_reading import DateReading
from xsbss._anomalies.period import period_ends
from xsbss._cf.arrays import with_dimension
from xsbss._cf.time.timestamps import Rounding
from xsbss._cf.values.features import Features
from xsbss._results.stored_values import as_name


def laid_out(
    climatology: Climatology, features: Features
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Split a climatology into Datasets and metadata, for storing.

    Returns the Datasets of coefficients by name ("climatology" for the levels, and
    "slopes" if there are smooth terms), and the plain values from which its ``Columns``
    are rebuilt. The columns' ``units`` are not among those: they have a key of their own
    in the file, which older readers ignore.
    """
    columns, parts = climatology.columns, {"climatology": climatology.means(features)}
    if climatology.slopes[0].sizes[TERM]:
        parts["slopes"] = features.assemble(climatology.slopes, {}).transpose(TERM, ...)
    entries = asdict(columns)
    del entries["labels"], entries["units"]
    period = period_ends(columns.anomalies.period)
    return parts, entries.pop("anomalies") | {"period": period} | entries


def restored(
    parts: Mapping[str, xr.Dataset], entries: dict[str, Any], features: Features
) -> Climatology:
    """Rebuild a climatology from the Datasets and metadata that :func:`laid_out` gave.

    Entries that a file lacks take their defaults.
    """
    entries, means = dict(entries), parts["climatology"]
    entries |= {key: as_name(entries[key]) for key in ("dim", "name")}
    recipe = {
        x.name: entries.pop(x.name) for x in fields(Anomalies) if x.name in entries
    }
    period = recipe.pop("period", None)
    anomalies = Anomalies(**recipe, period=period and slice(*period))
    if reading := entries.get("reading"):
        rounding = reading["rounding"] and Rounding(**reading["rounding"])
        entries["reading"] = DateReading(**reading | {"rounding": rounding})
    by: Hashable = anomalies.by
    grouped = anomalies.by != "mean"
    labels = means.variables[by].values if grouped else np.zeros(1, dtype=int)
    levels = [
        with_dimension(x, by, GROUP) if grouped else x.set_dims([GROUP, *x.dims])
        for x in features.flatten(means, means.variables)
    ]
    slopes = [with_dimension(x.isel({GROUP: slice(0)}), GROUP, TERM) for x in levels]
    if anomalies.harmonics or anomalies.trend:
        slopes = features.flatten(parts["slopes"], parts["slopes"].variables)
    coords = means.coords.to_dataset().drop_vars([*[by] * grouped, *features.levels])
    return Climatology(Columns(anomalies, labels, **entries), coords, levels, slopes)

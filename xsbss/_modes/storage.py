"""Converting a ``ModesResult`` to the flat Dataset of a file of modes, and back.

docs/file-format.md describes the format. The fit of the EOFs' series is embedded whole, in
a model's own format.
"""

from dataclasses import asdict, fields
from typing import Any

import xarray as xr

from xsbss._cf.options import DataOptions
from xsbss._cf.values.features import Features
from xsbss._fit import storage as models
from xsbss._modes.result import Cells, ModesResult, VariableMaps
from xsbss._results import stored_baseline
from xsbss._results.model_file import FileFormat
from xsbss._results.stored_values import (
    as_name,
    embed,
    extract,
    in_stored_order,
    metadata_of,
    seal,
    verify,
)

#: The attribute that marks a file of modes and holds its format version; and the version
#: that is written, which is also the newest that can be read.
VERSION, FORMAT_VERSION = "xsbss_modes_format_version", 1

#: The fields of ``VariableMaps`` that are maps.
_MAPS = "patterns", "correlation", "filters", "center", "weights", "squares"
#: The fields of ``Cells`` that are Datasets.
_FRAMES = "frame", "sites"


def to_dataset(result: ModesResult) -> xr.Dataset:
    """Convert modes to the Dataset that their file holds."""
    fit = models.to_dataset(result.fit)
    ds = fit[[x for x in ("strength", "eigenvalues", "crosstalk") if x in fit]].copy(
        deep=True
    )
    ds["explained_variance_ratio"] = result.explained_variance_ratio()
    parts = {"latent": xr.Dataset({"latent": result.latent().variable})}
    parts |= {"series": result.series, "fit": fit}
    entries = []
    for number, variable in enumerate(result.variables):
        own, entry = _laid_out(variable)
        parts |= {f"v{number}_{name}": part for name, part in own.items()}
        entries.append(entry)
    metadata = {
        "embedded": {name: embed(ds, name, part) for name, part in parts.items()},
        "fit": fit.attrs,
        "variables": entries,
        "options": {
            x.name: getattr(result.options, x.name) for x in fields(DataOptions)
        },
        "detected": result.detected,
        "residual": result.residual,
    }
    ds.attrs = {"title": "xsbss modes", VERSION: FORMAT_VERSION}
    seal(ds, metadata)
    return ds


def _laid_out(variable: VariableMaps) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Split one variable's part of the modes into Datasets by name, and plain values."""
    cells, climatology = variable.cells, variable.climatology
    # The prefix keeps a map's name apart from those of the user's dimensions.
    parts = {"maps": xr.Dataset({f"mode {x}": getattr(variable, x) for x in _MAPS})}
    parts |= {name: getattr(cells, name) for name in _FRAMES}
    baseline = None
    if climatology is not None:
        coefficients, baseline = stored_baseline.laid_out(
            climatology, variable.features
        )
        parts, baseline = (
            parts | coefficients,
            baseline | {"units": climatology.columns.units},
        )
    return parts, {
        "original": asdict(variable.features.originals[0]),
        "dtype": variable.dtype,
        "cells": {k: v for k, v in vars(cells).items() if k not in _FRAMES},
        "baseline": baseline,
        "gaps": variable.gaps,
    }


def from_dataset(ds: xr.Dataset) -> ModesResult:
    """Restore modes from a stored Dataset. A damaged one may raise any kind of error."""
    metadata = metadata_of(ds)
    verify(ds := in_stored_order(ds, metadata["embedded"].values(), {}).compute())
    parts = {name: extract(ds, index) for name, index in metadata["embedded"].items()}
    variables = []
    for number, entry in enumerate(metadata["variables"]):
        prefix = f"v{number}_"
        own = {
            k.removeprefix(prefix): x for k, x in parts.items() if k.startswith(prefix)
        }
        variables.append(_restored(own, entry))
    return ModesResult(
        fit=models.from_dataset(parts["fit"].assign_attrs(metadata["fit"])),
        series=parts["series"],
        variables=tuple(variables),
        options=DataOptions(**{k: as_name(x) for k, x in metadata["options"].items()}),
        detected=metadata["detected"],
        residual=metadata["residual"],
    )


def _restored(parts: dict[str, xr.Dataset], entry: dict[str, Any]) -> VariableMaps:
    """Undo :func:`_laid_out`."""
    features = Features((models.restored_original(entry["original"]),), {})
    cells = {key: as_name(value) for key, value in entry["cells"].items()}
    baseline = entry["baseline"]
    return VariableMaps(
        features=features,
        dtype=entry["dtype"],
        cells=Cells(parts["frame"], parts["sites"], **cells),
        climatology=baseline and stored_baseline.restored(parts, baseline, features),
        gaps=entry["gaps"],
        **{name: parts["maps"].variables[f"mode {name}"] for name in _MAPS},
    )


FORMAT = FileFormat(VERSION, FORMAT_VERSION, from_dataset)

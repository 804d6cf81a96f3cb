"""A fit's result as a flat, plain NetCDF file. The manual describes the format."""

import json
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.features import Features, Original
from xsbss._cf.options import DataOptions
from xsbss._kernels.base import Timing
from xsbss._kernels.parse import parse_kernel
from xsbss._kernels.temporal import seconds_in
from xsbss._methods.options import MethodOptions
from xsbss._methods.solution import Solution
from xsbss._methods.table import method_for
from xsbss._results import stored_baseline
from xsbss._results.fit_result import RESULTS, FitResult

FORMAT_VERSION = 2

#: Stands in ``Options.weights`` for weights that vary in time, which are not stored.
UNSTORED = xr.DataArray(np.nan, name="unstored")

_VERSION, _METADATA = "xsbss_format_version", "xsbss_metadata"


class NotAModelError(ValueError):
    """A file is something else than a stored model."""


def to_dataset(result: FitResult) -> xr.Dataset:
    """Lay a fit's result out as a Dataset."""
    solution, options = result.solution, result.options
    ds = xr.Dataset({name: result.labelled(name) for name in RESULTS})
    # The levels are stored apart, so that no name of the user's can clash with ours.
    ds = ds.reset_coords(drop=True)
    ds["covariance"] = ("variable", "variable_other"), solution.covariance.copy()
    dims = "kernel", "component", "component_other"
    ds["diagonalised"] = dims, solution.diagonalised.copy()
    ds["noise_eigenvalues"] = "kernel", solution.noise + np.zeros(len(result.matrices))

    embedded = {"stack": xr.Dataset(coords=result.features.levels)}
    plain = {f.name: getattr(options, f.name) for f in fields(options)}
    baseline = None
    if result.climatology is not None:
        plain["anomalies"] = result.climatology.columns.anomalies.by
        parts, baseline = stored_baseline.laid_out(result.climatology, result.features)
        embedded |= parts
    if isinstance(options.weights, xr.DataArray):
        plain["weights"] = "given"
        if options.weights is not UNSTORED and result.time not in options.weights.dims:
            weights = options.weights.variable.compute()
            indexes = {
                d: options.weights[d].variable
                for d in options.weights.indexes
                if d in weights.dims and options.weights.indexes[d].nlevels == 1
            }
            embedded["weights"] = xr.Dataset({"_weights": weights}, indexes)
    metadata = {
        "options": plain,
        "settings": asdict(result.method.options),
        "kernels": [repr(kernel) for kernel in result.kernels],
        "variables": [asdict(original) for original in result.features.originals],
        "embedded": {name: _embed(ds, name, part) for name, part in embedded.items()},
        "baseline": baseline,
        "time": result.time,
        "timing": result.timing,
        "detected": result.detected,
        "null_variances": result.null_variances,
        "map_share": result.map_share,
        "trend_shares": result.trend_shares,
        "maybe_centred": result.maybe_centred,
    }
    ds.attrs = {
        "title": "xsbss model",
        _VERSION: FORMAT_VERSION,
        "method": result.method.options.method,
        "n_samples": result.n_samples,
        _METADATA: json.dumps(_encode(metadata)),
    }
    return ds


def read(path: str | os.PathLike[str]) -> FitResult:
    """Open a stored model, or say why the file is none."""
    name = os.path.expanduser(path)
    remedy = "Pass a file written by Model.save; open data with xarray.open_dataset."
    try:
        with xr.open_dataset(name, engine="netcdf4", decode_cf=False) as raw:
            version = raw.attrs.get(_VERSION)
            if version is not None and version <= FORMAT_VERSION:
                raw.load()
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise NotAModelError(
            f"{name!r} is not an xsbss model: it cannot be read as one. {remedy}"
        ) from error
    if version is None:
        raise NotAModelError(f"{name!r} is not an xsbss model. {remedy}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name!r} has the newer model format {version}, and this xsbss reads up to "
            f"{FORMAT_VERSION}. Upgrade xsbss."
        )
    try:
        return _from_dataset(xr.decode_cf(raw, decode_coords=False))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The xsbss model {name!r} is damaged ({error!r}). Save or copy it again."
        ) from error


def _from_dataset(ds: xr.Dataset) -> FitResult:
    metadata = _decode(json.loads(ds.attrs[_METADATA]))
    if ds.attrs[_VERSION] == 1:
        ds, metadata = _from_format_1(ds, metadata)
    embedded = {name: _extract(ds, x) for name, x in metadata["embedded"].items()}
    plain = metadata["options"]
    if plain["weights"] == "given":
        stored = embedded.get("weights")
        plain["weights"] = stored["_weights"].rename(None) if stored else UNSTORED
    options = DataOptions.of(plain)
    listed = metadata["variables"]
    originals = (Original(v["name"], tuple(v["dims"]), v["attrs"]) for v in listed)
    levels = {dim: embedded["stack"].variables[dim] for dim in options.stack or ()}
    features, climatology = Features(tuple(originals), levels), None
    if metadata["baseline"] is not None:
        climatology = stored_baseline.restored(embedded, metadata["baseline"], features)
        options = replace(options, anomalies=climatology.columns.anomalies)
    names = "unmixing", "center", "covariance", "diagonalised", "noise_eigenvalues"
    return FitResult(
        solution=Solution(*(ds[name].values for name in names)),
        features=features,
        climatology=climatology,
        options=options,
        method=method_for(MethodOptions(**metadata["settings"])),
        kernels=tuple(parse_kernel(text, stored=True) for text in metadata["kernels"]),
        matrices=tuple(ds["kernel"].values.tolist()),
        n_samples=int(ds.attrs["n_samples"]),
        time=metadata["time"],
        timing=metadata["timing"] and Timing(*metadata["timing"]),
        detected=metadata["detected"],
        null_variances=metadata["null_variances"],
        map_share=metadata["map_share"],
        trend_shares=metadata["trend_shares"],
        maybe_centred=metadata["maybe_centred"],
    )


def _from_format_1(
    ds: xr.Dataset, metadata: dict[str, Any]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Add what format 2 has, so that the model keeps its order and reads times as it did."""
    by, timing = metadata["options"]["anomalies"], _timing(metadata["detected"]["time"])
    baseline = by and {"by": by, "dim": metadata["time"], "name": metadata["clock"]}
    added = {"baseline": baseline, "timing": timing, "trend_shares": None}
    noise = "kernel", np.zeros(ds.sizes["kernel"])
    return ds.assign(noise_eigenvalues=noise), metadata | added


def _timing(words: str) -> Timing | None:
    """Read the time axis, which format 1 holds only as "time: 9, step 6h, 2 skipped"."""
    found = re.fullmatch(r"(?s).*: (\d+), step (.+?)(?:, (\d+) skipped)?", words)
    count, step, skipped = found.groups("0") if found else ("1", "", "0")
    if re.fullmatch(r"0s|\d+\.\d{7,}s", step):  # It was rounded to be written.
        return None
    fixed = re.fullmatch(r"[\d.]+(D|h|min|s)", step)
    return Timing(seconds_in(step) if fixed else None, int(count) + int(skipped) - 1)


def _embed(ds: xr.Dataset, prefix: str, part: xr.Dataset) -> list[dict[str, Any]]:
    """Add a Dataset's variables under numbered names; return what restores it."""
    dims = {dim: f"{prefix}_dim{i}" for i, dim in enumerate(part.dims)}
    index = []
    for i, (name, variable) in enumerate(part.variables.items()):
        values = variable.values
        durations = values.dtype.kind == "m"  # Not every xarray decodes these alike.
        stored = values.astype(np.int64) if durations else values.copy()
        along = [dims[dim] for dim in variable.dims]
        ds[f"{prefix}{i}"] = along, stored, {"long_name": str(name)}
        index.append(
            {
                "stored": f"{prefix}{i}",
                "name": name,
                "dims": variable.dims,
                "dtype": values.dtype.str,
                "attrs": variable.attrs,
                "coordinate": name in part.coords,
            }
        )
    return index


def _extract(ds: xr.Dataset, index: list[dict[str, Any]]) -> xr.Dataset:
    parts: dict[bool, dict[Hashable, xr.Variable]] = {True: {}, False: {}}
    for entry in index:
        values = ds[entry["stored"]].values.astype(entry["dtype"])
        variable = xr.Variable(entry["dims"], values, entry["attrs"])
        parts[entry["coordinate"]][entry["name"]] = variable
    return xr.Dataset(parts[False], parts[True])


def _encode(value: Any) -> Any:
    """Turn a value into JSON's types, keeping NumPy's types and keys that are not text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {"$array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {"$items": _encode(list(value.items()))}
    many = isinstance(value, np.ndarray) and value.ndim > 0
    if many or isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"])[()]
    if "$items" in value:
        return dict(_decode(value["$items"]))
    return {key: _decode(item) for key, item in value.items()}

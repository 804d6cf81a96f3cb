"""Any names, attributes and coordinates in a form that a model file can hold, and back."""

import json
import zlib
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xsbss._cf.values.text_columns import of_fixed_width
from xsbss._indexing import slabs
from xsbss._typing import Array

#: Values that are converted at a time, so that a large baseline is not copied whole.
_SLAB = 2**20


def embed(ds: xr.Dataset, prefix: str, part: xr.Dataset) -> list[dict[str, Any]]:
    """Add a Dataset's variables under numbered names; return what restores it."""
    dims = {dim: f"{prefix}_dim{i}" for i, dim in enumerate(part.dims)}
    index = []
    for i, (name, variable) in enumerate(part.variables.items()):
        values = of_fixed_width(variable.values)
        durations = values.dtype.kind == "m"  # Not every xarray decodes these alike.
        stored = values.astype(np.int64) if durations else values.copy()
        along = [dims[dim] for dim in variable.dims]
        ds[f"{prefix}{i}"] = along, stored, {"long_name": str(name)}
        index.append(
            {
                "stored": f"{prefix}{i}",
                "along": along,
                "name": name,
                "dims": variable.dims,
                "dtype": values.dtype.str,
                "attrs": variable.attrs,
                "coordinate": name in part.coords,
            }
        )
    return index


def extract(ds: xr.Dataset, index: list[dict[str, Any]]) -> xr.Dataset:
    """Undo :func:`embed`."""
    parts: dict[bool, dict[Hashable, xr.Variable]] = {True: {}, False: {}}
    for entry in index:
        values = _as_type(ds.variables[entry["stored"]], entry["dtype"])
        variable = xr.Variable(as_name(entry["dims"]), values, entry["attrs"])
        parts[entry["coordinate"]][as_name(entry["name"])] = variable
    return xr.Dataset(parts[False], parts[True])


def _as_type(stored: xr.Variable, dtype: str) -> Array:
    values = stored.values
    # NumPy's text of any length was once noted in a form that it cannot read.
    if dtype.startswith(("|T", "StringDType")):
        return np.array(values.tolist(), dtype=str)
    if dtype == "|O" and values.dtype.kind == "M":  # These were cftime's dates.
        elapsed = values.astype("datetime64[us]").astype(np.int64)
        calendar = stored.encoding.get("calendar", "standard")
        return np.asarray(
            cftime.num2date(elapsed, "microseconds since 1970-01-01", calendar)
        )
    return values.astype(dtype)


def as_name(value: Any) -> Any:
    """Return a name, or several, with the tuples that JSON made lists."""
    return tuple(map(as_name, value)) if isinstance(value, list) else value


def encode(value: Any) -> Any:
    """Turn a value into JSON's types, keeping NumPy's types and keys that are not text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {"$array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$items": encode(list(value.items()))}
    many = isinstance(value, np.ndarray) and value.ndim > 0
    if many or isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def decode(value: Any) -> Any:
    """Undo :func:`encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"])[()]
    if "$items" in value:
        return {as_name(key): item for key, item in decode(value["$items"])}
    return {key: decode(item) for key, item in value.items()}


def checksum(value: Any) -> int:
    """Return the CRC-32 of an array's values, however they are stored, or of some JSON."""
    if not isinstance(value, np.ndarray):
        return zlib.crc32(json.dumps(value, sort_keys=True).encode())
    if value.dtype.kind not in "biuf":
        return checksum([_text(item) for item in value.ravel()])
    total, flat = 0, value.reshape(-1)
    for key in slabs(flat.shape, _SLAB):
        part: Array = flat[key].astype("<f8")
        part[np.isnan(part)] = np.nan  # There are many NaNs, and readers swap them.
        total = zlib.crc32(part.data, total)
    return total


def _text(item: Any) -> str:
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, unit="s"))
    if hasattr(item, "isoformat"):  # A reader may return either kind of date.
        return str(item.isoformat(timespec="seconds"))
    return item.decode("latin-1") if isinstance(item, bytes) else str(item)

"""Converting arbitrary names, attributes and arrays to what a model file holds, and back."""

import itertools
import json
import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xsbss._cf.values.text_columns import of_fixed_width
from xsbss._indexing import slabs
from xsbss._typing import Array

#: The number of values that a checksum converts at a time, so that a large baseline is
#: not copied whole.
_SLAB = 2**20

#: The names of the two attributes that hold JSON.
_METADATA, _CHECKSUMS = "xsbss_metadata", "xsbss_checksums"


def embed(ds: xr.Dataset, prefix: str, part: xr.Dataset) -> list[dict[str, Any]]:
    """Add the variables of ``part`` to ``ds`` in place, named by ``prefix`` and a number.

    The dimensions are renamed likewise, so that no user's name can clash with another.
    Returns the index that :func:`extract` needs: each variable's stored name, and its
    original name, dimensions, dtype and attributes.
    """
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
    """Rebuild the Dataset that :func:`embed` added to ``ds``, given the index it returned."""
    parts: dict[bool, dict[Hashable, xr.Variable]] = {True: {}, False: {}}
    for entry in index:
        values = _as_type(ds.variables[entry["stored"]], entry["dtype"])
        variable = xr.Variable(as_name(entry["dims"]), values, entry["attrs"])
        parts[entry["coordinate"]][as_name(entry["name"])] = variable
    return xr.Dataset(parts[False], parts[True])


def in_stored_order(
    ds: xr.Dataset,
    indexes: Iterable[list[dict[str, Any]]],
    others: Mapping[str, Sequence[Hashable]],
) -> xr.Dataset:
    """Decode the embedded variables and ``others``, with their dimensions as they were stored.

    ``indexes`` come from :func:`embed`, and ``others`` maps more names to their
    dimensions. Any other variables are left out.
    """
    dims = dict(others)
    for entry in itertools.chain(*indexes):
        dims[entry["stored"]] = entry.get("along", ds[entry["stored"]].dims)
    ds = xr.decode_cf(ds[list(dims)], decode_coords=False)
    return ds.assign(
        {name: ds[name].transpose(*dims[name]) for name in dims if name in ds.data_vars}
    )


def _as_type(stored: xr.Variable, dtype: str) -> Array:
    """Return a stored variable's values in the dtype that they had before storing."""
    values = stored.values
    # Older files name NumPy's variable-length strings in a form that NumPy cannot parse.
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
    """Turn JSON's lists back into tuples, at any depth, so that names are hashable again."""
    return tuple(map(as_name, value)) if isinstance(value, list) else value


def encode(value: Any) -> Any:
    """Convert a value to JSON's types.

    Numeric NumPy values are tagged "$array" with their dtype. A mapping whose keys JSON
    cannot hold, or could be taken for tags, is tagged "$items". Unknown types become
    text.
    """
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
    """Restore the NumPy values and the mappings that :func:`encode` tagged."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.array(value["$array"], dtype=value["dtype"])[()]
    if "$items" in value:
        return {as_name(key): item for key, item in decode(value["$items"])}
    return {key: decode(item) for key, item in value.items()}


def seal(ds: xr.Dataset, metadata: dict[str, Any], counts: Sequence[str] = ()) -> None:
    """Add the metadata and the checksums to a Dataset's attributes, in place.

    ``counts`` names other attributes, of whole numbers, that get a checksum.
    """
    ds.attrs[_METADATA] = json.dumps(encode(metadata))
    ds.attrs[_CHECKSUMS] = json.dumps(_checksums(ds, counts))


def metadata_of(ds: xr.Dataset) -> Any:
    """Return the metadata that :func:`seal` added to a Dataset."""
    return decode(json.loads(ds.attrs[_METADATA]))


def verify(ds: xr.Dataset, counts: Sequence[str] = ()) -> None:
    """Raise if a checksum that :func:`seal` added is wrong, or a metadata key is lost."""
    stored = json.loads(ds.attrs.get(_CHECKSUMS, "{}"))
    found = _checksums(ds, counts) if stored else {}
    # A dropped variable fails later, where it is read, and an added one is ignored.
    if changed := [key for key in found if stored.get(key, found[key]) != found[key]]:
        raise ValueError(f"the checksum of {changed[0]} does not match")
    if lost := [
        key for key in stored if key.startswith("metadata:") and key not in found
    ]:
        raise ValueError(f"{lost[0]} is missing")


def _checksums(ds: xr.Dataset, counts: Sequence[str]) -> dict[str, int]:
    """Return a checksum for each variable and for each key of the metadata.

    They are separate so that a file can gain other variables and keys and remain valid.
    """
    metadata = json.loads(ds.attrs[_METADATA]) | {x: int(ds.attrs[x]) for x in counts}
    arrays = {str(name): checksum(x.values) for name, x in ds.variables.items()}
    return arrays | {f"metadata:{key}": checksum(x) for key, x in metadata.items()}


def checksum(value: Any) -> int:
    """Return the CRC-32 of an array's values, whatever their dtype, or of a JSON value."""
    if not isinstance(value, np.ndarray):
        return zlib.crc32(json.dumps(value, sort_keys=True).encode())
    if value.dtype.kind not in "biuf":
        return checksum([_text(item) for item in value.ravel()])
    total, flat = 0, value.reshape(-1)
    for key in slabs(flat.shape, _SLAB):
        part: Array = flat[key].astype("<f8")
        part[np.isnan(part)] = np.nan  # Readers may change a NaN's bit pattern.
        total = zlib.crc32(part.data, total)
    return total


def _text(item: Any) -> str:
    """Write an array's item as text that does not depend on which reader decoded it."""
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, unit="s"))
    if hasattr(item, "isoformat"):  # A reader may return either kind of date.
        return str(item.isoformat(timespec="seconds"))
    return item.decode("latin-1") if isinstance(item, bytes) else str(item)

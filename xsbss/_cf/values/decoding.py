"""Decode a variable's values: unpack them, and put NaN where data are missing.

Packed values are stored with CF's ``scale_factor`` and ``add_offset``. A code is a
special value that stands for missing data.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xsbss._cf.values.validity import Validity, numbers
from xsbss._checks import warn
from xsbss._typing import Array

#: When to apply a variable's valid range: "none", never; "known", unless its units are
#: in doubt (``Validity.orphaned``); or "all", always.
Trust: TypeAlias = Literal["none", "known", "all"]

#: The attributes that xarray applies, and moves to the encoding, when it decodes.
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")

#: The sizes in bytes, of one variable and of all together, beyond which unloaded
#: variables are read in chunks. Loaded whole, they and their latent fields would fill a
#: laptop's memory.
_LARGEST_LOAD, _LARGEST_TOTAL = 2**29, 2**30

#: The number of values in one chunk, over all variables. A thread holds about five
#: chunks at a time.
_CHUNK = 2**24

#: The number of values sampled to judge a valid range: enough for a share within 1%.
_SAMPLE = 2**16

#: The most distinct values on one side of a valid range that still count as codes.
_MOST_CODES = 12

#: A valid range is ignored if more than this share of the values lies on one side of
#: it, and those are too varied to be codes. For anomalies under a range of positive
#: values, the share is a half but for their skew.
_MISFIT = 0.35

#: A warning is given if a valid range masks more than this share, not counting codes.
_NOTABLE = 0.05


def unpacked(
    variables: Mapping[Hashable, xr.Variable],
) -> dict[Hashable, xr.Variable]:
    """Unpack any variables that xarray has not decoded, and chunk large ones on disk."""
    on_disk = {
        name: x.nbytes
        for name, x in variables.items()
        if x.chunks is None and not getattr(x, "_in_memory", True)
    }
    sizes = on_disk.values()
    large = sum(sizes) > _LARGEST_TOTAL or max(sizes, default=0) > _LARGEST_LOAD
    result = {}
    for name, variable in variables.items():
        variable = variable.to_base_variable()
        if large and name in on_disk:
            variable = in_chunks(variable, len(variables))
        result[name] = _unpacked(name, variable)
    return result


def in_chunks(variable: xr.Variable, count: int) -> xr.Variable:
    """Chunk a variable on disk, which is one of ``count`` that are read together.

    Chunks are filled from the last dimension backwards, so that reads are contiguous,
    and are whole multiples of the file's own chunks if it has any.
    """
    stored, room, chunks = (
        variable.encoding.get("preferred_chunks", {}),
        _CHUNK // count,
        {},
    )
    room //= math.prod(min(stored.get(d, 1), n) or 1 for d, n in variable.sizes.items())
    for dim, size in reversed([*variable.sizes.items()]):
        unit = stored.get(dim, 1)
        units = max(min(room, math.ceil(size / unit)), 1)
        chunks[dim], room = units * unit, room // units
    return variable.chunk(chunks)


def _unpacked(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Apply the packing attributes that are still in ``attrs``, with a warning."""
    idle = {"scale_factor": [1.0], "add_offset": [0.0]}
    packing = {
        key: value
        for key, value in variable.attrs.items()
        if key in PACKING
        and (key == "_Unsigned" or numbers(value) != idle.get(key, []))
    }
    if not packing:
        return variable
    told = ", ".join(f"{key}={value}" for key, value in packing.items())
    warn(f"{name!r} was not decoded when it was read, so {told} is applied now.")
    bare = xr.Dataset({"values": xr.Variable(variable.dims, variable.data, packing)})
    decoded = xr.decode_cf(bare).variables["values"]
    decoded.attrs = {k: v for k, v in variable.attrs.items() if k not in PACKING}
    decoded.encoding = variable.encoding | decoded.encoding
    return decoded


def masked(name: Hashable, variable: xr.Variable, trust: Trust) -> xr.Variable:
    """Replace an unpacked variable's codes by NaN, and values outside a trusted range."""
    validity = Validity.of(name, variable)
    if trust == "none" or (validity.orphaned and trust == "known"):
        validity = validity.without_range()
    if not (validity.has_range or validity.codes) or variable.dtype.kind == "b":
        return variable
    data = variable.data
    if variable.chunks is None:
        return variable.copy(deep=False, data=validity.masked(data))
    data = data if data.dtype.kind == "f" else data.astype(float)
    return variable.copy(
        deep=False, data=data.map_blocks(validity.masked, meta=np.empty(0, data.dtype))
    )


def trust_in_range(name: Hashable, variable: xr.Variable) -> Trust:
    """Judge from a subset of the values whether a variable's valid range still applies.

    The attributes survive a change of units or the subtraction of a baseline, and would
    then mask good data. A range in unknown units is trusted only if all that it masks
    looks like codes.
    """
    validity = Validity.of(name, variable)
    if not validity.has_range or variable.dtype.kind == "b":
        return "known"
    values = validity.without_range().masked(_sample(variable))
    values = values[np.isfinite(values)]
    sides = [values[side] for side in validity.outside(values)]
    # Codes take few distinct values, however many cells they fill.
    shares = [
        len(x) / len(values) if len(np.unique(x)) > _MOST_CODES else 0 for x in sides
    ]
    told = (
        f"{name!r} has {sum(shares):.0%} of its values outside its valid range, "
        f"{validity.low:g} to {validity.high:g}"
    )
    if validity.orphaned:
        coded = not any(shares) and 0 < sum(map(len, sides)) < len(values)
        repeated = all(len(x) >= 2 * len(np.unique(x)) for x in sides)
        return "all" if coded and repeated else "known"
    if max(shares) > _MISFIT:
        warn(
            f"{told}. That cannot be meant for these values, so it is ignored. Correct "
            "or delete valid_range, valid_min and valid_max."
        )
        return "none"
    if sum(shares) > _NOTABLE:
        warn(
            f"{told}, and they count as missing. If they are data, delete valid_range, "
            "valid_min and valid_max."
        )
    return "known"


def _sample(variable: xr.Variable) -> Array:
    """Return about ``_SAMPLE`` evenly spaced values of a variable, as a flat array.

    They come from few entries of the first axis, so that few chunks are read.
    """
    variable = variable.squeeze()
    if variable.size <= _SAMPLE:
        return np.asarray(variable.values).ravel()
    first, *others = variable.shape
    entries = min(max(3, _SAMPLE // math.prod(others)), first)
    thinning = (entries * math.prod(others) / _SAMPLE) ** (1 / max(len(others), 1))
    step = first // entries
    key = (
        slice(step // 2, None, step),
        *[slice(None, None, math.ceil(thinning))] * len(others),
    )
    return np.asarray(variable.data[key]).ravel()

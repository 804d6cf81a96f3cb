"""The attributes and coordinates that results keep: only what still holds of them."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates, named_in
from xsbss._cf.bookkeeping import has_reserved_codes, only_grid_mapping
from xsbss._cf.decoding import PACKING
from xsbss._cf.validity import NODATA, Packing

#: Readers mask by these. They may be in packed units, and a part of the data need not
#: respect them.
_RANGES = (
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "unpacked_valid_range",
)
_CODES = ("flag_values", "flag_meanings")

#: Attributes that name other variables.
POINTERS = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "formula_terms",
    "geometry",
    "grid_mapping",
    "mesh",
)


def without_storage(name: Hashable, variable: xr.Variable) -> dict[Any, Any]:
    """Return a variable's attributes, less those that say how its values were stored."""
    stale = PACKING + _RANGES + _CODES * has_reserved_codes(name, variable)
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in stale and not NODATA.fullmatch(str(key))
    }


def self_contained(variable: xr.Variable, present: Collection[Hashable]) -> xr.Variable:
    """Drop each attribute that names a variable which is not ``present``."""
    dangling = {x for x in POINTERS if not set(named_in(variable, x)) <= set(present)}
    if not set(attribute(variable, "compress").split()) <= set(present) - {
        *variable.dims
    }:
        dangling.add("compress")
    if "mesh" in dangling:
        dangling.add("location")
    variable = variable.copy(deep=False)
    variable.attrs = {k: v for k, v in variable.attrs.items() if k not in dangling}
    variable.encoding = {
        k: v for k, v in variable.encoding.items() if k not in dangling
    }
    return variable


def as_written(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """Return a coordinate that will be written whole, whatever file it was joined from.

    Joined files keep the first one's encoding, in which later values may not fit.
    """
    coordinate, packing = coordinate.copy(deep=False), Packing.of(coordinate)
    timed = holds_dates(coordinate) or coordinate.dtype.kind == "m"
    if timed or packing.is_scaled:
        coordinate.attrs = without_storage(name, coordinate)
        kept = {
            k: v for k, v in coordinate.encoding.items() if k not in (*PACKING, "dtype")
        }
        if timed and packing.dtype.kind == "f":
            kept["dtype"] = np.dtype(float)
        coordinate.encoding = kept
    return coordinate


def with_grid_mapping(
    variable: xr.Variable, like: xr.Variable, coords: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """Name the grid mapping among some coordinates, as another variable does."""
    variable, named = variable.copy(deep=False), named_in(like, "grid_mapping")
    if named and set(named) <= set(coords):
        mapping = attribute(like, "grid_mapping")
    elif held := only_grid_mapping(coords):
        mapping = str(held[0])
    else:
        return variable
    variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
    # Attributes outlive arithmetic, but rioxarray holds this one in the encoding.
    (variable.attrs if "grid_mapping" in like.attrs else variable.encoding).update(
        grid_mapping=mapping
    )
    variable.encoding["_FillValue"] = np.nan  # Or else a GeoTIFF's gaps are not masked.
    return variable

"""Choose the attributes of a result, and drop those of the input that would be untrue."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

from xsbss._cf.attributes import attribute, named_in
from xsbss._cf.bookkeeping import has_reserved_codes
from xsbss._cf.values.decoding import PACKING
from xsbss._cf.values.validity import NODATA

#: Attributes that give a range. Readers mask by them, but they may be in packed units,
#: and a result such as a partial reconstruction need not lie within them.
_RANGES = (
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "unpacked_valid_range",
)
#: Attributes that list a quantity's codes for missing data, which have become NaN.
_CODES = ("flag_values", "flag_meanings")

#: The attributes of a longitude and a latitude (CF, sections 4.1 and 4.2).
ON_GLOBE = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}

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
    """Return a variable's attributes without those of packing, ranges and fill values."""
    stale = PACKING + _RANGES + _CODES * has_reserved_codes(name, variable)
    return {
        key: value
        for key, value in variable.attrs.items()
        if key not in stale and not NODATA.fullmatch(str(key))
    }


def as_difference(attrs: Mapping[Any, Any]) -> dict[Hashable, object]:
    """Return the attribute for an error or a trend of a temperature (CF, section 3.1.2).

    Without it, a reader that converts an error of 1 °C to kelvin would add 273.15.
    """
    marked = str(attrs.get("units_metadata", "")).startswith("temperature")
    return {"units_metadata": "temperature: difference"} if marked else {}


def grid_mapping_among(variable: xr.Variable, present: Collection[Hashable]) -> str:
    """Return a variable's ``grid_mapping``, without the parts that name absent variables.

    Examples
    --------
    >>> variable = xr.Variable((), 0, {"grid_mapping": "osgb: x y wgs84: lat lon"})
    >>> grid_mapping_among(variable, ["osgb", "wgs84", "lat", "lon"])
    'wgs84: lat lon'
    """
    whole = attribute(variable, "grid_mapping")
    parts = re.split(r"\s+(?=[^\s:]+\s*:)", whole)
    kept = [x for x in parts if set(x.replace(":", " ").split()) <= set(present)]
    return whole if kept == parts else " ".join(kept)


def self_contained(variable: xr.Variable, present: Collection[Hashable]) -> xr.Variable:
    """Drop each attribute that names a variable which is not ``present``."""
    variable, mapping = variable.copy(deep=False), grid_mapping_among(variable, present)
    for labels in variable.attrs, variable.encoding:
        if labels.pop("grid_mapping", None) and mapping:
            labels["grid_mapping"] = mapping
    dangling = {x for x in POINTERS if not set(named_in(variable, x)) <= set(present)}
    if not set(attribute(variable, "compress").split()) <= set(present) - {
        *variable.dims
    }:
        dangling.add("compress")
    if "mesh" in dangling:
        dangling.add("location")
    variable.attrs = {k: v for k, v in variable.attrs.items() if k not in dangling}
    variable.encoding = {
        k: v for k, v in variable.encoding.items() if k not in dangling
    }
    return variable

"""How files say what a variable or a dimension is. The rules are tables."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

import cftime
import xarray as xr

Role = Literal["lon", "lat", "rotated lon", "rotated lat", "x", "y", "z", "time"]

_STANDARD_NAMES: dict[str, Role] = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rotated lon",
    "grid_latitude": "rotated lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}

_UNITS: dict[str, Role] = {
    r"deg(ree)?s?[ _]?e(ast)?": "lon",
    r"deg(ree)?s?[ _]?n(orth)?": "lat",
}

# These names are believed of coordinates and of data variables alike.
_NAMES: dict[str, Role] = {
    r"rlon": "rotated lon",
    r"rlat": "rotated lat",
    r"(nav_|geo|[xtug])?(lon|long|longitude|lng)s?(_?[12]d)?": "lon",
    r"(nav_|geo|[xtug])?(lat|latitude)s?(_?[12]d)?": "lat",
    r"x|easting|[xe]_?coord|utm_?[xe]": "x",
    r"y|northing|[yn]_?coord|utm_?[yn]": "y",
    r"times?|time_?(step|stamp|counter)s?|valid_time|date|datetime": "time",
}

# These only of coordinates: as data, "z" is geopotential and "t" temperature.
_COORDINATE_NAMES: dict[str, Role] = {
    r"z": "z",
    r"t|steps?|years?|months?|weeks?|days?|dayofyear|hours?": "time",
}

# Longer names that hold these words count if the units are angles.
_WORDS: dict[str, Role] = {
    r"(.*_)?(lon|longitude)(_.*)?": "lon",
    r"(.*_)?(lat|latitude)(_.*)?": "lat",
}

_AXES: dict[str, Role] = {"x": "x", "y": "y", "z": "z", "t": "time"}

_DEGREES = r"deg(ree)?s?([ _]?[enw](ast|orth|est)?)?|decimal[ _]degrees|°.?"
_RADIANS = r"rad(ian)?s?([ _]?(east|north))?"
_LENGTHS = r"k?m|(kilo)?met(er|re)s?|ft|feet"

_GRID_DIMENSIONS = r"n?[ij]|rows?|col(umn)?s?|n(x|y|lat|lon)|south_north|west_east"
_SITE_DIMENSIONS = r"n?_?(station|site|point|cell|location|node|col|ob)s?(_?id)?|index"

# Variables that describe the grid, and the attributes that point to such.
_GRID_VARIABLES = r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*|crs|spatial_ref"
_POINTERS = (
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "ancillary_variables",
    "formula_terms",
)
_MARKERS = ("grid_mapping_name", "flag_values", "flag_masks", "cf_role")


def _matches(pattern: str, text: object) -> bool:
    return re.fullmatch(pattern, str(text).strip().lower()) is not None


def _look_up(table: dict[str, Role], text: object) -> Role | None:
    return next((role for rule, role in table.items() if _matches(rule, text)), None)


def attribute(variable: xr.Variable, name: str) -> str:
    """Return a text attribute, which xarray may have moved to the encoding."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def holds_dates(variable: xr.Variable) -> bool:
    """Whether the values are datetime64 or cftime dates."""
    if variable.dtype.kind != "O" or not variable.size:
        return bool(variable.dtype.kind == "M")
    return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)


def role_of(
    name: Hashable, variable: xr.Variable, *, is_coordinate: bool
) -> Role | None:
    """Say which coordinate a variable is, if any."""
    units = attribute(variable, "units")
    if holds_dates(variable) or " since " in units.lower():
        return "time"
    if variable.dtype.kind == "m":
        return "time" if is_coordinate else None
    role = (
        _STANDARD_NAMES.get(attribute(variable, "standard_name").lower())
        or _look_up(_UNITS, units)
        or _look_up(_NAMES, name)
        or (
            _look_up(_WORDS, name)
            if _matches(f"{_DEGREES}|{_RADIANS}", units)
            else None
        )
        or _AXES.get(attribute(variable, "axis").lower())
        or (_look_up(_COORDINATE_NAMES, name) if is_coordinate else None)
    )
    if role in ("lon", "lat") and _matches(_LENGTHS, units):
        return "x" if role == "lon" else "y"
    return role if role == "time" or variable.dtype.kind in "iuf" else None


def role_of_dimension(name: Hashable) -> Role | None:
    """Say what a dimension is from its name alone."""
    return _look_up(_NAMES | _COORDINATE_NAMES, name)


def is_grid_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for an axis of a grid."""
    named = role_of_dimension(name) not in (None, "z", "time")
    return named or _matches(_GRID_DIMENSIONS, name)


def is_site_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for a list of sites."""
    return _matches(_SITE_DIMENSIONS, name) and not _matches("cols?", name)


def in_radians(variable: xr.Variable) -> bool:
    """Whether an angle is in radians."""
    return _matches(_RADIANS, attribute(variable, "units"))


def length_units(variable: xr.Variable) -> str:
    """Return the units in one spelling, so that they can be compared."""
    units = attribute(variable, "units")
    if _matches(_DEGREES, units):
        return "degrees"
    return re.sub(
        r"(?i)^met(er|re)s?$", "m", re.sub(r"(?i)^kilomet(er|re)s?$", "km", units)
    )


def grid_variables(ds: xr.Dataset) -> set[Hashable]:
    """Return the variables that describe the grid or other variables."""
    found: set[Hashable] = set()
    for name, variable in ds.variables.items():
        for pointer in _POINTERS:
            found.update(set(attribute(variable, pointer).split()) - {name})
        marked = any(marker in variable.attrs for marker in _MARKERS)
        area = attribute(variable, "standard_name") == "cell_area"
        if marked or area or _matches(_GRID_VARIABLES, name):
            found.add(name)
    return found


def cell_area_name(ds: xr.Dataset, variable: xr.Variable) -> Hashable | None:
    """Return the name that the data give to the cells' areas."""
    if named := re.search(r"area:\s*(\S+)", attribute(variable, "cell_measures")):
        return named[1]
    areas = (
        n
        for n, v in ds.variables.items()
        if attribute(v, "standard_name") == "cell_area"
    )
    return next(areas, None)

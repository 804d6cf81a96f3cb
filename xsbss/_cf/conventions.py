"""How files say what a variable or a dimension is. The rules are tables.

Only the inventory applies them.
"""

import re
from collections.abc import Hashable, Iterator
from typing import Literal, NamedTuple, get_args

import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates

Role = Literal["lon", "lat", "rotated lon", "rotated lat", "x", "y", "z", "time"]
ROLES = get_args(Role)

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
    r"(nav_|geo|[xtugc])?(lon|long|longitude|lng)s?(_?[12]d|cell|edge|vertex)?": "lon",
    r"(nav_|geo|[xtugc])?(lat|latitude)s?(_?[12]d|cell|edge|vertex)?": "lat",
    r"x|x_rho|easting|[xe]_?coord|utm_?[xe]": "x",
    r"y|y_rho|northing|[yn]_?coord|utm_?[yn]": "y",
    r"x?times?|time_?(step|stamp|counter)s?|valid_time|date|datetime": "time",
}

# These only of coordinates: as data, "z" is geopotential and "t" temperature.
_COORDINATE_NAMES: dict[str, Role] = {
    r"z": "z",
    r"t|steps?|years?|months?|weeks?|days?|dayofyear|hours?": "time",
}

# Longer names that hold these words count of coordinates, and of angles.
_WORDS: dict[str, Role] = {
    r"(.*_)?(lon|longitude)(_.*)?": "lon",
    r"(.*_)?(lat|latitude)(_.*)?": "lat",
}

_AXES: dict[str, Role] = {"x": "x", "y": "y", "t": "time"}

_DEGREES = r"deg(ree)?s?([ _]?[enw](ast|orth|est)?)?|decimal[ _]degrees|°.?"
_RADIANS = r"rad(ian)?s?([ _]?(east|north))?"
_LENGTHS = r"k?m|(kilo)?met(er|re)s?|ft|feet"
_SPELLINGS = {_DEGREES: "degrees", r"met(er|re)s?": "m", r"kilomet(er|re)s?": "km"}

# MPAS keeps these in radians, and does not always say so.
_NAMES_IN_RADIANS = r"(lon|lat)(cell|edge|vertex)"

_GRID_DIMENSIONS = (
    r"n?[ij]|rows?|col(umn)?s?|n(x|y|lat|lon)"
    r"|(south_north|west_east)(_stag)?|(eta|xi)_(rho|u|v|psi)"
)
_SITE_DIMENSIONS = r"n?_?(station|site|point|cell|location|node|col|ob)s?(_?id)?|index"

# Variables that describe the grid or number the sites, and attributes that point to such.
_AREAS = r"area_?cell[ao]?|cell_area"
_GRID_VARIABLES = (
    rf".*_(bnds|bounds|vertices)|(bounds|vertices)_.*|crs|spatial_ref|{_AREAS}"
)
_IDENTIFIERS = r"(station|site)(_?(id|no|number))?|id|index"
_POINTERS = (
    "bounds",
    "climatology",
    "grid_mapping",
    "cell_measures",
    "ancillary_variables",
)
_MARKERS = ("grid_mapping_name", "flag_values", "flag_masks", "cf_role")


def _matches(pattern: str, text: object) -> bool:
    return re.fullmatch(pattern, str(text).strip().lower()) is not None


def _look_up(table: dict[str, Role], text: object) -> Role | None:
    return next((role for rule, role in table.items() if _matches(rule, text)), None)


def coordinate_role(
    name: Hashable, variable: xr.Variable, is_coordinate: bool
) -> tuple[str, str]:
    """Say which coordinate a variable is, or "", and by what rule."""
    units = attribute(variable, "units")
    if holds_dates(variable) or " since " in units.lower():
        return "time", "it holds dates"
    if variable.dtype.kind == "m":
        return "time" if is_coordinate else "", "it holds durations"
    is_angle = _matches(f"{_DEGREES}|{_RADIANS}", units)
    standard = attribute(variable, "standard_name").lower()
    rules = [
        (_STANDARD_NAMES.get(standard), "standard_name"),
        (_look_up(_UNITS, units), "units"),
        (_look_up(_NAMES, name), "name"),
        (_look_up(_WORDS, name) if is_angle or is_coordinate else None, "name"),
        (_AXES.get(attribute(variable, "axis").lower()), "axis"),
        (_look_up(_COORDINATE_NAMES, name) if is_coordinate else None, "name"),
    ]
    role, rule = next((found for found in rules if found[0]), (None, ""))
    if not role or (role != "time" and variable.dtype.kind not in "iuf"):
        return "", ""
    # The units overrule the name. Nothing says where the pole of x and y lies.
    if role in ("lon", "lat") and _matches(_LENGTHS, units):
        return "x" if role == "lon" else "y", "its units are lengths"
    if role in ("x", "y") and _matches(_DEGREES, units):
        return "rotated lon" if role == "x" else "rotated lat", "its units are degrees"
    return role, f"it is {role} by its {rule}"


def role_by_name(name: Hashable) -> Role | None:
    """Say what a dimension or a coordinate is from its name alone."""
    return _look_up(_NAMES | _COORDINATE_NAMES, name)


def is_grid_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for an axis of a grid."""
    named = role_by_name(name) not in (None, "z", "time")
    return named or _matches(_GRID_DIMENSIONS, name)


def is_site_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for a list of sites."""
    return _matches(_SITE_DIMENSIONS, name) and not _matches("cols?", name)


class Units(NamedTuple):
    """What a variable's units say of it as a coordinate."""

    #: In one spelling, so that they can be compared.
    text: str
    radians: bool
    #: Whether they are a length's, or are not given.
    may_be_length: bool


def units_of(name: Hashable, variable: xr.Variable) -> Units:
    """Read a variable's units."""
    units = attribute(variable, "units")
    radians = _matches(_RADIANS, units) if units else _matches(_NAMES_IN_RADIANS, name)
    text = next((x for rule, x in _SPELLINGS.items() if _matches(rule, units)), units)
    return Units(text, radians, _matches(f"({_LENGTHS})?", units))


def auxiliaries(ds: xr.Dataset) -> Iterator[tuple[Hashable, str]]:
    """Yield the variables that describe the grid or other variables, and what shows it."""
    for name, variable in ds.variables.items():
        for pointer in _POINTERS:
            for other in set(attribute(variable, pointer).split()) - {name}:
                yield other, f"{name!r} names it in its {pointer}"
        if markers := [marker for marker in _MARKERS if marker in variable.attrs]:
            yield name, f"it has the attribute {markers[0]}"
        elif variable.ndim == 1 and _matches(_IDENTIFIERS, name):
            yield name, "its name is that of an identifier"
        elif is_area(name, variable) or _matches(_GRID_VARIABLES, name):
            yield name, "it describes the grid, by its name or standard_name"


def named_area(variable: xr.Variable) -> str | None:
    """Return the name that a variable gives to its cells' areas."""
    named = re.search(r"area:\s*(\S+)", attribute(variable, "cell_measures"))
    return named and named[1]


def is_area(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds the areas of cells."""
    return attribute(variable, "standard_name") == "cell_area" or _matches(_AREAS, name)

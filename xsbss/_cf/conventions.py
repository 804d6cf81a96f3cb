"""Tables of rules that recognise coordinates and dimensions.

A coordinate's role says which coordinate it is: longitude, time and so on. Its labels
are the CF attributes ``standard_name``, ``units`` and ``axis``, which outrank its name.
The patterns are regular expressions that must match the whole text, in any letter case.
Only the ``Inventory`` applies these rules.
"""

from collections.abc import Hashable
from typing import Literal, NamedTuple, get_args

import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates, matches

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
    r"deg(ree)?s?[ _]?(e|east|lon|longitude)": "lon",
    r"deg(ree)?s?[ _]?(n|north|lat|latitude)": "lat",
}

# Names that give a role to coordinates and data variables alike.
_NAMES: dict[str, Role] = {
    r"rlon": "rotated lon",
    r"rlat": "rotated lat",
    r"(nav_|geo|[xtugc])?(lon|long|longitude|lng)s?(_?[12]d|cell|edge|vertex)?": "lon",
    r"(nav_|geo|[xtugc])?(lat|latitude)s?(_?[12]d|cell|edge|vertex)?": "lat",
    r"xlong_[muvc]": "lon",
    r"xlat_[muvc]": "lat",
    r"x|x_rho|easting|[xe]_?coord|utm_?[xe]": "x",
    r"y|y_rho|northing|[yn]_?coord|utm_?[yn]": "y",
    r"x?times?|time_?(step|stamp|counter)s?|valid_time|date|datetime": "time",
}

# Names that give a role only to coordinates and dimensions: as a data variable, "z" is
# geopotential and "t" is temperature.
_COORDINATE_NAMES: dict[str, Role] = {
    r"z": "z",
    r"t|steps?|years?|months?|weeks?|days?|dayofyear|hours?": "time",
}

# Longer names that contain "lon" or "lat" as a word. They give a role only to
# coordinates, and to variables in units of angle.
_WORDS: dict[str, Role] = {
    r"(.*_)?(lon|longitude)(_.*)?": "lon",
    r"(.*_)?(lat|latitude)(_.*)?": "lat",
}

#: The roles by the attribute ``axis``.
_AXES: dict[str, Role] = {"x": "x", "y": "y", "t": "time"}

_DEGREES = (
    r"deg(ree)?s?([ _]?([enw](ast|orth|est)?|lon|longitude|lat|latitude))?"
    r"|decimal[ _]degrees|°.?"
)
_RADIANS = r"rad(ian)?s?([ _]?(east|north))?"
_LENGTHS = r"k?m|(kilo)?met(er|re)s?|ft|feet"
_SPELLINGS = {_DEGREES: "degrees", r"met(er|re)s?": "m", r"kilomet(er|re)s?": "km"}

# Names of coordinates that MPAS stores in radians, not always with ``units``.
_NAMES_IN_RADIANS = r"(lon|lat)(cell|edge|vertex)"

_GRID_DIMENSIONS = (
    r"n?[ij]|rows?|col(umn)?s?|n(x|y|lat|lon)"
    r"|(south_north|west_east)(_stag)?|(eta|xi)_(rho|u|v|psi)"
)
_SITE_DIMENSIONS = r"n?_?(station|site|point|cell|location|node|col|ob)s?(_?id)?|index"

# Dimensions that number a mesh's nodes or cells. Their order says nothing of where
# these lie.
_MESH_DIMENSIONS = (
    r"(.*_)?n?_?(nod(e|2d?|3d?)?|ele(m|ment)?|face|edge|vert(ex|ice)?|triangle)s?"
    r"|(land|sea|ocean|grid)_?(point|cell)s?|lndgrid|values|rgrid"
)
_LEVEL_DIMENSIONS = (
    r".*(depth|lev|lay|height|alt|pres|band|channel|member|ensemble).*|n?z.?"
)
_STAGGERED_DIMENSIONS = (
    r".*_(stag.*|[uvwgqf]|psi|left|right|outer|p1)|([xyz]|lon|lat)([uvwqf]|p1)"
    r"|s(lon|lat)|ilev"
)

# The standard names and the names of depths and heights. "Elevation" and "pressure" are
# as often variables, so they count only for a coordinate.
_VERTICAL_STANDARD_NAMES = r"depth|height|altitude"
_VERTICAL_NAMES = r"((sample|obs)_?)?(depth|deph|height|altitude|alt)(_?\(?[ck]?m\)?)?"
_VERTICAL_COORDINATES = r"(.*_)?(pres|pressure|lev|level|plev|elev|elevation|depth.?)"

#: The standard names that a coordinate may have, including none. Any other shows a
#: physical quantity that happens to be named like a coordinate.
_OF_COORDINATES = r".*(lon|lat(?!ent)|time|date|coordinate|easting|northing).*|[xy]|"
#: Units that only physical quantities have, such as m/s, ppm or K.
_OF_QUANTITIES = r".*(/|-[123]\b).*|%|pp[mb]|k|h?pa"


def _look_up(table: dict[str, Role], text: object) -> Role | None:
    """Return the role of the first pattern that matches a text, if any does."""
    return next((role for rule, role in table.items() if matches(rule, text)), None)


class Finding(NamedTuple):
    """A variable's role as a coordinate ("" if it has none), and the reason in words."""

    role: str
    reason: str
    #: Whether the role comes from CF's labels or the values, and not from the name
    #: alone.
    labelled: bool = False


def coordinate_role(
    name: Hashable, variable: xr.Variable, is_coordinate: bool
) -> Finding:
    """Find a variable's role as a coordinate. Its labels outrank its name.

    ``is_coordinate`` says whether xarray holds the variable as a coordinate.
    """
    units = attribute(variable, "units")
    if holds_dates(variable) or " since " in units.lower():
        return Finding("time", "it holds dates", True)
    if variable.dtype.kind == "m":
        return Finding("time" if is_coordinate else "", "it holds durations", True)
    is_angle = matches(f"{_DEGREES}|{_RADIANS}", units)
    standard = attribute(variable, "standard_name").lower()
    named = _look_up(_NAMES, name)
    named = named or (_look_up(_WORDS, name) if is_angle or is_coordinate else None)
    if not is_coordinate and is_quantity(variable):
        named = None
    axis = _AXES.get(attribute(variable, "axis").lower())
    rules = [
        (_STANDARD_NAMES.get(standard), "standard_name"),
        (_look_up(_UNITS, units), "units"),
        # ``axis`` outranks the names x and y, but not lon and lat: it cannot say
        # whether the coordinate is an angle.
        (axis if named in ("x", "y") else None, "axis"),
        (named, "name"),
        (axis, "axis"),
        (role_by_name(name, variable) if is_coordinate else None, "name"),
    ]
    role, rule = next((found for found in rules if found[0]), (None, ""))
    if not role or (role != "time" and variable.dtype.kind not in "iuf"):
        return Finding("", "")
    # The units overrule the name. An x or y in degrees counts as rotated, since nothing
    # says where its pole lies.
    if role in ("lon", "lat") and matches(_LENGTHS, units):
        return Finding("x" if role == "lon" else "y", "its units are lengths")
    if role in ("x", "y") and matches(_DEGREES, units):
        return Finding(
            f"rotated {'lon' if role == 'x' else 'lat'}", "its units are degrees"
        )
    return Finding(role, f"it is {role} by its {rule}", rule != "name")


def is_vertical(name: Hashable, variable: xr.Variable, is_coordinate: bool) -> bool:
    """Whether a variable is labelled or named as a depth or a height (CF, section 4.3)."""
    standard, units = (attribute(variable, x) for x in ("standard_name", "units"))
    if is_coordinate:
        named = any(matches(_VERTICAL_COORDINATES, x) for x in (name, standard))
        if named or "positive" in variable.attrs:
            return True
    if standard:
        return matches(_VERTICAL_STANDARD_NAMES, standard)
    # Fluxes have the attribute ``positive`` too, but other units.
    directed = "positive" in variable.attrs and matches(f"({_LENGTHS}|cm|dbar)?", units)
    return directed or (matches(_VERTICAL_NAMES, name) and not is_quantity(variable))


def is_quantity(variable: xr.Variable) -> bool:
    """Whether a variable has a standard name or units that no coordinate would have."""
    foreign = not matches(_OF_COORDINATES, attribute(variable, "standard_name"))
    return foreign or matches(_OF_QUANTITIES, attribute(variable, "units"))


def role_by_name(name: Hashable, variable: xr.Variable | None = None) -> Role | None:
    """Return the role that a dimension's or a coordinate's name alone suggests.

    A name for time does not count if the attributes of ``variable`` mark it as
    vertical.
    """
    role = _look_up(_NAMES | _COORDINATE_NAMES, name)
    if role == "time" and variable is not None:
        if matches("z", attribute(variable, "axis")) or "positive" in variable.attrs:
            return None
    return role


def is_grid_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for an axis of a grid."""
    named = role_by_name(name) not in (None, "z", "time")
    return named or matches(_GRID_DIMENSIONS, name)


def is_site_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for a list of sites."""
    return matches(_SITE_DIMENSIONS, name) and not matches("cols?", name)


def is_mesh_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for the nodes or the cells of a mesh."""
    return matches(_MESH_DIMENSIONS, name)


def is_level_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for levels, bands or members."""
    return matches(_LEVEL_DIMENSIONS, name) and not is_mesh_dimension(name)


def is_staggered_dimension(name: Hashable) -> bool:
    """Whether the name is a usual one for a staggered axis, along the cells' faces."""
    return matches(_STAGGERED_DIMENSIONS, name)


def is_geographic(mapping: xr.Variable) -> bool:
    """Whether a grid mapping says that x and y are longitude and latitude."""
    if named := attribute(mapping, "grid_mapping_name"):
        return named == "latitude_longitude"
    texts = (attribute(mapping, key) for key in ("crs_wkt", "spatial_ref", "crs"))
    return any(matches(r"(?s)geog(cs|crs)\[.*|epsg:4326", text) for text in texts)


class Units(NamedTuple):
    """The units of a variable, as far as they matter for a coordinate."""

    #: The units, with degrees, metres and kilometres spelled "degrees", "m" and "km".
    text: str
    radians: bool
    #: Whether the units are a length, or are absent.
    may_be_length: bool


def units_of(name: Hashable, variable: xr.Variable) -> Units:
    """Read a variable's units."""
    units = attribute(variable, "units")
    radians = matches(_RADIANS, units) if units else matches(_NAMES_IN_RADIANS, name)
    text = next((x for rule, x in _SPELLINGS.items() if matches(rule, units)), units)
    return Units(text, radians, matches(f"({_LENGTHS})?", units))

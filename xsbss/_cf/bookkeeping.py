"""Tables of rules that recognise bookkeeping variables.

A bookkeeping variable describes the data and should not be unmixed: bounds, grid
metrics, quality flags, identifiers and the like. The patterns are regular expressions
that must match the whole text, in any letter case.
"""

import re
from collections.abc import Hashable, Iterator, Mapping

import xarray as xr

from xsbss._cf.attributes import attribute, matches, named_in

#: The kinds of bookkeeping variable, as the list of left-out variables words them.
FLAG, IDENTIFIER, _CLASSES = "flag", "identifier", "class codes"
_GRID, _TIME, _ANCILLARY = "describes the grid", "time of observation", "ancillary"

#: Attributes that name other variables, and the kind of the variables so named.
_POINTERS = {
    "bounds": "bounds",
    "climatology": "bounds",
    "grid_mapping": "grid mapping",
    "cell_measures": _GRID,
    "ancillary_variables": _ANCILLARY,
}
#: Attributes that give away the kind of the variable that carries them.
_MARKERS = {
    "grid_mapping_name": "grid mapping",
    "crs_wkt": "grid mapping",
    "flag_values": FLAG,
    "flag_masks": FLAG,
    "cf_role": IDENTIFIER,
}

#: Names of the variables that hold cell areas.
_AREAS = r"area_?cell[ao]?|cell_area"

#: Names of bounds, cell corners and grid mappings. These variables do not count as
#: coordinates either, even if a name such as lat_bnds suggests one.
_GRID_VARIABLES = (
    r".*_(bnds|bounds|vertices)|(bounds|vertices)_.*|grid_corner_(lon|lat)"
    r"|crs|spatial_ref"
)

#: Patterns of ``standard_name``, including the modifiers of CF's appendix C.
_STANDARD_NAMES = {
    r"(.*[ _])?(flag|binary_mask)": FLAG,
    r".* (standard_error|number_of_observations|detection_minimum)": _ANCILLARY,
    r"land_cover(_lccs)?|(soil|area|cloud|vegetation)_type|region": _CLASSES,
    r"platform_id|realization|model_level_number": IDENTIFIER,
    r"cell_thickness|coriolis_parameter|angle_of_rotation_from_east_to_[xy]": _GRID,
    r"magnitude_of_derivative_of_position_wrt_.*": _GRID,
}

# Patterns of variable names. A name is first split into words joined by "_", so that
# QualityFlag is matched as quality_flag.
_NAMES = {
    r"mapfac(_.*)?|(cos|sin)alpha(_.)?|e[123][tuvfw](_0)?|h_?fac_?[csw]": _GRID,
    r"(vol|thk)cello|[tu]area|d[xy]_?[cgtu]|(cell|grid|pixel)_(area|size|volume)": _GRID,
    r"(.*_)?(d_?time|delta_?time|time_(offset|diff|difference|delta|of_day|utc))": _TIME,
    r"(.*_)?(scan|view|obs|observation|acq|acquisition|overpass|pixel|row|utc"
    r"|measurement|meas|sample|sampling)_?time(_.*)?": _TIME,
}

#: Things that files number, as in station_id or scanline_number.
_PLACES = (
    "station|site|sample|obs|observation|record|profile|cast|point|cell|wvc|node|grid|row"
    "|col|column|line|pixel|scan|scanline|beam|orbit|cycle|pass|track|frame|time|sensor"
)

#: Patterns of names that apply only to a variable without physical units or a
#: ``standard_name``, since QC, for one, also means cloud water.
_UNITLESS_NAMES = {
    r"(.*_)?(flags?|flg|qflags?|qf|status|codes?|qa60|scl|fmask|lsm)(_.*)?": FLAG,
    r".*_q[ac](_.*)?|q[ac]_.*|(.*_)?[a-z]{0,7}mask(_.*)?|wet_(nodes|cells)": FLAG,
    r"(?!.*(air|water|soil|habitat)_qual)(.*_)?qual(ity)?(_.*)?": FLAG,
    r"(.*_)?(class|classes|classification|type|category)|lu_index": _CLASSES,
    r"(.*_)?(id|ids|uid|uuid|fid|objectid|identifier)|id_.*|index|unnamed_0": IDENTIFIER,
    rf"(.*_)?({_PLACES})_?(id|no|nr|num|number|index|idx)|station|site": IDENTIFIER,
}

#: Patterns of names that apply only if such a variable is also stored as unscaled
#: integers.
_INTEGER_NAMES = {
    r"q[ac]": FLAG,
    r"land_?(use|cover)|lulc|lccs|(soil|veg|rock)_?type?|ivgtyp|isltyp": _CLASSES,
    r"(?!.*(leaf|veg|uv|heat|chill|drought|fire|qual|air|water|snow)).*_(index|idx)": (
        IDENTIFIER
    ),
}

#: Patterns for the start of a ``long_name`` or a ``description``.
_DESCRIPTIONS = {
    r"map scale factor|coriolis|curvilinear coordinate metric|angle between xi": _GRID,
    r"local (co)?sine of map rotation|(grid[ -])?cell (area|width|length|volume)": _GRID,
    r"(nodes|elements) surrounding": _GRID,
    r"time (difference|offset) from|time of (the )?(observation|measurement)": _TIME,
    r"(.* )?quality (check|control|flag|level|indicator)|(.* )?(status|qc) flag": FLAG,
}

#: Values of ``units`` that mean "no physical units".
_NO_UNITS = (
    r"1?|-+|none|n/?a|null|(unit|dimension)less|no[ _]units?|flags?|bit.*|class.*"
)
#: Standard names of categorical variables.
_CATEGORIES = (
    r"(.*_)?(flag|type|class|classification|category|mask|phase)|land_cover.*|region"
)


def auxiliaries(ds: xr.Dataset) -> Iterator[tuple[Hashable, str, str]]:
    """Yield ``(name, kind, reason)`` for each auxiliary variable.

    An auxiliary is bookkeeping that must not be taken for a coordinate either. Another
    variable's attribute points to it, or it carries a marker attribute, or it is named
    like bounds, cell areas or a grid mapping.
    """
    for name, variable in ds.variables.items():
        for pointer, kind in _POINTERS.items():
            # A name with a space in it can be pointed to only by the whole attribute.
            whole = attribute(variable, pointer)
            named = [whole] if whole in ds.variables else named_in(variable, pointer)
            for other in set(named) - {name}:
                yield other, kind, f"{name!r} names it in its {pointer}"
        markers = [marker for marker in _MARKERS if marker in variable.attrs]
        if markers and not has_reserved_codes(name, variable):
            yield name, _MARKERS[markers[0]], f"it has the attribute {markers[0]}"
        elif is_area(name, variable) or matches(_GRID_VARIABLES, name):
            yield name, _GRID, "it describes the grid, by its name or standard_name"


def bookkeeping(name: Hashable, variable: xr.Variable) -> tuple[str, str] | None:
    """Recognise a bookkeeping variable by its name, standard name or description.

    Returns ``(kind, reason)``, or None if no rule matches.
    """
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[\W_]+", "_", str(name)).strip("_")
    standard = attribute(variable, "standard_name")
    # A variable with a standard name is judged by that, and not by the rules for
    # unitless names.
    unitless = not standard and not has_units(variable)
    stored = variable.encoding.get("dtype", variable.dtype)
    plain = unitless and "int" in str(stored) and not _is_scaled(variable)
    described = attribute(variable, "long_name") or attribute(variable, "description")
    rules = [
        (_STANDARD_NAMES, standard, "standard_name"),
        (_NAMES, words, "name"),
        (_UNITLESS_NAMES if unitless else {}, words, "name"),
        (_INTEGER_NAMES if plain else {}, words, "name"),
        (_descriptions(unitless), "" if standard else described, "description"),
    ]
    for table, text, label in rules:
        for pattern, kind in table.items():
            if matches(pattern, text):
                return kind, f"its {label} shows that it is no field ({kind})"
    return None


def _descriptions(unitless: bool) -> dict[str, str]:
    """Return the rules for descriptions; the rule for flags only if ``unitless``."""
    return {
        f"({x}).*": kind
        for x, kind in _DESCRIPTIONS.items()
        if unitless or kind != FLAG
    }


def describes_the_grid(kind: str) -> bool:
    """Whether a kind of bookkeeping variable belongs to the grid, and not to one time."""
    return kind in (_GRID, "bounds", "grid mapping")


def has_units(variable: xr.Variable) -> bool:
    """Whether a variable states physical units."""
    return not matches(_NO_UNITS, attribute(variable, "units"))


def _is_scaled(variable: xr.Variable) -> bool:
    return attribute(variable, "scale_factor") not in ("", "1", "1.0")


def has_reserved_codes(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a physical quantity whose ``flag_values`` mark missing data.

    An example is a sea-ice concentration with a special code for land. Such a variable
    is a field, and not a flag.
    """
    if "flag_values" not in variable.attrs or "flag_masks" in variable.attrs:
        return False
    # True categories are numbered from 0 or 1, whereas reserved codes are not.
    codes = re.findall(r"-?\d+\.?\d*", str(variable.attrs["flag_values"]))
    standard = attribute(variable, "standard_name")
    if {0, 1} & set(map(float, codes)) or matches(
        _CATEGORIES, standard.replace(" ", "_")
    ):
        return False
    quantity = standard or has_units(variable)
    return bool(quantity or _is_scaled(variable)) and not bookkeeping(name, variable)


def only_grid_mapping(coords: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """Return ``[name]`` if just one scalar coordinate is a grid mapping, else ``[]``."""
    keys = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    held = [name for name, x in coords.items() if not x.ndim and keys & x.attrs.keys()]
    return held if len(held) == 1 else []


def is_mask(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable's name or standard name suggests a land/sea mask or the like."""
    labels = f"{name} {attribute(variable, 'standard_name')}"
    return matches(r".*(mask|msk|land|lsm|sftlf|sftof|wet_|kmt|mbathy).*", labels)


def named_area(variable: xr.Variable) -> str | None:
    """Return the name of the cell-area variable in ``cell_measures``, if there is one."""
    named = re.search(r"area:\s*(\S+)", attribute(variable, "cell_measures"))
    return named and named[1]


def is_area(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds the areas of cells."""
    return attribute(variable, "standard_name") == "cell_area" or matches(_AREAS, name)

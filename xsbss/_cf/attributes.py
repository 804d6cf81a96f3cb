"""Small helpers that read a variable's CF attributes and tell its kind of values."""

import re

import cftime
import xarray as xr


def attribute(variable: xr.Variable, name: str) -> str:
    """Return an attribute as text, from ``attrs`` or else ``encoding``; "" if absent."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def matches(pattern: str, text: object) -> bool:
    """Whether the whole of a text, in lower case, matches a regular expression."""
    return re.fullmatch(pattern, str(text).strip().lower()) is not None


def named_in(variable: xr.Variable, pointer: str) -> list[str]:
    """Return the names of the variables that an attribute such as ``bounds`` points to.

    Examples
    --------
    >>> attrs = {"grid_mapping": "osgb: x y wgs84: lat lon", "formula_terms": "a: ap b: b"}
    >>> [named_in(xr.Variable((), 0, attrs), pointer) for pointer in attrs]
    [['osgb', 'wgs84'], ['ap', 'b']]
    """
    words = re.sub(r"\s*:\s*", ": ", attribute(variable, pointer)).split()
    keys = [word[:-1] for word in words if word.endswith(":")]
    # In its extended form (CF, section 5.6), each mapping is followed by coordinates.
    if pointer == "grid_mapping" and keys:
        return keys
    return [word for word in words if not word.endswith(":")]


def holds_dates(variable: xr.Variable) -> bool:
    """Whether the values are datetime64 or cftime dates."""
    if variable.dtype.kind != "O" or not variable.size:
        return bool(variable.dtype.kind == "M")
    return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)


def grows_downwards(name: object, coordinate: xr.Variable) -> bool:
    """Whether a coordinate is a depth or a pressure (CF, section 4.3)."""
    if positive := attribute(coordinate, "positive"):
        return matches("down", positive)
    pressure = matches(
        r"[hk]?pa|(m|milli|d|deci)?bars?|mb", attribute(coordinate, "units")
    )
    deep = matches(r".*depth.*", f"{name} {attribute(coordinate, 'standard_name')}")
    return pressure or (deep and bool((coordinate >= 0).all()))

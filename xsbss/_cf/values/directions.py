"""Recognise compass directions, in which 359° lies next to 1°."""

from collections.abc import Hashable, Mapping
from typing import Any

from xsbss._cf.attributes import matches
from xsbss._cf.values.units import conversion

_STANDARD_NAMES = (
    r".*_(from|to)_direction(_.*)?|direction_of_.*|.*azimuth_angle|.*_course"
)
#: Words that show a direction in the name or description of an angle.
_WORDS = r".*(dir|azimuth|aspect|heading|bearing|course|phase|\b(m?wd|dd)\d*\b).*"
#: Names that show a direction although there are no units, as in a table.
_NAMES = (
    r"m?wd|drct|(w|wind|wnd|wave|swell|current)_?dir(ection)?(_.*|\d+)?|azimuth|aspect"
)


def full_turn(name: Hashable, attrs: Mapping[Any, Any]) -> float | None:
    """Return a full turn in the units of a direction; None for any other variable.

    Examples
    --------
    >>> [full_turn(x, {"units": "degree"}) for x in ("wind_dir", "slope")]
    [360.0, None]
    """
    units, standard = (
        str(attrs.get(x, "")).strip() for x in ("units", "standard_name")
    )
    named = matches(_STANDARD_NAMES, standard)
    if not units:
        return 360.0 if named or matches(_NAMES, str(name).replace(" ", "_")) else None
    # Directions are often "degrees from north" or "degrees clockwise".
    degrees = (
        1.0 if matches(r"deg.*(north|true|wise).*", units) else conversion(units, "deg")
    )
    described = f"{name} {attrs.get('long_name', '')}".replace("_", " ")
    if degrees is None or not (named or matches(_WORDS, described)):
        return None
    return 360 / degrees

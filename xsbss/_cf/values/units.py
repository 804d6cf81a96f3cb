"""Compare two strings of units, written in the grammar of UDUNITS or pint."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache

from xsbss._checks import warn

#: The known units. Each key lists the spellings of one unit, any of which may take a
#: prefix. Each value defines it by other units, or is "" for a base unit.
_UNITS = {
    "m meter metre": "",
    "g gram": "",
    "s sec second": "",
    "K kelvin degk degreek": "",
    "A ampere": "",
    "mol mole": "",
    "rad radian": "",
    "min minute": "60 s",
    "h hr hour": "3600 s",
    "d day": "86400 s",
    "yr year": "31556926 s",
    "Hz hertz": "s-1",
    "N newton": "kg m s-2",
    "Pa pascal": "N m-2",
    "bar": "1e5 Pa",
    "mb": "100 Pa",
    "atm atmosphere": "101325 Pa",
    "mmhg torr": "133.3224 Pa",
    "inhg": "3386.389 Pa",
    "J joule": "N m",
    "W watt": "J s-1",
    "S siemens": "A2 W-1",
    "L l liter litre": "1e-3 m3",
    "mM": "mol m-3",
    "uM µM μM": "1e-3 mol m-3",
    "nM": "1e-6 mol m-3",
    "t tonne": "1000 kg",
    "ha hectare": "1e4 m2",
    "gpm": "m",
    "micron": "1e-6 m",
    "in inch inches": "0.0254 m",
    "ft foot feet": "0.3048 m",
    "mi mile": "1609.344 m",
    "mph": "mi h-1",
    "kph": "km h-1",
    "kt kts kn knot": "1852 m h-1",
    "deg degree ° degreetrue degreet": f"{math.pi / 180} rad",
    "% percent percentage pct": "0.01",
    "permil permille ‰": "0.001",
    "ppm ppmv": "1e-6",
    "ppb ppbv": "1e-9",
    "fraction dimensionless unitless none nondimensional": "1",
}
#: For each spelling, the unit's first spelling and its definition.
_DEFINITIONS = {
    word: (words.split()[0], x) for words, x in _UNITS.items() for word in words.split()
}
#: The spellings by their lower case, for matching in any letter case.
_FOLDED = {word.lower(): word for word in reversed(_DEFINITIONS)}

#: The spellings of each SI prefix, and its power of ten.
_PREFIXES = {
    "p pico": -12,
    "n nano": -9,
    "u µ μ micro": -6,
    "m milli": -3,
    "c centi": -2,
    "d deci": -1,
    "da deca deka": 1,
    "h hecto": 2,
    "k kilo": 3,
    "M mega": 6,
    "G giga": 9,
}

#: Temperature scales, each with the size of its degree and its zero point, in kelvin.
_TEMPERATURES = {
    r"(degrees?|deg|°)?(c|celsius|celcius|centigrade)|℃": (1.0, 273.15),
    r"(degrees?|deg|°)?(f|fahrenheit)|℉": (5 / 9, 459.67 * 5 / 9),
    r"(degrees?|deg|°)?(k|kelvins?)": (1.0, 0.0),
}

#: Units that are rightly written in capitals alone, such as megawatts.
_LARGE_UNITS = r"[MG][WJLN]"

_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴·×−", "-01234  -")
_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?"
#: One token: a slash or "per"; an opening bracket; or a number, a word or a closing
#: bracket, with an optional exponent.
_TOKEN = re.compile(
    rf"\s*(?:(/|per\b)|(\()|(?:({_NUMBER})|([^\W\d]+|[%°‰])|(\)))(?:\^?([-+]?\d+))?)"
)


@dataclass(frozen=True)
class _Unit:
    """A parsed unit: a scale factor times a product of powers of base units."""

    scale: float
    #: ``(base unit, exponent)`` pairs. An unknown word counts as a base unit,
    #: ``<word>``.
    powers: frozenset[tuple[str, int]] = frozenset()
    #: The zero point in kelvin, for a temperature scale.
    zero: float = 0.0

    def times(self, other: _Unit, power: int) -> _Unit:
        """Multiply this unit by ``other`` to the given power."""
        powers = Counter(dict(self.powers))
        powers.update({base: n * power for base, n in other.powers})
        kept = frozenset((base, n) for base, n in powers.items() if n)
        return _Unit(self.scale * other.scale**power, kept)

    def equals(self, other: _Unit) -> bool:
        alike = self.powers == other.powers and self.zero == other.zero
        return alike and math.isclose(self.scale, other.scale, rel_tol=1e-4)

    @property
    def unknown(self) -> set[tuple[str, int]]:
        """The ``(word, exponent)`` pairs of the words that were not recognised."""
        return {x for x in self.powers if x[0] not in _DEFINITIONS}


def same_units(first: str, second: str) -> bool | None:
    """Say whether two strings mean the same units; None if that cannot be told.

    Examples
    --------
    >>> [same_units("m/s", x) for x in ("m s**-1", "knots", "beaufort")]
    [True, False, None]
    """
    if first.split() == second.split():
        return True
    a, b = _parse(first), _parse(second)
    if a is None or b is None or a.unknown != b.unknown:
        return None
    if a.equals(b):
        # Capitals were read as small letters, so the M of "MW M-2" may have meant mega.
        megas, millis = (
            set(re.findall(rf"\b{m}([A-Z][a-z]?)\b", f"{first} {second}")) for m in "Mm"
        )
        return None if megas & millis else True
    # Two cases stay undecided: rain as a depth or as a mass of water per area, and
    # salinity in units of 1 or of 0.001.
    water = _Unit(1e6, frozenset({("g", 1), ("m", -3)}))
    if any(a.times(water, power).equals(b) for power in (1, -1)):
        return None
    return None if {*_as_number(first), *_as_number(second)} == {1, 0.001} else False


def conversion(units: str, to: str) -> float | None:
    """Return the factor that converts values from ``units``; None if no factor does.

    Examples
    --------
    >>> [conversion(x, "km") for x in ("metres", "dbar", "")]
    [0.001, None, None]
    """
    a, b = _parse(units), _parse(to)
    if a is None or b is None or (a.powers, a.zero) != (b.powers, b.zero):
        return None
    return a.scale / b.scale


def _as_number(units: str) -> list[float]:
    """Return ``[number]`` if the units are just a number, and otherwise ``[]``."""
    return [float(units)] if re.fullmatch(_NUMBER, units.strip()) else []


def require_same_units(
    name: Hashable, found: tuple[str, str], expected: tuple[str, str]
) -> None:
    """Raise if two units differ, and warn if that cannot be told.

    ``found`` and ``expected`` are each ``(units, where they come from)``.
    """
    same = same_units(found[0], expected[0])
    told = f"{name!r} is in {found[0]!r} in {found[1]}, but in {expected[0]!r} in {expected[1]}"
    if same is None:
        warn(f"{told}. Check that these are the same units.")
    elif not same:
        raise ValueError(
            f"{told}. Convert the values, and set their attribute units to "
            f"{expected[0]!r}."
        )


@cache
def _parse(text: str) -> _Unit | None:
    """Parse a string of units; None if it is empty or malformed."""
    squeezed = re.sub(r"[\s_.]", "", text).lower()
    for pattern, (scale, zero) in _TEMPERATURES.items():
        if re.fullmatch(pattern, squeezed):
            return _Unit(scale, frozenset({("K", 1)}), zero)
    if squeezed in ("(0-1)", "0-1", "-"):
        return _Unit(1.0)
    # Old files write units in capitals, where the M of M/S does not mean mega.
    if text.isupper() and len(text) > 1 and not re.fullmatch(_LARGE_UNITS, text):
        text = text.lower()
    text = re.sub(
        r"\s*(\*\*|\^)\s*[({]?([-+]?\d+)[)}]?", r"^\2", text.translate(_SUPERSCRIPTS)
    )
    text = re.sub(r"(?i)(deg(rees?)?|°)[\s_]*(c|celsius|k|kelvin)\b", "K", text)
    text = re.sub(r"(?i)(degree)s?[\s_](t|true)\b", r"\1\2", text)
    text = re.sub(r"[*_]|\.(?!\d)", " ", text).strip()
    try:
        return _product(text) if text else None
    except (OverflowError, ZeroDivisionError):
        return None


def _product(text: str) -> _Unit | None:
    """Parse a product of units; None if malformed. A slash divides by one factor only."""
    outer: list[tuple[_Unit, int]] = []
    unit, sign, at = _Unit(1.0), 1, 0
    while at < len(text):
        if not (token := _TOKEN.match(text, at)):
            return None
        at, (slash, opens, number, word, closes, power) = token.end(), token.groups()
        if slash:
            sign = -1
            continue
        if opens:
            outer.append((unit, sign))
            unit, sign = _Unit(1.0), 1
            continue
        if closes and not outer:
            return None
        if closes:
            factor, (unit, sign) = unit, outer.pop()
        else:
            factor = _Unit(float(number)) if number else _word(word)
        unit, sign = unit.times(factor, sign * int(power or 1)), 1
    return None if outer else unit


def _word(word: str) -> _Unit:
    """Parse one unit with any prefix: as written, or else ignoring case and a plural s."""
    lower = word.lower()
    plural = [lower.removesuffix("s")] * (len(word) > 3)
    for spelling, known in (word, {}), *((x, _FOLDED) for x in [lower, *plural]):
        for prefixes, exponent in {"": 0, **_PREFIXES}.items():
            for prefix in prefixes.split() or [""]:
                rest = spelling.removeprefix(prefix)
                rest = known.get(rest, rest)
                if spelling.startswith(prefix) and rest in _DEFINITIONS:
                    base, definition = _DEFINITIONS[rest]
                    unit = _product(definition) if definition else None
                    unit = unit or _Unit(1.0, frozenset({(base, 1)}))
                    return _Unit(10.0**exponent).times(unit, 1)
    return _Unit(1.0, frozenset({(f"<{lower}>", 1)}))

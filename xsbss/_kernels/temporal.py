"""Kernels over time, and the parsing of durations such as ``"6h"``."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._checks import real_number, whole_number
from xsbss._kernels.base import LagKernel, Timing
from xsbss._kernels.spatial import GAUSS_CUTOFF, gauss_weight, set_fields

Duration: TypeAlias = str | datetime.timedelta | np.timedelta64

# Months and years are left out on purpose: they have no fixed length.
_UNITS = {
    604800.0: ("w", "week", "weeks"),
    86400.0: ("d", "day", "days"),
    3600.0: ("h", "hr", "hrs", "hour", "hours"),
    60.0: ("min", "mins", "minute", "minutes"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    1e-3: ("msec", "millisecond", "milliseconds"),
}
SECONDS_IN = {name: seconds for seconds, names in _UNITS.items() for name in names}
_AMOUNT = r"\s*(\d+(?:\.\d+)?)\s*([A-Za-z]+)\s*"

#: The rounding error that is tolerated when a duration is divided by the time step.
_SLACK = 1e-6

#: The most lags in one kernel, since each is summed over all the data.
MOST_LAGS = 10_000


def format_duration(seconds: float) -> str:
    """Write seconds as whole days, hours or minutes if possible, such as ``"6h"``."""
    for unit, name in (86400, "D"), (3600, "h"), (60, "min"):
        if seconds % unit == 0:
            return f"{seconds / unit:.0f}{name}"
    return np.format_float_positional(seconds, precision=9, trim="-") + "s"


def seconds_in(text: str) -> float:
    """Parse a duration such as ``"6h"`` into seconds."""
    amounts = re.findall(_AMOUNT, text) if re.fullmatch(f"({_AMOUNT})+", text) else []
    # Only lower-case "ms" is milliseconds, since "MS" is pandas' month start.
    amounts = [(n, "msec" if unit == "ms" else unit.lower()) for n, unit in amounts]
    if not amounts or any(unit not in SECONDS_IN for _, unit in amounts):
        raise ValueError(
            f"{text!r} is not a fixed duration such as '6h', '30min' or '2D'. Months "
            "and years vary in length: count them in steps, as in Lag(1)."
        )
    return sum(float(number) * SECONDS_IN[unit] for number, unit in amounts)


def _checked(name: str, lag: float | Duration) -> float | str:
    """Check a lag, and return it as a number of steps or as the text of a duration."""
    if isinstance(lag, np.timedelta64):
        if np.datetime_data(lag.dtype)[0] in ("Y", "M", "generic"):
            raise ValueError(
                f"{lag!r} has no fixed length: count it in steps, as in Lag(1)."
            )
        lag = datetime.timedelta(seconds=float(lag / np.timedelta64(1, "s")))
    if isinstance(lag, datetime.timedelta):
        lag = format_duration(real_number(name, lag.total_seconds(), least=0))
    if isinstance(lag, str):
        seconds_in(lag)
        return str(lag)
    return real_number(name, lag, least=0)


def _steps(kernel: LagKernel, lag: float | Duration, timing: Timing) -> float:
    """Convert a checked lag to time steps, which need not be whole."""
    if not isinstance(lag, str):
        return real_number("lag", lag)
    if timing.seconds is None:
        raise ValueError(
            f"{kernel!r} is a duration, but the time steps have no known, fixed "
            "length (months, years or plain numbers). Count steps, as in Lag(1)."
        )
    return seconds_in(lag) / timing.seconds


def _between(kernel: LagKernel, inner: float, outer: float, timing: Timing) -> range:
    """Return the whole lags with ``inner < lag <= outer``, up to the record's span."""
    first, last = (min(math.floor(x + _SLACK), timing.span) for x in (inner, outer))
    if last - first > MOST_LAGS:
        raise ValueError(
            f"{kernel!r} spans {last - first:,} lags of this record, and the limit is "
            f"{MOST_LAGS:,}, since each is summed over all the data. Use a shorter one, "
            "or resample to a longer step."
        )
    return range(first + 1, last + 1)


@dataclass(frozen=True, repr=False)
class Lag(LagKernel):
    """Pairs of samples exactly ``k`` time steps apart.

    A lag counts steps of the time axis, not positions in the array, so nothing
    is paired across a gap.

    Parameters
    ----------
    k : int, str or timedelta
        Steps, or a fixed duration such as ``"6h"`` or ``"2D"``. Months and years
        have no fixed length: count them in steps.

    Examples
    --------
    >>> from xsbss import Lag, Ring
    >>> [Lag(1), Ring(0, 300) * Lag("6h")]
    [Lag(1), Ring(0, 300) * Lag('6h')]
    """

    k: int | Duration

    def __post_init__(self) -> None:
        if isinstance(self.k, Duration):
            set_fields(self, k=_checked("Lag's k", self.k))
        else:
            set_fields(self, k=whole_number("Lag's k", self.k, least=0))

    def __repr__(self) -> str:
        return f"Lag({self.k!r})"

    def _lags(self, timing: Timing) -> dict[int, float]:
        steps = _steps(self, self.k, timing)
        if abs(steps - round(steps)) > _SLACK * steps:
            step = format_duration(timing.seconds or 0)
            raise ValueError(
                f"{self!r} is not a whole number of the data's {step} time steps. "
                f"Use a multiple of {step}, or count steps, as in Lag(1)."
            )
        return {round(steps): 1.0} if round(steps) <= timing.span else {}


@dataclass(frozen=True, repr=False)
class LagRing(LagKernel):
    """Pairs of samples with ``inner < |lag| <= outer``.

    Parameters
    ----------
    inner, outer : float, str or timedelta
        Steps, or fixed durations as for :class:`Lag`.

    Examples
    --------
    Lags 1, 2 and 3 in one matrix:

    >>> from xsbss import LagRing
    >>> LagRing(0, 3)
    LagRing(0, 3)
    """

    inner: float | Duration
    outer: float | Duration

    def __post_init__(self) -> None:
        inner = _checked("LagRing's inner lag", self.inner)
        outer = _checked("LagRing's outer lag", self.outer)
        set_fields(self, inner=inner, outer=outer)
        low, high = (seconds_in(x) if isinstance(x, str) else x for x in (inner, outer))
        if isinstance(inner, str) == isinstance(outer, str) and high <= low:
            raise ValueError(
                f"{self!r} is empty: give the inner lag first, and a larger outer one."
            )

    def __repr__(self) -> str:
        return f"LagRing({self.inner!r}, {self.outer!r})"

    def _lags(self, timing: Timing) -> dict[int, float]:
        inner, outer = (_steps(self, x, timing) for x in (self.inner, self.outer))
        return dict.fromkeys(_between(self, inner, outer, timing), 1.0)


@dataclass(frozen=True, repr=False)
class _LagRadius(LagKernel):
    """The base of the lag kernels whose only argument is a radius."""

    radius: float | Duration

    def __post_init__(self) -> None:
        radius = _checked(f"{type(self).__name__}'s radius", self.radius)
        set_fields(self, radius=radius)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.radius!r})"


class LagBall(_LagRadius):
    """Pairs of samples with ``|lag| <= radius``, lag 0 included.

    Parameters
    ----------
    radius : float, str or timedelta
        Steps, or a fixed duration as for :class:`Lag`.

    Examples
    --------
    >>> from xsbss import LagBall, Shift
    >>> Shift(1) * LagBall("1D")
    Shift(1) * LagBall('1D')
    """

    def _lags(self, timing: Timing) -> dict[int, float]:
        radius = _steps(self, self.radius, timing)
        return dict.fromkeys(_between(self, -1, radius, timing), 1.0)


class LagGauss(_LagRadius):
    """A smooth :class:`LagBall`, with the weights of :class:`Gauss` over ``|lag|``.

    Parameters
    ----------
    radius : float, str or timedelta
        Steps, or a fixed duration as for :class:`Lag`.

    Examples
    --------
    >>> from xsbss import LagGauss
    >>> LagGauss(2.5)
    LagGauss(2.5)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if _steps(self, self.radius, Timing(1.0, 0)) == 0:
            raise ValueError("LagGauss needs a radius above 0.")

    def _lags(self, timing: Timing) -> dict[int, float]:
        radius = _steps(self, self.radius, timing)
        lags = _between(self, -1, GAUSS_CUTOFF * radius, timing)
        weights = gauss_weight(np.array(lags) / radius)
        return dict(zip(lags, weights.tolist(), strict=True))

"""Describing a series by its time scale or its period (docs/methods.md, "Modes")."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._fit.steps import SHORT
from xsbss._typing import Floats, Ints

#: A series is called a trend if a straight line holds over this share of its variance.
_TREND = 0.5
#: An oscillation's autocorrelation falls below minus this, and then returns above it.
_SWING = 0.2
#: It must also return to this many of its standard errors, or red noise would seem to.
_ERRORS = 3

#: The length in seconds of each unit in which a time is written.
YEAR = 365.25 * 86400
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_UNITS_BY_MONTH = {"month": YEAR / 12, "year": YEAR}


class Rhythm(NamedTuple):
    """How a series changes in time."""

    #: "trend", "period", or "memory" for a series that only persists for some time.
    kind: str
    #: The period or the time, in steps.
    steps: float


def rhythm_of(series: Floats, steps: Ints) -> Rhythm:
    """Describe a series ``(replicate, time)``, which may have NaN, at increasing ``steps``."""
    observed = np.isfinite(series)
    times = np.broadcast_to(steps, series.shape)[observed]
    long = len(steps) > SHORT and np.ptp(times)
    if long and np.corrcoef(times, series[observed])[0, 1] ** 2 > _TREND:
        return Rhythm("trend", np.inf)
    r = _autocorrelation(series, steps)
    if period := _period(r, int(observed.sum())):
        return Rhythm("period", period)
    # The area under the autocorrelation, up to where it first reaches 0. Unlike the lag at
    # which it falls to 1/e, this sees a slow part beneath noise.
    return Rhythm("memory", float(r[np.minimum.accumulate(r) > 0].sum() - 1 / 2))


def _autocorrelation(series: Floats, steps: Ints) -> Floats:
    """Return the autocorrelation at lags from 0 to half the number of times.

    It is interpolated at lags that have few pairs, as between the winters of a record.
    """
    longest = len(steps) // 2
    # Shortening a gap that no lag crosses changes nothing, and saves memory.
    places = np.append(0, np.cumsum(np.minimum(np.diff(steps), longest + 1)))
    both = np.zeros((2, len(series), places[-1] + 1))
    both[..., places] = np.nan_to_num(series), np.isfinite(series)
    size = scipy.fft.next_fast_len(both.shape[-1] + longest)
    power = (np.abs(np.fft.rfft(both, size)) ** 2).sum(axis=1)
    sums, pairs = np.fft.irfft(power, size)[:, : longest + 1]
    known = np.flatnonzero(pairs > pairs[0] / 10)
    covariances = np.interp(np.arange(known[-1] + 1), known, sums[known] / pairs[known])
    return np.asarray(covariances / covariances[0])


def _period(r: Floats, count: int) -> float | None:
    """Return the lag of the autocorrelation's first clear return, or None if it has none.

    ``count`` is the number of values in the series.
    """
    negative = r < 0
    # The lags at which the first trough begins, the first return begins, and it ends.
    turns = [*np.flatnonzero(negative[1:] != negative[:-1]) + 1, len(r)]
    if len(turns) < 3:
        return None
    down, up, end = turns[:3]
    peak = up + int(r[up:end].argmax())
    # Bartlett's (1946) standard error, if the correlation ended where it first reaches 0.
    error = np.sqrt((2 * (r[:down] ** 2).sum() - 1) / count)
    clear = r[down:up].min() < -_SWING and r[peak] > max(_SWING, _ERRORS * error)
    if not clear or peak == len(r) - 1:
        return None
    before, top, after = r[peak - 1 : peak + 2]  # A parabola places it between steps.
    return float(peak + (before - after) / (2 * (before - 2 * top + after)))


def step_seconds(label: str, seconds: float | None) -> float | None:
    """Return the mean length of a time step with the given label; None if it has no unit."""
    found = re.fullmatch(r"([\d.]+)(?:/(\d+))? (month|year)s?", label)
    if seconds or not found:
        return seconds
    return float(found[1]) / int(found[2] or 1) * _UNITS_BY_MONTH[found[3]]


def in_words(rhythm: Rhythm, seconds: float | None) -> str:
    """Write a rhythm, as in "8.5 months" or "period 12 hours", given a step's length."""
    if rhythm.kind == "trend":
        return "trend"
    amount, unit = max(rhythm.steps, 1), "step"
    if seconds is not None:
        units, total = _UNITS | _UNITS_BY_MONTH, amount * seconds
        # The largest unit of which there are two or more, or in which the step is counted.
        fitting = [x for x in units if total >= 2 * units[x] or seconds >= units[x]]
        unit = fitting[-1] if fitting else "second"
        amount = total / units[unit]
    number = f"{amount:.2g}" if amount < 9.95 else f"{amount:.0f}"
    start = "period " if rhythm.kind == "period" else "under " * (rhythm.steps < 1)
    return f"{start}{number} {unit}{'s' * (number != '1')}"

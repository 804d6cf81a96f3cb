"""The argument ``anomalies=``: the recipe for a baseline, as users give it."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from xsbss._anomalies.period import period_ends
from xsbss._checks import one_of, whole_number
from xsbss._messages import Message

Grouping: TypeAlias = Literal["mean", "season", "month", "dayofyear", "hour"]
GROUPINGS: tuple[Grouping, ...] = get_args(Grouping)

#: The highest harmonic has a period of two days, the shortest that daily data resolve.
_MOST_HARMONICS = 182


@dataclass(frozen=True, repr=False)
class Anomalies:
    """What to subtract from each site's series before the fit: its baseline.

    The baseline is one least-squares fit of all the parts together, for each site and
    variable over its finite values. ``anomalies="month"`` is short for
    ``anomalies=Anomalies("month")``.

    Parameters
    ----------
    by : {"mean", "season", "month", "dayofyear", "hour"}
        A mean over all times, or one for each calendar group.
    harmonics : int
        Also a smooth annual cycle: cosines and sines of 1 to this many cycles a year.
        Three suit daily or weekly data.
    trend : bool
        Also a straight line in time. :attr:`Model.trend` holds the slopes.
    period : slice, optional
        Fit the baseline to these times only, and subtract it from all. Both ends are
        included, as in ``ds.sel(time=slice("1991", "2020"))``.

    Examples
    --------
    >>> from xsbss import Anomalies
    >>> Anomalies("month", trend=True, period=slice("1991", "2020"))
    Anomalies('month', trend=True, period=slice('1991', '2020'))
    >>> Anomalies("hour", harmonics=3).harmonics
    3
    """

    by: Grouping = "mean"
    _: KW_ONLY
    harmonics: int = 0
    trend: bool = False
    period: slice | None = None

    def __post_init__(self) -> None:
        one_of("by", self.by, GROUPINGS)
        harmonics = whole_number("harmonics", self.harmonics, least=0)
        if harmonics > _MOST_HARMONICS:
            raise ValueError(
                f"harmonics must be at most {_MOST_HARMONICS}, not {harmonics}. A few "
                "make a smooth cycle; for a mean of each day, use by='dayofyear'."
            )
        if not isinstance(self.trend, bool | np.bool_):
            raise TypeError(f"trend must be True or False, not {self.trend!r}.")
        ends = period_ends(self.period)
        object.__setattr__(self, "by", str(self.by))
        object.__setattr__(self, "harmonics", harmonics)
        object.__setattr__(self, "trend", bool(self.trend))
        object.__setattr__(self, "period", ends and slice(*ends))

    def __hash__(self) -> int:
        return hash((self.by, self.harmonics, self.trend, period_ends(self.period)))

    def __repr__(self) -> str:
        arguments = [repr(self.by)]
        arguments += [f"harmonics={self.harmonics}"] * bool(self.harmonics)
        arguments += ["trend=True"] * self.trend
        if self.period is not None:
            arguments.append(
                f"period=slice({self.period.start!r}, {self.period.stop!r})"
            )
        return f"Anomalies({', '.join(arguments)})"


def as_anomalies(value: object) -> Anomalies | None:
    """Check the argument ``anomalies=``, and expand the name of a grouping to a recipe."""
    if value is None or isinstance(value, Anomalies):
        return value
    if not isinstance(value, str) or value not in GROUPINGS:
        raise ValueError(
            Message(
                "{anomalies=value} is unknown; use one of {listed}, or xsbss.Anomalies "
                "for harmonics, a trend or a period.",
                listed=", ".join(map(repr, GROUPINGS)),
                value=value,
            )
        )
    return Anomalies(value)


def as_argument(anomalies: Anomalies, **changes: object) -> Message:
    """Write a recipe as the shortest ``anomalies=`` that gives it, after any ``changes``."""
    anomalies = replace(anomalies, **changes)  # type: ignore[arg-type]
    plain = anomalies == Anomalies(anomalies.by)
    return Message(
        "{anomalies=anomalies}", anomalies=anomalies.by if plain else anomalies
    )


def in_words(anomalies: Anomalies) -> str:
    """Describe a recipe for a summary."""
    count, words = anomalies.harmonics, [str(anomalies.by)]
    words += [f"{count} harmonic{'s' * (count > 1)}"] * (count > 0)
    words += ["trend"] * anomalies.trend
    if (period := anomalies.period) is not None:
        ends = ("from", period.start), ("to", period.stop)
        words.append(
            " ".join(["fitted", *(f"{a} {b}" for a, b in ends if b is not None)])
        )
    return ", ".join(words)


def reads_times(anomalies: Anomalies | None) -> bool:
    """Whether a baseline depends on the time stamps; a plain mean does not."""
    return anomalies not in (None, Anomalies())

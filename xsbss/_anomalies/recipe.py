"""Applying an ``Anomalies`` recipe to the fit's own times, and refusing what cannot work."""

from dataclasses import replace

import numpy as np

from xsbss._anomalies.anomalies import GROUPINGS, Anomalies, as_argument
from xsbss._anomalies.columns import Columns, annual_waves, required_dates
from xsbss._anomalies.date_reading import DateReading, Dates, group_labels
from xsbss._baseline.design_matrix import DesignMatrix, independence
from xsbss._cf.field import Field
from xsbss._cf.time.dates import (
    DAY,
    as_dates,
    calendar_field,
    days_in_year,
    seconds_of_day,
    years_since,
)
from xsbss._cf.time.durations import as_numbers, units_of_times
from xsbss._checks import warn
from xsbss._messages import Message
from xsbss._typing import Bools, Floats

#: Limits on ``independence``, for terms of size 1. Below the first, which is rounding,
#: the columns are dependent. Below the second, the user is warned.
_DEPENDENT, _HARDLY_INDEPENDENT = 1e-9, 1e-3

#: A user is told if more than this share of the times is alone in its group. The last
#: day of a leap year is not enough.
_MANY_ALONE = 0.02

#: A user is told if the baseline has this many times the data's own variance at some
#: time outside the period.
_WILD_LEVERAGE = 100


def columns_for(anomalies: Anomalies, field: Field) -> Columns:
    """Define the baseline's columns from the times of the data being fitted."""
    layout, frame, count = field.layout, field.frame, len(field.time_axis.steps)
    if layout.time is None:
        lack = (
            "have no time" if field.geometry.revisited else "are seldom observed twice"
        )
        raise ValueError(
            Message(
                "{anomalies=} subtracts each site's mean over time, but the sites "
                "{lack}. Leave it out.",
                lack=lack,
            )
        )
    _refuse_taken_names(anomalies, field)
    name, by = layout.time_variable, anomalies.by
    columns = Columns(anomalies, np.zeros(1, dtype=int), layout.time, name, count)
    if anomalies == Anomalies():
        return columns
    times = frame.variables.get(name)
    if (
        by == "mean"
        and not anomalies.harmonics
        and (times is None or as_dates(times) is None)
    ):
        return _without_dates(columns, field)
    stamps = required_dates(anomalies, frame, name)
    columns = replace(columns, reading=DateReading.of(by, frame, name, stamps))
    dates, inside = columns.dates(frame, name), _required_period(columns, field)
    year = int(calendar_field(dates.middles[:1], "year")[0])
    if anomalies.trend:
        middle = float(years_since(year, dates.middles[inside]).mean())
        columns = replace(columns, start=year, middle=middle)
    if anomalies.harmonics:
        usual = seconds_of_day(dates.middles).mean()
        columns = replace(
            columns, time_of_day=float(usual), days=int(days_in_year(stamps))
        )
    return replace(columns, labels=np.unique(group_labels(by, dates.grouped[inside])))


def _refuse_taken_names(anomalies: Anomalies, field: Field) -> None:
    """Raise if the data already use a name that the climatology needs for a dimension."""
    layout = field.layout
    for name in {anomalies.by, "dayofyear" if anomalies.harmonics else "mean"} - {
        "mean"
    }:
        if name in layout.dims + layout.stack + layout.variables:
            raise ValueError(
                Message(
                    "{recipe} needs that name, {name!r}, for its climatology, but the "
                    "data use it. Rename theirs, as with {ds}.rename({name}='{name}_').",
                    recipe=as_argument(anomalies),
                    name=name,
                )
            )


def _without_dates(columns: Columns, field: Field) -> Columns:
    """Set the trend's origin and step, for times that are plain numbers or only counted."""
    columns, steps = replace(columns, step=1.0), field.time_axis.steps
    if columns.name is not None:
        variable = field.frame.variables[columns.name]
        times = as_numbers(variable.values)
        columns = replace(columns, units=units_of_times(variable))
        regular = not field.time_axis.irregular and len(times) > 1
        step = float(np.ptp(times) / steps.max()) if regular else 1.0
        columns = replace(columns, start=float(times.min()), step=step, regular=regular)
        steps = steps if regular else times - times.min()
    return replace(
        columns, middle=float(steps[_required_period(columns, field)].mean())
    )


def _required_period(columns: Columns, field: Field) -> Bools:
    """Return which times lie in the base period; raise if none does."""
    inside = columns.in_period(field.frame)
    if not inside.any():
        times = field.frame.variables[columns.name]
        values = times.values if (dates := as_dates(times)) is None else dates
        first, last = (str(x)[:19] for x in (values.min(), values.max()))
        raise ValueError(
            Message(
                "The period of {recipe} holds no data: {name!r} runs from {first} to "
                "{last}. Choose a period within that, the earlier end first.",
                recipe=as_argument(columns.anomalies),
                name=columns.name,
                first=first,
                last=last,
            )
        )
    return inside


def design_for(columns: Columns, field: Field, *, advise: bool = False) -> DesignMatrix:
    """Return the design matrix at a field's times, in the order in which the data hold them.

    Raises if the columns are too many or are dependent. With ``advise``, also warns of
    a baseline that can be fitted but will mislead.
    """
    anomalies, sizes = columns.anomalies, field.values[0].sizes
    count = len(field.time_axis.steps)
    times, _ = columns.at(field.frame, sizes)
    groups = np.broadcast_to(times.groups, count)
    smooth = np.broadcast_to(times.smooth, (count, times.smooth.shape[1]))
    inside = np.ones(count, bool)
    if anomalies.period is not None:
        inside = _required_period(columns, field)
    size, terms = len(columns.labels), smooth.shape[1]
    # Times outside the period are left even by a baseline that fits those in it exactly.
    if size + terms > inside.sum() or size + terms == count:
        raise ValueError(_too_few_times(anomalies, size + terms, int(inside.sum())))
    if terms:
        scaled = [smooth[inside] / _scales(anomalies, smooth[inside])]
        if anomalies.harmonics:
            dates = columns.dates(field.frame, columns.find_times(field.frame, sizes))
            scaled.append(scaled[0].copy())
            waves = annual_waves(_even_shares(columns, dates), anomalies.harmonics)
            scaled[1][:, : waves.shape[1]] = waves[inside]
        least = min(independence(groups[inside], size, x) for x in scaled)
        if least < _DEPENDENT:
            raise ValueError(_alike(anomalies, "cannot"))
        if advise and least < _HARDLY_INDEPENDENT:
            warn(
                _alike(anomalies, "can hardly")
                + " The anomalies in the period are right, "
                "but the climatology, any trend, and the anomalies at other times mean little."
            )
    design = DesignMatrix.of(groups, size, smooth, inside)
    if advise:
        _advise(anomalies, design)
    return design


def _scales(anomalies: Anomalies, smooth: Floats) -> Floats:
    """Return the divisors that give each smooth term a size of about 1."""
    scales = np.ones(smooth.shape[1])
    if anomalies.trend:
        scales[-1] = smooth[:, -1].std() or 1
    return scales


def _even_shares(columns: Columns, dates: Dates) -> Floats:
    """Return the share of the year gone at each date, as if no year were a leap year.

    Leap days make the harmonics vary a little within a calendar group of monthly or
    daily data. That variation must not pass for independence from the groups' means.
    """
    month, day = (calendar_field(dates.grouped, x) for x in ("month", "day"))
    if columns.anomalies.by == "dayofyear":
        return np.asarray(
            columns.groups(calendar_field(dates.grouped, "dayofyear")) / 366
        )
    if columns.reading and (
        "month" in columns.reading.step or "year" in columns.reading.step
    ):
        return np.asarray(month / 12)
    return np.asarray((month + (day + seconds_of_day(dates.grouped) / DAY) / 31) / 12)


def _too_few_times(anomalies: Anomalies, columns: int, times: int) -> str:
    if anomalies == Anomalies(anomalies.by):
        instead = Message("{anomalies='mean'}") if times > 1 else "leave it out"
        return Message(
            "{recipe} would leave nothing, because each of its means is over a single "
            "time ({times} in all). Use a longer record, or {instead}.",
            recipe=as_argument(anomalies),
            times=times,
            instead=instead,
        )
    return Message(
        "{recipe} would leave nothing, because it fits {columns} numbers to each "
        "site's {times} time{s}. Use a longer {span}, or fewer groups and harmonics.",
        recipe=as_argument(anomalies),
        columns=columns,
        times=times,
        s="s" * (times != 1),
        span="period" if anomalies.period else "record",
    )


def _alike(anomalies: Anomalies, how: str) -> str:
    """Say that the parts of a recipe "cannot" or "can hardly" be told apart, with a remedy."""
    parts = [f"the means by {anomalies.by}" if anomalies.by != "mean" else "the mean"]
    parts += ["the harmonics"] * bool(anomalies.harmonics) + [
        "the trend"
    ] * anomalies.trend
    remedy = "Use a longer record or period."
    if anomalies.harmonics and anomalies.by in ("season", "month", "dayofyear"):
        remedy = Message(
            "Both describe the annual cycle: use {recipe}, or {smooth}.",
            recipe=as_argument(anomalies, harmonics=0),
            smooth=as_argument(anomalies, by="mean"),
        )
    elif anomalies.harmonics:
        remedy = (
            "Use fewer harmonics: they need times from most of the year, and more than "
            "twice as many different ones as there are harmonics."
        )
    return Message(
        "At these times, the parts of {recipe} {how} be told apart: {listed} and "
        "{part}. {remedy}",
        recipe=as_argument(anomalies),
        how=how,
        listed=", ".join(parts[:-1]),
        part=parts[-1],
        remedy=remedy,
    )


def _advise(anomalies: Anomalies, design: DesignMatrix) -> None:
    """Warn of groups that hold a single time, and of a period too short to extrapolate from."""
    sizes = np.bincount(design.groups[design.in_period], minlength=design.size)
    alone = int((sizes == 1).sum())
    if alone > _MANY_ALONE * len(design.groups) and anomalies.by != "mean":
        smooth = as_argument(anomalies, by="mean", harmonics=anomalies.harmonics or 3)
        warn(
            Message(
                "Under {recipe}, {alone} of the {count} times are alone in their "
                "group, so their anomalies are exactly 0. Use a longer record or "
                "coarser groups; or a smooth cycle, with {smooth}.",
                recipe=as_argument(anomalies),
                alone=alone,
                count=len(design.groups),
                smooth=smooth,
            )
        )
    if (leverage := (design.terms**2).sum(axis=1).max()) > _WILD_LEVERAGE:
        warn(
            Message(
                "The period of {recipe} is too short for the times around it: there, "
                "the baseline's error reaches {leverage:.2g} times the data's own "
                "variability. Use a longer period.",
                recipe=as_argument(anomalies),
                leverage=leverage**0.5,
            )
        )


def usual_designs(field: Field) -> list[DesignMatrix]:
    """Return the design matrices of baselines that users often subtract themselves.

    They are the overall mean and each calendar grouping, with the times in increasing
    order.
    """
    order, name = np.argsort(field.time_axis.steps), field.layout.time_variable
    found = [DesignMatrix.of_groups(np.zeros(len(order)))]
    if (
        name is not None
        and (dates := as_dates(field.frame.variables[name])) is not None
    ):
        # By the stamps as they stand, as xarray's groupby does it.
        found += [
            DesignMatrix.of_groups(group_labels(x, dates[order])) for x in GROUPINGS[1:]
        ]
    return found

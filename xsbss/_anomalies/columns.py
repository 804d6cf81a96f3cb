"""Building a model's design matrix at the times of any data."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, as_argument
from xsbss._anomalies.date_reading import DateReading, Dates, group_labels
from xsbss._anomalies.period import dates_within, numbers_within
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._cf.attributes import attribute
from xsbss._cf.inventory import Inventory
from xsbss._cf.labels import self_contained
from xsbss._cf.options import DataOptions
from xsbss._cf.time.dates import as_dates, share_of_year, years_since
from xsbss._cf.time.durations import as_numbers, in_units
from xsbss._cf.time.time_axis import JITTER
from xsbss._cf.time.timestamps import bounds_name, shifts_name, with_bounds_assumed
from xsbss._checks import quoted, warn
from xsbss._messages import Message
from xsbss._typing import Array, Bools, Floats, Ints


def annual_waves(share: Floats, harmonics: int) -> Floats:
    """Return ``(time, term)``: the cosine and the sine of each annual harmonic in turn.

    ``share`` is the share of the year that has gone at each time.
    """
    angles = 2 * np.pi * share[:, None] * np.arange(1, harmonics + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return waves.reshape(len(share), 2 * harmonics)


@dataclass(frozen=True, eq=False)
class Columns:
    """The definition of a baseline's columns, learnt from the times of the fit.

    A model stores it, so that the same groups, harmonics and trend can be evaluated at
    any time.
    """

    anomalies: Anomalies
    #: The groups' labels, sorted.
    labels: Array
    #: The fit's time dimension, the variable that held its times, and the number of
    #: times.
    dim: Hashable
    name: Hashable | None
    n_times: int = 0
    #: How time stamps become dates. None if they are taken as they stand, or are no
    #: dates.
    reading: DateReading | None = None
    #: The trend's term at the time x is ``(x - start) / step - middle``. For dates,
    #: ``start`` is a year, x - start is the time since that year began, and ``step`` is
    #: None, which stands for one year.
    start: float = 0.0
    step: float | None = None
    middle: float = 0.0
    #: Whether times that are no dates lie on whole steps.
    regular: bool = True
    #: The data's mean time of day, in seconds, and the days in a common year. They
    #: place the annual cycle that a model shows.
    time_of_day: float = 0.0
    days: int = 365
    #: The units of times that are no dates, as ``units_of_times`` gives them. None if a
    #: stored model does not say.
    units: str | None = None

    @property
    def needs_dates(self) -> bool:
        """Whether the baseline cannot be evaluated without dates."""
        recipe = self.anomalies
        dated_trend = recipe.trend and self.step is None
        return recipe.by != "mean" or recipe.harmonics > 0 or dated_trend

    def at(
        self, ds: xr.Dataset, sizes: Mapping[Hashable, int]
    ) -> tuple[DesignMatrix, xr.Variable]:
        """Evaluate the columns at the times of data with the given dimensions.

        Returns the design matrix, and the number of its row for each time. The numbers lie
        on the dimensions along which the times run: none, if the columns are constant.
        """
        dims: tuple[Hashable, ...] = ()
        groups: Ints = np.zeros(1, dtype=np.int64)
        smooth: Floats = np.zeros((1, 0))
        if self.needs_dates:
            name = self.find_times(ds, sizes)
            if name is not None and not ds.variables[name].size:
                terms = 2 * self.anomalies.harmonics + self.anomalies.trend
                groups, smooth = groups[:0], np.zeros((0, terms))
            else:
                dates = self.dates(ds, name)
                groups = self.groups(group_labels(self.anomalies.by, dates.grouped))
                smooth = self.smooth(dates)
            dims = ds.variables[name].dims
        elif self.anomalies.trend:
            dims, steps = self._steps(ds, self.find_times(ds, sizes), sizes)
            groups, smooth = np.zeros(len(steps), np.int64), steps[:, None]
        rows = np.arange(len(groups)).reshape([sizes[dim] for dim in dims])
        return DesignMatrix.of(groups, len(self.labels), smooth), xr.Variable(
            dims, rows
        )

    def with_usual_bounds(
        self, ds: xr.Dataset, dims: Collection[Hashable]
    ) -> xr.Dataset:
        """Let times without bounds take the fit's, if they are stamped as the fit's were.

        A stamp at the start of a month or a day may begin its interval or end the one
        before. So a warning is given if the bounds change a time's calendar group.
        """
        if self.reading is None or not self.reading.to_middle:
            return ds
        name = self.find_times(ds, dims)
        if name is None or bounds_name(ds, name) or shifts_name(name) in ds.variables:
            return ds
        if not ds[name].size:
            return ds
        if not self.reading.is_usual(bare := self.dates(ds, name).grouped):
            return ds
        marked, by = with_bounds_assumed(ds, name), self.anomalies.by
        bounded = self.dates(marked, name).grouped
        if (group_labels(by, bare) != group_labels(by, bounded)).any():
            warn(
                f"{name!r} has no bounds, so each stamp is taken for the end of its "
                "interval, as in the data that were fitted. If it is the start, give "
                "the times their bounds, or move them to the intervals' middles."
            )
        return marked

    def with_shifts(self, ds: xr.Dataset, sizes: Mapping[Hashable, int]) -> xr.Dataset:
        """Add a coordinate with the seconds from each time stamp to the middle of its bounds.

        A DataArray of latent fields cannot hold time bounds, yet its inverse transform
        needs the same baseline. The coordinate is added only if the bounds change the
        design matrix.
        """
        name = self.find_times(ds, sizes) if self.needs_dates else None
        if name is None or not (bounds_name(ds, name) and ds.variables[name].size):
            return ds
        unbounded = ds.assign_coords({name: self_contained(ds.variables[name], ())})
        ours, bare = self.dates(ds, name), self.dates(unbounded, name)
        labels = [group_labels(self.anomalies.by, x.grouped) for x in (ours, bare)]
        if np.array_equal(labels[0], labels[1]) and np.array_equal(
            self.smooth(ours), self.smooth(bare)
        ):
            return ds
        stamps = ds.variables[name]
        attrs = {
            "long_name": "time from the stamp to the middle of its bounds",
            "units": "s",
        }
        shifts = xr.Variable(stamps.dims, ours.shifts.reshape(stamps.shape), attrs)
        return ds.assign_coords({shifts_name(name): shifts})

    def dates(self, ds: xr.Dataset, name: Hashable | None) -> Dates:
        """Read the dates in the variable ``name`` by the rules that the fit used."""
        stamps = required_dates(self.anomalies, ds, name)
        if self.reading is None:
            return Dates(stamps.ravel(), stamps.ravel(), np.zeros(stamps.size))
        return self.reading.read(ds, name, stamps)

    def smooth(self, dates: Dates) -> Floats:
        """Return ``(time, term)``: the harmonics, then the trend."""
        terms: list[Floats] = [np.zeros((len(dates.middles), 0))]
        recipe = self.anomalies
        if recipe.harmonics:
            terms.append(annual_waves(share_of_year(dates.middles), recipe.harmonics))
        if recipe.trend:
            years = years_since(int(self.start), dates.middles)
            terms.append(years[:, None] - self.middle)
        return np.hstack(terms)

    def groups(self, labels: Array) -> Ints:
        """Convert calendar labels, such as months, to the model's group numbers."""
        if self.anomalies.by == "dayofyear" and 366 not in self.labels:
            labels = np.minimum(labels, 365)  # The fit saw only common years.
        places = np.minimum(np.searchsorted(self.labels, labels), len(self.labels) - 1)
        if (unseen := self.labels[places] != labels).any():
            where = "in its period" if self.anomalies.period else "in its data"
            raise ValueError(
                Message(
                    "The model's climatology has no single mean for {by!r} = {item!r}: "
                    "{recipe} applies only to the calendar groups that the fit saw "
                    "{where}. Leave the other times out, or fit on more.",
                    by=self.anomalies.by,
                    item=labels[unseen][0].item(),
                    recipe=as_argument(self.anomalies),
                    where=where,
                )
            )
        return places

    def in_period(self, ds: xr.Dataset) -> Bools:
        """Return, for each of the fit's own times, whether it lies in the base period."""
        if (period := self.anomalies.period) is None:
            return np.ones(self.n_times, dtype=bool)
        if self.name not in ds.variables:
            raise ValueError(
                Message(
                    "{recipe} has a period, but {dim!r} has no coordinate. Give it "
                    "dates or numbers.",
                    recipe=as_argument(self.anomalies),
                    dim=self.dim,
                )
            )
        if self.reading is None:
            return numbers_within(period, ds.variables[self.name].values)
        return dates_within(period, self.dates(ds, self.name).middles)

    def find_times(self, ds: xr.Dataset, dims: Collection[Hashable]) -> Hashable | None:
        """Return the name of the variable that holds the times, or None.

        The fit's own name is preferred, unless valid times run along more dimensions,
        as in a forecast.
        """
        entries = Inventory(ds, DataOptions()).coordinates
        found = [x for x in entries if x.role == "time" and set(x.dims) <= set(dims)]
        if self.needs_dates:
            found = [
                x
                for x in found
                if not x.variable.size or as_dates(x.variable) is not None
            ]
        valid = [
            x
            for x in found
            if x.name == "valid_time"
            or attribute(x.variable, "standard_name") == "time"
        ]
        own = ds.variables.get(self.name)
        if own is not None and set(own.dims) <= set(dims):
            # Forecasts have the time of their start, and valid times along their leads.
            finer = [x.name for x in valid if set(x.dims) > set(own.dims)]
            return finer[0] if finer and self.needs_dates else self.name
        names = [x.name for x in valid or [x for x in found if x.dims] or found]
        if len(names) > 1:
            raise ValueError(
                f"{quoted(names)} could each hold the times. Rename the right one to "
                f"{self.name!r}, as the model's data had it."
            )
        return names[0] if names and self.name is not None else None

    def _steps(
        self, ds: xr.Dataset, name: Hashable | None, sizes: Mapping[Hashable, int]
    ) -> tuple[tuple[Hashable, ...], Floats]:
        """Return the dimensions of times that are no dates, and the trend's term at each."""
        if self.name is None and sizes.get(self.dim) == self.n_times:
            return (self.dim,), np.arange(self.n_times) - self.middle
        times = ds.variables.get(name)
        if times is None or (times.size and times.dtype.kind not in "iufm"):
            need = f"numbers in {self.name!r}, as the fit's data had"
            if self.name is None:
                need = f"all {self.n_times} entries of {self.dim!r}, which had no coordinate"
            raise ValueError(f"To subtract the model's trend, the data need {need}.")
        numbers = as_numbers(times.values)
        if self.units is not None and times.size:
            numbers = in_units(name, times, self.units)
        steps = (numbers.ravel() - self.start) / (self.step or 1)
        near = np.abs(steps - np.rint(steps)) <= (JITTER if self.regular else 0)
        return times.dims, np.where(near, np.rint(steps), steps) - self.middle


def required_dates(
    anomalies: Anomalies, ds: xr.Dataset, name: Hashable | None
) -> Array:
    """Return the dates in the variable ``name``, or raise because the recipe needs dates."""
    times = ds.variables.get(name)
    if times is not None and times.isnull().any():
        raise ValueError(f"{name!r} has missing times. Drop those samples first.")
    if times is None or (dates := as_dates(times)) is None:
        what = "the data have none" if times is None else f"{name!r} holds none"
        undated = as_argument(anomalies, by="mean", harmonics=0)
        raise ValueError(
            Message(
                "{recipe} needs dates, but {what}. Give the data a time coordinate "
                "with dates, or fit with {undated}.",
                recipe=as_argument(anomalies),
                what=what,
                undated=undated,
            )
        )
    return dates

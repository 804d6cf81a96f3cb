"""A field's places as Cartesian coordinates, and its times as real numbers of steps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._anomalies.columns import as_numbers
from xsbss._cf.field import Field
from xsbss._cf.space.locations import Location
from xsbss._cf.time.dates import as_dates, seconds_between
from xsbss._geometry.metric import Euclidean, GreatCircle, Metric
from xsbss._geometry.pairs import PairSearch
from xsbss._typing import Array, Floats


@dataclass(frozen=True)
class _Part:
    """Some of the coordinates, which are measured together."""

    columns: tuple[int, ...]
    metric: Metric
    #: The length after which an axis wraps, and the distance that counts as 1.
    period: float | None = None
    unit: float = 1.0

    def points(self, coordinates: Sequence[Floats]) -> list[Floats]:
        points = [coordinates[i] for i in self.columns]
        meridian = isinstance(self.metric, GreatCircle) and len(points) == 1
        return [np.zeros_like(points[0])] * meridian + points

    def __call__(self, coordinates: Sequence[Floats]) -> Floats:
        places = self.metric.embed(self.points(coordinates))
        if self.period:
            radius = self.period / (2 * np.pi)
            turns = np.cos(places / radius), np.sin(places / radius)
            places = radius * np.concatenate(turns, axis=-1)
        return places / self.unit


@dataclass(frozen=True, eq=False)
class Embedding:
    """Straight lines between its places are distances for which any Matérn is valid.

    So the globe is measured by chords, and an axis that wraps is bent into a circle.
    Coordinates without a common unit each count in their own spacings.
    """

    locations: Sequence[Location]
    parts: tuple[_Part, ...]
    units: str

    @classmethod
    def of(cls, field: Field) -> Embedding:
        """Return that of a field's sites."""
        geometry, locations = field.geometry, list(field.space.locations)
        covered = {dim for x in locations for dim in x.variable.dims}
        for dim, axis in field.space.grid.items():
            if dim not in covered:  # The levels of a curvilinear grid.
                counted = xr.Variable([dim], np.argsort(axis.order).astype(float))
                own = field.frame.variables.get(dim, counted)
                own = own.to_base_variable() if own.dtype.kind in "iuf" else counted
                locations.append(Location(dim, own.astype(float), "", ""))
        angles = tuple(i for i, x in enumerate(locations) if x.role in ("lon", "lat"))
        angles *= isinstance(geometry.metric, GreatCircle)
        parts = [_Part(angles, GreatCircle())] * bool(angles)
        parts += [
            _Part((i,), Euclidean(), _period(field, x))
            for i, x in enumerate(locations)
            if i not in angles
        ]
        if not geometry.no_distance:
            return cls(locations, tuple(parts), geometry.metric.units)
        spaced = (_in_spacings(part, locations) for part in parts)
        return cls(locations, tuple(spaced), "spacings")

    def __call__(self, coordinates: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
        """Return ``(*shape, coordinate)``, given the values of each location."""
        full = [np.broadcast_to(x, shape) for x in coordinates]
        return np.concatenate(
            [np.zeros((*shape, 0)), *(x(full) for x in self.parts)], -1
        )

    def between(self, distances: Floats) -> Floats:
        """Convert distances on the map, as kernels measure them, to those between places."""
        first = self.parts[0]
        return np.array([first.metric.chord(x) / first.unit for x in distances])

    def measures_like(self, other: Embedding) -> bool:
        """Whether a distance means the same in both."""

        def kinds(x: Embedding) -> object:
            return x.units, {(type(part.metric), part.unit) for part in x.parts}

        return kinds(self) == kinds(other)


def _period(field: Field, location: Location) -> float | None:
    dims = location.variable.dims
    axis = field.space.grid.get(dims[0]) if len(dims) == 1 else None
    if axis is None or not (axis.axis.period and axis.step):
        return None
    return axis.axis.period * abs(axis.step)


def _in_spacings(part: _Part, locations: Sequence[Location]) -> _Part:
    own = [xr.DataArray(locations[i].variable) for i in part.columns]
    distinct = np.unique([x.values.ravel() for x in xr.broadcast(*own)], axis=1)
    points = _Part(tuple(range(len(own))), part.metric).points(list(distinct))
    spacing = PairSearch(points, part.metric).spacing()
    return _Part(part.columns, part.metric, part.period, spacing or 1.0)


@dataclass(frozen=True, eq=False)
class TimeScale:
    """Counts any time in the data's steps: evenly between two stamps, and on average beyond."""

    name: Hashable | None
    #: The distinct stamps, as dates if they are any; and their steps.
    stamps: Array
    steps: Floats
    #: The step of each of the data's times, in their order.
    own: Floats
    #: The step in words.
    label: str

    @classmethod
    def of(cls, field: Field) -> TimeScale:
        """Return that of a field's times."""
        axis, name = field.time_axis, field.layout.time_variable
        stamps: Array = axis.steps
        if name is not None and len(stamps) > 1:
            dates = as_dates(variable := field.frame.variables[name])
            stamps = variable.values if dates is None else dates
        elif name is not None:  # A single one may be a dummy.
            stamps = field.frame.variables[name].values.ravel()
        steps, first, places = np.unique(axis.steps.astype(float), True, True)
        stamps, label = stamps[first], axis.label
        if axis.irregular:
            elapsed = _elapsed(stamps[0], stamps)
            steps, label = elapsed / np.median(np.diff(elapsed)), "the median gap"
        return cls(field.layout.time_name, stamps, steps, steps[places], label)

    def __call__(self, times: Array) -> Floats:
        """Return the steps of times that are of the stamps' kind."""
        known, wanted = (_elapsed(self.stamps[0], x) for x in (self.stamps, times))
        if len(known) == 1:
            return wanted
        beyond = wanted - np.clip(wanted, 0, known[-1])
        steps = (
            np.interp(wanted, known, self.steps) + beyond * self.steps[-1] / known[-1]
        )
        # A stamp that was written in other units, or in single precision, is still that.
        whole = np.interp(steps, self.steps, np.arange(len(known))).round().astype(int)
        near = np.abs(steps - self.steps[whole]) < 1e-4
        return np.asarray(np.where(near, self.steps[whole], steps))


def _elapsed(start: Array, times: Array) -> Floats:
    if times.dtype.kind in "iuf":
        return as_numbers(times) - float(start)
    return seconds_between(start, times)

"""A Dataset read as a field: plain arrays, a geometry and a clock."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._checks import quoted
from xsbss._field.anomalies import Climatology, group_labels
from xsbss._field.arrays import as_array
from xsbss._field.channels import Channels
from xsbss._field.clock import Clock, read_clock
from xsbss._field.layout import Layout, find_layout
from xsbss._field.observations import tabulate
from xsbss._field.options import GROUPINGS, Options
from xsbss._field.space import Space, read_space
from xsbss._field.tidy import tidied
from xsbss._field.weights import area_weights, given_weights
from xsbss._kernels.base import Timing
from xsbss._moments.execute import Progress
from xsbss._moments.rulers import Ruler, rulers_of
from xsbss._moments.source import Source
from xsbss._neighbours.axis import Axis
from xsbss._neighbours.geometry import Geometry
from xsbss._neighbours.metric import GreatCircle
from xsbss._typing import Floats, Ints

#: Rounding piles up in the arithmetic that made double-precision data.
_DOUBLE_PRECISION = 2.5e-14


@dataclass(frozen=True, eq=False)
class Field:
    """What the numerics need of a Dataset. Reading one touches only coordinates."""

    layout: Layout
    channels: Channels
    space: Space
    clock: Clock
    #: The coordinates, and each channel and the weights on them.
    frame: xr.Dataset
    values: list[xr.Variable]
    weights: xr.Variable | None
    #: Each channel's relative rounding error.
    precision: Floats

    @property
    def geometry(self) -> Geometry:
        """Where the sites lie."""
        return self.space.geometry

    @property
    def timing(self) -> Timing:
        """What lag kernels need of the clock."""
        return Timing(self.clock.seconds, int(self.clock.steps.max()))

    @property
    def _time_order(self) -> Ints:
        steps = self.clock.steps[:1] if self.layout.is_list else self.clock.steps
        return np.argsort(steps)

    def source(self) -> Source:
        """Return the arrays, in order along every axis."""
        order = {dim: axis.order for dim, axis in self.space.grid.items()}
        time = Axis.counting(1)
        if self.layout.time is not None:
            order[self.layout.time] = self._time_order
            time = Axis(self.clock.steps[self._time_order])
        sizes = self.values[0].sizes
        values = tuple(as_array(v, self.layout, sizes, order) for v in self.values)
        weights = None
        if self.weights is not None:
            weights = as_array(self.weights, self.layout, sizes, order)
        return Source(self.channels.labels, values, weights, time, self.geometry.axes)

    def rulers(self, source: Source) -> list[Ruler]:
        """Return the rulers that ``block=`` may name."""
        time = self.layout.clock if self.layout.is_list else self.layout.time
        return rulers_of(source, self.geometry, time, self.layout.space)

    def groupings(self) -> dict[str, Ints]:
        """Return each way to group the source's times, as a group number for each."""
        if self.layout.time is None:
            return {}
        found = {"mean": np.zeros(len(self.clock.steps), dtype=np.int64)}
        if self.layout.clock is None:
            return found
        times = self.frame.variables[self.layout.clock][self._time_order]
        for grouping in GROUPINGS[1:]:
            if (labels := group_labels(grouping, times)) is not None:
                found[grouping] = np.unique(labels, return_inverse=True)[1]
        return found

    def climatology(self, grouping: str, progress: Progress) -> Climatology:
        """Make one pass for each site's means."""
        return Climatology.of(
            grouping, self.channels, self.values, self.frame, self.layout, progress
        )

    def minus(self, climatology: Climatology | None) -> Field:
        """Return the anomalies, lazily if the data are."""
        if climatology is None:
            return self
        values = climatology.applied(self.channels, self.values, self.frame, -1)
        return replace(self, values=values)

    def describe(self) -> dict[str, str]:
        """Say in words what was detected."""
        layout, geometry, sizes = self.layout, self.geometry, self.values[0].sizes
        words = {"space": "none", "time": "none"}
        if layout.space:
            axes = zip(layout.space, geometry.shape, strict=True)
            shape = " × ".join(f"{dim}: {size}" for dim, size in axes)
            words["space"] = f"{geometry.kind}, {shape}"
            wrapping = [dim for dim, axis in self.space.grid.items() if axis.wraps]
            words["wrap"] = ", ".join(map(str, wrapping)) or "none"
            words["distance"] = "none" if geometry.no_distance else self._distance()
        if layout.time is not None or layout.is_list:
            name = layout.clock if layout.is_list else layout.time
            count = len(np.unique(self.clock.steps))
            skipped = self.timing.span + 1 - count
            words["time"] = f"{name}: {count}, step {self.clock.label}" + (
                f", {skipped} skipped" if skipped else ""
            )
            if count == 1:
                words["time"] = f"{name}: 1"
        for argument, dims in ("pool", layout.pool), ("stack", layout.stack):
            if dims:
                lengths = {**self.frame.sizes, **sizes}
                lengths |= {d: x.size for d, x in self.channels.levels.items()}
                words[argument] = ", ".join(f"{dim}: {lengths[dim]}" for dim in dims)
        return words

    def _distance(self) -> str:
        metric = self.geometry.metric
        kind = "great circle" if isinstance(metric, GreatCircle) else "euclidean"
        names = ", ".join(str(location.name) for location in self.space.locations)
        return f"{kind}{f' in {metric.units}' if metric.units else ''}, from {names}"


def read_field(ds: xr.Dataset, options: Options) -> Field:
    """Read a Dataset's layout, coordinates and weights."""
    ds = tidied(ds)
    layout = find_layout(ds, options)
    channels = Channels.of(ds, layout.variables, layout.stack)
    space = read_space(ds, layout, options)
    clock = _read_clock(ds, layout)
    values = channels.split(ds)
    precision = np.array([_precision(variable.dtype) for variable in values])
    weights = None
    if isinstance(options.weights, xr.DataArray):
        weights = given_weights(ds, layout, options.weights)
    elif options.weights == "area":
        weights = area_weights(ds, layout, space)
    field = Field(layout, channels, space, clock, ds, values, weights, precision)
    return _from_list(field, options) if layout.is_list else field


def _precision(dtype: np.dtype[np.generic]) -> float:
    single = dtype.kind == "f" and dtype.itemsize < 8
    return float(np.finfo(dtype.name).eps) / 2 if single else _DOUBLE_PRECISION


def _read_clock(ds: xr.Dataset, layout: Layout) -> Clock:
    if layout.clock is None:
        return Clock(
            np.arange(1 if layout.time is None else ds.sizes[layout.time]), "1"
        )
    times = ds.variables[layout.clock]
    clock = read_clock(layout.clock, times)
    _, first, counts = np.unique(clock.steps, return_index=True, return_counts=True)
    if not layout.is_list and (counts > 1).any():
        raise ValueError(
            f"{layout.clock!r} has duplicate times, such as "
            f"{times.values[first[counts > 1][0]]}. Drop them, as with "
            f"ds.drop_duplicates({layout.time!r}); or, for a list of observations, "
            "name the locations with coords=."
        )
    return clock


def _from_list(field: Field, options: Options) -> Field:
    if field.geometry.kind != "sites" or not field.space.locations:
        dims = field.layout.space
        raise ValueError(
            f"{field.layout.clock!r} varies along {quoted(dims)} as in a list of "
            "observations, which needs location variables: name them with coords=. "
            "Or pass time=False."
        )
    table = tabulate(field.frame, field.layout, field.space.locations, field.clock)
    if table is None:
        geometry = replace(field.geometry, kind="observations", steps=field.clock.steps)
        return replace(field, space=replace(field.space, geometry=geometry))
    return replace(
        field,
        layout=table.layout,
        space=read_space(table.frame, table.layout, options),
        clock=replace(field.clock, steps=np.unique(field.clock.steps)),
        frame=table.frame,
        values=[table.arrange(variable) for variable in field.values],
        weights=None if field.weights is None else table.arrange(field.weights),
    )

"""Each site's own means: finding them, subtracting them and adding them back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xsbss._checks import quoted
from xsbss._field.arrays import as_array, pointwise
from xsbss._field.channels import Channels
from xsbss._field.clock import as_dates, calendar_field
from xsbss._field.layout import Layout
from xsbss._moments.execute import Progress
from xsbss._moments.graph import Job, reduce
from xsbss._moments.groups import own_sums
from xsbss._moments.source import Source
from xsbss._neighbours.axis import Axis
from xsbss._typing import Array, Ints

_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])


def group_labels(grouping: str, times: xr.Variable) -> Array | None:
    """Return the calendar group of each time, or None if the times are not dates."""
    if (dates := as_dates(times)) is None:
        return None
    if grouping == "season":
        return np.asarray(_SEASONS[calendar_field(dates, "month") % 12 // 3])
    return calendar_field(dates, grouping)


def _labels(grouping: str, ds: xr.Dataset, clock: Hashable | None) -> xr.Variable:
    times = ds.variables.get(clock)
    if times is None or (labels := group_labels(grouping, times)) is None:
        what = "the data have none" if times is None else f"{clock!r} holds none"
        raise ValueError(
            f"anomalies={grouping!r} needs dates, but {what}. Give the data a time "
            "coordinate with dates, or fit with anomalies='mean'."
        )
    return xr.Variable(times.dims, labels)


@dataclass(frozen=True, eq=False)
class Climatology:
    """The means that ``anomalies=`` subtracts."""

    means: xr.Dataset
    grouping: str
    #: The name of the variable that holds the times.
    clock: Hashable | None

    @classmethod
    def of(
        cls,
        grouping: str,
        channels: Channels,
        values: Sequence[xr.Variable],
        frame: xr.Dataset,
        layout: Layout,
        progress: Progress,
    ) -> Climatology:
        """Make one pass for each channel's means. ``frame`` holds the coordinates."""
        sizes = values[0].sizes
        if layout.time is None:
            lack = "are seldom observed twice" if layout.is_list else "have no time"
            raise ValueError(
                f"anomalies= subtracts each site's mean over time, but the sites {lack}. "
                "Leave it out."
            )
        names, groups = np.zeros(1), np.zeros(sizes[layout.time], dtype=np.int64)
        if grouping != "mean":
            labels = _labels(grouping, frame, layout.clock).values
            names, groups = np.unique(labels, return_inverse=True)
        if len(names) == len(groups):
            raise ValueError(
                f"anomalies={grouping!r} would leave nothing, because each of its means "
                f"is over a single time ({len(groups)} in all). Use a longer record"
                + (
                    ", or anomalies='mean'."
                    if len(groups) > 1
                    else ", or leave it out."
                )
            )
        arrays = tuple(as_array(variable, layout, sizes, {}) for variable in values)
        time, *space = (Axis.counting(size) for size in arrays[0].shape[1:])
        source = Source(channels.labels, arrays, None, time, tuple(space))
        job = Job(partial(own_sums, channels.labels, groups))
        sums = reduce(source, job, progress.of("Climatology")).dense(
            source.shape, len(names)
        )
        means = sums[::2] / np.where(sums[1::2] > 0, sums[1::2], np.nan)

        group = {} if grouping == "mean" else {grouping: len(names)}
        shape = (
            {d: sizes[d] for d in layout.pool}
            | group
            | {d: sizes[d] for d in layout.space}
        )
        variables = [
            xr.Variable(list(shape), m.reshape(list(shape.values()))) for m in means
        ]
        coords = {
            name: _plain(frame.variables[name], layout.time)
            for name in (*layout.pool, *layout.space, *layout.locations)
            if name in frame.variables and not _is_multi_index(frame, name)
        }
        coords |= {name: xr.Variable([name], names) for name in group}
        dataset = channels.assemble(variables, coords).transpose(*group, ...)
        return cls(dataset, grouping, layout.clock)

    def applied(
        self,
        channels: Channels,
        values: Sequence[xr.Variable],
        frame: xr.Dataset,
        sign: int,
    ) -> list[xr.Variable]:
        """Add ``sign`` times the means to channels whose coordinates ``frame`` holds."""
        sites = self._sites(frame, values[0], channels)
        means = channels.split(self.means)
        if self.grouping == "mean":
            pairs = zip(values, means, strict=True)
            return [value + sign * mean.isel(sites) for value, mean in pairs]
        labels = _labels(self.grouping, frame, self.clock)
        groups = xr.Variable(labels.dims, self._find([self.grouping], [labels]))
        if not groups.ndim or any(groups.dims == at.dims for at in sites.values()):
            at = sites | {self.grouping: groups}
            return [
                v + sign * mean.isel(at) for v, mean in zip(values, means, strict=True)
            ]
        add = partial(_add_by_group, sign, values[0].get_axis_num(groups.dims[0]))
        return [
            pointwise(
                add,
                value,
                mean.isel(sites),
                groups,
                input_core_dims=[[], [self.grouping], []],
                output_dtypes=[float],
            )
            for value, mean in zip(values, means, strict=True)
        ]

    def _sites(
        self, frame: xr.Dataset, value: xr.Variable, channels: Channels
    ) -> dict[Hashable, xr.Variable]:
        """Find the data's sites among those of the means, where they differ."""
        sites = {}
        for dim in set(self.means.dims) - {self.grouping, *channels.levels}:
            along = [n for n, x in self.means.coords.items() if dim in x.dims]
            shared = [name for name in along if name in frame.variables]
            ours = [self.means.variables[name] for name in shared]
            theirs = [
                _plain(frame.variables[n], *self._times(frame, n)) for n in shared
            ]
            same = all(
                set(a.dims) == set(b.dims) and a.equals(b.transpose(*a.dims))
                for a, b in zip(ours, theirs, strict=True)
            )
            if same and value.sizes.get(dim) == self.means.sizes[dim]:
                continue
            keys = [n for n in shared if self.means[n].ndim == 1]
            if not keys:
                raise ValueError(
                    f"The model's climatology has {self.means.sizes[dim]} entries along "
                    f"{dim!r}, and these data cannot be matched to them. Pass data on "
                    "the same sites, and select afterwards."
                )
            wanted = [theirs[shared.index(name)] for name in keys]
            sites[dim] = xr.Variable(wanted[0].dims, self._find(keys, wanted))
        return sites

    def _times(self, frame: xr.Dataset, name: Hashable) -> tuple[Hashable, ...]:
        """Return the time dimension, if a location has one that it does not need."""
        dims = frame.variables[name].dims
        return (self.clock,) if len(dims) > 1 and self.clock in dims else ()

    def _find(self, keys: list[Hashable], wanted: list[xr.Variable]) -> Ints:
        def rows(variables: Sequence[xr.Variable]) -> list[tuple[object, ...]]:
            return list(
                zip(*(v.values.ravel().tolist() for v in variables), strict=True)
            )

        known = rows([self.means.variables[key] for key in keys])
        index = {row: i for i, row in enumerate(known)}
        for row in rows(wanted):
            if row not in index or len(index) < len(known):
                raise ValueError(
                    f"The model's climatology has no single mean for {quoted(keys)} = "
                    f"{quoted(row)}. A model fitted with anomalies= applies only to the "
                    "sites and calendar groups that it saw."
                )
        return np.array([index[row] for row in rows(wanted)]).reshape(wanted[0].shape)


def _plain(variable: xr.Variable, *dropped: Hashable) -> xr.Variable:
    variable = variable.isel(dict.fromkeys(dropped, 0), missing_dims="ignore")
    return xr.Variable(variable.dims, variable.values, variable.attrs)


def _is_multi_index(ds: xr.Dataset, name: Hashable) -> bool:
    return name in ds.dims and name in ds.indexes and ds.indexes[name].nlevels > 1


def _add_by_group(
    sign: int, time: int, values: Array, means: Array, groups: Ints
) -> Array:
    means = means.reshape((1,) * (values.ndim + 1 - means.ndim) + means.shape)
    means = means.swapaxes(time, -1)[..., 0].take(groups.ravel(), axis=time)
    return np.asarray(values + means if sign > 0 else values - means)

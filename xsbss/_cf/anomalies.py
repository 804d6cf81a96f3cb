"""Each site's own means: finding them, subtracting them and adding them back."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xsbss._baseline.fitting import fit_baseline
from xsbss._baseline.projection import Baseline
from xsbss._cf.arrays import as_array, plain, pointwise
from xsbss._cf.dates import as_dates, calendar_field
from xsbss._cf.features import Features
from xsbss._cf.field import Field
from xsbss._cf.layout import Layout
from xsbss._cf.options import GROUPINGS
from xsbss._cf.space import fixed_in_space
from xsbss._checks import quoted
from xsbss._engine.execute import Progress
from xsbss._engine.source import Source
from xsbss._geometry.axis import Axis
from xsbss._typing import Array, Ints

_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])


def _group_labels(grouping: str, times: xr.Variable) -> Array | None:
    """Return the calendar group of each time, or None if the times are not dates."""
    if (dates := as_dates(times)) is None:
        return None
    if grouping == "season":
        return np.asarray(_SEASONS[calendar_field(dates, "month") % 12 // 3])
    return calendar_field(dates, grouping)


def _labels(grouping: str, ds: xr.Dataset, name: Hashable | None) -> xr.Variable:
    times = ds.variables.get(name)
    if times is None or (labels := _group_labels(grouping, times)) is None:
        what = "the data have none" if times is None else f"{name!r} holds none"
        raise ValueError(
            f"anomalies={grouping!r} needs dates, but {what}. Give the data a time "
            "coordinate with dates, or fit with anomalies='mean'."
        )
    return xr.Variable(times.dims, labels)


def baselines(field: Field) -> dict[str, Baseline]:
    """Return each baseline that a field's times allow, in the order of its source."""
    order = np.argsort(field.time_axis.steps)
    labels: dict[str, Array | None] = {"mean": np.zeros(len(order))}
    if (times := field.frame.variables.get(field.layout.time_variable)) is not None:
        labels |= {name: _group_labels(name, times[order]) for name in GROUPINGS[1:]}
    return {name: Baseline.of_groups(x) for name, x in labels.items() if x is not None}


def _groups(grouping: str, field: Field) -> Array:
    """Return the label of each time, in the data's order, if means make sense."""
    layout, labels = field.layout, np.zeros(len(field.time_axis.steps))
    if layout.time is None:
        lack = (
            "have no time" if field.geometry.revisited else "are seldom observed twice"
        )
        raise ValueError(
            f"anomalies= subtracts each site's mean over time, but the sites {lack}. "
            "Leave it out."
        )
    if grouping != "mean":
        labels = _labels(grouping, field.frame, layout.time_variable).values
    if Baseline.of_groups(labels).is_saturated:
        instead = "anomalies='mean'" if len(labels) > 1 else "leave it out"
        raise ValueError(
            f"anomalies={grouping!r} would leave nothing, because each of its means is "
            f"over a single time ({len(labels)} in all). Use a longer record, or {instead}."
        )
    if grouping != "mean" and grouping in layout.dims + layout.stack + layout.variables:
        raise ValueError(
            f"anomalies={grouping!r} needs that name for its groups, but the data use "
            f"it. Rename theirs, as with ds.rename({grouping}='{grouping}_')."
        )
    return labels


@dataclass(frozen=True, eq=False)
class Climatology:
    """The means that ``anomalies=`` subtracts."""

    means: xr.Dataset
    grouping: str
    #: The name of the variable that holds the times.
    time_variable: Hashable | None

    @classmethod
    def of(cls, grouping: str, field: Field, progress: Progress) -> Climatology:
        """Make one pass for each feature's means."""
        layout, sizes, labels = (
            field.layout,
            field.values[0].sizes,
            _groups(grouping, field),
        )
        arrays = tuple(
            as_array(variable, layout, sizes, {}) for variable in field.values
        )
        time, *space = (Axis.counting(size) for size in arrays[0].shape[1:])
        source = Source(field.features.labels, arrays, None, time, tuple(space))
        means = fit_baseline(
            source, Baseline.of_groups(labels), progress.of("Climatology")
        )

        group = [] if grouping == "mean" else [grouping]
        dims = *layout.pool, *group, *layout.space
        shape = [-1 if dim in group else sizes[dim] for dim in dims]
        variables = [xr.Variable(dims, mean.reshape(shape)) for mean in means]
        coords = _coordinates_of_sites(field.frame, layout)
        coords |= {name: xr.Variable([name], np.unique(labels)) for name in group}
        dataset = field.features.assemble(variables, coords).transpose(*group, ...)
        return cls(dataset, grouping, layout.time_variable)

    def removed_from(self, field: Field) -> Field:
        """Return the anomalies, lazily if the data are."""
        values = self.applied(field.features, field.values, field.frame, -1)
        return replace(field, values=values)

    def applied(
        self,
        features: Features,
        values: Sequence[xr.Variable],
        frame: xr.Dataset,
        sign: int,
    ) -> list[xr.Variable]:
        """Add ``sign`` times the means to features whose coordinates ``frame`` holds."""
        sites = self._sites(frame, values[0], features)
        pairs = zip(values, features.split(self.means), strict=True)
        if self.grouping != "mean":
            labels = _labels(self.grouping, frame, self.time_variable)
            groups = xr.Variable(labels.dims, self._find([self.grouping], [labels]))
            if groups.ndim and all(groups.dims != at.dims for at in sites.values()):
                add = partial(
                    _add_baseline, sign, values[0].get_axis_num(groups.dims[0])
                )
                apply = partial(
                    pointwise, add, input_core_dims=[[], [self.grouping], []]
                )
                return [apply(value, mean.isel(sites), groups) for value, mean in pairs]
            sites[self.grouping] = groups
        return [value + sign * mean.isel(sites) for value, mean in pairs]

    def _sites(
        self, frame: xr.Dataset, value: xr.Variable, features: Features
    ) -> dict[Hashable, xr.Variable]:
        """Find the data's sites among those of the means, where they differ."""
        sites = {}
        for dim in set(self.means.dims) - {self.grouping, *features.levels}:
            theirs = {
                name: _comparable(name, frame.variables[name], ours.variable)
                for name, ours in self.means.coords.items()
                if dim in ours.dims and name in frame.variables
            }
            size = self.means.sizes[dim]
            if value.sizes.get(dim) == size and all(
                self.means.variables[name].broadcast_equals(x) and dim in x.dims
                for name, x in theirs.items()
            ):
                continue
            keys = [name for name in theirs if self.means[name].ndim == 1]
            if keys:
                wanted = [theirs[name] for name in keys]
                sites[dim] = xr.Variable(wanted[0].dims, self._find(keys, wanted))
            elif size == 1 and dim not in value.dims:
                sites[dim] = xr.Variable((), 0)
            else:
                raise ValueError(
                    f"The model's climatology has {size} entries along {dim!r}, and "
                    "these data cannot be matched to them. Pass data on the same "
                    "sites, and select afterwards."
                )
        return sites

    def _find(self, keys: list[Hashable], wanted: list[xr.Variable]) -> Ints:
        def rows(variables: Sequence[xr.Variable]) -> list[tuple[object, ...]]:
            columns = (variable.values.ravel().tolist() for variable in variables)
            return list(zip(*columns, strict=True))

        known = rows([self.means.variables[key] for key in keys])
        index = {row: i for i, row in enumerate(known)}
        for row in rows(wanted):
            if row not in index or len(index) < len(known):
                raise ValueError(
                    f"The model's climatology has no single mean for {quoted(keys)} = "
                    f"{quoted(row)}. A model fitted with anomalies= applies only to the "
                    "sites and calendar groups that it saw."
                )
        found = np.array([index[row] for row in rows(wanted)], dtype=np.int64)
        return found.reshape(wanted[0].shape)


def _coordinates_of_sites(
    ds: xr.Dataset, layout: Layout
) -> dict[Hashable, xr.Variable]:
    """Return the coordinates by which other data's sites can be recognised."""
    dims = (*layout.pool, *layout.space)
    labelled = [d for d in dims if d in ds.variables and ds.get_index(d).nlevels == 1]
    coords = {d: plain(fixed_in_space(d, ds.variables[d], dims)) for d in labelled}
    for name in layout.locations:
        coords[name] = fixed_in_space(name, ds.variables[name], layout.space)
    return coords


def _comparable(name: Hashable, theirs: xr.Variable, ours: xr.Variable) -> xr.Variable:
    """Return a coordinate of other data in the form in which the means hold it."""
    if set(ours.dims) < set(theirs.dims):
        return fixed_in_space(name, theirs, ours.dims)
    return plain(theirs).to_base_variable()


def _add_baseline(
    sign: int, time: int, values: Array, means: Array, groups: Ints
) -> Array:
    means = means.reshape((1,) * (values.ndim + 1 - means.ndim) + means.shape)
    baseline = Baseline(groups.ravel(), means.shape[-1])
    means = baseline.fitted(means.swapaxes(time, -1)[..., 0], time)
    return np.asarray(values + means if sign > 0 else values - means)

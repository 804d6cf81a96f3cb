"""Read a Dataset as a ``Field``: its values, weights, geometry and time axis."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.arrays import as_array, as_key
from xsbss._cf.bookkeeping import is_mask
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.layout import Layout, find_layout
from xsbss._cf.observations import Table, tabulate
from xsbss._cf.options import DataOptions
from xsbss._cf.space.copies import with_filled_copies
from xsbss._cf.space.reading import Space, read_space
from xsbss._cf.space.vertical import unused_vertical
from xsbss._cf.space.weights import area_weights, given_weights
from xsbss._cf.tidy import tidied
from xsbss._cf.time.time_axis import TimeAxis, read_time_axis, read_times
from xsbss._cf.time.timestamps import with_bounds_loaded
from xsbss._cf.values.features import Features
from xsbss._cf.values.validity import Packing, Validity
from xsbss._cf.values.variables import left_out
from xsbss._checks import dropping_repeats, quoted
from xsbss._engine.source import AnyArray, Source
from xsbss._geometry.axis import Axis
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import GreatCircle
from xsbss._geometry.observations import Observations
from xsbss._kernels.base import Timing
from xsbss._messages import Message
from xsbss._typing import Array, Bools, Floats, Ints

#: The relative rounding error assumed of float64 data. It allows for errors that piled
#: up over some 200 operations when the data were made.
_DOUBLE_PRECISION = 2.5e-14


@dataclass(frozen=True, eq=False)
class Field:
    """Everything that the numerics need of a Dataset. Lazy values stay lazy.

    A feature is one column of the problem: a variable, or one level of a variable under
    ``stack=``. :meth:`source` gives the features as plain arrays.
    """

    layout: Layout
    features: Features
    space: Space
    time_axis: TimeAxis
    #: A Dataset that holds the coordinates of the samples.
    frame: xr.Dataset
    #: One variable for each feature, on ``layout.dims`` in the data's own order.
    values: list[xr.Variable]
    #: The samples' weights, on any of the same dimensions.
    weights: xr.Variable | None
    #: Each feature's relative rounding error.
    precision: Floats
    #: The valid range and the missing-value codes that each feature's variable
    #: declares.
    validities: list[Validity]
    #: Other variables on the samples' dimensions that may be land/sea masks, by name.
    masks: dict[Hashable, xr.Variable]
    #: A list, as text, of the data variables that were not used and the reasons.
    left_out: str
    #: A depth or height of the sites that varies, but takes no part in their distances.
    vertical: Entry | None = None
    #: Whether times without complete samples were dropped before the step was found.
    step_from_data: bool = False
    #: How a list of observations was rearranged, if it was.
    table: Table | None = None
    #: The entries of the data's time dimension that :meth:`at_times` kept, if it was used.
    kept_times: Ints | None = None

    @property
    def geometry(self) -> Geometry:
        """The sites' coordinates and distances."""
        return self.space.geometry

    @property
    def timing(self) -> Timing:
        """The length of a time step and the number of steps spanned, for lag kernels."""
        return Timing(self.time_axis.seconds, int(self.time_axis.steps.max()))

    @property
    def space_order(self) -> dict[Hashable, Ints]:
        """For each dimension of a grid, the indices that put it in the source's order."""
        return {dim: axis.order for dim, axis in self.space.grid.items()}

    @property
    def order(self) -> dict[Hashable, Ints]:
        """For each grid or time dimension, the indices that put it in the source's order."""
        if self.layout.time is None:
            return self.space_order
        return self.space_order | {self.layout.time: np.argsort(self.time_axis.steps)}

    def at_times(self, held: Bools) -> Field:
        """Keep only the chosen times, and find their time step afresh.

        ``held`` is a ``(time,)`` mask in the source's order, which is ascending.
        """
        dim, name = self.layout.time, self.layout.time_variable
        entries = np.sort(self.order[dim][held])
        frame = self.frame.isel({dim: entries}, missing_dims="ignore")

        def kept(variable: xr.Variable) -> xr.Variable:
            return variable.isel({dim: as_key(entries)}, missing_dims="ignore")

        counted = xr.Variable([dim], entries)
        return replace(
            self,
            time_axis=read_time_axis(dim, counted)
            if name is None
            else read_times(frame, name),
            frame=frame,
            values=list(map(kept, self.values)),
            weights=None if self.weights is None else kept(self.weights),
            masks={name: kept(mask) for name, mask in self.masks.items()},
            kept_times=entries,
        )

    def arranged(self, variable: xr.Variable) -> AnyArray:
        """Lay out a variable on the data's dimensions as :meth:`source` does the values.

        It is NaN in a table's empty cells.
        """
        if self.table is not None:
            variable = self.table.arrange(variable)
        if self.kept_times is not None:
            variable = variable.isel(
                {self.layout.time: self.kept_times}, missing_dims="ignore"
            )
        return as_array(variable, self.layout, self.values[0].sizes, self.order)

    def on_sites(self, values: Array) -> xr.Variable:
        """Turn an array over the source's space axes into a variable in the data's own order.

        A repeated column of a grid gets the values of the column that it repeats.
        """
        entries = {}
        for dim, axis in self.space.grid.items():
            entries[dim] = np.zeros(self.values[0].sizes[dim], dtype=np.int64)
            entries[dim][list(axis.copies)] = np.arange(len(axis.copies))
            entries[dim][axis.order] = np.arange(len(axis.order))
        return xr.Variable(self.layout.space, values).isel(entries)

    def as_listed(self, sites: xr.Variable) -> xr.Variable:
        """Repeat the values at a table's sites for each observation, if there is a table."""
        if self.table is None:
            return sites
        sizes = dict(
            zip(
                (self.layout.time, *self.layout.space),
                self.table.index.shape,
                strict=True,
            )
        )
        return self.table.listed_again(sites.set_dims(sizes))

    def source(self) -> Source:
        """Return the features and weights as plain ``(replicate, time, *space)`` arrays.

        Times ascend, and the axes of a grid are monotonic.
        """
        order, time = self.order, Axis.counting(1)
        if self.layout.time is not None:
            time = Axis(np.sort(self.time_axis.steps))
        sizes = self.values[0].sizes
        values = tuple(as_array(v, self.layout, sizes, order) for v in self.values)
        weights = (
            None
            if self.weights is None
            else as_array(self.weights, self.layout, sizes, order)
        )
        return Source(self.features.labels, values, weights, time, self.geometry.axes)

    def describe(self) -> dict[str, str]:
        """Describe the detected layout, as a line of text for each heading."""
        layout, geometry, sizes = self.layout, self.geometry, self.values[0].sizes
        words = {"left out": self.left_out} if self.left_out else {}
        words |= {"space": "none", "time": "none"}
        if layout.space:
            axes = zip(layout.space, geometry.shape, strict=True)
            shape = " × ".join(f"{dim}: {size}" for dim, size in axes)
            words["space"] = f"{geometry.kind}, {shape}"
            wrapping = [dim for dim, x in self.space.grid.items() if x.axis.wraps]
            words["wrap"] = ", ".join(map(str, wrapping)) or "none"
            words["distance"] = "none" if geometry.no_distance else self._distance()
        if (name := layout.time_name) is not None:
            count = len(np.unique(self.time_axis.steps))
            skipped = self.timing.span + 1 - count
            step = f", step {self.time_axis.label}" + f", {skipped} skipped" * (
                skipped > 0
            )
            words["time"] = f"{name}: {count}{step * (count > 1)}"
        for argument, dims in ("pool", layout.pool), ("stack", layout.stack):
            if dims:
                lengths = {**self.frame.sizes, **sizes}
                lengths |= {d: x.size for d, x in self.features.levels.items()}
                words[argument] = ", ".join(f"{dim}: {lengths[dim]}" for dim in dims)
        return words

    def _distance(self) -> str:
        """Describe the metric, as in "great circle in km, from lon, lat"."""
        metric = self.geometry.metric
        kind = "great circle" if isinstance(metric, GreatCircle) else "euclidean"
        names = ", ".join(str(location.name) for location in self.space.locations)
        unused = "" if self.vertical is None else f"; {self.vertical.name} is not used"
        return f"{kind}{f' in {metric.units}' if metric.units else ''}, from {names}{unused}"


def read_field(
    ds: xr.Dataset,
    options: DataOptions,
    features: Features | None = None,
    *,
    mask: bool = True,
    load_bounds: bool = False,
) -> Field:
    """Read a Dataset as a ``Field``.

    ``features`` are those of a fitted model, if the data must match one; by default
    they are detected.

    With ``mask=False``, missing-value codes and values outside the valid range are not
    replaced by NaN, so that values on disk need not be loaded.

    ``load_bounds`` loads lazy time bounds once. It is for callers that read the dates
    many times, since each reading could otherwise open every file.
    """
    ds = tidied(ds)
    inventory = Inventory(ds, options)
    layout = find_layout(inventory)
    unused = left_out(
        inventory, layout.variables, (*layout.locations, layout.time_variable)
    )
    listed = features or Features.of(ds, layout.variables, layout.stack)
    space = read_space(inventory, layout)
    if load_bounds and layout.time_variable is not None:
        ds = with_bounds_loaded(ds, layout.time_variable)
    time_axis = _read_time_axis(ds, layout)
    whole = listed.read(ds)
    features = features or listed.with_ranges_judged(whole)
    # A list of observations is always masked now: rearranging it as a table drops the
    # attributes that say what to mask.
    values = (features.split if mask or layout.is_list else features.flatten)(ds, whole)
    space = with_filled_copies(space, values)
    declared = {name: Validity.of(name, variable) for name, variable in whole.items()}
    validities = [declared[name] for name in features.names]
    precision = np.array([_precision(whole[name]) for name in features.names])
    weights = None
    if isinstance(options.weights, xr.DataArray):
        weights = given_weights(inventory, layout, options.weights)
    elif options.weights == "area":
        weights = area_weights(inventory, layout, space)
    masks = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.dtype.kind in "biuf" and is_mask(name, variable)
        if set(variable.dims) <= set(layout.dims) and name not in layout.variables
    }
    field = Field(
        layout=layout,
        features=features,
        space=space,
        time_axis=time_axis,
        frame=ds,
        values=values,
        weights=weights,
        precision=precision,
        validities=validities,
        masks=masks,
        left_out=unused,
        vertical=None if space.grid else unused_vertical(inventory, layout),
    )
    return _from_list(field, options) if layout.is_list else field


def _precision(variable: xr.Variable) -> float:
    """Return a variable's relative rounding error, from its type in memory and on disk."""
    types = variable.dtype, Packing.of(variable).dtype
    errors = [float(np.finfo(x.name).eps) / 2 for x in types if x.kind == "f"]
    return max([_DOUBLE_PRECISION, *errors])


def _read_time_axis(ds: xr.Dataset, layout: Layout) -> TimeAxis:
    """Read the time axis, and refuse duplicate times along a time dimension."""
    if layout.time_variable is None:
        return TimeAxis(np.arange(ds.sizes.get(layout.time, 1)), "1")
    times = ds.variables[layout.time_variable]
    axis = read_times(ds, layout.time_variable)
    _, first, counts = np.unique(axis.steps, return_index=True, return_counts=True)
    if layout.time is not None and (counts > 1).any():
        if (index := ds.get_index(layout.time)).nlevels > 1:
            others = [x for x in index.names if x != layout.time_variable]
            raise ValueError(
                Message(
                    "{name!r} repeats along {time!r}, which also stacks {others}. Undo "
                    "that with {ds}.unstack({time!r}), and pass {pool=pool} if those "
                    "are replicates.",
                    name=layout.time_variable,
                    time=layout.time,
                    others=quoted(others),
                    pool=others,
                )
            )
        raise ValueError(
            Message(
                "{name!r} has duplicate times, such as {repeated}. Drop them, as with "
                "{dropping}; or, for a list of observations, name the locations with "
                "{coords=}.",
                name=layout.time_variable,
                repeated=times.values[first[counts > 1][0]],
                dropping=dropping_repeats(layout.time_variable, layout.time),
            )
        )
    return axis


def _from_list(field: Field, options: DataOptions) -> Field:
    """Finish reading a list of observations.

    It becomes a ``(time, site)`` table if its sites repeat often enough. Otherwise it
    keeps its one dimension, and gets an ``Observations`` geometry.
    """
    if field.space.grid or not field.space.locations:
        raise ValueError(
            Message(
                "{name!r} varies along {dims} as in a list of observations, which "
                "needs location variables: name them with {coords=}. Or pass "
                "{time=False}.",
                name=field.layout.time_variable,
                dims=quoted(field.layout.space),
            )
        )
    table = tabulate(
        field.frame,
        field.layout,
        field.space.locations,
        field.time_axis,
        field.vertical,
    )
    if table is None:
        points = field.geometry
        geometry = Observations(
            "observations",
            points.axes,
            points.coordinates,
            points.metric,
            points.no_distance,
            steps=field.time_axis.steps,
        )
        return replace(field, space=replace(field.space, geometry=geometry))
    sites = read_space(Inventory(table.frame, options), table.layout)
    return replace(
        field,
        layout=table.layout,
        space=replace(sites, flat_globe=field.space.flat_globe),
        time_axis=replace(field.time_axis, steps=np.unique(field.time_axis.steps)),
        frame=table.frame,
        table=table,
        values=[table.arrange(variable) for variable in field.values],
        weights=None if field.weights is None else table.arrange(field.weights),
        masks={name: table.arrange(mask) for name, mask in field.masks.items()},
    )

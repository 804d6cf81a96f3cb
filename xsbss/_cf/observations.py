"""Rearrange a list of observations as a ``(time, site)`` table, if its sites repeat.

A list of observations has one dimension, along which both the place and the time vary.
If the same stations report again and again, a table is cheaper to work on.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.inventory import Entry
from xsbss._cf.layout import Layout
from xsbss._cf.space.locations import Location
from xsbss._cf.space.vertical import using_vertical
from xsbss._cf.time.time_axis import TimeAxis
from xsbss._cf.time.timestamps import bounds_name
from xsbss._messages import Message
from xsbss._typing import Ints

#: The least share of a table's cells that must hold an observation. An emptier table
#: costs more than listing the pairs of observations.
_LEAST_FILLED = 0.05


@dataclass(frozen=True, eq=False)
class Table:
    """The mapping between a list of observations and its ``(time, site)`` table."""

    #: ``(time, site)``: the position in the list of each cell's observation, or -1.
    index: Ints
    #: The dimension of the original list.
    listed: Hashable
    #: The coordinates and the layout of the table.
    frame: xr.Dataset
    layout: Layout

    def arrange(self, variable: xr.Variable) -> xr.Variable:
        """Turn ``(..., list)`` into ``(..., time, site)``, with NaN in the empty cells.

        A variable without the list's dimension is returned unchanged.
        """
        if self.listed not in variable.dims:
            return variable
        variable = variable.transpose(..., self.listed)
        if variable.chunks is not None:  # Shuffling n chunks would take n² tasks.
            variable = variable.chunk({self.listed: -1})
        flat = variable.data[..., np.maximum(self.index, 0).ravel()]
        dims = (self.layout.time, *self.layout.space)
        table = xr.Variable(
            (*variable.dims[:-1], *dims),
            flat.reshape(flat.shape[:-1] + self.index.shape),
        )
        observed: xr.Variable = table.where(xr.Variable(dims, self.index >= 0))
        return observed

    def listed_again(self, table: xr.Variable) -> xr.Variable:
        """Undo :meth:`arrange`: turn ``(..., time, site)`` back into ``(..., list)``."""
        cells = np.flatnonzero(self.index >= 0)
        cells = cells[np.argsort(self.index.flat[cells])]
        flat = table.data.reshape(*table.shape[:-2], self.index.size)
        if table.chunks is not None:
            flat = flat.rechunk({flat.ndim - 1: -1})
        return xr.Variable((*table.dims[:-2], self.listed), flat[..., cells])


def tabulate(
    ds: xr.Dataset,
    layout: Layout,
    locations: list[Location],
    time_axis: TimeAxis,
    vertical: Entry | None,
) -> Table | None:
    """Build the table of a list of observations; None if its sites seldom repeat.

    Raises if two observations have the same place and time. ``vertical`` is any depth or
    height that the ``locations`` leave out, for that error.
    """
    (listed,) = layout.space
    points = np.array(np.broadcast_arrays(*(x.variable.values for x in locations))).T
    _, first_at, site = np.unique(
        points, axis=0, return_index=True, return_inverse=True
    )
    _, first_when, time = np.unique(
        time_axis.steps, return_index=True, return_inverse=True
    )
    cells = time * len(first_at) + site.ravel()
    distinct, counts = np.unique(cells, return_counts=True)
    if (counts > 1).any():
        twice = np.flatnonzero(cells == distinct[np.argmax(counts > 1)])
        told = (
            f"The entries {twice[0]} and {twice[1]} along {listed!r} have the same "
            f"place and the same {layout.time_variable!r}"
        )
        if vertical is not None and len(np.unique(vertical.variable[twice])) > 1:
            raise ValueError(
                Message(
                    "{told}, but differ in {name!r}. Pass {using} to make that a part of "
                    "the place.",
                    told=told,
                    name=vertical.name,
                    using=using_vertical(layout, vertical),
                )
            )
        raise ValueError(
            f"{told}. Average or drop such duplicates; if they are different stations, "
            "give the data a station dimension."
        )
    shape = len(first_when), len(first_at)
    if len(cells) < max(_LEAST_FILLED * shape[0], min(2, shape[0])) * shape[1]:
        return None
    index = np.full(shape, -1)
    index.flat[cells] = np.arange(len(cells))

    def along(name: Hashable, dim: Hashable, entries: Ints) -> xr.Variable:
        variable = ds.variables[name]
        values = np.broadcast_to(variable.values, len(cells))[entries]
        return xr.Variable([dim], values, variable.attrs)

    site_dim = "site" if "site" not in (*ds.dims, *layout.variables) else "site_"
    coords = {name: along(name, site_dim, first_at) for name in layout.locations}
    times = layout.time_variable
    coords[times] = along(times, times, first_when)
    if name := bounds_name(ds, times):
        coords[times].attrs["bounds"] = name
        if name in ds.variables and listed in ds.variables[name].dims:
            coords[name] = ds.variables[name].isel(
                {listed: xr.Variable([times], first_when)}
            )
    coords |= {dim: ds[dim].variable for dim in layout.pool}
    tabled = replace(layout, time=times, space=(site_dim,))
    return Table(index, listed, xr.Dataset(coords=coords), tabled)

"""A list of observations, rearranged as stations over time where it is that."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xsbss._cf.layout import Layout
from xsbss._cf.space.locations import Location
from xsbss._cf.time.time_axis import TimeAxis
from xsbss._cf.time.timestamps import bounds_name
from xsbss._typing import Ints

#: A table of sites and times emptier than this costs more than a list of pairs.
_LEAST_FILLED = 0.05


@dataclass(frozen=True, eq=False)
class Table:
    """Which observation lies at each time and site."""

    #: ``(time, site)``, -1 where there is none.
    index: Ints
    listed: Hashable
    #: The coordinates and the layout of the table.
    frame: xr.Dataset
    layout: Layout

    def arrange(self, variable: xr.Variable) -> xr.Variable:
        """Rearrange a variable along the list, with NaN where nothing was observed."""
        if self.listed not in variable.dims:
            return variable
        *others, _ = (variable := variable.transpose(..., self.listed)).dims
        if variable.chunks is not None:  # Shuffling n chunks would take n² tasks.
            variable = variable.chunk({self.listed: -1})
        flat = variable.data[..., np.maximum(self.index, 0).ravel()]
        dims = (self.layout.time, *self.layout.space)
        table = xr.Variable(
            (*others, *dims), flat.reshape(flat.shape[:-1] + self.index.shape)
        )
        observed: xr.Variable = table.where(xr.Variable(dims, self.index >= 0))
        return observed

    def listed_again(self, table: xr.Variable) -> xr.Variable:
        """Undo :meth:`arrange`, for a variable whose last dimensions are the table's."""
        cells = np.flatnonzero(self.index >= 0)
        cells = cells[np.argsort(self.index.flat[cells])]
        flat = table.data.reshape(*table.shape[:-2], self.index.size)
        if table.chunks is not None:
            flat = flat.rechunk({flat.ndim - 1: -1})
        return xr.Variable((*table.dims[:-2], self.listed), flat[..., cells])


def tabulate(
    ds: xr.Dataset, layout: Layout, locations: list[Location], time_axis: TimeAxis
) -> Table | None:
    """Return the table of a list, or None if its sites seldom repeat."""
    (listed,) = layout.space
    points = np.array(np.broadcast_arrays(*(x.variable.values for x in locations))).T
    numbered = partial(np.unique, axis=0, return_index=True, return_inverse=True)
    _, first_at, site = numbered(points)
    _, first_when, time = numbered(time_axis.steps)
    cells = time * len(first_at) + site.ravel()
    distinct, counts = np.unique(cells, return_counts=True)
    if (counts > 1).any():
        twice = np.flatnonzero(cells == distinct[np.argmax(counts > 1)])
        raise ValueError(
            f"The entries {twice[0]} and {twice[1]} along {listed!r} have the same "
            f"place and the same {layout.time_variable!r}. Average or drop such duplicates; if "
            "they are different stations, give the data a station dimension."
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

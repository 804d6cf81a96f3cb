"""A selection whose values are the patterns of modes, so that maps can draw them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.field import read_field
from xsbss._cf.options import DataOptions
from xsbss._modes.result import ModesResult, VariableMaps
from xsbss._plot.selection.selection import Selection, index_of


@dataclass(frozen=True, eq=False, kw_only=True)
class PatternSelection(Selection):
    """The modes, and the cells of one variable, that are to be shown."""

    variable: VariableMaps

    def _values(
        self, slices: Mapping[Hashable, Any], picks: Mapping[Hashable, Any]
    ) -> xr.Variable:
        places = [component - 1 for component in self.components]
        return self.variable.patterns.isel(component=places).isel(slices).isel(picks)

    def _weights(self) -> xr.Variable:
        return self.variable.weights


def all_cells(result: ModesResult, variable: VariableMaps) -> PatternSelection | None:
    """Select all of a variable's cells; None if it has only one, and so no map."""
    cells, sizes = variable.cells, variable.center.sizes
    if variable.center.size == 1:
        return None
    ds, space, coords = cells.frame, cells.space, cells.locations
    others = [dim for dim in sizes if dim not in space and sizes[dim] > 1]
    # Levels turn a grid line into a section, and cells without places lie as they are stored.
    if not coords or (len(space) == 1 and space[0] in coords):
        space = (*others, *space)[-2:]
        ds = ds.assign_coords(
            {d: np.arange(sizes[d]) for d in space if not _is_axis(ds, d)}
        )
        coords = coords or space[::-1]
    ds = ds.assign({variable.name: variable.center})
    pool = tuple(dim for dim in sizes if dim not in space)
    options = DataOptions((variable.name,), space, False, coords, pool=pool)
    field = read_field(ds, options, mask=False)
    index = index_of(field, ds)
    return PatternSelection(
        result.fit, [], field, field.geometry, ds, ds, index, variable=variable
    )


def _is_axis(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension's labels are distinct numbers, which can place its entries."""
    index = ds.indexes.get(dim)
    return index is not None and index.dtype.kind in "iuf" and index.is_unique

"""A selection whose values are the patterns of modes, so that maps can draw them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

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
    space = cells.space
    others = [dim for dim in sizes if dim not in space and sizes[dim] > 1]
    # Levels complete a section, and cells without places are laid out as they are stored.
    if not space or (
        len(space) == 1 and len(cells.locations) < 2 and space[0] in cells.locations
    ):
        space = (*others, *space)[-2:]
    ds = cells.frame.assign({variable.name: variable.center})
    options = DataOptions(
        (variable.name,),
        space=space,
        time=False,
        coords=cells.locations,
        pool=tuple(dim for dim in sizes if dim not in space),
    )
    field = read_field(ds, options, mask=False)
    index = index_of(field, ds)
    return PatternSelection(
        result.fit, [], field, field.geometry, ds, ds, index, variable=variable
    )

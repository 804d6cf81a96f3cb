"""Pointing a fit to ``modes``, if it was given one variable or cells as its variables."""

from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions

_HOW = "use sbss.modes(n), or the command xsbss modes"

ONE_VARIABLE = (
    f"For the patterns and time series of one variable, {_HOW}. To fill its gaps, use "
    "sbss.fill(), or xsbss fill."
)
CELLS_STACKED = (
    "The stacked entries are places. To split a field into patterns and their time "
    f"series, {_HOW}, which allows for land, gaps and any number of cells."
)


def refuse_one_variable(field: Field) -> None:
    """Raise if the field has a single feature, which leaves nothing to separate."""
    if len(field.features) == 1:
        unused = f"; these were left out: {field.left_out}" * bool(field.left_out)
        raise ValueError(
            "Separation needs at least two variables on the same dimensions, but there "
            f"is only {field.features.names[0]!r}. Merge in more{unused}. {ONE_VARIABLE}"
        )


def stacks_cells(ds: xr.Dataset, options: DataOptions) -> bool:
    """Whether ``stack=`` names a horizontal axis or a list of sites of the Dataset."""
    if not options.stack:
        return False
    inventory = Inventory(ds, DataOptions())
    places = (x.dims for x in inventory.coordinates if x.role not in ("time", "z"))
    spatial = inventory.grid_dims.union(
        inventory.site_dims, inventory.mesh_dims, *places
    )
    return not spatial.isdisjoint(options.stack)


@contextmanager
def advising(ds: xr.Dataset, options: DataOptions) -> Iterator[None]:
    """Add the advice to any refusal of a fit whose stacked entries are places."""
    try:
        yield
    except ValueError as error:
        if error.args and isinstance(error.args[0], str) and stacks_cells(ds, options):
            error.args = (error.args[0] + f" {CELLS_STACKED}",)
        raise

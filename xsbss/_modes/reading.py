"""Choosing the variables for ``modes``, and reading each as a ``Field`` of its own."""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._cf.field import Field, read_field
from xsbss._cf.inventory import Inventory
from xsbss._cf.layout import detect_layout
from xsbss._cf.options import DataOptions
from xsbss._cf.values.variables import require
from xsbss._checks import quoted
from xsbss._messages import Message


def variables_for_modes(ds: xr.Dataset, options: DataOptions) -> tuple[Hashable, ...]:
    """Return the variables that the options name, or else the fields that change in time.

    Lone time series, such as a climate index, count only if there are no maps.
    """
    if options.variables:
        require(ds.variables, options.variables, Message("{variables=}"))
        return options.variables
    inventory = Inventory(ds, options)
    fields = [x for x in inventory.fields if x.name != options.time]
    if not fields or options.variables is not None:
        raise ValueError(
            Message("Found no numeric field for the modes. Name one with {variables=}.")
        )
    pool = set(options.pool or ())
    fields.sort(key=lambda x: (not pool <= set(x.dims), -x.variable.size))
    for largest in {x.dims: x for x in fields}.values():
        if (time := _time_of(ds, largest.name, options)) is not None:
            along = {time, *pool}
            timed = [x for x in fields if along <= set(x.dims)]
            chosen = {x.name for x in timed if along < set(x.dims)} or {
                x.name for x in timed
            }
            return tuple(name for name in ds.variables if name in chosen)
    return (fields[0].name,)  # Reading it says what is wrong.


def _time_of(ds: xr.Dataset, name: Hashable, options: DataOptions) -> Hashable | None:
    """Return the dimension along which a variable's times run, if one can be found."""
    try:
        return detect_layout(Inventory(ds, _placeless(options, name))).time
    except ValueError:
        return None


def _placeless(options: DataOptions, name: Hashable) -> DataOptions:
    """Return the options that read one variable without looking for its sites' places."""
    return replace(options, variables=(name,), space=(), coords=())


def read_variable(
    ds: xr.Dataset, name: Hashable, options: DataOptions, *, load_bounds: bool
) -> Field:
    """Read one variable, and refuse it if it has no time dimension.

    Dimensions that are neither time nor horizontal space, such as levels, follow those
    of ``pool=`` in ``layout.pool``. ``load_bounds`` is as for :func:`read_field`.
    """
    if name == "component":
        raise ValueError(
            "The results need the name 'component'. Rename that variable first."
        )

    def read(options: DataOptions) -> Field:
        layout = detect_layout(Inventory(ds, options))
        if layout.time_name is None:
            raise ValueError(
                Message(
                    "Modes are separated by how they change in time, but {name!r} has no "
                    "time dimension among {dims}. Name one with {time=}.",
                    name=name,
                    dims=quoted(ds.variables[name].dims) or "none",
                )
            )
        return read_field(
            ds, replace(options, pool=layout.pool), load_bounds=load_bounds
        )

    try:
        field = read(replace(options, variables=(name,)))
    except ValueError as refusal:
        # Modes need no distances, so places that the fit would refuse cost only the maps.
        try:
            field = read(_placeless(options, name))
        except ValueError:
            raise refusal from None
    if field.layout.time is None:
        raise ValueError(
            f"Modes need the same places at many times, but the sites of {name!r} are "
            "seldom observed twice. Average the observations into grid cells first."
        )
    return field


def by_cells(field: Field, options: DataOptions) -> Field:
    """Rearrange a field so that ``layout.space`` lists all the dimensions of its cells.

    The cells keep the data's own order, and the field gets a weight for each of them.
    Columns that only repeat others, where a global grid closes, get the weight 0.
    """
    layout, pool, sizes = field.layout, options.pool or (), field.values[0].sizes
    cells = tuple(dim for dim in sizes if dim not in (*pool, layout.time))
    weights = xr.Variable((), 1.0) if field.weights is None else field.weights
    if varying := [dim for dim in weights.dims if dim not in cells]:
        raise ValueError(
            Message(
                "The weights of modes belong to the cells, but {weights=} varies along "
                "{varying}. Pass its mean along {varying}; to leave out some values, "
                "mask them with NaN.",
                varying=quoted(varying),
            )
        )
    weights = weights.compute().astype(float)
    for dim, axis in field.space.grid.items():
        own = xr.Variable([dim], np.isin(np.arange(sizes[dim]), axis.order))
        weights = weights.where(own, 0)
    return replace(
        field,
        layout=replace(layout, pool=pool, space=cells),
        space=replace(field.space, grid={}),
        weights=weights.set_dims({dim: sizes[dim] for dim in cells}),
    )


def describe_cells(field: Field, options: DataOptions) -> str:
    """Describe a field from :func:`read_variable`, as in "grid, level: 3 × lat: 9 × lon: 9"."""
    layout, sizes = field.layout, field.values[0].sizes
    dims = [d for d in sizes if d not in (*(options.pool or ()), layout.time)]
    if math.prod(sizes[dim] for dim in dims) == 1:
        return "one place"
    shape = " × ".join(f"{dim}: {sizes[dim]}" for dim in dims)
    return f"{field.geometry.kind}, {shape}" if layout.space else shape

"""Turning the plain arrays that ``modes`` found into the labelled parts of its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._anomalies.sites import site_coordinates
from xsbss._cf.field import Field
from xsbss._cf.inventory import Inventory
from xsbss._cf.labels import self_contained
from xsbss._cf.options import DataOptions
from xsbss._cf.space.corners import corners_of
from xsbss._cf.values.variables import left_out
from xsbss._fit.transform import float_type
from xsbss._geometry.grid import RectilinearGrid
from xsbss._modes.cells import Surveyed
from xsbss._modes.patterns import Regression
from xsbss._modes.reading import (
    describe_cells,
)
from xsbss._modes.result import Cells, VariableMaps
from xsbss._results.labels import coords_on
from xsbss._typing import Floats


def cells_of(read: Field, field: Field, options: DataOptions) -> Cells:
    """Record where a variable's cells lie; ``field`` is ``read`` after :func:`by_cells`."""
    layout, (name,) = field.layout, field.features.names
    sites = site_coordinates(field.frame, replace(layout, pool=()))
    mappings = Inventory(field.frame, options).grid_mappings(name)
    coords = coords_on(field.frame.set_coords(mappings), layout.space)
    coords = {x: self_contained(sites[x], ()) for x in layout.locations} | coords
    pair, corners = read.space.locations[:2], {}
    if not isinstance(read.geometry, RectilinearGrid):
        for location, found in zip(
            pair, corners_of(field.frame, pair) or (), strict=False
        ):
            own = np.radians(found) if location.was_radians else found
            corners[f"{location.name}_bnds"] = own
    return Cells(
        frame=xr.Dataset(corners, coords).compute(),
        sites=xr.Dataset(coords=sites),
        space=read.layout.space,
        locations=layout.locations,
        listed=read.table is not None,
        described=describe_cells(read, options),
    )


def labelled_maps(
    variable: Surveyed,
    cells: Cells,
    weights: Floats,
    filters: Floats,
    regression: Regression,
    n_maps: int,
) -> VariableMaps:
    """Give one variable's arrays the dimensions of its cells."""
    field, used = variable.field, variable.used(n_maps)
    sizes = {dim: field.values[0].sizes[dim] for dim in field.layout.space}

    def one(array: Floats) -> xr.Variable:
        return xr.Variable(sizes, array.reshape([*sizes.values()]))

    def each(array: Floats) -> xr.Variable:
        return xr.Variable(["component", *sizes], array.reshape(-1, *sizes.values()))

    return VariableMaps(
        features=field.features,
        dtype=np.result_type(np.float32, float_type(field.values[0].dtype)).name,
        cells=cells,
        climatology=variable.climatology,
        center=one(np.where(used, variable.center, np.nan)),
        weights=one(weights),
        squares=one(variable.moments.squares),
        filters=each(filters),
        patterns=each(regression.slopes),
        correlation=each(regression.correlations),
        gaps=float(1 - variable.moments.count[used].mean() / n_maps),
    )


def detected(
    ds: xr.Dataset, fields: Sequence[Field], options: DataOptions
) -> dict[str, str]:
    """Return the summary's lines on the variables that were left out, and on the weights."""
    names = [x.layout.variables[0] for x in fields]
    used = [y for x in fields for y in (*x.layout.locations, x.layout.time_variable)]
    lines = {"left out": left_out(Inventory(ds, options), names, used)}
    if options.weights is not None:
        lines["weights"] = (
            options.weights if isinstance(options.weights, str) else "given"
        )
    return {heading: text for heading, text in lines.items() if text}

"""Captions that say where and when a selection lies."""

from collections.abc import Hashable

import numpy as np

from xsbss._plot.selection.longitudes import in_one_piece
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.words import in_degrees, in_words
from xsbss._typing import Array


def caption(selection: Selection) -> str:
    """Return the phrases of :func:`whereabouts` as one line."""
    return ", ".join(whereabouts(selection))


def whereabouts(selection: Selection, *, brief: bool = False) -> list[str]:
    """Return a phrase for each pinned coordinate, and for each range that is averaged.

    With ``brief``, dates and degrees are written without their coordinates' names, and
    stations without their coordinates.
    """
    layout, ds, index = selection.layout, selection.ds, selection.index
    at = {dim: index[dim][0] for dim in selection.dims if dim in selection.pinned}
    found: dict[Hashable, Array] = {}
    for dim in at:
        found[_name(selection, dim)] = (
            ds[_name(selection, dim)].variable[at[dim]].values
        )
    listed = brief and not selection.field.space.grid
    for location in () if listed else selection.locations:
        if (variable := location.variable).ndim and set(variable.dims) <= set(at):
            found[location.name] = variable.isel(at, missing_dims="ignore").values
    if not selection.geometry.revisited:
        times = ds.variables[layout.time_variable].values[index[layout.space[0]]]
        found[layout.time_variable] = np.array([times.min(), times.max()])
    words = [_phrase(selection, *item, brief) for item in found.items()]
    means = [_phrase(selection, *item, brief) for item in _ranges(selection).items()]
    return (
        words
        + list(selection.calendar)
        + [f"mean over {x}" if not i else x for i, x in enumerate(means)]
    )


def _name(selection: Selection, dim: Hashable) -> Hashable:
    """Return the name of the variable that labels a dimension."""
    timed = dim == selection.layout.time and selection.layout.time_variable is not None
    return selection.layout.time_variable if timed else dim


def _ranges(selection: Selection) -> dict[Hashable, Array]:
    """Return the two ends of each averaged range, by the name of its coordinate.

    A space dimension is described by the sites' coordinates, if any vary along it.
    """
    averaged = [dim for dim in selection.layout.dims if dim in selection.averaged]
    located = [x for x in selection.locations if {*x.variable.dims} & {*averaged}]
    ranges = {}
    for dim in averaged:
        if not any(dim in x.variable.dims for x in located):
            name = _name(selection, dim)
            ranges[name] = selection.ds[name].values[selection.index[dim][[0, -1]]]
    for location in located:
        values = selection.place(location, dims := location.variable.dims)
        if selection.inside is not None and set(selection.inside.dims) == set(dims):
            values = values[selection.laid_out(selection.inside, dims).astype(bool)]
        values = in_one_piece(values) if location.is_longitude else values
        ranges[location.name] = np.array([np.nanmin(values), np.nanmax(values)])
    return ranges


def _phrase(selection: Selection, name: Hashable, values: Array, brief: bool) -> str:
    """Write a coordinate's value, or the two ends of its range."""
    ends = list(values) if values.ndim else [values]
    own = next((x for x in selection.locations if x.name == name), None)
    if brief and own and selection.is_on_earth(own):
        return " to ".join(in_degrees(round(float(x), 2), own.role) for x in ends)
    text = " to ".join(dict.fromkeys(map(in_words, ends)))
    dated = name == selection.layout.time_variable and values.dtype.kind in "MO"
    return text if brief and dated else f"{name} = {text}"

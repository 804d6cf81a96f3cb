"""Apply ``at=`` to a selection, by turning its labels and slices into indices."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xsbss._anomalies.calendar_groups import calendar_group, is_calendar_group
from xsbss._cf.space.locations import Location
from xsbss._checks import quoted, real_number, some_of
from xsbss._plot.selection.longitudes import east_of
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.words import in_words
from xsbss._typing import Array, Bools, Floats

#: The type of ``at=``: a label or a slice for each named dimension or coordinate.
At: TypeAlias = Mapping[Any, Any]


def select_times(selection: Selection, at: At | None) -> list[Selection]:
    """Apply ``at``, and return a selection for each time that it lists.

    If ``at`` holds no list of times or of calendar groups, there is a single selection.
    """
    at, layout = checked_at(at), selection.layout
    timed = layout.time, layout.time_variable
    for name in [x for x in at if x in timed or is_calendar_group(x, layout)]:
        times = at[name].values if isinstance(at[name], xr.DataArray) else at[name]
        if isinstance(times, list | tuple | range) or np.ndim(times) == 1:
            if not len(times):
                raise ValueError(
                    f"at= lists no {name!r}. Give one or more, or a slice."
                )
            return [select(selection, {**at, name: time}) for time in times]
    return [select(selection, at)]


def split(selection: Selection, at: At | None) -> tuple[At, At]:
    """Split a summary's ``at`` into one dict for its maps and one for its series.

    The first leaves out single places, and the second leaves out single or listed
    times. Both keep every slice.
    """
    at, layout = checked_at(at), selection.layout
    # A grid's third coordinate, such as a level, applies to both maps and series.
    flat = selection.locations[: 2 if selection.field.space.grid else None]
    places = {name for x in flat for name in (x.name, *x.variable.dims)} or layout.space
    timed = [layout.time, layout.time_variable]
    timed += [x for x in at if is_calendar_group(x, layout) and np.ndim(at[x])]
    for_maps, for_series = (
        {name: x for name, x in at.items() if name not in left or isinstance(x, slice)}
        for left in (places, timed)
    )
    return for_maps, for_series


def names_of(selection: Selection) -> list[Hashable]:
    """List the dimensions and coordinates that ``at=`` may name."""
    layout = selection.layout
    located = (x.name for x in selection.locations if x.variable.ndim)
    timed = [layout.time_variable] * (layout.time_runs_along in selection.dims)
    names = dict.fromkeys([*selection.dims, *located, *timed])
    return [name for name in names if name is not None]


def checked_at(at: At | None) -> At:
    """Return ``at=`` as a mapping, which is empty for None."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise TypeError(f"at= takes a dict such as {{'time': '2001-07'}}, not {at!r}.")
    return at


def select(selection: Selection, at: At | None) -> Selection:
    """Narrow a selection to the slices of ``at``, and pin it at the single labels."""
    at, known = checked_at(at), names_of(selection)
    locations = {x.name: x for x in selection.locations if x.variable.ndim}
    layout = selection.layout
    timed = layout.time_runs_along in selection.dims
    groups = [
        x for x in at if timed and x not in known and is_calendar_group(x, layout)
    ]
    if unknown := [name for name in at if name not in (*known, *groups)]:
        raise ValueError(f"at= names {quoted(unknown)}; use any of {quoted(known)}.")
    site = {}
    for name, label in at.items():
        label = label.values[()] if isinstance(label, xr.DataArray) else label
        location = locations.get(name)
        if name in groups:
            selection = _in_group(selection, name, label)
        elif location and isinstance(label, slice) and location.variable.ndim > 1:
            selection = _within(selection, location, label)
        elif not location or isinstance(label, slice) or _is_axis(selection, location):
            selection = _along(selection, name, label, location)
        else:
            site[name] = real_number(f"at[{name!r}]", label)
    return _nearest_site(selection, site) if site else selection


def _in_group(selection: Selection, name: str, label: Any) -> Selection:
    """Keep the times of a calendar group such as "time.season", as a slice would keep some."""
    dim = selection.layout.time_runs_along
    labels = calendar_group(name, selection.field.frame, selection.layout)
    values = selection.laid_out(labels, [dim])
    if isinstance(label, slice) and values.dtype.kind == "i" and label.step is None:
        first = values.min() if label.start is None else real_number(name, label.start)
        last = values.max() if label.stop is None else real_number(name, label.stop)
        # From month 12 to month 2 is the winter.
        join = np.logical_and if first <= last else np.logical_or
        kept, words = join(values >= first, values <= last), f"{first} to {last}"
    else:
        kept, words = (
            np.isin(values, label if np.ndim(label) == 0 else []),
            in_words(label),
        )
    if not kept.any():
        raise ValueError(
            f"at= finds no {name!r} at {label!r}. Give one of "
            f"{some_of(np.unique(values).tolist(), 12)}, or a slice of numbers."
        )
    return replace(
        selection.narrowed(dim, selection.index[dim][kept]),
        sliced=selection.sliced | {dim},
        calendar=(*selection.calendar, f"{name.rpartition('.')[2]} = {words}"),
    )


def _is_axis(selection: Selection, location: Location) -> bool:
    """Whether a coordinate runs along one axis of a grid, and so can be pinned alone."""
    return location.variable.ndim == 1 and bool(selection.field.space.grid)


def _within(selection: Selection, location: Location, label: slice) -> Selection:
    """Apply a slice of a curvilinear coordinate.

    The cells in the slice are marked in ``inside``, and the grid is cropped to the rows
    and columns that hold them.
    """
    variable, dims = location.variable, location.variable.dims
    try:
        kept = _among_numbers(variable.values, label, True, location.is_longitude)
    except (TypeError, ValueError):
        kept = np.zeros(variable.shape, dtype=bool)
    inside = variable.copy(data=kept)
    inside = inside if selection.inside is None else inside & selection.inside
    found = np.nonzero(selection.laid_out(inside, dims))
    if not len(found[0]):
        raise ValueError(
            f"at= finds no cell with {location.name!r} in {label!r}. It runs from "
            f"{np.nanmin(variable.values):g} to {np.nanmax(variable.values):g}."
        )
    for dim, at in zip(dims, found, strict=True):
        selection = selection.narrowed(
            dim, selection.index[dim][at.min() : at.max() + 1]
        )
    return replace(selection, inside=inside, sliced=selection.sliced | {*dims})


def _along(
    selection: Selection, name: Hashable, label: Any, location: Location | None
) -> Selection:
    """Apply a label or a slice of a one-dimensional coordinate."""
    variable = selection.ds[name].variable if location is None else location.variable
    if variable.ndim > 1:
        raise ValueError(
            f"at= cannot slice {name!r}, which varies along {quoted(variable.dims)}. "
            "Slice those dimensions."
        )
    (dim,), layout = variable.dims, selection.layout
    values = variable.values[selection.index[dim]]
    try:
        if values.dtype.kind in "iuf":
            circular = location is not None and location.is_longitude
            measured = location is not None or name == layout.time_variable
            kept = _among_numbers(values.astype(float), label, measured, circular)
        else:
            kept = _among_labels(values, label, name == layout.time_variable)
    except (KeyError, TypeError, ValueError):
        kept = np.zeros(len(values), dtype=bool)
    if not kept.any():
        raise ValueError(
            f"at= finds no {name!r} at {label!r}. Give one label or a slice: {name!r} "
            f"runs from {in_words(values[0])} to {in_words(values[-1])}."
        )
    entries = selection.index[dim][kept]
    # In a list of observations many share one time, so a single time keeps them all.
    many = name == layout.time_variable and dim != layout.time
    if isinstance(label, slice) or many:
        return replace(
            selection.narrowed(dim, entries), sliced=selection.sliced | {dim}
        )
    return selection.pin({dim: entries[0]})


def _among_numbers(values: Floats, label: Any, measured: bool, circular: bool) -> Bools:
    """Return a mask of the numeric ``values`` that a label or a slice selects.

    If they are ``measured``, as places and times are, a label selects the nearest value
    within the widest spacing. Otherwise it must match exactly. ``circular`` values are
    longitudes, which wrap at 360.
    """
    if isinstance(label, slice):
        if label.step is not None:
            raise ValueError
        start = -np.inf if label.start is None else float(label.start)
        stop = np.inf if label.stop is None else float(label.stop)
        if circular and abs(stop - start) < 360:
            return east_of(values, start) <= (stop - start) % 360
        return (values >= min(start, stop)) & (values <= max(start, stop))
    if not isinstance(label, numbers.Real):
        raise TypeError
    off = _apart(values, float(label), circular)
    # The nearest station number or ensemble member would be the wrong one.
    reach = np.diff(np.unique(values)).max(initial=1e-6) if measured else 0
    return np.asarray((off == off.min()) & (off <= reach))


def _among_labels(values: Array, label: Any, is_time: bool) -> Bools:
    """Return a mask of the dates or other labels that a label or a slice selects.

    xarray does the matching, so a date may be given in part, as "2001-07". A time
    without a match selects the nearest time within the widest spacing.
    """
    if np.ndim(label) and not isinstance(label, tuple):
        raise TypeError
    distinct = np.unique(values) if is_time else values
    labels = xr.DataArray(distinct, {"label": distinct}, "label")
    try:
        found = labels.sel(label=label).values
    except KeyError:
        found = distinct[:0]
    if is_time and not found.size and not isinstance(label, slice):
        if isinstance(label, str) and hasattr(distinct[0], "calendar"):
            calendar = distinct[0].calendar
            (label,) = xr.date_range(
                label, periods=1, calendar=calendar, use_cftime=True
            )
        reach = np.diff(distinct).max()
        found = labels.sel(label=label, method="nearest", tolerance=reach).values
    return np.isin(values, found)


def _apart(values: Floats, label: float, circular: bool) -> Floats:
    """Return each value's distance from a label; for longitudes, the shorter way round."""
    return np.abs(east_of(values, label - 180) - 180 if circular else values - label)


def _nearest_site(selection: Selection, site: Mapping[Hashable, float]) -> Selection:
    """Pin the selection at the site nearest to ``site``, a dict of coordinates."""
    locations = [x for x in selection.locations if x.variable.ndim]
    if missing := [x.name for x in locations if x.name not in site]:
        raise ValueError(
            f"at= gives {quoted(site)}, but finding a site also takes {quoted(missing)}."
        )
    dims = list(dict.fromkeys(dim for x in locations for dim in x.variable.dims))
    points = [selection.place(x, dims) for x in selection.locations]
    target = [
        np.asarray(site.get(x.name, x.variable.values)) for x in selection.locations
    ]
    if len(points) == 1:
        distances = np.abs(points[0] - target[0])
    else:
        distances = selection.geometry.metric.distance(target, points)
    nearest = np.unravel_index(np.nanargmin(distances), distances.shape)
    at = zip(dims, nearest, strict=True)
    return selection.pin({dim: selection.index[dim][i] for dim, i in at})

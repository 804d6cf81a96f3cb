"""Reading ``at``: the places and times of a prediction, checked against the data's."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.field import Field
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.options import DataOptions
from xsbss._cf.space.locations import (
    LARGEST_COORDINATE,
    MOST_LATITUDE,
    MOST_LONGITUDE,
    Location,
    fixed_in_space,
)
from xsbss._cf.tidy import tidied
from xsbss._cf.time.dates import as_dates, calendar_field, seconds_of_day, shifted
from xsbss._cf.values.units import require_same_units
from xsbss._checks import dropping_missing, quoted
from xsbss._prediction.embedding import Embedding, TimeScale
from xsbss._typing import Array


@dataclass(frozen=True, eq=False)
class Wanted:
    """What ``at`` gives. None stands for the data's own sites, or their own times."""

    frame: xr.Dataset
    #: One for each of the data's locations, in its units.
    places: list[xr.Variable] | None
    #: Of the kind of the data's stamps.
    times: xr.Variable | None


def read_targets(
    at: object, field: Field, embedding: Embedding, timescale: TimeScale
) -> Wanted:
    """Find the data's coordinates in ``at``, by their names or else by their roles."""
    frame, strict = _as_frame(at)
    inventory = Inventory(frame, DataOptions())
    roles = Inventory(field.frame, DataOptions()).roles
    names = [x.name for x in embedding.locations]
    if timescale.name is not None:
        names.append(timescale.name)
    found = {name: _match(name, roles.get(name), inventory, names) for name in names}
    used = {x.name for x in found.values() if x is not None}
    unused = [name for name in strict if name not in used]
    located = [x for x in embedding.locations if found[x.name] is not None]
    if not located:  # Places in another system must not pass for the data's own.
        others = [x for x in inventory.coordinates if x.role not in ("time", "z")]
        unused += [x.name for x in others if x.dims and x.name not in unused]
    lacking = [
        x.name for x in embedding.locations if found[x.name] is None and x.variable.ndim
    ]
    if unused or not used or (located and lacking):
        raise ValueError(_why_unusable(unused, lacking, names, field))

    times = None
    if (entry := found.get(timescale.name)) is not None:
        times = _times(entry, timescale, field)
        frame = frame.assign_coords({entry.name: _relabelled(entry.variable, times)})
    places = None
    if located:
        _refuse_other_projection(field, frame)
        places = [
            x.variable if (own := found[x.name]) is None else _place(own, x, times)
            for x in embedding.locations
        ]
    frame = frame.set_coords([name for name in used if name in frame.variables])
    return Wanted(frame, places, times)


def _as_frame(at: object) -> tuple[xr.Dataset, list[Hashable]]:
    """Return a Dataset, and the names in it that the user must have meant."""
    if isinstance(at, xr.DataArray):
        frame = at.coords.to_dataset()
        bare = {d: np.arange(n) for d, n in at.sizes.items() if d not in frame.dims}
        return tidied(frame.assign_coords(bare)), []
    if isinstance(at, xr.Coordinates):
        at = at.to_dataset()
    if isinstance(at, xr.Dataset):
        return tidied(at), []
    if not isinstance(at, Mapping):
        raise TypeError(
            "predict takes a Dataset, a DataArray or a dict of coordinates, such as "
            f"{{'x': [0, 1], 'y': [0, 1]}}; not {type(at).__name__}."
        )
    if sliced := [name for name, x in at.items() if isinstance(x, slice)]:
        raise TypeError(f"at needs the values of {quoted(sliced)}, not a slice.")
    if flat := [name for name, x in at.items() if _is_unlabelled(x)]:
        raise ValueError(
            f"{quoted(flat)} in at must name their dimensions, as in "
            f"{{{flat[0]!r}: (('row', 'column'), values)}}."
        )
    return tidied(xr.Dataset(coords=at)), list(at)


def _is_unlabelled(values: Any) -> bool:
    return (
        not isinstance(values, tuple | xr.DataArray | xr.Variable)
        and np.ndim(values) > 1
    )


def _match(
    name: Hashable, role: str | None, inventory: Inventory, taken: list[Hashable]
) -> Entry | None:
    if name in inventory.entries:
        return inventory[name]
    if name in inventory.sizes and role is None:  # Cells or steps, which are counted.
        counted = xr.Dataset(coords={name: np.arange(inventory.sizes[name])})
        return Inventory(counted, DataOptions())[name]
    alike = [x for x in inventory.coordinates if x.role == role and x.name not in taken]
    if len(alike := [x for x in alike if x.dims] or alike) > 1:
        raise ValueError(
            f"{quoted([x.name for x in alike])} could each be the model's {name!r}. "
            "Rename the right one to that."
        )
    return alike[0] if alike else None


def _why_unusable(
    unused: list[Hashable], lacking: list[Hashable], names: list[Hashable], field: Field
) -> str:
    known = f"The model's data are located by {quoted(names)}"
    if unused:
        why = f" Also, {field.geometry.no_distance}" * bool(field.geometry.no_distance)
        lack = f", and at lacks {quoted(lacking)}" * bool(lacking)
        return (
            f"at has {quoted(unused)}, which the model cannot place. {known}{lack}. Give "
            f"coordinates of those names, in the same system.{why}"
        )
    return f"at lacks {quoted(lacking or names)}. {known}, so give those."


def _refuse_other_projection(field: Field, frame: xr.Dataset) -> None:
    """Compare the grid mappings, if both sides have one and the places depend on it."""
    if "lat" in field.layout.roles:
        return
    names = Inventory(field.frame, DataOptions()).grid_mappings(
        field.layout.variables[0]
    )
    given = [x for x in frame.variables.values() if "grid_mapping_name" in x.attrs]
    if len(names) != 1 or len(given) != 1:
        return
    ours, theirs = field.frame.variables[names[0]].attrs, given[0].attrs
    for key in sorted(ours.keys() & theirs.keys()):
        a, b = np.ravel(ours[key]), np.ravel(theirs[key])
        numeric = a.dtype.kind in "iuf" and b.dtype.kind in "iuf" and a.size == b.size
        # Other texts, such as WKT, have many spellings.
        if not np.allclose(a, b) if numeric else key == "grid_mapping_name" and a != b:
            raise ValueError(
                f"The grid mapping of at has {key} = {theirs[key]}, but that of the model's "
                f"data has {ours[key]}. Reproject at to the data's system."
            )


def _place(entry: Entry, like: Location, times: xr.Variable | None) -> xr.Variable:
    """Return a coordinate's values in the units of the data's own."""
    name, variable = entry.name, entry.variable.to_base_variable()
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} in at must hold numbers, not {variable.dtype}.")
    if times is not None and times.dims and set(times.dims) < set(variable.dims):
        with contextlib.suppress(ValueError):  # They may also move, as on tracks.
            still = [dim for dim in variable.dims if dim not in times.dims]
            variable = fixed_in_space(name, variable, still)
    values, units = variable.values.astype(float), entry.units.text
    _refuse_missing(name, variable, ~(np.abs(values) < LARGEST_COORDINATE))
    if like.units == "degrees" and entry.units.radians:
        values = np.degrees(values)
    elif units and like.units not in ("", "cells", units):
        require_same_units(name, (units, "at"), (like.units, "the model's data"))
    if like.units == "degrees" and like.role in ("lon", "lat"):
        limit = (
            MOST_LATITUDE if like.role == "lat" else 1080 if units else MOST_LONGITUDE
        )
        if (largest := np.abs(values).max()) > limit:
            raise ValueError(
                f"{name!r} in at reaches {largest:g}, which is no {like.role} in degrees. "
                "Convert it, or check that the two are not swapped."
            )
    if like.is_longitude:  # On a plane, -170 lies far from 190.
        low, high = np.nanmin(like.variable.values), np.nanmax(like.variable.values)
        turns = np.round((values - (low + high) / 2) / 360)
        values = values - 360 * turns * ((values < low) | (values > high))
    return xr.Variable(variable.dims, values)


def _refuse_missing(name: Hashable, variable: xr.Variable, missing: Array) -> None:
    if not variable.size:
        raise ValueError(f"{name!r} in at is empty. Give at least one value.")
    if missing.any():
        how = "Drop them"
        if variable.ndim == 1:
            how += f", as with {dropping_missing(name, variable.dims[0])}"
        raise ValueError(
            f"{name!r} in at is missing at {missing.sum():,} of {missing.size:,} points. "
            f"{how}."
        )


def _times(entry: Entry, timescale: TimeScale, field: Field) -> xr.Variable:
    """Return times as the data's stamps are: dates in their calendar, durations or numbers."""
    name, variable, like = (
        entry.name,
        entry.variable.to_base_variable(),
        timescale.stamps,
    )
    _refuse_missing(name, variable, variable.isnull().values)
    values, own = variable.values, field.frame.variables.get(field.layout.time_variable)
    units, ours = (
        attribute(variable, "units"),
        attribute(own, "units") if own is not None else "",
    )
    if like.dtype.kind in "MO":
        if own is not None and own.dtype.kind in "iuf" and not units:
            variable = xr.Variable(variable.dims, values, own.attrs)
        dates = _dates(variable, like.flat[0])
        if dates is None:
            raise ValueError(
                f"{name!r} in at must hold dates that the data's calendar has, such as "
                f"'{str(like[0])[:10]}', but has {values.flat[0]!r}."
            )
        return xr.Variable(variable.dims, dates)
    numbers = like.dtype.kind in "iuf"
    if values.dtype.kind not in ("iuf" if numbers else like.dtype.kind):
        raise ValueError(
            f"{name!r} in at holds {values.dtype} values, but the data's times are "
            f"{'numbers' if numbers else like.dtype}, such as {like[0]}. Give the same kind."
        )
    if numbers:
        _refuse_missing(name, variable, ~(np.abs(values) < LARGEST_COORDINATE))
    if units and ours:
        require_same_units(name, (units, "at"), (ours, "the model's data"))
    return xr.Variable(variable.dims, values, variable.attrs)


def _dates(variable: xr.Variable, like: Any) -> Array | None:
    """Read dates, and give them the type and the calendar of another."""
    calendar = getattr(like, "calendar", None)
    with contextlib.suppress(ValueError, TypeError):
        if calendar and variable.dtype.kind == "U":  # 30 February may exist.
            texts = variable.values.ravel().tolist()
            read = (
                xr.date_range(x, periods=1, calendar=calendar, use_cftime=True)
                for x in texts
            )
            return np.reshape([x[0] for x in read], variable.shape)
        if (dates := as_dates(variable)) is None:
            return None
        if getattr(dates.flat[0], "calendar", None) == calendar:
            return dates
        days = zip(
            *(calendar_field(dates, x).flat for x in ("year", "month", "day")),
            strict=True,
        )
        same = [
            like.replace(
                year=y, month=m, day=d, hour=0, minute=0, second=0, microsecond=0
            )
            if calendar
            else np.datetime64(f"{y:04}-{m:02}-{d:02}", "us")
            for y, m, d in days
        ]
        return shifted(np.reshape(same, dates.shape), seconds_of_day(dates))
    return None


def _relabelled(given: xr.Variable, read: xr.Variable) -> xr.Variable:
    """Return the times with which a result is labelled: as they came, unless as text."""
    same_kind = type(given.values.flat[0]) is type(read.values.flat[0])
    return given if same_kind else read

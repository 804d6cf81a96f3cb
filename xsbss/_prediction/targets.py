"""Reading ``at``, the places and times of a prediction, and checking it against the data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.inventory import Entry, Inventory, counterpart
from xsbss._cf.options import DataOptions
from xsbss._cf.points import holds_geometries
from xsbss._cf.space.locations import Location
from xsbss._cf.space.targets import nominal_axes, read_places, with_true_positions
from xsbss._cf.tidy import tidied
from xsbss._cf.time.scale import TargetTimes, TimeScale
from xsbss._checks import quoted
from xsbss._messages import Message


@dataclass(frozen=True, eq=False)
class Wanted:
    """The places and times that ``at`` asks for. None stands for the data's own."""

    #: ``at`` as a Dataset, whose coordinates will label the result.
    frame: xr.Dataset
    #: One coordinate for each ``Location`` of the data, in that location's units.
    places: list[Location] | None
    times: TargetTimes | None


def read_targets(
    at: object, field: Field, locations: list[Location], timescale: TimeScale
) -> Wanted:
    """Find the data's coordinates in ``at``, by name or else by role, such as latitude."""
    frame, strict = as_frame(at)
    data, names = Inventory(field.frame, DataOptions()), [x.name for x in locations]
    nominal = nominal_axes(data, field.space)
    if nominal and {*nominal} <= {*frame.variables} and names[0] not in frame.variables:
        frame = with_true_positions(frame, nominal, data, field.space)
        strict = [name for name in strict if name not in nominal]
    inventory = Inventory(frame, DataOptions())
    # The times go by the name of their variable, or else of their dimension.
    time = timescale.variable_name
    if time is None or (
        time not in frame.variables and timescale.name in frame.variables
    ):
        time = timescale.name
    names += [time] * (time is not None)
    found = {x: _match(x, data.roles.get(x), inventory, names) for x in names}
    used = {x.name for x in found.values() if x is not None}
    unused = [name for name in strict if name not in used]
    located = [x for x in locations if found[x.name] is not None]
    if not located:
        # Refuse coordinates of another system, or the data's own sites would be used.
        others = [x for x in inventory.coordinates if x.role not in ("time", "z")]
        unused += [x.name for x in others if x.dims and x.name not in unused]
    lacking = [x.name for x in locations if found[x.name] is None and x.variable.ndim]
    if unused or not used or (located and lacking):
        raise ValueError(_why_unusable(unused, lacking, names, field))

    times = places = None
    if (entry := found.get(time)) is not None:
        times = timescale.read(frame.assign({entry.name: entry.variable}), entry.name)
        frame = frame.assign_coords({entry.name: times.labels})
    if located:
        _refuse_other_projection(field, frame)
        along = () if times is None else times.steps.dims
        places = read_places([found[x.name] for x in locations], locations, along)
    frame = frame.set_coords([name for name in used if name in frame.variables])
    return Wanted(frame, places, times)


def as_frame(at: object) -> tuple[xr.Dataset, list[Hashable]]:
    """Return ``at`` as a Dataset, and the names in it that must match a coordinate.

    Every key of a dict must match, whereas an xarray object may hold unrelated
    coordinates.
    """
    if isinstance(at, xr.DataArray):
        frame = at.coords.to_dataset()
        bare = {d: np.arange(n) for d, n in at.sizes.items() if d not in frame.dims}
        return tidied(frame.assign_coords(bare)), []
    if isinstance(at, pd.Series):  # Such as a column of points.
        at = at.to_frame(at.name or "geometry")
    if isinstance(at, pd.DataFrame):
        # Each row is a point, so a MultiIndex must not become a grid.
        at = (at.reset_index() if at.index.nlevels > 1 else at).to_xarray()
    if isinstance(at, xr.Coordinates):
        at = at.to_dataset()
    if isinstance(at, xr.Dataset):
        return tidied(at), []
    if not isinstance(at, Mapping):
        raise TypeError(
            "predict takes a Dataset, a DataArray, a DataFrame or a dict of "
            f"coordinates, such as {{'x': [0, 1], 'y': [0, 1]}}; not {type(at).__name__}."
        )
    if sliced := [name for name, x in at.items() if isinstance(x, slice)]:
        raise TypeError(f"at needs the values of {quoted(sliced)}, not a slice.")
    if flat := [name for name, x in at.items() if _is_unlabelled(x)]:
        raise ValueError(
            f"{quoted(flat)} in at must name their dimensions, as in "
            f"{{{flat[0]!r}: (('row', 'column'), values)}}."
        )
    frame = xr.Dataset(coords=at)
    return tidied(frame), [x for x in at if not holds_geometries(frame.variables[x])]


def _is_unlabelled(values: Any) -> bool:
    """Whether the values have several dimensions, but no names for them."""
    return (
        not isinstance(values, tuple | xr.DataArray | xr.Variable)
        and np.ndim(values) > 1
    )


def _match(
    name: Hashable, role: str | None, inventory: Inventory, taken: list[Hashable]
) -> Entry | None:
    """Find the entry of ``at`` that stands for the data's coordinate ``name``, if any.

    ``inventory`` lists what ``at`` holds. The names in ``taken`` belong to the data's
    own coordinates, so they are never matched by role.
    """
    if name in inventory.entries:
        return inventory[name]
    if name in inventory.sizes and role is None:
        # A dimension without a coordinate: number its cells or steps from 0.
        counted = xr.Dataset(coords={name: np.arange(inventory.sizes[name])})
        return Inventory(counted, DataOptions())[name]
    alike = [x for x in inventory.coordinates if x.role == role and x.name not in taken]
    return counterpart(name, alike)


def _why_unusable(
    unused: list[Hashable], lacking: list[Hashable], names: list[Hashable], field: Field
) -> str:
    """Word the error for ``at`` with ``unused`` coordinates, or without ``lacking`` ones."""
    known = f"The model's data are located by {quoted(names)}"
    if unused:
        why = Message(" Also, {why}", why=field.geometry.no_distance) * bool(
            field.geometry.no_distance
        )
        lack = f", and at lacks {quoted(lacking)}" * bool(lacking)
        return Message(
            "at has {unused}, which the model cannot place. {known}{lack}. Give "
            "coordinates of those names, in the same system.{why}",
            unused=quoted(unused),
            known=known,
            lack=lack,
            why=why,
        )
    return f"at lacks {quoted(lacking or names)}. {known}, so give those."


def _refuse_other_projection(field: Field, frame: xr.Dataset) -> None:
    """Raise if ``at`` and the data each have a grid mapping, and the two disagree.

    Data located by latitude and longitude do not depend on the mapping, and always pass.
    """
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
        # Of the text attributes only the name is compared: WKT and others have many
        # spellings.
        if not np.allclose(a, b) if numeric else key == "grid_mapping_name" and a != b:
            raise ValueError(
                f"The grid mapping of at has {key} = {theirs[key]}, but that of the model's "
                f"data has {ours[key]}. Reproject at to the data's system."
            )

"""Matching the sites of other data to the sites of a model's climatology."""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsbss._cf.arrays import plain
from xsbss._cf.inventory import Entry, Inventory, counterpart
from xsbss._cf.layout import Layout
from xsbss._cf.options import DataOptions
from xsbss._cf.space.locations import are_radians, fixed_in_space
from xsbss._checks import quoted
from xsbss._geometry.pairs import Nearest
from xsbss._messages import Message
from xsbss._typing import Array, Floats, Ints

#: Two coordinates match if their relative difference is below the first number, which
#: is twice the rounding of float32; or if they differ by less than the second share of
#: the distance to the next site, as printed values do.
_SINGLE, _PRINTED = 2 * float(np.finfo(np.float32).eps), 1e-3
#: The second nearest site must be this many times further away, or the match is a
#: guess.
_CLEARLY = 4
#: The distance, in units of rounding, between two different labels or from a missing
#: value.
_FAR = 1e12


def site_coordinates(ds: xr.Dataset, layout: Layout) -> dict[Hashable, xr.Variable]:
    """Return the coordinates by which other data's sites can be recognised."""
    dims = (*layout.pool, *layout.space)
    labelled = [d for d in dims if d in ds.variables and ds.get_index(d).nlevels == 1]
    coords = {d: plain(fixed_in_space(d, ds.variables[d], dims)) for d in labelled}
    for name in layout.locations:
        coords[name] = fixed_in_space(name, ds.variables[name], layout.space)
    # Sites with neither may still have names, or the levels of a stacked index.
    bare = set(dims).difference(*(x.dims for x in coords.values()))
    for name, variable in ds.coords.variables.items():
        if variable.ndim == 1 and variable.dims[0] in bare and name not in bare:
            coords[name] = plain(fixed_in_space(name, variable, dims))
    return coords


class _Key(NamedTuple):
    """A coordinate by which sites are matched: the model's values, and the data's."""

    name: Hashable
    ours: xr.Variable
    theirs: xr.Variable
    role: str

    @property
    def is_longitude(self) -> bool:
        """Whether the coordinate is a longitude in degrees, and so repeats every 360."""
        angle = self.role.endswith("lon")
        return angle and np.fmax.reduce(np.abs(self.ours.values), None) <= 1080


def match_sites(
    coords: xr.Dataset,
    known: Mapping[Hashable, int],
    ds: xr.Dataset,
    sizes: Mapping[Hashable, int],
) -> dict[Hashable, xr.Variable]:
    """Return, for each dimension of the model's sites, the entry that each sample has.

    The model's sites have the ``known`` dimensions and these ``coords``. The samples
    have the given ``sizes``, and their coordinates are in ``ds``.
    """
    ours, theirs = Inventory(coords, DataOptions()), Inventory(ds, DataOptions())
    found: dict[Hashable, xr.Variable] = {}
    for dims in _linked(coords, known):
        shape = {dim: known[dim] for dim in dims}
        own = [x for x in ours.entries.values() if set(x.dims) & set(dims)]
        keys = [key for x in own if (key := _key(x, ours, theirs, sizes))]
        if keys and not _merely_counted(keys, own, theirs):
            found |= _entries(_by_place(keys, shape, sizes), shape)
        else:
            found |= _by_position(shape, own, theirs, sizes)
    return found


def _entries(
    flat: xr.Variable, shape: dict[Hashable, int]
) -> dict[Hashable, xr.Variable]:
    """Turn the sites' flat numbers into entries along each dimension."""
    if flat.sizes == shape and np.array_equal(_flat(flat, shape), np.arange(flat.size)):
        return {dim: xr.Variable([dim], np.arange(size)) for dim, size in shape.items()}
    entries = np.unravel_index(flat.values, list(shape.values()))
    return {d: xr.Variable(flat.dims, x) for d, x in zip(shape, entries, strict=True)}


def _merely_counted(keys: list[_Key], own: list[Entry], theirs: Inventory) -> bool:
    """Whether the only shared coordinates just count the sites, though both sides have places.

    The places then go by different names, and a match by the count could be wrong.
    """
    counts = (x.ours.ndim == 1 and x.ours.dtype.kind in "iu" for x in keys)
    if not all(counts) or any((np.diff(x.ours.values) != 1).any() for x in keys):
        return False
    dims = {dim for key in keys for dim in key.theirs.dims}
    others = [
        x
        for x in theirs.entries.values()
        if x.is_coordinate
        and x.variable.dtype.kind == "f"
        and x.dims
        and {*x.dims} <= dims
    ]
    return len(others) >= len(own) - len(keys) > 0


def _linked(coords: xr.Dataset, dims: Mapping[Hashable, int]) -> list[list[Hashable]]:
    """Group the dimensions that share a coordinate, as those of a curvilinear grid do."""
    shared = {dim for x in coords.variables.values() if x.ndim > 1 for dim in x.dims}
    groups = [
        [dim for dim in dims if dim in shared],
        *([d] for d in dims if d not in shared),
    ]
    return [group for group in groups if group]


def _key(
    entry: Entry, ours: Inventory, theirs: Inventory, sizes: Mapping[Hashable, int]
) -> _Key | None:
    """Pair one of the model's coordinates with the data's of the same name, or else role."""
    role = ours.roles.get(entry.name, "")
    usable = [x for x in theirs.entries.values() if set(x.dims) <= set(sizes)]
    stacked = [
        name for name in sizes if getattr(theirs.indexes.get(name), "nlevels", 1) > 1
    ]
    usable = [x for x in usable if x.name not in stacked]
    alike = [x for x in usable if x.name == entry.name] or [
        x
        for x in usable
        if role and theirs.roles.get(x.name) == role and x.name not in ours.entries
    ]
    if (other := counterpart(entry.name, alike)) is None:
        return None
    mine = entry.variable.to_base_variable()
    if set(entry.dims) < set(other.dims):
        variable = fixed_in_space(other.name, other.variable, entry.dims)
    else:
        variable = plain(other.variable).to_base_variable().compute()
    if role.endswith(("lon", "lat")) and (entry.units.radians or other.units.radians):
        mine = mine * (180 / np.pi if entry.units.radians else 1)
        radians = other.units.radians or (
            not other.units.text and are_radians([(role[-3:], variable, mine)])
        )
        variable = variable * (180 / np.pi if radians else 1)
    return _Key(entry.name, mine, variable, role)


def _by_position(
    shape: dict[Hashable, int],
    own: list[Entry],
    theirs: Inventory,
    sizes: Mapping[Hashable, int],
) -> dict[Hashable, xr.Variable]:
    """Match the sites in their order, when no shared coordinate can identify them."""
    if all(size == 1 and sizes.get(dim, 1) == 1 for dim, size in shape.items()):
        return {dim: xr.Variable((), 0) for dim in shape}
    if any(sizes.get(dim) != size for dim, size in shape.items()):
        told = " and ".join(
            f"{size} entries along {dim!r}" for dim, size in shape.items()
        )
        names = f", or with the coordinates {quoted([x.name for x in own])}" * bool(own)
        raise ValueError(
            f"The model's climatology has {told}, and these data cannot be matched to "
            f"them. Pass data on the same sites{names}, and select afterwards."
        )
    others = [
        x.name
        for x in theirs.entries.values()
        if x.is_coordinate and x.dims and set(x.dims) <= set(shape) and x.role != "time"
    ]
    if own and others:
        raise ValueError(
            Message(
                "The model knows its sites by {names}, and these data have {others}. "
                "Rename theirs to match; or, if the sites are the same and in the same "
                "order, drop them: {ds}.drop_vars({drop!r}).",
                names=quoted([x.name for x in own]),
                others=quoted(others),
                drop=others,
            )
        )
    return {dim: xr.Variable([dim], np.arange(size)) for dim, size in shape.items()}


def _by_place(
    keys: list[_Key], shape: dict[Hashable, int], sizes: Mapping[Hashable, int]
) -> xr.Variable:
    """Return the model's site for each of the data's, as a flat index into ``shape``."""
    along = {d: n for d, n in sizes.items() if any(d in x.theirs.dims for x in keys)}
    along = shape if along == shape else along  # The same, in the model's order.
    # Places overrule names and numbers, which serve only to tell sites in one place apart.
    angles = [key for key in keys if key.role in ("lon", "lat")]
    places = angles or [x for x in keys if x.role or x.name not in shape] or keys
    lengths = list(along.values())
    found = np.full(math.prod(lengths), -1)
    for used in keys, places:
        known, wanted, turn = _points(used, shape, along)
        if used is keys and along == shape and np.array_equal(known, wanted):
            found = np.arange(len(found))
        else:
            found[found < 0] = _nearest(known, wanted[found < 0], turn)
        if along == shape and (found < 0).any():
            # Sites that share a place can be matched only if all are in their order.
            errors, order = np.abs(known - wanted), np.arange(len(found))
            agree = (np.minimum(errors, np.abs(errors - turn)) <= 1).all()
            found = order if agree and (found == order)[found >= 0].all() else found
        if (found >= 0).all():
            return xr.Variable(list(along), found.reshape(lengths))
    names = [key.name for key in places]
    values = [_flat(key.theirs, along)[found < 0].tolist()[0] for key in places]
    raise ValueError(
        Message(
            "The model's climatology has no single mean for {names} = {values}. A "
            "model fitted with {anomalies=} applies only to the sites that it saw, so "
            "select those. For the latent fields at other sites, pass {anomalies='own'} "
            "to a model's transform.",
            names=quoted(names),
            values=quoted(values),
        )
    )


def _flat(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    return np.asarray(variable.set_dims(sizes).transpose(*sizes).values).ravel()


def _points(
    keys: list[_Key], shape: dict[Hashable, int], along: dict[Hashable, int]
) -> tuple[Floats, Floats, Floats]:
    """Return the model's sites and the data's as points ``(site, key)``, then a full turn.

    Each key is measured in units of its rounding error, and labels are numbered far
    apart. The turn, ``(key,)``, is 360° along a longitude and 0 along other keys.
    """
    known: list[Floats] = []
    wanted: list[Floats] = []
    turn = []
    for key in keys:
        ours, theirs = _flat(key.ours, shape), _flat(key.theirs, along)
        kinds, unit = ours.dtype.kind + theirs.dtype.kind, 1 / _FAR
        if set(kinds) <= set("iuf") and ("f" in kinds or key.role):
            largest = (
                360 if key.is_longitude else np.fmax.reduce(np.abs(ours), initial=0)
            )
            unit = _SINGLE * float(largest) or 1.0
        else:
            labels = [
                x.astype(str) if x.dtype.kind == "S" else x for x in (ours, theirs)
            ]
            codes = {label: i for i, label in enumerate(labels[0].tolist())}
            ours, theirs = (
                np.array([codes.get(v, -1) for v in x.tolist()]) for x in labels
            )
        for points, values in (known, ours), (wanted, theirs):
            points.append(np.nan_to_num(values.astype(float) / unit, nan=_FAR))
        turn.append(360 / unit if key.role and key.is_longitude else 0)
    return np.transpose(known), np.transpose(wanted), np.array(turn)


def _nearest(known: Floats, wanted: Floats, turn: Floats) -> Ints:
    """Return the known site at each wanted place, or -1 if there is not exactly one."""
    search, found = Nearest(known), np.full(len(wanted), -1)
    # Try the longitudes as given first, since a grid may hold both 0° and 360°.
    for turns in (0, -1, 1, -2, 2) if turn.any() else (0,):
        todo = np.flatnonzero(found < 0)
        sites, nearest, second = search(wanted[todo] + turns * turn)
        # No other site shows the scale where the next is a label away, or there is none.
        printed = np.where(second < _FAR / 2, _PRINTED * second, 0)
        good = (nearest <= np.maximum(printed, 1)) & (second > _CLEARLY * nearest)
        found[todo[good]] = sites[good]
    return found

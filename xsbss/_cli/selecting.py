"""Select a part of the data by the labels that ``--sel`` gives as text."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from xsbss._anomalies.period import dates_within
from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions
from xsbss._cf.tidy import tidied
from xsbss._cf.time.dates import as_dates
from xsbss._cf.ugrid import meshes_of
from xsbss._cf.values.features import label_text
from xsbss._checks import quoted, warn
from xsbss._indexing import as_slice
from xsbss._typing import Array, Bools, Floats

#: A number matches a label if they agree as float32 does, relative to the label.
_ROUNDING = 2 * float(np.finfo(np.float32).eps)


def selected(
    ds: xr.Dataset, choices: Sequence[tuple[str, str]], options: DataOptions
) -> xr.Dataset:
    """Apply each ``(name, labels)`` of ``--sel`` in turn. Entries keep their order.

    As in xarray, one label of a dimension drops that dimension. Time stays, and so does
    any dimension that the ``options`` name.
    """
    named = [options.time, *(options.stack or ()), *(options.pool or ())]
    for name, text in choices:
        try:
            ds = _narrowed(tidied(ds), name, text, [*named, *(options.space or ())])
        except ValueError as error:
            raise ValueError(f"--sel {name}={text}: " + error.args[0]) from error
    return ds


def _narrowed(
    ds: xr.Dataset, name: str, text: str, kept: Collection[Hashable]
) -> xr.Dataset:
    """Select by one coordinate, and keep any dimension in ``kept``."""
    usable = [x for x in (*ds.dims, *ds.variables) if ds[x].ndim == 1]
    if name not in (*ds.dims, *ds.variables) or ds[name].ndim > 1:
        raise ValueError(
            "It takes a dimension, or a variable along one: "
            f"{quoted(dict.fromkeys(usable))}."
        )
    labels, inventory = (
        ds[name].variable.to_base_variable(),
        Inventory(ds, DataOptions()),
    )
    role = (
        inventory.role_of_dimension(name)
        if name in ds.dims
        else inventory.roles.get(name)
    )
    dates = as_dates(labels) if role == "time" and labels.size else None
    values = np.atleast_1d(labels.values if dates is None else dates)
    circular = inventory.roles.get(name) == "lon" and not inventory[name].units.radians
    chosen, single = _chosen(values, text, circular)
    if not labels.ndim:  # A file of one level, which is the one that was asked for.
        return ds
    (dim,), entries = labels.dims, np.flatnonzero(chosen)
    # A mesh's tables number its nodes and faces, and would be wrong for a part of them.
    cut = [x.name for x in meshes_of(ds) if dim in x.dims.values() and not chosen.all()]
    ds = ds.drop_vars(cut)
    if (
        single
        and len(entries) == 1
        and name == dim
        and role != "time"
        and dim not in kept
    ):
        return ds.isel({dim: entries[0]})
    return ds.isel({dim: as_slice(entries)})


def _chosen(values: Array, text: str, circular: bool) -> tuple[Bools, bool]:
    """Return which ``(entry,)`` labels a text chooses, and whether it is a single label.

    ``circular`` labels are longitudes in degrees.
    """
    dated = values.dtype.kind == "M" or hasattr(values[0], "calendar")
    words = np.array(
        [label_text(x) for x in values] if values.dtype.kind not in "iufM" else []
    )
    if text in words.tolist():  # A name may itself hold a comma or a slash.
        return np.asarray(words == text), True
    chosen, items = np.zeros(len(values), dtype=bool), text.split(",")
    for item in items:
        ends = [end.strip() or None for end in item.split("/")]
        if len(ends) > 2 or not any(ends):
            raise ValueError("Write it as NAME=VALUE, NAME=A,B or NAME=START/END.")
        if dated:
            found = _dates_between(values, ends[0], ends[-1])
        elif values.dtype.kind in "iuf":
            found = _numbers_between(values.astype(float), ends[0], ends[-1], circular)
        else:
            found = _words_between(words, ends[0], ends[-1])
        if not found.any():
            shown = [
                label_text(x) for x in (values if len(values) < 9 else values[[0, -1]])
            ]
            have = ", ".join(shown) if len(values) < 9 else " to ".join(shown)
            raise ValueError(f"Nothing matches {item}. The labels are {have}.")
        chosen |= found
    return chosen, len(items) == 1 and "/" not in text


def _dates_between(dates: Array, start: str | None, end: str | None) -> Bools:
    """Return which dates lie between two ends, each of which may be a whole year or month."""
    forwards = dates_within(slice(start, end), dates)
    if forwards.any() or None in (start, end):
        return forwards
    return dates_within(slice(end, start), dates)


def _numbers_between(
    values: Floats, start: str | None, end: str | None, circular: bool
) -> Bools:
    """Return which numbers lie between two ends, which may come in either order."""
    try:
        low, high = float(start or "-inf"), float(end or "inf")
    except ValueError:
        raise ValueError(f"The labels are numbers, such as {values[0]:g}.") from None
    slack = _ROUNDING * np.abs(values) * bool((values % 1).any())
    if not circular or np.isinf([low, high]).any():
        return np.asarray(
            (values + slack >= min(low, high)) & (values - slack <= max(low, high))
        )
    # Ends that are written from the larger to the smaller mean the shorter way round.
    if low > high and (high - low) % 360 <= 180:
        high += 360 * np.ceil((low - high) / 360)
    elif low > high:
        low, high = high, low
        if values[0] < values[-1] and np.ptp(values) > 180:
            warn(
                f"--sel takes the longitudes from {low:g} east to {high:g}. For the rest "
                f"of the circle, write {high:g}/{low + 360:g}."
            )
    return np.asarray((values + slack - low) % 360 <= high - low + 2 * slack)


def _words_between(words: Array, start: str | None, end: str | None) -> Bools:
    """Return the entries from one label to another, in the order that the data have."""
    if start == end:
        return np.asarray(words == start)
    places = [np.flatnonzero(words == x) for x in (start or words[0], end or words[-1])]
    entries = np.arange(len(words))
    if not all(map(len, places)):
        return entries < 0
    both = np.concatenate(places)
    return np.asarray((entries >= both.min()) & (entries <= both.max()))

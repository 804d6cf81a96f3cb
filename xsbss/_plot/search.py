"""Choosing the slice to show where the user has not."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from xsbss._selection.selection import Selection
from xsbss._typing import Array, Floats, Ints

#: So many times are tried before giving up, since each costs reading a map.
_MOST_TRIES = 12


def slice_with_data(
    selection: Selection, dims: Sequence[Hashable]
) -> tuple[Selection, Floats]:
    """Pin all dimensions but ``dims``, and compute ``(component, *dims)`` there."""
    for candidate in _candidates(selection, dims):
        values = candidate.latent(dims)
        if np.isfinite(values).any():
            return candidate, values
    raise ValueError(
        f"Found no complete sample to show at {selection.caption() or 'the places tried'}. "
        "Choose another time or place with at=."
    )


def _candidates(selection: Selection, dims: Sequence[Hashable]) -> Iterator[Selection]:
    """Offer the first time or the central site; only then look further."""
    hidden = [dim for dim in selection.open_space if dim not in dims]
    if selection.layout.time not in dims:
        yield from (moment.pin_all_but(dims) for moment in _moments(selection))
        return
    space = selection.open_space
    offsets = _off_centre(selection, space)

    def through(site: np.intp) -> Selection:
        at = dict(zip(space, np.unravel_index(site, offsets.shape), strict=True))
        entries = {dim: selection.index[dim][at[dim]] for dim in hidden}
        return selection.pin(entries).pin_all_but(dims)

    yield through(np.argmin(offsets))
    for moment in _moments(selection) if hidden else ():
        complete = np.isfinite(moment.pin_all_but(space).latent(space)[0])
        if complete.any():
            yield through(np.argmin(np.where(complete, offsets, np.inf)))


def _moments(selection: Selection) -> Iterator[Selection]:
    time = selection.layout.time
    if time is None:
        yield selection
    else:
        yield from (selection.pin({time: t}) for t in _spread(selection.index[time]))


def _spread(entries: Ints) -> Ints:
    """Take the first few entries, then ever fewer up to the last."""
    places = np.geomspace(1, len(entries), _MOST_TRIES).round().astype(int) - 1
    return entries if len(entries) <= _MOST_TRIES else entries[np.unique(places)]


def _off_centre(selection: Selection, dims: Sequence[Hashable]) -> Floats:
    """Return how far each site lies from the middle, squared."""
    shape = [len(selection.index[dim]) for dim in dims]
    places: list[Array] = list(np.indices(shape, sparse=True))
    if dims and not selection.field.space.grid:
        places = [selection.place(x, dims) for x in selection.locations]
    return sum(((x - np.median(x)) ** 2 for x in places), start=np.zeros(shape))

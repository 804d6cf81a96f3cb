"""Choosing the slice to show where the user has not."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from xsbss._indexing import spread_over
from xsbss._plot.selection.captions import caption
from xsbss._plot.selection.selection import Selection
from xsbss._typing import Floats, Ints

#: So many times are tried before giving up, since each costs reading a map.
_MOST_TRIES = 12
#: A component's activity is taken from as many maps as have this many sites, within limits.
_SITES, _MAPS = 2**20, (6, 48)


def slice_with_data(
    selection: Selection, dims: Sequence[Hashable]
) -> tuple[Selection, Floats]:
    """Compute ``(component, *dims)``, by default at the first time that has data.

    Any other dimension is averaged if ``at=`` sliced it, and otherwise pinned.
    """
    selection = selection.averaging(selection.sliced - {*dims})
    for moment in _moments(selection, dims):
        candidate = moment.pin_all_but(dims)
        values = candidate.latent(dims)
        if np.isfinite(values).any():
            return candidate, values
    raise ValueError(
        f"Found no complete sample to show at {caption(selection) or 'the times tried'}. "
        "Choose another time or place with at=."
    )


def _moments(selection: Selection, dims: Sequence[Hashable]) -> Iterator[Selection]:
    time = selection.layout.time
    if time is None or time in dims or time in selection.averaged:
        yield selection
    else:
        yield from (selection.pin({time: t}) for t in _spread(selection.index[time]))


def _spread(entries: Ints) -> Ints:
    """Take the first few entries, then ever fewer up to the last."""
    places = np.geomspace(1, len(entries), _MOST_TRIES).round().astype(int) - 1
    return entries if len(entries) <= _MOST_TRIES else entries[np.unique(places)]


def slices_over_time(
    selection: Selection, dims: Sequence[Hashable]
) -> tuple[list[Selection], Floats]:
    """Do as :func:`slice_with_data` for dimensions that include time.

    The sites of any box are averaged. Without one, each component has a place of its
    own, where it is most active.
    """
    hidden = [dim for dim in selection.open_space if dim not in dims]
    if selection.sliced & {*hidden}:
        selection = selection.averaging(hidden)
    if all(
        dim in selection.averaged or len(selection.index[dim]) == 1 for dim in hidden
    ):
        selection, values = slice_with_data(selection, dims)
        return [selection] * len(values), values
    slices = []
    for component, own in zip(
        selection.components, _activity(selection, hidden), strict=True
    ):
        at = zip(hidden, np.unravel_index(own.argmax(), own.shape), strict=True)
        there = selection.pin({dim: selection.index[dim][i] for dim, i in at})
        slices.append(slice_with_data(replace(there, components=[component]), dims))
    return [x for x, _ in slices], np.concatenate([values for _, values in slices])


def _activity(selection: Selection, hidden: list[Hashable]) -> Floats:
    """Return ``(component, *hidden)``: the mean size at some times, with gaps as 0."""
    time = selection.layout.time
    space = hidden + [dim for dim in selection.open_space if dim not in hidden]
    sites = np.prod([len(selection.index[dim]) for dim in space])
    times = selection.index[time]
    times = times[spread_over(len(times), int(np.clip(_SITES // sites, *_MAPS)))]
    some = selection.narrowed(time, times).pin_all_but([time, *space])
    sizes = np.nan_to_num(np.abs(some.latent([time, *space]))).mean(axis=1)
    if selection.field.space.grid:
        import scipy.ndimage  # Only here, so that importing xsbss does not pay for it.

        # A lone cell that stands out, as at a poorly sampled edge, is not typical.
        around = scipy.ndimage.uniform_filter(
            sizes, (1, *[5] * len(space)), mode="constant"
        )
        sizes = np.minimum(sizes, around)
    return np.asarray(sizes.reshape(*sizes.shape[: 1 + len(hidden)], -1).mean(axis=-1))

"""Choose the time or place to show, where ``at=`` leaves it open."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._fit.storage import is_unstored
from xsbss._indexing import spread_over
from xsbss._plot.selection.captions import caption
from xsbss._plot.selection.selection import Selection
from xsbss._typing import Floats, Ints

#: The most times to try in search of a map with data. Each try reads one map.
_MOST_TRIES = 12
#: To find where a component is most active, read enough maps to hold about ``_SITES``
#: samples, but keep their number within the range ``_MAPS``.
_SITES, _MAPS = 2**20, (6, 48)


def slice_with_data(
    selection: Selection, dims: Sequence[Hashable]
) -> tuple[Selection, Floats]:
    """Compute the latent fields along ``dims``, at an early time that has data.

    Every other dimension is averaged if ``at=`` sliced it, and otherwise pinned.
    Returns the selection that was used, and its values, ``(component, *dims)``.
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
    """Yield the selection pinned at each time to try; or as it is, if time is kept."""
    time = selection.layout.time
    if time is None or time in dims or time in selection.averaged:
        yield selection
    else:
        yield from (
            selection.pin({time: t}) for t in _spread(_weighted_times(selection))
        )


def _weighted_times(selection: Selection) -> Ints:
    """Return the selected times to which the fit gave much weight: half the most, or more."""
    time = selection.layout.time
    times = selection.index[time]
    if (
        len(times) == 1
        or (weights := _weights(selection)) is None
        or time not in weights.dims
    ):
        return times
    totals = weights.sum([dim for dim in weights.dims if dim != time]).values
    return np.asarray(times[totals >= totals.max() / 2])


def _weights(selection: Selection) -> xr.Variable | None:
    """Return the selected samples' weights; None if the fit had none, or did not store them."""
    given = selection.result.settings.data.weights
    return None if given is None or is_unstored(given) else selection.weights()


def _spread(entries: Ints) -> Ints:
    """Pick at most ``_MOST_TRIES`` entries, spaced geometrically from first to last."""
    places = np.geomspace(1, len(entries), _MOST_TRIES).round().astype(int) - 1
    return entries if len(entries) <= _MOST_TRIES else entries[np.unique(places)]


def slices_over_time(
    selection: Selection, dims: Sequence[Hashable]
) -> tuple[list[Selection], Floats]:
    """Compute the latent fields along ``dims``, which include time, at a chosen place.

    If ``at=`` sliced a space dimension that is not shown, all such dimensions are
    averaged. Otherwise, where the place is open, each component is shown where it is
    most active. Returns each component's selection, and the values,
    ``(component, *dims)``.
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
    """Return each component's mean absolute value times the weight, ``(component, *hidden)``.

    ``hidden`` lists the space dimensions that the plot does not show. The mean is over
    a fixed sample of times and the other space dimensions. Gaps count as 0.
    """
    time = selection.layout.time
    space = hidden + [dim for dim in selection.open_space if dim not in hidden]
    sites = np.prod([len(selection.index[dim]) for dim in space])
    times = _weighted_times(selection)
    times = times[spread_over(len(times), int(np.clip(_SITES // sites, *_MAPS)))]
    some = selection.narrowed(time, times).pin_all_but([time, *space])
    sizes = np.nan_to_num(np.abs(some.latent([time, *space])))
    if (weights := _weights(some)) is not None:
        weights = weights.squeeze([d for d in weights.dims if d not in (time, *space)])
        sizes = sizes * weights.set_dims([time, *space]).values
    sizes = sizes.mean(axis=1)
    if selection.field.space.grid:
        import scipy.ndimage  # Only here, so that importing xsbss does not pay for it.

        # Cap each cell at its neighbourhood's mean, since a lone cell that stands out,
        # as at a poorly sampled edge, is not typical.
        around = scipy.ndimage.uniform_filter(
            sizes, (1, *[5] * len(space)), mode="constant"
        )
        sizes = np.minimum(sizes, around)
    return np.asarray(sizes.reshape(*sizes.shape[: 1 + len(hidden)], -1).mean(axis=-1))

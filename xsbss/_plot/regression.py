"""Maps of the latent fields' correlation over time with a series, or *index*."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xsbss._checks import quoted
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.maps import Maps
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.values import ValueSelection
from xsbss._plot.selection.words import in_words
from xsbss._typing import Key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The fewest pairs of values from which a correlation is shown. Fewer give ±0.9 by chance.
_LEAST_VALUES = 5


def regression(
    selection: Selection, index: object, colours: Colours, ax: Target | None
) -> Figure:
    """Draw a map of each selected component's correlation with the index."""
    selection.require_sites("regression")
    time = selection.layout.time
    if time is None or len(selection.index[time]) < _LEAST_VALUES:
        raise ValueError(
            f"regression needs the same sites at {_LEAST_VALUES} or more times. In at=, give a "
            "slice of times and not one time; without time, use plot.maps."
        )
    series = _checked(index, selection)
    correlation = _correlation(selection, _aligned(series, selection))
    if not np.isfinite(correlation.values).any():
        raise ValueError(
            f"No site has {_LEAST_VALUES} values at times when the index has values that vary. "
            "Pass an index that covers more of the data's times."
        )
    largest = float(np.nanmax(np.abs(correlation.values)))
    colours = replace(colours, vmax=colours.vmax or largest)
    found = Maps.of([ValueSelection.showing(selection, correlation)], colours)
    panels = Panels.of(
        ax, len(found.values), found.columns, size=found.inches, fixed=True
    )
    for i, axes in enumerate(panels.axes):
        drawn = found.draw(axes, i, 0, "correlation")
    if drawn is not None:
        beyond = "both" if largest > found.colours["norm"].vmax else "neither"
        panels.add_colorbar(drawn, label="correlation", extend=beyond)
    words = [f"correlation with {'the index' if series.name is None else series.name}"]
    words += dict.fromkeys([*whereabouts(selection), *whereabouts(found.times[0])])
    return panels.titled(selection.components, [words] * len(panels.axes))


def _checked(index: object, selection: Selection) -> xr.DataArray:
    """Check ``index``, and return it with the data's time dimension."""
    layout = selection.layout
    if isinstance(index, pd.Series):
        index = xr.DataArray(index, dims=[layout.time])
    if not isinstance(index, xr.DataArray) or index.dtype.kind not in "biuf":
        raise TypeError(
            f"regression takes a DataArray of numbers along {layout.time!r} first, and then "
            f"the components; it got {getattr(index, 'dtype', type(index).__name__)}."
        )
    index = index.squeeze([d for d in index.dims if index.sizes[d] == 1], drop=True)
    if layout.time not in index.dims or not {*index.dims} <= {
        layout.time,
        *layout.pool,
    }:
        raise ValueError(
            f"The index must be a series along {layout.time!r}, but its dimensions are "
            f"{quoted(index.dims) or 'none'}. Rename its time, and average over any others."
        )
    return index


def _aligned(index: xr.DataArray, selection: Selection) -> xr.Variable:
    """Return the index at the selected times and members, with NaN where it has none."""
    ds = selection.ds
    for dim in index.dims:
        if dim in index.indexes and dim in ds.indexes:
            index = _at_labels(index, dim, ds.indexes[dim])
        elif index.sizes[dim] != ds.sizes[dim]:
            raise ValueError(
                f"The index has {index.sizes[dim]} entries along {dim!r}, and the data have "
                f"{ds.sizes[dim]}. Give both a coordinate {dim!r}, by which to match them."
            )
    series = index.variable.isel(selection.index, missing_dims="ignore")
    return series.astype(float).compute()


def _at_labels(index: xr.DataArray, dim: Hashable, wanted: pd.Index) -> xr.DataArray:
    """Look the data's labels up in the index; raise if it repeats any or has none of them."""
    own = index.get_index(dim)
    if not own.is_unique:
        raise ValueError(
            f"The index repeats some {dim!r}. Use index.drop_duplicates({dim!r})."
        )
    try:
        found = own.get_indexer(wanted)
    except TypeError:  # The calendars differ.
        found = np.full(len(wanted), -1)
    if (found < 0).all():
        raise ValueError(
            f"The index shares no {dim!r} with the data: its first is {in_words(own[0])}, and "
            f"theirs is {in_words(wanted[0])}. If only the stamps or the calendar differ, cut "
            f"both to the same period and pass index.assign_coords({{{dim!r}: ds[{dim!r}]}})."
        )
    return index.isel({dim: found}).where(xr.Variable([dim], found >= 0))


def _correlation(selection: Selection, index: xr.Variable) -> xr.Variable:
    """Return ``(component, *space)`` over all the sites, with NaN at those not selected."""
    layout = selection.layout
    over = [layout.time, *layout.pool]
    # In chunks, the temporary arrays stay small, also for data in memory.
    latent = xr.DataArray(selection.fields())
    latent = (latent if latent.chunks else latent.chunk({layout.time: "auto"})).astype(
        float
    )
    series = xr.DataArray(index)
    enough = (latent.notnull() & series.notnull()).sum(over) >= _LEAST_VALUES
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # Of empty sites.
        found = xr.corr(latent, series, over).where(enough).compute()
    sizes = [selection.ds.sizes[dim] for dim in layout.space]
    every = np.full((len(selection.components), *sizes), np.nan)
    sites = np.ix_(*(selection.index[dim] for dim in layout.space))
    key: Key = slice(None), *sites
    every[key] = found.transpose("component", *layout.space).values
    return xr.Variable(("component", *layout.space), every)

"""The figure of a diagnosis: its residuals, its agreement, and where the model fails."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xsbss._fit.result import FitResult
from xsbss._inference.regional import Regional
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.maps import Maps
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.values import ValueSelection
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most columns for which the values are also written in the cells; more would not
#: fit.
_MOST_WRITTEN = 10
#: The colour scales reach at least up to this residual, down to this agreement, and up
#: to this correlation within a region, so that a good fit looks pale.
_RESIDUAL, _AGREEMENT, _REGIONAL = 0.2, 0.7, 0.5


class RegionalMap(NamedTuple):
    """A map of two components' correlation within regions, ready to draw."""

    maps: Maps
    title: str


def regional_map(
    result: FitResult, ds: xr.Dataset | None, found: Regional | None
) -> RegionalMap | None:
    """Map the pair of components that correlates most within regions; None without a map."""
    if found is None or ds is None:
        return None
    canvas.require_matplotlib()
    whole = Selection.of(result, [], ds)
    if not whole.locations:
        return None
    squares = np.nanmean(found.correlations**2, axis=0)
    worst = found.typical if found.typical.any() else squares
    i, j = np.unravel_index(worst.argmax(), worst.shape)
    values = found.correlations[:, i, j]
    colours = Colours.checked(None, max(float(np.nanmax(np.abs(values))), _REGIONAL))
    sites = whole.field.on_sites(values[found.labels]).set_dims(
        ["component", *whole.layout.space]
    )
    maps = Maps.of([ValueSelection.showing(whole, sites)], colours)
    pair = f"Components {min(i, j) + 1} and {max(i, j) + 1} within regions"
    return RegionalMap(maps, ", ".join([pair, *whereabouts(maps.times[0])]))


def diagnosis(
    residual: xr.DataArray,
    agreement: xr.DataArray,
    where: RegionalMap | None,
    ax: Target | None,
) -> Figure:
    """Draw each pair's largest residual, the agreement with each split, and any map.

    ``residual`` is ``(kernel, component, component_other)``, and ``agreement`` is
    ``(split, component)``.
    """
    where = None if ax is not None and len(canvas.given(ax)) == 2 else where
    panels = Panels.of(ax, 3 if where else 2, columns=3, size=(4.7, 3.4))
    left, right, *rest = panels.axes
    values = residual.values
    largest = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], 0)[0]
    limit = max(np.abs(largest).max(), _RESIDUAL)
    np.fill_diagonal(largest, np.nan)
    _table(left, largest, "correlation", cmap="RdBu_r", vmin=-limit, vmax=limit)
    left.set_title("Largest residual under any kernel", fontsize="medium")
    left.set_ylabel("component")
    canvas.count_in_whole_numbers(left.yaxis)

    right.set_title("Agreement with a fit of one part", fontsize="medium")
    if agreement.size:
        least = np.fmin.reduce(agreement.values, axis=None, initial=_AGREEMENT)
        _table(
            right, agreement.values, "correlation", cmap="Oranges_r", vmin=least, vmax=1
        )
    labels = list(map(canvas.plain, agreement["split"].values))
    right.set_yticks(np.arange(len(labels)) + 1, labels)
    if where:
        if (drawn := where.maps.draw(rest[0], 0, 0, "correlation")) is not None:
            panels.add_colorbar(drawn, rest, label="correlation", extend="neither")
        rest[0].set_title(canvas.plain(where.title), fontsize="medium")
    return panels.figure


def _table(axes: Axes, values: Floats, label: str, **colours: Any) -> None:
    """Draw ``values``, ``(row, component)``, as a heat map with a colour bar."""
    rows, columns = values.shape
    extent = 0.5, columns + 0.5, rows + 0.5, 0.5
    image = axes.imshow(values, extent=extent, aspect="auto", **colours)
    axes.set(xlabel="component", facecolor=canvas.NO_DATA)
    canvas.count_in_whole_numbers(axes.xaxis)
    axes.figure.colorbar(image, ax=axes, label=label)
    for i, j in np.argwhere(np.isfinite(values)) if columns <= _MOST_WRITTEN else ():
        dark = np.mean(image.to_rgba(values[i, j])[:3]) < 0.45
        axes.text(
            j + 1,
            i + 1,
            f"{values[i, j]:z.2f}",
            c="w" if dark else "k",
            ha="center",
            va="center",
            fontsize="x-small",
        )

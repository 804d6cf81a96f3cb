"""The figure of a diagnosis: its residuals and its agreement, as two heat maps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most columns for which the values are also written in the cells; more would not
#: fit.
_MOST_WRITTEN = 10
#: The colour scales reach at least up to this residual and down to this agreement, so
#: that a good fit looks pale.
_RESIDUAL, _AGREEMENT = 0.2, 0.7


def diagnosis(
    residual: xr.DataArray, agreement: xr.DataArray, ax: Target | None
) -> Figure:
    """Draw each pair's largest residual, and each component's agreement with each half.

    ``residual`` is ``(kernel, component, component_other)``, and ``agreement`` is
    ``(split, component)``.
    """
    panels = Panels.of(ax, 2, columns=2, size=(5.2, 3.4))
    left, right = panels.axes
    values = residual.values
    largest = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], 0)[0]
    limit = max(np.abs(largest).max(), _RESIDUAL)
    np.fill_diagonal(largest, np.nan)
    _table(left, largest, "correlation", cmap="RdBu_r", vmin=-limit, vmax=limit)
    left.set_title("Largest residual under any kernel", fontsize="medium")
    left.set_ylabel("component")
    canvas.count_in_whole_numbers(left.yaxis)

    right.set_title("Agreement with a fit of one half", fontsize="medium")
    if agreement.size:
        least = np.fmin.reduce(agreement.values, axis=None, initial=_AGREEMENT)
        _table(
            right, agreement.values, "correlation", cmap="Oranges_r", vmin=least, vmax=1
        )
    labels = list(map(canvas.plain, agreement["split"].values))
    right.set_yticks(np.arange(len(labels)) + 1, labels)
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

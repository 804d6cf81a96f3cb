"""Draw variograms over distance, over lag, and over both.

The semivariances are computed in ``selection/variogram.py``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsbss._geometry.metric import GreatCircleAndVertical
from xsbss._geostat.variogram import N_BINS
from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.variogram import EmpiricalVariogram, variogram_of
from xsbss._plot.selection.words import with_units
from xsbss._prediction.steps import Kriging
from xsbss._results.text import steps_in_words
from xsbss._typing import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

#: The number of points on a fitted curve: enough for it to look smooth.
_POINTS = 100


def variogram(
    selection: Selection,
    kinds: list[str],
    max_distance: float | None,
    max_lag: int | None,
    kriging: Kriging,
    ax: Target | None,
) -> Figure:
    """Draw a panel for each component and each kind of variogram.

    ``kriging`` supplies the fitted covariances, which are drawn as curves.
    """
    found = variogram_of(selection, kinds, max_distance, max_lag)
    curves = [] if kinds == ["surface"] else kriging.curves(selection.components)
    by_distance = with_units("distance", selection.geometry.metric.units)
    by_lag = with_units("lag", steps_in_words(selection.field.time_axis.label))
    columns = len(kinds) if len(kinds) > 1 else 2
    count = len(selection.components) * len(kinds)
    panels = Panels.of(ax, count, columns=columns, size=(3.5, 2.4))
    top, surfaces = np.fmax.reduce(found.values, None, initial=1), {}
    for i, axes in enumerate(panels.axes):
        values, shown = found.values[i // len(kinds)], kinds[i % len(kinds)]
        covariance = curves[i // len(kinds)] if curves else None
        if shown == "surface":
            surfaces[axes] = _surface(axes, found, values, top)
            axes.set(xlabel=canvas.plain(by_distance), ylabel=canvas.plain(by_lag))
        elif shown == "spatial":
            _margin(axes, found.distances, values[0, 1:], by_distance)
            # The kriging stretches a depth on the globe, so its distances are not these.
            if covariance and not isinstance(
                selection.geometry.metric, GreatCircleAndVertical
            ):
                x = np.linspace(0, axes.get_xlim()[1], _POINTS)
                chords = np.array([kriging.placed.metric.chord(h) for h in x])
                _fitted(axes, x, 1 - covariance(chords, 0 * x))
        else:
            _margin(axes, np.arange(1, len(values)), values[1:, 0], by_lag)
            canvas.count_in_whole_numbers(axes.xaxis)
            if covariance:
                x = np.linspace(0, axes.get_xlim()[1], _POINTS)
                _fitted(axes, x, 1 - covariance(0 * x, x))
    if fitted := [axes for axes in panels.axes if len(axes.lines) > 2]:
        fitted[0].legend(loc="lower right", frameon=False)
    if surfaces:
        drawn = next(iter(surfaces.values()))
        panels.add_colorbar(
            drawn, list(surfaces), label="semivariance", extend="neither"
        )
    components = [c for c in selection.components for _ in kinds]
    return panels.titled(components, [[found.caption]] * count)


def _fitted(axes: Axes, x: Floats, semivariances: Floats) -> None:
    """Add a fitted variogram's curve, and extend the y axis if the curve needs it."""
    axes.plot(x, semivariances, color="C1", label="fitted", scalex=False, scaley=False)
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * semivariances.max()))


def _margin(axes: Axes, x: Array, values: Floats, label: str) -> None:
    """Plot empirical semivariances against distance alone, or against lag alone."""
    known = np.isfinite(values)
    axes.plot(x[known], values[known], "o", markersize=4, label="empirical", zorder=3)
    axes.axhline(1, color="0.6", linestyle=":")
    axes.set(xlabel=canvas.plain(label), ylabel="semivariance")
    axes.set(xlim=(0, None), ylim=(0, 1.1 * values[known].max(initial=1)))


def _surface(
    axes: Axes, found: EmpiricalVariogram, values: Floats, top: float
) -> ScalarMappable:
    """Draw one component's semivariances, ``(lag, 1 + bin)``, in colours up to ``top``."""
    # The pairs of a site with itself get a narrow column to the left of zero.
    edges = np.array([-0.5, *range(N_BINS + 1)]) * found.max_distance / N_BINS
    # On a small grid some bins hold no pair of sites. The next bin widens to cover
    # them.
    used = np.concatenate([[True], np.isfinite(found.distances)])
    lags = np.arange(len(values) + 1) - 0.5
    edges = edges[np.append(True, used)]
    drawn = axes.pcolormesh(edges, lags, values[:, used], vmin=0, vmax=top)
    axes.set_facecolor(canvas.NO_DATA)
    canvas.count_in_whole_numbers(axes.yaxis)
    return drawn

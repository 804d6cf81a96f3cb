"""Drawing variograms: over distance, over lag, and over both."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsbss._checks import one_of, real_number, whole_number
from xsbss._geostat.variogram import N_BINS
from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.selection import Selection
from xsbss._plot.variogram_sample import (
    EmpiricalVariogram,
    measurable,
    sampled_variogram,
    steps_of,
)
from xsbss._plot.words import with_units
from xsbss._typing import Array, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = ("surface", "spatial", "temporal")
#: A year of monthly data.
_USUAL_LAGS = 12


def variogram(
    selection: Selection,
    kinds: list[str],
    max_distance: float | None,
    max_lag: int | None,
    ax: Target | None,
) -> Figure:
    """Draw a row of panels for each component."""
    if max_distance is not None and real_number("max_distance", max_distance) <= 0:
        raise ValueError(f"max_distance must be above 0, not {max_distance}.")
    max_lag = 0 if kinds == ["spatial"] else _lags(selection, max_lag)
    found = sampled_variogram(
        selection, max_distance, max_lag, in_space=kinds != ["temporal"]
    )
    if not np.isfinite(found.values[0].ravel()[1:]).any():
        raise ValueError(
            "variogram found no pair of complete samples. Raise max_distance= or "
            "max_lag=, or choose another time or place with at=."
        )
    by_distance = with_units("distance", selection.geometry.metric.units)
    step = selection.field.time_axis.label
    by_lag = with_units("lag", "steps" if step == "1" else f"steps of {step}")
    columns = len(kinds) if len(kinds) > 1 else 2
    count = len(selection.components) * len(kinds)
    panels = Panels.of(ax, count, columns=columns, size=(3.5, 2.4))
    for i, axes in enumerate(panels.axes):
        values, shown = found.values[i // len(kinds)], kinds[i % len(kinds)]
        if shown == "surface":
            _surface(axes, found, values, by_distance, by_lag)
        elif shown == "spatial":
            _margin(axes, found.distances, values[0, 1:], by_distance)
        else:
            _margin(axes, np.arange(1, len(values)), values[1:, 0], by_lag)
            canvas.count_in_whole_numbers(axes.xaxis)
    return panels.titled(
        [c for c in selection.components for _ in kinds], found.caption
    )


def kinds_of(selection: Selection, kind: str | None) -> list[str]:
    """Return the variograms that are wanted, or say why the data allow none."""
    one_of("kind", kind, (*_KINDS, None))
    no_space = no_time = ""
    along = {dim for x in measurable(selection) for dim in x.variable.dims}
    if all(len(selection.index[dim]) == 1 for dim in along):
        no_space = selection.geometry.no_distance or "there is only one site."
    if selection.field.time_axis.irregular:
        no_time = "the times are irregular, so a lag has no meaning."
    elif not steps_of(selection).any():
        no_time = "there is only one time."
    no_revisit = "the sites are seldom observed twice."
    obstacles = {
        "surface": no_space or no_time,
        "spatial": no_space,
        "temporal": no_time or ("" if selection.geometry.revisited else no_revisit),
    }
    kinds = [k for k in _KINDS if kind in (k, None) and not obstacles[k]]
    if not kinds:
        shown = kind or "spatial"
        raise ValueError(f"There is no {shown} variogram, because {obstacles[shown]}")
    return kinds


def _lags(selection: Selection, max_lag: int | None) -> int:
    span = int(steps_of(selection).max())
    if max_lag is None:
        return min(_USUAL_LAGS, (span + 1) // 2)
    return min(whole_number("max_lag", max_lag, least=1), span)


def _margin(axes: Axes, x: Array, values: Floats, label: str) -> None:
    known = np.isfinite(values)
    axes.plot(x[known], values[known], "o-", markersize=4)
    axes.axhline(1, color="0.6", linestyle=":")
    axes.set(xlabel=canvas.plain(label), ylabel="semivariance")
    axes.set(xlim=(0, None), ylim=(0, 1.1 * values[known].max(initial=1)))


def _surface(
    axes: Axes, found: EmpiricalVariogram, values: Floats, by_distance: str, by_lag: str
) -> None:
    # The pairs of a site with itself get a narrow column to the left of zero.
    edges = np.array([-0.5, *range(N_BINS + 1)]) * found.max_distance / N_BINS
    # On a small grid some bins hold no distance at all; the next one widens.
    used = np.concatenate([[True], np.isfinite(found.distances)])
    lags = np.arange(len(values) + 1) - 0.5
    edges = edges[np.append(True, used)]
    drawn = axes.pcolormesh(edges, lags, values[:, used], vmin=0)
    axes.set_facecolor(canvas.NO_DATA)
    axes.set(xlabel=canvas.plain(by_distance), ylabel=canvas.plain(by_lag))
    canvas.count_in_whole_numbers(axes.yaxis)
    axes.figure.colorbar(drawn, ax=axes, label="semivariance")

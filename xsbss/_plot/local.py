"""The loadings of local mixtures: side by side for groups, and as maps for regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xsbss._local.result import LocalResult
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.maps import Maps
from xsbss._plot.selection.at import At, select
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.selection import Components, Selection
from xsbss._plot.selection.values import ValueSelection
from xsbss._typing import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most groups that get bars of their own colour. More are the columns of a heat map.
_MOST_BARS = 6
#: The most variables that fit a page: as rows of maps, and as rows of bars or cells.
_MOST_MAPS, _MOST_ROWS = 8, 20


def local_loadings(
    result: LocalResult,
    ds: xr.Dataset,
    components: Components | None,
    at: At | None,
    ax: Target | None,
) -> Figure:
    """Draw the groups' loadings, in the way that suits ``by`` or ``local``."""
    canvas.require_matplotlib()
    rank, count = result.pooled.solution.unmixing.shape
    each = 1 if result.sites is None else min(count, _MOST_MAPS)
    chosen = canvas.components_to_show(components, rank, ax, each)
    loadings = result.estimates.correlation[..., np.subtract(chosen, 1)]
    if result.sites is not None:
        return _maps(
            result,
            result.sites,
            loadings,
            chosen,
            Selection.of(result.pooled, [], ds),
            at,
            ax,
        )
    if at:
        raise ValueError(
            "at= crops the maps of local. The plot of by has none: leave it out."
        )
    return _side_by_side(result, loadings[result.wanted], chosen, ax)


def _largest(loadings: Floats, most: int) -> tuple[Ints, list[str]]:
    """Choose the ``most`` variables with the largest loadings, and caption any such choice."""
    sizes = np.nanmean(loadings**2, axis=0).max(axis=1)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:most])
    return shown, [f"the largest {most} of {len(sizes)} variables"] * (
        len(sizes) > most
    )


def _maps(
    result: LocalResult,
    sites: xr.Variable,
    loadings: Floats,
    components: Sequence[int],
    whole: Selection,
    at: At | None,
    ax: Target | None,
) -> Figure:
    """Map ``loadings``, ``(region, variable, component)``, with a row for each variable."""
    shown, words = _largest(loadings, _MOST_MAPS)
    values = loadings[:, shown].reshape(len(loadings), -1).T[:, sites.values]
    selection = ValueSelection.showing(
        whole, xr.Variable(("component", *sites.dims), values)
    )
    found = Maps.of([select(selection, at)], Colours.checked(None, 1))
    size = np.multiply(found.inches, min(1, 3.2 / max(found.inches)))
    panels = Panels.in_rows(ax, len(shown), [size[0] - 0.55] * len(components), size[1])
    for k, axes in enumerate(panels.axes):
        i, j = divmod(k, len(components))
        drawn = found.draw(axes, k, 0, "correlation")
        name = canvas.plain(result.pooled.features.labels[shown[i]])
        axes.set_title(f"Component {components[j]}: {name}", fontsize="medium")
        if panels.ours:
            axes.label_outer()
    if drawn is not None:
        panels.add_colorbar(drawn, label="correlation", extend="neither")
    if panels.ours:
        words = [f"bandwidth {result.title}", *words, *whereabouts(found.times[0])]
        panels.figure.suptitle(canvas.plain(", ".join(words)), fontsize="medium")
    return panels.figure


def _side_by_side(
    result: LocalResult, loadings: Floats, components: Sequence[int], ax: Target | None
) -> Figure:
    """Draw ``loadings``, ``(group, variable, component)``, with a panel for each component."""
    shown, words = _largest(loadings, _MOST_ROWS)
    labels = [canvas.plain(result.pooled.features.labels[i]) for i in shown]
    names = [canvas.plain(x) for x in np.array(result.names)[result.wanted]]
    as_bars = len(names) <= _MOST_BARS
    row = 0.12 + 0.07 * len(names) if as_bars else 0.25
    size = (
        (2.2 if as_bars else 4.2) + 0.08 * max(map(len, labels)),
        1.3 + row * len(shown),
    )
    panels = Panels.of(ax, len(components), 4 if as_bars else 2, size=size)
    for i, (axes, component) in enumerate(zip(panels.axes, components, strict=True)):
        own = loadings[:, shown, i]
        if as_bars:
            _bars(axes, own, result.pooled.solution.correlation[shown, component - 1])
        else:
            drawn = axes.imshow(own.T, aspect="auto", cmap="RdBu_r", vmin=-1, vmax=1)
            axes.set_facecolor(canvas.NO_DATA)
            axes.set_xticks(range(len(names)), names)
            canvas.keep_labels_apart(axes.xaxis)
        axes.set_yticks(range(len(shown)), labels)
    if as_bars:
        last = panels.axes[-1]
        handles: list[Any] = [*last.containers, last.lines[0]]
        last.legend(
            handles,
            [*names, "pooled"],
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
    else:
        panels.add_colorbar(drawn, label="correlation", extend="neither")
    return panels.titled(components, [[result.title, *words]] * len(components))


def _bars(axes: Axes, loadings: Floats, pooled: Floats) -> None:
    """Draw a bar for each of ``(group, variable)``, and a mark at each pooled loading."""
    rows, height = np.arange(len(pooled)), 0.8 / len(loadings)
    for g, own in enumerate(loadings):
        axes.barh(rows - 0.4 + (g + 0.5) * height, own, height, color=f"C{g}")
    axes.plot(pooled, rows, "kd", markersize=4)
    axes.axvline(0, color="0.6", linewidth=0.6)
    axes.set(xlim=(-1.03, 1.03), ylim=(len(rows) - 0.4, -0.6), xlabel="correlation")

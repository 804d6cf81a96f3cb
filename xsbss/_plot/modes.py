"""``modes.plot``: the maps of the patterns, and the series that go with them."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xsbss._checks import quoted
from xsbss._modes import summary as words
from xsbss._modes.result import ModesResult
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.maps import Maps
from xsbss._plot.selection.at import At, checked_at, names_of, select
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.patterns import PatternSelection, all_cells
from xsbss._plot.selection.selection import Components, Selection
from xsbss._plot.timelines import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: In inches: the height of a summary's row, that of a row with a narrow map, and the width
#: of the series. A map is narrow below the last width, where few labels fit under it.
_ROW, _TALL_ROW, _SERIES, _NARROW = 2.0, 2.6, 4.0, 2.0
#: The characters in a line of a colour bar's label, which is about as long as the bar.
_LABEL = 22


class ModePlotter:
    """Figures of modes, as ``modes.plot``.

    They need no data, so they also work on loaded modes. Each method works without
    arguments, and returns the matplotlib ``Figure``. The methods share these arguments:

    components : int or list of int
        The modes to show, counted from 1. By default the first four, or as many as
        ``ax`` has room for.
    at : dict
        Where to look: ``{name: label or slice}``. A slice crops the maps or the series.
        A label chooses a level or a replicate, which is otherwise the first.
    cmap : str or matplotlib Colormap
        The colour map of the patterns. By default from blue to red.
    vmax : float
        The colours run from ``-vmax`` to ``vmax``, in the variables' units. By default
        each map has its own scale, which ends at its 99th percentile.
    ax : matplotlib Axes, or a list of them
        The axes to draw on, one for each panel, row by row. Those of maps may be
        cartopy's. By default a new figure is made.
    """

    def __init__(self, _result: ModesResult) -> None:
        """Wrap the result of ``modes``. Users write ``modes.plot`` instead."""
        canvas.require_matplotlib()
        self._result = _result

    def __repr__(self) -> str:
        return "<xsbss plots: summary, maps, series>"

    def summary(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Draw a row for each mode: a map of each variable's pattern, and then the series.

        The titles give the mode's share of the variance, its time scale and its crosstalk.

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2, weights="area")
        >>> modes.plot.summary(1).axes[0].get_title("left")
        'Mode 1: 77.8% of the variance'
        """
        colours, (*cells, times) = Colours.checked(cmap, vmax), self._selections(at)
        chosen = self._chosen(components, ax, len(cells) + 1)
        columns = [_Column.of(x, chosen, colours) for x in cells]
        series = _series(times, chosen)
        height = _TALL_ROW if any(x.width(_ROW) < _NARROW for x in columns) else _ROW
        widths = [x.width(height) for x in columns] + [_SERIES]
        panels = Panels.in_rows(ax, len(chosen), widths, height)
        rows = np.reshape(np.array(panels.axes, dtype=object), (-1, len(widths)))
        facts = words.columns(self._result)
        for i, (component, row) in enumerate(zip(chosen, rows, strict=True)):
            for column, axes in zip(columns, row, strict=False):
                column.draw(panels, axes, i)
            _draw_series(series, row[-1], i)
            _title(row[0], _heading(facts, component))
            _title(row[-1], _details(facts, component, series.places[i]), "right")
        for axes in rows[:-1].flat:
            axes.set_xlabel("")
        return panels.figure

    def maps(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Map the patterns. Coupled modes get a row each, with a column for each variable.

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2, weights="area")
        >>> figure = modes.plot.maps(at={"COADSY": slice(-30, 30)}, vmax=2)
        """
        colours, (*cells, _) = Colours.checked(cmap, vmax), self._selections(at)
        if not cells:
            raise ValueError(
                "maps needs several cells, but the data have one. Use plot.series."
            )
        chosen = self._chosen(components, ax, len(cells))
        columns = [_Column.of(x, chosen, colours) for x in cells]
        first, facts = columns[0].maps, words.columns(self._result)
        across = len(columns) if len(columns) > 1 else first.columns
        size = first.inches[0] + 0.8, first.inches[1]
        panels = Panels.of(ax, len(chosen) * len(columns), across, size=size)
        for axes, (i, j) in zip(
            panels.axes, np.ndindex(len(chosen), len(columns)), strict=True
        ):
            columns[j].draw(panels, axes, i)
            _title(axes, "" if j else _heading(facts, chosen[i]))
        return panels.figure

    def series(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Plot the modes' series.

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2, weights="area")
        >>> len(modes.plot.series().axes)
        2
        """
        chosen, facts = self._chosen(components, ax, 1), words.columns(self._result)
        series = _series(self._selections(at)[-1], chosen)
        panels = Panels.of(ax, len(chosen), size=(6.5, 1.9))
        for i, (component, axes) in enumerate(zip(chosen, panels.axes, strict=True)):
            _draw_series(series, axes, i)
            _title(axes, _heading(facts, component))
            _title(axes, _details(facts, component, series.places[i]), "right")
        return panels.figure

    def _chosen(
        self, components: Components | None, ax: Target | None, each: int
    ) -> list[int]:
        return canvas.components_to_show(
            components, len(self._result.fit.components), ax, each
        )

    def _selections(self, at: At | None) -> list[Selection]:
        """Apply ``at`` to the cells of each variable that has a map, and last to the series."""
        result, at = self._result, checked_at(at)
        cells = (all_cells(result, x) for x in result.variables)
        every = [*filter(None, cells), Selection.of(result.fit, [], result.series)]
        known = dict.fromkeys(name for x in every for name in names_of(x))
        if unknown := [name for name in at if name not in known]:
            raise ValueError(
                f"at= names {quoted(unknown)}; use any of {quoted(known)}."
            )
        return [select(x, {k: at[k] for k in at if k in names_of(x)}) for x in every]


@dataclass(frozen=True, eq=False)
class _Column:
    """The maps of one variable's patterns, ready to draw."""

    maps: Maps
    colours: Colours
    #: The variable's name, any level that is shown, and its units.
    label: str

    @classmethod
    def of(
        cls, selection: Selection, chosen: Sequence[int], colours: Colours
    ) -> _Column:
        assert isinstance(selection, PatternSelection)
        maps = Maps.of([replace(selection, components=chosen)], colours)
        (units,), name = selection.variable.features.units, selection.variable.name
        label = ", ".join([str(name), *whereabouts(maps.times[0])])
        lines = textwrap.wrap(label, _LABEL, break_long_words=False)
        if units:
            fits = len(lines[-1]) + len(units) < _LABEL - 2
            lines[-1] += (" " if fits else "\n") + f"[{units}]"
        return cls(maps, colours, canvas.plain("\n".join(lines)))

    def width(self, height: float) -> float:
        """Return the width of a map in a row of the given height, both in inches."""
        across, up = np.subtract(self.maps.inches, 0.6)
        return float(np.clip((height - 0.55) * across / up, 1.4, 3.6))

    def draw(self, panels: Panels, axes: Axes, i: int) -> None:
        """Draw the i-th chosen pattern, with a colour bar of its own."""
        own = replace(self.maps, colours=self.colours.of(self.maps.values[i]))
        if (drawn := own.draw(axes, i, 0)) is not None:
            bar = axes.inset_axes((1.03, 0, 0.035, 1))
            panels.figure.colorbar(drawn, bar, label=self.label, extend="both")
        else:
            vertical = axes.get_xlabel() == canvas.LATENT_UNITS
            (axes.set_xlabel if vertical else axes.set_ylabel)(self.label)


def _series(selection: Selection, chosen: Sequence[int]) -> Series:
    return Series.of(replace(selection, components=chosen))


def _draw_series(series: Series, axes: Axes, i: int) -> None:
    """Draw the i-th chosen series; dates need no label."""
    series.draw(axes, i)
    axes.margins(x=0.01)
    if series.time.dates or series.time.ticks:
        axes.set_xlabel("")


def _heading(facts: dict[str, list[str]], component: int) -> str:
    return f"Mode {component}: {facts['variance'][component - 1]} of the variance"


def _details(facts: dict[str, list[str]], component: int, shown: Selection) -> str:
    """Write a mode's time scale and crosstalk, and which replicate is shown."""
    scale, crosstalk = facts["time scale"][component - 1], facts.get("crosstalk")
    parts = [scale if scale.startswith(("trend", "period")) else f"time scale {scale}"]
    parts += [f"crosstalk {crosstalk[component - 1]}"] if crosstalk else []
    return ", ".join([*whereabouts(shown), *parts])


def _title(axes: Axes, text: str, side: str = "left") -> None:
    style = (
        {"fontsize": "medium", "fontweight": "bold"}
        if side == "left"
        else {"fontsize": "small"}
    )
    axes.set_title(canvas.plain(text), loc=side, **style)  # type: ignore[arg-type]

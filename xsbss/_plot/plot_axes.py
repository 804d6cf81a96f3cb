"""The x and y axes of a panel.

A ``Scale`` says how a coordinate is labelled: as 45°N, in km, or with depth downwards.
A ``PlotAxis`` places the entries of one space or time dimension along an axis.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from xsbss._cf.attributes import grows_downwards
from xsbss._cf.space.locations import Location
from xsbss._cf.time.dates import as_dates
from xsbss._plot.canvas import count_in_whole_numbers, keep_labels_apart, length, plain
from xsbss._plot.selection.longitudes import in_one_piece
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.words import in_degrees, in_words, location_label, with_units
from xsbss._typing import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axis import Axis

#: The most ticks on an axis of cftime dates. Their labels are long, and more would
#: touch.
_MOST_TICKS = 6
#: Tick spacings in degrees, for an axis that spans more than 45°. Each divides 360.
_DEGREES = 15, 30, 45, 60, 90, 120


@dataclass(frozen=True)
class Scale:
    """How to label and orient the axis of one coordinate."""

    label: str
    #: How ticks are written: "lon" or "lat" as degrees, "km" for metres shown in km, or
    #: "" as plain numbers.
    kind: str = ""
    #: Whether the coordinate belongs on the y axis, as a height or a depth does.
    vertical: bool = False
    #: Whether values grow downwards when the coordinate is on the y axis.
    downwards: bool = False

    @classmethod
    def of(cls, selection: Selection, location: Location) -> Scale:
        """Choose the scale for one of the sites' coordinates."""
        down = grows_downwards(location.name, selection.ds[location.name].variable)
        if down or location.role == "z":
            return cls(location_label(location), "", True, down)
        if selection.is_on_earth(location):
            return cls("", location.role)
        if location.units == "m" and np.nanmax(abs(location.variable.values)) > 1e4:
            return cls(with_units(location.name, "km"), "km")
        return cls(location_label(location))

    def mark(self, axis: Axis) -> None:
        """Set the label and ticks of a matplotlib axis, whose limits must be set first."""
        from matplotlib import ticker

        # Labels such as 122.48°W are long, and would touch at matplotlib's spacing.
        count = int(
            np.clip(length(axis) / (0.9 if axis is axis.axes.xaxis else 0.4), 2, 5)
        )
        spaced = ticker.MaxNLocator(count, steps=[1, 2, 4, 5, 10])
        axis.set_label_text(plain(self.label))
        if self.downwards and axis is axis.axes.yaxis:
            axis.set_inverted(True)
        if self.kind in ("lon", "lat"):
            span = np.ptp(axis.get_view_interval())
            step = next((x for x in _DEGREES if span <= 4.2 * x), 180)
            axis.set_major_locator(
                ticker.MultipleLocator(step) if span > 45 else spaced
            )
            axis.set_major_formatter(lambda x, _: in_degrees(x, self.kind))
        elif self.kind == "km":
            axis.set_major_locator(spaced)
            axis.set_major_formatter(lambda x, _: f"{x / 1000:.10g}".replace("-", "−"))
        elif isinstance(
            formatter := axis.get_major_formatter(), ticker.ScalarFormatter
        ):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-7, 10))
            if np.abs(axis.get_view_interval()).max() > 1e4:
                axis.set_major_locator(spaced)
        keep_labels_apart(axis)


@dataclass(frozen=True, eq=False)
class PlotAxis:
    """Where the entries of one dimension are drawn along an axis.

    Each entry has a cell. A *gap*, where the data skip some steps of the grid or of
    time, has one empty cell of its own.
    """

    #: The entries' indices in the data, in the order of drawing, ``(entry,)``.
    entries: Ints
    #: Each entry's coordinate on the axis, ``(entry,)``.
    centres: Floats
    #: The steps from each entry to the next, ``(entry - 1,)``: more than 1 across a gap.
    steps: Ints
    scale: Scale
    #: Tick labels by coordinate, for stations and cftime dates, which matplotlib cannot
    #: label.
    ticks: Mapping[float, str] = field(default_factory=dict)
    #: Whether ``centres`` are matplotlib's date numbers.
    dates: bool = False

    @property
    def _slots(self) -> Ints:
        """The index of each entry's cell, counting the cells of the gaps too."""
        return np.concatenate([[0], np.cumsum(1 + (self.steps > 1))])

    @property
    def edges(self) -> Floats:
        """The edges of the cells, gaps included."""
        half = np.diff(self.centres) / self.steps / 2
        half = np.pad(half, 1, mode="edge") if len(half) else np.full(2, 0.5)
        edges = np.empty(self._slots[-1] + 2)
        edges[self._slots] = self.centres - half[:-1]
        edges[self._slots + 1] = self.centres + half[1:]
        return edges

    def around(self, shown: Bools, axis: int) -> Floats:
        """Return the two outer edges of the cells in which anything is shown.

        ``shown`` is a mask, whose axis number ``axis`` runs over the entries.
        """
        slots = self._slots[np.nonzero(shown)[axis]]
        return self.edges[[slots.min(), slots.max() + 1]]

    def spread(self, values: Floats, axis: int = -1) -> Floats:
        """Insert NaN along ``axis`` at each gap, so that no line or cell crosses it."""
        return np.insert(values, np.flatnonzero(self.steps > 1) + 1, np.nan, axis)

    def mark(self, axis: Axis) -> None:
        """Set the label and the ticks of a matplotlib axis."""
        self.scale.mark(axis)
        if self.dates:
            from matplotlib import dates

            axis.axis_date()
            least, most = (3, 9) if length(axis) > 3 else (2, 6)
            locator = dates.AutoDateLocator(minticks=least, maxticks=most)  # type: ignore[no-untyped-call]
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        elif self.ticks:
            axis.set_ticks(list(self.ticks), [plain(t) for t in self.ticks.values()])
        elif len(self.centres) > 1 and not (
            self.scale.kind or (self.centres % 1).any()
        ):
            if np.ptp(self.centres) < 20:
                count_in_whole_numbers(axis)
        keep_labels_apart(axis)


def space_axis(selection: Selection, dim: Hashable) -> PlotAxis:
    """Lay out a space dimension: a grid's axis by its coordinate, or stations evenly."""
    entries, grid = selection.index[dim], selection.field.space.grid.get(dim)
    if grid is None:
        return _side_by_side(selection, dim)
    own = next((x for x in selection.locations if x.variable.dims == (dim,)), None)
    if own is None:
        ones = np.ones(len(entries) - 1, dtype=np.int64)
        return PlotAxis(
            entries, entries.astype(float), ones, Scale(with_units(dim, "cells"))
        )
    centres = own.variable.values[entries]
    centres = in_one_piece(centres) if own.is_longitude else centres
    order = np.argsort(centres)
    entries, centres = entries[order], centres[order]
    positions = np.zeros(own.variable.size, dtype=np.int64)
    positions[grid.order] = grid.axis.positions[: len(grid.order)]
    # Cells on either side of the data's seam are far apart in grid position, but may
    # adjoin in the plot. So the spacing of the centres caps the steps.
    spacing = np.diff(centres)
    most = np.rint(spacing / spacing.min(initial=np.inf)).astype(np.int64)
    steps = np.minimum(np.abs(np.diff(positions[entries])), most)
    return PlotAxis(entries, centres, steps, Scale.of(selection, own))


def _side_by_side(selection: Selection, dim: Hashable) -> PlotAxis:
    """Space stations evenly, sorted by the coordinate in which they spread most.

    Stations without coordinates keep their order. At most 24 get a tick label.
    """
    entries, label = selection.index[dim], str(dim)
    if located := selection.locations[:2]:
        places = [selection.place(x, [dim]) for x in located]
        places[0] = in_one_piece(places[0]) if located[0].is_longitude else places[0]
        widest = int(np.argmax(np.std(places, axis=1)))
        entries = entries[np.argsort(places[widest], kind="stable")]
        label = f"{dim}, in order of {located[widest].name}"
    names, steps = (
        selection.ds[dim].values[entries],
        np.ones(len(entries) - 1, np.int64),
    )
    shown = range(0, len(names), -(-len(names) // 24))
    ticks = {float(i): in_words(names[i]) for i in shown}
    return PlotAxis(entries, np.arange(float(len(names))), steps, Scale(label), ticks)


def time_axis_of(selection: Selection) -> PlotAxis:
    """Lay out the selected times, which may be dates, durations or plain numbers."""
    layout = selection.layout
    entries = selection.index[layout.time_runs_along]
    name = layout.time if layout.time_variable is None else layout.time_variable
    times = selection.ds[name].variable
    steps = np.diff(selection.field.time_axis.steps[entries])
    dates, values = as_dates(times), times.values[entries]
    if dates is None and values.dtype.kind == "m":
        days = values / np.timedelta64(1, "D")
        return PlotAxis(entries, days, steps, Scale(with_units(name, "days")))
    if dates is None:
        label = with_units(name, times.attrs.get("units"))
        return PlotAxis(entries, values.astype(float), steps, Scale(label))
    dates = dates[entries]
    if dates.dtype.kind == "M":
        from matplotlib.dates import date2num

        return PlotAxis(entries, date2num(dates), steps, Scale(str(name)), dates=True)  # type: ignore[no-untyped-call]
    days = np.array([gap.total_seconds() / 86400 for gap in dates - dates.min()])
    return PlotAxis(
        entries, days, steps, Scale(str(name)), _calendar_ticks(dates, days)
    )


def _calendar_ticks(dates: Array, days: Floats) -> dict[float, str]:
    """Return tick labels for cftime ``dates``, keyed by their coordinates ``days``.

    The ticks lie at the first date of evenly spaced years. A record that touches fewer
    than three years uses months, days or times of day instead.
    """
    for unit in "%Y", "%Y-%m", "%Y-%m-%d", "%Y-%m-%d\n%H:%M":
        firsts: dict[str, float] = {}
        for i in np.argsort(days):
            firsts.setdefault(dates[i].strftime(unit), days[i])
        if len(firsts) > 2:
            break
    shown = list(firsts)[:: -(-len(firsts) // _MOST_TICKS)]
    return {firsts[text]: text for text in shown}

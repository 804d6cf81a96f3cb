"""Labels and ticks for a coordinate's axis, such as 45°N, km, or depth downwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xsbss._cf.attributes import grows_downwards
from xsbss._cf.space.locations import Location
from xsbss._plot.canvas import length, plain
from xsbss._plot.selection.selection import Selection
from xsbss._plot.selection.words import in_degrees, location_label, with_units

if TYPE_CHECKING:
    from matplotlib.axis import Axis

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

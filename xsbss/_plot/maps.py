"""Maps of the latent fields, at one or more times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._caching import cached_property
from xsbss._checks import warn
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.choose_layout import map_layout_of
from xsbss._plot.map_layouts import MapLayout
from xsbss._plot.plot_axes import PlotAxis, space_axis
from xsbss._plot.search import slice_with_data
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.selection import Selection
from xsbss._plot.timelines import curve
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

#: Latent values below this are rounding errors, also for data in float32.
_ROUNDING = 1e-4


def maps(times: Sequence[Selection], colours: Colours, ax: Target | None) -> Figure:
    """Draw a panel for each component and time: as cells, dots or a curve.

    ``times`` holds one selection for each time to show.
    """
    found, components = Maps.of(times, colours), times[0].components
    columns = len(times) if len(times) > 1 else found.columns
    panels = Panels.of(
        ax, len(components) * len(times), columns, size=found.inches, fixed=True
    )
    for axes, at in zip(panels.axes, np.ndindex(found.values.shape[:2]), strict=True):
        drawn = found.draw(axes, *at)
    if drawn is not None:
        panels.add_colorbar(drawn)
    captions = [whereabouts(x) for x in found.times] * len(components)
    return panels.titled([c for c in components for _ in times], captions)


@dataclass(frozen=True, eq=False)
class Maps:
    """The values of the chosen components at the chosen times, ready to draw."""

    #: The map's layout or, if the sites form a single grid line, that line's axis.
    layout: MapLayout | PlotAxis
    #: The selection that is shown at each time.
    times: list[Selection]
    #: The latent values, ``(component, time, *the layout's dimensions)``.
    values: Floats
    #: matplotlib's ``cmap`` and ``norm``, which all panels share.
    colours: dict[str, Any]

    @classmethod
    def of(cls, times: Sequence[Selection], colours: Colours) -> Maps:
        """Compute the latent values of selections that differ only in their times."""
        first = times[0]
        first.require_sites("maps")
        if not first.locations:
            raise ValueError(
                f"maps needs locations, but the sites along {first.open_space[0]!r} have "
                "none. Name them with coords= when fitting, or use plot.hovmoller."
            )
        if len(times) > 1 and not first.geometry.revisited:
            raise ValueError(
                "maps needs the same sites at each of several times, but these "
                "observations move. Call plot.maps once for each time."
            )
        ordered, found = map_layout_of(first)
        layout: MapLayout | PlotAxis = found or space_axis(first, first.longest_space)
        dims = found.dims if found else [first.longest_space]
        if isinstance(layout, PlotAxis):
            ordered = first.narrowed(dims[0], layout.entries)
        slices = []
        for selection in times:
            for dim in dims:
                selection = selection.narrowed(dim, ordered.index[dim])
            slices.append(slice_with_data(selection, dims))
        values = np.stack([x for _, x in slices], axis=1)
        if (
            slices[0][0].layout.time in slices[0][0].averaged
            and np.nanmax(abs(values)) < _ROUNDING
        ):
            warn(
                "The mean over these times is 0 to within rounding, since the fit's anomalies= "
                "subtracted it. Choose some of the years, or map a correlation with "
                "plot.regression."
            )
        return cls(layout, [x for x, _ in slices], values, colours.of(values))

    @property
    def columns(self) -> int:
        """The number of panels that fit well side by side."""
        if isinstance(self.layout, PlotAxis):
            return 4 if self.layout.scale.vertical else 1
        return 4 if self.inches[0] < 3 else 2

    @cached_property
    def _limits(self) -> Floats:
        """``[[x_min, x_max], [y_min, y_max]]`` around the sites that have any value."""
        assert isinstance(self.layout, MapLayout)
        return self.layout.limits(np.asarray(np.isfinite(self.values).any(axis=(0, 1))))

    @cached_property
    def _aspect(self) -> float | None:
        """The aspect ratio that keeps shapes true, or None to fill the panel.

        It is None if x and y differ in units, or if the map would be a thin strip.
        """
        assert isinstance(self.layout, MapLayout)
        (west, east), (south, north) = self._limits
        if len(set(self.layout.units)) > 1 or self.layout.is_a_line:
            return None
        aspect = 1.0
        if self.layout.geographic and east - west < 180:
            # A degree of longitude shrinks with the cosine of latitude. The floor of
            # 0.2 keeps a polar map from being stretched without bound.
            aspect = 1 / max(np.cos(np.radians((south + north) / 2)), 0.2)
        return (
            aspect if 1 / 5 < aspect * (north - south) / (east - west) < 2.5 else None
        )

    @property
    def inches(self) -> tuple[float, float]:
        """A panel's width and height in inches, with its labels."""
        if isinstance(self.layout, PlotAxis):
            return (2.4, 3.6) if self.layout.scale.vertical else (7, 1.9)
        width, height = np.ptp(self._limits, axis=1)
        ratio = float(self._aspect * height / width) if self._aspect else 0.7
        inner = min(4.2, 3.0 / ratio)
        labels = 0.25 * (not self.layout.geographic)
        return max(inner, 1.5) + 0.6 + labels, inner * ratio + 0.6 + labels

    def draw(
        self, axes: Axes, component: int, time: int, label: str = canvas.LATENT_UNITS
    ) -> ScalarMappable | None:
        """Draw ``values[component, time]``, and return the artist for a colour bar.

        A curve has no colours, so for a curve it returns None. ``label`` then names its axis.
        """
        field, layout = self.values[component, time], self.layout
        if isinstance(layout, PlotAxis):
            curve(axes, layout, field, label)
            return None
        axes.set_facecolor(canvas.NO_DATA)
        drawn = layout.draw(axes, field, self.colours | self.projection(axes))
        if not hasattr(axes, "projection"):
            axes.set(xlim=self._limits[0], ylim=self._limits[1])
            axes.set_aspect(self._aspect or "auto")
            layout.scales[0].mark(axes.xaxis)
            layout.scales[1].mark(axes.yaxis)
            if layout.is_a_line:
                axes.set_yticks([])
        return drawn

    def projection(self, axes: Axes) -> dict[str, Any]:
        """Return the ``transform`` argument for true longitudes on cartopy's axes.

        In any other case the dict is empty. Cartopy then takes the coordinates to be in
        the axes' own projection.
        """
        assert isinstance(self.layout, MapLayout)
        true = self.layout.geographic and not self.times[0].is_rotated
        if not true or not hasattr(axes, "projection"):
            return {}
        from cartopy.crs import PlateCarree  # type: ignore[import-not-found, import-untyped, unused-ignore]

        return {"transform": PlateCarree()}

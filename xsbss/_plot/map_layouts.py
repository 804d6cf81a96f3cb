"""Map layouts, which draw one value for each site as a cell or a dot.

The layouts for unstructured meshes are in ``meshes.py``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._caching import cached_property
from xsbss._geometry.curvilinear import without_holes
from xsbss._geometry.metric import Euclidean, GreatCircle
from xsbss._plot import canvas
from xsbss._plot.plot_axes import PlotAxis, Scale
from xsbss._plot.selection.longitudes import east_of
from xsbss._typing import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


@dataclass(frozen=True, eq=False)
class MapLayout(ABC):
    """Where the sites lie on a map, and how to draw a field over them."""

    #: The dimensions of the fields to be drawn, in order.
    dims: list[Hashable]
    #: The sites' coordinates, each shaped like a field. For ``Rectangles`` they are the
    #: centres of the columns and of the rows.
    x: Floats
    y: Floats
    #: The scales and the units of x and of y.
    scales: tuple[Scale, Scale]
    units: tuple[str, str]
    #: Whether x and y are longitude and latitude.
    geographic: bool

    @property
    def extent(self) -> Floats:
        """The range of the sites' coordinates, ``[[x_min, x_max], [y_min, y_max]]``."""
        return np.array([(np.nanmin(z), np.nanmax(z)) for z in (self.x, self.y)])

    @property
    def is_a_line(self) -> bool:
        """Whether the sites have no second coordinate."""
        return self.scales[1] == Scale("")

    def sites(self) -> list[Floats]:
        """Return the x and the y of every site, each shaped like a field."""
        return [self.x, self.y]

    @abstractmethod
    def limits(self, shown: Bools) -> Floats:
        """Return ``[[x_min, x_max], [y_min, y_max]]`` around the cells or dots shown.

        ``shown`` is a mask that is shaped like a field.
        """

    @abstractmethod
    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        """Draw a field over ``dims``, and return the artist for a colour bar.

        ``style`` holds matplotlib's ``cmap``, ``norm`` and any ``transform``.
        """


@dataclass(frozen=True, eq=False)
class Rectangles(MapLayout):
    """The cells of a grid whose rows and columns are straight."""

    columns: PlotAxis
    rows: PlotAxis

    def sites(self) -> list[Floats]:
        return list(np.meshgrid(self.x, self.y))

    def limits(self, shown: Bools) -> Floats:
        x, y = (
            self.columns.around(shown, 1),
            self.rows.around(shown, 0),
        )
        return np.array([x, y.clip(-90, 90) if self.geographic else y])

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        cells = self.rows.spread(self.columns.spread(field), axis=0)
        y = np.clip(self.rows.edges, -90, 90) if self.geographic else self.rows.edges
        return axes.pcolormesh(self.columns.edges, y, cells, rasterized=True, **style)


class Quadrangles(MapLayout):
    """The cells of a curvilinear grid."""

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        """The x and the y of the cells' corners, each ``(row + 1, column + 1)``."""
        # Average the centres as 3-D vectors, for which the seam and the poles are not
        # special. Cells without a position get one from the grid around them.
        metric = GreatCircle() if self.geographic else Euclidean()
        centres = np.moveaxis(without_holes(metric.embed([self.x, self.y])), -1, 0)
        corners = [_between(z) for z in centres]
        if not self.geographic:
            return corners[0], corners[1]
        longitudes, latitudes = GreatCircle().located(np.stack(corners, axis=-1))
        west, east = self.extent[0]
        seam = (west + east) / 2 - 180
        return seam + east_of(longitudes, seam), latitudes

    @property
    def has_corners(self) -> bool:
        """Whether enough cells have a position for all the corners to be found."""
        return bool(np.isfinite(self._corners).all())

    def limits(self, shown: Bools) -> Floats:
        shown = shown & np.isfinite(self.x + self.y)
        touched = _between(np.pad(shown, 1).astype(float))[1:-1, 1:-1] > 0
        return np.array([(z[touched].min(), z[touched].max()) for z in self._corners])

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        x, y = self._corners
        field = np.where(np.isfinite(self.x + self.y), field, np.nan)
        if self.geographic and "transform" not in style:
            # A cell on the seam would be smeared over the whole width of the map.
            widths = np.ptp([x[1:, 1:], x[1:, :-1], x[:-1, 1:], x[:-1, :-1]], axis=0)
            field = np.where(widths > 180, np.nan, field)
        return axes.pcolormesh(x, y, field, rasterized=True, **style)


class Dots(MapLayout):
    """Scattered sites, each drawn as a dot."""

    def limits(self, shown: Bools) -> Floats:
        ends = np.array([(z[shown].min(), z[shown].max()) for z in (self.x, self.y)])
        sides = np.ptp(ends, axis=1, keepdims=True)
        return np.asarray(ends + np.where(sides > 0, 0.05 * sides, 1) * [-1, 1])

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        return canvas.dots(axes, self.x, self.y, field, style)


def _between(centres: Floats) -> Floats:
    """Turn centres ``(row, column)`` into corners ``(row + 1, column + 1)``.

    Each corner is the mean of the four centres around it. At the border, the centres
    are extrapolated linearly.
    """
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4

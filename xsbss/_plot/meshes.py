"""Map layouts for unstructured meshes, with or without the corners of their cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._caching import cached_property
from xsbss._geometry.metric import EARTH_RADIUS, GreatCircle
from xsbss._geometry.pairs import NearSites
from xsbss._indexing import spread_over
from xsbss._plot.map_layouts import MapLayout
from xsbss._plot.selection.longitudes import east_of
from xsbss._typing import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

#: The pixels along a map's longer side: 200 to the inch, on a panel of the usual size.
_PIXELS = 840
#: A site's cell reaches this multiple of the distance to the fourth-nearest other site.
#: This reach covers the whole cell in a regular mesh of triangles, squares or hexagons.
_REACH = 0.75
#: Sites form an even mesh if, for most of them, the distance to the nearest other site
#: exceeds ``_EVEN`` times the distance to the third nearest. Among random sites the
#: median ratio is 0.54. Fewer than ``_LEAST_SITES`` sites are drawn as dots.
_EVEN, _LEAST_SITES = 0.8, 100


@dataclass(frozen=True, eq=False)
class Polygons(MapLayout):
    """Cells with known corners."""

    #: The x and the y of each corner, ``(cell, corner, 2)``.
    corners: Floats

    @cached_property
    def _outlines(self) -> tuple[list[Floats], Ints]:
        """The polygons, each ``(vertex, 2)``, and the flat index of each one's cell.

        A cell that crosses the map's seam appears twice, once at each edge of the map.
        """
        corners, x = self.corners.copy(), self.x.ravel()
        cells = np.flatnonzero(np.isfinite(corners).all(axis=(1, 2)) & np.isfinite(x))
        if not self.geographic:
            return list(corners[cells]), cells
        corners[..., 0] = x[:, None] - 180 + east_of(corners[..., 0] - x[:, None], -180)
        outlines = list(corners[cells])
        for i in np.flatnonzero(np.ptp(corners[cells, :, 0], axis=1) > 45):
            outlines[i] = _near_a_pole(outlines[i])
        west = self.extent[0].mean() - 180
        ends = np.array([(own[:, 0].min(), own[:, 0].max()) for own in outlines])
        early, late = map(np.flatnonzero, (ends[:, 0] < west, ends[:, 1] > west + 360))
        turn = np.array([360, 0])
        outlines += [outlines[i] + turn for i in early] + [
            outlines[i] - turn for i in late
        ]
        return outlines, np.concatenate([cells, cells[early], cells[late]])

    def limits(self, shown: Bools) -> Floats:
        outlines, cells = self._outlines
        points = np.vstack([outlines[i] for i in np.flatnonzero(shown.ravel()[cells])])
        limits = np.array([points.min(axis=0), points.max(axis=0)]).T
        if self.geographic:
            limits[0] = limits[0].clip(*(self.extent[0].mean() + np.array([-180, 180])))
        return limits

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        from matplotlib.collections import PolyCollection

        outlines, cells = self._outlines
        drawn = PolyCollection(
            outlines,
            array=field.ravel()[cells],
            linewidths=0,
            # Smoothed edges would let the background show between the cells.
            antialiased=False,
            rasterized=True,
            **style,
        )
        axes.add_collection(drawn)
        axes.autoscale_view()
        return drawn


def _near_a_pole(outline: Floats) -> Floats:
    """Extend a cell to the map's top or bottom edge, if it holds or touches a pole.

    ``outline`` and the result are ``(vertex, 2)``, in longitude and latitude.
    """
    x, y = outline.T
    pole = np.copysign(90, y.mean())
    if (at_pole := np.abs(y - pole) < 1e-6).any():
        ring = outline[~at_pole][np.argsort(x[~at_pole])]
    elif abs((east_of(x - np.roll(x, 1), -180) - 180).sum()) > 180:
        ring = outline[np.argsort(x)]
        ring = np.vstack([ring, ring[0] + [360, 0]])
    else:
        return outline
    return (
        np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
        if len(ring)
        else outline
    )


class NearestSites(MapLayout):
    """Cells without known corners: each pixel shows the nearest site, if one is near."""

    def _embedded(self, x: Floats, y: Floats) -> Floats:
        """Return points as Cartesian ``(point, 2)`` or, on the globe, ``(point, 3)``."""
        points = [x.ravel(), y.ravel()]
        return (
            GreatCircle().embed(points) if self.geographic else np.column_stack(points)
        )

    @cached_property
    def _search(self) -> NearSites:
        return NearSites(self._embedded(self.x, self.y))

    @property
    def are_many(self) -> bool:
        """Whether there are enough sites to draw them as cells."""
        return len(self._search) >= _LEAST_SITES

    @property
    def are_even(self) -> bool:
        """Whether the sites are evenly spaced, like a mesh and unlike stations."""
        places = self._embedded(self.x, self.y)[spread_over(self.x.size, 1000)]
        _, apart = self._search(places[np.isfinite(places).all(axis=1)], 4)
        return bool((apart[:, 1] > _EVEN * apart[:, 3]).mean() > 0.5)

    @cached_property
    def _pixels(self) -> tuple[Floats, Floats, Ints]:
        """The pixels' edges in x, their edges in y, and the site that each pixel shows.

        The sites are flat indices, ``(row, column)``, and -1 where no site is near.
        """
        reach = _REACH * self._search(self._embedded(self.x, self.y), 5)[1][:, -1]
        known = reach[np.isfinite(reach)]
        margin = np.median(known)
        if self.geographic:
            margin /= np.radians(EARTH_RADIUS)
        limits = self.extent + margin * np.array([-1, 1])
        if self.geographic:
            limits[0] = limits[0].clip(*(limits[0].mean() + np.array([-180, 180])))
            limits[1] = limits[1].clip(-90, 90)
        sides = np.ptp(limits, axis=1)
        counts = np.ceil(_PIXELS * sides / sides.max()).astype(int) + 1
        x, y = (np.linspace(a, b, n) for (a, b), n in zip(limits, counts, strict=True))
        centres = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
        # Without a bound, a pixel far from every site would search most of them.
        sites, apart = self._search(self._embedded(*centres), 1, known.max())
        return (
            x,
            y,
            np.where(apart <= reach[sites], sites, -1).reshape(centres[0].shape),
        )

    def limits(self, shown: Bools) -> Floats:
        x, y, sites = self._pixels
        rows, columns = np.nonzero(np.append(shown, False)[sites])
        if not len(rows):  # Every cell that is shown is smaller than a pixel.
            return np.array([x[[0, -1]], y[[0, -1]]])
        return np.array(
            [z[[i.min(), i.max() + 1]] for z, i in ((x, columns), (y, rows))]
        )

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        x, y, sites = self._pixels
        cells = np.append(field, np.nan)[sites]
        return axes.pcolormesh(x, y, cells, rasterized=True, **style)

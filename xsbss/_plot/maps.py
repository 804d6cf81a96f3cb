"""Latent fields over space, at one time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.scene import Scene
from xsbss._plot.search import slice_with_data
from xsbss._plot.sheets import Sheet, sheet_of
from xsbss._plot.timelines import curve
from xsbss._plot.tracks import space_track

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def maps(scene: Scene, components: Sequence[int], ax: Target | None) -> Figure:
    """Draw each component as cells, dots or a curve, as the sites allow."""
    if not scene.open_space:
        why = "at= fixes the site" if scene.layout.space else "the data have no space"
        raise ValueError(f"maps needs several sites, but {why}. Use plot.series.")
    if not scene.locations:
        raise ValueError(
            f"maps needs locations, but the sites along {scene.open_space[0]!r} have "
            "none. Name them with coords= when fitting, or use plot.hovmoller."
        )
    scene, sheet = sheet_of(scene)
    if sheet is None:
        return _profiles(scene, components, ax)
    scene, values = slice_with_data(scene, components, sheet.dims)
    colours, aspect = canvas.diverging(values), _aspect(sheet)
    panels = Panels.of(ax, len(components), columns=2, size=_inches(sheet, aspect))
    for axes, field in zip(panels.axes, values, strict=True):
        projection = _projection(axes, scene, sheet)
        drawn = sheet.draw(axes, field, colours | projection)
        axes.set_facecolor(canvas.NO_DATA)
        axes.set_xlabel(canvas.plain(sheet.labels[0]))
        axes.set_ylabel(canvas.plain(sheet.labels[1]))
        if not sheet.labels[1]:  # The sites lie on a line.
            axes.set_yticks([])
        if aspect and not hasattr(axes, "projection"):
            axes.set_aspect(aspect)
    panels.add_colorbar(drawn)
    return panels.titled(components, scene.caption())


def _profiles(scene: Scene, components: Sequence[int], ax: Target | None) -> Figure:
    dim = max(scene.open_space, key=lambda dim: len(scene.index[dim]) > 1)
    track = space_track(scene, dim)
    scene = scene.narrowed(dim, track.entries)
    scene, values = slice_with_data(scene, components, [dim])
    panels = Panels.of(ax, len(components), size=(7, 1.9))
    for axes, field in zip(panels.axes, values, strict=True):
        curve(axes, track, field)
    return panels.titled(components, scene.caption())


def _aspect(sheet: Sheet) -> float | None:
    """Return the aspect that keeps shapes true, unless that would leave a sliver."""
    (west, east), (south, north) = sheet.extent
    if len(set(sheet.units)) > 1 or west == east:
        return None
    aspect = 1.0
    if sheet.geographic and east - west < 180:
        aspect = 1 / max(np.cos(np.radians((south + north) / 2)), 0.2)
    return aspect if 1 / 8 < aspect * (north - south) / (east - west) < 4 else None


def _inches(sheet: Sheet, aspect: float | None) -> tuple[float, float]:
    width, height = np.ptp(sheet.extent, axis=1)
    ratio = float(aspect * height / width) if aspect else 0.7
    inner = min(4.2, 3.2 / ratio)
    return max(inner, 1.5) + 0.8, inner * ratio + 0.9


def _projection(axes: Axes, scene: Scene, sheet: Sheet) -> dict[str, Any]:
    """Tell cartopy's axes of true longitudes; other coordinates are taken as theirs."""
    rotated = any(str(role).startswith("rotated") for role in scene.layout.roles)
    if rotated or not sheet.geographic or not hasattr(axes, "projection"):
        return {}
    from cartopy.crs import PlateCarree  # type: ignore[import-not-found, import-untyped, unused-ignore]

    return {"transform": PlateCarree()}

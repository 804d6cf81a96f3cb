"""Plots of the loadings: each variable's correlation with each component.

They are drawn as bars or, over many numbered bands or levels, as a spectrum or a
vertical profile.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._caching import cached_property
from xsbss._cf.attributes import attribute, grows_downwards, matches
from xsbss._fit.inference import BootstrapResult
from xsbss._fit.result import FitResult
from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.plot_axes import Scale
from xsbss._plot.selection.words import with_units
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Bars are sorted if there are more than ``_FEW``. At most ``_MOST_BARS`` are drawn, since
#: their labels then fill a page.
_FEW, _MOST_BARS = 12, 40
#: Curves replace bars if there are at least ``_LEAST_LEVELS`` levels, and at most
#: ``_MOST_CURVES`` variables: the number of matplotlib's default colours.
_LEAST_LEVELS, _MOST_CURVES = 10, 10


def loadings(found: Loadings, components: Sequence[int], ax: Target | None) -> Figure:
    """Draw the loadings, with a panel for each component."""
    columns = 2 if found.scale and not found.scale.vertical else 4
    panels = Panels.of(ax, len(components), columns, size=found.inches(_MOST_BARS))
    for axes, component in zip(panels.axes, components, strict=True):
        found.draw(axes, component, _MOST_BARS, legend=axes is panels.axes[0])
    return panels.titled(components, [[found.caption]] * len(components))


@dataclass(frozen=True, eq=False)
class Loadings:
    """A model's loadings and any confidence intervals, ready to draw."""

    result: FitResult
    #: The lower and upper ends of any intervals, ``(2, variable, component)``.
    ends: Floats | None
    #: Describes the intervals, for the title; empty if there are none.
    caption: str

    @classmethod
    def of(cls, result: FitResult, intervals: BootstrapResult | None) -> Loadings:
        """Collect a fit's loadings, and check that any intervals belong to that fit."""
        if intervals is None:
            return cls(result, None, "")
        ends = _ends(result, intervals)
        return cls(
            result, ends, f"{100 * intervals.confidence_level:g}% bootstrap intervals"
        )

    @cached_property
    def scale(self) -> Scale | None:
        """The scale of the stacked dimension, or None if the loadings are drawn as bars.

        Curves need a single stacked dimension with many numeric levels.
        """
        features = self.result.features
        if len(features.levels) != 1 or len(features.originals) > _MOST_CURVES:
            return None
        ((name, levels),) = features.levels.items()
        if levels.dtype.kind not in "iuf" or levels.size < _LEAST_LEVELS:
            return None
        down = grows_downwards(name, levels)
        up = bool(attribute(levels, "positive")) or matches(
            "z", attribute(levels, "axis")
        )
        up |= matches(r".*(lev|lay|height|alt|sigma|bottom_top).*|z", name)
        return Scale(with_units(name, attribute(levels, "units")), "", up or down, down)

    def inches(self, most_bars: int) -> tuple[float, float]:
        """Return a panel's width and height in inches, with its labels."""
        if self.scale:
            return (2.7, 3.4) if self.scale.vertical else (3.8, 2.3)
        labels = self.result.features.labels
        return 2 + 0.08 * max(map(len, labels)), 1 + 0.17 * min(len(labels), most_bars)

    def draw(self, axes: Axes, component: int, most_bars: int, legend: bool) -> None:
        """Draw the loadings of one component, which is counted from 1."""
        values = self.result.solution.correlation[:, component - 1]
        ends = None if self.ends is None else self.ends[..., component - 1]
        if self.scale is None:
            self._bars(axes, values, ends, most_bars)
            return
        self._curves(axes, self.scale, values, ends)
        if legend and len(names := self.result.features.originals) > 1:
            # Explicit labels, since matplotlib hides a line's own label if it starts
            # with an underscore.
            labels = [canvas.plain(x.name) for x in names]
            axes.legend(
                axes.lines[: len(names)], labels, fontsize="x-small", framealpha=0.6
            )

    def _bars(self, axes: Axes, values: Floats, ends: Floats | None, most: int) -> None:
        """Draw a bar for each feature, or for the ``most`` with the largest loadings.

        ``values`` is ``(feature,)``, and ``ends`` is ``(2, feature)``.
        """
        shown = np.arange(len(values))
        if len(values) > _FEW:
            shown = np.argsort(-np.abs(values), kind="stable")[:most]
            shown = shown[np.argsort(-values[shown], kind="stable")]
        rows, own = np.arange(len(shown)), values[shown]
        axes.barh(rows, own, color=np.where(own > 0, canvas.POSITIVE, canvas.NEGATIVE))
        if ends is not None:
            low, high = ends[:, shown]
            axes.hlines(rows, low, high, color="0.15", linewidth=1.5)
            axes.plot(low, rows, "|", high, rows, "|", color="0.15", markersize=5)
        axes.axvline(0, color="0.6", linewidth=0.6)
        labels = [canvas.plain(self.result.features.labels[i]) for i in shown]
        axes.set_yticks(rows, labels, fontsize="small" if len(values) > _FEW else None)
        axes.set(xlim=(-1, 1), ylim=(len(rows) - 0.4, -0.6), xlabel="correlation")
        if len(shown) < len(values):
            axes.set_ylabel(f"largest {len(shown)} of {len(values)}", fontsize="small")

    def _curves(
        self, axes: Axes, scale: Scale, values: Floats, ends: Floats | None
    ) -> None:
        """Draw each variable's loadings as a curve over the levels.

        ``values`` is ``(feature,)``, and ``ends`` is ``(2, feature)``. A variable
        without levels is drawn as a straight, dashed line.
        """
        features = self.result.features
        ((dim, levels),) = features.levels.items()
        order = np.argsort(levels.values)
        along = levels.values[order]
        band: Any = axes.fill_betweenx if scale.vertical else axes.fill_between
        for i, original in enumerate(features.originals):
            own = np.flatnonzero([name == original.name for name in features.names])
            stacked = dim in original.dims
            own = own[order] if stacked else own.repeat(len(order))
            points = (values[own], along) if scale.vertical else (along, values[own])
            style = "--" if not stacked else ".-" if len(own) <= 30 else "-"
            axes.plot(*points, style, color=f"C{i}", linewidth=1.2)
            if ends is not None:
                band(along, *ends[:, own], color=f"C{i}", alpha=0.25, linewidth=0)
        if scale.vertical:
            axes.axvline(0, color="0.6", linewidth=0.6, zorder=1)
            axes.set(xlim=(-1.03, 1.03), xlabel="correlation")
        else:
            axes.axhline(0, color="0.6", linewidth=0.6, zorder=1)
            axes.set(ylim=(-1.05, 1.05), ylabel="correlation")
        scale.mark(axis := axes.yaxis if scale.vertical else axes.xaxis)
        if levels.dtype.kind != "f" and np.ptp(along) < 30:
            canvas.count_in_whole_numbers(axis)


def _ends(result: FitResult, intervals: BootstrapResult) -> Floats:
    """Return the ends of the loadings' intervals, ``(2, variable, component)``.

    Intervals that do not contain the fit's own loadings are refused as another model's.
    """
    if not isinstance(intervals, BootstrapResult):
        raise TypeError(
            "intervals= takes the result of model.bootstrap(), not "
            f"{type(intervals).__name__}."
        )
    low, high = (end["correlation"].values for end in intervals.confidence_interval)
    estimate = result.solution.correlation
    if (
        low.shape != estimate.shape
        or (np.fmax(low - estimate, estimate - high) > 1e-9).any()
    ):
        raise ValueError(
            "intervals= are those of another model. Pass this model's bootstrap()."
        )
    return np.array([low, high])

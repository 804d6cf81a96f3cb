"""Helpers that all the plots share: panels, colour scales and text.

A *panel* is one matplotlib ``Axes`` of a figure.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from xsbss._checks import real_number
from xsbss._plot.selection.selection import Components, chosen_components
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

#: The type of a plot's ``ax=`` argument.
Target: TypeAlias = "Axes | Iterable[Axes]"

#: The grey background of coloured panels, so that a gap differs from the near white of
#: zero.
NO_DATA = "0.78"
#: The label for values of a latent field, which has variance 1.
LATENT_UNITS = "standard deviations"
#: The red and the blue of the default colour map, for positive and negative values.
POSITIVE, NEGATIVE = "#d6604d", "#4393c3"
#: The greatest length of a colour bar, in inches.
_BAR = 2.4
#: The number of components shown by default: two rows of two maps are legible on a page.
_SHOWN_BY_DEFAULT = 4


def require_matplotlib() -> None:
    """Raise an ImportError that says how to install matplotlib, if it is absent."""
    _pyplot()


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib. In a clone of xsbss, run: pip install ".[plot]"'
        ) from error
    return pyplot


def plain(text: object) -> str:
    """Escape dollar signs, so that matplotlib does not read the text as a formula."""
    return str(text).replace("$", r"\$")


def given(ax: Target) -> list[Axes]:
    """Check ``ax=``, and return its axes as a flat list."""
    axes = np.ravel(np.array(ax, dtype=object)).tolist()
    if not axes or not all(isinstance(one, _pyplot().Axes) for one in axes):
        raise TypeError(f"ax= takes matplotlib Axes, or a list of them; not {ax!r}.")
    return list(axes)


def components_to_show(
    components: Components | None, count: int, ax: Target | None, panels_each: int
) -> list[int]:
    """Check ``components=``, or by default take the first of ``count`` that have room.

    Each component takes ``panels_each`` panels.
    """
    if components is not None:
        return chosen_components(components, count)
    most = _SHOWN_BY_DEFAULT if ax is None else max(len(given(ax)) // panels_each, 1)
    return list(range(1, min(most, count) + 1))


@dataclass(frozen=True)
class Panels:
    """The axes of one plot, listed row by row."""

    axes: list[Axes]
    #: Whether we made the figure. If the user did, we leave its title alone.
    ours: bool

    @classmethod
    def of(
        cls,
        ax: Target | None,
        count: int,
        columns: int = 1,
        *,
        size: tuple[float, float],
        fixed: bool = False,
    ) -> Panels:
        """Take ``count`` axes from ``ax``, or else make them in a new figure.

        ``columns`` is the preferred number of columns, which is adjusted to even out
        the rows. ``size`` is one panel's width and height in inches. Pass ``fixed`` if
        the panels will have a fixed aspect ratio, to close up the space between them.
        """
        if ax is not None:
            return cls._given(ax, count)
        if (count, columns) == (3, 2):  # A 2 × 2 grid would have an empty corner.
            columns = 3 if size[0] < 4.5 else 1
        rows = math.ceil(count / columns)
        columns = math.ceil(count / rows)
        inches = size[0] * columns + 0.9, size[1] * rows + 0.4
        short = -count % columns
        layout = "compressed" if fixed and not short else "constrained"
        figure = _pyplot().figure(figsize=inches, layout=layout)
        # An incomplete last row is centred, on a grid whose cells are half a panel
        # wide.
        width = 2 if short else 1
        grid, axes = figure.add_gridspec(rows, width * columns), []
        for row, column in (divmod(i, columns) for i in range(count)):
            start = width * column + short * (row == rows - 1)
            axes.append(figure.add_subplot(grid[row, start : start + width]))
        return cls(axes, ours=True)

    @classmethod
    def in_rows(
        cls, ax: Target | None, rows: int, widths: list[float], height: float
    ) -> Panels:
        """Take axes from ``ax``, or else make a grid whose columns differ in width.

        ``widths`` holds each column's width without its labels, and ``height`` is the
        height of a row. Both are in inches.
        """
        if ax is not None:
            return cls._given(ax, rows * len(widths))
        inches = sum(widths) + 0.55 * len(widths) + 0.9, rows * height + 0.3
        figure = _pyplot().figure(figsize=inches, layout="constrained")
        axes = figure.subplots(rows, len(widths), width_ratios=widths, squeeze=False)
        return cls(list(axes.flat), ours=True)

    @classmethod
    def _given(cls, ax: Target, count: int) -> Panels:
        if len(axes := given(ax)) != count:
            raise ValueError(
                f"This plot has {count} panels, but ax= holds {len(axes)}. Pass "
                "one for each, or choose what to show, as with components=."
            )
        return cls(axes, ours=False)

    @property
    def figure(self) -> Figure:
        """The whole figure, even if the axes lie in a subfigure."""
        return self.axes[0].figure.figure

    def add_colorbar(
        self, drawn: ScalarMappable, beside: list[Axes] | None = None, **style: Any
    ) -> None:
        """Add one colour bar for the panels ``beside``, or by default for all panels.

        ``style`` overrides the bar's default settings, which suit latent fields.
        """
        beside = beside or self.axes
        parent = beside[0].figure
        corners = np.vstack(
            [axes.get_position(original=True).corners() for axes in beside]
        )
        width, height = np.ptp(corners, axis=0) * parent.bbox.size / parent.dpi
        style = {"label": LATENT_UNITS, "extend": "both", "aspect": 22, **style}
        parent.colorbar(
            drawn, ax=beside, shrink=min(0.9, _BAR / height), pad=0.12 / width, **style
        )

    def titled(
        self, components: Sequence[int], captions: Sequence[Sequence[str]]
    ) -> Figure:
        """Title each panel with its component and caption, and return the figure.

        ``captions`` holds a list of phrases for each panel. If we made the figure, the
        phrases that all panels share go in the figure's title instead.
        """
        shared = [x for x in captions[0] if self.ours and all(x in y for y in captions)]
        for axes, component, words in zip(self.axes, components, captions, strict=True):
            own = plain(", ".join(x for x in words if x not in shared))
            axes.set_title(f"Component {component}\n{own}".strip(), fontsize="medium")
        if any(shared):
            self.figure.suptitle(plain(", ".join(shared)), fontsize="medium")
        return self.figure


@dataclass(frozen=True)
class Colours:
    """A colour scale that is centred on zero."""

    cmap: Colormap
    vmax: float | None

    @classmethod
    def checked(cls, cmap: str | Colormap | None, vmax: float | None) -> Colours:
        """Check ``cmap=`` and ``vmax=``, and look up the colour map."""
        if vmax is not None and real_number("vmax", vmax) <= 0:
            raise ValueError(
                f"vmax must be above 0, not {vmax}: the colours run from -vmax to vmax."
            )
        return cls(_pyplot().get_cmap("RdBu_r" if cmap is None else cmap), vmax)

    def of(self, values: Floats) -> dict[str, Any]:
        """Return matplotlib's ``cmap`` and ``norm`` arguments for drawing ``values``.

        Without ``vmax``, the scale ends at the 99th percentile of the absolute values,
        so that outliers do not wash out the rest.
        """
        limit = self.vmax or float(np.nanquantile(np.abs(values), 0.99)) or 1.0
        return {"cmap": self.cmap, "norm": _pyplot().Normalize(-limit, limit)}


def dots(
    axes: Axes, x: Floats, y: Floats, field: Floats, style: dict[str, Any]
) -> ScalarMappable:
    """Draw sites as coloured dots, sized to fill a panel without hiding each other.

    ``x``, ``y`` and ``field`` have one value for each site, in the same shape.
    ``style`` is as :meth:`Colours.of` returns it.
    """
    # The dots cover about a quarter of the panel.
    area = 72**2 * length(axes.xaxis) * length(axes.yaxis)
    size = float(np.clip(0.3 * area / field.size, 1, 60))
    # Zero is nearly white, so large dots get an outline and small ones a grey
    # background.
    outlined = size > 6
    axes.set_facecolor("white" if outlined else NO_DATA)
    style = style | {"cmap": style["cmap"].with_extremes(bad=NO_DATA), "s": size}
    style |= {"edgecolors": "0.35", "linewidths": 0.3 * outlined, "plotnonfinite": True}
    return axes.scatter(
        x.ravel(), y.ravel(), c=field.ravel(), rasterized=field.size > 5000, **style
    )


def length(axis: Any) -> float:
    """Return the length of an x or y axis in inches, before the figure is laid out."""
    axes = axis.axes
    return float(axes.bbox.size[int(axis is axes.yaxis)] / axes.figure.dpi)


def count_in_whole_numbers(axis: Any) -> None:
    """Put ticks only at whole numbers."""
    axis.set_major_locator(_pyplot().MaxNLocator("auto", integer=True, min_n_ticks=1))


def keep_labels_apart(axis: Any) -> None:
    """Drop some of an axis's ticks whenever their labels would touch."""
    from xsbss._plot.ticks import Thinned

    if not isinstance(locator := axis.get_major_locator(), Thinned):
        axis.set_major_locator(Thinned(locator))

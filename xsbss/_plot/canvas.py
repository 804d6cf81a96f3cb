"""Figures, panels, colours and text: what all the plots share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

Target: TypeAlias = "Axes | Iterable[Axes]"

#: Behind colours, so that a gap differs from the near white of zero.
NO_DATA = "0.78"
LATENT_UNITS = "standard deviations"


def require_matplotlib() -> None:
    """Say how to install matplotlib, if it is absent."""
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
    """Keep matplotlib from reading what lies between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def given(ax: Target) -> list[Axes]:
    """Return the user's axes as a flat list."""
    axes = np.ravel(np.array(ax, dtype=object)).tolist()
    if not axes or not all(isinstance(one, _pyplot().Axes) for one in axes):
        raise TypeError(f"ax= takes matplotlib Axes, or a list of them; not {ax!r}.")
    return list(axes)


@dataclass(frozen=True)
class Panels:
    """The axes to draw on, row by row."""

    axes: list[Axes]
    #: False if the figure is the user's, whose title is then not ours to set.
    ours: bool

    @classmethod
    def of(
        cls,
        ax: Target | None,
        count: int,
        columns: int = 1,
        *,
        size: tuple[float, float],
    ) -> Panels:
        """Check the user's axes, or make new ones, each ``size`` inches."""
        if ax is not None:
            if len(axes := given(ax)) != count:
                raise ValueError(
                    f"This plot has {count} panels, but ax= holds {len(axes)}. Pass "
                    "one for each, or choose what to show, as with components=."
                )
            return cls(axes, ours=False)
        # Three narrow panels sit better in a row than two above one.
        three = (count, columns) == (3, 2) and size[0] < 4.8
        columns = 3 if three else min(columns, count)
        rows = math.ceil(count / columns)
        inches = size[0] * columns + 1, size[1] * rows + 0.6
        figure = _pyplot().figure(figsize=inches, layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        return cls(axes, ours=True)

    @property
    def figure(self) -> Figure:
        """The whole figure, even if the axes lie in a subfigure."""
        return self.axes[0].figure.figure

    def add_colorbar(self, drawn: ScalarMappable) -> None:
        """Add the one scale that all the latent fields share."""
        self.axes[0].figure.colorbar(
            drawn, ax=self.axes, label=LATENT_UNITS, extend="both", shrink=0.85
        )

    def titled(self, components: Sequence[int], caption: str = "") -> Figure:
        """Name each panel's component, and the slice that they all show."""
        below = f"\n{plain(caption)}" if caption and not self.ours else ""
        for axes, component in zip(self.axes, components, strict=True):
            axes.set_title(f"Component {component}{below}", fontsize="medium")
        if caption and self.ours:
            self.figure.suptitle(plain(caption), fontsize="medium")
        return self.figure


def diverging(values: Floats) -> dict[str, Any]:
    """Return a colour scale centred on zero, which a few outliers do not wash out."""
    limit = float(np.nanquantile(np.abs(values), 0.99)) or 1.0
    return {"cmap": "RdBu_r", "norm": _pyplot().Normalize(-limit, limit)}


def dots(count: int) -> dict[str, Any]:
    """Return the style in which so many sites fill a panel without hiding each other."""
    # A panel is some 50,000 square points, of which the dots cover about a quarter.
    size = float(np.clip(16_000 / count, 1, 60))
    return {"s": size, "linewidths": 0, "rasterized": count > 5000}


def count_in_whole_numbers(axis: Any) -> None:
    """Put ticks only at whole numbers."""
    axis.set_major_locator(_pyplot().MaxNLocator("auto", integer=True, min_n_ticks=1))

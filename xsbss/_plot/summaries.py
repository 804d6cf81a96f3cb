"""Plots of a model's small matrices, which need no data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from xsbss._checks import whole_number
from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._results.fit_result import FitResult
from xsbss._results.inference import BootstrapResult, SignalEstimate, signals_in_words
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The ends of the maps' colour scale.
_POSITIVE, _NEGATIVE = "#d6604d", "#4393c3"
#: So many rows of text fill a page.
_MOST_LABELS = 60


def loadings(
    result: FitResult,
    components: Sequence[int],
    intervals: BootstrapResult | None,
    ax: Target | None,
) -> Figure:
    """Draw a bar for each variable's correlation with each component."""
    ends = None if intervals is None else _ends(result, intervals)
    labels = [canvas.plain(label) for label in result.features.labels]
    rows, stride = np.arange(len(labels)), -(-len(labels) // _MOST_LABELS)
    height = 1.1 + 0.2 * min(len(labels), _MOST_LABELS)
    width = 2.2 + 0.08 * max(map(len, labels))
    panels = Panels.of(ax, len(components), columns=4, size=(width, height))
    for axes, component in zip(panels.axes, components, strict=True):
        values = result.solution.correlation[:, component - 1]
        axes.barh(rows, values, color=np.where(values > 0, _POSITIVE, _NEGATIVE))
        if ends is not None:
            low, high = ends[..., component - 1]
            axes.hlines(rows, low, high, color="0.15", linewidth=1.5)
            axes.plot(low, rows, "|", high, rows, "|", color="0.15", markersize=5)
        axes.axvline(0, color="0.6", linewidth=0.6)
        axes.set_yticks(rows[::stride], labels[::stride])
        axes.set(xlim=(-1, 1), ylim=(len(rows) - 0.4, -0.6), xlabel="correlation")
    level = intervals and f"{100 * intervals.confidence_level:g}% bootstrap intervals"
    return panels.titled(components, level or "")


def _ends(result: FitResult, intervals: BootstrapResult) -> Floats:
    """Return the correlations' intervals, ``(2, variable, component)``."""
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


def scree(
    result: FitResult, n_signals: SignalEstimate | int | None, ax: Target | None
) -> Figure:
    """Draw the strengths, and any boundary between signal and noise."""
    strength = result.solution.strength
    if isinstance(n_signals, SignalEstimate):
        n_signals = n_signals.n_signals
    if n_signals is not None:
        if whole_number("n_signals", n_signals, least=0) > len(strength):
            raise ValueError(
                f"n_signals={n_signals} exceeds the model's {len(strength)} components."
            )
    panels = Panels.of(ax, 1, size=(4.5, 3))
    (axes,) = panels.axes
    axes.plot(result.components, strength, "o-")
    # On a linear scale a weak signal and the noise would both lie on the axis.
    if 0 < 100 * strength.min() < strength.max():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * strength.max())
    if n_signals is not None:
        label = signals_in_words(n_signals)
        axes.axvline(n_signals + 0.5, color=_POSITIVE, linestyle="--", label=label)
        axes.legend()
    axes.set(xlabel="component", ylabel="strength", xlim=(0.4, len(strength) + 0.6))
    canvas.count_in_whole_numbers(axes.xaxis)
    return panels.figure

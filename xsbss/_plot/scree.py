"""The scree plot, which shows the components' strengths in order."""

from __future__ import annotations

from typing import TYPE_CHECKING

from xsbss._checks import whole_number
from xsbss._fit.inference import SignalEstimate, signals_in_words
from xsbss._fit.result import FitResult
from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    axes.set_ylabel("strength")
    if result.settings.method.options.scatter == "difference":
        # This scatter's strengths grow towards the noise. Invert the axis, so that the
        # curve falls as usual.
        axes.set_ylim(1.08 * strength.max(), -0.04 * strength.max())
        axes.set_ylabel("roughness (noise is roughest)")
    elif 0 < 100 * strength.min() < strength.max():
        # On a linear scale a weak signal and the noise would both lie on the axis.
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.08 * strength.max())
    if n_signals is not None:
        axes.axvline(
            n_signals + 0.5,
            color=canvas.POSITIVE,
            linestyle="--",
            label=signals_in_words(n_signals),
        )
        axes.legend()
    axes.set(xlabel="component", xlim=(0.4, len(strength) + 0.6))
    canvas.count_in_whole_numbers(axes.xaxis)
    return panels.figure

"""The patterns: regressing each cell's observed anomalies on the modes' series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsbss._engine import matrix
from xsbss._engine.running.progress import Progress
from xsbss._modes.cells import Surveyed
from xsbss._typing import Bools, Floats

#: How much more the first cell counts than the last in choosing a sign. It decides only
#: for a pattern whose two signs balance exactly, where rounding would decide otherwise.
_TILT = 1e-6


class Regression(NamedTuple):
    """Each cell's regression on each series, as arrays ``(component, *space)``."""

    slopes: Floats
    correlations: Floats


def regress(
    variable: Surveyed, used: Bools, series: Floats, progress: Progress
) -> Regression:
    """Regress the ``used`` cells on each series ``(component, replicate, time)``, in one pass.

    Each cell counts only the times at which it has a value. Other cells get NaN, and so
    does the correlation of a constant cell.
    """
    products, totals, squares = matrix.to_cells_with_gaps(
        variable.source, series, progress.of("Patterns")
    )
    # The anomalies have a mean of 0 over those times, but a series need not.
    squares -= totals**2 / np.maximum(variable.moments.count, 1)
    squares[~(used & (squares > 0))] = np.nan
    own = np.where(variable.varies, variable.moments.squares, np.nan)
    return Regression(
        products / squares, (products / np.sqrt(squares * own)).clip(-1, 1)
    )


def signs_of(slopes: Sequence[Floats], weights: Sequence[Floats]) -> Floats:
    """Return the sign, ``(component,)``, that puts most of a pattern's variance above 0.

    Each variable has its ``slopes``, ``(component, *space)``, and its cells' ``weights``.
    """
    total = np.zeros(len(slopes[0]))
    for i, (maps, own) in enumerate(zip(slopes, weights, strict=True)):
        flat = np.nan_to_num(maps).reshape(len(total), -1)
        tilt = 1 - _TILT * np.linspace(i, i + 1, own.size, endpoint=False)
        total += flat * np.abs(flat) @ (tilt * own.ravel())
    return np.where(total < 0, -1.0, 1.0)

"""The work of a tile as fused numba loops. Importing this needs the extra "fast"."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xsbss._moments import tiles
from xsbss._neighbours.axis import core_shape, window_shape
from xsbss._neighbours.operator import Terms
from xsbss._neighbours.stencil import MOST_SHIFTS, Stencil
from xsbss._typing import Floats, Ints

F = TypeVar("F", bound=Callable[..., Any])

#: Samples at a time: their rows and their neighbour sums fit the first cache.
_RUN = 384


def _jit(function: F) -> F:
    # Sums may be reordered, but NaN and infinity must keep their meaning.
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable place for the cache.
        return cast(F, numba.njit(**options)(function))


@_jit
def clean(u: Floats, center: Floats) -> None:
    """Do as :func:`tiles.clean`."""
    for start in range(0, u.shape[1], _RUN):
        valid = u[-1, start : start + _RUN]
        valid[:] = 1.0
        for a in range(len(center)):
            row = u[a, start : start + _RUN]
            for i in range(len(row)):
                valid[i] = valid[i] if abs(row[i]) < np.inf else 0.0
        for a in range(len(center)):
            row, value = u[a, start : start + _RUN], center[a]
            for i in range(len(row)):
                row[i] = row[i] - value if valid[i] > 0 else 0.0


def suits(tile: tiles.Tile, kernels: Sequence[Terms]) -> bool:
    """Whether the kernels are small stencils, on lines long enough to vectorise."""
    return core_shape(tile.window)[-1] >= tiles.SHORT_LINE and all(
        isinstance(term.operator, Stencil) and len(term.operator.weights) <= MOST_SHIFTS
        for terms in kernels
        for term in terms
    )


def products(tile: tiles.Tile, kernels: Sequence[Terms]) -> Floats:
    """Do as :meth:`tiles.Tile.products`."""
    shape, lags = window_shape(tile.window), list(tile.slots)
    taps = [
        (k, lags.index(lag), offset, term.scale * lag_weight * weight)
        for k, terms in enumerate(kernels)
        for term in terms
        for lag, lag_weight in term.lags
        for offset, weight in zip(
            cast(Stencil, term.operator).flat_offsets(tile.window).tolist(),
            cast(Stencil, term.operator).weights.tolist(),
            strict=True,
        )
    ]
    kernel, lag, offset, weight = np.array(taps).reshape(-1, 4).T.copy()
    steps = np.array([tile.slots[k] for k in lags]) % tile.u.shape[1] * math.prod(shape)
    cells = np.arange(math.prod(shape)).reshape(shape)
    lines = cells[tuple(span.core for span in tile.window)]
    total = np.zeros((len(kernels), len(tile.u), len(tile.u)))
    _products(
        total,
        tile.u.reshape(len(tile.u), -1),
        steps[lags.index(0)],
        lines[..., 0].flatten(),
        lines.shape[-1],
        np.searchsorted(kernel, np.arange(len(kernels) + 1)),
        np.ascontiguousarray(steps[lag.astype(np.int64)].T + offset.astype(np.int64)),
        weight,
    )
    return total


@_jit
def _products(
    total: Floats,
    u: Floats,
    steps: Ints,
    lines: Ints,
    length: int,
    first_tap: Ints,
    taps: Ints,
    weights: Floats,
) -> None:
    """Add up products line by line; kernel k has the taps from ``first_tap[k]``."""
    sums = np.empty((len(u), _RUN + 8))
    for line in lines:
        for t in range(len(steps)):
            for start in range(line, line + length, _RUN):
                n = min(_RUN, line + length - start)
                for k in range(len(total)):
                    first, stop = first_tap[k], first_tap[k + 1]
                    own = steps[t] + start
                    if stop - first == 1:
                        other = taps[t, first] + start
                        _cross(total[k], u, own, u, other, n, weights[first])
                    elif stop > first:
                        _gather(sums, u, start, n, taps[t, first:stop], weights[first:])
                        _cross(total[k], u, own, sums, 0, n, 1.0)


@_jit
def _gather(
    sums: Floats, u: Floats, start: int, n: int, taps: Ints, weights: Floats
) -> None:
    """Set ``sums`` to the weighted sum of ``u`` at the taps, two taps at a time."""
    for a in range(len(u)):
        out = sums[a]
        for j in range(0, len(taps), 2):
            k = min(j + 1, len(taps) - 1)
            x, y = u[a, start + taps[j] :], u[a, start + taps[k] :]
            v, w = weights[j], weights[k] if k > j else 0.0
            if j == 0:
                for i in range(n):
                    out[i] = v * x[i] + w * y[i]
            else:
                for i in range(n):
                    out[i] += v * x[i] + w * y[i]


@_jit
def _cross(
    total: Floats, x: Floats, at_x: int, y: Floats, at_y: int, n: int, scale: float
) -> None:
    """Add ``scale · x yᵀ`` over n samples, in 3 × 3 blocks that stay in registers."""
    last = len(x) - 1
    for a in range(0, len(x), 3):
        x0, x1, x2 = x[a, at_x:], x[min(a + 1, last), at_x:], x[min(a + 2, last), at_x:]
        for b in range(0, len(x), 3):
            y0, y1 = y[b, at_y:], y[min(b + 1, last), at_y:]
            y2 = y[min(b + 2, last), at_y:]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(n):
                s00 += x0[i] * y0[i]
                s01 += x0[i] * y1[i]
                s02 += x0[i] * y2[i]
                s10 += x1[i] * y0[i]
                s11 += x1[i] * y1[i]
                s12 += x1[i] * y2[i]
                s20 += x2[i] * y0[i]
                s21 += x2[i] * y1[i]
                s22 += x2[i] * y2[i]
            block = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
            for i in range(min(3, len(x) - a)):
                for j in range(min(3, len(x) - b)):
                    total[a + i, b + j] += scale * block[3 * i + j]

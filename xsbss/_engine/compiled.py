"""The innermost work as fused numba loops. Importing this needs the extra "fast"."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.lib.stride_tricks import as_strided

from xsbss._engine import products
from xsbss._engine.products import Boxes
from xsbss._engine.simd import WIDTH, add_product, load, repeat, store
from xsbss._engine.tiles import Tile
from xsbss._geometry.axis import core_key, window_shape
from xsbss._geometry.operator import Terms
from xsbss._geometry.stencil import MOST_SHIFTS, Stencil
from xsbss._typing import Array, Floats, Ints

F = TypeVar("F", bound=Callable[..., Any])

#: Samples at a time: their rows and their neighbour sums fit the first cache.
_RUN = 120

#: With more rows than this, BLAS beats the compiled product.
_MOST_ROWS = 16

#: Adding up the vectors' lanes after a box costs about as much as this many samples.
SMALL_BOX = 64
#: On shorter runs than this, on average, the vectors are half empty or worse.
SHORT_RUN = 4


def _jit(function: F) -> F:
    # The cache is renewed when this file changes, but not when ``simd`` does.
    # Nothing here allocates, so arrays need no reference counts, which are slow.
    options: Any = {"nogil": True, "_nrt": False, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable place for the cache.
        return cast(F, numba.njit(**options)(function))


def _inline(function: F) -> F:
    return cast(F, numba.njit(inline="always")(function))


@_jit
def subtract(row: Floats, value: float) -> bool:
    """Do as :func:`loader.subtract`."""
    finite = 0
    for i in range(len(row)):
        finite += abs(row[i]) < np.inf
        row[i] -= value
    return finite == len(row)


def takes(values: Array) -> bool:
    """Whether the loops below take values of this type."""
    return values.dtype in (np.dtype(np.float32), np.dtype(np.float64))


def as_lines(series: Array) -> tuple[Array, int]:
    """Return the memory that a matrix spans, and the entries from one row to the next.

    Loops over a flat array are vectorised, and those over a matrix's view are not.
    """
    step, rest = divmod(series.strides[0], series.itemsize)
    if rest or step < series.shape[1] or series.strides[1] != series.itemsize:
        return series.ravel(), series.shape[1]
    span = (len(series) - 1) * step + series.shape[1]
    return as_strided(series, (span,), (series.itemsize,), writeable=False), step


@_jit
def moments(
    out: Floats, series: Array, step: int, start: int, groups: Ints, terms: Floats
) -> bool:
    """Add the finite values of series ``(time, site)``, from some site on, to ``out``.

    The series are given by :func:`as_lines`. ``out`` has a row for each group's sum, then
    one for the products with each term. Return whether all the values were finite.
    """
    finite, width = 0, out.shape[1]
    for t in range(len(groups)):
        values = series[t * step + start : t * step + start + width]
        for k in range(-1, terms.shape[1]):
            row = out[groups[t] if k < 0 else len(out) - terms.shape[1] + k]
            factor = 1.0 if k < 0 else terms[t, k]
            for i in range(width):
                known = abs(values[i]) < np.inf
                finite += known
                row[i] += factor * values[i] if known else 0.0
    return bool(finite == len(groups) * width * (1 + terms.shape[1]))


@_jit
def copy_less(out: Floats, values: Array, maps: Floats, groups: Ints) -> None:
    """Set ``out[t] = values[t] - maps[groups[t]]``, wherever there is such a map."""
    for t in range(len(out)):
        if 0 <= groups[t] < len(maps):
            for y in range(out.shape[1]):
                line, given, less = out[t, y], values[t, y], maps[groups[t], y]
                for x in range(len(line)):
                    line[x] = given[x] - less[x]


def suits(tile: Tile, kernels: Sequence[Terms], boxes: Boxes) -> bool:
    """Whether the kernels are small stencils, on lines long enough to vectorise."""
    operators = [term.operator for terms in kernels for term in terms]
    return (
        len(tile.u) <= _MOST_ROWS
        and tile.own.shape[-1] >= products.SHORT_LINE
        and tile.own.shape[-1] >= SHORT_RUN * boxes.places.shape[-1]
        and tile.own[0].size >= SMALL_BOX * boxes.places.size
        # The empty time slot at a tile's end absorbs a vector that overruns a line.
        and tile.u[0, -1].size >= WIDTH
        and all(
            isinstance(x, Stencil) and len(x.weights) <= MOST_SHIFTS for x in operators
        )
    )


def add_products(
    out: Floats, tile: Tile, kernels: Sequence[Terms], boxes: Boxes
) -> None:
    """Do as :meth:`products.BlockProducts.of_kernels`."""
    shape, lags, rows = window_shape(tile.window), list(tile.slots), len(tile.u)
    taps = [
        (k, lags.index(lag), offset, term.scale * lag_weight * weight)
        for k, terms in enumerate(kernels)
        for term in terms
        for offset, weight in cast(Stencil, term.operator).taps(tile.window)
        for lag, lag_weight in term.lags
    ]
    *where, weight = np.array(taps, dtype=float).reshape(-1, 4).T
    kernel, lag, offset = np.array(where, dtype=np.int64)
    first_tap = np.searchsorted(kernel, np.arange(len(kernels) + 1))
    tapped = np.array([tile.slots[k] for k in lags])[lag].T
    # Space is given three axes, the first ones of length 1.
    added = (1,) * (3 - len(shape))
    lines = np.arange(math.prod(shape)).reshape(*added, *shape)[core_key(tile.window)]
    present, places = np.unique(boxes.places, return_inverse=True)
    padded = 3 * math.ceil(rows / 3)
    total = np.zeros((len(present), len(kernels), padded, padded))
    _products(
        total.reshape(len(present), -1),
        _aligned(total[0].size * WIDTH),
        _aligned(2 * padded * _RUN),
        tile.u.reshape(-1),
        rows,
        tile.slots[0] * math.prod(shape),
        lines[..., 0].copy(),
        (boxes.edges[0], *(np.arange(2) for _ in added), *boxes.edges[1:]),
        places.reshape(-1, *added, *boxes.places.shape[1:]),
        first_tap,
        # A tap on the empty slot has weight 0, and reads the first one instead.
        np.ascontiguousarray(np.maximum(tapped, 0) * math.prod(shape) + offset),
        np.ascontiguousarray(weight * (tapped >= 0)),
    )
    for k in np.flatnonzero(np.diff(first_tap) == 1):
        tap = first_tap[k]
        if lags[lag[tap]] == offset[tap] == 0:
            total[:, k] = np.triu(total[:, k]) + np.triu(total[:, k], 1).mT
        total[:, k] *= weight[tap]
    out[present] += total[..., :rows, :rows]


def _aligned(size: int) -> Floats:
    """Return zeros that start on a cache line."""
    buffer = np.zeros(size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size]


@_jit
def _products(
    out: Floats,
    totals: Floats,
    scratch: Floats,
    u: Floats,
    rows: int,
    steps: Ints,
    lines: Ints,
    edges: tuple[Ints, ...],
    places: Ints,
    first_tap: Ints,
    taps: Ints,
    weights: Floats,
) -> None:
    """Add up each box's products in vectors, run by run, and then their lanes."""
    ts, zs, ys, xs = edges
    for a, b, c, d in np.ndindex(places.shape):
        for line in lines[zs[b] : zs[b + 1], ys[c] : ys[c + 1]].flat:
            for t in range(ts[a], ts[a + 1]):
                for start in range(line + xs[d], line + xs[d + 1], _RUN):
                    run = steps[t], start, min(_RUN, line + xs[d + 1] - start)
                    _run(totals, scratch, u, rows, run, first_tap, taps[t], weights[t])
        for i in range(len(totals)):
            out[places[a, b, c, d], i // WIDTH] += totals[i]
            totals[i] = 0.0


@_inline
def _run(
    totals: Floats,
    scratch: Floats,
    u: Floats,
    rows: int,
    run: tuple[int, int, int],
    first_tap: Ints,
    taps: Ints,
    weights: Floats,
) -> None:
    """Add one run's products; kernel k has the taps from ``first_tap[k]``.

    The scratch holds the run's own rows, then their neighbour sums. A kernel with one
    tap is read in place and left unweighted; of i = j, only the upper half is summed.
    """
    (step, start, n), stride, half = run, len(u) // rows, len(scratch) // 2
    _copy(scratch, u, rows, step + start, n)
    for k in range(len(first_tap) - 1):
        first, stop = first_tap[k], first_tap[k + 1]
        if stop - first > 1:
            _gather(scratch, u, rows, start, n, taps[first:stop], weights[first:])
            _cross(totals, k, scratch, scratch, half, _RUN, rows, n, False)
        elif stop > first and weights[first] and taps[first] == step:
            _cross(totals, k, scratch, scratch, 0, _RUN, rows, n, True)
        elif stop > first and weights[first]:
            _cross(totals, k, scratch, u, taps[first] + start, stride, rows, n, False)


@_inline
def _copy(scratch: Floats, u: Floats, rows: int, start: int, n: int) -> None:
    stride = len(u) // rows
    for a in range(rows):
        for i in range(0, n, WIDTH):
            store(scratch, a * _RUN + i, load(u, a * stride + start + i))
        for i in range(n, n + -n % WIDTH):
            scratch[a * _RUN + i] = 0.0


@_inline
def _gather(
    scratch: Floats,
    u: Floats,
    rows: int,
    start: int,
    n: int,
    taps: Ints,
    weights: Floats,
) -> None:
    """Sum the neighbours, two taps at a time to halve the traffic to the scratch."""
    stride = len(u) // rows
    for tap in range(0, len(taps), 2):
        second = min(tap + 1, len(taps) - 1)
        v, w = repeat(weights[tap]), repeat(weights[second] if second > tap else 0.0)
        for a in range(rows):
            x, y = a * stride + start + taps[tap], a * stride + start + taps[second]
            out = len(scratch) // 2 + a * _RUN
            for i in range(0, n, WIDTH):
                total = load(scratch, out + i) if tap else repeat(0.0)
                total = add_product(total, v, load(u, x + i))
                store(scratch, out + i, add_product(total, w, load(u, y + i)))


@_jit
def _cross(
    totals: Floats,
    kernel: int,
    own: Floats,
    other: Floats,
    at: int,
    stride: int,
    rows: int,
    n: int,
    upper: bool,
) -> None:
    """Add the own rows times the others, in 3 × 3 blocks that stay in registers."""
    padded = len(own) // 2 // _RUN
    for b in range(0, rows, 3):
        y0 = at + b * stride
        y1, y2 = at + min(b + 1, rows - 1) * stride, at + min(b + 2, rows - 1) * stride
        for a in range(0, b + 1 if upper else rows, 3):
            t0 = ((kernel * padded + a) * padded + b) * WIDTH
            t1, t2 = t0 + padded * WIDTH, t0 + 2 * padded * WIDTH
            s00, s01, s02 = _load_three(totals, t0, WIDTH)
            s10, s11, s12 = _load_three(totals, t1, WIDTH)
            s20, s21, s22 = _load_three(totals, t2, WIDTH)
            for i in range(0, n, WIDTH):
                x0, x1, x2 = _load_three(own, a * _RUN + i, _RUN)
                ys = load(other, y0 + i), load(other, y1 + i), load(other, y2 + i)
                s00, s01, s02 = _add_three(s00, s01, s02, x0, ys)
                s10, s11, s12 = _add_three(s10, s11, s12, x1, ys)
                s20, s21, s22 = _add_three(s20, s21, s22, x2, ys)
            _store_three(totals, t0, s00, s01, s02)
            _store_three(totals, t1, s10, s11, s12)
            _store_three(totals, t2, s20, s21, s22)


@_inline
def _load_three(array: Floats, at: int, step: int) -> tuple[Any, Any, Any]:
    return load(array, at), load(array, at + step), load(array, at + 2 * step)


@_inline
def _add_three(a: Any, b: Any, c: Any, x: Any, ys: Any) -> tuple[Any, Any, Any]:
    return add_product(a, x, ys[0]), add_product(b, x, ys[1]), add_product(c, x, ys[2])


@_inline
def _store_three(array: Floats, at: int, a: Any, b: Any, c: Any) -> None:
    store(array, at, a)
    store(array, at + WIDTH, b)
    store(array, at + 2 * WIDTH, c)

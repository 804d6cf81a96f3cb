"""Compiled loops that load tiles and apply linear maps, reading each line once."""

from typing import Any

import numpy as np

from xsbss._engine.compiled.addresses import Addresses, read, shift, write
from xsbss._engine.compiled.jit import aligned, inline, loop
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    load,
    repeat,
    store,
    unless_nan,
)
from xsbss._typing import Floats, Ints

#: Samples that a linear map takes at a time, so that they stay in the L1 cache.
_RUN = 384


@loop
def fill_tile(
    u: Floats,
    center: Floats,
    where: Addresses,
    times: Ints,
    places: Ints,
    lines: Ints,
    runs: Ints,
) -> None:
    """Load one chunk's samples into a tile; the compiled form of ``Loader.fill``.

    ``u`` is the flattened tile, and ``where`` locates the chunk's variables. The other
    arrays say what to copy:

    - ``times``, ``(time, 2)``: the time slot's start in a row of ``u``, and the time's
      index in the chunk.
    - ``places``, ``(line,)``: the line's start within a time slot.
    - ``lines``, ``(line, axis)``: the line's replicate, and its index in the chunk
      along each space axis but the last.
    - ``runs``, ``(run, 3)``: the first slot, the first index in the chunk, and the
      length of each run of consecutive samples along the lines.
    """
    p = len(center)
    stride = len(u) // (p + 1)
    for k in range(len(times)):
        for j in range(len(lines)):
            for r in range(len(runs)):
                own = u[times[k, 0] + places[j] + runs[r, 0] :]
                t, x, n, finite = times[k, 1], runs[r, 1], runs[r, 2], True
                for v in range(p):
                    row = own[v * stride :][:n]
                    finite &= read(row, center[v], where, t, v, lines[j], x, n)
                for i in range(n):
                    own[p * stride :][i] = 1.0
                if not finite:
                    _empty_gaps(own, stride, p + 1, n)


@inline
def _marks(u: Floats, stride: int, rows: int, i: int) -> Any:
    """Return a vector for the samples from i on: 0 if all rows are finite, else NaN."""
    marks = repeat(0.0)
    for v in range(rows):
        marks = add_product(marks, repeat(0.0), load(u, v * stride + i))
    return marks


@inline
def _empty_gaps(u: Floats, stride: int, rows: int, n: int) -> None:
    """Zero all rows of the incomplete samples among the first n of a flat tile."""
    for i in range(0, n - WIDTH + 1, WIDTH):
        marks = _marks(u, stride, rows - 1, i)
        for at in range(i, rows * stride, stride):
            store(u, at, unless_nan(load(u, at), marks))
    for i in range(n - n % WIDTH, n):
        mark = 0.0
        for at in range(i, rows * stride, stride):
            mark += 0.0 * u[at]
        for at in range(i, rows * stride, stride):
            u[at] = u[at] if mark == 0 else 0.0


def linear_map(
    out: Addresses,
    values: Addresses,
    shape: tuple[int, ...],
    matrix: Floats,
    less: Floats,
    plus: Floats,
) -> None:
    """Write ``matrix @ (x - less) + plus`` to ``out``, as ``linear.linear_map`` does.

    ``values`` and ``out`` locate arrays of ``shape``, ``(replicate, time, *space)``.
    The baseline of ``values`` is subtracted, and the baseline of ``out`` is added.
    ``matrix`` is ``(row, variable)``, ``less`` is ``(variable,)`` and ``plus`` is
    ``(row,)``.
    """
    lines = np.indices((shape[0], *shape[2:-1])).reshape(len(shape) - 2, -1).T.copy()
    # ``plus`` multiplies an extra row of the samples, which is 1, or NaN if incomplete.
    matrix = np.column_stack([matrix, plus]).astype(float, order="C")
    x, y = aligned(matrix.shape[1] * _RUN), aligned(_RUN)
    _linear_map(out, values, lines, shape[-1], matrix, less.astype(float), x, y)


@loop
def _linear_map(
    out: Addresses,
    values: Addresses,
    lines: Ints,
    length: int,
    matrix: Floats,
    center: Floats,
    x: Floats,
    y: Floats,
) -> None:
    """Map each line in runs of ``_RUN`` samples, with ``x`` and ``y`` as scratch."""
    # Take a few lines through all times, so that the baseline's maps stay in the cache.
    few, p, one = max(4096 // length, 1), len(center), repeat(1.0)
    for first in range(0, len(lines), few):
        for t in range(len(values.starts)):
            for j in range(first, min(first + few, len(lines))):
                for start in range(0, length, _RUN):
                    n = min(_RUN, length - start)
                    line, finite = lines[j], True
                    for v in range(p):
                        row = x[v * _RUN :][:n]
                        finite &= read(row, center[v], values, t, v, line, start, 0)
                    for i in range(0, n, WIDTH):
                        marks = repeat(0.0) if finite else _marks(x, _RUN, p, i)
                        store(x, p * _RUN + i, add_product(marks, one, one))
                    for v in range(len(matrix)):
                        _combine(y, matrix[v], x, n)
                        shift(y[:n], 1.0, out, t, v, line, start, 1)
                        write(y[:n], out, t, v, line, start)


@inline
def _combine(out: Floats, weights: Floats, rows: Floats, n: int) -> None:
    """Set ``out`` to a weighted sum of rows, four vectors at a time."""
    for i in range(0, n, 4 * WIDTH):
        a = b = c = d = repeat(0.0)
        for k in range(len(weights)):
            w, at = repeat(weights[k]), k * _RUN + i
            a = add_product(a, w, load(rows, at))
            b = add_product(b, w, load(rows, at + WIDTH))
            c = add_product(c, w, load(rows, at + 2 * WIDTH))
            d = add_product(d, w, load(rows, at + 3 * WIDTH))
        store(out, i, a)
        store(out, i + WIDTH, b)
        store(out, i + 2 * WIDTH, c)
        store(out, i + 3 * WIDTH, d)

"""Reading and writing lines of the variables through their memory addresses.

The compiled functions here share their arguments. ``where`` is an ``Addresses``, ``t``
a time and ``v`` a variable. ``line`` is a replicate, then an index along each space
axis but the last, and ``x`` is the index along the line at which to start.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._engine.compiled.jit import inline, jit
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    doubles_at,
    load,
    load_double,
    load_doubles,
    load_single,
    load_singles,
    prefetch,
    prefetch_at,
    repeat,
    singles_at,
    store,
    total,
)
from xsbss._typing import Array, Floats, Ints


class Addresses(NamedTuple):
    """The memory addresses of some variables, and of their baseline's maps.

    With addresses, one compiled loop serves all variables, whatever their dtypes and
    strides. A variable has *layers*: its values, and with a baseline also its levels
    and the slopes of each smooth term. The addresses keep no array alive, so the caller
    must.
    """

    #: ``(time, variable, layer)``: the address of the first site of the first
    #: replicate.
    starts: Ints
    #: ``(variable, layer, axis)``: the strides in bytes along ``(replicate, *space)``.
    strides: Ints
    #: ``(time, layer)``: each layer's factor in the baseline, which is 1 for the levels
    #: and the smooth term for its slopes. The factor of the values is not used.
    factors: Floats

    @classmethod
    def of(cls, values: Sequence[Array], baseline: Baseline | None) -> Self | None:
        """Find the addresses of arrays ``(replicate, time, *space)`` and their baseline.

        Return None if the loops cannot read them, as when an array is not float32 or
        float64, or is not contiguous along its last axis.
        """
        shape = values[0].shape
        times = np.arange(shape[1])
        # A layer is a list of parts. A part is an array for each variable, the times
        # that the part serves, and each such time's index along the arrays' second
        # axis.
        layers = [[(values, times, times)]]
        factors = np.ones((len(times), 1))
        if baseline is not None:
            baseline, groups = (
                baseline.of_rows(slice(len(values))),
                baseline.design.groups,
            )
            layers.append([])
            for first, run in baseline.levels.items():
                own = times[(groups >= first) & (groups < first + len(run))]
                layers[-1].append((run.arrays, own, groups[own] - first))
            slopes = baseline.slopes
            layers += [
                [(slopes.arrays, times, 0 * times + k)] for k in range(len(slopes))
            ]
            factors = np.column_stack([factors, factors, baseline.design.smooth])
        starts = np.zeros((len(times), len(values), len(layers)), dtype=np.int64)
        strides = np.zeros((len(values), len(layers), values[0].ndim - 1), np.int64)
        for layer, parts in enumerate(layers):
            for i, (arrays, own, entries) in enumerate(parts):
                # The loops check no bounds.
                assert all(
                    x.shape[2:] == shape[2:] and len(x) == shape[0] for x in arrays
                )
                steps = np.array([x.strides for x in arrays])
                across = np.delete(steps, 1, axis=1) * (
                    np.delete(arrays[0].shape, 1) > 1
                )
                across[:, -1] = [x.itemsize for x in arrays]
                if not all(map(_has_lines, arrays)) or (
                    i and (strides[:, layer] != across).any()
                ):
                    return None
                first_sites = [x.__array_interface__["data"][0] for x in arrays]
                starts[own, :, layer] = first_sites + entries[:, None] * steps[:, 1]
                strides[:, layer] = across
        return cls(starts, strides, factors) if starts.all() else None


def takes(values: Array) -> bool:
    """Whether the compiled loops can read an array of this dtype."""
    return values.dtype in (np.dtype(np.float32), np.dtype(np.float64))


def _has_lines(array: Array) -> bool:
    """Whether an array has a readable dtype, and is contiguous along its last axis."""
    return takes(array) and (
        array.shape[-1] == 1 or array.strides[-1] == array.itemsize
    )


@inline
def _address(where: Addresses, t: int, v: int, layer: int, line: Ints, x: int) -> int:
    """Return the address of element x of a line, in one layer of a variable."""
    address = where.starts[t, v, layer] + x * where.strides[v, layer, len(line)]
    for axis in range(len(line)):
        address += line[axis] * where.strides[v, layer, axis]
    return address  # type: ignore[no-any-return]


@jit
def read(
    row: Floats,
    center: float,
    where: Addresses,
    t: int,
    v: int,
    line: Ints,
    x: int,
    ahead: int,
) -> bool:
    """Fill ``row`` with part of a variable's line, less its baseline and ``center``.

    True means that all the results are finite; False means that some may not be.
    Meanwhile the next line is prefetched, as is the memory ``ahead`` elements after
    each element of ``row``.
    """
    n, layers, along = len(row), where.factors.shape[1], len(line)
    start, size = _address(where, t, v, 0, line, x), where.strides[v, 0, along]
    if n < WIDTH:
        for i in range(n):
            row[i] = _load_one(start, i, size) - center
        shift(row, -1.0, where, t, v, line, x, 1)
        return bool(np.isfinite(row.sum()))
    layer = min(layers - 1, 1)
    levels, step = _address(where, t, v, layer, line, x), where.strides[v, layer, along]
    onward = where.strides[v, 0, along - 1] if along > 1 else n * size
    zero, minus = repeat(0.0), repeat(-1.0)
    marks = zero
    for first in range(0, n, WIDTH):
        i = min(first, n - WIDTH)
        prefetch_at(start + i * size + onward)
        prefetch(row, i + ahead)
        values = _load(start, i, size)
        if layer:
            values = add_product(values, minus, _load(levels, i, step))
        values = add_product(values, minus, repeat(center))
        marks = add_product(marks, zero, values)
        store(row, i, values)
    shift(row, -1.0, where, t, v, line, x, 2)
    return bool(layers <= 2 and total(marks) == 0)


@inline
def _load(start: int, i: int, size: int) -> Any:
    return load_singles(start + 4 * i) if size == 4 else load_doubles(start + 8 * i)


@inline
def _load_one(start: int, i: int, size: int) -> float:
    return load_single(start + 4 * i) if size == 4 else load_double(start + 8 * i)


@inline
def write(row: Floats, where: Addresses, t: int, v: int, line: Ints, x: int) -> None:
    """Copy ``row`` into part of a variable's line. The variable must be aligned."""
    start = _address(where, t, v, 0, line, x)
    if where.strides[v, 0, len(line)] == 4:
        _copy(singles_at(start), row)
    else:
        _copy(doubles_at(start), row)


@inline
def shift(
    row: Floats,
    sign: float,
    where: Addresses,
    t: int,
    v: int,
    line: Ints,
    x: int,
    first: int,
) -> None:
    """Add ``sign`` times a variable's baseline to ``row``, from layer ``first`` on."""
    for layer in range(first, where.factors.shape[1]):
        start = _address(where, t, v, layer, line, x)
        factor = sign * where.factors[t, layer]
        size, whole = where.strides[v, layer, len(line)], len(row) // WIDTH * WIDTH
        for i in range(0, whole, WIDTH):
            store(
                row, i, add_product(load(row, i), repeat(factor), _load(start, i, size))
            )
        for i in range(whole, len(row)):
            row[i] += factor * _load_one(start, i, size)


@inline
def _copy(out: Array, values: Floats) -> None:
    for i in range(len(values)):
        out[i] = values[i]

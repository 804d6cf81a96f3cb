"""Applying a matrix to every sample, as in mixing and unmixing."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from xsbss._baseline.baseline import Baseline
from xsbss._engine import backend
from xsbss._indexing import slabs
from xsbss._scratch import Scratch
from xsbss._typing import Array, Floats, Key

#: Values converted to float64 at a time. With their result, they fit a core's L2 cache.
_SLAB = 2**16

#: What to subtract from samples, or add to them: a centre ``(variable,)``, and any
#: baseline.
_Shift: TypeAlias = tuple[Floats, Baseline | None] | None


def linear_map(
    values: Sequence[Array],
    matrix: Floats,
    dtype: DTypeLike = float,
    *,
    less: _Shift = None,
    plus: _Shift = None,
    compiled: ModuleType | None = None,
) -> Array:
    """Return ``matrix @ (x - less) + plus`` for every sample x, computed in float64.

    ``values`` has an array ``(replicate, time, *space)`` for each variable, and
    ``matrix`` is ``(row, variable)``. ``less`` and ``plus`` are each a centre and any
    baseline. ``compiled`` is the module of compiled loops, if they may be used.

    The result is ``(row, replicate, time, *space)``, of type ``dtype``. It is NaN
    wherever a variable is not finite.
    """
    shape = values[0].shape
    result = np.empty((len(matrix), *shape), dtype=dtype)
    if compiled and _compiled_map(compiled, result, values, matrix, less, plus):
        return result
    inputs, outputs = Scratch(), Scratch()
    most = max(_SLAB // max(matrix.shape), 256)
    for replicate in range(shape[0]):
        # Time runs fastest, so that the baseline's maps are used again from the cache.
        for key in slabs(shape[1:], most):
            box: Key = slice(None), replicate, *key
            out = result[box]
            x = inputs((len(values), *out.shape[1:]))
            for row, variable in zip(x, values, strict=True):
                row[...] = variable[replicate, *key]
            _shift(np.subtract, x, less, replicate, key)
            flat = x.reshape(len(x), -1)
            if not (finite := np.isfinite(flat)).all():
                flat += np.where(finite.all(axis=0), 0.0, np.nan)
            y = outputs(out.shape)
            np.matmul(matrix, flat, out=y.reshape(len(y), -1))
            _shift(np.add, y, plus, replicate, key)
            out[...] = y
    return result


def _compiled_map(
    loops: ModuleType,
    out: Array,
    values: Sequence[Array],
    matrix: Floats,
    less: _Shift,
    plus: _Shift,
) -> bool:
    """Fill ``out`` with the compiled loop if the arrays suit it; return whether they did."""
    shape = out.shape[1:]
    if len(shape) < 3 or shape[-1] < backend.SHORT_RUN or not out.size:
        return False
    if matrix.size > backend.MOST_ROWS**2:
        return False
    less, plus = (
        less or (np.zeros(len(values)), None),
        plus or (np.zeros(len(out)), None),
    )
    ends = loops.Addresses.of(out, plus[1]), loops.Addresses.of(values, less[1])
    if None in ends:
        return False
    with backend.or_numpy():
        loops.linear_map(*ends, shape, matrix, less[0], plus[0])
        return True
    return False


def _shift(
    operation: np.ufunc,
    rows: Floats,
    by: _Shift,
    replicate: int,
    key: Key,
) -> None:
    """Add or subtract a centre and its baseline, in place.

    ``rows`` is ``(variable, time, *space)``: the box ``key`` of one replicate.
    """
    if by is None:
        return
    center, baseline = by
    if baseline is not None:
        for i, row in enumerate(rows):
            baseline.apply(operation, row, i, replicate, key)
    flat = rows.reshape(len(rows), -1)
    operation(flat, center[:, None], out=flat)

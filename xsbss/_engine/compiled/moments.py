"""The compiled loop for ``Xᵀ y``, the sums from which a baseline is fitted."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xsbss._engine.compiled.jit import loop
from xsbss._typing import Array, Floats, Ints


def as_lines(series: Array) -> tuple[Array, int]:
    """Flatten series ``(time, site)`` for :func:`moments`, without a copy if possible.

    Return a flat array, and the stride from one time to the next in elements. numba
    vectorises loops over a flat array, but not over a strided view of a matrix.
    """
    step, rest = divmod(series.strides[0], series.itemsize)
    if rest or step < series.shape[1] or series.strides[1] != series.itemsize:
        return series.ravel(), series.shape[1]
    span = (len(series) - 1) * step + series.shape[1]
    return as_strided(series, (span,), (series.itemsize,), writeable=False), step


@loop
def moments(
    out: Floats, series: Array, step: int, start: int, groups: Ints, terms: Floats
) -> bool:
    """Add ``Xᵀ y`` over the finite values y to ``out``, for the sites from ``start`` on.

    ``series`` and ``step`` come from :func:`as_lines`. The design matrix X is given by
    ``groups``, ``(time,)``, and ``terms``, ``(time, term)``. ``out`` is
    ``(column, site)``, with a column for each group and then for each smooth term.
    Return whether all the values were finite.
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

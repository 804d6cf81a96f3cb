"""The sums from which a baseline is fitted."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xsbss._engine.compiled.jit import jit
from xsbss._typing import Array, Floats, Ints


def as_lines(series: Array) -> tuple[Array, int]:
    """Return the memory that a matrix spans, and the entries from one row to the next.

    Loops over a flat array are vectorised, and those over a matrix's view are not.
    """
    step, rest = divmod(series.strides[0], series.itemsize)
    if rest or step < series.shape[1] or series.strides[1] != series.itemsize:
        return series.ravel(), series.shape[1]
    span = (len(series) - 1) * step + series.shape[1]
    return as_strided(series, (span,), (series.itemsize,), writeable=False), step


@jit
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

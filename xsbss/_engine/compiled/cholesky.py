"""Cholesky factors of small matrices of unit diagonal, with one matrix in each lane.

A factor is ``(row, column, lane)``, and holds the reciprocals of its diagonal entries.
"""

import math
from typing import Any

from xsbss._engine.compiled.jit import aligned, inline, jit
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    divide,
    load,
    multiply,
    repeat,
    root,
    store,
)
from xsbss._typing import Floats

#: The number of rows that are eliminated together, which hides the latency of each sum.
BLOCK = 4


def vectors(*shape: int) -> Floats:
    """Return an array of zeros that has a vector at each index of ``shape``."""
    return aligned(math.prod(shape) * WIDTH).reshape(*shape, WIDTH)


@inline
def less(a: Any, b: Any) -> Any:
    """Return ``a - b``."""
    return add_product(a, b, repeat(-1.0))


@inline
def add(to: Floats, a: Any, b: Any) -> None:
    """Add ``a * b`` to the vector at the start of ``to``."""
    store(to, 0, add_product(load(to, 0), a, b))


@inline
def dot(a: Floats, b: Floats, start: int, stop: int) -> Any:
    """Return the sum of the products of the vectors ``start:stop``."""
    found = repeat(0.0)
    for k in range(start, stop):
        found = add_product(found, load(a, k * WIDTH), load(b, k * WIDTH))
    return found


@jit
def factorise(lower: Floats, rows: int) -> None:
    """Replace a matrix by its factor L, and any further ``rows`` x by L⁻¹ x.

    On entry the diagonal holds 1, or 0 for a column that is to be left out. ``lower`` must
    have ``BLOCK - 1`` spare rows of zeros.
    """
    line = lower.shape[1] * WIDTH
    for j in range(lower.shape[1]):
        own, at = lower[j], j * WIDTH
        pivot = divide(load(own, at), root(less(repeat(1.0), dot(own, own, 0, j))))
        store(own, at, pivot)
        for i in range(j + 1, rows, BLOCK):
            block = lower[i]
            a = b = c = d = repeat(0.0)
            for k in range(0, at, WIDTH):
                entry = load(own, k)
                a = add_product(a, load(block, k), entry)
                b = add_product(b, load(block, k + line), entry)
                c = add_product(c, load(block, k + 2 * line), entry)
                d = add_product(d, load(block, k + 3 * line), entry)
            _eliminate(block, at, a, pivot)
            _eliminate(block, at + line, b, pivot)
            _eliminate(block, at + 2 * line, c, pivot)
            _eliminate(block, at + 3 * line, d, pivot)


@inline
def _eliminate(block: Floats, at: int, known: Any, pivot: Any) -> None:
    store(block, at, multiply(less(load(block, at), known), pivot))


@jit
def substitute(lower: Floats, x: Floats, start: int, stop: int) -> None:
    """Replace x by L⁻¹ x, up to the entry ``stop``. x must be 0 before ``start``."""
    for j in range(start, stop):
        _eliminate(x, j * WIDTH, dot(lower[j], x, start, j), load(lower[j, j], 0))


@jit
def back_substitute(lower: Floats, x: Floats) -> None:
    """Replace x by L⁻ᵀ x."""
    for j in range(lower.shape[1] - 1, -1, -1):
        solved = multiply(load(x[j], 0), load(lower[j, j], 0))
        store(x[j], 0, solved)
        negated = less(repeat(0.0), solved)
        for i in range(j):
            add(x[i], load(lower[j, i], 0), negated)

"""The compiled loops over incomplete samples, which ``_engine/patterns/`` explains.

``values`` is ``(variable, sample)``, and ``numbers``, ``(sample,)``, gives each sample's
pattern.
"""

import numpy as np

from xsbss._engine.compiled.jit import inline, loop
from xsbss._typing import Array, Floats, Ints


def pattern_products(
    values: Floats, center: Floats, weights: Floats | None, numbers: Array, count: int
) -> Floats:
    """Return ``Σ w u uᵀ`` for each of ``count`` patterns, with ``u = (x - center, 1)``."""
    rows = len(center) + 1
    lower = np.zeros((count, rows, rows))
    _add_products(lower, values, (*center.tolist(),), weights, numbers, np.ones(rows))
    return np.asarray(lower + np.tril(lower, -1).mT)


def pattern_map(
    values: Floats, center: Floats, numbers: Array, matrices: Floats
) -> None:
    """Replace each sample x by ``center + B (x - center)``, with its pattern's matrix B."""
    _map(values, (*center.tolist(),), numbers, matrices, np.empty(len(center)))


# The centre is a tuple, whose length the compiler knows. It then unrolls the short loops.
@inline
def _load(u: Floats, values: Floats, center: tuple[float, ...], sample: int) -> None:
    for a in range(len(center)):
        x = values[a, sample] - center[a]
        u[a] = x if abs(x) < np.inf else 0.0


@loop
def _add_products(
    out: Floats,
    values: Floats,
    center: tuple[float, ...],
    weights: Floats | None,
    numbers: Array,
    u: Floats,
) -> None:
    for sample in range(len(numbers)):
        _load(u, values, center, sample)
        own, weight = out[numbers[sample]], 1.0 if weights is None else weights[sample]
        for a in range(len(center) + 1):
            factor = weight * u[a]
            for b in range(a + 1):
                own[a, b] += factor * u[b]


@loop
def _map(
    values: Floats,
    center: tuple[float, ...],
    numbers: Array,
    matrices: Floats,
    u: Floats,
) -> None:
    for sample in range(len(numbers)):
        _load(u, values, center, sample)
        own = matrices[numbers[sample]]
        for a in range(len(center)):
            total = 0.0
            for b in range(len(center)):
                total += own[a, b] * u[b]
            values[a, sample] = center[a] + total


@loop
def count_pairs(
    table: Floats,
    numbers: Array,
    roots: Floats | None,
    own: Ints,
    other: Ints,
    slots: Ints,
    partners: Ints,
    weights: Floats,
    scale: float,
) -> None:
    """Add each pair's weight to ``table``, at the numbers of its two patterns.

    Here ``numbers`` and the ``roots`` of the samples' weights are ``(time slot, window slot)``.
    The later arguments are the fields of a ``_Way`` in ``_engine/patterns/pairs.py``.
    """
    for t in range(len(own)):
        first, second = numbers[own[t]], numbers[other[t]]
        for k in range(len(partners)):
            for site in range(len(slots)):
                i, j = np.uint64(slots[site]), np.uint64(partners[k, site])
                weight = scale * weights[k, site]
                if roots is not None:
                    weight *= roots[own[t], i] * roots[other[t], j]
                table[np.uint32(first[i]), np.uint32(second[j])] += weight

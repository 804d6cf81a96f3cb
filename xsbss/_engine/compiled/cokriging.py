"""The compiled loop of cokriging, which ``_geostat/cokriging.py`` explains.

Each field has a lane, and the fields fill one or more *groups* of ``WIDTH`` lanes. Points
whose members lie alike share a *geometry*, which is factorised once. The unknowns x solve the
normal equations ``G x = -r``, which minimise the sum of the fields' misfits zᵀ K⁻¹ z.
"""

from typing import Any, NamedTuple

import numpy as np

from xsbss._engine.compiled.jit import inline, jit, loop
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    load,
    multiply,
    repeat,
    store,
    total,
)
from xsbss._typing import Bools, Floats, Ints

#: The least ratio of a pivot of G to its diagonal entry. Below it, the normal equations would
#: lose over half of the digits.
_LEAST_PIVOT = 1e-8


class _Work(NamedTuple):
    """The arrays in which one point is solved. All but the last three end with the lanes."""

    #: ``(group, variable)``: the unmixing matrix W.
    unmixing: Floats
    #: ``(group, member + 1, member)``: the Cholesky factor L, with the reciprocals on its
    #: diagonal, and then L⁻¹ k. Likewise the columns of L⁻¹; and K⁻¹, then the weights K⁻¹ k.
    lower: Floats
    inverse: Floats
    precision: Floats
    #: ``(group, member)``: L⁻¹ z.
    zeta: Floats
    #: ``(unknown, group)``: how much each unknown moves each field's mean; and G⁻¹ times that.
    moves: Floats
    solved: Floats
    #: ``(unknown, unknown)``: G, then its inverse. ``(unknown,)``: G's diagonal, then r.
    gram: Floats
    right: Floats
    #: ``(2, unknown)``: each unknown's member and variable.
    unknowns: Ints


def cokriged(
    covariances: Floats,
    entries: Ints,
    present: Bools,
    geometry: Ints,
    unmixing: Floats,
    values: Floats,
    with_weights: bool,
) -> tuple[Floats, Floats | None, Floats | None]:
    """Cokrige the fields, and return what ``Members.solved`` does, as plain arrays.

    ``covariances`` is ``(field, pair)``. ``entries``, ``(geometry, member + 1, member)``,
    indexes the pairs. ``present`` is ``(geometry, member)``, and ``geometry`` is ``(point,)``.
    A point whose normal equations are too badly conditioned gets NaN.
    """
    (p, size, count), rank = values.shape, len(covariances)
    most = int(np.isnan(values).sum(axis=(0, 1)).max(initial=0))
    groups = -(-(p if most else rank) // WIDTH)

    def in_lanes(rows: Floats) -> Floats:
        padded = np.zeros((groups * WIDTH, rows.shape[1]))
        padded[: len(rows)] = rows[: len(padded)]
        return np.ascontiguousarray(padded.reshape(groups, WIDTH, -1).mT)

    lower, inverse, precision = np.zeros((3, groups, size + 1, size, WIDTH))
    moves, solved = np.zeros((2, most, groups, WIDTH))
    work = _Work(
        *(
            in_lanes(unmixing),
            lower,
            inverse,
            precision,
            np.zeros((groups, size, WIDTH)),
        ),
        *(
            moves,
            solved,
            np.zeros((most, most)),
            np.zeros(most),
            np.zeros((2, most), np.int64),
        ),
    )
    found = np.zeros((count, 4, groups, WIDTH))
    coupling = np.zeros((count * bool(most), rank, groups, WIDTH))
    weights = np.zeros((count * with_weights, rank + 1, groups, size, WIDTH))
    order, table = np.argsort(geometry, kind="stable"), in_lanes(covariances)
    own = values.transpose(2, 1, 0).copy()
    _cokrige(
        table, entries, present, geometry, order, own, work, found, coupling, weights
    )
    weights = weights.transpose(2, 4, 0, 1, 3).reshape(
        groups * WIDTH, -1, rank + 1, size
    )
    return (
        found.reshape(count, 4, -1)[..., :rank].transpose(1, 2, 0),
        coupling.reshape(count, rank, -1)[..., :rank] if most else None,
        weights[:rank] if with_weights else None,
    )


@loop
def _cokrige(
    table: Floats,
    entries: Ints,
    present: Bools,
    geometry: Ints,
    order: Ints,
    values: Floats,
    work: _Work,
    found: Floats,
    coupling: Floats,
    weights: Floats,
) -> None:
    size, last, inverted = values.shape[1], -1, False
    for point in order:
        if geometry[point] != last:
            last, inverted = geometry[point], False
            _factorise(table, entries[last], present[last], work.lower)
        count = _list_unknowns(values[point], work.unknowns)
        if (count or len(weights)) and not inverted:
            _invert(work)
            inverted = True
        _whiten(values[point], work)
        out = found[point]
        if count:
            if not _solve_unknowns(values[point], count, work, out[3]):
                out[:] = np.nan
                continue
            _whiten(values[point], work)
            _couple(count, work, coupling[point], out[1])
        members = repeat(float(present[last].sum()))
        for g in range(len(table)):
            kappa, zeta = work.lower[g, size], work.zeta[g]
            store(out[0, g], 0, _dot(kappa, zeta, 0, size))
            store(
                out[1, g],
                0,
                _less(
                    _less(repeat(1.0), _dot(kappa, kappa, 0, size)), load(out[1, g], 0)
                ),
            )
            store(out[2, g], 0, _dot(zeta, zeta, 0, size))
            store(out[3, g], 0, _less(members, load(out[3, g], 0)))
        if len(weights):
            _weigh(count, work, weights[point])


@inline
def _less(a: Any, b: Any) -> Any:
    return add_product(a, b, repeat(-1.0))


@inline
def _dot(a: Floats, b: Floats, start: int, stop: int) -> Any:
    found = repeat(0.0)
    for k in range(start, stop):
        found = add_product(found, load(a, k * WIDTH), load(b, k * WIDTH))
    return found


@inline
def _add(to: Floats, a: Any, b: Any) -> None:
    store(to, 0, add_product(load(to, 0), a, b))


@jit
def _substitute(lower: Floats, x: Floats, start: int, stop: int) -> None:
    """Replace x by L⁻¹ x, up to the member ``stop``. x must be 0 before ``start``."""
    for j in range(start, stop):
        left = _less(load(x[j], 0), _dot(lower[j], x, start, j))
        store(x[j], 0, multiply(left, load(lower[j, j], 0)))


@jit
def _factorise(table: Floats, entries: Ints, present: Bools, factors: Floats) -> None:
    size = len(present)
    for g in range(len(table)):
        lower = factors[g]
        for j in range(size):
            pivots = lower[j, j]
            store(pivots, 0, _dot(lower[j], lower[j], 0, j))
            for lane in range(WIDTH):
                pivots[lane] = 1 / np.sqrt(1 - pivots[lane]) if present[j] else 0.0
            for i in range(j + 1, size + 1):
                left = _less(
                    load(table[g, entries[i, j]], 0), _dot(lower[i], lower[j], 0, j)
                )
                store(lower[i, j], 0, multiply(left, load(pivots, 0)))


@jit
def _invert(work: _Work) -> None:
    groups, size, _ = work.zeta.shape
    for g in range(groups):
        lower, inverse, precision = work.lower[g], work.inverse[g], work.precision[g]
        for i in range(size):
            for j in range(i, size):
                store(inverse[i, j], 0, repeat(1.0 if i == j else 0.0))
            _substitute(lower, inverse[i], i, size)
            store(precision[size, i], 0, _dot(inverse[i], lower[size], i, size))
            for j in range(i + 1):
                entry = _dot(inverse[i], inverse[j], i, size)
                store(precision[i, j], 0, entry)
                store(precision[j, i], 0, entry)


@jit
def _list_unknowns(values: Floats, unknowns: Ints) -> int:
    """List the NaN among ``values``, ``(member, variable)``, set them to 0, and count them."""
    count = 0
    for member in range(values.shape[0]):
        for variable in range(values.shape[1]):
            if np.isnan(values[member, variable]):
                unknowns[0, count], unknowns[1, count] = member, variable
                values[member, variable] = 0.0
                count += 1
    return count


@jit
def _whiten(values: Floats, work: _Work) -> None:
    size, p = values.shape
    for g in range(len(work.zeta)):
        for member in range(size):
            z = repeat(0.0)
            for a in range(p):
                z = add_product(
                    z, load(work.unmixing[g, a], 0), repeat(values[member, a])
                )
            store(work.zeta[g, member], 0, z)
        _substitute(work.lower[g], work.zeta[g], 0, size)


@inline
def _parts(work: _Work, g: int, u: int, v: int) -> Any:
    """Return each field's part of G[u, v]."""
    members, variables, rows = work.unknowns[0], work.unknowns[1], work.unmixing[g]
    both = multiply(load(rows[variables[u]], 0), load(rows[variables[v]], 0))
    return multiply(both, load(work.precision[g, members[u], members[v]], 0))


@jit
def _solve_unknowns(values: Floats, count: int, work: _Work, hidden: Floats) -> bool:
    """Put the unknowns' means into ``values``; return False if G is badly conditioned.

    The number of members that the unknowns hide from each field is added to ``hidden``.
    """
    groups, size, _ = work.zeta.shape
    members, variables, gram = work.unknowns[0], work.unknowns[1], work.gram
    for u in range(count):
        for v in range(u + 1):
            entry = 0.0
            for g in range(groups):
                entry += total(_parts(work, g, u, v))
            gram[u, v] = gram[v, u] = entry
        work.right[u] = gram[u, u]
    if not _invert_gram(gram, work.right, count):
        return False
    for u in range(count):
        work.right[u] = 0.0
        for g in range(groups):
            row, member = load(work.unmixing[g, variables[u]], 0), members[u]
            pull = _dot(work.inverse[g, member], work.zeta[g], member, size)
            work.right[u] += total(multiply(row, pull))
            store(
                work.moves[u, g],
                0,
                multiply(row, load(work.precision[g, size, member], 0)),
            )
            for v in range(u + 1):
                _add(
                    hidden[g], _parts(work, g, u, v), repeat(gram[u, v] * (1 + (v < u)))
                )
    for u in range(count):
        for v in range(count):
            values[members[u], variables[u]] -= gram[u, v] * work.right[v]
    return True


@jit
def _invert_gram(gram: Floats, diagonal: Floats, count: int) -> bool:
    """Invert G in place, by Gauss-Jordan elimination."""
    for k in range(count):
        row, pivot = gram[k], gram[k, k]
        if not pivot > _LEAST_PIVOT * diagonal[k]:
            return False
        row[k] = 1.0
        for j in range(count):
            row[j] /= pivot
        for i in range(count):
            if i != k:
                other, factor = gram[i], gram[i, k]
                other[k] = 0.0
                for j in range(count):
                    other[j] -= factor * row[j]
    return True


@jit
def _couple(count: int, work: _Work, coupling: Floats, explained: Floats) -> None:
    """Add the unknowns' part of the errors' covariance, and subtract it from ``explained``."""
    for u in range(count):
        for g in range(len(explained)):
            solved = repeat(0.0)
            for v in range(count):
                solved = add_product(
                    solved, load(work.moves[v, g], 0), repeat(work.gram[u, v])
                )
            store(work.solved[u, g], 0, solved)
            _add(explained[g], _less(repeat(0.0), solved), load(work.moves[u, g], 0))
            for c in range(len(coupling)):
                _add(
                    coupling[c, g], solved, repeat(work.moves[u, c // WIDTH, c % WIDTH])
                )


@jit
def _weigh(count: int, work: _Work, weights: Floats) -> None:
    """Fill ``(field + 1, group, member)``, as ``Members.solved`` describes."""
    groups, size, _ = work.zeta.shape
    for c in range(len(weights) - 1):
        own, lane = c // WIDTH, c % WIDTH
        for i in range(size):
            weights[c, own, i, lane] = -work.precision[own, size, i, lane]
        for u in range(count):
            for g in range(groups):
                row = load(work.unmixing[g, work.unknowns[1, u]], 0)
                factor = multiply(row, repeat(work.solved[u, own, lane]))
                column = work.precision[g, work.unknowns[0, u]]
                for i in range(size):
                    _add(weights[c, g, i], factor, load(column[i], 0))
    for g in range(groups):
        for i in range(size):
            store(weights[-1, g, i], 0, _dot(work.inverse[g, i], work.zeta[g], i, size))

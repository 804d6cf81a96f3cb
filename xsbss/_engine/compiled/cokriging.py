"""The compiled loop of cokriging, which ``_geostat/cokriging.py`` explains.

Each field has a lane, and the fields fill one or more *groups* of ``WIDTH`` lanes. Points
whose members lie alike share a *geometry*, which is factorised once. The unknowns x solve the
normal equations ``G x = -r``, which minimise the sum of the fields' misfits zᵀ K⁻¹ z.
"""

from typing import Any, NamedTuple

import numpy as np

from xsbss._engine.compiled.cholesky import (
    BLOCK,
    add,
    dot,
    factorise,
    less,
    substitute,
    vectors,
)
from xsbss._engine.compiled.jit import inline, jit, loop
from xsbss._engine.compiled.matern import correlation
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
    """The arrays in which one point is solved. All but the last four end with the lanes."""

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
    #: ``(member + 1, member)``: where each pair's covariances start in the flat table.
    places: Ints


class _Model(NamedTuple):
    """The fields' covariances, and the pairs of samples at which they are needed."""

    #: ``(group, structure, lane)`` and ``(group, axis, structure, 3, lane)``.
    shares: Floats
    decays: Floats
    #: ``(pair,)``: each distinct pair's distance and lag.
    distances: Floats
    lags: Floats
    #: ``(member + 1, member + 1)``: each pair's kind. ``(geometry, kind)``: its distinct pair.
    kind: Ints
    entries: Ints


def cokriged(
    shares: Floats,
    decays: Floats,
    pairs: tuple[Floats, Floats, Ints, Ints],
    present: Bools,
    geometry: Ints,
    unmixing: Floats,
    values: Floats,
    with_weights: bool,
) -> tuple[Floats, Floats | None, Floats | None]:
    """Cokrige the fields, and return what ``Members.solved`` does, as plain arrays.

    ``shares`` and ``decays`` have a row for each field, and ``pairs`` holds the last four
    arrays of a ``_Model``. ``present`` is ``(geometry, member)``, and ``geometry`` is
    ``(point,)``. A point whose normal equations are too badly conditioned gets NaN.
    """
    (p, size, count), rank = values.shape, len(shares)
    most = int(np.isnan(values).sum(axis=(0, 1)).max(initial=0))
    groups = -(-(p if most else rank) // WIDTH)

    def in_lanes(rows: Floats) -> Floats:
        padded = np.zeros((groups * WIDTH, *rows.shape[1:]))
        padded[: len(rows)] = rows[: len(padded)]
        return np.moveaxis(padded.reshape(groups, WIDTH, *rows.shape[1:]), 1, -1).copy()

    lower, inverse, precision = vectors(3, groups, size + BLOCK, size)
    work = _Work(
        *(in_lanes(unmixing), lower, inverse, precision, vectors(groups, size)),
        *(vectors(most, groups), vectors(most, groups), np.zeros((most, most))),
        *(
            np.zeros(most),
            np.zeros((2, most), np.int64),
            np.zeros((size + 1, size), np.int64),
        ),
    )
    found = vectors(count, 4, groups)
    coupling = vectors(count * bool(most), rank, groups)
    weights = vectors(count * with_weights, rank + 1, groups, size)
    model, table = (
        _Model(in_lanes(shares), in_lanes(decays), *pairs),
        vectors(len(pairs[0]), groups),
    )
    order, own = np.argsort(geometry, kind="stable"), values.transpose(2, 1, 0).copy()
    _cokrige(
        model, table, present, geometry, order, own, work, found, coupling, weights
    )
    weights = weights.transpose(2, 4, 0, 1, 3).reshape(
        groups * WIDTH, -1, rank + 1, size
    )
    return (
        found.reshape(count, 4, -1)[..., :rank].transpose(1, 2, 0).copy(),
        coupling.reshape(count, rank, -1)[..., :rank] if most else None,
        weights[:rank] if with_weights else None,
    )


@loop
def _cokrige(
    model: _Model,
    table: Floats,
    present: Bools,
    geometry: Ints,
    order: Ints,
    values: Floats,
    work: _Work,
    found: Floats,
    coupling: Floats,
    weights: Floats,
) -> None:
    _tabulate(model, table)
    size, last, inverted = values.shape[1], -1, False
    for point in order:
        if geometry[point] != last:
            last, inverted = geometry[point], False
            _factorise(table, model.kind, model.entries[last], present[last], work)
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
        for g in range(len(work.zeta)):
            kappa, zeta = work.lower[g, size], work.zeta[g]
            store(out[0, g], 0, dot(kappa, zeta, 0, size))
            store(
                out[1, g],
                0,
                less(less(repeat(1.0), dot(kappa, kappa, 0, size)), load(out[1, g], 0)),
            )
            store(out[2, g], 0, dot(zeta, zeta, 0, size))
            store(out[3, g], 0, less(members, load(out[3, g], 0)))
        if len(weights):
            _weigh(count, work, weights[point])


@jit
def _tabulate(model: _Model, table: Floats) -> None:
    """Add the fields' covariances to ``table``, ``(pair, group)``."""
    for pair in range(len(table)):
        distance, lag, out = (
            repeat(model.distances[pair]),
            model.lags[pair],
            table[pair],
        )
        for g in range(len(out)):
            shares, space, time = (
                model.shares[g],
                model.decays[g, 0],
                model.decays[g, 1],
            )
            for s in range(len(shares)):
                value = correlation(space[s], distance)[0]
                if lag:
                    value = multiply(value, correlation(time[s], repeat(lag))[0])
                add(out[g], value, load(shares, s * WIDTH))


@jit
def _factorise(
    table: Floats, kind: Ints, entries: Ints, present: Bools, work: _Work
) -> None:
    size, groups, places = len(present), table.shape[1], work.places
    for i in range(size + 1):
        for j in range(i):
            places[i, j] = entries[kind[i, j]] * groups * WIDTH
    for g in range(groups):
        lower = work.lower[g]
        for i in range(size + 1):
            row, own = lower[i], places[i]
            for j in range(i):
                store(row, j * WIDTH, load(table, own[j] + g * WIDTH))
            if i < size:
                store(row, i * WIDTH, repeat(1.0 if present[i] else 0.0))
        factorise(lower, size + 1)


@jit
def _invert(work: _Work) -> None:
    groups, size, _ = work.zeta.shape
    for g in range(groups):
        lower, inverse, precision = work.lower[g], work.inverse[g], work.precision[g]
        for i in range(size):
            for j in range(i, size):
                store(inverse[i, j], 0, repeat(1.0 if i == j else 0.0))
            substitute(lower, inverse[i], i, size)
            store(precision[size, i], 0, dot(inverse[i], lower[size], i, size))
            for j in range(i + 1):
                entry = dot(inverse[i], inverse[j], i, size)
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
        rows, zeta = work.unmixing[g], work.zeta[g]
        for member in range(0, size, 2):  # Two sums at once hide each other's latency.
            other = min(member + 1, size - 1)
            first, second, y, z = (
                values[member],
                values[other],
                repeat(0.0),
                repeat(0.0),
            )
            for a in range(p):
                y = add_product(y, load(rows, a * WIDTH), repeat(first[a]))
                z = add_product(z, load(rows, a * WIDTH), repeat(second[a]))
            store(zeta, member * WIDTH, y)
            store(zeta, other * WIDTH, z)
        substitute(work.lower[g], work.zeta[g], 0, size)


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
            pull = dot(work.inverse[g, member], work.zeta[g], member, size)
            work.right[u] += total(multiply(row, pull))
            store(
                work.moves[u, g],
                0,
                multiply(row, load(work.precision[g, size, member], 0)),
            )
            for v in range(u + 1):
                add(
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
            add(explained[g], less(repeat(0.0), solved), load(work.moves[u, g], 0))
            for c in range(len(coupling)):
                add(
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
                    add(weights[c, g, i], factor, load(column[i], 0))
    for g in range(groups):
        for i in range(size):
            store(weights[-1, g, i], 0, dot(work.inverse[g, i], work.zeta[g], i, size))

"""The compiled loop of the likelihood, which ``_geostat/estimation/likelihood.py`` explains.

Each point has a lane. An *axis* is space or time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xsbss._engine.compiled.cholesky import (
    BLOCK,
    back_substitute,
    dot,
    factorise,
    less,
    vectors,
)
from xsbss._engine.compiled.jit import jit, loop
from xsbss._engine.compiled.matern import correlation
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    divide,
    load,
    minimum,
    multiply,
    repeat,
    store,
)
from xsbss._typing import Bools, Floats, Ints


class _Scratch(NamedTuple):
    """The arrays in which one vector of points is solved. The floats end with the lanes."""

    #: ``(structure,)`` and ``(axis, structure, 3)``: the covariance.
    shares: Floats
    decays: Floats
    #: ``(member + 1, member + 1)``: each pair's kind. ``(axis, kind)``: each kind's row. Both
    #: are multiplied by ``WIDTH``, since flat indices are far quicker than slicing.
    kind: Ints
    rows: Ints
    #: ``(axis, structure, row)``: the correlations, and their slopes in the log scale.
    values: Floats
    slopes: Floats
    #: ``(kind,)``: the covariances, and later the gradient in them.
    by_kind: Floats
    #: The factor L, followed by the rows L⁻¹ k and L⁻¹ z.
    lower: Floats
    #: ``(2, member + 1)``: the vectors a and c of the gradient.
    sides: Floats


def misfit(
    shares: Floats,
    decays: Floats,
    layout: Sequence[Ints],
    apart: tuple[Floats, Floats],
    present: Bools,
    values: Floats,
    truth: Floats,
    wild: float,
    by_distance: bool,
) -> tuple[Floats, Floats, Floats] | None:
    """Return the held-out samples' errors and gradients; None if there are too few points.

    ``layout`` is a pairing's kind, distance and lag, and ``apart`` holds the distances and
    the lags. The results are each point's variance and squared standardised error; the
    gradient ``(3, structure)`` in the log of the shares, of the scales in space and of those
    in time; and on request the gradient in the log of each distance.
    """
    (size, count), (kind, *rows) = values.shape, layout
    if count < WIDTH:
        return None
    correlations, slopes = vectors(2, 2, len(shares), max(map(len, apart)))
    work = _Scratch(
        *(
            shares[:, None].repeat(WIDTH, -1),
            decays[..., None].repeat(WIDTH, -1),
            kind * WIDTH,
            np.array(rows) * WIDTH,
        ),
        *(correlations, slopes, vectors(len(rows[0]))),
        *(vectors(size + 1 + BLOCK, size), vectors(2, size + 1)),
    )
    errors, gradient = np.zeros((2, count)), np.zeros((3, len(shares), count))
    distances = np.zeros((len(apart[0]) * by_distance, count))
    h, lags, mask, z, own = map(
        np.ascontiguousarray, (*apart, present * 1.0, values, truth)
    )
    _misfit(h, lags, mask, z, own, wild, work, errors, gradient, distances)
    return errors, gradient.sum(axis=-1), distances


@loop
def _misfit(
    distances: Floats,
    lags: Floats,
    present: Floats,
    values: Floats,
    truth: Floats,
    wild: float,
    work: _Scratch,
    errors: Floats,
    gradient: Floats,
    by_distance: Floats,
) -> None:
    (size, count), lower, one = values.shape, work.lower, repeat(1.0)
    kappa, zeta, a, c = lower[size], lower[size + 1], work.sides[0], work.sides[1]
    for start in range(0, count, WIDTH):
        at = min(start, count - WIDTH)  # The last vector overlaps the one before.
        _correlate(distances, at, 0, work)
        _correlate(lags, at, 1, work)
        _fill(present, values, at, work)
        factorise(lower, size + 2)
        variance = less(one, dot(kappa, kappa, 0, size))
        error = less(load(truth, at), dot(kappa, zeta, 0, size))
        squared = divide(multiply(error, error), variance)
        store(errors[0], at, variance)
        store(errors[1], at, squared)

        weight = minimum(divide(repeat(wild), squared), one)
        pull = divide(multiply(weight, error), variance)
        curvature = divide(
            less(one, multiply(weight, squared)), multiply(variance, repeat(2.0))
        )
        back_substitute(lower, kappa)
        back_substitute(lower, zeta)
        for i in range(size):
            own = less(repeat(0.0), load(kappa[i], 0))
            store(a[i], 0, own)
            store(
                c[i],
                0,
                less(multiply(own, curvature), multiply(pull, load(zeta[i], 0))),
            )
        store(a[size], 0, one)
        store(c[size], 0, curvature)
        _differentiate(at, work, gradient, by_distance)


@jit
def _correlate(apart: Floats, at: int, axis: int, work: _Scratch) -> None:
    rows, count = apart.shape
    for s in range(len(work.shares)):
        decay, values, slopes = (
            work.decays[axis, s],
            work.values[axis, s],
            work.slopes[axis, s],
        )
        for row in range(rows):
            value, slope = correlation(decay, load(apart, row * count + at))
            store(values, row * WIDTH, value)
            store(slopes, row * WIDTH, slope)


@jit
def _fill(present: Floats, values: Floats, at: int, work: _Scratch) -> None:
    """Put K, k and z into ``work.lower``."""
    size, lower, by_kind = len(values), work.lower, work.by_kind
    rows, lags = work.rows[0], work.rows[1]
    for s in range(len(work.shares)):
        space, time, share = (
            work.values[0, s],
            work.values[1, s],
            load(work.shares[s], 0),
        )
        for k in range(len(by_kind)):
            both = multiply(load(space, rows[k]), load(time, lags[k]))
            before = load(by_kind, k * WIDTH) if s else repeat(0.0)
            store(by_kind, k * WIDTH, add_product(before, both, share))
    for i in range(size + 1):
        row, kinds = lower[i], work.kind[i]
        for j in range(i):
            store(row, j * WIDTH, load(by_kind, kinds[j]))
    for j in range(size):
        store(lower[j, j], 0, load(present[j], at))
        store(lower[size + 1, j], 0, load(values[j], at))


@jit
def _differentiate(
    at: int, work: _Scratch, gradient: Floats, by_distance: Floats
) -> None:
    """Turn the gradient ``a cᵀ`` in the covariance matrix into those that are returned."""
    a, c, by_kind, zero = work.sides[0], work.sides[1], work.by_kind, repeat(0.0)
    rows, lags = work.rows[0], work.rows[1]
    for k in range(len(by_kind)):
        store(by_kind, k * WIDTH, zero)
    for i in range(len(a)):
        kinds, own_a, own_c = work.kind[i], load(a[i], 0), load(c[i], 0)
        for j in range(i):
            found = add_product(load(by_kind, kinds[j]), own_a, load(c, j * WIDTH))
            store(by_kind, kinds[j], add_product(found, own_c, load(a, j * WIDTH)))
    for row in range(len(by_distance)):
        store(by_distance[row], at, zero)
    for s in range(len(work.shares)):
        space, time, share = (
            work.values[0, s],
            work.values[1, s],
            load(work.shares[s], 0),
        )
        by_space, by_time = work.slopes[0, s], work.slopes[1, s]
        by_share = in_space = in_time = zero
        for k in range(len(by_kind)):
            own, row, lag = multiply(load(by_kind, k * WIDTH), share), rows[k], lags[k]
            spatial, temporal = (
                multiply(own, load(space, row)),
                multiply(own, load(time, lag)),
            )
            by_share = add_product(by_share, spatial, load(time, lag))
            in_space = add_product(in_space, temporal, load(by_space, row))
            in_time = add_product(in_time, spatial, load(by_time, lag))
            if len(by_distance):
                out, slope = (
                    by_distance[row // WIDTH],
                    multiply(temporal, load(by_space, row)),
                )
                store(out, at, less(load(out, at), slope))
        store(gradient[0, s], at, by_share)
        store(gradient[1, s], at, in_space)
        store(gradient[2, s], at, in_time)

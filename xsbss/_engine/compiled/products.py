"""The compiled loop for ``Σ f(i, j) uᵢ uⱼᵀ``, for kernels that are small stencils.

A *tap* is one neighbour in a stencil: a lag, an offset in space and a weight. A
sample's *neighbour sum* is the weighted sum over its taps, ``Σⱼ f(i, j) uⱼ``. The loop
forms these sums and multiplies them by the samples while both are in the cache.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from xsbss._engine.compiled.jit import aligned, inline, jit, loop
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    load,
    multiply,
    prefetch,
    repeat,
    store,
)
from xsbss._geometry.axis import Window, core_key, window_shape
from xsbss._geometry.operator import Terms
from xsbss._geometry.stencil import MOST_SHIFTS, Stencil
from xsbss._typing import Bools, Floats, Ints

#: Samples taken at a time. Their rows and three rows of neighbour sums fit the L1
#: cache.
_RUN = 184

#: The fewest samples in a box, on average, for which this loop is used. Adding up the
#: vectors' lanes after a box costs about as much as this many samples.
SMALL_BOX = 64
#: The shortest average line in a box for which this loop is used. On shorter lines the
#: vectors are half empty or worse.
SHORT_RUN = 4


class _Taps(NamedTuple):
    """The taps of all the kernels, as indices into a row of a flattened tile."""

    #: Kernel k has the taps from ``first[k]`` to ``first[k + 1]``.
    first: Ints
    #: ``(tap,)``: each tap's weight.
    weights: Floats
    #: ``(kernel,)``: whether all the kernel's taps have the same weight. They are then
    #: added up unweighted, and the total is scaled afterwards.
    even: Bools
    #: ``(kernel,)``: whether the kernel pairs each sample only with itself. Its matrix
    #: is then symmetric, so half the products suffice.
    itself: Bools
    #: ``(own time, tap)``: the index that each tap reads for the window's first site.
    #: An extra last tap is the site itself.
    places: Ints


def suits(samples: tuple[int, ...], boxes: tuple[int, ...]) -> bool:
    """Whether a tile's boxes are long and large enough to fill the vectors well.

    ``samples`` is the shape of the tile's own samples, and ``boxes`` is the number of
    boxes along each axis.
    """
    long_lines = samples[-1] >= max(WIDTH, SHORT_RUN * boxes[-1])
    return long_lines and math.prod(samples) >= SMALL_BOX * math.prod(boxes)


def are_small(terms: Terms) -> bool:
    """Whether a kernel's operators are all small stencils."""
    operators = (term.operator for term in terms)
    return all(
        isinstance(x, Stencil) and len(x.weights) <= MOST_SHIFTS for x in operators
    )


class StencilProducts:
    """The taps of some kernels on one window of space. Call it on each tile."""

    def __init__(self, window: Window, kernels: Sequence[Terms]) -> None:
        shape = window_shape(window)
        taps = [
            [
                (lag, offset, term.scale * lag_weight * weight)
                for term in terms
                for offset, weight in cast(Stencil, term.operator).taps(window)
                for lag, lag_weight in term.lags
            ]
            for terms in kernels
        ]
        lags, offsets, weights = np.array([*chain(*taps), (0, 0, 0.0)]).T.copy()
        self._lags, self._offsets = lags.astype(int).tolist(), offsets.astype(np.int64)
        first = np.cumsum([0, *map(len, taps)])
        even = np.array([len({weight for *_, weight in own}) == 1 for own in taps])
        itself = np.array([[tap[:2] for tap in own] == [(0, 0)] for own in taps])
        self._taps = _Taps(first, weights, even, itself, self._offsets[None])
        self._scales = np.where(even, weights[first[:-1]], 1)[:, None, None]
        # The loop takes three space axes, so pad with leading axes of length 1.
        self._added = (1,) * (3 - len(shape))
        places = np.arange(math.prod(shape)).reshape(*self._added, *shape)
        self._lines = places[core_key(window)][..., 0].copy()

    def __call__(
        self, u: Floats, lagged: Mapping[int, Ints], edges: Sequence[Ints], blocks: Ints
    ) -> Floats:
        """Return ``Σᵢ Σⱼ f(i, j) uᵢ uⱼᵀ`` as ``(block of i, kernel, row, row)``.

        ``u`` is a tile's ``(row, time slot, *window)``, and ``lagged[lag]`` gives the
        time slot at that lag from each own time. The ``edges`` along each axis cut the
        tile's own samples into boxes, and ``blocks`` gives each box's block, counted
        from 0.
        """
        rows, count, *_ = u.shape
        slots = np.column_stack([lagged[lag] for lag in self._lags]) % count
        taps = self._taps._replace(places=slots * u[0, 0].size + self._offsets)
        padded, (times, *space) = 3 * math.ceil(rows / 3), edges
        total = np.zeros((blocks.max() + 1, len(taps.even), padded, padded))
        _products(
            total.reshape(len(total), -1),
            aligned(total[0].size * WIDTH),
            aligned((padded + 4) * _RUN),
            np.empty(_RUN // WIDTH, dtype=np.int64),
            u.reshape(-1),
            rows,
            self._lines,
            (times, *(np.arange(2) for _ in self._added), *space),
            blocks.reshape(-1, *self._added, *blocks.shape[1:]),
            taps,
        )
        for k in np.flatnonzero(taps.itself):
            np.copyto(total[:, k], total[:, k].mT, where=np.tri(padded, dtype=bool))
        return np.asarray(self._scales * total[..., :rows, :rows])


@loop
def _products(
    out: Floats,
    totals: Floats,
    scratch: Floats,
    at: Ints,
    u: Floats,
    rows: int,
    lines: Ints,
    edges: tuple[Ints, ...],
    places: Ints,
    taps: _Taps,
) -> None:
    """Add each box's products to ``out[places[box]]``, the flat matrices of its block.

    A box is taken in *runs* of up to ``_RUN`` sites, from one line or several. ``at``
    holds the start of each of a run's vectors in the flattened window, and the last row
    of ``scratch`` is 1 in the lanes that count. The products accumulate lane by lane in
    ``totals``, whose lanes are added up after each box. ``lines`` gives the start of
    each line of the window's core.
    """
    (ts, zs, ys, xs), counted = edges, scratch[-_RUN:]
    for a, b, c, d in np.ndindex(places.shape):
        n, box = 0, lines[zs[b] : zs[b + 1], ys[c] : ys[c + 1]]
        for line in box.flat:
            stop = line + xs[d + 1]
            for start in range(line + xs[d], stop, WIDTH):
                # No vector leaves its line, so no tap leaves the window.
                at[n] = min(start, line + xs[-1] - WIDTH)
                for lane in range(WIDTH):
                    counted[n * WIDTH + lane] = start <= at[n] + lane < stop
                n += 1
                if n == len(at) or (line == box[-1, -1] and start + WIDTH >= stop):
                    for t in range(ts[a], ts[a + 1]):
                        _run(totals, scratch, at[:n], u, rows, taps, t)
                    n = 0
        for i in range(len(totals)):
            out[places[a, b, c, d], i // WIDTH] += totals[i]
            totals[i] = 0.0


@jit
def _run(
    totals: Floats, scratch: Floats, at: Ints, u: Floats, rows: int, taps: _Taps, t: int
) -> None:
    """Add a run's products at own time t to ``totals``, in 3 × 3 submatrices.

    A submatrix stays in registers. ``scratch`` holds the run's own rows, then three
    rows of neighbour sums. While those are multiplied, the values for the next three
    rows are prefetched.
    """
    stride, padded = len(u) // rows, len(scratch) // _RUN - 4
    sums, counted, places = padded * _RUN, (padded + 3) * _RUN, taps.places[t]
    for a in range(rows):
        start = a * stride + places[-1]
        for i in range(len(at)):
            own = multiply(load(u, start + at[i]), load(scratch, counted + i * WIDTH))
            store(scratch, a * _RUN + i * WIDTH, own)
    for k in range(len(taps.even)):
        first, stop = taps.first[k], taps.first[k + 1]
        for b in range(0, rows if stop > first else 0, 3):
            three = b, min(b + 1, rows - 1), min(b + 2, rows - 1)
            starts = three[0] * stride, three[1] * stride, three[2] * stride
            _gather(scratch, sums, at, u, starts, places, taps, k)
            row, ends = b + 3, (places[first], places[stop - 1])
            if row >= rows:
                last = taps.first[min(k + 2, len(taps.even))] - 1
                row, ends = 0, (places[stop], places[last])
            for a in range(0, b + 1 if taps.itself[k] else rows, 3):
                to, ahead = ((k * padded + a) * padded + b) * WIDTH, row + a // 3
                wanted = ends[0] + ahead * stride, ends[1] + ahead * stride
                _block(totals, to, padded, scratch, a * _RUN, sums, at, u, wanted)


@inline
def _gather(
    scratch: Floats,
    sums: int,
    at: Ints,
    u: Floats,
    starts: tuple[int, int, int],
    places: Ints,
    taps: _Taps,
    k: int,
) -> None:
    """Write kernel k's neighbour sums of three rows to ``scratch``, from ``sums`` on.

    The rows begin at ``starts`` in ``u``. Taking two taps at a time halves the traffic
    to the scratch.
    """
    first, stop = taps.first[k], taps.first[k + 1]
    even = taps.even[k]
    for tap in range(first, stop, 2):
        x, y = places[tap], places[min(tap + 1, stop - 1)]
        v = repeat(1.0 if even else taps.weights[tap])
        w = repeat(0.0 if tap + 1 == stop else 1.0 if even else taps.weights[tap + 1])
        for i in range(len(at)):
            xs, out = _load_rows(u, starts, x + at[i]), sums + i * WIDTH
            if tap > first:
                a, b, c = _load_three(scratch, out, _RUN)
                xs = _add_three(a, b, c, v, xs)
            elif not even:
                xs = multiply(v, xs[0]), multiply(v, xs[1]), multiply(v, xs[2])
            if tap + 1 < stop:
                xs = _add_three(
                    xs[0], xs[1], xs[2], w, _load_rows(u, starts, y + at[i])
                )
            _store_three(scratch, out, _RUN, xs[0], xs[1], xs[2])


@inline
def _load_rows(
    u: Floats, starts: tuple[int, int, int], at: int
) -> tuple[Any, Any, Any]:
    return load(u, starts[0] + at), load(u, starts[1] + at), load(u, starts[2] + at)


@inline
def _block(
    totals: Floats,
    to: int,
    padded: int,
    scratch: Floats,
    own: int,
    other: int,
    at: Ints,
    u: Floats,
    wanted: tuple[int, int],
) -> None:
    """Add the products of three own rows with three neighbour sums to ``totals``.

    The rows begin at ``own`` and ``other`` in ``scratch``, and the 3 × 3 submatrix at
    ``to`` in ``totals``. Meanwhile ``u`` is prefetched from the two starts ``wanted``.
    """
    t1, t2 = to + padded * WIDTH, to + 2 * padded * WIDTH
    s00, s01, s02 = _load_three(totals, to, WIDTH)
    s10, s11, s12 = _load_three(totals, t1, WIDTH)
    s20, s21, s22 = _load_three(totals, t2, WIDTH)
    for i in range(len(at)):
        prefetch(u, (wanted[1] if i & 1 else wanted[0]) + at[i])
        x0, x1, x2 = _load_three(scratch, own + i * WIDTH, _RUN)
        ys = _load_three(scratch, other + i * WIDTH, _RUN)
        s00, s01, s02 = _add_three(s00, s01, s02, x0, ys)
        s10, s11, s12 = _add_three(s10, s11, s12, x1, ys)
        s20, s21, s22 = _add_three(s20, s21, s22, x2, ys)
    _store_three(totals, to, WIDTH, s00, s01, s02)
    _store_three(totals, t1, WIDTH, s10, s11, s12)
    _store_three(totals, t2, WIDTH, s20, s21, s22)


@inline
def _load_three(array: Floats, at: int, step: int) -> tuple[Any, Any, Any]:
    return load(array, at), load(array, at + step), load(array, at + 2 * step)


@inline
def _add_three(a: Any, b: Any, c: Any, x: Any, ys: Any) -> tuple[Any, Any, Any]:
    return add_product(a, x, ys[0]), add_product(b, x, ys[1]), add_product(c, x, ys[2])


@inline
def _store_three(array: Floats, at: int, step: int, a: Any, b: Any, c: Any) -> None:
    store(array, at, a)
    store(array, at + step, b)
    store(array, at + 2 * step, c)

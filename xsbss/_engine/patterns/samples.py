"""A chunk's samples, sorted into their patterns of observed variables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsbss._engine import backend
from xsbss._engine.source import Chunk
from xsbss._engine.sums import BlockSums, Sums
from xsbss._messages import Message
from xsbss._typing import Array, Bools, Floats, Ints

#: The most variables. Each kernel needs a matrix of p⁴/4 entries for each block.
MOST_VARIABLES = 32
#: The most values in an array that has a p × p matrix for each pattern: 160 MB. That
#: allows all the patterns of 16 variables.
_MOST_VALUES = 20_000_000
#: The largest code for which a table of all codes is quicker than sorting.
_TABLE = 2**16
#: The samples that NumPy sorts at a time, so that they stay in the cache.
_SORTED = 2**15


def refuse_many_patterns(count: int, p: int) -> None:
    """Raise if ``count`` patterns of ``p`` variables would take too much memory."""
    if count > (most := _MOST_VALUES // (p + 1) ** 2):
        raise ValueError(
            Message(
                "The samples lack over {most:,} different sets of variables, which is the "
                "limit of {incomplete='use'} for {p} variables. Take 16 variables or "
                "fewer, which have no such limit.",
                most=most,
                p=p,
            )
        )


def observed_in(codes: Ints, p: int) -> Bools:
    """Turn codes ``(pattern,)`` into masks ``(pattern, variable)`` of what is observed."""
    return np.asarray(codes[:, None] >> np.arange(p) & 1 > 0)


@dataclass(frozen=True, eq=False)
class PatternedSamples:
    """A float64 copy of a chunk's samples, less any baseline, with the pattern of each."""

    chunk: Chunk
    #: ``(variable, sample)``, with the samples in the chunk's C order.
    values: Floats
    #: ``(pattern,)``: the codes that occur, in increasing order. The first is always 0.
    codes: Ints
    #: ``(sample,)``: the index of each sample's pattern in ``codes``.
    numbers: Array

    @classmethod
    def of(cls, chunk: Chunk) -> PatternedSamples:
        """Copy a chunk's samples, and find their patterns."""
        p = len(chunk.values)
        values = np.empty((p, *chunk.shape))
        own = np.zeros(chunk.shape, np.min_scalar_type(2**p - 1))
        for i, row in enumerate(values):
            row[...] = chunk.values[i]
            if (baseline := chunk.baseline) is not None:
                whole = (slice(None),) * (row.ndim - 1)
                for replicate, member in enumerate(row):
                    baseline.apply(np.subtract, member, i, replicate, whole)
            finite = np.isfinite(chunk.values[i] if baseline is None else row)
            own |= finite * own.dtype.type(1 << i)
        if 2**p <= _TABLE:
            occurs = np.zeros(2**p, dtype=bool)
            occurs[0] = occurs[own.ravel()] = True
            codes = np.flatnonzero(occurs)
            numbers = (np.cumsum(occurs) - 1).astype(own.dtype)[own.ravel()]
        else:
            codes = np.union1d(own, [0]).astype(np.int64)
            numbers = codes.searchsorted(own.ravel()).astype(own.dtype)
        refuse_many_patterns(len(codes), p)
        return cls(chunk, values.reshape(p, -1), codes, numbers)

    @property
    def observed(self) -> Bools:
        """``(pattern, variable)``: which variables each pattern has."""
        return observed_in(self.codes, len(self.values))

    def sums(self) -> BlockSums | None:
        """Return the sums of x and x xᵀ for each pattern, whose code is its block number.

        The entries of a pattern's missing variables mean nothing. The result is None if
        no value is finite.
        """
        if len(self.codes) == 1:
            return None
        center, rows = np.array([_middle(x) for x in self.values]), len(self.values) + 1
        weights = None
        if self.chunk.weights is not None:
            weights = np.ascontiguousarray(self.chunk.sample_weights()).ravel()
        products = self._products(center, weights)[1:].reshape(-1, 1, rows, rows)
        count = products[:, 0, -1, -1]
        if weights is not None:
            count = np.bincount(self.numbers)[1:].astype(float)
        centers, norms = np.tile(center, (len(count), 1)), np.zeros((len(count), 0))
        return BlockSums(self.codes[1:], Sums(centers, products, norms, count))

    def _products(self, center: Floats, weights: Floats | None) -> Floats:
        """Return ``Σ w u uᵀ`` for each pattern, with ``u = (x - center, 1)`` and 0 in gaps."""
        count, rows = len(self.codes), len(center) + 1
        if loops := self.chunk.compiled:
            with backend.or_numpy():
                return np.asarray(
                    loops.pattern_products(
                        self.values, center, weights, self.numbers, count
                    )
                )
        products = np.zeros((count, rows, rows))
        for batch, order, u, runs in self._sorted(center):
            weighted = u if weights is None else u * weights[batch][order]
            for number, run in runs:
                products[number] += weighted[:, run] @ u[:, run].T
        return products

    def mapped(self, matrices: Floats, center: Floats) -> Floats:
        """Return ``center + B (x - center)``, with its own pattern's B for each sample x.

        ``matrices`` is ``(pattern, variable, variable)``. Gaps count as 0 in ``x - center``.
        The result, ``(variable, *chunk.shape)``, takes the place of :attr:`values`.
        """
        result = self.values.reshape(len(center), *self.chunk.shape)
        if loops := self.chunk.compiled:
            with backend.or_numpy():
                loops.pattern_map(self.values, center, self.numbers, matrices)
                return result
        affine = np.dstack([matrices, np.tile(center, (len(matrices), 1))])
        for batch, order, u, runs in self._sorted(center):
            x, places = np.empty_like(u[:-1]), np.empty_like(order)
            for number, run in runs:
                np.matmul(affine[number], u[:, run], out=x[:, run])
            places[order] = np.arange(len(order))
            for row, new in zip(self.values, x, strict=True):
                new.take(places, out=row[batch], mode="wrap")
        return result

    def _sorted(
        self, center: Floats
    ) -> Iterator[tuple[slice, Ints, Floats, list[tuple[int, slice]]]]:
        """Yield batches of the samples, each sorted by pattern.

        A batch is its slice of the samples; the order that sorts it; ``(x - center, 1)`` in
        that order, as ``(row, sample)`` with 0 in the gaps; and each pattern's number and
        slice of those.
        """
        for start in range(0, len(self.numbers), _SORTED):
            batch = slice(start, start + _SORTED)
            order = np.argsort(self.numbers[batch], kind="stable")
            numbers, u = (
                self.numbers[batch][order],
                np.ones((len(center) + 1, len(order))),
            )
            for row, x, middle in zip(u, self.values, center.tolist(), strict=False):
                x[batch].take(
                    order, out=row, mode="wrap"
                )  # The default mode would copy.
                row -= middle
                row[~np.isfinite(row)] = 0
            edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(order)]
            runs = [
                (int(numbers[a]), slice(a, b)) for a, b in itertools.pairwise(edges)
            ]
            yield batch, order, u, runs


def _middle(values: Floats) -> float:
    """Return the median of a few of the finite ``values``, or 0 if there is none."""
    for stride in len(values) // 251 + 1, 1:
        some = values[::stride]
        if len(some := some[np.isfinite(some)]):
            return float(np.median(some[:: len(some) // 251 + 1]))
    return 0.0

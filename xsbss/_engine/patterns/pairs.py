"""The kernels' sums of conditional means, and how much of each pair was observed.

A kernel's sum of whitened conditional means has the expectation ``Σ f Pᵢ M Pⱼ``, for its
local covariance M and the samples' projections P. So M can be recovered from the sums
``Σ f φᵢ φⱼᵀ``, which are its *coverage*. The vector φ lists the upper triangle of P, then 1
for each variable that was observed and 0 for the others, and then 1. It depends only on
the pattern, so the coverage is found by counting the pairs of patterns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._engine import backend
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.samples import PatternedSamples, observed_in
from xsbss._engine.scatter import PairProducts
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, symmetric
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import Operator, Terms
from xsbss._messages import Message
from xsbss._typing import Array, Floats, Ints

#: An operator's pairs are all counted if there are at most ``_PAIRS`` at one time, or
#: ``_PARTNERS`` for each site. Of more, a fixed sample of that size is counted.
_PAIRS, _PARTNERS = 2**20, 16
#: The most pairs that NumPy lists at once: 16 MB for each array.
_LISTED = 2**21


@dataclass(frozen=True, eq=False)
class CoveredSums:
    """The sums of conditional means by block, with their coverage."""

    means: BlockSums
    #: By block number: ``(1 + kernel, entry of φ, entry of φ)``.
    coverage: dict[int, Floats]

    def __add__(self, other: CoveredSums) -> CoveredSums:
        ours, theirs = self.coverage, other.coverage
        shared = {block: ours[block] + theirs[block] for block in ours.keys() & theirs}
        return CoveredSums(self.means + other.means, ours | theirs | shared)


@dataclass(frozen=True, eq=False)
class CoveredSummation:
    """Takes a summation over the samples' conditional means, and finds its coverage."""

    summation: Summation
    gaussian: Gaussian

    @property
    def kernels(self) -> list[Terms]:
        """The terms of each of the summation's matrices."""
        assert isinstance(self.summation.summand, PairProducts)
        return self.summation.summand.kernels

    def __call__(self, chunk: HaloChunk) -> CoveredSums | None:
        """Return the sums of the blocks that have any value; None if none has."""
        parts = [PatternedSamples.of(x) for x in (chunk.core, *chunk.halo)]
        core, *halo = map(self.gaussian.conditional_means, parts)
        if (means := self.summation(replace(chunk, core=core, halo=halo))) is None:
            return None

        codes = np.unique(np.concatenate([x.codes for x in parts]))
        observed = observed_in(codes, p := len(self.gaussian.mean))
        upper = self.gaussian.projections(observed)[:, *np.triu_indices(p)]
        entries = np.column_stack([upper, observed, codes > 0])
        core, *halo = (
            x.chunk.with_values([numbers.reshape(x.chunk.shape)])
            for x in parts
            for numbers in [codes.searchsorted(x.codes).astype(np.float32)[x.numbers]]
        )
        shape = len(self.kernels), entries.shape[1], entries.shape[1]
        coverage = {block: np.zeros(shape) for block in means.blocks.tolist()}
        numbered = replace(chunk, core=core, halo=halo)
        for tile in numbered.tiles(self.summation.summand.terms, np.zeros(1)):
            counter = _Counter(tile, entries, chunk.core.compiled)
            for block, times, sites in _boxes(tile, self.summation.partition):
                for k, terms in enumerate(self.kernels if block in coverage else ()):
                    coverage[block][k] += counter(terms, times, sites)
        return CoveredSums(means, {b: symmetric(x) for b, x in coverage.items()})


class _Sites(NamedTuple):
    """The sites of a window's core that lie in one block."""

    addend: int
    #: ``(site,)``: their slots in the flattened window.
    slots: Ints
    #: A cache of each operator's partners of these sites.
    partners: dict[Operator, tuple[Ints, Floats]]


def _boxes(
    tile: Tile, partition: Partition | None
) -> Iterator[tuple[int, Ints, _Sites]]:
    """Yield each block's number, and its times and sites among a tile's own samples.

    The times are indices into ``tile.times``.
    """
    assert partition is not None
    if _Sites not in tile.prepared:
        held = [np.flatnonzero(span.own >= 0) for span in tile.window]
        along = list(zip(tile.window, held, partition.addends[TIME + 1 :], strict=True))
        addends = sum(np.ix_(*(a[span.own[i]] for span, i, a in along)))
        slots = np.ravel_multi_index(
            np.ix_(*(i + span.core.start for span, i, _ in along)), tile.u.shape[2:]
        )
        tile.prepared[_Sites] = [
            _Sites(addend, slots.ravel()[i], {})
            for addend, i in _grouped(np.ravel(addends))
        ]
    before = partition.addends[0][tile.replicate] + partition.addends[TIME][tile.times]
    for addend, times in _grouped(before):
        for sites in tile.prepared[_Sites]:
            block = addend + sites.addend
            yield (
                block % partition.modulus if partition.modulus else block,
                times,
                sites,
            )


def _grouped(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct label, and the indices at which it occurs."""
    order = np.argsort(labels, kind="stable")
    for index in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield int(labels[index[0]]), index


class _Counter:
    """Finds the coverage in a tile whose one variable is the number of each pattern."""

    def __init__(self, tile: Tile, entries: Floats, loops: ModuleType | None) -> None:
        """``entries`` holds each pattern's φ, ``(pattern, entry of φ)``."""
        self._tile, self._entries, self._loops = tile, entries, loops
        self._numbers = tile.u[0].reshape(len(tile.u[0]), -1).astype(np.int32)
        self._roots = None
        if tile.weights is not None:
            roots = np.sqrt(tile.weights).reshape(len(tile.weights), -1)
            self._roots = np.broadcast_to(roots, self._numbers.shape)

    def __call__(self, terms: Terms, times: Ints, sites: _Sites) -> Floats | float:
        """Return ``Σ f φᵢ φⱼᵀ`` over the pairs that start at some times and sites."""
        own, ways = self._tile.slots[0][times], []
        for term in terms:
            if not term.operator.is_empty:
                partners, weights = self._partners(term.operator, sites)
                for lag, weight in term.lags:
                    other, scale = self._tile.slots[lag][times], term.scale * weight
                    ways.append(_Way(own, other, sites.slots, partners, weights, scale))
        if any(way.scale < 0 or way.weights.min() < 0 for way in ways):
            raise ValueError(
                Message(
                    "{incomplete='use'} needs kernels without negative weights. Give the "
                    "positive and the negative part as two kernels."
                )
            )
        if not ways:
            return 0.0
        entries, size = self._entries, sum(len(own) * x.partners.size for x in ways)
        if len(entries) ** 2 <= min(256 * size, _LISTED):  # A dense table is quickest.
            return np.asarray(entries.T @ self._table(ways) @ entries)
        total: Floats | float = 0.0
        for first, second, weights in self._listed(ways):
            rows, index = np.unique(first, return_inverse=True)
            index = np.broadcast_to(index.reshape(first.shape), second.shape)
            listed = weights.ravel(), (index.ravel(), second.ravel())
            table = scipy.sparse.csr_array(listed, (len(rows), len(entries)))
            total = total + entries[rows].T @ (table @ entries)
        return total

    def _partners(self, operator: Operator, sites: _Sites) -> tuple[Ints, Floats]:
        if operator not in sites.partners:
            window = self._tile.window
            most = max(_PAIRS // math.prod(x.axis_size for x in window), _PARTNERS)
            sites.partners[operator] = operator.listed(window, sites.slots, most)
        return sites.partners[operator]

    def _table(self, ways: list[_Way]) -> Floats:
        """Return the total weight of each pair of patterns, ``(pattern, pattern)``."""
        count = len(self._entries)
        if self._loops:
            with backend.or_numpy():
                table = np.zeros((count, count))
                for way in ways:
                    self._loops.count_pairs(table, self._numbers, self._roots, *way)
                return table
        tables = (
            np.bincount((first * count + second).ravel(), masses.ravel(), count**2)
            for first, second, masses in self._listed(ways)
        )
        return np.asarray(sum(tables, next(tables)).reshape(count, count))

    def _listed(self, ways: list[_Way]) -> Iterator[tuple[Array, Array, Floats]]:
        """Yield the pairs in batches: the numbers of both patterns, and the pairs' weights.

        The arrays are ``(time, partner, site)``, but the first has one partner.
        """
        for own, other, slots, partners, weights, scale in ways:
            step = max(_LISTED // partners.size, 1)
            for part in (slice(i, i + step) for i in range(0, len(own), step)):
                ends = (own[part], slots[None]), (other[part], partners)
                first, second = (_at(self._numbers, *end) for end in ends)
                masses = scale * weights
                if (roots := self._roots) is not None:
                    masses = masses * _at(roots, *ends[0]) * _at(roots, *ends[1])
                yield first, second, np.broadcast_to(masses, second.shape)


class _Way(NamedTuple):
    """The pairs that one operator makes at one lag."""

    #: ``(time,)``: the time slots of the pairs' first and second samples.
    own: Ints
    other: Ints
    #: ``(site,)`` and ``(partner, site)``: their slots in the flattened window.
    slots: Ints
    partners: Ints
    #: ``(partner, site)``: the pairs' weights, before they are multiplied by ``scale``.
    weights: Floats
    scale: float


def _at(values: Array, times: Ints, slots: Ints) -> Array:
    """Read ``(time slot, window slot)`` as ``(time, *slots.shape)``."""
    found = np.empty((len(times), *slots.shape), values.dtype)
    for row, time in zip(found, times.tolist(), strict=True):
        values[time].take(slots, out=row, mode="wrap")  # The default mode would copy.
    return found

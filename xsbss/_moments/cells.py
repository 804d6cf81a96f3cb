"""Sums for each cell of a partition of the domain."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from xsbss._moments.scatter import Summation
from xsbss._moments.sums import CellSums, Sums, rough_center, symmetric
from xsbss._moments.tiles import Patch, Tile
from xsbss._neighbours.operator import Pairing
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Partition:
    """Cuts the samples into numbered cells."""

    #: For each dimension of the source, what each entry adds to its cell's number.
    addends: tuple[Ints, ...]
    #: If given, cells whose numbers agree modulo this are one.
    modulus: int | None = None

    @property
    def size(self) -> int:
        """How many cells hold at least one entry, before any modulus."""
        return math.prod(len(np.unique(addend)) for addend in self.addends)

    def cells(self, index: Sequence[Ints]) -> Ints:
        """Return the cell of each sample in an outer product of entries."""
        parts = (addend[i] for addend, i in zip(self.addends, index, strict=True))
        cells = np.asarray(sum(np.ix_(*parts)))
        return cells % self.modulus if self.modulus else cells


def stacked(cells: dict[int, Sums]) -> CellSums | None:
    """Put the sums of single cells into one batch."""
    if not cells:
        return None
    order = sorted(cells)
    arrays = (
        np.array([getattr(cells[i], f.name) for i in order]) for f in fields(Sums)
    )
    return CellSums(np.array(order), Sums(*arrays))


def sums_within(
    summation: Summation, partition: Partition, patch: Patch
) -> CellSums | None:
    """Sum, for each cell, over the pairs that have both samples in it."""
    center = rough_center(patch.block)
    if center is None:
        return None
    pieces = [
        [(int(a), held[addend[held] == a]) for a in np.unique(addend[held])]
        for addend, held in zip(partition.addends, patch.block.index, strict=True)
    ]
    sums = {}
    for parts in itertools.product(*pieces):
        addends, core = zip(*parts, strict=True)
        tiles = patch.tiles(summation.terms, center, core=core)
        sums[sum(addends)] = summation.over(
            _confined(tiles, partition, addends), center
        )
    return stacked(sums)


def _confined(
    tiles: Iterator[Tile], partition: Partition, addends: Sequence[int]
) -> Iterator[Tile]:
    for tile in tiles:
        slots = (tile.held, *(span.index for span in tile.window))
        for dim, index in enumerate(slots, start=1):
            outside = np.flatnonzero(partition.addends[dim][index] != addends[dim])
            tile.u[(slice(None),) * dim + (outside,)] = 0
        yield tile


def sums_around(
    pairings: Sequence[Pairing], partition: Partition, center: Floats, patch: Patch
) -> CellSums | None:
    """Sum, for each cell, over the pairs whose first sample is in it."""
    terms = tuple(term for pairing in pairings for term in pairing.all_terms)
    totals = CellTotals(partition, 1 + len(pairings))
    for tile in patch.tiles(terms, center):
        valid = tile.u[-1:].copy()
        tile.weigh()
        squares = tile.u[-1:] ** 2
        for piece in tile.pieces():
            weights = piece.with_rows(squares)
            sums = (piece.neighbours(f.terms, reuse=True) for f in pairings)
            rows = itertools.chain([piece.own], sums)
            norms = [
                weights.own * weights.neighbours(f.squared or f.terms) for f in pairings
            ]
            totals.add(piece, piece.own, rows, [*norms, piece.core_of(valid)])
    return totals.result(center)


class CellTotals:
    """Collects, cell by cell, products of samples with their neighbour sums."""

    def __init__(self, partition: Partition, operators: int) -> None:
        self._partition, self._operators = partition, operators
        self._flat, self._sorted = Scratch(), Scratch()
        self._products: dict[int, Floats] = {}
        self._scalars: dict[int, Floats] = {}

    def add(
        self, tile: Tile, left: Floats, rights: Iterable[Floats], scalars: list[Floats]
    ) -> None:
        """Add ``left @ right.T`` for each right, and the norms followed by the count."""
        cells = self._partition.cells((np.array([tile.replicate]), *tile.index)).ravel()
        order = np.flatnonzero(scalars[-1])
        if not len(order):
            return
        order = order[np.argsort(cells[order], kind="stable")]
        present, starts = np.unique(cells[order], return_index=True)
        in_order = self._sorted((1 + self._operators, len(left), len(order)))
        for out, values in zip(in_order, itertools.chain([left], rights), strict=True):
            copy = self._flat(values.shape)
            copy[...] = values
            copy.reshape(len(copy), -1).take(order, axis=1, out=out, mode="clip")
        left, rows = in_order[0], in_order[1:].reshape(-1, len(order))
        flat = np.array([scalar.ravel()[order] for scalar in scalars])
        totals = np.add.reduceat(flat, starts, axis=1).T
        bounds = itertools.pairwise([*starts.tolist(), len(order)])
        for cell, (a, b), total in zip(present.tolist(), bounds, totals, strict=True):
            product = rows[:, a:b] @ left[:, a:b].T
            self._products[cell] = self._products.get(cell, 0) + product
            self._scalars[cell] = self._scalars.get(cell, 0) + total

    def result(self, center: Floats) -> CellSums | None:
        """Return what was collected about ``center``."""
        if not self._products:
            return None
        cells, rows = sorted(self._products), len(center) + 1
        products = np.array([self._products[cell] for cell in cells])
        products = symmetric(products.reshape(len(cells), -1, rows, rows))
        scalars = np.array([self._scalars[cell] for cell in cells])
        centers = np.tile(center, (len(cells), 1))
        sums = Sums(centers, products, scalars[:, :-1], scalars[:, -1])
        return CellSums(np.array(cells), sums)

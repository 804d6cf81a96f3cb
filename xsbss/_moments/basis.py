"""The operators that the adaptive method combines, and their sums."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xsbss._kernels.base import Part, SameSite
from xsbss._moments.cells import CellTotals, Partition
from xsbss._moments.source import TIME, Source
from xsbss._moments.sums import CellSums, symmetric
from xsbss._moments.tiles import Patch, Tile, cross
from xsbss._neighbours.geometry import Geometry
from xsbss._neighbours.operator import Pairing, Terms
from xsbss._typing import Floats

#: Samples that suffice to choose the weights, and steps in each sampled run of times.
ENOUGH = 2**15
_RUN = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """Every product of a spatial kernel and a lag, and each site's neighbour counts.

    Counts of neighbours are diagonal operators. They tell the sites at an edge,
    by a gap or in a sparse region from the others.
    """

    #: The identity comes first.
    products_of: tuple[Pairing, ...]
    #: Pairs ``(a, b)``: the neighbour count under product a, times product b.
    counted: tuple[tuple[int, int], ...]
    #: One in so many runs of times serves to choose the weights.
    stride: int

    @classmethod
    def of(cls, source: Source, geometry: Geometry, kernels: list[list[Part]]) -> Basis:
        """Take the kernels apart, and multiply out the pieces."""
        parts = [Part(SameSite(), {0: 1.0}), *(p for kernel in kernels for p in kernel)]
        shapes = list(dict.fromkeys(part.shape for part in parts))
        lags = list(dict.fromkeys(tuple(p.lags.items()) for p in parts if p.lags))
        products = tuple(
            Pairing("", geometry.terms([Part(shape, dict(lag))]))
            for shape in shapes
            for lag in lags
        )
        spatial = range(len(lags), len(products), len(lags))
        counted = [(a, b) for a in spatial for b in range(len(lags))]
        counted += [(a, 0) for a in range(1, len(lags))]
        runs = math.ceil(source.shape[TIME] / _RUN)
        stride = min(math.prod(source.shape) // ENOUGH, runs // 3)
        return cls(products, tuple(counted), max(stride, 1))

    @property
    def terms(self) -> Terms:
        """All that it sums over."""
        return tuple(term for pairing in self.products_of for term in pairing.terms)

    def __len__(self) -> int:
        return len(self.products_of) + len(self.counted)

    def _applied(self, tile: Tile) -> list[Floats]:
        sums = [tile.neighbours(pairing.terms) for pairing in self.products_of]
        return sums + [sums[a][-1] * sums[b] for a, b in self.counted]

    def _pieces(self, tiles: Iterator[Tile]) -> Iterator[Tile]:
        for tile in tiles:
            yield from tile.pieces(rows=4 * len(tile.u))

    def products(self, patch: Patch) -> Floats:
        """Return ``Σ w z (F z)ᵀ``, symmetrised, for each operator F."""
        p = len(patch.block.values)
        total = np.zeros((len(self), p, p))
        for piece in self._pieces(patch.tiles(self.terms, np.zeros(p))):
            own = _weighted(piece)[:-1]
            total += [cross(own, sums[:-1]) for sums in self._applied(piece)]
        return symmetric(total)

    def products_by_cell(self, partition: Partition, patch: Patch) -> CellSums | None:
        """Return the same for each cell, as sums that can be centred."""
        center = np.zeros(len(patch.block.values))
        totals = CellTotals(partition)
        for tile in patch.tiles(self.terms, center):
            for piece in tile.pieces():
                totals.add(
                    piece, _weighted(piece), self._applied(piece), [piece.own[-1]]
                )
        return totals.result(center)

    def scores(self, patch: Patch) -> tuple[Floats, Floats]:
        """Return ``Σ w (F z)(F z)ᵀ`` over operators for each variable, and ``tr F``."""
        p = len(patch.block.values)
        gram, traces = np.zeros((p, len(self), len(self))), np.zeros(len(self))
        replicates, times, *box = patch.block.index
        times = times[times // _RUN % self.stride == 0]
        if not len(times):
            return gram, traces
        diagonal = [pairing.self_weight for pairing in self.products_of]
        for run in np.split(times, np.flatnonzero(np.diff(times) > 1) + 1):
            tiles = patch.tiles(self.terms, np.zeros(p), core=(replicates, run, *box))
            for piece in self._pieces(tiles):
                weights = _weighted(piece)[-1]
                sums = np.stack(self._applied(piece), axis=1).reshape(
                    p + 1, len(self), -1
                )
                totals = sums[-1] @ weights.ravel()
                traces[: len(diagonal)] += totals[0] * np.array(diagonal)
                traces[len(diagonal) :] += [
                    totals[a] * diagonal[b] for a, b in self.counted
                ]
                sums *= np.sqrt(weights).ravel()
                gram += sums[:-1] @ sums[:-1].mT
        return gram, traces


def _weighted(tile: Tile) -> Floats:
    weights = 1.0 if tile.weights is None else tile.core_of(tile.weights)
    return tile.own * weights

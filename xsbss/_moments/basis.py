"""The operators that the adaptive method combines, and their sums."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._kernels.base import Part, SameSite
from xsbss._moments.cells import CellTotals, Partition
from xsbss._moments.source import TIME, Source, golden
from xsbss._moments.sums import CellSums, symmetric
from xsbss._moments.tiles import Patch, Tile, cross
from xsbss._neighbours.geometry import Geometry
from xsbss._neighbours.operator import Pairing, Terms
from xsbss._scratch import Scratch
from xsbss._typing import Bools, Floats, Ints

#: Samples that suffice to choose the weights, and the fewest in a sampled slab.
ENOUGH, _SLAB = 2**15, 2**11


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
    #: A dimension, and which of its entries serve to choose the weights.
    sampled: tuple[int, Bools]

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
        return cls(products, tuple(counted), _sample(source.shape))

    @property
    def terms(self) -> Terms:
        """All that it sums over."""
        return tuple(term for pairing in self.products_of for term in pairing.terms)

    def __len__(self) -> int:
        return len(self.products_of) + len(self.counted)

    def _applied(self, tile: Tile) -> Iterator[Floats]:
        """Yield each operator's sums in turn. Each may overwrite the one before."""
        counts, kept = {}, {}
        for i, pairing in enumerate(self.products_of):
            keep = any(i == b for _, b in self.counted)
            sums = tile.neighbours(pairing.terms, reuse=not keep)
            if any(i == a for a, _ in self.counted):
                counts[i] = sums[-1].copy()
            if keep:
                kept[i] = sums
            yield sums
        for a, b in self.counted:
            yield counts[a] * kept[b]

    def _pieces(
        self, patch: Patch, core: Sequence[Ints] | None = None
    ) -> Iterator[Tile]:
        center = np.zeros(len(patch.block.values))
        for tile in patch.tiles(self.terms, center, core=core):
            yield from tile.pieces(rows=3 * len(tile.u))

    def products(self, patch: Patch) -> Floats:
        """Return ``Σ w z (F z)ᵀ``, symmetrised, for each operator F."""
        p = len(patch.block.values)
        total = np.zeros((len(self), p, p))
        for piece in self._pieces(patch):
            own = _weighted(piece)[:-1]
            total += [cross(own, sums[:-1]) for sums in self._applied(piece)]
        return symmetric(total)

    def products_by_cell(self, partition: Partition, patch: Patch) -> CellSums | None:
        """Return the same for each cell, as sums that can be centred."""
        center = np.zeros(len(patch.block.values))
        totals = CellTotals(partition, len(self))
        for tile in patch.tiles(self.terms, center):
            for piece in tile.pieces():
                applied = self._applied(piece)
                totals.add(piece, _weighted(piece), applied, [piece.own[-1]])
        return totals.result(center)

    def scores(self, patch: Patch) -> tuple[Floats, Floats]:
        """Return ``Σ w (F z)(F z)ᵀ`` over operators for each variable, and ``tr F``."""
        p = len(patch.block.values)
        gram, counts = np.zeros((p, len(self), len(self))), np.zeros(len(self))
        scratch = Scratch()
        for core in self._slabs(patch.block.index):
            for piece in self._pieces(patch, core):
                sums = scratch((len(self), *piece.own.shape))
                for row, values in zip(sums, self._applied(piece), strict=True):
                    row[...] = values
                weights = _weighted(piece)[-1].ravel()
                flat = sums.reshape(len(self), p + 1, -1).swapaxes(0, 1)
                counts += flat[-1] @ weights
                for start in range(0, len(weights), _SLAB // 4):
                    part = slice(start, start + _SLAB // 4)
                    gram += (flat[:-1, :, part] * weights[part]) @ flat[:-1, :, part].mT
        diagonal = [pairing.self_weight for pairing in self.products_of]
        traces = [counts[0] * weight for weight in diagonal]
        return gram, np.array(
            traces + [counts[a] * diagonal[b] for a, b in self.counted]
        )

    def _slabs(self, index: tuple[Ints, ...]) -> Iterator[tuple[Ints, ...]]:
        dim, chosen = self.sampled
        entries = index[dim][chosen[index[dim]]]
        if len(entries):
            for run in np.split(entries, np.flatnonzero(np.diff(entries) > 1) + 1):
                yield (*index[:dim], run, *index[dim + 1 :])


def _sample(shape: tuple[int, ...]) -> tuple[int, Bools]:
    """Choose slabs of time or, if that is short, of the first space axis."""
    dim = TIME if shape[TIME] >= min(16, shape[TIME + 1]) else TIME + 1
    size = math.prod(shape)
    slabs = np.arange(shape[dim]) // math.ceil(_SLAB * shape[dim] / size)
    share = max(ENOUGH / size, 6 / (slabs[-1] + 1))
    return dim, golden(slabs) < share


def _weighted(tile: Tile) -> Floats:
    weights = 1.0 if tile.weights is None else tile.core_of(tile.weights)
    return tile.own * weights

"""The operators that the adaptive method combines, and their sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._engine.products import BlockProducts
from xsbss._engine.sums import Sums
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import TIME
from xsbss._geometry.metric import self_weight
from xsbss._geometry.operator import Terms
from xsbss._indexing import low_discrepancy
from xsbss._kernels.base import Part, SameSite
from xsbss._methods.problem import Problem
from xsbss._scratch import Scratch
from xsbss._typing import Bools, Floats, Ints

#: Samples that suffice to choose the weights: about a thousand for each of the default
#: operators. And the fewest in a sampled slab, which must be worth loading as a tile.
ENOUGH, _SLAB = 2**15, 2**11

#: ``Σ w (F z)(F z)ᵀ`` over the operators for each variable; ``tr F``; and perhaps
#: ``(i, operator, j)``: the change in i's Gram matrix times its weights, as j enters it.
Scores: TypeAlias = tuple[Floats, Floats, Floats | None]


@dataclass(frozen=True, eq=False)
class Basis:
    """Every product of a spatial kernel and a lag, and each site's neighbour counts.

    Counts of neighbours are diagonal operators. They tell the sites at an edge,
    by a gap or in a sparse region from the others.
    """

    #: The identity comes first.
    products_of: tuple[Terms, ...]
    self_weights: tuple[float, ...]
    #: Pairs ``(a, b)``: the neighbour count under product a, times product b.
    counted: tuple[tuple[int, int], ...]
    #: A dimension, and which of its entries serve to choose the weights.
    sampled: tuple[int, Bools]

    @classmethod
    def of(cls, problem: Problem) -> Basis:
        """Take the kernels apart, and multiply out the pieces."""
        parts = [Part(SameSite(), {0: 1.0}), *itertools.chain(*problem.parts)]
        in_space = list(dict.fromkeys(part.spatial for part in parts))
        lags = list(dict.fromkeys(tuple(p.lags.items()) for p in parts if p.lags))
        products = [[Part(spatial, dict(lag))] for spatial in in_space for lag in lags]
        spatial = range(len(lags), len(products), len(lags))
        counted = [(a, b) for a in spatial for b in range(len(lags))]
        counted += [(a, 0) for a in range(1, len(lags))]
        terms = tuple(map(problem.geometry.terms, products))
        weights = tuple(map(self_weight, products))
        return cls(terms, weights, tuple(counted), _sample(problem.source.shape))

    @property
    def terms(self) -> Terms:
        return sum(self.products_of, ())

    def __len__(self) -> int:
        return len(self.products_of) + len(self.counted)

    def _applied(self, tile: Tile) -> Iterator[Floats]:
        """Yield each operator's sums in turn. Each may overwrite the one before."""
        counts, kept = {}, {}
        for i, terms in enumerate(self.products_of):
            keep = any(i == b for _, b in self.counted)
            sums = tile.neighbours(terms, reuse=not keep)
            if any(i == a for a, _ in self.counted):
                counts[i] = sums[-1].copy()
            if keep:
                kept[i] = sums
            yield sums
        for a, b in self.counted:
            yield counts[a] * kept[b]

    def add(self, sums: Sums, tile: Tile, products: BlockProducts) -> None:
        """Add ``Σ w u (F u)ᵀ`` for each operator F."""
        for piece in _pieces(tile):
            pairs = zip(sums.products.swapaxes(0, 1), self._applied(piece), strict=True)
            products.of_rows(piece, _weighted(piece), ((out, 1, x) for out, x in pairs))

    def scores(self, chunk: HaloChunk, combined: Floats | None = None) -> Scores:
        """Return what chooses each variable's weights on the operators.

        Given such weights, also return how the equations for them would change.
        """
        p = len(chunk.core.values)
        gram, counts = np.zeros((p, len(self), len(self))), np.zeros(len(self))
        slopes = None if combined is None else np.zeros((p, len(self), p))
        for flat, weights in self._sampled(chunk):
            counts += flat[-1] @ weights
            # In parts, so that all the operators' rows stay in the cache.
            for start in range(0, len(weights), _SLAB // 4):
                part = slice(start, start + _SLAB // 4)
                rows = flat[:-1, :, part]
                weighted = rows * weights[part]
                gram += weighted @ rows.mT
                if combined is not None and slopes is not None:
                    filtered = (combined @ rows).swapaxes(0, 1)  # [i, j]: Kᵢ zⱼ
                    slopes += weighted @ filtered.mT
                    slopes += (weighted @ np.einsum("iin->ni", filtered)).T
        traces = [counts[0] * weight for weight in self.self_weights]
        traces += [counts[a] * self.self_weights[b] for a, b in self.counted]
        return gram, np.array(traces), slopes

    def _sampled(self, chunk: HaloChunk) -> Iterator[tuple[Floats, Floats]]:
        """Yield ``F u`` as ``(row, operator, sample)``, and the samples' weights."""
        p, scratch = len(chunk.core.values), Scratch()
        for slab in self._slabs(chunk.core.index):
            tiles = chunk.tiles(self.terms, np.zeros(p), only=slab)
            for piece in (piece for tile in tiles for piece in _pieces(tile)):
                sums = scratch((len(self), *piece.own.shape))
                for row, values in zip(sums, self._applied(piece), strict=True):
                    row[...] = values
                flat = sums.reshape(len(self), p + 1, -1).swapaxes(0, 1)
                yield flat, _weighted(piece)[-1].ravel()

    def _slabs(self, index: tuple[Ints, ...]) -> Iterator[tuple[Ints, ...]]:
        dim, chosen = self.sampled
        entries = index[dim][chosen[index[dim]]]
        if len(entries):
            for run in np.split(entries, np.flatnonzero(np.diff(entries) > 1) + 1):
                yield (*index[:dim], run, *index[dim + 1 :])


def _sample(shape: tuple[int, ...]) -> tuple[int, Bools]:
    """Choose slabs of time or, if that is short, of the first space axis."""
    # Six slabs at least, so that no one season or latitude sets the weights; sixteen
    # steps leave a choice of them.
    dim = TIME if shape[TIME] >= min(16, shape[TIME + 1]) else TIME + 1
    size = math.prod(shape)
    slabs = np.arange(shape[dim]) // math.ceil(_SLAB * shape[dim] / size)
    share = max(ENOUGH / size, 6 / (slabs[-1] + 1))
    return dim, low_discrepancy(slabs) < share


def _pieces(tile: Tile) -> Iterator[Tile]:
    # A piece's own rows, an operator's sums and the kept ones share the cache.
    return tile.pieces(rows=3 * len(tile.u))


def _weighted(tile: Tile) -> Floats:
    weights: Floats | float = 1.0
    if tile.weights is not None:
        weights = tile.core_of(np.broadcast_to(tile.weights, tile.u.shape[1:]))
    return tile.own * weights

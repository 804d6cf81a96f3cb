"""The operators that the adaptive method combines, and the sums taken with them.

An operator F maps a field z to ``(F z)ᵢ = Σⱼ f(i, j) zⱼ``. The method's matrices are
summed over all the data, but its weights on the operators are chosen from a fixed
sample of *slabs*: runs of consecutive times, or of entries of the first space axis.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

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

#: ``ENOUGH`` samples suffice to choose the weights: about a thousand for each default
#: operator. A slab has at least ``_SLAB`` samples, to be worth loading as a tile.
ENOUGH, _SLAB = 2**15, 2**11

#: The sums from which score matching finds each component's weights. They are the Gram
#: matrices ``Σ w (F z)(F z)ᵀ``, ``(component, operator, operator)``; the traces
#: ``tr F``, ``(operator,)``; and optionally the slopes ``(i, operator, j)``: the
#: derivative of component i's Gram matrix times its weights, as component j is added to
#: component i.
Scores: TypeAlias = tuple[Floats, Floats, Floats | None]


@dataclass(frozen=True, eq=False)
class Basis:
    """The adaptive method's operators. It is also the ``Summand`` of their matrices.

    They are every product of one of the kernels' spatial parts with one of their lag
    parts, and some operators scaled by each sample's count of complete neighbours. The
    counts tell samples at an edge, by a gap or in a sparse region from the others.
    """

    #: The terms of each product of a spatial part and a lag part. The identity is
    #: first.
    products_of: tuple[Terms, ...]
    #: The weight that each product gives to a sample paired with itself.
    self_weights: tuple[float, ...]
    #: Index pairs ``(a, b)`` into ``products_of``. Each is one more operator: the
    #: neighbour count under product a, times product b.
    counted: tuple[tuple[int, int], ...]
    #: The dimension that is cut into slabs, and a mask of its entries in the fixed
    #: sample.
    sampled: tuple[int, Bools]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Split the kernels into spatial and lag parts, and form all their products."""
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
        """Yield ``F u`` for each operator F, in the shape of ``tile.own``.

        Each array may overwrite the one before.
        """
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
        """Add a tile's ``Σ w u (F u)ᵀ`` to ``sums``, for each operator F."""
        for piece in _pieces(tile):
            pairs = zip(sums.products.swapaxes(0, 1), self._applied(piece), strict=True)
            products.of_rows(piece, _weighted(piece), ((out, 1, x) for out, x in pairs))

    def scores(self, chunk: HaloChunk, combined: Floats | None = None) -> Scores:
        """Sum the ``Scores`` over the sampled slabs of a chunk of components.

        The slopes are computed only if the current weights are given, as ``combined``:
        ``(component, operator)``.
        """
        p = len(chunk.core.values)
        gram, counts = np.zeros((p, len(self), len(self))), np.zeros(len(self))
        slopes = None if combined is None else np.zeros((p, len(self), p))
        for flat, weights in self._sampled(chunk):
            counts += flat[-1] @ weights
            # A few samples at a time, so that all the operators' rows stay in the
            # cache.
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
        """Yield ``F u`` and the sample weights, for each piece of a chunk's sampled slabs.

        They are ``(row, operator, sample)`` and ``(sample,)``. The rows of u are the
        components, and then a row that is 1 at complete samples.
        """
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
        """Yield the index of each run of sampled entries within a chunk's ``index``."""
        dim, chosen = self.sampled
        entries = index[dim][chosen[index[dim]]]
        if len(entries):
            for run in np.split(entries, np.flatnonzero(np.diff(entries) > 1) + 1):
                yield (*index[:dim], run, *index[dim + 1 :])


def _sample(shape: tuple[int, ...]) -> tuple[int, Bools]:
    """Choose the fixed sample of slabs, along time or, if that is short, along space.

    Return the dimension, and a mask of its chosen entries.
    """
    # Aim for six slabs or more, so that no one season or latitude sets the weights.
    # Sixteen time steps are enough to choose them from.
    dim = TIME if shape[TIME] >= min(16, shape[TIME + 1]) else TIME + 1
    size = math.prod(shape)
    slabs = np.arange(shape[dim]) // math.ceil(_SLAB * shape[dim] / size)
    share = max(ENOUGH / size, 6 / (slabs[-1] + 1))
    return dim, low_discrepancy(slabs) < share


def _pieces(tile: Tile) -> Iterator[Tile]:
    """Split a tile into pieces small enough to apply the operators within the cache."""
    # Three arrays share the cache: the piece, one operator's result and the kept ones.
    return tile.pieces(rows=3 * len(tile.u))


def _weighted(tile: Tile) -> Floats:
    """Return a tile's own samples times their weights, ``(row, time, *space)``."""
    weights: Floats | float = 1.0
    if tile.weights is not None:
        weights = tile.core_of(np.broadcast_to(tile.weights, tile.u.shape[1:]))
    return tile.own * weights

"""Products of a tile's rows, added up block by block."""

import itertools
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from xsbss._engine.partition import Partition
from xsbss._engine.source import Chunk
from xsbss._engine.tiles import Tile
from xsbss._geometry.operator import Terms
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints, Key

#: Each line is a call of BLAS. Shorter ones than this are joined first, by a copy.
SHORT_LINE = 48

#: Each box is a few calls of NumPy, which cost about as much as sorting this many
#: samples into their blocks does.
SMALL_BOX = 1024

#: Totals ``(block, row, row)`` to add to, a factor, and the right-hand rows.
Factor: TypeAlias = tuple[Floats, float, Floats]


class Boxes(NamedTuple):
    """A tile's own samples, cut into boxes that each lie within one block."""

    #: Along time and each space axis: where each box starts, and where the last ends.
    edges: list[Ints]
    #: For each box, its block's place among those of the chunk.
    places: Ints


class BlockProducts:
    """Adds products over the samples of a chunk's tiles to the totals of its blocks.

    ``compiled`` is the module of compiled loops, or None for NumPy alone.
    """

    def __init__(
        self, partition: Partition | None, chunk: Chunk, compiled: ModuleType | None
    ) -> None:
        self._partition, self._index, self._compiled = partition, chunk.index, compiled
        self._left, self._right, self._flat = Scratch(), Scratch(), Scratch()
        #: The blocks that the chunk reaches into; without a partition, the one.
        self.blocks = partition.met_by(chunk.index) if partition else np.arange(1)

    def of_kernels(self, out: Floats, tile: Tile, kernels: Sequence[Terms]) -> None:
        """Add ``Σᵢ Σⱼ f(i, j) uᵢ uⱼᵀ`` to ``out[block of i, kernel]``."""
        if loops := self._compiled:
            if loops.suits(tile, kernels, boxes := self._cut(tile)):
                loops.add_products(out, tile, kernels, boxes)
                return
        terms = [(out[:, k], term) for k, own in enumerate(kernels) for term in own]
        for piece in tile.pieces():
            factors = ((x, t.scale, piece.summed(t, reuse=True)) for x, t in terms)
            self.of_rows(piece, piece.own, factors)

    def of_rows(self, tile: Tile, left: Floats, factors: Iterable[Factor]) -> None:
        """Add ``Σᵢ leftᵢ rightᵢᵀ`` for each factor, whose rows the next may overwrite.

        Where the last row of ``left`` is 0, all of them must be.
        """
        places = [0]
        keys: list[Key] = [(...,)]
        if len(self.blocks) > 1:
            boxes = self._cut(tile)
            if 1 < boxes.places.size > left[0].size / SMALL_BOX:
                self._sorted(boxes, left, factors)
                return
            sides = (map(slice, edges[:-1], edges[1:]) for edges in boxes.edges)
            keys = [(..., *key) for key in itertools.product(*sides)]
            places = boxes.places.ravel().tolist()
        lefts = [left[key] for key in keys]
        lefts = [x.copy() if x.shape[-1] < SHORT_LINE else x for x in lefts]
        for out, scale, right in factors:
            for place, own, key in zip(places, lefts, keys, strict=True):
                out[place] += scale * cross(own, right[key])

    def _cut(self, tile: Tile) -> Boxes:
        if self._partition is None:
            edges = [np.array([0, len(index)]) for index in tile.index]
            return Boxes(edges, self.blocks.reshape([1] * len(edges)))
        edges, firsts = [], [np.array([tile.replicate])]
        for dim, index in enumerate(tile.index, start=1):
            index = np.maximum(index, self._index[dim][0])  # Empty slots go anywhere.
            starts = np.diff(self._partition.addends[dim][index], prepend=-1) != 0
            edges.append(np.flatnonzero(np.append(starts, True)))
            firsts.append(index[starts])
        return Boxes(edges, self.blocks.searchsorted(self._partition.blocks(firsts)[0]))

    def _sorted(self, boxes: Boxes, left: Floats, factors: Iterable[Factor]) -> None:
        """Sort the samples by block into runs of one length, for one batched product."""
        places = boxes.places
        for axis, edges in enumerate(boxes.edges):
            places = places.repeat(np.diff(edges), axis)
        samples = np.flatnonzero(left[-1])
        if not len(samples):
            return
        places = places.ravel()[samples]
        present, sizes = np.unique(places, return_counts=True)
        # At up to twice the mean size, filling up the runs at most triples the work,
        # and on a grid each block is one run.
        length = min(sizes.max(), 2 * len(samples) // len(sizes))
        runs = -(-sizes // length)
        ends = np.repeat(np.cumsum(sizes), runs * length - sizes)
        used = np.insert(np.ones(places.size, bool), ends, False).reshape(-1, length)
        order = np.zeros(used.shape, dtype=np.int64)
        order[used] = samples[np.argsort(places, kind="stable")]

        def in_runs(rows: Floats, scratch: Scratch) -> Floats:
            flat, out = self._flat(rows.shape), scratch((len(rows), *order.shape))
            flat[...] = rows
            flat.reshape(len(rows), -1).take(order, axis=1, out=out, mode="clip")
            return out.swapaxes(0, 1)

        left = in_runs(left, self._left)
        left *= used[:, None]
        rows = np.ones(len(used)), np.arange(len(used)), np.cumsum([0, *runs.tolist()])
        by_block = scipy.sparse.csr_array(rows)
        for out, scale, right in factors:
            products = left @ in_runs(right, self._right).mT
            sums = by_block @ products.reshape(len(used), -1)
            out[present] += scale * sums.reshape(-1, *products.shape[1:])


def cross(a: Floats, b: Floats) -> Floats:
    """Return ``Σ aᵢ bᵢᵀ`` over all axes but the first."""
    if a.shape[-1] < SHORT_LINE:
        return np.asarray(np.dot(a.reshape(len(a), -1), b.reshape(len(b), -1).T))
    inner = tuple(range(1, a.ndim - 1))
    left, right = a.transpose(*inner, 0, -1), b.transpose(*inner, -1, 0)
    if len(a) > 2 and a.ctypes.data == b.ctypes.data:
        # NumPy would call BLAS's symmetric product, which is slow on a few rows.
        top, bottom = left[..., :-1, :] @ right, left[..., -1:, :] @ right
        lines = np.concatenate([top, bottom], axis=-2)
    else:
        lines = left @ right
    return np.asarray(lines.reshape(-1, len(a), len(b)).sum(axis=0))

"""Summing the outer products of a tile's samples, separately for each block.

A tile's own samples are cut into *boxes* that each lie within one block. A *line* is a
row of samples along the last axis. The fastest way to multiply depends on the size of
the boxes and the length of their lines (docs/architecture.md, "A pass").
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy

from xsbss._caching import cached_property
from xsbss._engine import backend
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.source import Chunk
from xsbss._engine.tiles import Tile
from xsbss._geometry.axis import TIME, Window
from xsbss._geometry.operator import Terms
from xsbss._indexing import Index, as_slice
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints, Key

#: The shortest line that gets a BLAS call of its own. Shorter lines are first joined,
#: by a copy.
SHORT_LINE = 48

#: Boxes with fewer samples than this, on average, are handled by sorting the samples by
#: block. The few NumPy calls for a box cost about as much as sorting this many.
SMALL_BOX = 1024

#: One product to take: the totals ``(block, left row, right row)`` to add it to, a
#: scale to multiply it by, and the right-hand rows ``(right row, time, *core)``.
Factor: TypeAlias = tuple[Floats, float, Floats]


@dataclass(frozen=True, eq=False)
class Boxes:
    """A tile's own samples, cut into boxes that each lie within one block."""

    #: Along time and each space axis: where each box starts, and where the last ends.
    edges: list[Ints]
    #: Each box's *place*: the index of its block in ``BlockProducts.blocks``. The array
    #: has an axis for time and one for each space axis.
    places: Ints

    @cached_property
    def present(self) -> Ints:
        """The distinct places of the boxes, in increasing order."""
        return np.flatnonzero(np.bincount(self.places.ravel()))

    @cached_property
    def numbers(self) -> Ints:
        """Each box's index into :attr:`present`, in the shape of :attr:`places`."""
        return np.asarray(self.present.searchsorted(self.places))

    @cached_property
    def lines(self) -> tuple[Index, Floats]:
        """The index :attr:`present`, and a matrix that adds up lines by block.

        The edges along the last axis cut each line into segments. The matrix is
        ``(present block, segment)``, and 1 where the segment lies in the block. It
        lists the first segment of every line, then the second of every line, and so on.
        """
        places = self.places
        for axis, edges in enumerate(self.edges[:-1]):
            places = places.repeat(np.diff(edges), axis)
        members = np.moveaxis(places, -1, 0).ravel() == self.present[:, None]
        return as_slice(self.present), members.astype(float)


class BlockProducts:
    """Adds products over the samples of a chunk's tiles to the totals of its blocks."""

    def __init__(self, partition: Partition | None, chunk: Chunk) -> None:
        self._partition, self._chunk = partition, chunk
        self._left, self._right, self._flat = Scratch(), Scratch(), Scratch()
        #: Memory for a summand's own use. On a cluster, each new array costs page faults.
        self.spare = Scratch()
        self._window: Window | None = None
        self._in_space: list[tuple[Ints, Ints]] = []
        self._last: tuple[tuple[int, bytes], Boxes] | None = None
        #: The numbers of the blocks that the chunk overlaps, in increasing order.
        #: Without a partition there is only block 0.
        self.blocks = partition.met_by(chunk.index) if partition else np.arange(1)

    def of_kernels(self, out: Floats, tile: Tile, kernels: Sequence[Terms]) -> None:
        """Add ``Σᵢ Σⱼ f(i, j) uᵢ uⱼᵀ`` to ``out[block of i, kernel]``, for each kernel f.

        ``out`` is ``(block, kernel, row, row)``, and i runs over the tile's own
        samples. The compiled loops take the kernels that suit them, and BLAS takes the
        rest.
        """
        loops, shape = self._chunk.compiled, tile.own.shape[1:]
        if (
            loops
            and len(tile.u) <= backend.MOST_ROWS
            and shape[-1] >= SHORT_LINE
            and loops.suits(shape, (boxes := self._cut(tile)).places.shape)
        ):
            small = tuple(terms if loops.are_small(terms) else () for terms in kernels)
            if any(small):
                if small not in tile.prepared:
                    tile.prepared[small] = loops.StencilProducts(tile.window, small)
                with backend.or_numpy():
                    out[boxes.present] += tile.prepared[small](
                        tile.u, tile.slots, boxes.edges, boxes.numbers
                    )
                    kernels = [
                        () if x else own for x, own in zip(small, kernels, strict=True)
                    ]
        terms = [(out[:, k], term) for k, own in enumerate(kernels) for term in own]
        for piece in tile.pieces() if terms else ():
            factors = ((x, t.scale, piece.summed(t, reuse=True)) for x, t in terms)
            self.of_rows(piece, piece.own, factors)

    def of_rows(self, tile: Tile, left: Floats, factors: Iterable[Factor]) -> None:
        """Add ``scale * Σᵢ leftᵢ rightᵢᵀ`` to each block's totals, for each factor.

        ``left`` is ``(row, time, *core)``, at the tile's own samples. Where its last
        row is 0, all its rows must be. The factors are used one at a time, so each may
        overwrite the right-hand rows of the one before.
        """
        if len(self.blocks) == 1:
            own = _joined(left)
            for out, scale, right in factors:
                out[0] += scale * cross(own, right)
            return
        boxes = self._cut(tile)
        if boxes.places.shape[-1] * SHORT_LINE <= left.shape[-1]:
            _by_lines(boxes, left, factors)
        elif len(boxes.places) * SHORT_LINE <= left.shape[1]:
            # With a long record at few sites, make time the last axis to get long
            # lines.
            turned = ((out, x, _time_last(right)) for out, x, right in factors)
            edges = [*boxes.edges[1:], boxes.edges[0]]
            boxes = Boxes(edges, np.moveaxis(boxes.places, 0, -1))
            _by_lines(boxes, _time_last(left), turned)
        elif boxes.places.size > max(left[0].size / SMALL_BOX, 1):
            self._sorted(boxes, left, factors)
        else:
            _by_boxes(boxes, left, factors)

    def _cut(self, tile: Tile) -> Boxes:
        """Cut a tile's own samples into boxes at the edges of the blocks."""
        if self._partition is None:
            edges = [np.array([0, len(index)]) for index in tile.index]
            return Boxes(edges, self.blocks.reshape([1] * len(edges)))
        # The tiles of a window share their cuts in space, and often those in time too.
        if self._window is not tile.window:
            self._window, self._last = tile.window, None
            self._in_space = [
                self._cuts(*x) for x in enumerate(tile.index[1:], TIME + 1)
            ]
        key = tile.replicate, self._partition.addends[TIME][tile.times].tobytes()
        if self._last is None or self._last[0] != key:
            cuts = self._cuts(TIME, tile.times), *self._in_space
            edges, firsts = [x for x, _ in cuts], [x for _, x in cuts]
            blocks = self._partition.blocks([np.array([tile.replicate]), *firsts])[0]
            self._last = key, Boxes(edges, self.blocks.searchsorted(blocks))
        return self._last[1]

    def _cuts(self, dim: int, index: Ints) -> tuple[Ints, Ints]:
        """Find where the block changes along the entries ``index`` of one dimension.

        Return the boxes' edges, as indices into ``index``, and each box's first entry.
        """
        assert self._partition is not None
        # Empty slots (-1) hold zeros, so they may join any of the chunk's blocks.
        index = np.maximum(index, self._chunk.index[dim][0])
        addends = self._partition.addends[dim][index]
        edges = np.flatnonzero(np.r_[True, addends[1:] != addends[:-1], True])
        return edges, index[edges[:-1]]

    def _sorted(self, boxes: Boxes, left: Floats, factors: Iterable[Factor]) -> None:
        """Sort the samples by block, and take all their products in one batched call.

        The batch is made of runs of equal length. Each block fills one or more runs,
        and is padded with zeros.
        """
        places = boxes.places
        for axis, edges in enumerate(boxes.edges):
            places = places.repeat(np.diff(edges), axis)
        samples = np.flatnonzero(left[-1])
        if not len(samples):
            return
        places = places.ravel()[samples]
        present, sizes = np.unique(places, return_counts=True)
        # With runs of up to twice the mean block size, the padding at most triples the
        # work, and on a grid each block is one run.
        length = min(sizes.max(), 2 * len(samples) // len(sizes))
        runs = -(-sizes // length)
        ends = np.repeat(np.cumsum(sizes), runs * length - sizes)
        used = np.insert(np.ones(places.size, bool), ends, False).reshape(-1, length)
        order = np.zeros(used.shape, dtype=np.int64)
        order[used] = samples[np.argsort(places, kind="stable")]

        def in_runs(rows: Floats, scratch: Scratch) -> Floats:
            """Gather ``(row, time, *core)`` into ``(run, row, sample in the run)``."""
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


def _by_boxes(boxes: Boxes, left: Floats, factors: Iterable[Factor]) -> None:
    """Add the products to the totals with one call of :func:`cross` for each box."""
    sides = (map(slice, edges[:-1], edges[1:]) for edges in boxes.edges)
    keys: list[Key] = [(..., *key) for key in itertools.product(*sides)]
    lefts = [_joined(left[key]) for key in keys]
    for out, scale, right in factors:
        for place, own, key in zip(boxes.places.flat, lefts, keys, strict=True):
            out[place] += scale * cross(own, right[key])


def _by_lines(boxes: Boxes, left: Floats, factors: Iterable[Factor]) -> None:
    """Multiply all lines in one batch for each box along them, then add up by block."""
    present, members = boxes.lines
    parts = list(map(slice, boxes.edges[-1][:-1], boxes.edges[-1][1:]))
    lines = None
    for out, scale, right in factors:
        if lines is None or lines.shape[-1] != len(right):
            lines = np.empty((len(parts), *left.shape[1:-1], len(left), len(right)))
        for part, own in zip(parts, lines, strict=True):
            _line_products(left[..., part], right[..., part], own)
        sums = members @ lines.reshape(members.shape[1], -1)
        out[present] += scale * sums.reshape(-1, *out.shape[1:])


def _time_last(rows: Floats) -> Floats:
    """Copy ``(row, time, *core)`` to ``(row, *core, time)``."""
    return np.moveaxis(rows, 1, -1).copy()


def _joined(rows: Floats) -> Floats:
    """Make rows with short lines contiguous, so that :func:`cross` need not copy them."""
    return rows.copy() if rows.shape[-1] < SHORT_LINE else rows


def cross(a: Floats, b: Floats) -> Floats:
    """Return ``Σ aᵢ bᵢᵀ``, ``(row of a, row of b)``, for two arrays ``(row, ...)``."""
    if a.shape[-1] < SHORT_LINE:
        return np.asarray(np.dot(a.reshape(len(a), -1), b.reshape(len(b), -1).T))
    lines = np.empty((*a.shape[1:-1], len(a), len(b)))
    _line_products(a, b, lines)
    return np.asarray(lines.reshape(-1, len(a), len(b)).sum(axis=0))


def _line_products(a: Floats, b: Floats, out: Floats) -> None:
    """Set ``out[line]`` to ``a[:, line] @ b[:, line].T``, for every line.

    ``a`` and ``b`` are ``(row, ..., sample)``; ``out`` is
    ``(..., row of a, row of b)``.
    """
    inner = tuple(range(1, a.ndim - 1))
    left, right = a.transpose(*inner, 0, -1), b.transpose(*inner, -1, 0)
    if len(a) > 2 and a.ctypes.data == b.ctypes.data:
        # NumPy would call BLAS's symmetric product, which is slow on a few rows.
        np.matmul(left[..., :-1, :], right, out=out[..., :-1, :])
        np.matmul(left[..., -1:, :], right, out=out[..., -1:, :])
    else:
        np.matmul(left, right, out=out)

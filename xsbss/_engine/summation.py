"""The job that turns a chunk into sums, for the whole domain or for each block."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xsbss._engine.blocks.groups import Group
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.graph import Job
from xsbss._engine.products import BlockProducts
from xsbss._engine.source import Transform
from xsbss._engine.sums import BlockSums, Sums, rough_center, symmetric
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import Term, Terms
from xsbss._geometry.stencil import Stencil
from xsbss._indexing import broadcast_part
from xsbss._typing import Floats, Ints


class Summand(Protocol):
    """A set of matrices to sum over the samples; its length is their number.

    The first matrix is ``Σ w (x - center, 1)(x - center, 1)ᵀ``, as ``Sums`` requires.
    """

    @property
    def terms(self) -> Terms:
        """All the kernel terms that the matrices sum over. They determine the halo."""

    def __len__(self) -> int: ...

    def add(self, sums: Sums, tile: Tile, products: BlockProducts) -> None:
        """Add a tile's share to each block's products and norms in ``sums``.

        The tile may be changed in place.
        """


@dataclass(frozen=True, eq=False)
class Summation:
    """Sums a summand's matrices by block. Call it on a chunk, or run its job."""

    summand: Summand
    #: The blocks to sum separately. With None, the domain is a single block.
    partition: Partition | None = None
    #: Whether a block counts only the pairs that lie wholly inside it. Otherwise it
    #: counts all the pairs that start in it.
    confined: bool = False
    #: If given, only the pairs that have both their ends in this group are summed.
    group: Group | None = None

    def job(self, transform: Transform | None = None) -> Job[BlockSums | None]:
        """Return the job that takes these sums, after any ``transform`` of the data."""
        return Job(self, self.summand.terms, transform)

    def __call__(self, chunk: HaloChunk) -> BlockSums | None:
        """Return the sums of the blocks that have complete samples; None if none has."""
        center = rough_center(chunk.core)
        if center is None:
            return None
        products = BlockProducts(self.partition, chunk.core)
        blocks, size, rows = len(products.blocks), len(self.summand), len(center) + 1
        shapes = (blocks, size, rows, rows), (blocks, size - 1), (blocks,)
        sums = Sums(np.tile(center, (blocks, 1)), *(np.zeros(x) for x in shapes))
        itself = [(Term(Stencil.identity(chunk.space)),)]
        for tile in self._tiles(chunk, center):
            if tile.weights is not None and blocks == 1:
                sums.count[0] += tile.own[-1].sum()
            elif tile.weights is not None:
                ones = tile.with_rows(tile.u[-1:])
                products.of_kernels(sums.count[:, None, None, None], ones, itself)
            self.summand.add(sums, tile, products)
        count = sums.weight if chunk.core.weights is None else sums.count
        sums = replace(sums, products=symmetric(sums.products), count=count)
        return BlockSums(products.blocks[count > 0], sums[count > 0])

    def _tiles(self, chunk: HaloChunk, center: Floats) -> Iterator[Tile]:
        """Yield the chunk's tiles, with 0 at any sample that must not be paired."""
        terms, group = self.summand.terms, self.group
        if self.confined and self.partition:
            yield from self._confined_tiles(self.partition, chunk, center)
            return
        *others, last = chunk.core.index if group is None else _box_of(group, chunk)
        if self.partition and not chunk.space[-1].ordered and len(chunk.time) > 1:
            # Scattered sites can be loaded in any order, so make each block
            # contiguous. That copies the pairs, which one time would not repay.
            last = last[np.argsort(self.partition.addends[-1][last], kind="stable")]
        among = None if group is None else group.entries[TIME]
        for tile in chunk.tiles(terms, center, only=(*others, last), among=among):
            if group is not None:
                in_space = (span.index for span in tile.window)
                slots = np.array([tile.replicate]), tile.held, *in_space
                inside = broadcast_part(group.labels, slots)[0] == group.number
                if not inside.all():
                    tile.u[:, :-1] *= inside
            yield tile

    def _confined_tiles(
        self, partition: Partition, chunk: HaloChunk, center: Floats
    ) -> Iterator[Tile]:
        """Tile each block separately, and zero the samples outside it."""
        terms, addends = self.summand.terms, partition.addends
        pieces = [
            [held[addend[held] == a] for a in np.unique(addend[held])]
            for addend, held in zip(addends, chunk.core.index, strict=True)
        ]
        for block in itertools.product(*pieces):
            for tile in chunk.tiles(terms, center, only=block):
                slots = (tile.held, *(span.index for span in tile.window))
                for dim, index in enumerate(slots, start=1):
                    outside = addends[dim][index] != addends[dim][block[dim][0]]
                    tile.u[(slice(None),) * dim + (np.flatnonzero(outside),)] = 0
                yield tile


@dataclass(frozen=True, eq=False)
class GroupSummation:
    """Sums a summand's matrices by the blocks of each group, with no pair between groups."""

    summand: Summand
    groups: Sequence[Group]
    #: The source's shape, ``(replicate, time, *space)``.
    shape: tuple[int, ...]

    def __call__(self, chunk: HaloChunk) -> BlockSums | None:
        """Return the sums of the blocks that have complete samples; None if none has."""
        found = [
            Summation(self.summand, group.partition(self.shape), group=group)(chunk)
            for group in self.groups
            if all(map(len, _box_of(group, chunk)))
        ]
        if not (held := [sums for sums in found if sums is not None]):
            return None
        blocks = np.concatenate([x.blocks for x in held])
        return BlockSums(blocks, Sums.listed([x.sums for x in held]))


def _box_of(group: Group, chunk: HaloChunk) -> list[Ints]:
    """Return the chunk's entries, along each dimension, that cover its part of a group."""
    pairs = zip(chunk.core.index, group.entries, strict=True)
    box = [np.intersect1d(held, own, assume_unique=True) for held, own in pairs]
    for dim, axis in enumerate(chunk.space, TIME + 1):
        if axis.ordered and len(box[dim]):  # A tile skips no cell of a grid.
            box[dim] = np.arange(box[dim][0], box[dim][-1] + 1)
    return box

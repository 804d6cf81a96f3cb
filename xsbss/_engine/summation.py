"""From a chunk to its sums: over the whole domain, or for each block of it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xsbss._engine.blocks.partition import Partition
from xsbss._engine.graph import Job
from xsbss._engine.products import BlockProducts
from xsbss._engine.source import Transform
from xsbss._engine.sums import BlockSums, Sums, rough_center, symmetric
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.operator import Term, Terms
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Floats


class Summand(Protocol):
    """Some matrices to sum. The first is ``Σ w u uᵀ``."""

    @property
    def terms(self) -> Terms:
        """All that it sums over."""

    def __len__(self) -> int: ...

    def add(self, sums: Sums, tile: Tile, products: BlockProducts) -> None:
        """Add a tile's share to each block's products and norms. It may change the tile."""


@dataclass(frozen=True, eq=False)
class Summation:
    """Takes the sums of a summand. Call it on a chunk, or run its job."""

    summand: Summand
    #: Without one, the domain is a single block.
    partition: Partition | None = None
    #: Whether a block has only the pairs inside it, and not all that start in it.
    confined: bool = False

    def job(self, transform: Transform | None = None) -> Job[BlockSums | None]:
        """Return the pass that sums the variables, after any ``transform``."""
        return Job(self, self.summand.terms, transform)

    def __call__(self, chunk: HaloChunk) -> BlockSums | None:
        """Return the sums of the blocks that hold complete samples, if any do."""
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
        terms = self.summand.terms
        if not (self.confined and self.partition):
            *others, last = chunk.core.index
            if self.partition and not chunk.space[-1].ordered:
                # Listed sites can be loaded in any order, so each block is one run.
                last = last[np.argsort(self.partition.addends[-1][last], kind="stable")]
            yield from chunk.tiles(terms, center, only=(*others, last))
            return
        # Each block is tiled alone, and what lies around it is emptied.
        addends = self.partition.addends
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

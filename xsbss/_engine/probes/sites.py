"""The fixed sample of sites that a probe reads.

A probe answers a question about the data from a few of their series. The choice of
sites never depends on the chunks or on chance, so the answer repeats exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._indexing import spread_over
from xsbss._typing import Ints


@dataclass(frozen=True, eq=False)
class SiteSample:
    """A fixed sample of sites. The same place in two replicates counts as two sites."""

    #: The sites' indices: an array ``(site,)`` for the replicate, then one for each
    #: space axis.
    index: tuple[Ints, ...]

    @classmethod
    def spread(
        cls, shape: tuple[int, ...], most: int, among: Ints | None = None
    ) -> SiteSample:
        """Choose up to ``most`` sites, spread evenly over ``(replicate, *space)``.

        ``among`` may list the candidates, as flat indices into ``shape``.
        """
        flat = spread_over(math.prod(shape) if among is None else len(among), most)
        return cls(np.unravel_index(flat if among is None else among[flat], shape))

    def __len__(self) -> int:
        return len(self.index[0])

    def in_each(self, replicates: int) -> SiteSample:
        """Return a sample of the same places in every replicate, ordered by replicate."""
        places = (np.tile(entries, replicates) for entries in self.index[1:])
        return SiteSample((np.arange(replicates).repeat(len(self)), *places))

    def in_chunk(self, chunk: Chunk) -> tuple[Ints, tuple[Ints, ...]]:
        """Find the sampled sites that lie in a chunk.

        Return their indices in this sample, and their indices in the chunk: an array for
        the replicates, and one for each space axis.
        """
        replicates, _, *box = chunk.index
        ends = np.array([held[[0, -1]] for held in (replicates, *box)])
        sites, first, last = np.array(self.index), ends[:, :1], ends[:, 1:]
        here = np.flatnonzero(((sites >= first) & (sites <= last)).all(axis=0))
        return here, tuple((sites - first)[:, here])

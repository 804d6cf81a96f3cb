"""Vectors of random signs, for estimating traces.

Each sign comes from a hash of its sample's flat index, so the chunks do not affect it.
"""

from dataclasses import dataclass

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._indexing import slabs
from xsbss._typing import Array, Bools

#: The most vectors of signs, since each takes one bit of a sample's 64-bit hash.
MOST_VECTORS = 64

#: The increment of the random generator SplitMix64.
_INCREMENT = 0x9E3779B97F4A7C15
#: The shift and the multiplier of each round of SplitMix64's mixing function.
_MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
#: The number of samples hashed at a time, so that they stay in a core's L2 cache.
_SLAB = 2**14


@dataclass(frozen=True, eq=False)
class Signs:
    """Vectors of random signs, each with a +1 or a -1 at every sample of a source."""

    #: The source's shape, ``(replicate, time, *space)``.
    shape: tuple[int, ...]
    #: The number of vectors.
    vectors: int

    def of(self, chunk: Chunk, complete: Bools) -> Array:
        """Return a chunk's signs, ``(vector, *chunk.shape)``; NaN where not ``complete``."""
        strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        *across, along = np.ix_(
            *(i * n for i, n in zip(chunk.index, strides, strict=True))
        )
        # The generator's state is (flat index + 1) times the increment, modulo 2⁶⁴.
        lines = np.ravel(1 + sum(across)).astype(np.uint64)[:, None] * _INCREMENT
        along = along.ravel().astype(np.uint64) * _INCREMENT
        signs = np.empty((self.vectors, len(lines), len(along)), dtype=np.float32)
        for rows, columns in slabs(signs.shape[1:], _SLAB):
            bits = lines[rows] + along[columns]
            for shift, factor in _MIXING:
                bits ^= bits >> shift
                bits *= factor
            for i, vector in enumerate(signs):
                vector[rows, columns] = (bits >> i & 1).astype(np.int8) * 2 - 1
        signs = signs.reshape(-1, *chunk.shape)
        return signs if complete.all() else np.where(complete, signs, np.nan)

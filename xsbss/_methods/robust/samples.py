"""The samples as a robust fit sees them: in a frame, piece by piece, or a few of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._engine.tiles import HaloChunk
from xsbss._indexing import spread_over
from xsbss._messages import Message
from xsbss._typing import Floats

#: The samples kept in memory. They tell how the sums of all respond to within 1%.
KEPT = 2**15
#: With fewer times that many, passes are about as cheap as work on those.
WORTH_KEEPING = 16


class Samples(NamedTuple):
    """Values ``(row, n)`` and their weights. An incomplete sample has weight 0."""

    values: Floats
    weights: Floats

    @classmethod
    def share_of(cls, share: float, chunk: Chunk) -> list[Samples]:
        """Return about this share of a chunk's complete samples, spread over it."""
        size = chunk.values[0].size
        at = np.unravel_index(spread_over(size, round(share * size)), chunk.shape)
        values = chunk.samples_at(at)
        complete = np.isfinite(values).all(axis=0)
        return [cls(values[:, complete], chunk.sample_weights()[at][complete])]

    @classmethod
    def joined(cls, parts: list[Samples]) -> Samples | None:
        """Return some parts as one, unless they weigh nothing."""
        values, weights = map(np.hstack, zip(*parts, strict=True))
        return cls(values, weights) if weights.any() else None


class Frame(NamedTuple):
    """Coordinates ``y = matrix @ (x - center)``."""

    matrix: Floats
    center: Floats

    def of(self, samples: Samples) -> Samples:
        """Return samples in these coordinates."""
        values = self.matrix @ (samples.values - self.center[:, None])
        return Samples(values, samples.weights)

    def pieces(self, chunk: HaloChunk) -> Iterator[Samples]:
        """Do so for a chunk, in pieces that stay in the cache."""
        for tile in chunk.tiles((), self.center):
            if tile.weights is not None:
                tile.u[-1] *= tile.weights
            for piece in tile.pieces():
                u = piece.own.reshape(len(tile.u), -1)
                yield Samples(self.matrix @ u[:-1], u[-1])


def radii(y: Floats) -> Floats:
    """Return the samples' distances from the centre, as one row."""
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", y, y))[None])


def too_concentrated() -> ValueError:
    """Return the refusal of data that have no shape or no scale."""
    return ValueError(
        Message(
            "{robust=} finds no shape, because too many samples share one value of a "
            "variable, as rainfall does at 0. Leave that variable out with "
            "{variables=}, or fit without {robust=}."
        )
    )

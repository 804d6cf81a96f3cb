"""Read samples for a robust fit: in whitened coordinates, or as a subset in memory."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._engine.tiles import HaloChunk
from xsbss._indexing import spread_over
from xsbss._messages import Message
from xsbss._typing import Floats

#: How many samples to keep in memory. So many predict to within 1% how the sums over
#: all the data respond to a change of location or shape.
KEPT = 2**15
#: Samples are kept only if the data have at least this many times ``KEPT``. With fewer,
#: a pass costs about as much as the work on the kept samples.
WORTH_KEEPING = 16


class Samples(NamedTuple):
    """Values ``(row, sample)`` and weights ``(sample,)``, which are 0 if incomplete."""

    values: Floats
    weights: Floats

    @classmethod
    def share_of(cls, share: float, chunk: Chunk) -> list[Self]:
        """Pick about ``share`` of a chunk's complete samples, spread evenly over it.

        The result is a list of one item, so that adding chunks' results collects them.
        """
        size = chunk.values[0].size
        at = np.unravel_index(spread_over(size, round(share * size)), chunk.shape)
        values = chunk.samples_at(at)
        complete = np.isfinite(values).all(axis=0)
        return [cls(values[:, complete], chunk.sample_weights()[at][complete])]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self | None:
        """Concatenate the samples of several chunks; None if all their weights are 0."""
        values, weights = map(np.hstack, zip(*parts, strict=True))
        return cls(values, weights) if weights.any() else None


class Frame(NamedTuple):
    """A system of coordinates ``y = matrix @ (x - center)``."""

    #: ``(direction, variable)``.
    matrix: Floats
    center: Floats

    def of(self, samples: Samples) -> Samples:
        """Transform samples of the variables into these coordinates."""
        values = self.matrix @ (samples.values - self.center[:, None])
        return Samples(values, samples.weights)

    def pieces(self, chunk: HaloChunk) -> Iterator[Samples]:
        """Yield a chunk's samples in these coordinates, in pieces that fit the cache."""
        for tile in chunk.tiles((), self.center):
            if tile.weights is not None:
                tile.u[-1] *= tile.weights
            for piece in tile.pieces():
                u = piece.own.reshape(len(tile.u), -1)
                yield Samples(self.matrix @ u[:-1], u[-1])


def radii(y: Floats) -> Floats:
    """Return the Euclidean norms of samples ``(direction, ...)``, as ``(1, ...)``."""
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", y, y))[None])


def too_concentrated() -> ValueError:
    """Build the error for data with so many equal values that they have no shape or scale."""
    return ValueError(
        Message(
            "{robust=} finds no shape, because too many samples share one value of a "
            "variable, as rainfall does at 0. Leave that variable out with "
            "{variables=}, or fit without {robust=}."
        )
    )

"""The sums over pairs of samples, in a form that can be merged and centred later."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy

from xsbss._engine.source import Chunk
from xsbss._indexing import low_discrepancy
from xsbss._typing import Array, Bools, Floats, Ints

#: The number of samples whose median is a chunk's rough centre. A few suffice, since
#: the centre need only lie among the data.
_CENTER_SAMPLE = 256


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums ``Σ f(i, j) uᵢ uⱼᵀ`` for each kernel f, with ``u = √w (x - center, 1)``.

    Here x is a sample of p variables, and w is its weight. The last row and column hold
    the marginal sums, so a change of centre is a small linear map (docs/methods.md,
    "Sums in one pass"). Every array may have leading batch dimensions.
    """

    #: ``(..., p)``: the centre about which the sums are taken; any point near the data.
    center: Floats
    #: ``(..., 1 + kernel, p + 1, p + 1)``: the sums, which are symmetric. The first
    #: pairs each sample with itself, and gives the covariance.
    products: Floats
    #: ``(..., kernel)``: each kernel's squared norm, ``Σ f² wᵢ wⱼ``.
    norms: Floats
    #: ``(...)``: the number of complete samples.
    count: Floats

    @property
    def weight(self) -> Floats:
        """The total weight of the complete samples, ``(...)``."""
        return self.products[..., 0, -1, -1]

    @property
    def mean(self) -> Floats:
        """The weighted mean, ``(..., p)``; the centre where the total weight is 0."""
        return self.center + self._drift

    @property
    def _drift(self) -> Floats:
        """The weighted mean less the centre, ``(..., p)``."""
        weight = np.where(self.weight > 0, self.weight, 1.0)
        return self.products[..., 0, -1, :-1] / weight[..., None]

    def about(self, center: Floats) -> Sums:
        """Return the sums as if they had been taken about ``center``."""
        products = self._moved(center - self.center)
        center = np.broadcast_to(center, self.center.shape)
        return Sums(center, products, self.norms, self.count)

    def centred(self) -> Floats:
        """Return :attr:`products` about the mean.

        This is more exact than ``about(mean)``, since adding a large centre would round
        the mean.
        """
        return self._moved(self._drift)

    def _moved(self, by: Floats) -> Floats:
        """Return :attr:`products` about ``center + by``."""
        products = self.products.copy()
        products[..., :-1, :] -= by[..., None, :, None] * products[..., -1:, :]
        products[..., :, :-1] -= by[..., None, None, :] * products[..., :, -1:]
        return products

    def mapped(self, matrix: Floats) -> Sums:
        """Return the sums of the variables ``matrix @ x``, for a matrix ``(row, p)``."""
        change = scipy.linalg.block_diag(matrix, 1)
        products = change @ self.products @ change.T
        return Sums(self.center @ matrix.T, products, self.norms, self.count)

    def of_kernels(self, kept: Bools) -> Sums:
        """Select the sums of the kernels where the mask ``kept``, ``(kernel,)``, is true."""
        products = self.products[..., np.append(True, kept), :, :]
        return Sums(self.center, products, self.norms[..., kept], self.count)

    def __add__(self, other: Sums) -> Sums:
        # The joint mean as centre keeps the sums small, so that nothing cancels.
        total = self.weight + other.weight
        share = (other.weight / np.where(total > 0, total, 1.0))[..., None]
        center = self.mean * (1 - share) + other.mean * share
        return Sums(
            center=center,
            products=self.about(center).products + other.about(center).products,
            norms=self.norms + other.norms,
            count=self.count + other.count,
        )

    def __getitem__(self, key: Array | int) -> Sums:
        return Sums(*(getattr(self, item.name)[key] for item in fields(self)))

    @classmethod
    def listed(cls, batches: Sequence[Sums]) -> Sums:
        """Put several batches of sums end to end."""
        names = [item.name for item in fields(cls)]
        return cls(*(np.concatenate([getattr(x, n) for x in batches]) for n in names))

    def combined(self, counts: Array) -> Sums:
        """Add up a batch of sums in several ways, and return the batch of totals.

        ``counts`` is ``(total, batch)``: how often each item enters each total.
        """
        center = self.center[np.argmax(self.weight)]
        products = counts @ self.about(center).products.reshape(len(self.count), -1)
        products = products.reshape(-1, *self.products.shape[1:])
        centers = np.tile(center, (len(products), 1))
        return Sums(centers, products, counts @ self.norms, counts @ self.count)

    def total(self) -> Sums:
        """Add up a batch of sums."""
        return self.combined(np.ones((1, len(self.count))))[0]


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Separate sums for some of the domain's blocks. Adding two merges them by block."""

    #: ``(block,)``: the blocks' numbers, in increasing order.
    blocks: Ints
    #: The blocks' sums, as a batch in the same order.
    sums: Sums

    def total(self) -> Sums:
        """Return the sums over the whole domain."""
        return self.sums.total()

    def __add__(self, other: BlockSums) -> BlockSums:
        blocks, first = np.unique(np.append(self.blocks, other.blocks), True)
        _, ours, theirs = np.intersect1d(self.blocks, other.blocks, True, True)
        shared = self.sums[ours] + other.sums[theirs]

        def joined(name: str) -> Floats:
            both = getattr(self.sums, name), getattr(other.sums, name)
            result = np.concatenate(both)[first]
            result[np.searchsorted(blocks, self.blocks[ours])] = getattr(shared, name)
            return np.asarray(result)

        return BlockSums(blocks, Sums(*(joined(item.name) for item in fields(Sums))))


def membership(labels: Ints, count: int) -> Array:
    """Return the sparse matrix ``(label, item)`` that adds up items by their ``labels``.

    ``labels`` is ``(item,)``, with values from 0 up to ``count - 1``.
    """
    entries = np.ones(len(labels)), labels, np.arange(len(labels) + 1)
    matrix: Array = scipy.sparse.csc_array(entries, shape=(count, len(labels))).tocsr()
    return matrix


def symmetric(matrices: Floats) -> Floats:
    """Return ``(M + Mᵀ) / 2`` for each matrix M along the last two axes."""
    return (matrices + matrices.mT) / 2


def rough_center(chunk: Chunk) -> Floats | None:
    """Return each variable's median over a few complete samples, ``(variable,)``.

    Return None if the chunk has no complete sample.
    """
    size = chunk.values[0].size
    flat = (low_discrepancy(np.arange(_CENTER_SAMPLE)) * size).astype(np.int64)
    sample = _complete_at(chunk, flat)
    if not sample.size:
        flat = np.flatnonzero(chunk.complete())
        sample = _complete_at(chunk, flat[:: len(flat) // _CENTER_SAMPLE + 1])
    return np.sort(sample)[:, sample.shape[1] // 2] if sample.size else None


def _complete_at(chunk: Chunk, flat: Ints) -> Floats:
    """Return the complete samples among some flat indices, ``(variable, sample)``."""
    sample = chunk.samples_at(np.unravel_index(flat, chunk.shape))
    return np.asarray(sample[:, np.isfinite(sample).all(axis=0)])

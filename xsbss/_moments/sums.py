"""Sums over pairs that can be merged and centred afterwards, without loss."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from xsbss._moments.source import Block, golden
from xsbss._typing import Array, Floats, Ints

_CENTER_SAMPLE = 256


@dataclass(frozen=True, eq=False)
class Sums:
    """``Σ f uᵢ uⱼᵀ`` for each kernel f, where ``u = √w (x - center, 1)``.

    The last row and column hold the marginal sums, so a change of centre is a
    small linear map. Every array may have leading batch dimensions.
    """

    #: ``(..., p)``: any point near the data.
    center: Floats
    #: ``(..., 1 + kernels, p + 1, p + 1)``, symmetric. The first is over i = j.
    products: Floats
    #: ``(..., kernels)``: ``Σ f² wᵢ wⱼ``.
    norms: Floats
    #: ``(...)``: complete samples.
    count: Floats

    @property
    def weight(self) -> Floats:
        """``Σ w`` over complete samples."""
        return self.products[..., 0, -1, -1]

    @property
    def mean(self) -> Floats:
        """The weighted mean; the centre where there is no weight."""
        return self.center + self._drift

    @property
    def _drift(self) -> Floats:
        weight = np.where(self.weight > 0, self.weight, 1.0)
        return self.products[..., 0, -1, :-1] / weight[..., None]

    def about(self, center: Floats) -> Sums:
        """Return the sums as if they had been taken about ``center``."""
        products = self._moved(center - self.center)
        center = np.broadcast_to(center, self.center.shape)
        return Sums(center, products, self.norms, self.count)

    def centred(self) -> Floats:
        """Return the products about the mean, which a large centre does not round."""
        return self._moved(self._drift)

    def _moved(self, by: Floats) -> Floats:
        products = self.products.copy()
        products[..., :-1, :] -= by[..., None, :, None] * products[..., -1:, :]
        products[..., :, :-1] -= by[..., None, None, :] * products[..., :, -1:]
        return products

    def __add__(self, other: Sums) -> Sums:
        # The joint mean as centre keeps the sums small, so that nothing cancels.
        total = self.weight + other.weight
        share = (other.weight / np.where(total > 0, total, 1.0))[..., None]
        center = self.mean * (1 - share) + other.mean * share
        products = self.about(center).products + other.about(center).products
        return Sums(
            center, products, self.norms + other.norms, self.count + other.count
        )

    def __getitem__(self, key: Array | int) -> Sums:
        return Sums(*(getattr(self, item.name)[key] for item in fields(self)))

    def combined(self, counts: Array) -> Sums:
        """Add up a batch of sums, once for each row of ``counts``."""
        center = np.broadcast_to(
            self.center[0], (counts.shape[0], self.center.shape[1])
        )
        products = counts @ self.about(self.center[0]).products.reshape(
            len(self.count), -1
        )
        products = products.reshape(-1, *self.products.shape[1:])
        return Sums(center, products, counts @ self.norms, counts @ self.count)


@dataclass(frozen=True, eq=False)
class CellSums:
    """Sums for each of some numbered cells of the domain."""

    #: Increasing.
    cells: Ints
    sums: Sums

    def __add__(self, other: CellSums) -> CellSums:
        cells = np.union1d(self.cells, other.cells)
        return CellSums(cells, self._on(cells) + other._on(cells))

    def _on(self, cells: Ints) -> Sums:
        at = np.searchsorted(cells, self.cells)

        def spread(array: Floats) -> Floats:
            result = np.zeros((len(cells), *array.shape[1:]))
            result[at] = array
            return result

        return Sums(*(spread(getattr(self.sums, item.name)) for item in fields(Sums)))


def symmetric(matrices: Floats) -> Floats:
    """Return the symmetric part of each matrix."""
    return (matrices + matrices.mT) / 2


def rough_center(block: Block) -> Floats | None:
    """Return a point amid the block's complete samples, or None if it has none."""
    size = block.values[0].size
    flat = (golden(np.arange(_CENTER_SAMPLE)) * size).astype(np.int64)
    sample = _complete_at(block, flat)
    if not sample.size:
        flat = np.flatnonzero(block.complete())
        sample = _complete_at(block, flat[:: len(flat) // _CENTER_SAMPLE + 1])
    return np.sort(sample)[:, sample.shape[1] // 2] if sample.size else None


def _complete_at(block: Block, flat: Ints) -> Floats:
    at = np.unravel_index(flat, block.shape)
    sample = np.array([variable[at] for variable in block.values], dtype=float)
    return np.asarray(sample[:, np.isfinite(sample).all(axis=0)])

"""Scatters: from the samples of a block to sums, and from sums to matrices."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsbss._moments.backend import NUMPY, Backend
from xsbss._moments.sums import Sums, rough_center, symmetric
from xsbss._moments.tiles import Patch, Tile, cross
from xsbss._neighbours.axis import Axis
from xsbss._neighbours.operator import Pairing, Term, Terms
from xsbss._neighbours.stencil import Stencil
from xsbss._typing import Floats


@dataclass(frozen=True)
class Scatter:
    """A kind of local covariance matrix."""

    #: What to divide the sums by, given the sample count n and ``Σ f²``.
    divisor: Callable[[Floats, Floats], Floats]
    #: Whether it sums ``(xᵢ - xⱼ)(xᵢ - xⱼ)ᵀ``, so that smooth fields score low.
    differences: bool = False

    def divisors(self, sums: Sums) -> Floats:
        """Return ``(..., kernels)``: what turns each kernel's sum into its matrix."""
        n = sums.count[..., None]
        mean_weight = sums.weight[..., None] / n
        return mean_weight * self.divisor(n, sums.norms / mean_weight**2)

    def matrices(
        self, sums: Sums, center: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the covariance and the local covariances, by default about the mean."""
        products = sums.centred() if center is None else sums.about(center).products
        covariance = products[..., 0, :-1, :-1] / sums.weight[..., None, None]
        divisors = self.divisors(sums)[..., None, None]
        # A kernel without pairs has a matrix of zeros.
        local = products[..., 1:, :-1, :-1] / np.where(divisors > 0, divisors, np.inf)
        return covariance, local


def _root_of_product(n: Floats, norms: Floats) -> Floats:
    return np.sqrt(n * np.maximum(norms, 0))


def _count(n: Floats, norms: Floats) -> Floats:
    return np.broadcast_to(n, norms.shape)


SCATTERS = {
    "normalized": Scatter(_root_of_product),
    "plain": Scatter(_count),
    "difference": Scatter(_count, differences=True),
}


@dataclass(frozen=True, eq=False)
class Summation:
    """Takes the sums of a scatter for some kernels. Call it on a patch."""

    itself: Terms
    pairings: tuple[Pairing, ...]
    differences: bool
    backend: Backend

    @classmethod
    def of(
        cls,
        space: Sequence[Axis],
        pairings: Iterable[Pairing],
        scatter: Scatter,
        backend: Backend = NUMPY,
    ) -> Summation:
        """Prepare for sums over all pairs, in which each pair need be met only once."""
        if not scatter.differences:
            pairings = (pairing.folded() for pairing in pairings)
        itself = (Term(Stencil.identity(space)),)
        return cls(itself, tuple(pairings), scatter.differences, backend)

    @cached_property
    def terms(self) -> Terms:
        """All that it sums over."""
        return tuple(term for pairing in self.pairings for term in pairing.all_terms)

    def __call__(self, patch: Patch) -> Sums | None:
        """Return the sums of the patch's block, or None if it has no samples."""
        center = rough_center(patch.block)
        if center is None:
            return None
        tiles = patch.tiles(self.terms, center, subtract=self.backend.subtract)
        return self.over(tiles, center)

    def over(self, tiles: Iterable[Tile], center: Floats) -> Sums:
        """Return the sums of some tiles about ``center``."""
        kernels = [self.itself, *(pairing.terms for pairing in self.pairings)]
        products = np.zeros((len(kernels), len(center) + 1, len(center) + 1))
        norms, count = np.zeros(len(self.pairings)), 0.0
        for tile in tiles:
            count += tile.own[-1].sum()
            tile.weigh()
            part = self.backend.products(tile, kernels)
            norms += self._norms(tile, part[1:, -1, -1])
            if self.differences:
                part[1:] = 2 * (self._by_degree(tile) - part[1:])
            products += part
        return Sums(center, symmetric(products), norms, np.array(count))

    def _norms(self, tile: Tile, pair_weights: Floats) -> Floats:
        """Return ``Σ f² wᵢ wⱼ``, which ``Σ f √(wᵢ wⱼ)`` often already is."""
        norms = pair_weights.copy()
        pending = {
            k: pairing.terms if pairing.squared is None else pairing.squared
            for k, pairing in enumerate(self.pairings)
            if pairing.squared is not None or tile.weights is not None
        }
        if pending:
            weights = tile.with_rows(tile.u[-1:] ** 2)
            sums = self.backend.products(weights, list(pending.values()))
            norms[list(pending)] = sums[:, 0, 0]
        return norms

    def _by_degree(self, tile: Tile) -> Floats:
        """Return ``Σᵢ (Σⱼ f √(wᵢ wⱼ)) xᵢ xᵢᵀ`` for each kernel."""
        total = np.zeros((len(self.pairings), len(tile.u), len(tile.u)))
        for piece in tile.pieces():
            own, roots = piece.own, piece.with_rows(piece.u[-1:])
            unweighted = own / np.where(own[-1] > 0, own[-1], 1.0)
            for product, pairing in zip(total, self.pairings, strict=True):
                product += cross(own, unweighted * roots.neighbours(pairing.terms))
        return total

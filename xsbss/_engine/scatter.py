"""The kinds of local covariance matrix that ``scatter=`` chooses between.

A *scatter* says what to sum over a kernel's pairs, and how the sums become matrices.
The formulas are in docs/methods.md, "Local covariances". "normalized" is equation 16 of
Muehlmann and others (2023), and "plain" is M(f) of Bachoc and others (2020).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.products import BlockProducts
from xsbss._engine.sums import Sums
from xsbss._engine.tiles import Tile
from xsbss._geometry.axis import Axis
from xsbss._geometry.operator import KernelOperator, Term, Terms, terms_of
from xsbss._geometry.stencil import Stencil
from xsbss._typing import Floats


@dataclass(frozen=True)
class Scatter:
    """A kind of local covariance matrix."""

    #: Whether it divides by ``√(n Σ f²)``, and not by the sample count n.
    normalized: bool = False
    #: Whether it sums ``(xᵢ - xⱼ)(xᵢ - xⱼ)ᵀ``, so that smooth fields score low.
    differences: bool = False

    def summand(
        self, space: Sequence[Axis], operators: Sequence[KernelOperator], *, fold: bool
    ) -> PairProducts:
        """Return the summand that takes this scatter's sums for the given kernels.

        With ``fold``, each pair may be visited once, from either of its samples, and
        counted twice. That is faster and gives the same total. The blocks' sums differ
        only by the pairs that straddle two blocks.
        """
        itself = (Term(Stencil.identity(space)),)
        if self.differences:
            return PairDifferences(itself, operators, fold)
        return PairProducts(itself, [f.folded() if fold else f for f in operators])

    def divisors(self, sums: Sums) -> Floats:
        """Return the divisor of each kernel's sum, ``(..., kernel)``."""
        # Both divisors scale with the weights as the sums do, so that scale cancels.
        if not self.normalized:
            return np.broadcast_to(sums.weight[..., None], sums.norms.shape)
        return np.sqrt(sums.count[..., None] * np.maximum(sums.norms, 0))

    def matrices(
        self, sums: Sums, center: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Turn sums into matrices about ``center``, or by default about the mean.

        Return the covariance ``(..., p, p)`` and the local covariances
        ``(..., kernel, p, p)``.
        """
        products = sums.centred() if center is None else sums.about(center).products
        covariance = products[..., 0, :-1, :-1] / sums.weight[..., None, None]
        divisors = self.divisors(sums)[..., None, None]
        # A kernel without pairs has a matrix of zeros.
        local = products[..., 1:, :-1, :-1] / np.where(divisors > 0, divisors, np.inf)
        return covariance, local


SCATTERS = {
    "normalized": Scatter(normalized=True),
    "plain": Scatter(),
    "difference": Scatter(differences=True),
}


@dataclass(frozen=True, eq=False)
class PairProducts:
    """The ``Summand`` of ``Σ f uᵢ uⱼᵀ`` and ``Σ f² wᵢ wⱼ``, for each kernel f."""

    #: The identity kernel, which pairs each sample with itself.
    itself: Terms
    operators: Sequence[KernelOperator]

    #: The factor on each kernel's products.
    scale = 1

    @cached_property
    def kernels(self) -> list[Terms]:
        """The terms of each matrix: the identity, then each kernel times ``scale``."""
        own = (f.terms for f in self.operators)
        scaled = (tuple(replace(t, scale=self.scale * t.scale) for t in f) for f in own)
        return [self.itself, *scaled]

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.operators)

    def __len__(self) -> int:
        return 1 + len(self.operators)

    def add(self, sums: Sums, tile: Tile, products: BlockProducts) -> None:
        tile.weigh()
        before = sums.products[:, 1:, -1, -1].copy()
        products.of_kernels(sums.products, tile, self.kernels)
        # Without weights, the last entry Σ f is already Σ f² if f is 0 or 1.
        known = [f.squared is None and tile.weights is None for f in self.operators]
        sums.norms[...] += known * (sums.products[:, 1:, -1, -1] - before) / self.scale
        if not all(known):
            pairs = zip(self.operators, known, strict=True)
            squares = [() if skip else f.squared or f.terms for f, skip in pairs]
            weights = tile.with_rows(
                np.square(tile.u[-1:], out=products.spare(tile.u[-1:].shape))
            )
            products.of_kernels(sums.norms[..., None, None], weights, squares)


@dataclass(frozen=True, eq=False)
class PairDifferences(PairProducts):
    """The ``Summand`` of ``Σ f (xᵢ - xⱼ)(xᵢ - xⱼ)ᵀ``, for each kernel f.

    The square is expanded. The base class sums the cross term, -2 xᵢ xⱼᵀ, and this
    class adds xᵢ xᵢᵀ and xⱼ xⱼᵀ.
    """

    #: Whether xᵢ xᵢᵀ may stand in for xⱼ xⱼᵀ, as it can in a sum over all pairs.
    fold: bool
    scale = -2

    def add(self, sums: Sums, tile: Tile, products: BlockProducts) -> None:
        x = tile.u if tile.weights is None else tile.u.copy()
        super().add(sums, tile, products)
        kernels = [f.terms for f in self.operators]
        outs = list(zip(sums.products.swapaxes(0, 1)[1:], kernels, strict=True))
        for piece in tile.pieces():
            own, roots = piece.core_of(x), piece.with_rows(tile.u[-1:])
            near = ((out, 1 + self.fold, own * roots.neighbours(f)) for out, f in outs)
            products.of_rows(piece, piece.own, near)
        for a in () if self.fold else range(len(x)):
            # Row a of xⱼ xⱼᵀ, up to the diagonal. The entries below the diagonal count
            # twice, since taking the symmetric part later halves them.
            squares = tile.u[a] * x[: a + 1]
            squares[a] /= 2
            for piece in tile.with_rows(squares).pieces():
                key = np.s_[:, a : a + 1, : a + 1]
                far = ((o[key], 2, piece.neighbours(f, reuse=True)) for o, f in outs)
                products.of_rows(piece, piece.core_of(tile.u[-1:]), far)

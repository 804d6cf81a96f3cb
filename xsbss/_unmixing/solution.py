"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsbss._moments.source import Block
from xsbss._typing import Floats
from xsbss._unmixing.whitening import deviations


@dataclass(frozen=True, eq=False)
class Solution:
    """An unmixing matrix W and the matrices that it was found from.

    Every array may have leading batch dimensions.
    """

    unmixing: Floats
    center: Floats
    covariance: Floats
    #: ``(..., matrix, component, component)``: ``W M Wᵀ``.
    diagonalised: Floats

    @classmethod
    def of(
        cls, unmixing: Floats, center: Floats, covariance: Floats, local: Floats
    ) -> Solution:
        """Express local covariances of the variables in terms of the components."""
        w = unmixing[..., None, :, :]
        return cls(unmixing, center, covariance, w @ local @ w.mT)

    @property
    def eigenvalues(self) -> Floats:
        """``(..., matrix, component)``."""
        return np.asarray(np.einsum("...ii->...i", self.diagonalised))

    @property
    def strength(self) -> Floats:
        """``(..., component)``."""
        return np.asarray((self.eigenvalues**2).sum(axis=-2))

    @property
    def mixing(self) -> Floats:
        """``(..., variable, component)``: W's inverse, or a regression if it has none."""
        along = self.unmixing @ self.covariance
        return np.linalg.solve(along @ self.unmixing.mT, along).mT

    @property
    def correlation(self) -> Floats:
        """``(..., variable, component)``."""
        scale = deviations(self.covariance)[..., None]
        return self.covariance @ self.unmixing.mT / scale

    def to_latent(self, block: Block) -> Block:
        """Replace a block's variables by the components."""
        return block.with_values(block.mapped(self.unmixing, self.center))

    def mixed(self, matrix: Floats) -> Solution:
        """Return the solution whose components are ``matrix`` times these."""
        m = matrix[..., None, :, :]
        diagonalised = m @ self.diagonalised @ m.mT
        return replace(self, unmixing=matrix @ self.unmixing, diagonalised=diagonalised)

    def canonical(self, *, ascending: bool = False) -> Solution:
        """Order components by strength, and make each one's main loading positive."""
        order = np.argsort(
            self.strength if ascending else -self.strength, kind="stable"
        )
        size = np.abs(self.correlation)
        # The first variable wins a tie, so that rounding cannot flip a sign.
        main = np.argmax(size >= size.max(axis=0) * (1 - 1e-9), axis=0)
        signs = np.sign(self.correlation[main, np.arange(len(main))])
        return self.mixed(np.diag(signs)[order])

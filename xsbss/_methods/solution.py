"""The result of every method: an unmixing matrix, and the matrices it diagonalises."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsbss._checks import warn
from xsbss._engine.running.threads import one_blas_thread
from xsbss._engine.source import Chunk
from xsbss._messages import Message
from xsbss._methods import joint_diagonalisation as joint
from xsbss._methods.whitening import deviations, whitener
from xsbss._typing import Bools, Floats, Ints

#: The least eigenvalue that the components' correlation matrix may have. Two components
#: that correlate by 0.95, and so reach it, are one field found twice.
LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True, eq=False)
class Solution:
    """An unmixing matrix W, and the covariances from which it was found.

    The components are ``W @ (x - center)``. The arrays may have leading batch
    dimensions, such as one solution for each resample.
    """

    #: ``(..., component, variable)``: W.
    unmixing: Floats
    #: ``(variable,)``: the point that is subtracted before unmixing.
    center: Floats
    #: ``(..., variable, variable)``.
    covariance: Floats
    #: ``(..., matrix, component, component)``: ``W M Wᵀ`` for each local covariance M.
    diagonalised: Floats
    #: ``(matrix,)``: how far subtracting a baseline shifts white noise's eigenvalues.
    noise: Floats | float = 0.0

    @classmethod
    def of(
        cls, unmixing: Floats, center: Floats, covariance: Floats, local: Floats
    ) -> Solution:
        """Build a solution from local covariances ``(..., matrix, variable, variable)``."""
        w = unmixing[..., None, :, :]
        return cls(unmixing, center, covariance, w @ local @ w.mT)

    @classmethod
    def whitened(
        cls, center: Floats, covariance: Floats, local: Floats, rank: int
    ) -> Solution:
        """Return the ``rank`` leading principal components, whitened but not yet rotated."""
        return cls.of(whitener(covariance, rank), center, covariance, local)

    def rotated(self, tolerance: float | None = None) -> Solution:
        """Rotate the components to diagonalise all the matrices jointly.

        By default this runs to full precision, and warns if it does not converge.
        Resamples pass a looser ``tolerance``, and get no warning.
        """
        if tolerance is not None:
            return self.mixed(joint.diagonalise(self.diagonalised, tolerance).rotation)
        with one_blas_thread():  # The matrices are too small to gain from more.
            rotation, residual = joint.diagonalise(self.diagonalised)
        # A residual that is small enough for a resample changes no result.
        if residual > joint.RESAMPLE_TOLERANCE:
            warn(
                Message(
                    "The joint diagonalisation did not converge in {sweeps} sweeps: "
                    "the residual is {residual:.1e}. Components of similar strength "
                    "may be mixed; try other kernels, or fewer components with {rank=}.",
                    sweeps=joint.MOST_SWEEPS,
                    residual=residual,
                )
            )
        return self.mixed(rotation)

    @property
    def eigenvalues(self) -> Floats:
        """The diagonals of ``W M Wᵀ``, ``(..., matrix, component)``.

        They are equation 21 of Muehlmann and others (2023).
        """
        return np.asarray(np.einsum("...ii->...i", self.diagonalised))

    @property
    def strength(self) -> Floats:
        """The sum of squared eigenvalues, each less ``noise``: ``(..., component)``."""
        beyond_noise = self.eigenvalues - np.reshape(self.noise, (-1, 1))
        return np.asarray((beyond_noise**2).sum(axis=-2))

    @property
    def mixing(self) -> Floats:
        """The mixing matrix, ``(..., variable, component)``.

        It is the regression of the variables on the components, which is W's inverse if
        W is square.
        """
        along = self.unmixing @ self.covariance
        return np.linalg.solve(along @ self.unmixing.mT, along).mT

    @property
    def correlation(self) -> Floats:
        """The variables' correlations with the components, ``(..., variable, component)``."""
        scale = deviations(self.covariance)[..., None]
        return self.covariance @ self.unmixing.mT / scale

    def to_latent(self, chunk: Chunk) -> Chunk:
        """Replace a chunk's variables by the components."""
        return chunk.with_values(chunk.mapped(self.unmixing, self.center))

    def mixed(self, matrix: Floats) -> Solution:
        """Return the solution whose components are ``matrix`` times the present ones."""
        m = matrix[..., None, :, :]
        diagonalised = m @ self.diagonalised @ m.mT
        return replace(self, unmixing=matrix @ self.unmixing, diagonalised=diagonalised)

    def carried_to(self, covariances: Floats) -> Floats:
        """Adapt the unmixing matrix to resamples, as the start of their iteration.

        ``covariances`` is ``(resample, variable, variable)``, and the result is
        ``(resample, component, variable)``. With ``rank=``, each resample has its own
        principal components; its start is the combination of them that undoes this
        solution's mixing matrix.
        """
        principal = whitener(covariances, self.unmixing.shape[-2])
        return np.linalg.solve(principal @ self.mixing, principal)

    def chosen(self, which: Bools) -> Solution:
        """Select from a batch of solutions by a mask. They all share one centre."""
        return replace(
            self,
            unmixing=self.unmixing[which],
            covariance=self.covariance[which],
            diagonalised=self.diagonalised[which],
        )

    def order(self, *, ascending: bool = False) -> Ints:
        """Return the indices that sort the components by strength, by default falling."""
        return np.argsort(self.strength * (1 if ascending else -1), kind="stable")

    def canonical(self, *, ascending: bool = False) -> Solution:
        """Sort the components by strength, and fix their signs.

        Each component gets a positive correlation with the variable that it correlates
        with most.
        """
        size = np.abs(self.correlation)
        # The first variable wins a tie, so that rounding cannot flip a sign.
        main = np.argmax(size >= size.max(axis=0) * (1 - 1e-9), axis=0)
        signs = np.sign(self.correlation[main, np.arange(len(main))])
        return self.mixed(np.diag(signs)[self.order(ascending=ascending)])

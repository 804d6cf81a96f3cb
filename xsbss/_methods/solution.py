"""What every method returns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsbss._checks import warn
from xsbss._engine.execute import one_blas_thread
from xsbss._engine.source import Chunk
from xsbss._messages import Message
from xsbss._methods import joint_diagonalisation as joint
from xsbss._methods.whitening import deviations, whitener
from xsbss._typing import Bools, Floats, Ints

#: The least eigenvalue that the components' correlation matrix may have. Two that
#: correlate by 0.95 are one field found twice.
LEAST_EIGENVALUE = 0.05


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
    #: ``(matrix,)``: how far a baseline moves the eigenvalues of white noise.
    noise: Floats | float = 0.0

    @classmethod
    def of(
        cls, unmixing: Floats, center: Floats, covariance: Floats, local: Floats
    ) -> Solution:
        """Express local covariances of the variables in terms of the components."""
        w = unmixing[..., None, :, :]
        return cls(unmixing, center, covariance, w @ local @ w.mT)

    @classmethod
    def whitened(
        cls, center: Floats, covariance: Floats, local: Floats, rank: int
    ) -> Solution:
        """Return the principal components, as the start of a solution."""
        return cls.of(whitener(covariance, rank), center, covariance, local)

    def rotated(self, tolerance: float | None = None) -> Solution:
        """Diagonalise the matrices jointly: in full, with a warning if that fails.

        Resamples pass a ``tolerance``, and are not warned of.
        """
        if tolerance is not None:
            return self.mixed(joint.diagonalise(self.diagonalised, tolerance).rotation)
        with one_blas_thread():  # The matrices are too small to gain from more.
            rotation, residual = joint.diagonalise(self.diagonalised)
        # Short of full convergence, what suffices for a resample changes no result.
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
        """``(..., matrix, component)``: Muehlmann and others (2023), equation 21."""
        return np.asarray(np.einsum("...ii->...i", self.diagonalised))

    @property
    def strength(self) -> Floats:
        """``(..., component)``."""
        beyond_noise = self.eigenvalues - np.reshape(self.noise, (-1, 1))
        return np.asarray((beyond_noise**2).sum(axis=-2))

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

    def to_latent(self, chunk: Chunk) -> Chunk:
        """Replace a chunk's variables by the components."""
        return chunk.with_values(chunk.mapped(self.unmixing, self.center))

    def mixed(self, matrix: Floats) -> Solution:
        """Return the solution whose components are ``matrix`` times these."""
        m = matrix[..., None, :, :]
        diagonalised = m @ self.diagonalised @ m.mT
        return replace(self, unmixing=matrix @ self.unmixing, diagonalised=diagonalised)

    def carried_to(self, covariances: Floats) -> Floats:
        """Return the unmixing matrix from which each of some resamples starts.

        With ``rank=``, each has principal components of its own. This is the combination
        of them that undoes the mixing.
        """
        principal = whitener(covariances, len(self.unmixing))
        return np.linalg.solve(principal @ self.mixing, principal)

    def chosen(self, which: Bools) -> Solution:
        """Return some of a batch of solutions, which share their centre."""
        batched = "unmixing", "covariance", "diagonalised"
        return replace(self, **{name: getattr(self, name)[which] for name in batched})

    def order(self, *, ascending: bool = False) -> Ints:
        """Return the components' places, by strength."""
        return np.argsort(self.strength * (1 if ascending else -1), kind="stable")

    def canonical(self, *, ascending: bool = False) -> Solution:
        """Order components by strength, and make each one's main loading positive."""
        size = np.abs(self.correlation)
        # The first variable wins a tie, so that rounding cannot flip a sign.
        main = np.argmax(size >= size.max(axis=0) * (1 - 1e-9), axis=0)
        signs = np.sign(self.correlation[main, np.arange(len(main))])
        return self.mixed(np.diag(signs)[self.order(ascending=ascending)])

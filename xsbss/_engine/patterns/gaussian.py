"""The normal distribution of the variables, and what it says of a sample's missing ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.patterns.samples import PatternedSamples
from xsbss._engine.source import Chunk
from xsbss._typing import Bools, Floats

#: The least eigenvalue that the correlation matrix is given, so that variables which add
#: up to a constant can be whitened too.
LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean and a covariance C = R Rᵀ. The *whitened* sample is y = R⁻¹ (x - mean).

    Observing some of the variables reveals an orthogonal projection P y of the whitened
    sample, and P y is also the conditional mean of y.
    """

    #: ``(variable,)`` and ``(variable, variable)``.
    mean: Floats
    covariance: Floats

    @cached_property
    def root(self) -> Floats:
        """The matrix R, ``(variable, whitened)``."""
        scales = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scales, scales))
        values = np.maximum(values, LEAST_EIGENVALUE)
        return np.asarray(scales[:, None] * vectors * np.sqrt(values))

    @cached_property
    def whitener(self) -> Floats:
        """The inverse of :attr:`root`, ``(whitened, variable)``."""
        return np.linalg.inv(self.root)

    def factors(self, observed: Bools) -> tuple[Floats, Floats]:
        """Factorise each pattern of ``observed``, ``(pattern, variable)``, as Q and T.

        Both are ``(pattern, p, p)``. Q has a column for each observed variable, and zeros
        after those. The projection is P = Q Qᵀ, and Qᵀ y = T (x - mean) does not depend on
        the missing variables. A QR factorisation keeps both exact where C is nearly singular.
        """
        p, order = observed.shape[1], np.argsort(~observed, axis=1, kind="stable")
        scales = np.sqrt(np.diag(self.covariance))
        q, upper = np.linalg.qr((self.root / scales[:, None])[order].mT)
        kept = np.arange(p) < observed.sum(axis=1, keepdims=True)
        square = np.where(kept[:, None] & kept[..., None], upper.mT, np.eye(p))
        picks = (order[..., None] == np.arange(p)) * kept[..., None] / scales
        return q * kept[:, None], np.linalg.solve(square, picks)

    def projections(self, observed: Bools) -> Floats:
        """Return the projection P of each pattern, ``(pattern, whitened, whitened)``."""
        q, _ = self.factors(observed)
        return np.asarray(q @ q.mT)

    def conditional_means(self, samples: PatternedSamples) -> Chunk:
        """Replace each missing value by its mean, given the rest of its sample.

        A sample without any value stays NaN. The result uses the memory of ``samples``.
        """
        observed = samples.observed
        q, t = self.factors(observed)
        matrices = np.where(
            observed[..., None], np.eye(len(self.mean)), self.root @ q @ t
        )
        matrices[0] = np.nan
        return samples.chunk.with_values(samples.mapped(matrices, self.mean))

"""Recovering the local covariances from the sums of conditional means.

For each kernel, the whitened local covariance M solves ``Σ f Pᵢ M Pⱼ = Σ f Pᵢ yᵢ yⱼᵀ Pⱼ``.
The right side is the kernel's sum, and the left side is linear in M, by a map that the
coverage gives (``_engine/patterns/pairs.py``).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.pairs import CoveredSums
from xsbss._engine.sums import BlockSums, symmetric
from xsbss._typing import Bools, Floats

#: Where gaps leave less than this many pairs' worth of a part of M, that part is shrunk
#: towards 0. It is a correlation, so its error must not grow beyond 1.
_LEAST_PAIRS = 10
#: No part is shrunk if the gaps leave more than this share of the pairs, however few.
_LEAST_SHARE = 0.01
#: A recovered correlation beyond this is no sampling error of a true one.
_IMPOSSIBLE = 1.5
#: A component is unsure if the gaps leave it fewer than ``_LEAST_PAIRS / _UNSURE`` pairs' worth
#: of data. Its correlations then have errors over 0.1, too large for first-order formulas.
_UNSURE = 0.1


def least_share(count: float) -> float:
    """Return the share of ``count`` pairs or samples that must show a part of a matrix."""
    return min(_LEAST_PAIRS / count, _LEAST_SHARE)


def as_operator(coverage: Floats, p: int) -> Floats:
    """Turn a coverage into the matrix ``(p², p²)`` of the map from M to ``Σ f Pᵢ M Pⱼ``."""
    entry = np.zeros((p, p), dtype=np.int64)
    entry[np.triu_indices(p)] = np.arange(p * (p + 1) // 2)
    entry = np.maximum(entry, entry.T)
    return coverage[entry[:, None, :, None], entry[:, None]].reshape(p * p, p * p)


class _Solved(NamedTuple):
    """The solution of one kernel's equations, for a kernel of total weight 1."""

    #: ``(p²,)``: the whitened local covariance M, flattened.
    local: Floats
    #: ``(p², p²)``: the inverse of the map, after its eigenvalues were raised to ``floor``.
    inverse: Floats
    floor: float
    #: Two variables that the kernel never pairs, if there are any. M then means nothing.
    unpaired: tuple[int, int] | None

    @classmethod
    def of(cls, coverage: Floats, right: Floats, n_pairs: float) -> _Solved:
        """Solve for a whitened right side ``(p, p)`` that sums ``n_pairs`` pairs."""
        p, total = len(right), coverage[-1, -1]
        paired = coverage[-1 - p : -1, -1 - p : -1]
        a, b = divmod(int(paired.argmin()), p)
        floor = least_share(n_pairs)
        values, vectors = np.linalg.eigh(as_operator(coverage, p) / total)
        inverse = vectors / np.maximum(values, floor) @ vectors.T
        unpaired = (a, b) if paired[a, b] < 1e-12 * total else None
        return cls(inverse @ right.ravel() / total, inverse, floor, unpaired)


@dataclass(frozen=True, eq=False)
class Recovered:
    """The sums that complete samples would have given, as far as the data tell."""

    #: They add up to the recovered matrices. Each block's sums also hold the block's
    #: first-order effect on those matrices, so that resampling the blocks is valid.
    blocks: BlockSums
    gaussian: Gaussian
    #: Each kernel's solution; None for a kernel that pairs no two different samples.
    kernels: list[_Solved | None]

    @classmethod
    def of(cls, found: CoveredSums, gaussian: Gaussian, itself: Floats) -> Recovered:
        """Solve the equations of the covariance, and then those of each kernel.

        ``itself``, ``(kernel,)``, is each kernel's weight on the pair of a sample with
        itself. Such pairs show the covariance and not M, so they are set aside.
        """
        sums, p = found.means.sums.about(gaussian.mean), len(gaussian.mean)
        root, whitener = gaussian.root, gaussian.whitener
        coverages = [found.coverage[block] for block in found.means.blocks.tolist()]
        products, solutions = sums.products.copy(), list[_Solved | None]()
        norms = np.append(
            sums.weight.sum() ** 2 / sums.count.sum(), 2 * sums.norms.sum(0)
        )
        for k, own in enumerate([0, *itself]):
            others = sums.products[:, k] - own * sums.products[:, 0]
            weights, whole = others[:, -1, -1], sums.products[:, k, -1, -1].sum()
            products[:, k, :-1, :-1] = own * products[:, 0, :-1, :-1]
            coverage = np.array([x[k] - own * x[0] for x in coverages])
            if not min(weights.sum(), coverage[:, -1, -1].sum()) > 1e-9 * abs(whole):
                solutions.append(None)
                continue
            # If only a sample of the pairs was counted, scale it to their known weight.
            counted = coverage[:, -1, -1]
            coverage *= (weights / np.where(counted > 0, counted, np.inf))[
                :, None, None
            ]
            right = whitener @ others[:, :-1, :-1] @ whitener.T
            solved = _Solved.of(
                coverage.sum(axis=0), right.sum(axis=0), whole**2 / norms[k]
            )
            left = [as_operator(x, p) @ solved.local for x in coverage]
            effects = (right.reshape(-1, p * p) - left) @ solved.inverse
            effects -= np.outer(weights / weights.sum(), effects.sum(axis=0))
            # The covariance stays the most likely one, which is positive definite.
            matrix = solved.local if k else np.eye(p).ravel()
            parts = (np.outer(weights, matrix) + effects).reshape(-1, p, p)
            products[:, k, :-1, :-1] += symmetric(root @ parts @ root.T)
            solutions.append(solved)
        blocks = BlockSums(found.means.blocks, replace(sums, products=products))
        return cls(blocks, gaussian, solutions[1:])

    @property
    def unpaired(self) -> dict[int, tuple[int, int]]:
        """Two variables that a kernel never pairs, by the index of each such kernel."""
        return {k: x.unpaired for k, x in enumerate(self.kernels) if x and x.unpaired}

    def of_kernels(self, kept: Bools) -> Recovered:
        """Select the kernels where the mask ``kept`` is true."""
        blocks = replace(self.blocks, sums=self.blocks.sums.of_kernels(kept))
        return Recovered(blocks, self.gaussian, list(compress(self.kernels, kept)))

    def inflation(self, unmixing: Floats) -> Floats:
        """Return the factors by which gaps raise the variance of white noise's eigenvalues.

        ``unmixing`` is ``(component, variable)``, and the result is ``(component, kernel)``.
        """
        x = self._squares(unmixing)
        return np.transpose(
            [((x @ k.inverse if k else x) * x).sum(1) for k in self.kernels]
        )

    def hidden(self, unmixing: Floats) -> Bools:
        """Return ``(component,)``: which components the gaps hide.

        Such a component has an impossible correlation, or one that no kernel knows well.
        """
        squares = self._squares(unmixing)
        wild = [abs(squares @ x.local) > _IMPOSSIBLE for x in self.kernels if x]
        floors = np.array([x.floor if x else 0 for x in self.kernels])
        unsure = (self.inflation(unmixing) * floors > _UNSURE).all(axis=1)
        return np.asarray(np.any(wild, axis=0) | unsure)

    def _squares(self, unmixing: Floats) -> Floats:
        """Return ``(component, p²)``: each whitened row's outer product with itself."""
        rows = unmixing @ self.gaussian.root
        return np.asarray((rows[:, :, None] * rows[:, None]).reshape(len(rows), -1))

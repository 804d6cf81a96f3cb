"""AMUSE and SOBI: whiten, then rotate."""

from __future__ import annotations

import numpy as np
import scipy.special

from xsbss._checks import warn
from xsbss._moments.execute import one_blas_thread
from xsbss._typing import Floats
from xsbss._unmixing import rotations
from xsbss._unmixing.problem import Survey
from xsbss._unmixing.solution import Solution
from xsbss._unmixing.whitening import whitener


def whitened(center: Floats, covariance: Floats, local: Floats, rank: int) -> Solution:
    """Return the principal components, as the start of a solution."""
    return Solution.of(whitener(covariance, rank), center, covariance, local)


def rotated(start: Solution) -> Solution:
    """Diagonalise a whitened solution's matrices jointly, and warn if that fails."""
    with one_blas_thread():  # The matrices are too small to gain from more.
        rotation, residual = rotations.diagonalise(start.diagonalised)
    if residual > rotations.TOLERANCE:
        warn(
            f"The joint diagonalisation did not converge in {rotations.MOST_SWEEPS} "
            f"sweeps: the residual is {residual:.1e}. Components of similar strength "
            "may be mixed; try other kernels, or fewer components with rank=."
        )
    return start.mixed(rotation)


def sobi(found: Survey) -> Solution:
    """Solve a problem from the sums of its first pass."""
    problem, sums, _ = found
    return rotated(whitened(sums.mean, *problem.scatter.matrices(sums), problem.rank))


def warn_if_alike(found: Survey, solution: Solution) -> None:
    """Warn of components that have structure, but the same under every kernel.

    The standard errors are rough: Bartlett's for one field, with its squared
    correlations summed over the kernels' lags, and doubled for all other lags.
    """
    problem, sums, _ = found
    if problem.scatter.differences:
        return
    # Each eigenvalue as a sum over distinct pairs, and that sum's error for noise.
    self_weights = np.array([pairing.self_weight for pairing in problem.pairings])
    itself = self_weights * sums.weight
    totals = solution.eigenvalues.T * problem.scatter.divisors(sums) - itself
    scores = totals / np.sqrt(2 * sums.norms)
    pairs = np.abs(sums.products[1:, -1, -1] - itself)
    correlation = np.minimum(np.abs(totals) / np.maximum(pairs, 1e-300), 0.99)
    spread = 1 + 2 / sums.count * (scores**2).sum(axis=1, keepdims=True)
    variance = 2 * spread * (1 - correlation**2) ** 2

    k = len(problem.kernels)
    real = (scores**2).sum(axis=1) > scipy.special.chdtri(k, 1e-6) + 8 * problem.rank
    gaps = ((scores[:, None] - scores) ** 2 / (variance[:, None] + variance)).sum(
        axis=2
    )
    alike = np.triu(gaps < scipy.special.chdtri(k + 1, 0.05), 1) & real & real[:, None]
    if alike.any():
        listed = ", ".join(f"{i} and {j}" for i, j in np.argwhere(alike)[:5] + 1)
        more = " (and other pairs)" if alike.sum() > 5 else ""
        warn(
            f"The kernels cannot tell apart components {listed}{more}: their "
            "eigenvalues agree to within sampling error, so each may be any mixture "
            "of the two. Add kernels of other ranges or lags."
        )

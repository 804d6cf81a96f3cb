"""AMUSE and SOBI: whiten, then rotate.

They are Definition 1 and equation 3 of Bachoc and others (2020), and in space and
time Definitions 3.2 and 3.3 of Muehlmann and others (2023).
"""

from dataclasses import replace

import numpy as np
import scipy.special

from xsbss._checks import warn
from xsbss._geometry.metric import self_weight
from xsbss._kernels.base import Kernel
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.joint_diagonalisation import RESAMPLE_TOLERANCE
from xsbss._methods.method import BOOTSTRAP, TEST, Method, Resamples, Solved
from xsbss._methods.options import DIFFERENCE, RANK, ROBUST, Kernels
from xsbss._methods.robust import robust
from xsbss._methods.solution import Solution
from xsbss._typing import Bools


class Sobi(Method):
    """Diagonalises the kernels' matrices jointly."""

    goes_with = frozenset({RANK, DIFFERENCE, ROBUST})
    supports = {TEST: {RANK}, BOOTSTRAP: {RANK, DIFFERENCE}}  # noqa: RUF012

    def solve(self, first: FirstPass) -> Solved:
        if self.options.robust is not None:
            return Solved(robust(first, self.options.robust), self.options)
        solution = sobi(first)
        if not first.problem.scatter.differences:
            warn_if_alike(first, solution.canonical())
        return Solved(solution, self.options)

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        covariance, local, _, _ = resamples
        start = Solution.whitened(fit.center, covariance, local, len(fit.unmixing))
        return start.rotated(RESAMPLE_TOLERANCE), np.ones(len(local), dtype=bool)


class Amuse(Sobi):
    """Diagonalises one kernel's matrix, exactly."""

    def given_kernels(self, kernels: Kernels) -> tuple[Kernel, ...]:
        if len(listed := super().given_kernels(kernels)) > 1:
            raise ValueError(
                f"method='amuse' diagonalises one kernel, but got {len(listed)}. Pass "
                "one, or use method='sobi'."
            )
        return listed

    def default_kernels(self, suited: list[Kernel]) -> list[Kernel]:
        return suited[:1]


def sobi(first: FirstPass) -> Solution:
    """Solve a problem from the sums of its first pass."""
    problem, sums = first.problem, first.sums
    matrices = problem.scatter.matrices(sums)
    solution = Solution.whitened(sums.mean, *matrices, problem.rank).rotated()
    return replace(solution, noise=first.noise_eigenvalues())


def warn_if_alike(first: FirstPass, solution: Solution) -> None:
    """Warn of components that have structure, but the same under every kernel.

    The standard errors are rough: Bartlett's for one field, with its squared
    correlations summed over the kernels' lags, and doubled for all other lags.
    """
    problem, sums = first.problem, first.sums
    # Each eigenvalue as a sum over distinct pairs, and that sum's error for noise.
    itself = np.array([self_weight(parts) for parts in problem.parts]) * sums.weight
    totals = (
        solution.eigenvalues.T * problem.scatter.divisors(sums) - itself - first.bias
    )
    scores = totals / np.sqrt(2 * sums.norms)
    pairs = np.abs(sums.products[1:, -1, -1] - itself)
    # The cap keeps the variance of a very smooth field above 0.
    correlation = np.minimum(np.abs(totals) / np.maximum(pairs, 1e-300), 0.99)
    spread = 1 + 2 / sums.count * (scores**2).sum(axis=1, keepdims=True)
    variance = 2 * spread * (1 - correlation**2) ** 2

    k = len(problem.kernels)
    # Noise must never count as structure, though the rotation picks the best of it
    # from `rank` dimensions: hence the tiny level, and the allowance for each.
    real = (scores**2).sum(axis=1) > scipy.special.chdtri(k, 1e-6) + 8 * problem.rank
    gaps = ((scores[:, None] - scores) ** 2 / (variance[:, None] + variance)).sum(2)
    alike = np.triu(gaps < scipy.special.chdtri(k + 1, 0.05), 1) & real & real[:, None]
    if alike.any():
        listed = ", ".join(f"{i} and {j}" for i, j in np.argwhere(alike)[:5] + 1)
        more = " (and other pairs)" if alike.sum() > 5 else ""
        warn(
            f"The kernels cannot tell apart components {listed}{more}: their "
            "eigenvalues agree to within sampling error, so each may be any mixture "
            "of the two. Add kernels of other ranges or lags."
        )

"""AMUSE and SOBI: whiten the variables, then rotate to diagonalise local covariances.

They are Definition 1 and equation 3 of Bachoc and others (2020), and in space and time
Definitions 3.2 and 3.3 of Muehlmann and others (2023).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.influence import block_shares, rotation_errors, slackness
from xsbss._methods.joint_diagonalisation import RESAMPLE_TOLERANCE
from xsbss._methods.method import (
    BOOTSTRAP,
    CROSSTALK,
    DIAGNOSE,
    LOCAL,
    TEST,
    Method,
    Resamples,
    Solved,
)
from xsbss._methods.options import DIFFERENCE, INCOMPLETE, RANK, ROBUST, Kernels
from xsbss._methods.robust.separation import robust
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats


class Sobi(Method):
    """SOBI, which diagonalises the kernels' local covariances jointly."""

    goes_with = frozenset({RANK, DIFFERENCE, ROBUST, INCOMPLETE})
    supports = {  # noqa: RUF012
        TEST: {RANK},
        BOOTSTRAP: {RANK, DIFFERENCE, INCOMPLETE},
        CROSSTALK: {RANK, DIFFERENCE, INCOMPLETE},
        DIAGNOSE: {RANK, DIFFERENCE},
        LOCAL: {RANK, DIFFERENCE},
    }

    def solve(self, first: FirstPass) -> Solved:
        if self.options.robust is not None:
            return Solved(robust(first, self.options.robust), self.options)
        fit, blocks = sobi(first), first.blocks
        shares = block_shares(blocks.sums, first.sums, first.problem.scatter, fit)
        errors = rotation_errors(shares) * self.slackness(fit)
        return Solved(fit, self.options, error_variances=first.variance(blocks, errors))

    def errors(
        self, shares: Floats, further: Floats | None, fixed: Any, chosen: Bools | slice
    ) -> Floats:
        return rotation_errors(shares[chosen])

    def slackness(self, refit: Solution) -> Floats:
        return slackness(refit.diagonalised)

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        covariance, local, *_ = resamples
        start = Solution.whitened(fit.center, covariance, local, len(fit.unmixing))
        return start.rotated(RESAMPLE_TOLERANCE), np.ones(len(local), dtype=bool)


class Amuse(Sobi):
    """AMUSE, which diagonalises a single kernel's local covariance exactly."""

    def given_kernels(self, kernels: Kernels) -> tuple[Kernel, ...]:
        if len(listed := super().given_kernels(kernels)) > 1:
            raise ValueError(
                Message(
                    "{method='amuse'} diagonalises one kernel, but got {count}. Pass "
                    "one, or use {method='sobi'}.",
                    count=len(listed),
                )
            )
        return listed

    def default_kernels(self, suited: list[Kernel]) -> list[Kernel]:
        return suited[:1]


def sobi(first: FirstPass) -> Solution:
    """Compute the SOBI solution from the sums of the first pass, without reading data."""
    problem, sums = first.problem, first.sums
    matrices = problem.scatter.matrices(sums)
    solution = Solution.whitened(sums.mean, *matrices, problem.rank).rotated()
    return replace(solution, noise=first.noise_eigenvalues())

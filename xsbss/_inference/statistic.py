"""The test statistic for the number of signals."""

import numpy as np

from xsbss._methods.joint_diagonalisation import TOLERANCE
from xsbss._methods.solution import Solution
from xsbss._typing import Floats


def statistics(diagonalised: Floats, n: float | Floats, q: int) -> Floats:
    """Return ``(n/2) Σₖ ‖lower-right block‖²``, for matrices ``(..., k, p, p)``."""
    # Muehlmann and others (2024), equation 2.5.
    return np.asarray(n / 2 * (diagonalised[..., q:, q:] ** 2).sum(axis=(-3, -2, -1)))


def unbiased(
    covariance: Floats, local: Floats, bias: Floats, tolerance: float = TOLERANCE
) -> Solution:
    """Separate and order a batch, after taking each kernel's bias off its diagonal."""
    p = covariance.shape[-1]
    local = local - bias[..., None, None] * covariance[..., None, :, :]
    solution = Solution.whitened(np.zeros(p), covariance, local, p).rotated(tolerance)
    return solution.mixed(np.eye(p)[np.argsort(-solution.strength, axis=-1)])

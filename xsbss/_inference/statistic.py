"""The test statistic for the number of signals."""

from __future__ import annotations

import numpy as np

from xsbss._typing import Floats
from xsbss._unmixing import rotations
from xsbss._unmixing.sobi import whitened
from xsbss._unmixing.solution import Solution


def statistics(diagonalised: Floats, n: float | Floats, q: int) -> Floats:
    """Return ``(n/2) Σₖ ‖lower-right block‖²``, for matrices ``(..., k, p, p)``."""
    return np.asarray(n / 2 * (diagonalised[..., q:, q:] ** 2).sum(axis=(-3, -2, -1)))


def unbiased(
    covariance: Floats,
    local: Floats,
    bias: Floats,
    tolerance: float = rotations.TOLERANCE,
) -> Solution:
    """Separate and order a batch, after taking each kernel's bias off its diagonal."""
    p = covariance.shape[-1]
    local = local - bias[..., None, None] * covariance[..., None, :, :]
    start = whitened(np.zeros(p), covariance, local, p)
    solution = start.mixed(
        rotations.diagonalise(start.diagonalised, tolerance).rotation
    )
    return solution.mixed(np.eye(p)[np.argsort(-solution.strength, axis=-1)])

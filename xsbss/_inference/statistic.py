"""The test statistic for the number of signals, for the data and for resamples."""

import numpy as np

from xsbss._methods.joint_diagonalisation import TOLERANCE
from xsbss._methods.solution import Solution
from xsbss._typing import Floats


def statistics(diagonalised: Floats, n: float | Floats, q: int) -> Floats:
    """Return the statistic ``(n/2) Σₖ ‖lower-right block of Dₖ‖²``, of shape ``(...)``.

    ``diagonalised`` holds the matrices Dₖ, as ``(..., kernel, component, component)``,
    and ``n`` counts the complete samples. The lower-right block is what remains without
    the first ``q`` rows and columns, which belong to the supposed signals.
    """
    # Muehlmann and others (2024), equation 2.5.
    return np.asarray(n / 2 * (diagonalised[..., q:, q:] ** 2).sum(axis=(-3, -2, -1)))


def unbiased(
    covariance: Floats, local: Floats, bias: Floats, tolerance: float = TOLERANCE
) -> Solution:
    """Separate after removing a baseline's bias, and order the components by strength.

    ``covariance`` is ``(..., p, p)`` and the local covariances ``local`` are
    ``(..., kernel, p, p)``. ``bias``, ``(..., kernel)``, is how far subtracting the
    baseline shifts the eigenvalues of white noise. It is taken off the diagonal of each
    whitened matrix.
    """
    p = covariance.shape[-1]
    local = local - bias[..., None, None] * covariance[..., None, :, :]
    solution = Solution.whitened(np.zeros(p), covariance, local, p).rotated(tolerance)
    return solution.mixed(np.eye(p)[np.argsort(-solution.strength, axis=-1)])

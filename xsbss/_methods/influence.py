"""How each block of the data moves the components towards each other, to first order.

The formulas are in docs/methods.md, "Crosstalk". An error ``G[i, j]`` is how much of
the true field j there is in component i.
"""

import numpy as np

from xsbss._engine.scatter import Scatter
from xsbss._engine.sums import Sums
from xsbss._methods.solution import Solution
from xsbss._typing import Floats

#: Components that no matrix tells apart, even by rounding, get a huge error, not NaN.
TINY = 1e-100


def block_shares(blocks: Sums, whole: Sums, scatter: Scatter, fit: Solution) -> Floats:
    """Return ``(block, 1 + kernels, p, p)``: each one's share of W C Wᵀ and each W M Wᵀ."""
    divisors = np.append(whole.weight, scatter.divisors(whole))
    return in_components(blocks, fit.unmixing, fit.center) / divisors[:, None, None]


def in_components(blocks: Sums, unmixing: Floats, center: Floats) -> Floats:
    """Return each block's sums of products of ``unmixing @ (x - center)``."""
    rows = np.tile(np.pad(unmixing, [(0, 0), (0, 1)]), (len(blocks.count), 1, 1, 1))
    rows[:, 0, :, -1] = (blocks.center - center) @ unmixing.T
    return rows @ blocks.products @ rows.mT


def rotation_errors(shares: Floats) -> Floats:
    """Return each block's part of the errors G of a joint diagonalisation.

    The eigenvalues and variances are those of these blocks together, so the parts add
    up to the errors that a fit of these blocks alone would undo.
    """
    diagonals = np.einsum("bkii->ki", shares)
    variances = diagonals[0] + TINY
    eigenvalues = diagonals[1:] / variances
    gaps = eigenvalues[:, :, None] - eigenvalues[:, None, :]
    own = np.einsum("kij,ki->ij", gaps, eigenvalues)
    pulls = np.einsum("kij,bkij->bij", gaps, shares[:, 1:]) - own * shares[:, 0]
    return np.asarray(-pulls / ((gaps**2).sum(axis=0) * variances + TINY))


def slackness(diagonalised: Floats) -> Floats:
    """Return how much further each pair turns because its matrices are not diagonal.

    The criterion's curvature is ``Σ (λᵢ - λⱼ)² - 4 Σ Dᵢⱼ²``, of which
    :func:`rotation_errors` has the first sum only.
    """
    eigenvalues = np.einsum("kii->ki", diagonalised)
    gaps = ((eigenvalues[:, :, None] - eigenvalues[:, None, :]) ** 2).sum(axis=0) + TINY
    return np.asarray(
        gaps / np.maximum(gaps - 4 * (diagonalised**2).sum(0), gaps / 1e3)
    )

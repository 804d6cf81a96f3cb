"""Each block's first-order contribution to the errors of a separation.

The *error* ``G[i, j]`` is how much of the true field j there is in component i. It is a
sum of one part for each block, and the spread of those parts gives its sampling
variance. The formulas are in docs/methods.md, "Crosstalk", which writes E for G.
"""

import numpy as np

from xsbss._engine.scatter import Scatter
from xsbss._engine.sums import Sums
from xsbss._methods.solution import Solution
from xsbss._typing import Floats

#: Added to divisors, so that two components with exactly the same eigenvalues get a
#: finite error and not NaN.
TINY = 1e-100


def block_shares(blocks: Sums, whole: Sums, scatter: Scatter, fit: Solution) -> Floats:
    """Return each block's share of ``W C Wᵀ`` and of each kernel's ``W M Wᵀ``.

    C is the covariance and M a local covariance. The result is
    ``(block, 1 + kernel, component, component)``.
    """
    divisors = np.append(whole.weight, scatter.divisors(whole))
    divisors[divisors == 0] = np.inf  # A kernel may have no pairs in a group.
    return in_components(blocks, fit.unmixing, fit.center) / divisors[:, None, None]


def in_components(blocks: Sums, unmixing: Floats, center: Floats) -> Floats:
    """Convert each block's sums into sums of products of ``unmixing @ (x - center)``.

    The result is ``(block, matrix, component, component)``.
    """
    rows = np.tile(np.pad(unmixing, [(0, 0), (0, 1)]), (len(blocks.count), 1, 1, 1))
    rows[:, 0, :, -1] = (blocks.center - center) @ unmixing.T
    return rows @ blocks.products @ rows.mT


def rotation_errors(shares: Floats) -> Floats:
    """Return each block's part of the errors G of a joint diagonalisation.

    ``shares`` comes from :func:`block_shares`, and the result is
    ``(block, component, component)``. The eigenvalues and variances are those of the
    given blocks together, so the parts add up to the errors that a fit of these blocks
    alone would undo.
    """
    diagonals = np.einsum("bkii->ki", shares)
    variances = diagonals[0] + TINY
    eigenvalues = diagonals[1:] / variances
    gaps = eigenvalues[:, :, None] - eigenvalues[:, None, :]
    own = np.einsum("kij,ki->ij", gaps, eigenvalues)
    pulls = np.einsum("kij,bkij->bij", gaps, shares[:, 1:]) - own * shares[:, 0]
    return np.asarray(-pulls / ((gaps**2).sum(axis=0) * variances + TINY))


def slackness(diagonalised: Floats) -> Floats:
    """Return the factor by which off-diagonal entries enlarge each pair's error.

    The criterion's curvature is ``Σ (λᵢ - λⱼ)² - 4 Σ Dᵢⱼ²``, and
    :func:`rotation_errors` divides by the first sum only. ``diagonalised`` holds the
    matrices D, ``(kernel, component, component)``. The result is
    ``(component, component)``, and at most 1000.
    """
    eigenvalues = np.einsum("kii->ki", diagonalised)
    gaps = ((eigenvalues[:, :, None] - eigenvalues[:, None, :]) ** 2).sum(axis=0) + TINY
    return np.asarray(
        gaps / np.maximum(gaps - 4 * (diagonalised**2).sum(0), gaps / 1e3)
    )

"""The limiting distribution of the estimates, for Gaussian fields of known covariance.

This follows Propositions 3, 4 and 7 of Bachoc and others (2020), with n sites and p
latent fields. The fields are independent, so the entry (a, b) of one sample matrix is
correlated only with that same entry of the others. That leaves one small matrix for
each pair of fields, in place of the paper's matrices of side np.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xsbss._typing import Floats

#: The most sites. Each field's n × n covariance matrix takes 200 MB at this size.
MOST_SITES = 5000

#: The rows of an n × n matrix that are handled at a time, to keep temporary arrays small.
_ROWS = 256


class Limits(NamedTuple):
    """The limiting means and covariances, as if the mixing matrix were the identity.

    The indices a, b, c and d run over the latent fields, and W is the unmixing matrix.
    """

    #: ``(kernel, a)``: the limits of the eigenvalues.
    eigenvalues: Floats
    #: ``(a, b, 1 + kernels, 1 + kernels)``: n times the covariance of the entry (a, b)
    #: between two sample matrices. The first matrix is the ordinary covariance.
    entries: Floats
    #: ``(a, b, c, d)``: n Cov(W[a, b], W[c, d]).
    unmixing: Floats
    #: ``(kernel, a, kernel)``: n times the covariance of field a's eigenvalues.
    eigenvalue_covariance: Floats


def covariance_matrix(func: Callable[[Floats], ArrayLike], sites: Floats) -> Floats:
    """Return ``(n, n)``: a covariance function of distance on all pairs of sites ``(n, d)``."""
    matrix = np.empty((len(sites), len(sites)))
    for start in range(0, len(sites), _ROWS):
        rows = slice(start, start + _ROWS)
        matrix[rows, start:] = func(
            scipy.spatial.distance.cdist(sites[rows], sites[start:])
        )
        matrix[start:, rows] = matrix[rows, start:].T
    return matrix


def limits(
    kernels: Sequence[scipy.sparse.csr_array], covariances: Sequence[Floats]
) -> Limits:
    """Work out the limits for the sample matrices ``zᵀ F z / n`` of the latent fields z.

    ``kernels`` holds each kernel's weights F, and ``covariances`` each field's
    covariance matrix K. All of them are ``(n, n)``.
    """
    n, p = len(covariances[0]), len(covariances)
    operators = [scipy.sparse.eye_array(n, format="csr"), *kernels]
    k = len(operators)
    traces = np.zeros((p * k, p * k))  # tr(Fₗ Kₐ Fₘ K_b), a few rows at a time.
    for start in range(0, n, _ROWS):
        rows = slice(start, start + _ROWS)
        left = np.array([f[rows] @ c for c in covariances for f in operators])
        right = np.array([(f @ c[:, rows]).T for c in covariances for f in operators])
        traces += left.reshape(p * k, -1) @ right.reshape(p * k, -1).T
    entries = traces.reshape(p, k, p, k).transpose(0, 2, 1, 3) / n
    entries[range(p), range(p)] *= 2
    values = np.array([[f.multiply(c).sum() / n for c in covariances] for f in kernels])

    gaps = values.T[:, None] - values.T
    spread = (gaps**2).sum(axis=-1) + np.diag(np.full(p, np.inf))
    # Eigenvalues within 1e-10 of their size differ only by rounding in sums of n² pairs.
    if spread.min() <= 1e-20 * (values**2).sum():
        a, b = np.unravel_index(spread.argmin(), spread.shape)
        raise ValueError(
            f"The fields {a + 1} and {b + 1} have the same eigenvalue under every kernel, "
            "so they cannot be separated. Use other kernels, or different covariances."
        )
    # To first order, W[a, b] is a linear form in the matrices' entries (a, b).
    whitening = -(gaps * values.T[:, None]).sum(axis=-1, keepdims=True)
    forms = np.concatenate([whitening, gaps], axis=-1) / spread[..., None]
    forms[range(p), range(p), 0] = -0.5
    unmixing = np.zeros((p, p, p, p))
    a, b = np.indices((p, p))
    unmixing[a, b, b, a] = np.einsum("abl,ablm,bam->ab", forms, entries, forms)
    unmixing[a, b, a, b] = np.einsum("abl,ablm,abm->ab", forms, entries, forms)

    identities = np.tile(np.eye(k - 1), (p, 1, 1))
    of_values = np.concatenate([-values.T[..., None], identities], -1)
    of_eigenvalues = of_values @ entries[range(p), range(p)] @ of_values.mT
    return Limits(values, entries, unmixing, of_eigenvalues.swapaxes(0, 1))

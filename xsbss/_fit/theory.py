"""The public ``asymptotic_covariance``, which labels the results of the asymptotic theory."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from xsbss._cf.lattice import rounding_slack
from xsbss._checks import mixing_matrix, one_of, site_array
from xsbss._geometry.defaults import why_no_pairs
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import Euclidean
from xsbss._geometry.sparse import SparseOperator
from xsbss._inference import theory
from xsbss._kernels.base import Kernel, Timing, is_spatial, parts_of
from xsbss._methods.options import Kernels, listed_kernels
from xsbss._typing import Floats


def asymptotic_covariance(
    sites: ArrayLike,
    kernels: Kernels,
    covariances: Sequence[Callable[[Floats], ArrayLike]],
    *,
    mixing: ArrayLike | None = None,
    scatter: str = "normalized",
) -> xr.Dataset:
    """Work out how accurate a fit would be, for Gaussian fields of known covariance.

    Use it to compare sets of kernels. It follows Propositions 3, 4 and 7 of Bachoc
    and others (2020), and holds one n × n matrix for each field.

    Parameters
    ----------
    sites : array_like, (n, d)
        Euclidean coordinates of at most 5,000 sites.
    kernels : kernel or list of kernels
        Kernels of distance.
    covariances : list of callables
        Each latent field's covariance as a function of distance, 1 at distance 0,
        such as :class:`xsbss.simulate.Matern`.
    mixing : array_like, (variable, component), optional
        The true mixing matrix; by default the identity.
    scatter : {"normalized", "plain"}
        How the local covariances are scaled, as in a fit.

    Returns
    -------
    xarray.Dataset
        Components are in the order of ``covariances``. Covariances are those of
        √n times the estimates.

        ``expected_mdi``
            The limiting mean of n (p - 1) MDI², for p fields and the minimum distance
            index MDI. Lower is better.
        ``unmixing_covariance``
            The covariance between two entries of the unmixing matrix, as
            ``(component, variable, component_other, variable_other)``.
        ``eigenvalues``, ``eigenvalue_covariance``
            The eigenvalues' limits, and each component's covariance between its
            eigenvalues under two kernels.
        ``scatter_covariance``
            The covariance of the entry ``(component, component_other)`` between two of
            the latent fields' sample matrices. Different entries are uncorrelated.

    Examples
    --------
    >>> import numpy as np
    >>> import xsbss
    >>> from xsbss.simulate import Matern
    >>> sites = np.indices((20, 20)).reshape(2, -1).T
    >>> fields = [Matern(1, 2), Matern(0.5, 1)]
    >>> near, far = (
    ...     xsbss.asymptotic_covariance(sites, xsbss.Ring(r - 1, r), fields)
    ...     for r in (1, 8)
    ... )
    >>> bool(near["expected_mdi"] < far["expected_mdi"])
    True
    """
    one_of("scatter", scatter, ("normalized", "plain"))
    points = site_array(sites, most=theory.MOST_SITES)
    listed = () if kernels is None else listed_kernels(kernels)
    if not listed or callable(covariances) or len(covariances) < 2:
        raise ValueError(
            "asymptotic_covariance needs kernels, and a list of at least two "
            "covariance functions."
        )
    inverse = np.linalg.inv(mixing_matrix(mixing, len(covariances)))
    slack = float(np.hypot.reduce([rounding_slack(x) for x in points.T]))
    geometry = Geometry.of_sites(list(points.T), Euclidean(slack))
    operators = [_matrix(geometry, kernel, scatter) for kernel in listed]
    matrices = [theory.covariance_matrix(func, points) for func in covariances]
    for i, matrix in enumerate(matrices, start=1):
        if not (np.isfinite(matrix).all() and np.allclose(np.diag(matrix), 1)):
            raise ValueError(
                f"Covariance function {i} must be finite, and 1 at distance 0: latent "
                "fields have variance 1. Rescale it."
            )
    limits = theory.limits(operators, matrices)

    variances = np.einsum("abab->ab", limits.unmixing)
    of_unmixing = np.einsum(
        "abcd,bv,dw->avcw", limits.unmixing, inverse, inverse, optimize=True
    )
    pair = ["component", "component_other"]
    entries = ["component", "variable", "component_other", "variable_other"]
    results = {
        "expected_mdi": variances.sum() - np.trace(variances),
        "unmixing_covariance": (entries, of_unmixing),
        "eigenvalues": (["kernel", "component"], limits.eigenvalues),
        "eigenvalue_covariance": (
            ["kernel", "component", "kernel_other"],
            limits.eigenvalue_covariance,
        ),
        "scatter_covariance": ([*pair, "matrix", "matrix_other"], limits.entries),
    }
    names, components = list(map(repr, listed)), np.arange(1, len(inverse) + 1)
    labels = {
        "component": components,
        "kernel": names,
        "matrix": ["covariance", *names],
    }
    coords = {dim + end: labels[dim] for dim in labels for end in ("", "_other")}
    return xr.Dataset(results, coords)


def _matrix(geometry: Geometry, kernel: Kernel, scatter: str) -> scipy.sparse.csr_array:
    """Return a spatial kernel's weights ``(site, site)``, scaled as ``scatter`` asks."""
    if not is_spatial(kernel):
        raise ValueError(
            f"{kernel!r} has lags, but the theory is for space alone. Use Ring, Ball, "
            "Gauss or Custom."
        )
    timing = Timing(None, 0)
    parts = parts_of(kernel, timing)
    operator = geometry.terms(parts)[0].operator
    assert isinstance(operator, SparseOperator)
    if operator.is_empty:
        raise ValueError(why_no_pairs(kernel, parts, geometry, timing))
    matrix = operator.matrix
    if scatter == "plain":
        return matrix
    return matrix / np.sqrt((matrix.data**2).sum() / matrix.shape[0])

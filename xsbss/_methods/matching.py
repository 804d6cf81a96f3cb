"""Compare separations, whose components have an arbitrary order, sign and scale."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Floats, Ints


def matches(ours: Floats, theirs: Floats, covariance: Floats) -> tuple[Ints, Floats]:
    """Pair each row of the unmixing matrix ``ours`` with a row of ``theirs``.

    Both are ``(component, variable)``. Return, for each of our components, the index of
    its partner and their signed correlation under ``covariance``.

    The pairing is one to one, and maximises the sum of squared correlations. If we have
    more rows, each one left over takes its best partner, though that is already paired.
    """
    ours, theirs = (with_unit_variance(rows, covariance) for rows in (ours, theirs))
    correlations = np.clip(ours @ covariance @ theirs.T, -1, 1)
    partners = np.abs(correlations).argmax(axis=1)
    paired, others = scipy.optimize.linear_sum_assignment(
        correlations**2, maximize=True
    )
    partners[paired] = others
    return partners, correlations[np.arange(len(ours)), partners]


def mdi(unmixing: ArrayLike, mixing: ArrayLike) -> float:
    """Measure how far an unmixing matrix is from undoing a mixing matrix.

    This is the minimum distance index of Ilmonen and others (2010). It ignores
    the order, signs and scales of the components.

    Parameters
    ----------
    unmixing : array_like or DataArray, (component, variable)
        An estimate, such as ``model.unmixing``.
    mixing : array_like or DataArray, (variable, component)
        The truth. If both are DataArrays, variables are matched by label.

    Returns
    -------
    float
        From 0, for perfect separation, to 1.

    Examples
    --------
    >>> import numpy as np
    >>> import xsbss
    >>> xsbss.mdi([[0, -3], [2, 0]], np.eye(2))
    0.0
    >>> round(xsbss.mdi([[1, 0.1], [0, 1]], np.eye(2)), 4)
    0.0995
    """
    w, a = (np.asarray(m, dtype=float) for m in _aligned(unmixing, mixing))
    if w.ndim != 2 or w.shape != a.shape[::-1] or len(w) < 2:
        raise ValueError(
            "mdi needs an unmixing matrix (component, variable) and a mixing matrix "
            f"(variable, component) of at least two components, not shapes {w.shape} "
            f"and {a.shape}."
        )
    gain = w @ a
    if not (np.isfinite(gain).all() and gain.any(axis=1).all()):
        raise ValueError("mdi needs finite matrices whose product has no zero row.")
    # Muehlmann and others (2023), equation 29. Once a row is optimally scaled, its
    # squared distance is the share of its squares that lies off the matched column.
    shares = (gain / np.abs(gain).max(axis=1, keepdims=True)) ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    # Summing the unmatched shares keeps small values accurate; subtracting the matched
    # ones from p would not.
    shares[scipy.optimize.linear_sum_assignment(shares, maximize=True)] = 0
    return float(np.sqrt(shares.sum() / (len(gain) - 1)))


def _aligned(unmixing: Any, mixing: Any) -> tuple[Any, Any]:
    """Return ``unmixing`` and ``mixing``, with any labelled variables in the same order."""
    labelled = ["variable" in getattr(m, "dims", ()) for m in (unmixing, mixing)]
    if labelled[0]:
        unmixing = unmixing.transpose(..., "variable")
    if labelled[1]:
        mixing = mixing.transpose("variable", ...)
    if all(labelled) and all("variable" in m.indexes for m in (unmixing, mixing)):
        ours, theirs = (m["variable"].values.tolist() for m in (unmixing, mixing))
        if set(ours) != set(theirs):
            raise ValueError(
                f"The matrices are over different variables: {ours} and {theirs}. "
                "To match them by position, pass their .values."
            )
        mixing = mixing.sel(variable=ours)
    return unmixing, mixing

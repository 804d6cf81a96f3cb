"""Whitening through the correlation matrix, so that units lose no precision."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from xsbss._checks import quoted
from xsbss._typing import Floats

#: Beside the largest, a smaller eigenvalue of a correlation matrix is rounding: that of
#: float64, over up to 500 variables.
NEGLIGIBLE = 1e-13


def deviations(covariance: Floats) -> Floats:
    """Return the standard deviations."""
    return np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0))


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the correlation matrix's eigenvalues, falling, and its vectors as rows."""
    scale = deviations(covariance)
    correlation = covariance / scale[..., None] / scale[..., None, :]
    values, vectors = np.linalg.eigh(correlation)
    return values[..., ::-1], vectors.mT[..., ::-1, :]


def whitener(covariance: Floats, rank: int) -> Floats:
    """Return ``(..., rank, p)``: the leading principal components, of variance 1."""
    values, vectors = principal_axes(covariance)
    axes = vectors[..., :rank, :] / np.sqrt(values[..., :rank, None])
    return axes / deviations(covariance)[..., None, :]


def refuse_degenerate(
    names: Sequence[str], covariance: Floats, rounding: Floats, rank: int
) -> None:
    """Raise unless ``rank`` directions vary by more than the variables' ``rounding``."""
    scale = deviations(covariance)
    # A constant that went through some arithmetic still varies by a few roundings.
    if constant := list(compress(names, scale <= 4 * rounding)):
        raise ValueError(
            f"{quoted(constant)} {'is' if len(constant) == 1 else 'are'} constant over the "
            "complete samples (after any anomalies=), to within rounding. Choose "
            "others with variables=."
        )
    values, vectors = principal_axes(covariance)
    noise = NEGLIGIBLE * values[0] + vectors**2 @ (rounding / scale) ** 2
    real = values > noise
    if not real[:rank].all():
        first = int(np.argmin(real))
        weights = np.abs(vectors[first:]).max(axis=0)
        # Smaller weights than this are no part of the dependence, but its noise.
        involved = list(compress(names, weights > 1e-3))
        raise ValueError(
            f"The variables are collinear: {len(names)} span only {first} dimensions, "
            f"because {quoted(involved)} depend on each other. Pass rank={first}, or "
            "leave some out with variables=."
        )

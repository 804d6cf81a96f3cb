"""Whitening, and the refusal of data that cannot be whitened.

It works on the correlation matrix, so variables in very different units lose no
precision.
"""

import numpy as np

from xsbss._checks import some_of
from xsbss._messages import Message
from xsbss._methods.problem import Problem
from xsbss._typing import Floats

#: An eigenvalue of a correlation matrix below this share of the largest is rounding
#: error. The value suits float64 and up to 500 variables.
NEGLIGIBLE = 1e-13

#: A variable whose entry in an eigenvector is smaller takes no part in that linear
#: dependence. This is also the most rounding error, in standard deviations, that a
#: variable is taken to inherit from a less precise one.
_NO_PART = 1e-3


def with_unit_variance(rows: Floats, covariance: Floats) -> Floats:
    """Scale the rows ``(..., component, variable)`` to give components of variance 1.

    A row whose component is constant becomes 0.
    """
    variances = np.einsum("...ij,...ij->...i", rows @ covariance, rows)
    return rows / np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]


def deviations(covariance: Floats) -> Floats:
    """Return the standard deviations ``(..., variable)`` of covariance matrices."""
    return np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0))


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of the correlation matrix, largest first.

    They are ``(..., axis)`` and ``(..., axis, variable)``.
    """
    scale = deviations(covariance)
    correlation = covariance / scale[..., None] / scale[..., None, :]
    values, vectors = np.linalg.eigh(correlation)
    return values[..., ::-1], vectors.mT[..., ::-1, :]


def whitener(covariance: Floats, rank: int) -> Floats:
    """Return the whitening matrix, ``(..., rank, variable)``.

    Its rows give the correlation matrix's leading principal components, with variance
    1.
    """
    values, vectors = principal_axes(covariance)
    axes = vectors[..., :rank, :] / np.sqrt(values[..., :rank, None])
    return axes / deviations(covariance)[..., None, :]


def refuse_overflow(products: Floats) -> None:
    """Raise if any of the sums of products is not finite."""
    if not np.isfinite(products).all():
        raise ValueError("The values are too large to square. Rescale the variables.")


def refuse_constant(problem: Problem, covariance: Floats, rounding: Floats) -> None:
    """Raise if a variable varies by little more than its ``rounding``, ``(variable,)``."""
    # A constant that went through some arithmetic still varies by a few roundings.
    if constant := np.flatnonzero(deviations(covariance) <= 4 * rounding).tolist():
        raise ValueError(
            Message(
                "{names} {verb} constant over the {samples} (after any "
                "{anomalies=}), to within rounding. {leaving_out}",
                names=some_of([problem.source.names[i] for i in constant]),
                verb="is" if len(constant) == 1 else "are",
                samples="samples" if problem.incomplete else "complete samples",
                leaving_out=problem.leaving_out(constant),
            )
        )


def refuse_degenerate(
    problem: Problem, covariance: Floats, precision: Floats, sizes: Floats
) -> None:
    """Raise if a variable is constant, or the variables span under ``rank`` dimensions.

    Both are judged to within each variable's rounding error, which is its relative
    ``precision`` times its typical magnitude in ``sizes``. Each is ``(variable,)``.
    """
    names, scale = problem.source.names, deviations(covariance)
    refuse_constant(problem, covariance, precision * sizes)
    values, vectors = principal_axes(covariance)
    involved = np.abs(vectors) > _NO_PART
    # A variable may have been computed from a less precise one, and share its rounding.
    coarsest = (involved * precision).max(axis=1, keepdims=True)
    errors = np.minimum(coarsest * sizes / scale, _NO_PART)
    errors = np.maximum(errors, precision * sizes / scale)
    real = values > NEGLIGIBLE * values[0] + ((vectors * errors) ** 2).sum(axis=1)
    if not real[: problem.rank].all():
        first = int(np.argmin(real))
        dependent = [names[i] for i in np.flatnonzero(involved[first:].any(axis=0))]
        raise ValueError(
            Message(
                "The variables are collinear: {count} span only {first} dimensions, "
                "because {dependent} depend on each other. Pass {rank=first}, or leave "
                "{surplus} of them out.",
                count=len(names),
                first=first,
                dependent=some_of(dependent),
                surplus=len(names) - first,
            )
        )

"""The covariance between any two values, which the model implies.

With x = A z, and components z that are uncorrelated at every distance and lag, variables a
and b have the covariance ``Σₖ Aₐₖ A_bₖ ρₖ(h)``. This is a linear model of coregionalisation
(Wackernagel, 2003, chapter 26).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations
from xsbss._typing import Bools, Floats

#: A tiny variance, relative to a variable's own, that is added to diagonals and used as
#: a floor. Without it, variables that add up to 0 would have a singular covariance.
JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Mixture:
    """The model ``x = A z``, in which z are the *fields*.

    The first fields are the components. If ``rank=`` left something out, further fields
    make up the rest. Each variable is *standardised*: centred, and measured in its own
    standard deviations.
    """

    #: ``(variable,)``: the variables' centres and standard deviations.
    center: Floats
    scales: Floats
    #: ``(variable, field)``: the matrix A.
    mixing: Floats
    #: A square matrix, whose first rows give the fields. If the variables are collinear, each
    #: further row is a combination of them that is 0, scaled up as if it were tiny white noise.
    unmixing: Floats
    #: ``(field, field)``: the fields' correlation. It is I, unless the method does not whiten.
    correlation: Floats
    #: The number of components.
    rank: int

    @classmethod
    def of(cls, solution: Solution) -> Mixture:
        """Standardise a solution, and complete it."""
        scales = deviations(solution.covariance)
        mixing, rows = solution.mixing / scales[:, None], solution.unmixing * scales
        covariance = solution.covariance / np.outer(scales, scales)
        basis = scipy.linalg.null_space(rows)
        rest = basis.T @ (np.eye(len(scales)) - mixing @ rows)
        variances, axes = np.linalg.eigh(rest @ covariance @ rest.T)
        roots, axes = np.sqrt(np.maximum(variances[::-1], JITTER)), axes[:, ::-1]
        unmixing = np.vstack([rows, (axes / roots).T @ rest])
        mixing = np.hstack([mixing, (basis @ axes * roots)[:, roots**2 > JITTER]])
        fields = unmixing[: mixing.shape[1]]
        correlation = fields @ covariance @ fields.T
        return cls(solution.center, scales, mixing, unmixing, correlation, len(rows))

    @classmethod
    def of_one(cls) -> Mixture:
        """Return the mixture of one standardised variable, which is its own field."""
        one = np.ones((1, 1))
        return cls(np.zeros(1), np.ones(1), one, one, one, 1)

    @property
    def fields(self) -> int:
        """The number of fields."""
        return int(self.mixing.shape[1])

    def standardised(self, values: Floats) -> Floats:
        """Standardise values ``(variable, ...)``."""
        shape = -1, *(1,) * (values.ndim - 1)
        found = values - self.center.reshape(shape)
        found /= self.scales.reshape(shape)
        return found

    def precision(self, errors: Floats, seen: Bools) -> Floats:
        """Invert the covariance of the errors of the variables ``seen``, ``(point, variable)``.

        ``errors``, ``(field, field, point)``, is the covariance of the fields' errors. The
        result is ``(point, variable, variable)``, with 0 for the other variables.
        """
        both = seen[:, :, None] & seen[:, None]
        diagonal = np.eye(seen.shape[1]) * (~seen[:, None] + JITTER)
        covariance = self.mixing @ errors.T.copy() @ self.mixing.T
        return np.asarray(np.linalg.inv(covariance * both + diagonal) * both)

"""Which components of two solutions are the same."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Floats, Ints


def matches(ours: Floats, theirs: Floats, covariance: Floats) -> tuple[Ints, Floats]:
    """Pair the rows of two unmixing matrices; return our rows' partners and correlations.

    The pairs are distinct, and have the largest sum of squared correlations. Rows of
    ours that are left over take their best partner, though another has it.
    """
    ours, theirs = (with_unit_variance(rows, covariance) for rows in (ours, theirs))
    correlations = np.clip(ours @ covariance @ theirs.T, -1, 1)
    partners = np.abs(correlations).argmax(axis=1)
    paired, others = linear_sum_assignment(correlations**2, maximize=True)
    partners[paired] = others
    return partners, correlations[np.arange(len(ours)), partners]

"""Match the components of two solutions, whose order and signs are arbitrary."""

import numpy as np
from scipy.optimize import linear_sum_assignment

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
    paired, others = linear_sum_assignment(correlations**2, maximize=True)
    partners[paired] = others
    return partners, correlations[np.arange(len(ours)), partners]

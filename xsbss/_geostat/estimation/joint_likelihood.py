"""Fitting all the fields' covariances together, where samples are seldom complete.

No field can then be computed, so the fit maximises the likelihood of each held-out
sample's observed values, given its members' observed values. With complete samples, this
likelihood is the product of those that ``likelihood.py`` maximises one by one.
"""

from collections.abc import Sequence

import numpy as np

from xsbss._geostat.cokriging import Members
from xsbss._geostat.estimation.family import Family, by_parameter
from xsbss._geostat.estimation.likelihood import (
    WILD,
    Misfit,
    fit_covariances,
    slopes_of,
    tamed,
)
from xsbss._geostat.nested import NestedCovariance
from xsbss._typing import Floats


def fit_jointly(
    family: Family, parts: Sequence[tuple[Members, Floats]]
) -> list[NestedCovariance]:
    """Fit each field's covariance to batches of members and their held-out values."""
    fields = parts[0][0].mixture.fields
    count = sum(truth.shape[1] for _, truth in parts)
    return fit_covariances(
        family, fields, lambda x: [joint_misfit(x, *p) for p in parts], count
    )


def joint_misfit(
    covariances: Sequence[NestedCovariance], members: Members, truth: Floats
) -> Misfit:
    """Return minus the log likelihood, and its gradient ``(field, parameter)``.

    ``truth``, ``(variable, point)``, is standardised, and NaN where missing. As in
    ``likelihood.misfit``, let aₖ hold the weights of field k in the fields' errors, and
    let bₖ = Kₖ⁻¹ zₖ. A change dC in field k's covariances then changes the errors'
    covariance by ``aₖ dC aₖᵀ``, and the means by ``aₖ dC bₖ``.
    """
    found, weights = members.solved(covariances, with_weights=True)
    assert weights is not None
    mixture, seen = members.mixture, np.isfinite(truth.T)
    precision = mixture.precision(found.covariance(), seen)
    errors = np.nan_to_num(truth - mixture.mixing @ found.kriged.mean).T[..., None]
    determinants = np.linalg.slogdet(precision + np.eye(len(truth)) * ~seen[:, None])[1]
    losses, tame = tamed(
        errors.mT @ precision @ errors, WILD + 2 * seen.sum(axis=1)[:, None, None] - 2
    )
    value = (losses.sum() - determinants.sum()) / 2

    pull = mixture.mixing.T @ precision @ errors
    curvature = (
        mixture.mixing.T @ precision @ mixture.mixing - tame * pull @ pull.mT
    ) / 2
    gradient = []
    for k, covariance in enumerate(covariances):
        solved = np.pad(weights[k], [(0, 0), (0, 0), (0, 1)])
        solved[:, k, -1] = 1
        a, b = solved[:, :-1], solved[:, -1:]
        slopes = (a.mT @ (curvature @ a - tame * pull @ b)).transpose(1, 2, 0)
        gradient.append(
            by_parameter(covariance, slopes_of(covariance, members.around, slopes)[0])
        )
    return Misfit(float(value), np.array(gradient))

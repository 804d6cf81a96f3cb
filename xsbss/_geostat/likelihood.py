"""Fitting a covariance, by the likelihood of held-out samples given their neighbours.

It is the pseudo-likelihood of Rasmussen and Williams (2006), section 5.4.2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

from xsbss._geostat.domain import Domain
from xsbss._geostat.holes import HeldOut
from xsbss._geostat.kriging import factor, kriged, moments, term
from xsbss._geostat.local_variance import FittedField, LocalVariance
from xsbss._geostat.neighbourhoods import Design, Neighbourhoods, pairing
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._typing import Floats

#: Each structure's smoothness and first scale: in space, in spacings, then in time.
#: The first in space-time is for what a site keeps to itself.
_SPACE = ((0.5, 2.0), None), ((2.5, 1.5), None), ((1.5, 8.0), None)
_TIME = (None, (0.5, 2.0)), (None, (2.5, 1.5)), (None, (1.5, 8.0))
_BOTH = ((0.5, 1.0), (0.5, 20.0)), ((0.5, 5.0), (0.5, 1.0)), ((1.5, 5.0), (1.5, 1.0))
#: Keeps the matrices well conditioned, even where sites coincide.
_LEAST_NUGGET = 1e-8
#: The standard deviation of a prior on the logs, which settles what the data leave open.
_PRIOR = 3.0


@dataclass(frozen=True)
class Family:
    """The covariances that may be fitted, as a function of some parameters.

    Those are the logs of each share over the nugget's, then those of the scales.
    """

    start: NestedCovariance
    #: The least and the greatest scale of each decay.
    limits: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, domain: Domain, *, in_time: bool = True) -> Family:
        """Return the family for the axes that a domain has."""
        in_time = in_time and domain.in_time
        kinds = (_BOTH if in_time else _SPACE) if domain.in_space else _TIME * in_time
        # No scale goes far beyond the domain, so that distant points forget the data.
        ends = (domain.spacing, 2 * domain.width), (1.0, 2 * domain.duration)
        structures, limits = [], []
        for kind in kinds:
            decays = [
                x and Decay(x[0], min(x[1] * unit, most))
                for x, (unit, most) in zip(kind, ends, strict=True)
            ]
            structures.append(Structure(1 / (len(kinds) + 1), *decays))
            limits += [
                (unit / 30, most)
                for x, (unit, most) in zip(kind, ends, strict=True)
                if x
            ]
        return cls(NestedCovariance(tuple(structures)), tuple(limits))

    @property
    def first(self) -> Floats:
        """The parameters from which a fit starts."""
        structures = self.start.structures
        scales = [x.scale for _, *decays in structures for x in decays if x]
        return np.log([*[1.0] * len(structures), *scales])

    @property
    def bounds(self) -> Floats:
        """``(parameter, 2)``."""
        odds = [(_LEAST_NUGGET, 1 / _LEAST_NUGGET)] * len(self.start.structures)
        return np.log([*odds, *self.limits])

    def __call__(self, parameters: Floats) -> NestedCovariance:
        count = len(self.start.structures)
        shares = scipy.special.softmax([*parameters[:count], 0])[:count].tolist()
        scales = iter(np.exp(parameters[count:]).tolist())
        return NestedCovariance(
            tuple(
                Structure(
                    share, *(x and x._replace(scale=next(scales)) for x in decays)
                )
                for share, (_, *decays) in zip(
                    shares, self.start.structures, strict=True
                )
            )
        )


def fit_covariance(family: Family, held: HeldOut, field: int) -> FittedField:
    """Return the covariance under which a field's held-out samples are most likely."""
    parts = [
        (around, held.values[field][:, part].copy(), held.truth[field, part])
        for part, around in held.batches
    ]
    first, count = family.first, held.truth.shape[1]
    if not len(first):
        return FittedField(family.start, None)

    def objective(parameters: Floats) -> tuple[float, Floats]:
        covariance, strayed = family(parameters), (parameters - first) / _PRIOR
        value, gradient = strayed @ strayed / 2, strayed / _PRIOR
        for part in parts:
            own, slopes = misfit(covariance, *part)
            value, gradient = value + own, gradient + slopes
        return value / count, gradient / count

    options = {"ftol": 1e-5, "gtol": 1e-3, "maxiter": 60}
    found = scipy.optimize.minimize(
        objective,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=family.bounds,
        options=options,
    )
    # Rounded, so that the last digits of a model, which its chunks move, move nothing.
    covariance = family(np.round(found.x, 2))
    left = kriged(covariance, held.around, held.values[field])
    return FittedField(covariance, LocalVariance.of(left, held.truth[field]))


def misfit(
    covariance: NestedCovariance, around: Neighbourhoods, values: Floats, truth: Floats
) -> tuple[float, Floats]:
    """Return minus the log likelihood, and its gradient by a :class:`Family`'s parameters.

    With a the point's indicator less the kriging weights, and b = K⁻¹ z, the variance
    changes by ``aᵀ dK a`` and the mean by ``aᵀ dK b``.
    """
    terms = [term(x, around.pairs) for x in covariance.structures]
    lower = factor(sum(terms[1:], terms[0]), around, values)
    mean, variance = moments(lower)
    scaled = (truth - mean) / variance
    value = (np.log(variance) + scaled**2 * variance).sum() / 2

    weights, b = _solved(lower)
    a = np.vstack([-weights, np.ones_like(mean)])
    c = a * (1 / variance - scaled**2) / 2
    c[:-1] -= scaled * b
    pairs, by_kind = around.pairs, _by_kind(around.design)
    slopes = by_kind @ (a[:, None] * c).reshape(-1, len(mean))
    slopes = np.bincount(pairs.entries.ravel(), slopes.ravel(), len(pairs.lag))
    by_share, by_scale = [], []
    for (_, space, time), own in zip(covariance.structures, terms, strict=True):
        own = own * slopes
        by_share.append(own.sum())
        if space:
            by_scale.append(own @ space.log_slope(pairs.distances).take(pairs.distance))
        if time:
            by_scale.append(own @ time.log_slope(pairs.lags).take(pairs.lag))
    shares = np.array([x.share for x in covariance.structures])
    return value, np.append(by_share - shares * sum(by_share), by_scale)


def _solved(lower: Floats) -> Floats:
    """Return ``K⁻¹ k`` and ``K⁻¹ z``, by back substitution."""
    solved, size = lower[-2:].copy(), lower.shape[1]
    for j in reversed(range(size)):
        solved[:, j] -= np.einsum(
            "kp,ikp->ip", lower[j + 1 : size, j], solved[:, j + 1 :]
        )
        solved[:, j] /= np.where(lower[j, j] > 0, lower[j, j], 1)
    return solved


@cache
def _by_kind(design: Design) -> scipy.sparse.csr_array:
    """Return the matrix that adds up the pairs of different members by their kind."""
    kind = pairing(design).kind
    different = 1 - np.eye(len(kind)).ravel()
    return scipy.sparse.csr_array((different, (kind.ravel(), np.arange(kind.size))))

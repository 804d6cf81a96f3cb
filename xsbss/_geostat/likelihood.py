"""Fitting a covariance, by the likelihood of held-out samples given their neighbours.

This is the pseudo-likelihood of Rasmussen and Williams (2006), section 5.4.2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from xsbss._geostat.domain import Domain
from xsbss._geostat.holes import HeldOut
from xsbss._geostat.kriging import factor, kriged, moments, term
from xsbss._geostat.local_variance import FittedField, LocalVariance
from xsbss._geostat.neighbourhoods import Design, Neighbourhoods, pairing
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._typing import Floats

#: The three structures from which a fit starts, for data in space, in time or in both.
#: A structure is (decay in space, decay in time), and a decay is (smoothness, scale) or
#: None. Scales are in site spacings and in time steps. The first structure of
#: ``_BOTH``, short in space and long in time, is for a site's own persistent offset
#: from its neighbours.
_SPACE = ((0.5, 2.0), None), ((2.5, 1.5), None), ((1.5, 8.0), None)
_TIME = (None, (0.5, 2.0)), (None, (2.5, 1.5)), (None, (1.5, 8.0))
_BOTH = ((0.5, 1.0), (0.5, 20.0)), ((0.5, 5.0), (0.5, 1.0)), ((1.5, 5.0), (1.5, 1.0))
#: The least ratio of the nugget to a structure's share, and the other way round. A
#: nugget keeps the matrices well conditioned, even where sites coincide.
_LEAST_NUGGET = 1e-8
#: The standard deviation of a normal prior on the parameters, about their starting
#: values. It settles the parameters that the data leave open.
_PRIOR = 3.0


@dataclass(frozen=True)
class Family:
    """The covariances that a fit may choose from, as a function of a parameter vector.

    The parameters are the log of each structure's share over the nugget's share,
    followed by the log of each decay's scale.
    """

    #: The covariance from which a fit starts. It fixes the structures and their
    #: smoothness.
    start: NestedCovariance
    #: The least and the greatest scale of each decay.
    limits: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, domain: Domain, *, in_time: bool = True) -> Family:
        """Return the family that suits a domain; with ``in_time=False``, in space only."""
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
        """The lower and upper bound of each parameter, ``(parameter, 2)``."""
        odds = [(_LEAST_NUGGET, 1 / _LEAST_NUGGET)] * len(self.start.structures)
        return np.log([*odds, *self.limits])

    def __call__(self, parameters: Floats) -> NestedCovariance:
        """Return the covariance that has the given parameters."""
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
    """Fit the covariance, and then the local variance, of row ``field`` of ``held``.

    The covariance maximises the likelihood of the held-out samples, times a weak prior.
    """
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

    found = scipy.optimize.minimize(
        objective,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=family.bounds,
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 60},
    )
    # The data's chunks affect the last digits of a model. Rounding keeps the optimiser
    # from carrying such differences into the covariance.
    covariance = family(np.round(found.x, 2))
    left = kriged(covariance, held.around, held.values[field])
    return FittedField(covariance, LocalVariance.of(left, held.truth[field]))


def misfit(
    covariance: NestedCovariance, around: Neighbourhoods, values: Floats, truth: Floats
) -> tuple[float, Floats]:
    """Return minus the log likelihood, and its gradient in a :class:`Family`'s parameters.

    ``values``, ``(member, point)``, are the neighbours' values z, and ``truth``,
    ``(point,)``, are the held-out values. Constant terms are left out.

    Let a be minus the kriging weights, with a last entry 1 for the point, and b = K⁻¹
    z, with a last entry 0. A change dC in the joint covariance of the members and the
    point changes the kriging variance by ``aᵀ dC a``, and the mean by ``aᵀ dC b``.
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
    """Return ``K⁻¹ k`` and ``K⁻¹ z`` as ``(2, member, point)``, from the :func:`factor`."""
    solved, size = lower[-2:].copy(), lower.shape[1]
    for j in reversed(range(size)):
        solved[:, j] -= np.einsum(
            "kp,ikp->ip", lower[j + 1 : size, j], solved[:, j + 1 :]
        )
        solved[:, j] /= np.where(lower[j, j] > 0, lower[j, j], 1)
    return solved


@cache
def _by_kind(design: Design) -> scipy.sparse.csr_array:
    """Return the matrix ``(kind, member²)`` that sums off-diagonal entries by kind of pair.

    The point counts as a member, as in :func:`pairing`.
    """
    kind = pairing(design).kind
    different = 1 - np.eye(len(kind)).ravel()
    return scipy.sparse.csr_array((different, (kind.ravel(), np.arange(kind.size))))

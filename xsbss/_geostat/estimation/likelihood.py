"""Fitting a covariance, by the likelihood of held-out samples given their neighbours.

This is the pseudo-likelihood of Rasmussen and Williams (2006), section 5.4.2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from xsbss._geostat.kriging import back_substituted, factor, moments, term
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._geostat.search.domain import Domain
from xsbss._geostat.search.neighbourhoods import Design, Neighbourhoods, pairing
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


def fit_covariance(
    family: Family, parts: Sequence[tuple[Neighbourhoods, Floats, Floats]]
) -> NestedCovariance:
    """Fit one field's covariance. Each of the ``parts`` holds arguments of :func:`misfit`."""
    count = sum(len(truth) for *_, truth in parts)
    return minimised(
        family, 1, lambda x: [misfit(x[0], *part) for part in parts], count
    )[0]


def minimised(
    family: Family,
    fields: int,
    misfits: Callable[[list[NestedCovariance]], list[tuple[float, Floats]]],
    count: int,
) -> list[NestedCovariance]:
    """Find the covariances of some ``fields`` that maximise a likelihood times a weak prior.

    ``misfits`` returns the terms of minus the log likelihood of ``count`` held-out samples,
    each with its gradient.
    """
    if not len(first := np.tile(family.first, fields)):
        return [family.start] * fields

    def objective(parameters: Floats) -> tuple[float, Floats]:
        strayed = (parameters - first) / _PRIOR
        value, gradient = float(strayed @ strayed / 2), strayed / _PRIOR
        for own, slopes in misfits([family(x) for x in parameters.reshape(fields, -1)]):
            value, gradient = value + own, gradient + slopes.ravel()
        return value / count, gradient / count

    found = scipy.optimize.minimize(
        objective,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=np.tile(family.bounds, (fields, 1)),
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 60},
    )
    # The data's chunks affect the last digits of a model. Rounding keeps the optimiser
    # from carrying such differences into the covariance.
    return [family(x) for x in np.round(found.x, 2).reshape(fields, -1)]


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
    lower = factor(sum(terms[1:], terms[0]), around, values[None])
    mean, variance = moments(lower)
    scaled = (truth - mean) / variance
    value = (np.log(variance) + scaled**2 * variance).sum() / 2

    weights, b = back_substituted(lower, lower[-2:])
    a = np.vstack([-weights, np.ones_like(mean)])
    c = a * (1 / variance - scaled**2) / 2
    c[:-1] -= scaled * b
    return value, by_parameter(covariance, around, a[:, None] * c, terms)


def by_parameter(
    covariance: NestedCovariance,
    around: Neighbourhoods,
    slopes: Floats,
    terms: list[Floats] | None = None,
) -> Floats:
    """Turn a gradient in the covariance matrices into one in a :class:`Family`'s parameters.

    ``slopes`` is ``(member, member, point)``, with the point as the last member. ``terms``
    holds each structure's :func:`term`, if the caller has them.
    """
    pairs = around.pairs
    terms = terms or [term(x, pairs) for x in covariance.structures]
    slopes = _by_kind(around.design) @ slopes.reshape(-1, slopes.shape[-1])
    by_pair = np.bincount(pairs.entries.ravel(), slopes.ravel(), len(pairs.lag))
    by_share, by_scale = [], []
    for (_, space, time), own in zip(covariance.structures, terms, strict=True):
        own = own * by_pair
        by_share.append(own.sum())
        if space:
            by_scale.append(own @ space.log_slope(pairs.distances).take(pairs.distance))
        if time:
            by_scale.append(own @ time.log_slope(pairs.lags).take(pairs.lag))
    shares = np.array([x.share for x in covariance.structures])
    return np.append(by_share - shares * sum(by_share), by_scale)


@cache
def _by_kind(design: Design) -> scipy.sparse.csr_array:
    """Return the matrix ``(kind, member²)`` that sums off-diagonal entries by kind of pair.

    The point counts as a member, as in :func:`pairing`.
    """
    kind = pairing(design).kind
    different = 1 - np.eye(len(kind)).ravel()
    return scipy.sparse.csr_array((different, (kind.ravel(), np.arange(kind.size))))

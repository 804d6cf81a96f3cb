"""The covariances that a fit may choose from, and their parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._geostat.search.domain import Domain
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
        return self.parameters_of(self.start)

    @property
    def bounds(self) -> Floats:
        """The lower and upper bound of each parameter, ``(parameter, 2)``."""
        odds = [(_LEAST_NUGGET, 1 / _LEAST_NUGGET)] * len(self.start.structures)
        return np.log([*odds, *self.limits])

    def parameters_of(self, covariance: NestedCovariance) -> Floats:
        """Return the parameters of one of the family's covariances."""
        odds = [x.share / covariance.nugget for x in covariance.structures]
        scales = [x.scale for _, *decays in covariance.structures for x in decays if x]
        return np.log([*odds, *scales])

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


def by_parameter(covariance: NestedCovariance, by_log: Floats) -> Floats:
    """Return a gradient in a :class:`Family`'s parameters.

    ``by_log``, ``(3, structure)``, is the gradient in the log of the shares, of the scales in
    space, and of the scales in time.
    """
    shares, decays = covariance.coefficients
    return np.append(
        by_log[0] - shares * by_log[0].sum(), by_log[1:].T[decays[..., 0].T > 0]
    )

"""The geometry of a list of observations, each with a place and a time of its own."""

from dataclasses import dataclass

import numpy as np

from xsbss._geometry.axis import TIME, Axis
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.operator import Term, Terms
from xsbss._geometry.pairs import PairSearch
from xsbss._kernels.base import Part
from xsbss._typing import Floats, Ints


@dataclass(eq=False, kw_only=True)
class Observations(Geometry):
    """A geometry in which each site is one observation, and there is no time axis.

    All the samples lie along one space axis, so the spatial operators apply the lags too.
    """

    #: ``(site,)``: the time step of each observation.
    steps: Ints
    revisited = False

    def times(self, time: Axis) -> tuple[int, Ints]:
        return TIME + 1, self.steps

    def spacing(self, rank: int = 1) -> float:
        # With n distinct steps, only about one in n nearby locations is at the same step.
        return super().spacing(rank * len(np.unique(self.steps)))

    def embedded(self) -> Floats:
        # Time is one more coordinate, in which a step counts as one spacing.
        return np.column_stack([super().embedded(), self.steps * (self.spacing() or 1)])

    def terms(self, parts: list[Part]) -> Terms:
        return tuple(
            Term(self.operator(spatial, lag), scale=weight)
            for spatial, lags in parts
            for lag, weight in lags.items()
        )

    def close_pairs(self, name: str, radius: float, lag: int) -> Ints:
        return PairSearch(self.points, self.metric).pairs(name, radius, self.steps, lag)

    def offset(self, i: Ints, j: Ints) -> tuple[Ints, ...]:
        """Return, for each coordinate, 1 where observations i and j differ, and else 0."""
        return tuple((x[i] != x[j]).astype(np.int64) for x in self.points)

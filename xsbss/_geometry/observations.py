"""A list of observations, each with a place and a time of its own."""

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
    """All the samples lie along one space axis, so its operators do the lags too."""

    #: The time step of each.
    steps: Ints
    revisited = False

    def times(self, time: Axis) -> tuple[int, Ints]:
        return TIME + 1, self.steps

    def spacing(self, rank: int = 1) -> float:
        # Of the near locations, only one in so many belongs to the same step.
        return super().spacing(rank * len(np.unique(self.steps)))

    def embedded(self) -> Floats:
        # A step counts as far as the nearest other observation of the same step.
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
        return tuple((x[i] != x[j]).astype(np.int64) for x in self.points)

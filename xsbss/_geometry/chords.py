"""A metric of straight lines, under which any Matérn covariance is valid.

Kriging needs such a metric, because a covariance of great-circle distance, or of
distance round an axis that wraps, need not be positive definite. So the globe is
measured by its chords, and an axis that wraps is bent into a circle.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import Metric, Points
from xsbss._typing import Floats


@dataclass(frozen=True)
class Subspace:
    """A group of coordinates that are measured together, such as longitude and latitude."""

    #: The indices of these coordinates among all the coordinates.
    columns: tuple[int, ...]
    metric: Metric
    #: The length after which the coordinate wraps round, if it does.
    period: float | None = None
    #: The distance that counts as 1.
    unit: float = 1.0

    def embed(self, points: Points) -> Floats:
        """Return Cartesian ``(site, coordinate)`` for this group, given all the coordinates."""
        own = Geometry.of_sites([points[i] for i in self.columns], self.metric)
        places = own.embedded()
        if self.period:
            radius = self.period / (2 * np.pi)
            turns = np.cos(places / radius), np.sin(places / radius)
            places = radius * np.concatenate(turns, axis=-1)
        return places / self.unit

    def spread(self, points: Points) -> float:
        """Return the root mean variance of the sites along this group's coordinates."""
        places = self.embed(points)
        return float(
            np.sqrt((places - places[0]).var(axis=0).sum() / len(self.columns))
        )

    def in_spacings(self, own: Points) -> Subspace:
        """Return a copy whose unit is the sites' spacing, given this group's coordinates."""
        return replace(self, unit=Geometry.of_sites(own, self.metric).spacing() or 1.0)


@dataclass(frozen=True)
class Chords:
    """The Euclidean distance after each subspace has been made Cartesian."""

    units: str
    subspaces: tuple[Subspace, ...]

    def embed(self, points: Points) -> Floats:
        """Return Cartesian ``(site, coordinate)``, with the subspaces side by side."""
        return np.hstack([x.embed(points) for x in self.subspaces])

    def chord(self, distance: float) -> float:
        """Convert a distance as the kernels measure it to a chord in the first subspace."""
        return self.subspaces[0].metric.chord(distance) / self.subspaces[0].unit

    def length(self, changes: Sequence[float]) -> float:
        """Return how far a point moves, at most, if each coordinate changes by so much."""
        lengths = (
            x.metric.distance([np.zeros(())] * 2, [np.array(changes[i]), np.zeros(())])
            / x.unit
            for x in self.subspaces
            for i in x.columns
        )
        return math.hypot(*lengths)

    def measures_like(self, other: Chords) -> bool:
        """Whether a distance means the same under both metrics."""
        ours, theirs = (
            {(type(x.metric), x.unit) for x in m.subspaces} for m in (self, other)
        )
        return self.units == other.units and ours == theirs

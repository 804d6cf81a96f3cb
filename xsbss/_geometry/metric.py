"""Distances and directions, in the plane and on the sphere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._caching import cached_property
from xsbss._kernels.base import Part, weights_of
from xsbss._typing import Bools, Floats, Ints

#: The Earth's mean radius, in km.
EARTH_RADIUS = 6371.0

#: The locations of points, as one array for each coordinate, with x or longitude first.
Points: TypeAlias = Sequence[Floats]

#: A relative tolerance for distances and angles. It is far above float64's rounding
#: error, and below any real difference.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Metric(ABC):
    """A way to measure distances and directions between points."""

    #: How far rounding of the coordinates may have moved a distance.
    slack: float = 0.0
    units: str = ""

    @abstractmethod
    def distance(self, a: Points, b: Points) -> Floats:
        """Return the distances from ``a`` to ``b``."""

    @abstractmethod
    def heading(self, a: Points, b: Points) -> Points:
        """Return vectors, of any length, that point from ``a`` to ``b``."""

    @abstractmethod
    def embed(self, points: Points) -> Floats:
        """Return Cartesian coordinates ``(point, coordinate)``, for a KD-tree to search."""

    @abstractmethod
    def located(self, embedded: Floats) -> Points:
        """Undo :meth:`embed`. A point inside the globe is moved straight up to its surface."""

    @abstractmethod
    def chord(self, distance: float) -> float:
        """Convert a distance to the straight-line distance between the embedded points."""

    @abstractmethod
    def flatten(self, points: Points) -> Points:
        """Project points to flat coordinates, in units of distance, for cutting blocks."""

    def reach(self, radius: float) -> float:
        """Return the radius among embedded points that misses no pair within ``radius``."""
        return self.chord(self.padded(radius)) * (1 + _ROUNDING)

    def padded(self, radius: float) -> float:
        """Return ``radius`` plus the most that rounding may have added to a distance."""
        return radius * (1 + _ROUNDING) + self.slack


class Euclidean(Metric):
    """Straight-line distances, in the coordinates' own units."""

    def distance(self, a: Points, b: Points) -> Floats:
        return np.asarray(np.sqrt(sum(step**2 for step in self.heading(a, b))))

    def heading(self, a: Points, b: Points) -> Points:
        return [end - start for start, end in zip(a, b, strict=True)]

    def embed(self, points: Points) -> Floats:
        return np.stack(points, axis=-1)

    def located(self, embedded: Floats) -> Points:
        return list(np.moveaxis(embedded, -1, 0))

    def chord(self, distance: float) -> float:
        return distance

    def flatten(self, points: Points) -> Points:
        return points


class GreatCircle(Metric):
    """Distances in km over the Earth's surface, from longitudes and latitudes in degrees."""

    def distance(self, a: Points, b: Points) -> Floats:
        # The haversine formula, which stays accurate for near points.
        east, lat_a, lat_b = np.radians(b[0] - a[0]), np.radians(a[1]), np.radians(b[1])
        across = np.cos(lat_a) * np.cos(lat_b) * np.sin(east / 2) ** 2
        haversine = np.clip(np.sin((lat_b - lat_a) / 2) ** 2 + across, 0, 1)
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine)))

    def heading(self, a: Points, b: Points) -> Points:
        # Take the chord's east and north components at the arc's midpoint, so that both
        # ends agree on the direction (docs/methods.md, "Distances and directions").
        turn, lat_a, lat_b = np.radians(b[0] - a[0]), np.radians(a[1]), np.radians(b[1])
        east = np.cos(lat_a) * np.cos(lat_b) * np.sin(turn)
        half_arc = self.distance(a, b) / (2 * EARTH_RADIUS)
        north = (np.sin(lat_b) - np.sin(lat_a)) * np.cos(half_arc)
        # An arc whose midpoint is a pole runs along meridians.
        return [east, np.where(np.hypot(east, north) < 1e-14, 1.0, north)]

    def embed(self, points: Points) -> Floats:
        lon, lat = np.radians(points[0]), np.radians(points[1])
        unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.asarray(EARTH_RADIUS * np.stack(unit, axis=-1))

    def located(self, embedded: Floats) -> Points:
        x, y, z = np.moveaxis(embedded, -1, 0)
        return [np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))]

    def chord(self, distance: float) -> float:
        half_arc = min(distance / (2 * EARTH_RADIUS), np.pi / 2)
        return float(2 * EARTH_RADIUS * np.sin(half_arc))

    def flatten(self, points: Points) -> Points:
        # The sinusoidal projection, which preserves areas, centred on the mean longitude.
        lon, lat = np.radians(points[0]), np.radians(points[1])
        east = np.angle(np.exp(1j * (lon - np.angle(np.exp(1j * lon).mean()))))
        return [EARTH_RADIUS * east * np.cos(lat), EARTH_RADIUS * lat]


@dataclass(frozen=True)
class GreatCircleAndVertical(GreatCircle):
    """Distances in km between points that have a depth or a height as a third coordinate.

    The great circle and the vertical step are the two sides of a right triangle.
    """

    #: The km in one unit of the third coordinate.
    vertical_unit: float = 1.0

    def distance(self, a: Points, b: Points) -> Floats:
        return np.hypot(super().distance(a, b), self.vertical_unit * (b[2] - a[2]))

    def heading(self, a: Points, b: Points) -> Points:
        surface = GreatCircle()
        east, north = surface.heading(a, b)
        km = surface.distance(a, b) / np.hypot(east, north)
        return [km * east, km * north, self.vertical_unit * (b[2] - a[2])]

    def embed(self, points: Points) -> Floats:
        vertical = self.vertical_unit * points[2][..., None]
        return np.concatenate([super().embed(points), vertical], axis=-1)

    def located(self, embedded: Floats) -> Points:
        vertical = embedded[..., 3] / self.vertical_unit
        return [*super().located(embedded[..., :3]), vertical]

    def chord(self, distance: float) -> float:
        return distance  # The longest that it can be, which is straight down.


@dataclass(eq=False)
class Pairs:
    """Pairs of sites, from ``a`` to ``b``, for a kernel to weigh.

    Each property is computed only if the kernel asks for it.
    """

    metric: Metric
    a: Points
    b: Points
    find_offset: Callable[[], tuple[Ints, ...]]

    @cached_property
    def offset(self) -> tuple[Ints, ...]:
        """Each pair's offset in cells, as one array for each axis."""
        return self.find_offset()

    @cached_property
    def distance(self) -> Floats:
        """The distance between the two sites of each pair."""
        return self.metric.distance(self.a, self.b)

    def within(self, radius: float) -> Bools:
        """Whether the distance is at most ``radius``, allowing for rounding."""
        return self.distance <= self.metric.padded(radius)

    def along(self, direction: float, tolerance: float) -> Bools:
        """Whether each pair points within ``tolerance`` of ``direction``, or its opposite.

        Both are in degrees, and the direction turns from x towards y. A pair at
        distance 0 lies along every direction.
        """
        if len(self.a) < 2:
            raise ValueError(
                "direction= needs at least two space coordinates; leave it out."
            )
        x, y, *others = self.metric.heading(self.a, self.b)
        cos, sin = np.cos(np.radians(direction)), np.sin(np.radians(direction))
        across = np.sqrt((y * cos - x * sin) ** 2 + sum(z**2 for z in others))
        beyond = np.arctan2(across, np.abs(x * cos + y * sin)) - np.radians(tolerance)
        inside = (beyond - _ROUNDING) * self.distance <= self.metric.slack
        return np.asarray(inside | self.within(0))


def self_weight(parts: list[Part]) -> float:
    """Return the weight that a kernel gives to a sample with itself, on any geometry."""
    origin = [np.zeros(1)] * 2
    itself = Pairs(Euclidean(), origin, origin, lambda: (np.zeros(1, dtype=np.int64),))
    return sum(lags[0] * weights_of(s, itself).item() for s, lags in parts if 0 in lags)

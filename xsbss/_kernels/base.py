"""The base classes of kernels, and products of kernels.

Kernels are public objects, so the methods that define one are private. Other modules
reach those methods through the functions at the end of this file.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np

from xsbss._typing import Array, Bools, Floats, Ints


class Separation(Protocol):
    """The relative position of the two sites in each of an array of pairs."""

    @property
    def offset(self) -> tuple[Ints, ...]:
        """The number of grid cells between the sites, as one array for each space axis."""

    @property
    def distance(self) -> Floats:
        """The distance between the sites."""

    def within(self, radius: float) -> Bools:
        """Whether the distance is at most ``radius``, allowing for rounding."""

    def along(self, direction: float, tolerance: float) -> Bools:
        """Whether the pair lies within ``tolerance`` degrees of the axis ``direction``."""


class Timing(NamedTuple):
    """What a lag kernel must know of the time axis."""

    #: The length of a time step in seconds; None unless it is known and fixed.
    seconds: float | None
    #: The number of steps from the first time to the last.
    span: int


class Part(NamedTuple):
    """A separable piece of a kernel: spatial weights times weights of ``|lag|``."""

    spatial: SpatialKernel
    #: The weight of each ``|lag|``, in steps. Lags that are not listed have weight 0.
    lags: dict[int, float]


class Kernel(ABC):
    """A symmetric weight on pairs of samples."""

    @abstractmethod
    def _parts(self, timing: Timing) -> list[Part]:
        """Write the kernel as a sum of parts that share no lag."""

    def __mul__(self, other: Kernel) -> Kernel:
        if not isinstance(other, Kernel):
            return NotImplemented
        for space, lag in (self, other), (other, self):
            if is_spatial(space) and isinstance(lag, LagKernel):
                return Product(space, lag)
        raise TypeError(
            f"Cannot multiply {self!r} by {other!r}: a product takes one spatial "
            "kernel and one lag kernel, as in Ring(0, 300) * Lag(1). To use both, "
            "put them in a list."
        )


class SpatialKernel(Kernel):
    """A spatial kernel. Alone, it pairs samples at the same time."""

    #: Whether every weight is 0 or 1.
    _binary = True

    @abstractmethod
    def _weight(self, separation: Separation) -> Array:
        """Return the weight of each pair of sites."""

    def _is_spatial(self) -> bool:
        """Whether the kernel has no lags of its own, so a lag kernel may multiply it."""
        return True

    def _radius(self) -> float | None:
        """Return the distance beyond which weights are 0; None if the reach is in cells."""
        return None

    def _cells(self) -> int:
        """Return the reach in grid cells along an axis, for a kernel without a radius."""
        return 0

    def _avoids(self, other: SpatialKernel) -> bool:
        """Whether this kernel is certain to share no pair with ``other``."""
        return False

    def _parts(self, timing: Timing) -> list[Part]:
        return [Part(self, {0: 1.0})]


class LagKernel(Kernel):
    """A kernel over time. Alone, it pairs a site with itself."""

    @abstractmethod
    def _lags(self, timing: Timing) -> dict[int, float]:
        """Return the weights by ``|lag|`` in steps, for the lags that the record spans."""

    def _parts(self, timing: Timing) -> list[Part]:
        return [Part(SameSite(), self._lags(timing))]


@dataclass(frozen=True, repr=False)
class Product(Kernel):
    """A spatial kernel times a lag kernel."""

    _space: SpatialKernel
    _lag: LagKernel

    def __repr__(self) -> str:
        return f"{self._space!r} * {self._lag!r}"

    def _parts(self, timing: Timing) -> list[Part]:
        return [Part(self._space, self._lag._lags(timing))]


@dataclass(frozen=True)
class SameSite(SpatialKernel):
    """The spatial kernel that pairs each site only with itself, as a lone lag kernel does."""

    def _weight(self, separation: Separation) -> Array:
        return np.asarray(sum(map(np.abs, separation.offset)) == 0)


@dataclass(frozen=True)
class Overlap(SpatialKernel):
    """A kernel whose weight for each pair is the product of two spatial kernels' weights."""

    first: SpatialKernel
    second: SpatialKernel

    def _weight(self, separation: Separation) -> Array:
        weight: Array = self.first._weight(separation) * self.second._weight(separation)
        return weight

    def _radius(self) -> float | None:
        radii = (self.first._radius(), self.second._radius())
        return min((radius for radius in radii if radius is not None), default=None)

    def _cells(self) -> int:
        return min(self.first._cells(), self.second._cells())


def is_spatial(kernel: Kernel) -> TypeGuard[SpatialKernel]:
    """Whether a kernel is purely spatial, with no lags of its own."""
    return isinstance(kernel, SpatialKernel) and kernel._is_spatial()


def parts_of(kernel: Kernel, timing: Timing) -> list[Part]:
    """Write a kernel as a sum of parts that share no lag."""
    return kernel._parts(timing)


def weights_of(spatial: SpatialKernel, separation: Separation) -> Array:
    """Return the weight that a spatial kernel gives to each pair of sites."""
    return spatial._weight(separation)


def support_of(spatial: SpatialKernel) -> tuple[float | None, int]:
    """Return a spatial kernel's reach, as ``(radius, cells)``.

    ``cells`` counts grid cells along an axis, and applies only if ``radius`` is None.
    """
    return spatial._radius(), spatial._cells()


def overlap(first: list[Part], second: list[Part]) -> list[Part]:
    """Multiply two kernels' weights pair by pair. Both, and the result, are lists of parts."""
    parts = []
    for a, a_lags in first:
        for b, b_lags in second:
            lags = {k: a_lags[k] * b_lags[k] for k in a_lags if k in b_lags}
            if lags and not (a._avoids(b) or b._avoids(a)):
                parts.append(Part(a if a == b and a._binary else Overlap(a, b), lags))
    return parts


def is_binary(parts: list[Part]) -> bool:
    """Whether every weight is certain to be 0 or 1, for a kernel given by its parts."""
    return all(spatial._binary and set(lags.values()) <= {1} for spatial, lags in parts)

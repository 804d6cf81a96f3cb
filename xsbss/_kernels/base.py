"""What all kernels share, and their products.

Users hold kernels, so the methods that define one are private. Other modules ask
through the functions at the end of this one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeGuard

import numpy as np

from xsbss._typing import Array, Bools, Floats, Ints


class Separation(Protocol):
    """How the two sites of some pairs lie to each other."""

    @property
    def offset(self) -> tuple[Ints, ...]:
        """Cells between them along each axis."""

    @property
    def distance(self) -> Floats:
        """Distance between them."""

    def within(self, radius: float) -> Bools:
        """Whether the distance is at most ``radius``, allowing for rounding."""

    def along(self, direction: float, tolerance: float) -> Bools:
        """Whether they lie within ``tolerance`` degrees of an axis."""


class Timing(NamedTuple):
    """What a lag kernel must know of the time axis."""

    #: Length of a step, if the steps have a known and fixed length.
    seconds: float | None
    #: Steps from the first time to the last.
    span: int


class Part(NamedTuple):
    """A separable piece of a kernel: spatial weights times weights of ``|lag|``."""

    spatial: SpatialKernel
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
        """Weigh pairs of sites."""

    def _is_spatial(self) -> bool:
        """Whether it leaves the lags to another kernel."""
        return True

    def _radius(self) -> float | None:
        """Return the distance beyond which weights are 0; None if it counts cells."""
        return None

    def _cells(self) -> int:
        """Return how many cells it reaches, if it has no radius."""
        return 0

    def _avoids(self, other: SpatialKernel) -> bool:
        """Whether it is certain to share no pair with ``other``."""
        return False

    def _parts(self, timing: Timing) -> list[Part]:
        return [Part(self, {0: 1.0})]


class LagKernel(Kernel):
    """A kernel over time. Alone, it pairs a site with itself."""

    @abstractmethod
    def _lags(self, timing: Timing) -> dict[int, float]:
        """Return the weight of each ``|lag|`` that has one."""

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
    """The spatial half of a lag kernel."""

    def _weight(self, separation: Separation) -> Array:
        return np.asarray(sum(map(np.abs, separation.offset)) == 0)


@dataclass(frozen=True)
class Overlap(SpatialKernel):
    """The pairwise product of two spatial kernels."""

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
    """Whether a kernel leaves the lags to another."""
    return isinstance(kernel, SpatialKernel) and kernel._is_spatial()


def parts_of(kernel: Kernel, timing: Timing) -> list[Part]:
    """Write a kernel as a sum of parts that share no lag."""
    return kernel._parts(timing)


def weights_of(spatial: SpatialKernel, separation: Separation) -> Array:
    """Weigh pairs of sites."""
    return spatial._weight(separation)


def support_of(spatial: SpatialKernel) -> tuple[float | None, int]:
    """Return a kernel's radius; or None, and how many cells it reaches."""
    return spatial._radius(), spatial._cells()


def overlap(first: list[Part], second: list[Part]) -> list[Part]:
    """Return the parts of the pairwise product of two kernels."""
    parts = []
    for a, a_lags in first:
        for b, b_lags in second:
            lags = {k: a_lags[k] * b_lags[k] for k in a_lags if k in b_lags}
            if lags and not (a._avoids(b) or b._avoids(a)):
                parts.append(Part(a if a == b and a._binary else Overlap(a, b), lags))
    return parts


def is_binary(parts: list[Part]) -> bool:
    """Whether every weight of a kernel is 0 or 1."""
    return all(spatial._binary and set(lags.values()) <= {1} for spatial, lags in parts)

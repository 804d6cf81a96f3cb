"""Kernels over space.

Ball, Ring and Gauss are B, R and G of Bachoc and others (2020). Shift is the m-way
lag-h kernel of Muehlmann and others (2024), section 3.2.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from xsbss._checks import real_number, whole_number
from xsbss._kernels.base import (
    Kernel,
    Part,
    SameSite,
    Separation,
    SpatialKernel,
    Timing,
)
from xsbss._typing import Array, Floats

_Z95 = NormalDist().inv_cdf(0.95)

#: The distance, in radii, beyond which Gaussian weights are dropped. They are below
#: 1e-8 there, which float32 data cannot resolve.
GAUSS_CUTOFF = math.sqrt(-2 * math.log(1e-8)) / _Z95


def gauss_weight(radii: Floats) -> Floats:
    """Return the Gaussian weight at a distance given in radii."""
    return np.exp(-0.5 * (_Z95 * radii) ** 2)


def set_fields(kernel: Kernel, **values: object) -> None:
    """Store checked values on a frozen kernel."""
    for name, value in values.items():
        object.__setattr__(kernel, name, value)


@dataclass(frozen=True, repr=False)
class Shift(SpatialKernel):
    """Grid neighbours ``h`` cells away along exactly ``m`` space axes.

    On a two-dimensional grid, ``Shift(1)`` pairs a cell with the four cells
    beside it and ``Shift(1, m=2)`` with the four at its corners. It wraps where
    an axis is periodic, and never crosses a pole or a tripolar grid's fold.

    Parameters
    ----------
    h : int
        Cells to step along each of the axes.
    m : int
        How many axes to step along at once.

    Examples
    --------
    >>> from xsbss import Lag, Shift
    >>> Shift(1, m=2) * Lag(1)
    Shift(1, m=2) * Lag(1)
    """

    h: int = 1
    m: int = 1

    def __post_init__(self) -> None:
        set_fields(
            self,
            h=whole_number("Shift's h", self.h, least=1),
            m=whole_number("Shift's m", self.m, least=1),
        )

    def __repr__(self) -> str:
        return f"Shift({self.h})" if self.m == 1 else f"Shift({self.h}, m={self.m})"

    def _weight(self, separation: Separation) -> Array:
        stepped = sum(np.abs(cells) == self.h for cells in separation.offset)
        moved = sum(cells != 0 for cells in separation.offset)
        return np.asarray((stepped == self.m) & (moved == self.m))

    def _cells(self) -> int:
        return self.h

    def _avoids(self, other: SpatialKernel) -> bool:
        return isinstance(other, Shift | SameSite) and other != self


@dataclass(frozen=True, repr=False)
class _Directional(SpatialKernel):
    """The base of the kernels of distance, which may be confined to a sector of directions."""

    _: KW_ONLY
    direction: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.direction is None:
            if self.tolerance is not None:
                raise ValueError("tolerance= needs a direction=, in degrees from x.")
            return
        # By default four sectors cover every direction.
        tolerance = 22.5 if self.tolerance is None else self.tolerance
        tolerance = real_number("tolerance", tolerance, least=0)
        if tolerance > 90:
            raise ValueError(
                f"tolerance={tolerance} is too wide: 90 degrees to either side "
                "already takes in every direction."
            )
        direction = real_number("direction", self.direction)
        set_fields(self, direction=direction, tolerance=tolerance)

    def __repr__(self) -> str:
        arguments = [repr(getattr(self, x.name)) for x in fields(self) if not x.kw_only]
        if self.direction is not None:
            arguments += [f"direction={self.direction}", f"tolerance={self.tolerance}"]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _in_sector(self, weight: Array, separation: Separation) -> Array:
        """Zero the weights of the pairs outside the sector, if there is one."""
        if self.direction is not None and self.tolerance is not None:
            weight = weight * separation.along(self.direction, self.tolerance)
        return weight


@dataclass(frozen=True, repr=False)
class Ring(_Directional):
    """Pairs of sites with ``inner < distance <= outer``.

    Distances are great-circle km on longitude and latitude, and otherwise in the
    coordinates' units.

    Parameters
    ----------
    inner, outer : float
        The two radii.
    direction : float, optional
        Keep only pairs along this axis, in degrees anticlockwise from x (east).
        It is not a compass bearing: north is 90.
    tolerance : float, default 22.5
        Degrees to either side of ``direction``, inclusive.

    Examples
    --------
    >>> from xsbss import Ring
    >>> [Ring(r, r + 300) for r in (0, 300)]
    [Ring(0, 300), Ring(300, 600)]
    >>> Ring(0, 60, direction=90)
    Ring(0, 60, direction=90, tolerance=22.5)
    """

    inner: float
    outer: float

    def __post_init__(self) -> None:
        super().__post_init__()
        inner = real_number("Ring's inner radius", self.inner, least=0)
        outer = real_number("Ring's outer radius", self.outer)
        if outer <= inner:
            raise ValueError(
                f"Ring({inner}, {outer}) is empty: give the inner radius first, "
                "and a larger outer one."
            )
        set_fields(self, inner=inner, outer=outer)

    def _weight(self, separation: Separation) -> Array:
        inside = separation.within(self.outer) & ~separation.within(self.inner)
        return self._in_sector(inside, separation)

    def _radius(self) -> float:
        return self.outer

    def _avoids(self, other: SpatialKernel) -> bool:
        if isinstance(other, Ring):
            return other.outer <= self.inner
        return isinstance(other, SameSite)


@dataclass(frozen=True, repr=False)
class Ball(_Directional):
    """Pairs of sites with ``distance <= radius``, each site with itself included.

    Parameters
    ----------
    radius : float
        In the same units as for :class:`Ring`.
    direction, tolerance : float, optional
        As for :class:`Ring`.

    Examples
    --------
    >>> from xsbss import Ball
    >>> Ball(50.0)
    Ball(50)
    """

    radius: float

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, radius=real_number("Ball's radius", self.radius, least=0))

    def _weight(self, separation: Separation) -> Array:
        return self._in_sector(separation.within(self.radius), separation)

    def _radius(self) -> float:
        return self.radius


@dataclass(frozen=True, repr=False)
class Gauss(_Directional):
    """A smooth :class:`Ball`, with weight ``exp(-(1.645 distance / radius)² / 2)``.

    The factor is the 95% point of the normal distribution. Weights below 1e-8,
    beyond 3.7 radii, are cut off.

    Parameters
    ----------
    radius : float
        In the same units as for :class:`Ring`.
    direction, tolerance : float, optional
        As for :class:`Ring`.

    Examples
    --------
    >>> from xsbss import Gauss, Lag
    >>> Lag(2) * Gauss(25)
    Gauss(25) * Lag(2)
    """

    radius: float
    _binary = False

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, radius=real_number("Gauss's radius", self.radius, least=0))
        if self.radius == 0:
            raise ValueError("Gauss needs a radius above 0.")

    def _weight(self, separation: Separation) -> Array:
        weight = gauss_weight(separation.distance / self.radius)
        return self._in_sector(weight * separation.within(self._radius()), separation)

    def _radius(self) -> float:
        return GAUSS_CUTOFF * self.radius


@dataclass(frozen=True, repr=False)
class Custom(SpatialKernel):
    """Pairs weighted by your own function of distance and lag.

    A saved model keeps the kernel's name and results, but not the function.

    Parameters
    ----------
    func : callable
        ``func(distance, lag)`` gets an array of distances and one lag, a whole
        number of steps from 0 to ``max_lag``. It returns the weights.
    radius : float
        Pairs further apart have weight 0.
    max_lag : int
        Pairs further apart in time have weight 0.

    Examples
    --------
    A ball in a joint metric, where one step counts as 100 km:

    >>> import numpy as np
    >>> from xsbss import Custom
    >>> def joint(distance, lag):
    ...     return np.hypot(distance, 100 * lag) <= 300
    >>> Custom(joint, radius=300, max_lag=3)
    Custom(joint, radius=300, max_lag=3)
    """

    func: Callable[[Floats, int], ArrayLike]
    radius: float
    max_lag: int = 0
    _binary = False

    def __post_init__(self) -> None:
        if not callable(self.func):
            raise TypeError(
                f"Custom needs a function of (distance, lag), not {self.func!r}."
            )
        set_fields(
            self,
            radius=real_number("Custom's radius", self.radius, least=0),
            max_lag=whole_number("Custom's max_lag", self.max_lag, least=0),
        )

    def __repr__(self) -> str:
        name = getattr(self.func, "__name__", "")
        name = name if name.isidentifier() else "func"
        lag = f", max_lag={self.max_lag}" if self.max_lag else ""
        return f"Custom({name}, radius={self.radius}{lag})"

    def _is_spatial(self) -> bool:
        return self.max_lag == 0

    def _weight(self, separation: Separation, lag: int = 0) -> Array:
        inside = separation.within(self.radius)
        distance = np.where(separation.within(0), 0.0, separation.distance)
        weight = np.zeros(inside.shape)
        weight[inside] = self.func(distance[inside], lag)
        if not np.isfinite(weight).all():
            at = distance[~np.isfinite(weight)][0]
            raise ValueError(
                f"{self!r} gives a weight that is not finite at distance {at:g} and "
                f"lag {lag}. Return 0 for pairs that should not count."
            )
        return weight

    def _radius(self) -> float:
        return self.radius

    def _parts(self, timing: Timing) -> list[Part]:
        lags = range(min(self.max_lag, timing.span) + 1)
        return [Part(_CustomAt(self, lag), {lag: 1.0}) for lag in lags]


@dataclass(frozen=True)
class _CustomAt(SpatialKernel):
    """The spatial weights of a custom kernel at one lag."""

    kernel: Custom
    lag: int
    _binary = False

    def __repr__(self) -> str:
        return repr(self.kernel)

    def _weight(self, separation: Separation) -> Array:
        return self.kernel._weight(separation, self.lag)

    def _radius(self) -> float:
        return self.kernel.radius

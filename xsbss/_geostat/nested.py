"""The covariance model of kriging: a nugget, plus nested structures in space and time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._typing import Floats


class Decay(NamedTuple):
    """A Matérn correlation of smoothness 1/2, 3/2 or 5/2, which needs no Bessel function.

    The formulas are from Rasmussen and Williams (2006), section 4.2.1, but the scale is
    defined as in ``Matern``.
    """

    smoothness: float
    scale: float

    def __call__(self, distance: Floats) -> Floats:
        """Return the correlation at each distance or lag."""
        r = distance * (-1 / self.scale)
        # Denormal numbers are slow. With this floor, even a product of two decays is
        # normal.
        value = np.exp(np.maximum(r, -100))
        if self.smoothness == 1.5:
            value *= 1 - r
        elif self.smoothness == 2.5:
            value *= 1 + r * (r / 3 - 1)
        return np.asarray(value)

    def log_slope(self, distance: Floats) -> Floats:
        """Return d log(correlation) / d log(scale) at each distance or lag."""
        r = distance / self.scale
        if self.smoothness == 0.5:
            return r
        if self.smoothness == 1.5:
            return r * r / (1 + r)
        return np.asarray(r * r * (1 + r) / (3 + r * (3 + r)))


class Structure(NamedTuple):
    """A share of the variance that decays with distance, with lag, or with both."""

    share: float
    space: Decay | None
    time: Decay | None


@dataclass(frozen=True)
class NestedCovariance:
    """A covariance of distance and lag, with variance 1: a nugget plus a few structures.

    Each structure adds its share, times its decay in space, times its decay in time.
    """

    structures: tuple[Structure, ...]

    @property
    def nugget(self) -> float:
        """The variance that a sample shares with no other, even in the same place."""
        return 1 - sum(x.share for x in self.structures)

    @property
    def coefficients(self) -> tuple[Floats, Floats]:
        """The shares, and the decays ``(space or time, structure, 3)``, for compiled loops."""
        decays = np.zeros((2, len(self.structures), 3))
        for i, (_, *own) in enumerate(self.structures):
            for axis, x in enumerate(own):
                if x:
                    decays[axis, i] = (
                        1 / x.scale,
                        x.smoothness > 1,
                        (x.smoothness > 2) / 3,
                    )
        return np.array([x.share for x in self.structures]), decays

    def __call__(self, distance: Floats, lag: Floats) -> Floats:
        """Return the covariance of two different samples; the arguments broadcast."""
        total = np.zeros(np.broadcast_shapes(np.shape(distance), np.shape(lag)))
        for share, space, time in self.structures:
            total += (
                share * (space(distance) if space else 1) * (time(lag) if time else 1)
            )
        return total

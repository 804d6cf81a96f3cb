"""The public covariance functions of distance, for simulations and asymptotic theory."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xsbss._checks import real_number
from xsbss._typing import Floats


@dataclass(frozen=True)
class Matern:
    """The Matérn covariance ``2¹⁻ᵛ / Γ(ν) · (h/φ)ᵛ Kᵥ(h/φ)`` at distance h.

    This is equation 26 of Muehlmann and others (2023), with variance 1.

    Parameters
    ----------
    smoothness : float
        The shape ν. At 0.5 the covariance is ``exp(-h/φ)``.
    scale : float
        The range φ, in the units of the coordinates.

    Examples
    --------
    >>> from xsbss.simulate import Matern
    >>> Matern(0.5, 2)([0, 2]).round(4)
    array([1.    , 0.3679])
    """

    smoothness: float
    scale: float

    def __post_init__(self) -> None:
        for name in "smoothness", "scale":
            if real_number(name, getattr(self, name)) <= 0:
                raise ValueError(
                    f"{name} must be above 0; for no structure use WhiteNoise()."
                )
        if self.smoothness > 30:
            raise ValueError(
                "smoothness must be at most 30, or the covariance overflows."
            )

    def __call__(self, distance: ArrayLike) -> Floats:
        """Return the covariance at each distance, in an array of the same shape."""
        nu, h = self.smoothness, np.asarray(distance, dtype=float) / self.scale
        with np.errstate(invalid="ignore", over="ignore"):
            value = h**nu * scipy.special.kv(nu, h) * 2 ** (1 - nu)
            value /= scipy.special.gamma(nu)
        covariance: Floats = np.where(np.isfinite(value), value, h < 1)
        return covariance


@dataclass(frozen=True)
class WhiteNoise:
    """The covariance of white noise: 1 at distance 0, and 0 elsewhere."""

    def __call__(self, distance: ArrayLike) -> Floats:
        """Return the covariance at each distance, in an array of the same shape."""
        return np.where(np.equal(distance, 0), 1.0, 0.0)

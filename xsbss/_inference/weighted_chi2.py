"""The upper tail of a weighted sum of χ² variables."""

import numpy as np
import scipy

from xsbss._typing import Floats


def upper_tail(x: float, weights: Floats, df: int) -> float:
    """Return ``P(Σ λ χ²(df) > x)``, with an independent χ² for each λ in ``weights``.

    The moment generating function is inverted along a contour through its saddle point,
    which keeps the relative accuracy far out in the tail (docs/methods.md, "The number
    of signals").
    """
    from scipy.integrate import quad  # Slow to import, and seldom needed.
    from scipy.optimize import brentq

    largest = weights.max()
    # Drop weights that are 0 but for rounding. If the rest are equal, the sum is a χ².
    x, weights = x / largest, weights[weights > 1e-12 * largest] / largest
    if np.ptp(weights) < 1e-12:
        return float(scipy.special.chdtrc(df * len(weights), x))
    if x < 1e-200:
        return 1.0

    def slope(s: float) -> float:
        """Return the derivative of the integrand's logarithm, which is 0 at the saddle."""
        return float(df * (weights / (1 - 2 * s * weights)).sum() - x - 1 / s)

    # Left of the pole at 0, the same integral gives the lower tail, negated.
    upper = x > df * weights.sum()
    lowest = -(df * len(weights) + 2) / x
    saddle = brentq(slope, *((1e-12, 0.5 - 1e-16) if upper else (lowest, -1e-12)))
    curvature = 2 * df * ((weights / (1 - 2 * saddle * weights)) ** 2).sum()
    width = 1 / np.sqrt(curvature + saddle**-2)

    def exponent(s: complex) -> complex:
        return complex(-df / 2 * np.log(1 - 2 * s * weights).sum() - s * x)

    peak = exponent(saddle).real

    def integrand(t: float) -> float:
        # The contour is a hyperbola that bends to the right, where exp(-s x) damps the
        # oscillations. It runs nearly straight for three widths, which hold almost all
        # of the peak.
        root = np.hypot(t, 3.0)
        s = saddle + width * ((root - 3.0) / 2 + 1j * t)
        return float((np.exp(exponent(s) - peak) / s * (t / root / 2 + 1j)).imag)

    scale = width * np.exp(peak) / np.pi
    if scale == 0:
        return float(not upper)
    area = scale * quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-9, limit=200)[0]
    return float(np.clip(area if upper else 1 + area, 0, 1))

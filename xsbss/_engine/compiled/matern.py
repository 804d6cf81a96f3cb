"""The Matérn correlations of ``_geostat/nested.py``, on vectors.

A *decay* is given by three vectors a, b and c. Its correlation at the distance h is
``(1 + b r + c r²) exp(-r)``, where ``r = a h``.
"""

from typing import Any

from xsbss._engine.compiled.cholesky import less
from xsbss._engine.compiled.jit import inline
from xsbss._engine.compiled.simd import (
    WIDTH,
    add_product,
    load,
    minimum,
    multiply,
    repeat,
)
from xsbss._typing import Floats

#: The r beyond which a correlation is taken to fall no further. There it is under 10⁻¹⁴.
_FAR = 40.0


@inline
def _falling(r: Any) -> Any:
    """Return exp(-r) to within 10⁻¹⁴, as the 64th power of a Taylor series."""
    x = multiply(r, repeat(-1 / 64))
    y = add_product(repeat(1 / 5040), x, repeat(1 / 40320))
    y = add_product(repeat(1 / 120), x, add_product(repeat(1 / 720), x, y))
    y = add_product(repeat(1 / 6), x, add_product(repeat(1 / 24), x, y))
    y = add_product(repeat(1.0), x, add_product(repeat(1 / 2), x, y))
    y = add_product(repeat(1.0), x, y)
    for _ in range(6):
        y = multiply(y, y)
    return y


@inline
def correlation(decay: Floats, distance: Any) -> tuple[Any, Any]:
    """Return the correlation, and its derivative in the logarithm of the scale."""
    b, c, one = load(decay, WIDTH), load(decay, 2 * WIDTH), repeat(1.0)
    r = minimum(multiply(load(decay, 0), distance), repeat(_FAR))
    falling = _falling(r)
    polynomial = add_product(one, r, add_product(b, r, c))
    slope = less(polynomial, add_product(b, r, multiply(c, repeat(2.0))))
    return multiply(polynomial, falling), multiply(multiply(r, slope), falling)

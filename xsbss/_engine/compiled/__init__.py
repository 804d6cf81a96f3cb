"""Fused numba loops for the innermost work. Importing them needs the extra "fast".

Each loop has a NumPy equivalent outside this folder, which is used when numba is
missing or the data do not suit the loop. Here a *line* is a row of samples along the
last space axis, a *vector* is ``WIDTH`` float64 values in one SIMD register, and a
*lane* is one of those values.
"""

from xsbss._engine.compiled.addresses import Addresses, takes
from xsbss._engine.compiled.cokriging import cokriged
from xsbss._engine.compiled.likelihood import misfit
from xsbss._engine.compiled.lines import fill_tile, linear_map
from xsbss._engine.compiled.moments import as_lines, moments
from xsbss._engine.compiled.patterns import count_pairs, pattern_map, pattern_products
from xsbss._engine.compiled.products import StencilProducts, are_small, suits

__all__ = [
    "Addresses",
    "StencilProducts",
    "are_small",
    "as_lines",
    "cokriged",
    "count_pairs",
    "fill_tile",
    "linear_map",
    "misfit",
    "moments",
    "pattern_map",
    "pattern_products",
    "suits",
    "takes",
]

"""The innermost work as fused numba loops. Importing this needs the extra "fast".

Each has a twin in NumPy, which serves wherever it does not.
"""

from xsbss._engine.compiled.addresses import Addresses, takes
from xsbss._engine.compiled.lines import fill_tile, linear_map
from xsbss._engine.compiled.moments import as_lines, moments
from xsbss._engine.compiled.products import StencilProducts, are_small, suits

__all__ = [
    "Addresses",
    "StencilProducts",
    "are_small",
    "as_lines",
    "fill_tile",
    "linear_map",
    "moments",
    "suits",
    "takes",
]

"""The decorators that compile the loops with numba, and aligned memory for the loops.

numba renews a function's cache when its own file changes, but not when another does.
After changing a file that others import, delete this folder's ``__pycache__``.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xsbss._typing import Floats

F = TypeVar("F", bound=Callable[..., Any])


def jit(function: F) -> F:
    """Compile a function on its first call. The function must not allocate arrays."""
    # Without allocations, arrays need no reference counts, which are slow.
    options: Any = {"nogil": True, "_nrt": False, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # There is no writable place for the cache.
        return cast(F, numba.njit(**options)(function))


def inline(function: F) -> F:
    """Mark a function to be inlined into each compiled function that calls it."""
    return cast(F, numba.njit(inline="always")(function))


def aligned(size: int) -> Floats:
    """Return ``size`` float64 zeros that start on a 64-byte cache line."""
    buffer = np.zeros(size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size]

"""The decorators that compile the loops with numba, and aligned memory for the loops."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xsbss._typing import Floats

F = TypeVar("F", bound=Callable[..., Any])

# Without allocations, arrays need no reference counts, which are slow.
_OPTIONS: Any = {"nogil": True, "_nrt": False, "error_model": "numpy"}

#: A digest of all the sources in this folder. numba watches only a function's own file,
#: and so would keep old code after a change to a helper in another file.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:16]


def loop(function: F) -> F:
    """Compile a function that Python calls, on first use, and cache it on disk.

    If the cache cannot be read or written, the function is compiled without a cache. The
    function must not allocate arrays. Nor may it raise, since any error is taken for a
    failure to compile, and the call is made again.
    """
    function.__qualname__ += f"_{_SOURCES}"  # numba names the cache's files after this.
    cached, uncached = None, jit(function)
    with suppress(RuntimeError):  # There is no writable place for the cache.
        cached = numba.njit(cache=True, **_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal cached
        if (first := cached) is not None:
            with suppress(Exception):  # A full disk, a damaged file, and so on.
                return first(*arguments)
            cached = None
        return uncached(*arguments)

    return cast(F, call)


def jit(function: F) -> F:
    """Compile a function that compiled code calls. It must not allocate arrays."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def inline(function: F) -> F:
    """Mark a function to be inlined into each compiled function that calls it."""
    return cast(F, numba.njit(inline="always")(function))


def aligned(size: int) -> Floats:
    """Return ``size`` float64 zeros that start on a 64-byte cache line."""
    buffer = np.zeros(size + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size]

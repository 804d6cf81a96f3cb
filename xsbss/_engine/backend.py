"""The choice between NumPy and compiled loops for the innermost work."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

from xsbss._checks import warn

#: The fewest values, over all variables, for which the compiled loops are used. With
#: fewer, importing numba takes longer than it saves.
WORTH_COMPILING = 2**26

#: The shortest run of consecutive values for which the compiled loops load or map
#: samples. They have an overhead for each run, which NumPy has not.
SHORT_RUN = 16
#: The most rows of a tile (variables + 1) for the compiled products. With more, BLAS is
#: faster.
MOST_ROWS = 16

#: What went wrong with the compiled loops in this process. Any entry turns them off.
_failures: list[Exception] = []


def worth_compiling(values: Sequence[Any]) -> bool:
    """Whether these arrays, one for each variable, are large enough to repay numba."""
    return bool(len(values) * values[0].size >= WORTH_COMPILING)


def compiled_loops() -> ModuleType | None:
    """Return the module of compiled loops; None if numba is missing, disabled or failed."""
    return None if _failures else _imported()


@contextmanager
def or_numpy() -> Iterator[None]:
    """Guard a use of the compiled loops. If it fails, the code after the block runs.

    The code after the block must do the same work with NumPy. The first failure gives a
    warning, and turns the loops off for this process. Failures are to be expected, since
    the loops use private parts of numba that a new release may change.
    """
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        _failures.append(error)
        if _failures[0] is error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            warn(
                f"numba could not compile the fast loops ({cause}). NumPy takes their "
                "place: the results are the same, but large data take about twice as "
                "long. Upgrade xsbss, or set NUMBA_DISABLE_JIT=1 to silence this."
            )


@cache
def _imported() -> ModuleType | None:
    """Import the compiled loops, if numba is there and is enabled."""
    with or_numpy():
        try:
            numba = importlib.import_module("numba")
        except ModuleNotFoundError:
            return None
        # The loops cannot run as plain Python: their SIMD vectors need compiling.
        if not numba.config.DISABLE_JIT:
            from xsbss._engine import compiled

            return compiled
    return None

"""The choice between NumPy and compiled loops for the innermost work."""

import importlib
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

#: The fewest values, over all variables, for which the compiled loops are used. With
#: fewer, importing numba takes longer than it saves.
WORTH_COMPILING = 2**26

#: The shortest run of consecutive values for which the compiled loops load or map
#: samples. They have an overhead for each run, which NumPy has not.
SHORT_RUN = 16
#: The most rows of a tile (variables + 1) for the compiled products. With more, BLAS is
#: faster.
MOST_ROWS = 16


def worth_compiling(values: Sequence[Any]) -> bool:
    """Whether these arrays, one for each variable, are large enough to repay numba."""
    return bool(len(values) * values[0].size >= WORTH_COMPILING)


@cache
def compiled_loops() -> ModuleType | None:
    """Return the module of compiled loops, or None if numba is missing or disabled."""
    try:
        # The loops cannot run as plain Python: their SIMD vectors need compiling.
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        from xsbss._engine import compiled
    except ImportError:
        return None
    return compiled

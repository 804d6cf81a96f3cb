"""The choice between NumPy and compiled loops for the innermost work."""

import importlib
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

#: With fewer values than this, importing numba takes longer than it saves.
WORTH_COMPILING = 2**26

#: The compiled loops have a cost for each run along a line, which NumPy has not.
SHORT_RUN = 16
#: With more rows than this, BLAS beats the compiled products.
MOST_ROWS = 16


def worth_compiling(values: Sequence[Any]) -> bool:
    """Whether compiled loops are the faster way for variables of this size."""
    return bool(len(values) * values[0].size >= WORTH_COMPILING)


@cache
def compiled_loops() -> ModuleType | None:
    """Return the module of compiled loops, if numba is installed and may compile."""
    try:
        # The vectors exist only in compiled code.
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        from xsbss._engine import compiled
    except ImportError:
        return None
    return compiled

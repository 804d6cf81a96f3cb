"""The choice between NumPy and compiled loops for the innermost work."""

import importlib
from functools import cache
from types import ModuleType

from xsbss._engine.source import Source

#: With fewer values than this, importing numba takes longer than it saves.
WORTH_COMPILING = 2**26


def worth_compiling(source: Source) -> bool:
    """Whether compiled loops are the faster way for data of this size."""
    return bool(len(source.values) * source.values[0].size >= WORTH_COMPILING)


@cache
def compiled_loops() -> ModuleType | None:
    """Return the module of compiled loops, if numba is installed and may compile."""
    try:
        # The vectors exist only in compiled code.
        if importlib.import_module("numba").config.DISABLE_JIT:
            return None
        return importlib.import_module("xsbss._engine.compiled")
    except ImportError:
        return None

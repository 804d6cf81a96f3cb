"""The choice between NumPy and compiled loops for the innermost work."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType

from xsbss._moments import loader, tiles
from xsbss._moments.source import Source
from xsbss._neighbours.operator import Terms
from xsbss._typing import Floats

#: With fewer values than this, importing numba takes longer than it saves.
WORTH_COMPILING = 2**26

#: With more rows than this, BLAS beats the compiled product.
_MOST_ROWS = 16


@cache
def _compiled() -> ModuleType | None:
    try:
        return importlib.import_module("xsbss._moments.compiled")
    except ImportError:
        return None


@dataclass(frozen=True)
class Backend:
    """Does the work of a tile, with numba if it is wanted, installed and suited."""

    compile: bool

    def subtract(self, row: Floats, value: float) -> bool:
        """Do as :func:`loader.subtract`."""
        module = self.compile and _compiled()
        return bool((module or loader).subtract(row, value))

    def products(self, tile: tiles.Tile, kernels: Sequence[Terms]) -> Floats:
        """Do as :meth:`tiles.Tile.products`."""
        module = self.compile and len(tile.u) <= _MOST_ROWS and _compiled()
        if module and module.suits(tile, kernels):
            products: Floats = module.products(tile, kernels)
            return products
        return tile.products(kernels)


NUMPY = Backend(compile=False)


def backend_for(source: Source) -> Backend:
    """Return the backend that is faster for data of this size."""
    return Backend(len(source.values) * source.values[0].size >= WORTH_COMPILING)

"""Of two copies of a grid's column, keep the one that holds data.

Global grids often repeat a column or two where they close, and ocean models may leave
either copy empty.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._cf.space.reading import Space


def with_filled_copies(space: Space, values: Sequence[xr.Variable]) -> Space:
    """Swap each repeated column for its copy, if only the copy holds data.

    ``values`` has a variable for each feature. If they are lazy, usually only one column of
    one map is read.
    """
    grid = dict(space.grid)
    for dim, axis in space.grid.items():
        order, copies = axis.order.copy(), list(axis.copies)
        for i, copy in enumerate(axis.copies):
            kept, other = ([x.isel({dim: j}) for x in values] for j in (order[i], copy))
            if _is_emptier(kept, other, [*space.grid]):
                order[i], copies[i] = copy, int(order[i])
        grid[dim] = replace(axis, order=order, copies=tuple(copies))
    return replace(space, grid=grid)


def _is_emptier(
    kept: list[xr.Variable], other: list[xr.Variable], space: list[Hashable]
) -> bool:
    """Whether the features' columns ``kept`` hold less than their copies, ``other``."""
    first = kept[0].isel({dim: 0 for dim in kept[0].dims if dim not in space})
    if _content(first) == 2:
        return False
    return sum(map(_content, kept)) < sum(map(_content, other))


def _content(column: xr.Variable) -> int:
    """Return 0 if a column has no finite value, 1 if it has one constant, and else 2."""
    values = column.values
    return min(len(np.unique(values[np.isfinite(values)])), 2)

"""Tell true positions from coordinates that only look like them.

A position is a pair of coordinates, such as a longitude and a latitude. Files hold
three kinds of false ones. *Nominal axes* are the one-dimensional longitudes and
latitudes with which ocean models label a curvilinear grid. A *placeholder* is one
position that stands for all the land cells. And some positions were never filled in.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xsbss._cf.inventory import Entry
from xsbss._typing import Array, Bools

#: The degrees by which a position may differ from the axes, and still be their copy.
#: This is some 100 m, and allows for single precision and for printed values.
_SAME_DEGREES = 1e-3


def varies(values: Array, axis: int | None = None) -> bool:
    """Whether values differ anywhere, or along one ``axis``. NaN does not count."""
    return bool((np.fmin.reduce(values, axis) < np.fmax.reduce(values, axis)).any())


def never_vary(pair: Sequence[Entry]) -> bool:
    """Whether a pair of coordinates gives several sites one position, or none."""
    if max(x.variable.size for x in pair) < 2:
        return False
    return not any(varies(x.variable.values) for x in pair)


def are_nominal(axes: Sequence[Entry], positions: Sequence[Entry]) -> bool:
    """Whether axes of longitude and latitude differ from the cells' own ``positions``."""
    dims = positions[0].dims
    cells = [_in_degrees(x).transpose(*dims) for x in positions]
    located = ~placeholders(*(x.values for x in cells))
    for axis, own in zip(axes, cells, strict=True):
        apart = np.abs(((own - _in_degrees(axis)).values + 180) % 360 - 180)
        # Fill values lie far beyond a turn, and say nothing of the axes.
        if (located & (np.abs(own.values) < 720) & (apart > _SAME_DEGREES)).any():
            return not never_vary(positions)
    return False


def _in_degrees(entry: Entry) -> xr.Variable:
    variable = xr.Variable(entry.dims, entry.variable.values.astype(float))
    return variable * (180 / np.pi if entry.units.radians else 1)


def placeholders(x: Array, y: Array) -> Bools:
    """Find the cells of a grid ``(row, column)`` that share one placeholder position.

    The placeholder is the only position that a cell shares with its neighbours in both
    directions; a pole is shared in one direction only. (0, 0) and (-1, -1) are also
    placeholders, if more than two cells lie there.
    """
    places = x + 1j * y
    corner = places[:-1, :-1]
    shared = np.unique(
        corner[(corner == places[1:, :-1]) & (corner == places[:-1, 1:])]
    )
    usual = np.isin(places, (0, -1 - 1j))
    found = usual & (usual.sum() > 2)
    return np.asarray(found | (places == shared[0]) if len(shared) == 1 else found)

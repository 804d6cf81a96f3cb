"""Recognising the cells of the modes in other data."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xsbss._anomalies.sites import match_sites
from xsbss._modes.result import VariableMaps


def cells_in(
    variable: VariableMaps, ds: xr.Dataset, sizes: Mapping[Hashable, int], called: str
) -> dict[Hashable, xr.Variable]:
    """Return, for each dimension of a variable's cells, the entry that each sample has.

    The samples have the given ``sizes``, and the coordinates of ``ds``. They must hold each
    cell that has weight exactly once, since a series sums over them all. Errors name them
    as ``called``.
    """
    weights = variable.weights
    refusal = ValueError(
        f"{called} must lie on the same cells as the modes of {variable.name!r} "
        f"({variable.cells.described}), in any order. Select or interpolate to the "
        "coordinates of modes.patterns first."
    )
    try:
        entries = match_sites(variable.cells.sites, weights.sizes, ds, sizes)
    except ValueError as error:
        raise refusal from error
    numbers = weights.copy(data=np.arange(weights.size).reshape(weights.shape))
    counts = np.bincount(numbers.isel(entries).values.ravel(), minlength=weights.size)
    if (counts != 1)[weights.values.ravel() > 0].any():
        raise refusal
    return entries

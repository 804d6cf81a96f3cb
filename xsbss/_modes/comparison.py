"""Matching two sets of modes by their patterns, for ``Modes.compare``."""

import numpy as np
import xarray as xr

from xsbss._cf.values.units import require_same_units
from xsbss._checks import some_of
from xsbss._fit.comparison import labelled_matches
from xsbss._messages import Message
from xsbss._methods.matching import matches
from xsbss._modes.matching import cells_in
from xsbss._modes.result import ModesResult, VariableMaps
from xsbss._typing import Floats


def compare_modes(ours: ModesResult, theirs: ModesResult) -> xr.Dataset:
    """Match each of our modes with one of theirs, by the patterns' uncentred correlation."""
    own, other = ({x.name: x for x in result.variables} for result in (ours, theirs))
    if unshared := [x for x in (*own, *other) if x not in own or x not in other]:
        raise ValueError(
            Message(
                "The modes have different variables: only one set has {unshared}. Find "
                "both from the same ones, with {variables=} or after renaming them.",
                unshared=some_of(unshared),
            )
        )
    products = np.sum([_products(x, other[name]) for name, x in own.items()], axis=0)
    rows, count = np.eye(len(products)), len(ours.fit.components)
    return labelled_matches(ours.fit, *matches(rows[:count], rows[count:], products))


def _products(ours: VariableMaps, theirs: VariableMaps) -> Floats:
    """Return the inner products of our patterns followed by theirs, under our weights.

    Only the cells that both sets have used count.
    """
    (a,), (b,) = ours.features.units, theirs.features.units
    if a.strip() and b.strip():
        require_same_units(ours.name, (b, "the other modes"), (a, "these"))
    entries = cells_in(ours, theirs.cells.sites, theirs.center.sizes, "The other modes")
    patterns = xr.Variable.concat(
        [ours.patterns.isel(entries), theirs.patterns], "component"
    )
    weighted = patterns * np.sqrt(ours.weights.isel(entries))
    flat = weighted.transpose("component", ...).values.reshape(len(patterns), -1)
    flat = flat[:, np.isfinite(flat).all(axis=0)]
    return np.asarray(flat @ flat.T)

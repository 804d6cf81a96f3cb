"""Reading ``where=`` and ``given=``, which say more about the points of a prediction."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.inventory import Inventory
from xsbss._cf.layout import find_layout
from xsbss._cf.options import DataOptions
from xsbss._cf.space.weights import refuse_misaligned
from xsbss._cf.values.features import Features
from xsbss._checks import quoted
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._messages import Argument, Message
from xsbss._prediction.arrangement import Arrangement
from xsbss._prediction.targets import as_frame
from xsbss._typing import Array

#: A mask, the name of a variable that holds one, or True for everywhere.
Where: TypeAlias = xr.DataArray | str | bool


def read_where(
    where: Where, ds: xr.Dataset, field: Field, options: DataOptions
) -> xr.Variable:
    """Return the mask of the samples to fill, on the dimensions of the ``field`` of ``ds``."""
    if where is True:
        return xr.Variable((), True)
    if isinstance(where, str):
        if where not in ds.variables:
            raise ValueError(
                Message(
                    "{where=where} names none of the variables. Use one of {names}.",
                    where=where,
                    names=quoted(ds.variables),
                )
            )
        where = ds[where]
    if not isinstance(where, xr.DataArray):
        raise TypeError(
            Message(
                "{where=} takes a DataArray, the name of a variable, or True; not {kind}.",
                kind=type(where).__name__,
            )
        )
    inventory = Inventory(ds, options)
    refuse_misaligned(
        inventory, find_layout(inventory), where, Argument("where"), "mark"
    )
    mask = where.variable.to_base_variable().compute()
    if mask.dtype.kind not in "biuf" or not np.isin(mask.fillna(0), (0, 1)).all():
        raise ValueError(
            Message(
                "{where=} must hold only True and False, or 1 and 0. Make such a mask by a "
                "comparison, as with {ds}[{name!r}] > 0.",
                name=where.name or "mask",
            )
        )
    found: xr.Variable = (
        mask if field.table is None else field.table.arrange(mask)
    ) == 1
    return found


def read_given(
    given: object,
    features: Features,
    frame: xr.Dataset,
    locating: Collection[Hashable],
    arrangement: Arrangement,
) -> list[Array]:
    """Return each feature's given values at the points, or NaN, as ``Arrangement.plain`` does.

    ``frame`` holds the points' coordinates, and ``locating`` names those that place them.
    """
    ds, names = _as_dataset(given), [x.name for x in features.originals]
    strays = [x for x in ds.data_vars if x not in (*names, *locating) and ds[x].dims]
    if strays or not set(names) & set(ds.variables):
        holds = f"{quoted(strays)}, which the model lacks" if strays else "no variable"
        raise ValueError(f"given holds {holds}. It may hold any of {quoted(names)}.")
    _refuse_other_points(ds, frame, arrangement.sizes, features.levels)
    found: list[Array] = []
    for original in features.originals:
        own = replace(features, originals=(original,))
        nothing = [xr.Variable((), np.nan)] * len(own)
        found += map(
            arrangement.plain,
            own.split(ds) if original.name in ds.variables else nothing,
        )
    refuse_fill_values(features.names, found)
    return found


def _as_dataset(given: object) -> xr.Dataset:
    if isinstance(given, xr.DataArray) and given.name is not None:
        given = given.to_dataset()
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        given = xr.Dataset(given)
    if not isinstance(given, xr.Dataset | pd.DataFrame | pd.Series):
        kind = "an unnamed " * isinstance(given, xr.DataArray) + type(given).__name__
        raise TypeError(
            "given takes a Dataset, a DataFrame or a named DataArray of the variables that are "
            f"known at the targets; not {kind}."
        )
    return as_frame(given)[0]


def _refuse_other_points(
    ds: xr.Dataset,
    frame: xr.Dataset,
    sizes: Mapping[Hashable, int],
    stacked: Collection[Hashable],
) -> None:
    """Raise unless the given values lie on the prediction's dimensions, at its coordinates."""
    used = {dim: n for x in ds.data_vars.values() for dim, n in x.sizes.items()}
    if others := {
        d: n for d, n in used.items() if d not in stacked and sizes.get(d) != n
    }:
        raise ValueError(
            f"given has the sizes {others}, but the prediction has {dict(sizes)}. Give the "
            "values on the dimensions of at, or pass one object as both at and given."
        )
    for name, ours in frame.coords.variables.items():
        theirs = ds.variables.get(name)
        if (
            theirs is not None
            and ours.dims
            and set(theirs.dims) & set(used)
            and not theirs.broadcast_equals(ours)
        ):
            raise ValueError(
                f"given and the prediction differ in {name!r}. Give the values at exactly the "
                "points of at, in the same order."
            )

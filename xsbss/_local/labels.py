"""The labels that put each sample in a group: reading them, and laying them on other data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xsbss._anomalies.calendar_groups import calendar_group, is_calendar_group
from xsbss._anomalies.date_reading import SEASONS
from xsbss._cf.arrays import plain
from xsbss._cf.inventory import Inventory
from xsbss._cf.layout import Layout, find_layout
from xsbss._cf.options import DataOptions
from xsbss._cf.space.weights import refuse_misaligned
from xsbss._checks import quoted
from xsbss._typing import Array, Bools

#: The most groups: enough for the days of a year. Each costs a fit of its own.
MOST_GROUPS = 400
#: The most labels. They are held in memory, and every task of the pass gets them all.
_MOST_LABELS = 2**25


@dataclass(frozen=True, eq=False)
class Labels:
    """Which group each sample belongs to."""

    #: Each site's or time's position along ``names``, on some of the data's dimensions.
    positions: xr.Variable
    #: ``(group,)``: the distinct labels, sorted. A missing label, if there is one, is last.
    names: Array
    #: What the labels are called, for the summary.
    title: str

    @classmethod
    def of(cls, groups: object, ds: xr.Dataset, options: DataOptions) -> Labels:
        """Read the argument of ``by``, for a tidied Dataset and its fit's ``options``."""
        inventory = Inventory(ds, options)
        layout = find_layout(inventory)
        labels = _given(groups, ds, layout)
        refuse_misaligned(inventory, layout, labels, "groups=", "group")
        if labels.size > _MOST_LABELS:
            raise ValueError(
                f"groups= has {labels.size:,} labels, and the limit is {_MOST_LABELS:,}. Let "
                "the labels vary in time or in space, but not in both, or fit fewer data."
            )
        flat = labels.values.ravel()
        try:
            positions, names = pd.factorize(flat, sort=True, use_na_sentinel=False)
        except TypeError as error:
            raise TypeError(
                "groups= must hold labels that can be sorted, such as numbers or strings."
            ) from error
        if len(names) > MOST_GROUPS:
            raise ValueError(
                f"groups= has {len(names):,} distinct labels, and the limit is {MOST_GROUPS}. "
                "Put them in bins, as with groups // 10, or use model.local() for a mixture "
                "that changes smoothly with place."
            )
        if pd.isna(names := np.asarray(names)).all():
            raise ValueError(
                "groups= holds only missing labels. Label some of the samples."
            )
        if names.dtype.kind in "OU" and set(names.tolist()) <= set(SEASONS):
            order = np.argsort([list(SEASONS).index(x) for x in names])
            positions, names = np.argsort(order)[positions], names[order]
        title = groups if isinstance(groups, str) else labels.name or "the given labels"
        return cls(
            xr.Variable(labels.dims, positions.reshape(labels.shape)), names, str(title)
        )

    @property
    def labelled(self) -> Bools:
        """``(group,)``: False for the group of the samples whose label is missing."""
        return np.asarray(pd.notna(self.names))

    @property
    def coordinate(self) -> xr.Variable:
        """The coordinate ``group``, in a form that NetCDF can hold."""
        names = self.names
        if names.dtype.kind == "O" and not self.labelled.all():
            names = np.where(self.labelled, names, np.nan)
        return plain(xr.Variable("group", names, {"long_name": self.title}))


def _given(groups: object, ds: xr.Dataset, layout: Layout) -> xr.DataArray:
    """Turn the argument of ``by`` into a DataArray of labels."""
    if isinstance(groups, xr.DataArray):
        return groups
    if not isinstance(groups, str):
        raise TypeError(
            "by takes a DataArray of labels, the name of a variable, or a calendar group such "
            f"as 'time.season'; not {type(groups).__name__}. Give an array its dimensions, as "
            f"in xr.DataArray(labels, dims={layout.dims[-1]!r})."
        )
    if groups in ds.variables or groups in ds.dims:
        return ds[groups]
    if is_calendar_group(groups, layout):
        return xr.DataArray(calendar_group(groups, ds, layout))
    time = layout.time_name
    raise ValueError(
        f"The data have no variable {groups!r}. Pass a DataArray of labels, the name of a "
        "variable that holds them"
        + f", or a calendar group such as '{time}.season'" * (time is not None)
        + "."
    )


def positions_on(labels: xr.DataArray, latent: xr.DataArray) -> xr.Variable:
    """Return the part of the ``labels`` on which some latent fields lie.

    The fields may be a selection of the data, along dimensions that have coordinates.
    """
    for dim in labels.dims:
        if dim in labels.indexes and dim in latent.coords:
            own = latent[dim].variable
            if not own.equals(labels[dim].variable):
                found = labels.get_index(dim).get_indexer(np.atleast_1d(own.values))
                if (found < 0).any():
                    raise _elsewhere(dim)
                labels = labels.isel(
                    {dim: own.copy(data=found.reshape(own.shape)).to_base_variable()}
                )
        elif latent.sizes.get(dim) != labels.sizes[dim]:
            raise _elsewhere(dim)
    for name, own in labels.coords.variables.items():
        other = latent.coords.variables.get(name)
        if own.dims and other is not None and not own.broadcast_equals(other):
            raise _elsewhere(name)
    return labels.variable


def _elsewhere(name: Hashable) -> ValueError:
    return ValueError(
        f"The latent fields differ from the fitted data along {quoted([name])}, so their "
        "groups are not known. Pass .latent whole, and select from the result."
    )

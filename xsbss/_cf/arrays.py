"""Convert labelled variables to plain arrays, and other helpers for ``xr.Variable``."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.attributes import holds_dates
from xsbss._cf.layout import Layout
from xsbss._cf.time.dates import as_dates
from xsbss._checks import dropping_missing
from xsbss._engine.source import AnyArray
from xsbss._indexing import as_slice
from xsbss._messages import Message
from xsbss._typing import Array, Ints

#: The magnitude beyond which a coordinate is taken for a fill value. The usual large
#: fill values start at 1e20, or just below it after rounding.
LARGEST_COORDINATE = 9e19


def as_array(
    variable: xr.Variable,
    layout: Layout,
    sizes: Mapping[Hashable, int],
    order: Mapping[Hashable, Ints],
) -> AnyArray:
    """Return a variable as a NumPy or dask array ``(replicate, time, *space)``.

    An axis that the variable lacks has length 1, and data without space get one such
    space axis. ``sizes`` gives the lengths of the pooled dimensions, and ``order`` the
    indices to take along any dimensions that need reordering.
    """
    variable = variable.isel({d: as_key(order[d]) for d in variable.dims if d in order})
    pooled = set(layout.pool) & set(variable.dims)
    # The pooled dimensions merge into one axis, so the variable needs all of them.
    if pooled:
        pool = {dim: sizes[dim] for dim in layout.pool}
        variable = variable.set_dims(pool | dict(variable.sizes))
    present = [dim for dim in layout.dims if dim in variable.dims]
    array = variable.transpose(*present).data
    if array.dtype.kind == "b":
        array = array.astype(np.int8)
    if len(layout.pool) > 1 and pooled:
        count = len(layout.pool)
        array = array.reshape(math.prod(array.shape[:count]), *array.shape[count:])
    others = (layout.time, *(layout.space or (None,)))
    has = [bool(pooled), *(dim is not None and dim in variable.dims for dim in others)]
    return array[tuple(slice(None) if there else None for there in has)]


def as_key(order: Ints) -> slice | Ints:
    """Turn indices into a slice if they are consecutive or run from n - 1 down to 0."""
    if len(order) > 1 and np.array_equal(order, np.arange(len(order))[::-1]):
        return slice(None, None, -1)
    return as_slice(order)


def with_dimension(variable: xr.Variable, old: Hashable, new: Hashable) -> xr.Variable:
    """Rename a dimension of a variable, dropping the attributes."""
    return xr.Variable([new if d == old else d for d in variable.dims], variable.data)


def plain(variable: xr.Variable) -> xr.Variable:
    """Convert an object array, which NetCDF cannot store, to dates, numbers or text."""
    if variable.dtype.kind != "O" or not variable.size or holds_dates(variable):
        return variable
    values = variable.values
    dates = None if isinstance(values.flat[0], str | bytes) else as_dates(variable)
    values = np.array(values.tolist()) if dates is None else dates
    values = values.astype(str) if values.dtype.kind == "O" else values
    return xr.Variable(variable.dims, values, variable.attrs)


def pointwise(
    func: Callable[..., Array],
    *arguments: xr.Variable,
    dtype: Any = float,
    **options: Any,
) -> xr.Variable:
    """Apply a NumPy function to variables element by element, lazily if any is lazy.

    The variables' chunks need not match. The option ``adds`` maps any dimensions that
    ``func`` appends to their sizes; other options go to ``xr.apply_ufunc``.
    """
    sizes = options.pop("adds", {})
    result: xr.Variable = xr.apply_ufunc(
        func,
        *arguments,
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[dtype],
        output_core_dims=[list(sizes)],
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": sizes},
        **options,
    )
    return result


def refuse_missing(name: Hashable, variable: xr.Variable) -> None:
    """Raise if a coordinate in ``at`` has no values, or holds NaN, NaT or a fill value."""
    missing = variable.isnull().values
    if variable.dtype.kind in "iuf":
        missing = ~(np.abs(variable.values) < LARGEST_COORDINATE)
    if not variable.size:
        raise ValueError(f"{name!r} in at is empty. Give at least one value.")
    if missing.any():
        how = "Drop them"
        if variable.ndim == 1:
            how += Message(
                ", as with {dropping}",
                dropping=dropping_missing(name, variable.dims[0]),
            )
        raise ValueError(
            Message(
                "{name!r} in at is missing at {count:,} of {size:,} points. {how}.",
                name=name,
                count=missing.sum(),
                size=missing.size,
                how=how,
            )
        )

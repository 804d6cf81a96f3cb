"""From variables to latent fields and back, sample by sample."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsbss._anomalies.alignment import Alignment
from xsbss._anomalies.anomalies import reads_times
from xsbss._anomalies.climatology import Climatology
from xsbss._cf.arrays import pointwise
from xsbss._cf.field import read_field
from xsbss._cf.inventory import Inventory
from xsbss._cf.layout import detect_layout
from xsbss._cf.tidy import tidied
from xsbss._checks import quoted
from xsbss._engine.linear import linear_map
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.samples import PatternedSamples
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Chunk
from xsbss._fit.result import FitResult
from xsbss._messages import Message
from xsbss._methods.solution import Solution
from xsbss._results.labels import (
    coords_on,
    labelled_latent,
    with_grid_mapping,
)
from xsbss._typing import Array, Floats


def to_latent(
    result: FitResult, ds: xr.Dataset, selections: Sequence[Mapping[Hashable, Any]] = ()
) -> xr.DataArray:
    """Unmix a Dataset into latent fields, with ``component`` as the first dimension.

    ``selections`` are indexers for ``isel``, which are applied one after another before
    any values are unmixed.
    """
    ds = with_coordinates(result, tidied(ds))
    whole = result.features.read(ds)
    sizes = result.features.flatten(ds, whole)[0].sizes
    if "component" in sizes:
        raise ValueError(
            "The data already have a dimension 'component'. Rename it first."
        )
    alignment = None
    if (climatology := result.climatology) is not None:
        ds = climatology.columns.with_usual_bounds(ds, sizes)
        alignment = Alignment.of(climatology, ds, sizes)
        ds = climatology.columns.with_shifts(ds, sizes)
    for keys in selections:
        ds, whole = ds.isel(keys), {name: x.isel(keys) for name, x in whole.items()}
        alignment = alignment.isel(keys) if alignment else None
    # Masking reads the values, so it comes after the selections.
    values = result.features.split(ds, whole)
    dims, rank = values[0].dims, len(result.components)
    dtype = np.result_type(np.float32, *(float_type(v.dtype) for v in values))
    incomplete = result.settings.method.options.uses_incomplete
    unmix = partial(_unmix, result.features.names, result.solution, incomplete, dtype)
    if alignment is None:
        plainly, added = partial(_without_baseline, unmix), {"component": rank}
        latent = pointwise(plainly, *values, dtype=dtype, adds=added)
    else:
        latent = xr.Variable(
            ("component", *dims), alignment.apply(unmix, values, rank, dtype)
        )
    like = ds.variables[result.features.names[0]]
    return labelled_latent(
        latent.transpose("component", *dims), coords_on(ds, dims), like
    )


def with_own_climatology(
    result: FitResult, ds: xr.Dataset, progress: Progress
) -> FitResult:
    """Replace a fit's climatology by one that the same recipe gives on other data."""
    if (recipe := result.anomalies) is None:
        raise ValueError(
            Message(
                "This model subtracts no baseline, so there is no recipe to apply to the "
                "data's own record. Fit it with {anomalies='mean'} or {anomalies='month'}."
            )
        )
    # The data may name their axes otherwise. Each member of an ensemble gets its own means.
    given, ds = result.settings.data, tidied(ds)
    known = {*ds.dims, *ds.variables}
    options = replace(
        given,
        weights=None,
        periodic=None,
        time=given.time if given.time in known else None,
        space=given.space if known.issuperset(given.space or ()) else None,
        coords=given.coords if known.issuperset(given.coords or ()) else None,
        pool=tuple(dim for dim in given.pool or () if dim in known),
    )
    options = replace(options, pool=detect_layout(Inventory(ds, options)).pool)
    field = read_field(ds, options, result.features, load_bounds=reads_times(recipe))
    return replace(result, climatology=Climatology.of(recipe, field, progress))


def from_latent(result: FitResult, latent: xr.DataArray) -> xr.Dataset:
    """Mix some or all of the latent fields back into a Dataset of the variables.

    The centre and any baseline are added back.
    """
    latent, places = chosen_latent(latent, len(result.components))
    dtype = float_type(latent.dtype)
    mixing = result.solution.mixing[:, places]
    frame = latent.coords.to_dataset().drop_vars("component")
    fields = [latent.variable.isel(component=i) for i in range(len(places))]
    alignment = (
        None
        if result.climatology is None
        else Alignment.of(result.climatology, frame, fields[0].sizes)
    )
    # Lazy variables are made one by one, so that computing one does not make them all.
    parts = (
        [slice(i, i + 1) for i in range(len(mixing))]
        if latent.chunks
        else [slice(None)]
    )
    values = []
    for part in parts:
        mix = partial(_mix, mixing[part], result.solution.center[part], dtype)
        count = len(mixing[part])
        if alignment is None:
            plainly = partial(_without_baseline, mix)
            rows = pointwise(plainly, *fields, dtype=dtype, adds={"component": count})
            data = rows.transpose("component", ...).data
        else:
            data = alignment.features(part).apply(mix, fields, count, dtype)
        values += [xr.Variable(fields[0].dims, data[i]) for i in range(count)]
    coords = coords_on(frame, values[0].dims, omit=result.features.levels)
    ds = result.features.assemble(values, coords)
    mapped = {
        name: with_grid_mapping(
            x, x if "grid_mapping" in x.attrs else latent.variable, coords
        )
        for name, x in ds.data_vars.variables.items()
    }
    return ds.assign(mapped)


def chosen_latent(latent: xr.DataArray, count: int) -> tuple[xr.DataArray, list[int]]:
    """Check the argument of ``inverse_transform``, for a model of ``count`` components.

    Returns it with a dimension ``component``, and those components' indices from 0.
    """
    if not isinstance(latent, xr.DataArray):
        raise TypeError(
            f"inverse_transform takes a DataArray such as model.latent, not "
            f"{type(latent).__name__}."
        )
    if "component" in latent.coords and "component" not in latent.dims:
        latent = latent.expand_dims("component")
    known = list(range(1, count + 1))
    labels = latent["component"].values.tolist() if "component" in latent.coords else []
    if not labels or not set(labels) <= set(known) or len(set(labels)) < len(labels):
        raise ValueError(
            f"inverse_transform needs a coordinate 'component' with distinct labels "
            f"from 1 to {count}, but found {quoted(labels) or 'none'}. Select "
            "from model.latent with .sel(component=...), keeping the coordinate."
        )
    return latent, [known.index(label) for label in labels]


def with_coordinates(result: FitResult, ds: xr.Dataset) -> xr.Dataset:
    """Turn data variables that hold places, times or grid mappings into coordinates."""
    inventory = Inventory(ds, options := result.settings.data)
    locating = {*inventory.roles, *(options.coords or ()), options.time}
    locating.update(inventory.grid_mappings(result.features.names[0]))
    locating -= {original.name for original in result.features.originals}
    return ds.set_coords([name for name in ds.data_vars if name in locating])


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a float type as it is, and float64 for any other type."""
    return dtype if dtype.kind == "f" else np.dtype(float)


def _unmix(
    names: Sequence[Hashable], fit: Solution, incomplete: bool, dtype: Any, chunk: Chunk
) -> Array:
    """Return a chunk's latent fields, ``(component, *chunk.shape)``.

    At an incomplete sample they are NaN, or their conditional mean if ``incomplete`` is set.
    """
    refuse_fill_values(names, chunk.values)
    if incomplete:
        gaussian = Gaussian(fit.center, fit.covariance)
        chunk = gaussian.conditional_means(PatternedSamples.of(chunk))
    return linear_map(
        chunk.values,
        fit.unmixing,
        dtype,
        less=(fit.center, chunk.baseline),
        compiled=chunk.compiled,
    )


def _mix(mixing: Floats, center: Floats, dtype: Any, chunk: Chunk) -> Array:
    """Return the variables, ``(variable, *chunk.shape)``, from a chunk of latent fields."""
    return linear_map(
        chunk.values,
        mixing,
        dtype,
        plus=(center, chunk.baseline),
        compiled=chunk.compiled,
    )


def _without_baseline(func: Callable[[Chunk], Array], *values: Array) -> Array:
    """Wrap arrays of one shape as a chunk without a baseline, and call ``func`` on it.

    The rows of the result are moved to the last axis, where ``apply_ufunc`` wants them.
    """
    chunk = Chunk.whole([np.asarray(x)[None, None] for x in values])
    return np.moveaxis(func(chunk)[:, 0, 0], 0, -1)

"""From variables to latent fields and back, by each sample's own mixture.

The pooled fit's transforms subtract and add the baseline, and read and label the variables.
They run here with the identity as their mixture, so that they pass the variables through.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xsbss._cf.arrays import pointwise
from xsbss._fit import transform
from xsbss._fit.result import FitResult
from xsbss._inference.local.piecewise import by_label, latent_offsets
from xsbss._local.labels import positions_on
from xsbss._local.result import LocalResult
from xsbss._typing import Floats


def to_latent(result: LocalResult, ds: xr.Dataset) -> xr.DataArray:
    """Unmix the fitted data, with ``component`` as the first dimension."""
    estimates = result.estimates
    pooled_center = result.pooled.solution.center
    offsets = latent_offsets(estimates.unmixing, estimates.center, pooled_center)
    centred = transform.to_latent(_passing_through(result.pooled), ds)
    return _mapped(centred, result.labels.variable, estimates.unmixing, offsets)


def from_latent(result: LocalResult, latent: xr.DataArray) -> xr.Dataset:
    """Mix some or all of the latent fields back into a Dataset of the variables."""
    estimates, pooled = result.estimates, result.pooled
    latent, places = transform.chosen_latent(latent, len(pooled.components))
    offsets = estimates.center - pooled.solution.center
    positions = positions_on(result.labels, latent)
    centred = _mapped(latent, positions, estimates.mixing[..., places], offsets)
    return transform.from_latent(_passing_through(pooled), centred)


def _passing_through(pooled: FitResult) -> FitResult:
    """Return a fit whose components are the variables less the baseline and the centre."""
    identity = np.eye(len(pooled.solution.center))
    solution = replace(pooled.solution, unmixing=identity, covariance=identity)
    return replace(pooled, solution=solution)


def _mapped(
    fields: xr.DataArray, positions: xr.Variable, matrices: Floats, offsets: Floats
) -> xr.DataArray:
    """Return ``matrix @ fields + offset`` at each sample, for the group at its position.

    ``matrices`` is ``(group, row, component)``, and ``offsets`` is ``(group, row)``. The rows
    become the result's components, numbered from 1.
    """
    dtype, rows = transform.float_type(fields.dtype), matrices.shape[1]
    each = [fields.variable.isel(component=i) for i in range(fields.sizes["component"])]
    apply = partial(by_label, matrices, offsets, dtype)
    values = pointwise(apply, positions, *each, dtype=dtype, adds={"component": rows})
    coords = fields.coords.to_dataset().drop_vars("component").coords
    mapped = xr.DataArray(
        values.transpose("component", *each[0].dims),
        coords,
        name=fields.name,
        attrs=fields.attrs,
    )
    mapped.encoding = dict(fields.encoding)
    return mapped.assign_coords(component=np.arange(1, rows + 1))

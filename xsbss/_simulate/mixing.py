"""Mixing simulated latent fields into a Dataset that remembers its mixing matrix."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsbss._checks import mixing_matrix
from xsbss._geometry.geometry import Geometry
from xsbss._typing import Floats


def mixed(
    latent: list[Floats],
    geometry: Geometry,
    mixing: ArrayLike | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Mix latent fields ``(time, *space)`` into the variables ``v1``, ``v2``, …."""
    p = len(latent)
    if mixing is None:
        # Singular values from 1 to 3: well mixed, and well conditioned.
        left, _, right = np.linalg.svd(rng.standard_normal((p, p)))
        mixing = left * rng.uniform(1, 3, p) @ right
    matrix = mixing_matrix(mixing, p)
    if geometry.has_cells:
        dims = list("zyx"[-len(geometry.shape) :])
        coords: dict[str, Any] = dict(
            zip(dims, map(np.arange, geometry.shape), strict=True)
        )
    else:
        dims = ["site"]
        coords = {"xyz"[i]: ("site", x.copy()) for i, x in enumerate(geometry.points)}
    values = np.tensordot(matrix, np.array(latent), 1)
    variables = {
        f"v{i + 1}": (["time", *dims], values[i], {"mixing": matrix[i]})
        for i in range(p)
    }
    return xr.Dataset(variables, {"time": np.arange(len(latent[0])), **coords})


def true_mixing(ds: xr.Dataset) -> xr.DataArray:
    """Return the matrix ``(variable, component)`` that made simulated data.

    Each variable carries its row as the attribute ``mixing``.

    Examples
    --------
    >>> from xsbss import simulate
    >>> ds = simulate.fields([simulate.WhiteNoise()] * 2, shape=5, mixing=[[1, 2], [0, 1]])
    >>> simulate.true_mixing(ds).sel(variable="v1").values
    array([1., 2.])
    """
    rows = {name: x.attrs["mixing"] for name, x in ds.items() if "mixing" in x.attrs}
    if not rows:
        raise ValueError(
            "No variable has the attribute 'mixing'. Call true_mixing on the Dataset as "
            "it was simulated: arithmetic may drop attributes."
        )
    matrix = np.array(list(rows.values())).reshape(len(rows), -1)
    coords = {"variable": list(rows), "component": np.arange(1, matrix.shape[1] + 1)}
    return xr.DataArray(matrix, coords, name="mixing")

"""All that a fit found: a model without its data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._field.anomalies import Climatology
from xsbss._field.channels import Channels
from xsbss._field.options import Options
from xsbss._kernels.base import Kernel
from xsbss._model.settings import Settings
from xsbss._typing import Array, Floats
from xsbss._unmixing.solution import Solution

#: The dimensions and the description of each labelled result.
RESULTS = {
    "unmixing": (("component", "variable"), "unmixing matrix"),
    "mixing": (("variable", "component"), "mixing matrix"),
    "center": (("variable",), "centre"),
    "eigenvalues": (("kernel", "component"), "pseudo-eigenvalue"),
    "strength": (("component",), "sum of squared pseudo-eigenvalues"),
    "correlation": (("variable", "component"), "correlation with the component"),
    "explained_variance_ratio": (("component",), "mean share of variance explained"),
}


@dataclass(frozen=True, eq=False)
class Record:
    """A solution, and how it was reached."""

    solution: Solution
    channels: Channels
    climatology: Climatology | None
    options: Options
    settings: Settings
    kernels: tuple[Kernel, ...]
    #: The name of each diagonalised matrix: usually, of each kernel.
    matrices: tuple[str, ...]
    n_samples: int
    #: The time dimension, if there is one.
    time: Hashable | None
    #: What was detected, in words.
    detected: dict[str, str]
    #: For each kernel, n times the variance of its matrix off the diagonal, on noise.
    null_variances: Floats
    #: The time-mean map's share of component 1, if there is such a map.
    map_share: float | None
    #: False if the sites' means have certainly not been removed.
    maybe_centred: bool

    @property
    def components(self) -> Array:
        """The components' labels."""
        return np.arange(1, len(self.solution.unmixing) + 1)

    def labelled(self, name: str, values: Floats | None = None) -> xr.DataArray:
        """Return one of the results, or other values laid out like it."""
        dims, long_name = RESULTS[name]
        if values is None and name == "explained_variance_ratio":
            values = (self.solution.correlation**2).mean(axis=0)
        elif values is None:
            values = getattr(self.solution, name)
        coords = self.channels.coords() if "variable" in dims else {}
        if "component" in dims:
            coords["component"] = xr.Variable("component", self.components)
        if "kernel" in dims:
            coords["kernel"] = xr.Variable("kernel", np.array(self.matrices))
        return xr.DataArray(
            np.array(values), coords, dims, name, {"long_name": long_name}
        )

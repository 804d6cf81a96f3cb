"""All that a fit found: a model without its data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._anomalies.climatology import Climatology
from xsbss._cf.options import DataOptions
from xsbss._cf.values.features import Features
from xsbss._inference.crosstalk import Crosstalk
from xsbss._kernels.base import Kernel, Timing
from xsbss._methods.method import Method
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Floats

#: The dimensions and the description of each labelled result.
RESULTS = {
    "unmixing": (("component", "variable"), "unmixing matrix"),
    "mixing": (("variable", "component"), "mixing matrix"),
    "center": (("variable",), "centre"),
    "eigenvalues": (("kernel", "component"), "pseudo-eigenvalue"),
    "strength": (
        ("component",),
        "sum of squared pseudo-eigenvalues, beyond those of white noise",
    ),
    "correlation": (("variable", "component"), "correlation with the component"),
    "explained_variance_ratio": (("component",), "mean share of variance explained"),
}

PAIRS = ("component", "component_other")


@dataclass(frozen=True, eq=False)
class FitResult:
    """A solution, and how it was reached."""

    solution: Solution
    features: Features
    climatology: Climatology | None
    options: DataOptions
    method: Method
    kernels: tuple[Kernel, ...]
    #: The name of each diagonalised matrix: usually, of each kernel.
    matrices: tuple[str, ...]
    n_samples: int
    #: The time dimension, if there is one.
    time: Hashable | None
    #: None if a stored model does not hold it exactly.
    timing: Timing | None
    #: What was detected, in words.
    detected: dict[str, str]
    #: For each kernel, n times the variance of its matrix off the diagonal, on noise.
    null_variances: Floats
    #: The time-mean map's share of component 1, if there is such a map.
    map_share: float | None
    #: The share of each component that its sites' linear trends hold, if that is known.
    trend_shares: Floats | None
    #: False if the sites' means have certainly not been removed.
    maybe_centred: bool
    #: Whether the step is that of the times that hold complete samples.
    step_from_data: bool
    #: ``(q, kernel)``: what uneven noise does to the tests. Older stored models lack them.
    variance_factors: Floats | None
    crosstalk: Crosstalk | None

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
        coords = self.features.coords() if "variable" in dims else {}
        return self.array(name, long_name, dims, values, coords)

    def array(
        self,
        name: str,
        long_name: str,
        dims: tuple[str, ...],
        values: Array,
        coords: Mapping[Hashable, xr.Variable] = {},
    ) -> xr.DataArray:
        """Label a copy of some values, whose dimensions are ours or are in ``coords``."""
        own = dict.fromkeys(("component", "component_other"), self.components)
        own["kernel"] = np.array(self.matrices)
        labels = dict(coords)
        labels.update((d, xr.Variable(d, own[d])) for d in dims if d in own)
        attrs = {"long_name": long_name}
        return xr.DataArray(np.array(values), labels, dims, name, attrs)

    def labelled_crosstalk(self) -> xr.DataArray:
        """Return the crosstalk, which the result must have."""
        assert self.crosstalk is not None
        long_name = "share of a component's variance from another, by sampling error"
        return self.array("crosstalk", long_name, PAIRS, self.crosstalk.shares)

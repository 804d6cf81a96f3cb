"""``FitResult`` and its parts: all that a fit found, which is a model without its data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, reads_times
from xsbss._anomalies.climatology import Climatology
from xsbss._cf.field import Field, read_field
from xsbss._cf.options import DataOptions
from xsbss._cf.values.features import Features
from xsbss._inference.crosstalk import Crosstalk
from xsbss._inference.inputs import NullModel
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

#: The dimensions of a result that has a value for each pair of components.
PAIRS = ("component", "component_other")

#: The description of the crosstalk.
CROSSTALK_NAME = "share of a component's variance from another, by sampling error"


@dataclass(frozen=True, eq=False)
class Settings:
    """How a fit was made: the user's choices, and the defaults that filled them in."""

    data: DataOptions
    method: Method
    kernels: tuple[Kernel, ...]
    #: The name of each diagonalised matrix. Most methods have one for each kernel.
    matrices: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """Facts about the data that were fitted, which a model keeps without the data."""

    #: The number of samples that counted.
    n_samples: int
    #: The time dimension, if there is one.
    time: Hashable | None
    #: The length of a step and of the record; None if a stored model lacks them.
    timing: Timing | None
    #: Whether the step is that of the times with complete samples, not of the whole axis.
    step_from_data: bool
    #: The lines of the summary that say what was detected, by their headings.
    detected: dict[str, str]


@dataclass(frozen=True, eq=False)
class SlowShares:
    """The shares of the components' variance that lie in a mean map or in trends.

    ``anomalies=`` could remove both, so the summary suggests it where they are large.
    """

    #: The share of component 1's variance that its time-mean map holds. None unless
    #: there are several times and sites.
    mean_map: float | None
    #: ``(component,)``: the share of the variance that the sites' linear trends hold.
    #: None on a short record.
    trends: Floats | None


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fit's solution, how and from what it was found, and how far it can be trusted."""

    solution: Solution
    features: Features
    #: The fitted baseline, with its labels; None without ``anomalies=``.
    climatology: Climatology | None
    settings: Settings
    record: Record
    null_model: NullModel
    slow_shares: SlowShares
    #: None for methods without an error estimate, and for older stored models.
    crosstalk: Crosstalk | None

    @property
    def anomalies(self) -> Anomalies | None:
        """The recipe of the baseline that was subtracted, if any."""
        return None if self.climatology is None else self.climatology.columns.anomalies

    def with_weights(self, weights: xr.DataArray | None) -> FitResult:
        """Return a copy of the result that reads data with other weights, or with none."""
        data = replace(self.settings.data, weights=weights)
        return replace(self, settings=replace(self.settings, data=data))

    def for_complete_samples(self) -> FitResult:
        """Return a copy of the result whose latent fields are NaN at incomplete samples."""
        method = self.settings.method
        method = replace(method, options=replace(method.options, incomplete="drop"))
        return replace(self, settings=replace(self.settings, method=method))

    def read(self, ds: xr.Dataset, *, mask: bool = True) -> Field:
        """Read a Dataset as the fit read its own; ``mask`` is as in :func:`read_field`."""
        options, dated = self.settings.data, reads_times(self.anomalies)
        field = read_field(ds, options, self.features, mask=mask, load_bounds=dated)
        if self.climatology is None:
            return field
        frame = self.climatology.columns.with_usual_bounds(
            field.frame, field.layout.dims
        )
        return replace(field, frame=frame)

    @property
    def components(self) -> Array:
        """The components' labels, from 1."""
        return np.arange(1, len(self.solution.unmixing) + 1)

    def labelled(self, name: str, values: Floats | None = None) -> xr.DataArray:
        """Return the estimate ``name``, a key of ``RESULTS``, as a DataArray.

        If ``values`` are given, such as its standard errors, they take the estimate's
        place.
        """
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
        """Wrap a copy of ``values`` as a DataArray.

        The dimensions of components and kernels get their labels here, and ``coords``
        supplies any others.
        """
        own = dict.fromkeys(("component", "component_other"), self.components)
        own["kernel"] = np.array(self.settings.matrices)
        labels = dict(coords)
        labels.update((d, xr.Variable(d, own[d])) for d in dims if d in own)
        attrs = {"long_name": long_name}
        return xr.DataArray(np.array(values), labels, dims, name, attrs)

    def labelled_crosstalk(self) -> xr.DataArray:
        """Return the crosstalk as a DataArray. It must not be None."""
        assert self.crosstalk is not None
        return self.array("crosstalk", CROSSTALK_NAME, PAIRS, self.crosstalk.shares)

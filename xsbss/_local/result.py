"""``LocalResult``: the mixtures of some groups, with the labels that say where each holds."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._checks import some_of
from xsbss._fit.result import CROSSTALK_NAME, PAIRS, RESULTS, FitResult
from xsbss._inference.local.estimates import Estimates
from xsbss._typing import Bools

#: The dimensions after ``group``, and the description, of each labelled estimate.
ESTIMATES = {
    **{name: RESULTS[name] for name in ("unmixing", "mixing", "center", "correlation")},
    "crosstalk": (PAIRS, CROSSTALK_NAME),
    "agreement": (("component",), "correlation with the pooled component"),
    "residual": (PAIRS, "correlation between the pooled components within the group"),
    "n_samples": ((), "number of complete samples"),
}


@dataclass(frozen=True, eq=False)
class LocalResult:
    """All that ``by`` or ``local`` found. A region of ``local`` is a group too."""

    #: The model's own fit, of all the data.
    pooled: FitResult
    estimates: Estimates
    #: The coordinates along ``group``.
    coords: Mapping[Hashable, xr.Variable]
    #: Each site's or time's position along ``group``, with the data's coordinates.
    labels: xr.DataArray
    #: ``(group,)``: the groups that should have a fit. The others are the samples without
    #: a label, and the regions without samples.
    wanted: Bools
    #: How the samples were grouped, in words.
    title: str
    #: For ``local``: the Gaussian's width, and each site's region on the dimensions on
    #: which plots show the sites. These differ from the data's for a list of observations.
    bandwidth: float | None = None
    sites: xr.Variable | None = None

    @property
    def sound(self) -> Bools:
        """``(group,)``: which groups have a fit."""
        return np.isfinite(self.estimates.center[:, 0])

    @property
    def noun(self) -> str:
        """What messages call a group."""
        return "group" if self.bandwidth is None else "region"

    @property
    def names(self) -> list[str]:
        """Each group's label, as text."""
        labels = self.coords["group"].values
        return [f"{x:g}" if labels.dtype.kind == "f" else str(x) for x in labels]

    def listed(self, chosen: Bools) -> str:
        """Name the first few of the ``chosen`` groups, and count the rest."""
        labels = self.coords["group"].values
        own = labels if labels.dtype.kind in "biuf" else np.array(self.names)
        return some_of(own[chosen].tolist())

    def labelled(self, name: str) -> xr.DataArray:
        """Return the estimate ``name``, a key of ``ESTIMATES``, as a DataArray."""
        dims, long_name = ESTIMATES[name]
        coords = self.pooled.features.coords() if "variable" in dims else {}
        values = getattr(self.estimates, name)
        return self.pooled.array(
            name, long_name, ("group", *dims), values, {**coords, **self.coords}
        )

    def to_dataset(self) -> xr.Dataset:
        """Return all the estimates and the labels, in a form that NetCDF can hold."""
        ds = xr.Dataset({name: self.labelled(name) for name in ESTIMATES})
        ds = ds.assign(labels=self.labels.copy())
        return (
            ds if self.bandwidth is None else ds.assign_attrs(bandwidth=self.bandwidth)
        )

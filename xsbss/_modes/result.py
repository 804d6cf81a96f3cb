"""``ModesResult`` and its parts: all that ``modes`` found, which is also all that is stored."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies
from xsbss._anomalies.climatology import Climatology
from xsbss._cf.labels import as_difference
from xsbss._cf.options import DataOptions
from xsbss._cf.values.features import Features
from xsbss._fit.result import FitResult
from xsbss._fit.transform import to_latent
from xsbss._results.labels import coords_on, with_grid_mapping
from xsbss._typing import Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """Where one variable's cells lie."""

    #: The cells' coordinates, and as data variables the corners of any polygons.
    frame: xr.Dataset
    #: The coordinates by which the cells of other data are recognised.
    sites: xr.Dataset
    #: The dimensions that make a map, and the coordinates that place it. Other
    #: dimensions of the cells are levels or the like.
    space: tuple[Hashable, ...]
    locations: tuple[Hashable, ...]
    #: Whether the data were a list of observations, whose sites became the cells.
    listed: bool
    #: The kind of geometry and its sizes, for the summary.
    described: str


@dataclass(frozen=True, eq=False)
class VariableMaps:
    """One variable's part of the modes.

    The maps lie on the dimensions of the cells, after ``component`` if each mode has one.
    """

    features: Features
    #: The float type of the variable.
    dtype: str
    cells: Cells
    #: The fitted baseline; None without ``anomalies=``.
    climatology: Climatology | None
    #: The means that are subtracted after the baseline. NaN at cells that were left out.
    center: xr.Variable
    #: The cells' weights, scaled to give the variable a weighted sum of squares of 1.
    weights: xr.Variable
    #: Each cell's sum of squared anomalies.
    squares: xr.Variable
    #: A mode's series is the sum of these times the anomalies, over cells and variables.
    filters: xr.Variable
    #: The slope of each cell's anomalies on each series, and their correlation.
    patterns: xr.Variable
    correlation: xr.Variable
    #: The share of the used cells' values that were missing.
    gaps: float

    @property
    def name(self) -> Hashable:
        """The variable's name."""
        return self.features.names[0]

    def labelled(self, kind: str) -> xr.Dataset:
        """Return a copy of the maps of one kind, "patterns" or "correlation", with labels."""
        (original,), maps = self.features.originals, getattr(self, kind).copy()
        called = original.attrs.get("long_name") or original.name
        maps.attrs = {
            "long_name": f"correlation of {called} with the mode",
            "units": "1",
        }
        if kind == "patterns":
            maps.attrs = {"long_name": f"{called} per standard deviation of the mode"}
            maps.attrs |= {k: v for k, v in original.attrs.items() if k == "units"}
            maps.attrs |= as_difference(original.attrs)
        coords = coords_on(self.cells.frame.copy(deep=True), self.center.dims)
        maps = with_grid_mapping(maps, xr.Variable((), 0, original.attrs), coords)
        coords["component"] = np.arange(1, len(maps) + 1)
        return xr.Dataset({self.name: maps}, coords)


@dataclass(frozen=True, eq=False)
class ModesResult:
    """The fit of the EOFs' series, and the maps that tie it to the user's variables."""

    fit: FitResult
    #: The data of that fit: a variable for each EOF, on the times and any replicates.
    series: xr.Dataset
    variables: tuple[VariableMaps, ...]
    #: How the user's data were read. Weights that were a DataArray are not kept.
    options: DataOptions
    #: The lines of the summary on what was left out and weighted, by their headings.
    detected: dict[str, str]
    #: How far the EOFs are from exact, as in ``Eofs.residual``.
    residual: float

    @property
    def anomalies(self) -> Anomalies | None:
        """The recipe of the baseline that was subtracted, if any."""
        climatology = self.variables[0].climatology
        return None if climatology is None else climatology.columns.anomalies

    def latent(self) -> xr.DataArray:
        """Return the modes' series, ``(component, *any replicates, time)``."""
        return to_latent(self.fit, self.series).assign_attrs(long_name="series of mode")

    @property
    def between(self) -> Floats:
        """``(component, component)``: the series' correlations. Some methods allow any."""
        rows = self.fit.solution.unmixing
        return rows @ self.fit.solution.covariance @ rows.T

    def shares(self) -> Floats:
        """Return ``(component, component)``, whose diagonal is each mode's share of variance.

        It is the mean, over all cells and weighted by their variance, of the products of
        a cell's correlations with two modes.
        """
        total = np.zeros(self.between.shape)
        for x in self.variables:
            r = np.nan_to_num(x.correlation.values).reshape(len(total), -1)
            total += r * (x.weights * x.squares).values.ravel() @ r.T
        return total / len(self.variables)

    def explained_variance_ratio(self) -> xr.DataArray:
        """Return each mode's share of the whole field's weighted variance."""
        name, called = "explained_variance_ratio", "share of the field's variance"
        return self.fit.array(name, called, ("component",), np.diag(self.shares()))

    def maps(self, kind: str) -> xr.Dataset:
        """Return all the variables' "patterns", or their "correlation", as one Dataset."""
        return merged(x.labelled(kind) for x in self.variables)

    def baseline(
        self, part: Callable[[Climatology, Features], xr.Dataset | None]
    ) -> xr.Dataset | None:
        """Return a part of all the variables' baselines; None if they have no such part."""
        found = [
            part(x.climatology, x.features) for x in self.variables if x.climatology
        ]
        parts = [x for x in found if x is not None]
        return merged(parts) if parts else None


def merged(parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """Merge Datasets that were made from one, and so agree on any shared coordinate."""
    return xr.merge(list(parts), compat="override", join="override")

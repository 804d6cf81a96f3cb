"""The ``Prediction`` that ``predict`` and ``fill`` return, with its labels and summary."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from xsbss._cf.labels import as_difference
from xsbss._fit.result import FitResult
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._results import html, text
from xsbss._results.labels import coords_on, labelled_latent, with_grid_mapping


@dataclass(frozen=True, eq=False)
class Prediction:
    """The kriged variables, with the standard error of each value.

    Printing a prediction shows the covariance that was fitted to each component.

    Attributes
    ----------
    mean : xarray.Dataset
        The variables, in their own units. Observed values are unchanged.
    std : xarray.Dataset
        The standard error of each value: 0 where it was observed. ``mean ± 1.96 * std``
        is a 95% interval for what would have been measured.
    latent : xarray.DataArray
        The predicted latent fields.
    """

    mean: xr.Dataset
    std: xr.Dataset
    latent: xr.DataArray
    #: The covariance that was fitted to each component.
    _covariances: Sequence[NestedCovariance] = field(repr=False)
    #: The units of the covariances' scales, in space and in time.
    _units: tuple[str, str] = field(repr=False)

    @property
    def _headline(self) -> str:
        sizes = self.latent.sizes.items()
        shape = " × ".join(f"{dim}: {n}" for dim, n in sizes if dim != "component")
        count = (
            sum(x.size for x in self.mean.values())
            * len(self.latent)
            // self.latent.size
        )
        return f"{count} variables at {shape or 'one point'}"

    def _columns(self) -> dict[str, list[str]]:
        """Return the summary's table by heading: the nugget, then one column per structure."""
        columns = {"nugget": [f"{x.nugget:.3g}" for x in self._covariances]}
        for own in zip(*(x.structures for x in self._covariances), strict=True):
            columns[_kind(own[0], len(columns))] = [_numbers(x) for x in own]
        return columns

    def _legend(self) -> str:
        first = self._covariances[0].structures[:1]
        axes = [
            f"{axis}{f' in {units}' * bool(units)}"
            for axis, units in zip(("space", "time"), self._units, strict=True)
            if first and getattr(first[0], axis)
        ]
        return (
            "Covariances, as shares of each component's variance. In brackets are the "
            f"scales of Matérn correlations: {', then '.join(axes)}. nu is their smoothness."
        )

    def __repr__(self) -> str:
        columns = {
            name.rjust(max(map(len, cells))): cells
            for name, cells in self._columns().items()
        }
        table = text.by_component(columns, last_is_text=False)
        legend = text.wrapped("  ", self._legend())
        return "\n".join([f"<Prediction: {self._headline}>", *legend, "", *table])

    def _repr_html_(self) -> str:
        rows = [(name, [*map(html.cell, x)]) for name, x in self._columns().items()]
        table = html.by_component(rows, len(self._covariances))
        return html.box("Prediction", self._headline, table, html.note(self._legend()))


def _decays(structure: Structure) -> list[Decay]:
    return [x for x in (structure.space, structure.time) if x]


def _kind(structure: Structure, number: int) -> str:
    """Format a structure's heading: its number, and the smoothness of its decays."""
    return (
        f"{number}: nu = {', '.join(f'{x.smoothness:g}' for x in _decays(structure))}"
    )


def _numbers(structure: Structure) -> str:
    """Format a structure's cell: its share of the variance, then its scales in brackets."""
    scales = (float(f"{x.scale:.2g}") for x in _decays(structure))
    return f"{structure.share:.2f} ({', '.join(f'{x:g}' for x in scales)})"


def labelled(
    result: FitResult,
    rows: Sequence[xr.Variable],
    frame: xr.Dataset,
    like: Mapping[Hashable, xr.Variable],
) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
    """Return the labelled means, standard errors and latent fields of a prediction.

    ``rows`` holds each feature's mean, then each feature's standard error, then each
    component. ``frame`` supplies the coordinates. ``like`` holds the data's variables,
    whose order of dimensions, float type and grid mapping the results take.
    """
    features, p = result.features, len(result.features)
    coords = coords_on(frame, rows[0].dims, omit=[*features.levels, *like])

    def dataset(part: Sequence[xr.Variable]) -> xr.Dataset:
        ds = features.assemble(part, coords)
        variables = {}
        for name, own in like.items():
            variable = ds.variables[name]
            if set(own.dims) == set(variable.dims):
                variable = variable.transpose(*own.dims)
            variable = variable.astype(
                own.dtype if own.dtype.kind == "f" else float, copy=False
            )
            variables[name] = with_grid_mapping(variable, own, coords)
        return ds.assign(variables)

    mean, std = dataset(rows[:p]), dataset(rows[p : 2 * p])
    for name, variable in std.data_vars.variables.items():
        variable.attrs = _of_standard_error(name, variable.attrs)
    first = next(iter(like))
    dims = [dim for dim in mean[first].dims if dim in rows[0].dims]
    fields = xr.Variable.concat(rows[2 * p :], "component").transpose(
        "component", *dims
    )
    return mean, std, labelled_latent(fields, coords, like[first])


def _of_standard_error(
    name: Hashable, attrs: Mapping[Hashable, object]
) -> dict[Hashable, object]:
    """Return the attributes of a variable's standard error (CF, appendix C)."""
    own: dict[Hashable, object] = {
        "long_name": f"standard error of {attrs.get('long_name', name)}"
    }
    if len(words := str(attrs.get("standard_name", "")).split()) == 1:
        own["standard_name"] = f"{words[0]} standard_error"
    return (
        own
        | as_difference(attrs)
        | {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
    )

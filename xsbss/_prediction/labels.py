"""Labelling a prediction's rows like the data's variables."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsbss._cf.labels import as_difference
from xsbss._cf.values.features import Features
from xsbss._results.labels import coords_on, labelled_latent, with_grid_mapping


@dataclass(frozen=True, eq=False)
class Labelling:
    """The names, coordinates and attributes that a prediction's results get."""

    features: Features
    #: Supplies the coordinates.
    frame: xr.Dataset
    #: The data's variables, whose order of dimensions, float type and grid mapping are kept.
    like: Mapping[Hashable, xr.Variable]

    def _coords(self, row: xr.Variable) -> dict[Hashable, Any]:
        return coords_on(self.frame, row.dims, omit=[*self.features.levels, *self.like])

    def variables(self, rows: Sequence[xr.Variable]) -> xr.Dataset:
        """Assemble a row for each feature into the variables. Any ``draw`` comes first."""
        coords = self._coords(rows[0])
        ds, variables = self.features.assemble(rows, coords), {}
        for name, own in self.like.items():
            variable = ds.variables[name]
            first = ["draw"] * ("draw" in variable.dims and "draw" not in own.dims)
            order = own.dims if {*first, *own.dims} == {*variable.dims} else [...]
            variable = variable.transpose(*first, *order).astype(
                own.dtype if own.dtype.kind == "f" else float, copy=False
            )
            variables[name] = with_grid_mapping(variable, own, coords)
        return ds.assign(variables)

    def estimates(
        self, rows: Sequence[xr.Variable]
    ) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
        """Label the rows of the means, the standard errors and the latent fields."""
        p, first = len(self.features), next(iter(self.like))
        mean, std = self.variables(rows[:p]), self.variables(rows[p : 2 * p])
        for name, variable in std.data_vars.variables.items():
            variable.attrs = _of_standard_error(name, variable.attrs)
        dims = [dim for dim in mean[first].dims if dim in rows[0].dims]
        fields = xr.Variable.concat(rows[2 * p :], "component").transpose(
            "component", *dims
        )
        return (
            mean,
            std,
            labelled_latent(fields, self._coords(rows[0]), self.like[first]),
        )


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

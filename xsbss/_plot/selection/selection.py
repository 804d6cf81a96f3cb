"""The part of a model's data that a plot shows.

A selection is narrowed by index first, so that only the latent values that are shown
need be computed.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.layout import Layout
from xsbss._cf.space.locations import Location
from xsbss._cf.time.timestamps import bounds_name
from xsbss._checks import one_or_many, quoted, warn, whole_number
from xsbss._engine.source import usable
from xsbss._fit.result import FitResult
from xsbss._fit.storage import is_unstored
from xsbss._fit.transform import to_latent
from xsbss._geometry.geometry import Geometry
from xsbss._indexing import as_slice
from xsbss._typing import Floats, Ints

#: The name of the temporary dimension along which pointwise indexing lists sites.
_PICKED = "__picked__"

Components: TypeAlias = int | Iterable[int]


def chosen_components(components: Components, count: int) -> list[int]:
    """Check ``components=`` for a model with ``count`` components, and return a list."""
    if isinstance(components, xr.DataArray):
        components = components.values.tolist()
    chosen = [whole_number("components", c, least=1) for c in one_or_many(components)]
    if not chosen or max(chosen) > count:
        raise ValueError(
            f"components= takes numbers from 1 to {count}, but got "
            f"{quoted(chosen) or 'none'}."
        )
    return chosen


def index_of(field: Field, ds: xr.Dataset) -> dict[Hashable, Ints]:
    """Return the ``Selection.index`` that selects all of a field, whose Dataset is ``ds``."""
    return {dim: np.arange(ds.sizes[dim]) for dim in field.layout.dims} | field.order


@dataclass(frozen=True, eq=False)
class Selection:
    """The components, and the entries of each dimension, that are to be shown.

    A dimension is *pinned* if it is fixed at one entry, and otherwise *open*. It is
    *sliced* if ``at=`` cut it to a range, and *averaged* if the plot shows the mean
    over it. Methods that narrow a selection return a new one.
    """

    result: FitResult
    #: The components to show, counted from 1.
    components: Sequence[int]
    field: Field
    geometry: Geometry
    #: The model's variables with their coordinates, before any narrowing.
    ds: xr.Dataset
    #: The Dataset as it was given, which may also hold weights.
    whole: xr.Dataset
    #: For each dimension, the indices in ``ds`` of the selected entries, in the order of
    #: the grid's axis or of time.
    index: Mapping[Hashable, Ints]
    #: The dimensions that are pinned, sliced and averaged.
    pinned: frozenset[Hashable] = frozenset()
    sliced: frozenset[Hashable] = frozenset()
    averaged: frozenset[Hashable] = frozenset()
    #: On a curvilinear grid, a mask of the cells in the box that ``at=`` chose, if any.
    inside: xr.Variable | None = None
    #: A phrase for each calendar group that ``at=`` chose, such as "season = DJF".
    calendar: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        result: FitResult,
        components: list[int],
        ds: xr.Dataset,
        *,
        weighted: bool = False,
    ) -> Self:
        """Select all of the data, without computing any latent value.

        The fit's weights are read only if ``weighted`` is true.
        """
        reader, options = result, result.settings.data
        if weighted and is_unstored(options.weights):
            warn(
                "This model's weights vary in time, so they were not saved, and all samples "
                "count alike. Attach them with model.with_data(ds, weights=...)."
            )
        if not weighted or is_unstored(options.weights):
            reader = result.with_weights(None)
        field = reader.read(ds, mask=False)
        layout, whole, ds = field.layout, ds, field.frame
        if layout.variables[0] not in ds:
            # The data were a list of observations, which the reader has rearranged into
            # stations by times.
            ds = field.features.assemble(field.values, ds.variables)
        named = {*layout.locations, layout.time_variable} - {None}
        timed = layout.time_variable
        bounds = {timed and bounds_name(ds, timed)} & set(ds.variables)
        ds = ds.set_coords(list(named))[[*layout.variables, *bounds]]
        index = index_of(field, ds)
        return cls(result, components, field, field.geometry, ds, whole, index)

    @property
    def layout(self) -> Layout:
        """The role of each dimension: time, space, stacked or pooled."""
        return self.field.layout

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions along which the values vary, and so which ``at=`` may name."""
        return tuple(self.layout.dims)

    @property
    def locations(self) -> list[Location]:
        """The coordinates of the sites, x or longitude first."""
        return self.field.space.locations

    @property
    def is_rotated(self) -> bool:
        """Whether longitude and latitude are those of a rotated pole."""
        return any(str(role).startswith("rotated") for role in self.layout.roles)

    def is_on_earth(self, location: Location) -> bool:
        """Whether a coordinate is a true longitude or latitude, in degrees."""
        angle = location.role in ("lon", "lat") and location.units == "degrees"
        return angle and not self.is_rotated

    @property
    def open_space(self) -> list[Hashable]:
        """The space dimensions that are not pinned, x first."""
        space = self.layout.space[::-1]
        along = [d for x in self.locations for d in space if d in x.variable.dims]
        dims = dict.fromkeys([*along, *space])
        return [dim for dim in dims if dim not in self.pinned]

    @property
    def longest_space(self) -> Hashable:
        """The first open space dimension with several entries, or else the first open one."""
        return max(self.open_space, key=lambda dim: len(self.index[dim]) > 1)

    def require_sites(self, plot: str) -> None:
        """Refuse a plot over space where there is only one site."""
        if not self.open_space:
            why = (
                "at= fixes the site" if self.layout.space else "the data have no space"
            )
            raise ValueError(f"{plot} needs several sites, but {why}. Use plot.series.")

    def narrowed(self, dim: Hashable, entries: Ints) -> Self:
        """Keep only the given indices of a dimension, in the given order."""
        return replace(self, index={**self.index, dim: entries})

    def pin(self, entries: Mapping[Hashable, Any]) -> Self:
        """Pin each dimension in ``entries`` at the index given for it."""
        index = {dim: np.array([entry]) for dim, entry in entries.items()}
        return replace(
            self, index={**self.index, **index}, pinned=self.pinned | {*index}
        )

    def pin_all_but(self, dims: Collection[Hashable]) -> Self:
        """Pin every dimension at its first entry, except ``dims`` and the averaged ones."""
        kept = self.averaged | {*dims}
        return self.pin({d: at[0] for d, at in self.index.items() if d not in kept})

    def averaging(self, dims: Iterable[Hashable]) -> Self:
        """Mark ``dims`` as averaged, except for any with a single entry."""
        return replace(
            self, averaged=self.averaged | {d for d in dims if len(self.index[d]) > 1}
        )

    def place(self, location: Location, dims: Sequence[Hashable]) -> Floats:
        """Return one coordinate of the selected sites, as an array over ``dims``."""
        return self.laid_out(location.variable, dims)

    def laid_out(self, variable: xr.Variable, dims: Sequence[Hashable]) -> Floats:
        """Return the selected part of a variable, broadcast to an array over ``dims``."""
        variable = variable.isel(self.index, missing_dims="ignore")
        variable = variable.squeeze([d for d in variable.dims if d not in dims])
        sizes = {d: len(at) for d, at in self.index.items()} | dict(variable.sizes)
        return np.asarray(variable.set_dims({d: sizes[d] for d in dims}))

    def latent(self, dims: Sequence[Hashable]) -> Floats:
        """Compute the selected latent values, ``(component, *dims)``.

        Every other dimension must be pinned or averaged. A mean is taken over the
        complete samples, with the fit's weights.
        """
        latent = self.fields()
        if over := [dim for dim in self.index if dim in self.averaged]:
            latent, known = latent.fillna(0), latent.notnull().astype(float)
            if (weights := self.weights()) is not None:
                known = known * weights.where(known > 0, 0)
            total = known.sum(over)
            latent = (latent * known).sum(over) / total.where(total > 0)
        return _as_array(latent, dims)

    def fields(self) -> xr.Variable:
        """Return the selected latent values on all the dimensions; lazy if the data are."""
        return self._latent({dim: as_slice(at) for dim, at in self.index.items()})

    def weights(self) -> xr.Variable | None:
        """Return the fit's weights of the selected samples; None if it had none."""
        if (weights := self._weights()) is None:
            return None
        keys = {dim: as_slice(at) for dim, at in self.index.items()}
        weights = weights.isel(keys, missing_dims="ignore")
        positive: xr.Variable = weights.where(weights > 0, 0)
        return positive

    def latent_at(self, dims: Sequence[Hashable], sites: Ints) -> Floats:
        """Compute the latent values at the given sites, ``(component, time, site)``.

        ``sites`` are sorted flat indices into the selected part of ``dims``.
        """
        keys: dict[Hashable, Any] = {d: as_slice(at) for d, at in self.index.items()}
        shape = [len(self.index[dim]) for dim in dims]
        time = [] if self.layout.time is None else [self.layout.time]
        if len(sites) == np.prod(shape):
            values = _as_array(self._latent(keys), [*time, *dims])
        else:
            for dim, at in zip(dims, np.unravel_index(sites, shape), strict=True):
                keys[dim] = xr.Variable(_PICKED, self.index[dim][at])
            values = _as_array(self._latent(keys), [*time, _PICKED])
        return values.reshape(len(self.components), -1, len(sites))

    def weights_at(self, dims: Sequence[Hashable], sites: Ints) -> Floats:
        """Return the weights of the samples that :meth:`latent_at` gives.

        They broadcast to ``(time, site)``, and are a single 1 if the fit had no
        weights.
        """
        if (weights := self.field.weights) is None:
            return np.ones(1)
        weights = weights.isel({dim: as_slice(self.index[dim]) for dim in weights.dims})
        shape = [len(self.index[dim]) for dim in dims]
        where = zip(dims, np.unravel_index(sites, shape) if dims else (), strict=True)
        picks = {dim: xr.Variable(_PICKED, at) for dim, at in where}
        weights = weights.isel(picks, missing_dims="ignore")
        kept = self.layout.time, _PICKED
        weights = weights.squeeze([dim for dim in weights.dims if dim not in kept])
        return usable(weights.set_dims(kept).values)

    def data(self) -> xr.Dataset:
        """Return the selected part of the data."""
        keys = {dim: as_slice(at) for dim, at in self.index.items()}
        ds = self.ds.isel(keys)
        if self.inside is None:
            return ds
        inside = self.inside.isel(keys, missing_dims="ignore")
        return ds.assign({x: ds[x].where(inside) for x in self.layout.variables})

    def _weights(self) -> xr.Variable | None:
        """Return the fit's weights, if it had any."""
        return Selection.of(self.result, [], self.whole, weighted=True).field.weights

    def _latent(self, keys: Mapping[Hashable, Any]) -> xr.Variable:
        """Return the chosen components at the ``isel`` keys, with NaN outside any box."""
        # Slices go first: picking sites from a whole record would read all of it.
        slices = {d: key for d, key in keys.items() if not isinstance(key, xr.Variable)}
        picks = {dim: key for dim, key in keys.items() if dim not in slices}
        latent = self._values(slices, picks)
        if self.inside is None:
            return latent
        inside = self.inside.isel(slices, missing_dims="ignore")
        masked: xr.Variable = latent.where(inside.isel(picks, missing_dims="ignore"))
        return masked

    def _values(
        self, slices: Mapping[Hashable, Any], picks: Mapping[Hashable, Any]
    ) -> xr.Variable:
        """Unmix the chosen components, after ``isel`` by ``slices`` and then by ``picks``."""
        solution = self.result.solution
        solution = replace(
            solution, unmixing=solution.unmixing[np.add(self.components, -1)]
        )
        result = replace(self.result, solution=solution)
        return to_latent(result, self.ds, [slices, picks]).variable


def _as_array(latent: xr.Variable, dims: Sequence[Hashable]) -> Floats:
    """Load latent values as ``(component, *dims)``, dropping dimensions of length 1."""
    latent = latent.squeeze([d for d in latent.dims if d not in ("component", *dims)])
    return np.asarray(latent.transpose("component", *dims), dtype=float)

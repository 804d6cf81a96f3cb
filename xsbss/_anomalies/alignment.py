"""Matching a climatology to some data, so that their baseline can be subtracted or added."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsbss._anomalies.climatology import GROUP, TERM, Climatology
from xsbss._anomalies.recipe import design_for
from xsbss._anomalies.sites import match_sites
from xsbss._baseline.baseline import Baseline
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._cf.arrays import as_array, as_key, with_dimension
from xsbss._cf.field import Field
from xsbss._engine.graph import map_chunks
from xsbss._engine.source import Chunk, Source
from xsbss._typing import Array, Floats, Ints


@dataclass(frozen=True, eq=False)
class Alignment:
    """For each sample of some data: its site in a climatology, and its row of the design."""

    climatology: Climatology
    #: For each dimension of the climatology's sites: the entry at which each sample
    #: lies, as a variable on the data's dimensions.
    sites: Mapping[Hashable, xr.Variable]
    #: The design matrix at the data's times, and each time's row in it, on the data's
    #: dimensions.
    design: DesignMatrix
    rows: xr.Variable

    @classmethod
    def of(
        cls, climatology: Climatology, ds: xr.Dataset, sizes: Mapping[Hashable, int]
    ) -> Alignment:
        """Match data of the given sizes, with the coordinates of ``ds``, to a climatology."""
        known = {d: n for d, n in climatology.levels[0].sizes.items() if d != GROUP}
        sites = match_sites(climatology.coords, known, ds, sizes)
        return cls(climatology, sites, *climatology.columns.at(ds, sizes))

    def isel(self, keys: Mapping[Hashable, Any]) -> Alignment:
        """Return the alignment of a selection of the data, as by ``Dataset.isel``."""

        def select(variable: xr.Variable) -> xr.Variable:
            return variable.isel(keys, missing_dims="ignore")

        sites = {dim: select(entries) for dim, entries in self.sites.items()}
        return replace(self, sites=sites, rows=select(self.rows))

    def features(self, some: slice) -> Alignment:
        """Return the alignment for some of the features."""
        whole = self.climatology
        own = replace(whole, levels=whole.levels[some], slopes=whole.slopes[some])
        return replace(self, climatology=own)

    def baseline(
        self, design: DesignMatrix, arrange: Callable[[str, xr.Variable], Floats]
    ) -> Baseline:
        """Return the baseline at the data's sites, and at the times of a design matrix.

        ``arrange(dim, maps)`` must turn maps along ``dim`` into ``(replicate, dim, *space)``.
        """
        levels = [arrange(GROUP, self._at_sites(x)) for x in self.climatology.levels]
        slopes = [arrange(TERM, self._at_sites(x)) for x in self.climatology.slopes]
        return Baseline.of(design, levels, slopes)

    def _at_sites(self, maps: xr.Variable) -> xr.Variable:
        """Move maps from the climatology's sites to the data's: as a view, if possible."""
        along = [entries.dims for entries in self.sites.values() if entries.dims]
        if max(map(len, along), default=0) > 1 or len(set(along)) < len(along):
            return maps.isel(self.sites)
        part = maps.isel(
            {
                d: as_key(x.values) if x.dims else int(x.values)
                for d, x in self.sites.items()
            }
        )
        dims = [self.sites[d].dims[0] if d in self.sites else d for d in part.dims]
        return xr.Variable(dims, part.data)

    def apply(
        self,
        func: Callable[[Chunk], Array],
        values: Sequence[xr.Variable],
        rows: int,
        dtype: np.dtype[Any],
    ) -> Any:
        """Map ``func`` over chunks of the values, each of which carries its baseline.

        ``func`` returns ``rows`` new variables for a chunk. The result is ``(row, *the
        values' dimensions)``, and is lazy if the values are.
        """
        dims, sizes, times = values[0].dims, values[0].sizes, self.rows.dims
        if any(set(entries.dims) & set(times) for entries in self.sites.values()):
            return self._listed().apply(func, values, rows, dtype)
        others = [dim for dim in dims if dim not in times]
        count = math.prod(sizes[dim] for dim in times)
        arrays = [x.transpose(*times, *others).data for x in values]
        if len(times) > 1:
            arrays = [x.reshape(count, *x.shape[len(times) :]) for x in arrays]
        key = (None, slice(None) if times else None, ... if others else None)

        def in_order(dim: str, variable: xr.Variable) -> Floats:
            array = variable.set_dims([dim, *others]).transpose(dim, *others).values
            return np.expand_dims(array, (0,) if others else (0, 2))

        baseline = self.baseline(self.design.at(self.rows.values.ravel()), in_order)
        source = Source.of_arrays([array[key] for array in arrays], baseline)
        result = map_chunks(source, func, rows, dtype)
        result = result[
            (slice(None), 0, slice(None) if times else 0, ... if others else 0)
        ]
        if len(times) > 1:
            result = result.reshape(rows, *(sizes[dim] for dim in (*times, *others)))
        return result.transpose(0, *(1 + [*times, *others].index(dim) for dim in dims))

    def _listed(self) -> Alignment:
        """Evaluate the baseline at each sample, for sites that change with the time.

        The result treats each sample as a site of its own, with a single level.
        """
        whole = replace(self, sites={}).baseline(
            self.design, lambda dim, x: x.transpose(dim, *self.sites).values[None]
        )

        def at(variable: int, *points: Ints) -> Array:
            return whole.at(variable, (0, *points))[..., None]

        points = self.rows, *self.sites.values()
        levels = [
            xr.apply_ufunc(partial(at, i), *points, output_core_dims=[[GROUP]])
            for i in range(len(self.climatology.levels))
        ]
        slopes = [with_dimension(x[..., :0], GROUP, TERM) for x in levels]
        own = replace(self.climatology, levels=levels, slopes=slopes)
        return Alignment(
            own, {}, DesignMatrix.of_groups(np.zeros(1)), xr.Variable((), 0)
        )


def baseline_of(field: Field, climatology: Climatology) -> Baseline:
    """Return the baseline of the fit's own data, in the order of ``field.source()``."""
    sizes, order = field.values[0].sizes, np.argsort(field.time_axis.steps)

    def arrange(dim: str, maps: xr.Variable) -> Any:
        return as_array(maps, replace(field.layout, time=dim), sizes, field.space_order)

    design = design_for(climatology.columns, field).at(order)
    return Alignment.of(climatology, field.frame, sizes).baseline(design, arrange)

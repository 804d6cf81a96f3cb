"""A baseline laid on the samples of some data."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsbss._anomalies.columns import Times
from xsbss._baseline.baseline import Offset
from xsbss._cf.arrays import as_key
from xsbss._engine.mapping import map_chunks
from xsbss._engine.source import Chunk, Source
from xsbss._typing import Array, Floats

#: The dimensions of a baseline's coefficients, named so that no user's can clash.
GROUP, TERM = "__group__", "__term__"


@dataclass(frozen=True, eq=False)
class Alignment:
    """Which of a baseline's sites each sample lies at, and its columns at each time."""

    levels: Sequence[xr.Variable]
    slopes: Sequence[xr.Variable]
    #: For each dimension of the baseline's sites, entries on the data's dimensions.
    sites: Mapping[Hashable, xr.Variable]
    #: On the data's dimensions too; the smooth terms also along ``TERM``.
    groups: xr.Variable
    smooth: xr.Variable

    @classmethod
    def of(
        cls,
        levels: Sequence[xr.Variable],
        slopes: Sequence[xr.Variable],
        sites: Mapping[Hashable, xr.Variable],
        times: Times,
        sizes: Mapping[Hashable, int],
    ) -> Alignment:
        """Put the parts together, for data of these sizes."""
        shape = [sizes[dim] for dim in times.dims]
        smooth = times.smooth.reshape(*shape, times.smooth.shape[1])
        groups = xr.Variable(times.dims, times.groups.reshape(shape))
        return cls(
            levels, slopes, sites, groups, xr.Variable((*times.dims, TERM), smooth)
        )

    def isel(self, keys: Mapping[Hashable, Any]) -> Alignment:
        """Return it for a selection of the data."""

        def select(variable: xr.Variable) -> xr.Variable:
            return variable.isel(keys, missing_dims="ignore")

        sites = {dim: select(entries) for dim, entries in self.sites.items()}
        return replace(
            self, sites=sites, groups=select(self.groups), smooth=select(self.smooth)
        )

    def features(self, some: slice) -> Alignment:
        """Return it for some of the features."""
        return replace(self, levels=self.levels[some], slopes=self.slopes[some])

    def maps(self) -> tuple[list[xr.Variable], list[xr.Variable]]:
        """Return the levels and the slopes on the data's sites: views, if they can be."""
        along = [entries.dims for entries in self.sites.values() if entries.dims]
        if max(map(len, along), default=0) > 1 or len(set(along)) < len(along):
            levels, slopes = (
                [x.isel(self.sites) for x in xs] for xs in (self.levels, self.slopes)
            )
            return levels, slopes
        keys = {
            d: as_key(x.values) if x.dims else int(x.values)
            for d, x in self.sites.items()
        }

        def on_sites(variable: xr.Variable) -> xr.Variable:
            part = variable.isel(keys)
            dims = [self.sites[d].dims[0] if d in self.sites else d for d in part.dims]
            return xr.Variable(dims, part.data)

        return list(map(on_sites, self.levels)), list(map(on_sites, self.slopes))

    def apply(
        self,
        func: Callable[[Chunk], Array],
        values: Sequence[xr.Variable],
        rows: int,
        dtype: np.dtype[Any],
    ) -> Any:
        """Return ``(row, *the values' dimensions)``, lazily if the values are lazy.

        ``func`` is given chunks of the values, with the baseline as their offset.
        """
        dims, sizes, times = values[0].dims, values[0].sizes, self.groups.dims
        if any(set(entries.dims) & set(times) for entries in self.sites.values()):
            return self._listed().apply(func, values, rows, dtype)
        others = [dim for dim in dims if dim not in times]
        count = math.prod(sizes[dim] for dim in times)
        arrays = [x.transpose(*times, *others).data for x in values]
        if len(times) > 1:
            arrays = [x.reshape(count, *x.shape[len(times) :]) for x in arrays]
        key = (None, slice(None) if times else None, ... if others else None)

        def in_order(variable: xr.Variable, dim: str) -> Floats:
            array = variable.set_dims([dim, *others]).transpose(dim, *others).values
            return np.expand_dims(array, (0,) if others else (0, 2))

        levels, slopes = self.maps()
        offset = Offset.of(
            self.groups.values.ravel(),
            self.smooth.transpose(*times, TERM).values.reshape(
                count, self.smooth.sizes[TERM]
            ),
            [in_order(x, GROUP) for x in levels],
            [in_order(x, TERM) for x in slopes],
        )
        source = Source.of_arrays([array[key] for array in arrays], offset)
        result = map_chunks(source, func, rows, dtype)
        result = result[
            (slice(None), 0, slice(None) if times else 0, ... if others else 0)
        ]
        if len(times) > 1:
            result = result.reshape(rows, *(sizes[dim] for dim in (*times, *others)))
        return result.transpose(0, *(1 + [*times, *others].index(dim) for dim in dims))

    def _listed(self) -> Alignment:
        """Evaluate the baseline at each sample, for sites that change with the time."""
        fitted = []
        for levels, slopes in zip(self.levels, self.slopes, strict=True):
            total = levels.isel({**self.sites, GROUP: self.groups})
            for term in range(slopes.sizes[TERM]):
                own = slopes.isel({**self.sites, TERM: term})
                total = total + own * self.smooth.isel({TERM: term})
            fitted.append(total.set_dims([GROUP, *total.dims]))
        none = [xr.Variable([TERM, *x.dims[1:]], x.data[:0]) for x in fitted]
        smooth = xr.Variable(TERM, np.zeros(0))
        return Alignment(fitted, none, {}, xr.Variable((), 0), smooth)

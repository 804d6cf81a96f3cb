"""Turning a labelled field, and the points wanted from it, into plain arrays for kriging.

The times are sorted, and each axis of a grid is made to ascend. So ties between equally
distant neighbours are broken alike, whichever way the data's axes run.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._anomalies.alignment import Alignment
from xsbss._anomalies.climatology import Climatology
from xsbss._baseline.baseline import Baseline
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._caching import cached_property
from xsbss._cf.arrays import as_array, as_key
from xsbss._cf.field import Field
from xsbss._cf.layout import Layout
from xsbss._cf.space.locations import Location
from xsbss._cf.time.scale import TimeScale
from xsbss._engine.source import AnyArray, Source
from xsbss._geometry.chords import Chords, Subspace
from xsbss._geometry.metric import Euclidean, GreatCircle, GreatCircleAndVertical
from xsbss._geometry.pairs import NearSites
from xsbss._geostat.search.anisotropy import Anisotropy
from xsbss._geostat.search.domain import Domain, Points
from xsbss._geostat.tasks import Targets
from xsbss._geostat.windows import WindowMaker, rows_in_band
from xsbss._messages import Message
from xsbss._prediction.arrangement import Arrangement
from xsbss._prediction.site_finder import SiteFinder, flattened
from xsbss._prediction.targets import Wanted
from xsbss._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class PlacedField:
    """A field with Cartesian places, times in steps, and any baseline at its sites."""

    field: Field
    climatology: Climatology | None

    @cached_property
    def locations(self) -> list[Location]:
        """The sites' coordinates, and one more for each grid axis that they omit."""
        locations = list(self.field.space.locations)
        covered = {dim for x in locations for dim in x.variable.dims}
        for dim, axis in self.field.space.grid.items():
            if dim not in covered:  # Such as the levels of a curvilinear grid.
                counted = xr.Variable([dim], np.argsort(axis.order).astype(float))
                own = self.field.frame.variables.get(dim, counted)
                own = own.to_base_variable() if own.dtype.kind in "iuf" else counted
                locations.append(Location(dim, own.astype(float), "", ""))
        return locations

    @cached_property
    def metric(self) -> Chords:
        """The straight-line metric in which the sites are kriged.

        If the coordinates have no common unit, each is measured in its own site spacing.
        A depth on the globe is stretched until the sites spread as far down as along.
        """
        geometry, locations = self.field.geometry, self.locations
        angles = tuple(i for i, x in enumerate(locations) if x.role in ("lon", "lat"))
        angles *= isinstance(geometry.metric, GreatCircle)
        subspaces = [Subspace(angles, GreatCircle())] * bool(angles)
        subspaces += [
            Subspace((i,), Euclidean(), self._period(x))
            for i, x in enumerate(locations)
            if i not in angles
        ]
        if isinstance(geometry.metric, GreatCircleAndVertical):
            along, down = (x.spread(geometry.points) for x in subspaces)
            subspaces[1] = replace(
                subspaces[1], unit=down / along if down * along else 1.0
            )
            units = "km along the ground" if along else locations[2].units
            return Chords(units=units, subspaces=tuple(subspaces))
        if not geometry.no_distance:
            return Chords(units=geometry.metric.units, subspaces=tuple(subspaces))
        spaced = []
        for subspace in subspaces:
            own = xr.broadcast(
                *(xr.DataArray(locations[i].variable) for i in subspace.columns)
            )
            spaced.append(subspace.in_spacings([x.values.ravel() for x in own]))
        return Chords(units="spacings", subspaces=tuple(spaced))

    @property
    def coordinates(self) -> list[tuple[Hashable, bool]]:
        """Each subspace's role or name, and whether it wraps."""
        first = [
            (self.locations[x.columns[0]], bool(x.period))
            for x in self.metric.subspaces
        ]
        return [(x.role or x.name, wraps) for x, wraps in first]

    def _period(self, location: Location) -> float | None:
        """Return a coordinate's period in its own units; None unless its axis wraps."""
        dims = location.variable.dims
        axis = self.field.space.grid.get(dims[0]) if len(dims) == 1 else None
        if axis is None or not (axis.axis.period and axis.step):
            return None
        return axis.axis.period * abs(axis.step)

    @cached_property
    def timescale(self) -> TimeScale:
        """The scale that converts any time to the data's steps."""
        return TimeScale.of(self.field.frame, self.field.layout, self.field.time_axis)

    @cached_property
    def _order(self) -> Ints:
        """The indices that sort the time axis; ``[0]`` if there is no such axis."""
        if self.field.layout.time is None:
            return np.zeros(1, dtype=np.int64)
        return np.argsort(self.timescale.own)

    def _sizes(self, dims: Sequence[Hashable]) -> dict[Hashable, int]:
        return {dim: self.field.values[0].sizes[dim] for dim in dims}

    def array(self, variable: xr.Variable) -> AnyArray:
        """Return a variable's values as ``(replicate, time, *space)``, sorted by time."""
        layout, sizes = self._layout, self.field.values[0].sizes
        return as_array(
            variable, layout, sizes, {layout.time: self._order} | self._flips
        )

    @cached_property
    def source(self) -> Source:
        """The features' values, without weights."""
        return Source.of_arrays([self.array(x) for x in self.field.values])

    @cached_property
    def _flips(self) -> dict[Hashable, Ints]:
        """The indices that reverse each axis of a grid along which the coordinates descend."""
        flips = {}
        for dim in self.field.space.grid:
            own = [
                x.variable.fillna(0) for x in self.locations if dim in x.variable.dims
            ]
            changes = [(x[{dim: -1}] - x[{dim: 0}]).values.mean() for x in own]
            if max(changes, key=abs, default=0) < 0:
                flips[dim] = np.arange(self.field.values[0].sizes[dim])[::-1]
        return flips

    @cached_property
    def _banded(self) -> Hashable | None:
        """The dimension along which the maps are cut into bands, if they are."""
        grid = self.field.space.grid
        sizes = self._sizes(self.field.layout.space)
        dim = max(
            (x for x in grid if not grid[x].axis.wraps),
            key=sizes.__getitem__,
            default=None,
        )
        if dim is None:
            return None
        row = math.prod(sizes.values()) // sizes[dim]
        return dim if rows_in_band(len(self.field.values), row) < sizes[dim] else None

    @cached_property
    def _layout(self) -> Layout:
        """The field's layout, with any dimension of bands first in space."""
        layout = self.field.layout
        return replace(
            layout, space=tuple(sorted(layout.space, key=lambda x: x != self._banded))
        )

    @cached_property
    def numbers(self) -> xr.Variable:
        """Each site's index in the domain, on the data's own dimensions."""
        own = self._sizes(self._layout.space)
        numbers = np.arange(math.prod(own.values())).reshape([*own.values()])
        return xr.Variable([*own], numbers).isel(
            {dim: as_key(x) for dim, x in self._flips.items()}
        )

    @cached_property
    def maker(self) -> WindowMaker:
        """What cuts the data into windows, without any anisotropy."""
        rows = None if self._banded is None else self.numbers.shape[0]
        return WindowMaker(self.field.features.labels, self.baseline, self.domain, rows)

    @cached_property
    def first_anisotropy(self) -> Anisotropy:
        """The anisotropy from which a fit starts. It seldom stretches anything."""
        if not self.domain.in_space:
            return Anisotropy(None, (), np.zeros(0))
        return Anisotropy.of(
            self.metric, [str(x.name) for x in self.locations], self.domain.places
        )

    @cached_property
    def domain(self) -> Domain:
        """The places of the sites, flattened to one axis, and the sorted times."""
        layout, steps = self.field.layout, self.timescale.own
        places = self._places(self.locations, dict(self.numbers.sizes))
        if self._flips:  # Reversing is its own inverse.
            places = places[self.numbers.values.ravel()]
        if layout.is_list:
            return Domain(places, np.zeros(1), steps)
        return Domain(places, steps[self._order])

    def _places(
        self, locations: Sequence[Location], sizes: dict[Hashable, int]
    ) -> Floats:
        """Broadcast coordinates to ``sizes``; return Cartesian ``(place, coordinate)``."""
        if not locations:
            return np.zeros((math.prod(sizes.values()), 0))
        return self.metric.embed(flattened(locations, sizes))

    @cached_property
    def baseline(self) -> Baseline | None:
        """The baseline that ``anomalies=`` subtracts, with the sites flattened to one axis."""
        if self.climatology is None:
            return None
        field, sizes = self.field, self.field.values[0].sizes
        alignment = Alignment.of(self.climatology, field.frame, sizes)
        if field.layout.is_list or not {*alignment.rows.dims} <= {field.layout.time}:
            raise ValueError(
                Message(
                    "A model with {anomalies=} predicts only from sites along one time "
                    "axis, as it was fitted. Give the data a time dimension."
                )
            )
        replicates, _, *space = self.array(field.values[0]).shape

        def flat(dim: str, variable: xr.Variable) -> Floats:
            """Return coefficients along ``dim`` as ``(replicate, dim, site)``."""
            array = as_array(
                variable, replace(self._layout, time=dim), sizes, self._flips
            )
            shape = replicates, array.shape[1]
            return np.broadcast_to(array, (*shape, *space)).reshape(
                *shape, math.prod(space)
            )

        rows = np.broadcast_to(alignment.rows.values, self._order.shape)[self._order]
        return alignment.baseline(alignment.design.at(rows), flat)

    @property
    def leverage(self) -> float:
        """The mean leverage of a value in its site's baseline; 0 without a baseline.

        This is the design matrix's number of columns over the number of times, but at
        most 1/2.
        """
        if self.climatology is None or self.baseline is None:
            return 0.0
        columns = self.baseline.design.n_columns
        times = self.climatology.columns.n_times or len(self._order)
        return columns / max(times, 2 * columns)

    def lies_between(self, other: PlacedField) -> bool:
        """Whether most sites lie near the other's, but not on them, at some of its times."""
        if self.coordinates != other.coordinates or not other.domain.in_space:
            return False
        names = [x.field.layout.time_variable for x in (self, other)]
        if any(x.domain.in_time for x in (self, other)) and None not in names:
            ours, theirs = (
                x.field.frame[name].values.ravel().tolist()
                for x, name in zip((self, other), names, strict=True)
            )
            if set(ours).isdisjoint(theirs):
                return False
        probes = self.domain.places[:: len(self.domain.places) // 1000 + 1]
        apart = NearSites(other.domain.places)(probes, 1)[1] / other.domain.spacing
        return bool(np.mean((apart > 1e-3) & (apart < 4)) > 0.5)

    def targets(self, wanted: Wanted) -> tuple[Targets, Arrangement]:
        """Return the wanted points, and the ``Arrangement`` that reshapes their results."""
        layout, domain = self._layout, self.domain
        steps = self._steps(wanted)
        timed, located = dict(steps.sizes), wanted.places or self.locations
        space = self._sizes(layout.space)
        if wanted.places is not None:
            space = self._space_of([x.variable for x in located])
        # If the places and times share a dimension, each point has its own place and
        # time. All the points then lie along the time axis.
        if listed := layout.is_list or bool(set(timed) & set(space)):
            timed, space = timed | space, {}
        along, times = timed if listed else space, steps.set_dims(timed).values.ravel()
        if wanted.places is None:
            sites = self.numbers.set_dims(along).values.ravel()
            places = domain.places[sites]
        else:
            places = self._places(located, along)
            finder = SiteFinder(
                self.field, self.locations, self.metric, domain, self.numbers
            )
            sites = finder(located, along, places, times if listed else None)
        order = np.argsort(times, kind="stable")
        shape = (len(times), 1) if listed else (1, *(space.values() or (1,)))
        if listed:
            places, sites = places[order], sites[order]
        points = Points(
            places.reshape(*shape, places.shape[1]), times[order], sites.reshape(shape)
        )
        pool = self._sizes(layout.pool)
        taken = *pool, *layout.stack, *layout.variables, "component"
        if clash := [dim for dim in timed | space if dim in taken]:
            raise ValueError(
                f"The points in at lie along {clash[0]!r}, which the result needs for "
                "something else. Rename that dimension."
            )
        design = self._design_at(wanted, timed, times)
        targets = Targets(points, design and design.at(order))
        return targets, Arrangement(pool, timed, space, order)

    def _steps(self, wanted: Wanted) -> xr.Variable:
        """Return the wanted times, in steps. They default to the data's own times."""
        layout, scale = self.field.layout, self.timescale
        if wanted.times is not None:
            if layout.is_list and wanted.places is None:
                raise ValueError(
                    "A list of observations has no fixed sites, so at must give the places "
                    "as well as the times."
                )
            return wanted.times.steps
        if layout.is_list and wanted.places is not None:
            raise ValueError(
                f"at lacks {layout.time_variable!r}, and a list of observations has no time "
                "axis to take in its place. Give the times as well as the places."
            )
        dim = layout.time_runs_along
        return xr.Variable((), 0.0) if dim is None else xr.Variable([dim], scale.own)

    def _space_of(self, places: Sequence[xr.Variable]) -> dict[Hashable, int]:
        """Return the wanted places' dimensions and sizes, ordered as on the data's grid."""
        space = self.field.layout.space
        along = [[*map(space.index, x.variable.dims)] for x in self.locations]
        # If the data are not on a grid, the last key puts y before x.
        ranked = sorted(
            range(len(places)), key=lambda i: (-places[i].ndim, along[i], -i)
        )
        return {dim: size for i in ranked for dim, size in places[i].sizes.items()}

    def _design_at(
        self, wanted: Wanted, along: dict[Hashable, int], times: Floats
    ) -> DesignMatrix | None:
        """Return the baseline's design matrix at the wanted times; None without a baseline.

        ``times`` are in steps, and flattened over the dimensions ``along``.
        """
        if self.climatology is None or self.baseline is None:
            return None
        # Reuse the rows of the data's own times, since time bounds may have decided
        # their groups. Only new times get new rows.
        entries = self.domain.nearest_entries(times)
        design = self.baseline.design.at(entries)
        if wanted.times and (new := self.domain.times[entries] != times).any():
            # A fit without a time coordinate counted its entries, as the targets do.
            (name, *_), columns = wanted.times.frame.coords, self.climatology.columns
            own, rows = replace(columns, name=name).at(wanted.times.frame, along)
            own = own.at(rows.set_dims(along).values.ravel()[new])
            design.groups[new], design.smooth[new] = own.groups, own.smooth
        return design

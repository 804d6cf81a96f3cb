"""Where and when the samples lie, and the points at which they are wanted."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsbss._geometry.pairs import NearSites
from xsbss._typing import Array, Floats, Ints

#: Sites from which the spacing is taken.
_PROBES = 1000
#: Sites whose neighbours are kept, in 100 MB.
_MOST_REMEMBERED = 2**20
#: Places are one within rounding to float32, if the next site is far beyond that.
_ROUNDING, _CLEARLY = float(np.finfo(np.float32).eps), 100


class Points(NamedTuple):
    """Places and times, which broadcast together."""

    #: Cartesian, along a last axis.
    places: Floats
    times: Floats
    #: The data's site at each place, or -1.
    sites: Ints

    def some(self, which: Array | slice) -> Points:
        """Return some of a list of points."""
        return Points(self.places[which], self.times[which], self.sites[which])


@dataclass(frozen=True, eq=False)
class Domain:
    """The sites and times of samples ``(time, site)``."""

    #: ``(site, coordinate)``, Cartesian. Without coordinates, each site stands alone.
    places: Floats
    #: In steps, increasing.
    times: Floats
    #: In a list of observations, each site's own; ``times`` is then a single 0.
    own_times: Floats | None = None
    _near: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @property
    def in_space(self) -> bool:
        """Whether the samples show how a field changes with distance."""
        return self.width > 0

    @property
    def in_time(self) -> bool:
        """Whether they show how it changes with the lag."""
        return self.duration > 0

    @cached_property
    def width(self) -> float:
        """The diagonal of the box that holds the sites."""
        located = self.places[np.isfinite(self.places).all(axis=1)]
        return float(np.linalg.norm(np.ptp(located, axis=0))) if located.size else 0.0

    @property
    def duration(self) -> float:
        """The steps from the first time to the last."""
        return float(np.ptp(self.times if self.own_times is None else self.own_times))

    @cached_property
    def spacing(self) -> float:
        """The usual distance to the nearest other place with a sample at the same time."""
        if not self.in_space:
            return 1.0
        search = self.search if self.own_times is None else NearSites(self.places)
        # A list holds all its times side by side, so its sites look closer.
        rank = 1 if self.own_times is None else min(int(self.duration) + 1, 1000)
        probes = self.places[:: len(self.places) // _PROBES + 1]
        apart = search(probes, rank + 8)[1][:, rank:]
        apart[apart <= _ROUNDING * self.width] = np.inf
        nearest = apart.min(axis=1)
        known = np.isfinite(nearest)
        return float(np.median(nearest[known])) if known.any() else self.width / 10

    @cached_property
    def searched(self) -> Floats:
        """The coordinates in which the sites' neighbours are found."""
        return self.for_search(self.places, self.own_times)

    @cached_property
    def search(self) -> NearSites:
        """The search among all the sites."""
        return NearSites(self.searched)

    def near_sites(self, points: Points, count: int) -> Ints:
        """Return ``(point, count)``, the nearest sites; remembered, if sites recur in time."""
        where, sites = self.for_search(points.places, points.times), points.sites
        if (
            len(self.times) == 1
            or len(self.places) > _MOST_REMEMBERED
            or (sites < 0).any()
        ):
            return self.search(where, count)[0]
        if count not in self._near:
            shape = len(self.places), count
            self._near[count] = np.empty(shape, np.int32), np.zeros(shape[0], bool)
        near, known = self._near[count]
        new = ~known[sites]
        near[sites[new]], _ = self.search(self.places[sites[new]], count)
        known[sites] = True
        return near[sites].astype(np.int64)

    def with_maps(self, count: int) -> Domain:
        """Return the same sites, and their search, under so many unrelated maps."""
        other = copy.copy(self)
        object.__setattr__(other, "times", np.arange(float(count)))
        return other

    def for_search(self, places: Floats, times: Floats | None) -> Floats:
        """Add time as a coordinate, in a list of observations."""
        if self.own_times is None or times is None:
            return places
        return np.column_stack([places, times * self.spacing])

    def samples(self, entries: Ints, sites: Ints) -> Points:
        """Return the points of some samples."""
        own = self.times[entries] if self.own_times is None else self.own_times[sites]
        return Points(self.places[sites], own, sites)

    def sites_at(self, places: Floats, times: Floats | None = None) -> Ints:
        """Return the one site at each place, or -1. A list's sites need the times too."""
        if not self.places.shape[1]:
            return np.zeros(len(places), dtype=np.int64)
        wanted = self.for_search(places, times)
        if np.array_equal(wanted, self.searched, equal_nan=True):
            return np.arange(len(wanted))  # Even those that share a place.
        sites, distances = self.search(wanted, 2)
        # On the globe, longitudes run to 2π radii.
        slack = _ROUNDING * 2 * np.pi * np.nanmax(np.abs(self.places))
        nearest, second = distances.T
        same = (nearest <= slack) & (second > _CLEARLY * nearest)
        return np.where(same & (second > 1e-9 * slack / _ROUNDING), sites[:, 0], -1)

    def nearest_entries(self, times: Floats) -> Ints:
        """Return the entry of the time axis that is nearest to each time."""
        return nearest_in(self.times, times)


def nearest_in(known: Floats, wanted: Floats) -> Ints:
    """Return the place of the nearest among increasing numbers; of two, the first."""
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)

"""The places and times of the data's samples, and of the points to be predicted."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xsbss._caching import cached_property
from xsbss._geometry.pairs import NearSites
from xsbss._typing import Array, Bools, Floats, Ints

#: The most sites from which the spacing is estimated.
_PROBES = 1000
#: The most sites for which the nearest sites are cached. The cache then takes 100 MB.
_MOST_REMEMBERED = 2**20
#: A relative rounding error, within which two sites count as lying in one place.
_ROUNDING = float(np.finfo(np.float32).eps)
#: A place is at a site only if the second nearest is over this many times as far away.
_CLEARLY = 10


class Points(NamedTuple):
    """The places and times of points. In a flat list, every array starts with ``point``."""

    #: ``(..., coordinate)``: Cartesian coordinates.
    places: Floats
    times: Floats
    #: The index of the data's site at each place, or -1 for a new place.
    sites: Ints

    def some(self, which: Array | slice) -> Points:
        """Select points from a flat list."""
        return Points(self.places[which], self.times[which], self.sites[which])


@dataclass(frozen=True, eq=False)
class Domain:
    """The sites and times of data ``(time, site)``, with a search for the nearest sites.

    In a *list of observations*, each site has one sample, at a time of its own, and the
    time axis has length 1.
    """

    #: ``(site, coordinate)``, Cartesian. With no coordinates, no site has any neighbour.
    places: Floats
    #: ``(time,)``: the time of each entry, in steps and in increasing order.
    times: Floats
    #: ``(site,)``: each site's time in a list of observations, whose ``times`` is
    #: ``[0]``.
    own_times: Floats | None = None
    #: If these are only some of the data's sites, the index of the first among all.
    first_site: int = 0

    @cached_property
    def _near(self) -> dict[int, tuple[Array, Array]]:
        """The cache of :meth:`near_sites`. As a field, it would change dask's keys.

        For each count, it holds the nearest sites ``(site, count)`` and a mask of the
        rows that have been filled.
        """
        return {}

    @property
    def in_space(self) -> bool:
        """Whether the sites lie in more than one place."""
        return self.width > 0

    @property
    def in_time(self) -> bool:
        """Whether the samples lie at more than one time."""
        return self.duration > 0

    @cached_property
    def width(self) -> float:
        """The length of the diagonal of the sites' bounding box."""
        located = self.places[np.isfinite(self.places).all(axis=1)]
        return float(np.linalg.norm(np.ptp(located, axis=0))) if located.size else 0.0

    @property
    def duration(self) -> float:
        """The number of steps from the first time to the last."""
        return float(np.ptp(self.times if self.own_times is None else self.own_times))

    @cached_property
    def spacing(self) -> float:
        """The median distance to the nearest other place that has a sample at the same time."""
        if not self.in_space:
            return 1.0
        search = self.search if self.own_times is None else NearSites(self.places)
        # A list of observations mixes the sites of all its times, so they look closer
        # than they are. Skipping one neighbour for each time makes up for that.
        rank = 1 if self.own_times is None else min(int(self.duration) + 1, 1000)
        probes = self.places[:: len(self.places) // _PROBES + 1]
        apart = search(probes, rank + 8)[1][:, rank:]
        apart[apart <= _ROUNDING * self.width] = np.inf
        nearest = apart.min(axis=1)
        known = np.isfinite(nearest)
        return float(np.median(nearest[known])) if known.any() else self.width / 10

    @cached_property
    def coordinates(self) -> Floats:
        """The places as ``(coordinate, site)``, with 0 for a site that has none."""
        return np.ascontiguousarray(np.nan_to_num(self.places.T))

    @cached_property
    def searched(self) -> Floats:
        """The sites' coordinates in the neighbour search, ``(site, coordinate)``."""
        return self.for_search(self.places, self.own_times)

    @cached_property
    def search(self) -> NearSites:
        """The nearest-neighbour search among all the sites."""
        return NearSites(self.searched)

    def near_sites(self, points: Points, count: int) -> Ints:
        """Return the ``count`` sites nearest to each point, ``(point, count)``.

        The answers for the data's own sites are cached, since they recur at every time.
        """
        where, sites = self.for_search(points.places, points.times), points.sites
        if (
            len(self.times) == 1
            or len(self.places) > _MOST_REMEMBERED
            or (sites < 0).any()
        ):
            return _ranked(*self.search(where, count))
        if count not in self._near:
            shape = len(self.places), count
            self._near[count] = np.empty(shape, np.int32), np.zeros(shape[0], bool)
        near, known = self._near[count]
        if len(new := np.unique(sites[~known[sites]])):
            near[new] = _ranked(*self.search(self.places[new], count))
            known[new] = True
        return near.take(sites, axis=0).astype(np.int64)

    def part(self, sites: slice) -> Domain:
        """Return the domain of a run of the sites. It must not be a list of observations."""
        return Domain(
            self.places[sites], self.times, None, self.first_site + sites.start
        )

    def stretched(self, matrix: Floats | None) -> Domain:
        """Return the domain whose places are multiplied by a symmetric matrix, if any."""
        return self if matrix is None else replace(self, places=self.places @ matrix)

    def with_maps(self, count: int) -> Domain:
        """Return a domain of the same sites, with ``count`` unrelated maps as its times.

        The copy shares what has been cached, such as the search tree.
        """
        other = copy.copy(self)
        object.__setattr__(other, "times", np.arange(float(count)))
        return other

    def for_search(self, places: Floats, times: Floats | None) -> Floats:
        """Return the coordinates in which to search for the neighbours of ``places``.

        For a list of observations, time becomes a last coordinate, in which a step
        counts as one spacing. Otherwise the places are returned as they are.
        """
        if self.own_times is None or times is None:
            return places
        return np.column_stack([places, times * self.spacing])

    def samples(self, entries: Ints, sites: Ints) -> Points:
        """Return the places and times of the samples at the indices ``(entries, sites)``."""
        own = self.times[entries] if self.own_times is None else self.own_times[sites]
        return Points(self.places[sites], own, sites)

    def sites_at(
        self, places: Floats, times: Floats | None, slack: float
    ) -> tuple[Ints, Bools]:
        """Find the site within ``slack`` of each of the ``places``, ``(point, coordinate)``.

        Returns the sites, with -1 where there is none or more than one, and a mask of
        the places that several sites share. A list of observations needs the ``times``.
        """
        wanted, shared = self.for_search(places, times), np.zeros(len(places), bool)
        if np.array_equal(wanted, self.searched, equal_nan=True):
            # The data's own list of places: even sites that coincide match themselves.
            return np.arange(len(wanted)), shared
        sites, distances = self.search(wanted, 2)
        nearest, second = distances.T
        near = nearest <= slack
        shared = near & (
            second <= np.maximum(_CLEARLY * nearest, _ROUNDING * self.spacing)
        )
        return np.where(near & ~shared, sites[:, 0], -1), shared & (second <= slack)

    def nearest_entries(self, times: Floats) -> Ints:
        """Return the entry of the time axis that is nearest to each time."""
        return nearest_in(self.times, times)


def _ranked(sites: Ints, distances: Floats) -> Ints:
    """Put equally distant ``sites``, ``(point, count)``, in the order of their indices.

    Otherwise rounding errors would decide, and few points of a grid would share a geometry.
    """
    tied = (distances[:, 1:] <= distances[:, :-1] * (1 + 1e-9)) & (sites[:, 1:] >= 0)
    if tied.any():
        keys = sites + 1
        keys[:, 1:] += np.cumsum(~tied, axis=1) << 40
        keys.sort(axis=1)
        return (keys & 2**40 - 1) - 1
    return sites


def nearest_in(known: Floats, wanted: Floats) -> Ints:
    """Return the index of the nearest ``known`` number to each ``wanted`` one.

    ``known`` must increase. A tie goes to the lower index.
    """
    return np.searchsorted((known[1:] + known[:-1]) / 2, wanted)

"""The search for the samples from which each point is kriged.

``neighbourhoods.py`` describes which samples are wanted, and defines *followed site*,
*companion* and *slot*.
"""

from __future__ import annotations

import numpy as np

from xsbss._caching import cached_property
from xsbss._geometry.pairs import NearSites
from xsbss._geostat.search.domain import Domain, Points, nearest_in
from xsbss._geostat.search.neighbourhoods import Design, Neighbourhoods, pairing
from xsbss._typing import Bools, Floats, Ints


class Search:
    """Finds each point's neighbours among the usable samples of a window of time.

    ``usable`` is ``(time, site)`` over the window, which starts at entry ``first`` of
    the domain's time axis. All other entries here count from the start of the window.
    The search looks ``reach`` entries before and after each point, and no further, so
    that the result does not depend on where the window was cut.
    """

    def __init__(
        self, domain: Domain, design: Design, usable: Bools, first: int, reach: int
    ) -> None:
        self.domain, self.design, self.usable = domain, design, usable
        self.first, self.reach = first, reach
        self._times = domain.times[first : first + len(usable)]
        self._searches: dict[int, NearSites] = {}

    def among(self, samples: Bools) -> Search:
        """Return a copy that searches among the mask ``samples``, ``(time, site)``."""
        return Search(self.domain, self.design, samples, self.first, self.reach)

    @cached_property
    def _by_site(self) -> Ints:
        """The usable samples as ``site * n_times + entry``, in increasing order."""
        return np.flatnonzero(self.usable.T)

    @cached_property
    def _filled(self) -> Ints:
        """The entries at which at least one sample is usable."""
        return np.flatnonzero(self.usable.any(axis=1))

    def __call__(self, points: Points, entries: Ints | None = None) -> Neighbourhoods:
        """Find the neighbourhoods of a flat list of points.

        ``entries``, ``(point,)``, ties each point to one map, in place of the nearest
        time that has data. It is for maps that are not neighbours in time.
        """
        domain, design = self.domain, self.design
        if entries is None:
            entries = domain.nearest_entries(points.times) - self.first
            now = self._now(points.times, entries)
        else:
            now = entries
        where = domain.for_search(points.places, points.times)
        candidates = domain.near_sites(
            points, min(2 * design.near + 1, len(domain.search))
        )
        # A point is not its own neighbour.
        at_now = domain.own_times is not None or self._times[now] == points.times
        near = self._near(where, candidates, now, np.where(at_now, points.sites, -1))
        followed, others = points.sites, np.zeros((len(now), 0), dtype=np.int64)
        if design.times:
            followed = self._followed(points.sites, candidates, entries)
            others = self._other_times(followed, points.times, entries, now)
            # The first near sites become companions. The followed site must not be one
            # of them, so it moves to the end.
            last = np.argsort(near == followed[:, None], axis=1, kind="stable")
            near = np.take_along_axis(near, last, axis=1)
        sites = np.vstack([points.sites, followed, near.T])
        return self._assembled(points, sites, np.vstack([entries, now, others.T]))

    def _now(self, times: Floats, entries: Ints) -> Ints:
        """Return each point's nearest entry with a usable sample; -1 if out of reach."""
        if (
            not self.design.near
        ):  # In a single series, only the point's own time is set apart.
            return np.where(self._times[entries] == times, entries, -1)
        if not len(self._filled):
            return np.full(len(times), -1)
        now = self._filled[nearest_in(self._times[self._filled], times)]
        return np.where(np.abs(now - entries) <= self.reach, now, -1)

    def _near(self, where: Floats, candidates: Ints, now: Ints, own: Ints) -> Ints:
        """Return ``(point, near)``: the nearest sites that are usable at entry ``now``.

        ``where`` is ``(point, coordinate)``. ``candidates``, ``(point, candidate)``,
        are the nearest sites, usable or not, which are tried first. Each point's
        site ``own`` is passed over. Rows are padded with -1.
        """
        count = self.design.near
        usable = self.usable[now[:, None], candidates] & (candidates >= 0)
        usable &= (now[:, None] >= 0) & (candidates != own[:, None])
        first = np.argsort(~usable, axis=1, kind="stable")[:, :count]
        near = np.take_along_axis(np.where(usable, candidates, -1), first, axis=1)
        if count and candidates.shape[1] < len(self.domain.search):
            # Inside a large gap too few candidates are usable. A tree of only the
            # usable sites is then quicker than trying ever more candidates.
            short = np.flatnonzero((near[:, -1] < 0) & (now >= 0))
            for entry in np.unique(now[short]).tolist():
                if entry not in self._searches:
                    among = self.usable[entry]
                    self._searches[entry] = NearSites(self.domain.searched, among)
                some = short[now[short] == entry]
                found, _ = self._searches[entry](where[some], count + 1)
                order = np.argsort(found == own[some, None], axis=1, kind="stable")
                near[some] = np.take_along_axis(found, order[:, :count], axis=1)
        return near

    def _span(self, sites: Ints, entries: Ints) -> tuple[Ints, Ints]:
        """Return the start and stop in ``_by_site`` of each site's samples within reach."""
        count = len(self.usable)
        start, stop = (
            np.searchsorted(self._by_site, sites * count + np.clip(end, 0, count))
            for end in (entries - self.reach, entries + self.reach + 1)
        )
        return start, stop

    def _followed(self, own: Ints, candidates: Ints, entries: Ints) -> Ints:
        """Choose each point's followed site, ``(point,)``, or -1 if there is none.

        This is the point's own site if that has a usable sample within reach, and
        otherwise the nearest candidate that has one.
        """
        followed, left = np.full(len(own), -1), np.arange(len(own))
        for sites in own, *candidates.T:
            start, stop = self._span(sites[left], entries[left])
            followed[left[stop > start]] = sites[left[stop > start]]
            if not len(left := left[stop <= start]):
                break
        return followed

    def _other_times(
        self, sites: Ints, times: Floats, entries: Ints, now: Ints
    ) -> Ints:
        """Return ``(point, time)``: the entries of each site's nearest usable samples.

        Half lie before the point and half after it. The entry ``now`` is skipped,
        because the near sites already cover it. Rows are padded with -1.
        """
        count, length = self.design.times, len(self.usable)
        if not len(self._by_site):
            return np.full((len(sites), count), -1)
        start, stop = self._span(sites, entries)
        after, skipped = (
            np.searchsorted(self._by_site, sites * length + entry)
            for entry in (np.searchsorted(self._times, times), now)
        )
        skips = self.usable[now, sites] & (now >= 0) & (sites >= 0)
        stop, after = stop - skips, after - (skips & (skipped < after))
        # If one side has too few samples, the other side makes up the number.
        first = np.maximum(np.minimum(after - count // 2, stop - count), start)
        chosen = first[:, None] + np.arange(count)
        held = chosen < stop[:, None]
        chosen += skips[:, None] & (chosen >= skipped[:, None])
        return np.where(held, self._by_site.take(chosen, mode="clip") % length, -1)

    def _assembled(self, points: Points, sites: Ints, entries: Ints) -> Neighbourhoods:
        """Build the neighbourhoods, measuring the distances and lags between their slots.

        ``sites`` and ``entries`` are each ``(slot, point)``, with -1 for an empty slot.
        """
        domain, layout = self.domain, pairing(self.design)
        places = domain.places[sites]
        places[0] = points.places
        if domain.own_times is None:
            times, when = self._times[entries], entries[layout.time[:-1]]
        else:
            times, when = domain.own_times[sites], np.zeros((1, 1), dtype=np.int64)
        times[0] = points.times
        where = sites[layout.site[:-1]]
        present = self.usable[when, where] & (when >= 0) & (where >= 0)
        samples = np.where(present, when * len(domain.places) + where, 0)
        coordinates = np.moveaxis(np.nan_to_num(places), -1, 0)
        apart = _between(np.ascontiguousarray(coordinates)), _between(times[None])
        return Neighbourhoods(self.design, *apart, present, samples)


def _between(coordinates: Floats) -> Floats:
    """Turn ``(coordinate, slot, point)`` into distances ``(1 + pair of slots, point)``.

    The first row is 0, and the others are in the order that :func:`pairing` expects.
    """
    _, slots, count = coordinates.shape
    squares = np.zeros((slots * (slots - 1) // 2 + 1, count))
    for slot in range(1, slots):
        steps = coordinates[:, :slot] - coordinates[:, slot, None]
        start = slot * (slot - 1) // 2 + 1
        np.einsum("csp,csp->sp", steps, steps, out=squares[start : start + slot])
    return np.sqrt(squares, out=squares)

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

#: The number of further sites that are tried, since some of the nearest may be unusable.
_SPARE = 13
#: The number of sites that are tried next, if there are few points but many more sites.
_WIDE = 256


class Search:
    """Finds each point's neighbours among the usable samples of a window of time.

    ``usable`` is ``(time, site)`` over the window, which starts at entry ``first`` of
    the domain's time axis. All other entries here count from the start of the window.
    The search looks ``reach`` entries before and after each point, and no further, so
    that the result does not depend on where the window was cut. ``few`` says that only a
    few points are sought at each time, too few to repay a search tree for that time.
    """

    def __init__(
        self,
        domain: Domain,
        design: Design,
        usable: Bools,
        first: int,
        reach: int,
        few: bool = False,
    ) -> None:
        self.domain, self.design = domain, design
        self.usable = np.ascontiguousarray(usable)
        self.first, self.reach, self._few = first, reach, few
        self._times = domain.times[first : first + len(usable)]
        self._searches: dict[int, NearSites] = {}

    def among(self, samples: Bools, few: bool = False) -> Search:
        """Return a copy that searches among the mask ``samples``, ``(time, site)``."""
        return Search(self.domain, self.design, samples, self.first, self.reach, few)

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
            points, min(design.near + _SPARE, len(domain.search))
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
        count, sites = self.design.near, len(self.domain.search)
        near = self._first_usable(candidates, now, own)
        if count and candidates.shape[1] < sites:
            short = np.flatnonzero((near[:, -1] < 0) & (now >= 0))
            if self._few and sites > 16 * _WIDE:
                wide, _ = self.domain.search(where[short], _WIDE)
                near[short] = self._first_usable(wide, now[short], own[short])
                short = short[near[short, -1] < 0]
            # Inside a large gap too few candidates are usable. A tree of only the
            # usable sites is then quicker than trying ever more candidates.
            for entry in np.unique(now[short]).tolist():
                if entry not in self._searches:
                    among = self.usable[entry]
                    self._searches[entry] = NearSites(self.domain.searched, among)
                some = short[now[short] == entry]
                found, _ = self._searches[entry](where[some], count + 1)
                order = np.argsort(found == own[some, None], axis=1, kind="stable")
                near[some] = np.take_along_axis(found, order[:, :count], axis=1)
        return near

    def _first_usable(self, candidates: Ints, now: Ints, own: Ints) -> Ints:
        """Return what :meth:`_near` does, from the ``candidates`` alone."""
        flat = now[:, None] * self.usable.shape[1] + candidates
        usable = self.usable.take(flat, mode="clip") & (candidates >= 0)
        usable &= (now[:, None] >= 0) & (candidates != own[:, None])
        first = np.argsort(~usable, axis=1, kind="stable")[:, : self.design.near]
        return np.take_along_axis(np.where(usable, candidates, -1), first, axis=1)

    def _series(self, sites: Ints, entries: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """List the usable samples of the points' ``sites``, one series after another.

        Return the list, each point's origin, and the start and stop in the list of its
        samples within reach. A sample is listed as the origin of its series plus its entry.
        """
        length = len(self.usable)
        distinct, which = np.unique(sites, return_inverse=True)
        listed = np.flatnonzero(self.usable.T[distinct] & (distinct >= 0)[:, None])
        start, stop = (
            np.searchsorted(listed, which * length + np.clip(end, 0, length))
            for end in (entries - self.reach, entries + self.reach + 1)
        )
        return listed, which * length, start, stop

    def _followed(self, own: Ints, candidates: Ints, entries: Ints) -> Ints:
        """Choose each point's followed site, ``(point,)``, or -1 if there is none.

        This is the point's own site if that has a usable sample within reach, and
        otherwise the nearest candidate that has one.
        """
        beside = np.clip(entries + np.array([[-1], [1]]), 0, len(self.usable) - 1)
        followed = np.where(self.usable[beside, own].any(axis=0), own, -1)
        left = np.flatnonzero(followed < 0)
        for sites in own, *candidates.T:
            if not len(left):
                break
            *_, start, stop = self._series(sites[left], entries[left])
            followed[left[stop > start]] = sites[left[stop > start]]
            left = left[stop <= start]
        return followed

    def _other_times(
        self, sites: Ints, times: Floats, entries: Ints, now: Ints
    ) -> Ints:
        """Return ``(point, time)``: the entries of each site's nearest usable samples.

        Half lie before the point and half after it. The entry ``now`` is skipped,
        because the near sites already cover it. Rows are padded with -1.
        """
        count = self.design.times
        listed, origins, start, stop = self._series(sites, entries)
        if not len(listed):
            return np.full((len(sites), count), -1)
        after, skipped = (
            np.searchsorted(listed, origins + entry)
            for entry in (np.searchsorted(self._times, times), now)
        )
        skips = self.usable[now, sites] & (now >= 0) & (sites >= 0)
        stop, after = stop - skips, after - (skips & (skipped < after))
        # If one side has too few samples, the other side makes up the number.
        first = np.maximum(np.minimum(after - count // 2, stop - count), start)
        chosen = first[:, None] + np.arange(count)
        held = chosen < stop[:, None]
        chosen += skips[:, None] & (chosen >= skipped[:, None])
        return np.where(held, listed.take(chosen, mode="clip") - origins[:, None], -1)

    def _assembled(self, points: Points, sites: Ints, entries: Ints) -> Neighbourhoods:
        """Build the neighbourhoods from their slots.

        ``sites`` and ``entries`` are each ``(slot, point)``, with -1 for an empty slot.
        """
        domain, layout = self.domain, pairing(self.design)
        if domain.own_times is None:
            times, when = self._times[entries], entries[layout.time[:-1]]
            times = (times - points.times) * (entries >= 0)
        else:
            times = (domain.own_times[sites] - points.times) * (sites >= 0)
            when = np.zeros((1, 1), dtype=np.int64)
        places = domain.coordinates.take(sites, axis=1)
        places -= np.nan_to_num(points.places.T)[:, None]
        places *= sites >= 0
        places[:, 0] = times[0] = 0
        where = sites[layout.site[:-1]]
        samples = when * len(domain.places) + where
        present = self.usable.take(samples, mode="clip") & ((when | where) >= 0)
        return Neighbourhoods(self.design, places, times, present, samples * present)

"""The baseline of anomalies at any place: a site's own, or else kriged from the others'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._geostat.domain import Domain, Points
from xsbss._geostat.holes import HeldOut, hold_out
from xsbss._geostat.kriging import krige
from xsbss._geostat.likelihood import Family, fit_covariance
from xsbss._geostat.local_variance import FittedField
from xsbss._geostat.neighbourhoods import NEIGHBOURS, Design
from xsbss._geostat.neighbours import Search
from xsbss._geostat.nested import NestedCovariance
from xsbss._typing import Array, Floats, Ints

#: A covariance is fitted to so many of the maps, and so many of their samples.
_MAPS, SAMPLES = 12, 600


class Calendar(NamedTuple):
    """A baseline's columns at some times: the group of each, and ``(time, term)``."""

    groups: Ints
    smooth: Floats

    def some(self, which: Array | slice) -> Calendar:
        """Return it at some of the times."""
        return Calendar(self.groups[which], self.smooth[which])

    def distinct(self) -> tuple[Calendar, Ints]:
        """Return each different row once, and the place of each time among them."""
        rows = np.column_stack(self)
        _, first, places = np.unique(rows, True, True, axis=0)
        return self.some(first), places.ravel()


@dataclass(frozen=True, eq=False)
class SiteBaseline:
    """One variable's baseline at the data's sites; NaN where it had too few values."""

    #: ``(replicate, group, site)`` and ``(replicate, term, site)``.
    levels: Floats
    slopes: Floats

    def maps(self, replicate: int, calendar: Calendar) -> Floats:
        """Return ``(time, site)``."""
        levels = self.levels[replicate, calendar.groups]
        slopes = self.slopes[replicate]
        return np.asarray(levels + calendar.smooth @ slopes if len(slopes) else levels)

    def at(self, replicate: int, calendar: Calendar, sites: Ints) -> Floats:
        """Return it at a list of times and sites; NaN at the site -1."""
        smooth = (calendar.smooth * self.slopes[replicate].T[sites]).sum(axis=1)
        levels = self.levels[replicate, calendar.groups, sites]
        return np.where(sites >= 0, levels + smooth, np.nan)

    def covariance(self, domain: Domain, calendar: Calendar) -> FittedField:
        """Fit that of its maps, each with mean 0 and variance 1."""
        rows, _ = calendar.distinct()
        rows = rows.some(slice(None, None, -(-len(rows.groups) // _MAPS)))
        fullest = np.isfinite(self.levels).sum(axis=(1, 2)).argmax()
        maps, *_ = _standardised(self.maps(int(fullest), rows))
        search = _search(domain, maps)
        parts = hold_out([maps], search, search.complete, SAMPLES)
        if not (parts and domain.in_space):
            return FittedField(NestedCovariance(()), None)
        family = Family.of(domain, in_time=False)
        return fit_covariance(family, HeldOut.joined(parts), 0)

    def kriged(
        self,
        fitted: FittedField,
        domain: Domain,
        replicate: int,
        calendar: Calendar,
        points: Points,
    ) -> tuple[Floats, Floats]:
        """Return its mean and variance at some points, each with its row of a calendar.

        Far from the sites those are the map's own.
        """
        rows, entries = calendar.distinct()
        maps, means, scales = _standardised(self.maps(replicate, rows))
        points = points._replace(times=entries.astype(float))
        search = _search(domain, maps)
        (found,) = krige([fitted.covariance], maps[None], search, points, entries)
        mean, scale = means[entries], scales[entries]
        return mean + scale * found.mean, scale**2 * fitted.variance(found)


def _standardised(maps: Floats) -> tuple[Floats, Floats, Floats]:
    """Return maps with mean 0 and variance 1, and those; NaN if two sites lack."""
    known = np.isfinite(maps)
    counts = np.where(known.sum(axis=1) > 1, known.sum(axis=1), np.nan)
    means = maps.sum(axis=1, where=known) / counts
    centred = maps - means[:, None]
    scales = np.sqrt((centred**2).sum(axis=1, where=known) / (counts - 1))
    return centred / np.where(scales > 0, scales, 1)[:, None], means, scales


def _search(domain: Domain, maps: Floats) -> Search:
    design = Design(min(len(domain.search), NEIGHBOURS), 0, 0)
    return Search(domain.with_maps(len(maps)), design, np.isfinite(maps), 0, 0)


@dataclass(frozen=True, eq=False)
class Baselines:
    """Every variable's, with the columns at the data's times."""

    variables: Sequence[SiteBaseline]
    calendar: Calendar
    #: The mean weight of a value in its own baseline: the columns over the times.
    leverage: float

    def __sizeof__(self) -> int:
        return sum(x.levels.nbytes + x.slopes.nbytes for x in self.variables)

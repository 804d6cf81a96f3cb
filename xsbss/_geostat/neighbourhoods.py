"""The complete samples from which each point is kriged.

They are the nearest sites at the nearest time; the point's own site at the times
around; and a few of those nearest sites at these times too, which show how far the
site usually stands from them. A ball in space-time would miss the last two in any long
outage.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from xsbss._geostat.domain import Domain
from xsbss._typing import Array, Bools, Floats, Ints

#: Samples in a neighbourhood. The cost grows as their square, and more gain under 1%.
NEIGHBOURS = 24
#: Of the nearest sites, so many are also taken at other times.
COMPANIONS = 2


class Design(NamedTuple):
    """How many samples of each kind a neighbourhood has."""

    #: Sites at the nearest time, other times, and the sites that are taken at both.
    near: int
    times: int
    companions: int
    #: Whether each site has a time of its own.
    listed: bool = False

    @classmethod
    def of(cls, domain: Domain) -> Design:
        """Share the neighbours out between space and time."""
        sites, listed = len(domain.search), domain.own_times is not None
        if len(domain.times) == 1:
            return cls(min(sites, NEIGHBOURS), 0, 0, listed)
        near = min(sites, NEIGHBOURS // 2) if sites > 1 else 0
        companions = min(max(near - 1, 0), COMPANIONS)
        times = (NEIGHBOURS - near) // (1 + companions)
        return cls(near, min(times, len(domain.times)), companions)


class Pairing(NamedTuple):
    """Which distance and lag each two members of a neighbourhood have; the point is last.

    Members share their sites and times, so there are far fewer of those than pairs.
    """

    #: The slot of each member's site and time.
    site: Ints
    time: Ints
    #: ``(member, member)``: the kind of each pair. Each kind's distance and lag.
    kind: Ints
    distance: Ints
    lag: Ints


@cache
def pairing(design: Design) -> Pairing:
    """Lay out a design. Slot 0 is the point's own, and site 1 the one followed in time."""
    near, others = range(2, 2 + design.near), range(2, 2 + design.times)
    members = [(site, site if design.listed else 1) for site in near]
    members += [(site, t) for t in others for site in range(1, 2 + design.companions)]
    site, time = np.array([*members, (0, 0)]).T

    def pairs(slots: Ints) -> Ints:
        low, high = np.minimum.outer(slots, slots), np.maximum.outer(slots, slots)
        return np.where(low == high, 0, high * (high - 1) // 2 + low + 1).ravel()

    kinds, kind = np.unique([pairs(site), pairs(time)], axis=1, return_inverse=True)
    return Pairing(site, time, kind.reshape(len(site), -1), *kinds)


class DistinctPairs(NamedTuple):
    """Pairs of samples, listed so that a covariance is evaluated once for equal ones."""

    distances: Floats
    lags: Floats
    #: Each distinct pair's place among those.
    distance: Ints
    lag: Ints
    #: ``(kind, point)``: the place among the distinct pairs.
    entries: Ints


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Those of some points, which lie along the last axis of every array."""

    design: Design
    #: Between each two slots, after a first row of zeros.
    distances: Floats
    lags: Floats
    #: ``(member, point)``: whether there is such a sample, and its flat index.
    present: Bools
    samples: Ints

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.distances, self.lags, self.present, self.samples

    @classmethod
    def joined(cls, parts: Sequence[Neighbourhoods]) -> Neighbourhoods:
        """Put several together."""
        arrays = zip(*(x._arrays for x in parts), strict=True)
        return cls(parts[0].design, *map(np.hstack, arrays))

    def some(self, which: Array | slice) -> Neighbourhoods:
        """Copy those of some of the points."""
        arrays = (np.ascontiguousarray(x[:, which]) for x in self._arrays)
        return Neighbourhoods(self.design, *arrays)

    @cached_property
    def pairs(self) -> DistinctPairs:
        """The distinct pairs. Near points share most, on a grid and at sites alike."""
        layout = pairing(self.design)
        (distances, by_distance), (lags, by_lag) = map(_rounded, self._arrays[:2])
        keys = (by_distance * len(lags))[layout.distance] + by_lag[layout.lag]
        distinct, index = _distinct(keys)
        return DistinctPairs(distances, lags, *np.divmod(distinct, len(lags)), index)

    def values(self, field: Array) -> Floats:
        """Return ``(..., member, point)`` of a field ``(..., time, site)``; 0 if absent."""
        flat = field.reshape(*field.shape[:-2], -1)
        return np.where(self.present, flat.take(self.samples, axis=-1), 0.0)


def _rounded(values: Floats) -> tuple[Floats, Ints]:
    """Do as :func:`_distinct`, to 12 digits: rounding makes a grid's equal distances differ."""
    distinct, index = _distinct((values.view(np.int64) + 2**10) >> 11)
    return (distinct << 11).view(float), index


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the keys with few repeats, and the place of each among them.

    A hash table takes a fifth of the time of sorting. Keys that collide stay as they are.
    """
    bits = max(keys.size.bit_length() - 1, 1)
    # Knuth's multiplicative hash, by 2⁶⁴ over the golden ratio.
    slots = (keys.view(np.uint64) * 0x9E3779B97F4A7C15 >> 64 - bits).view(np.int64)
    table = np.full(2**bits, -1)
    table[slots] = keys
    used, lost = np.flatnonzero(table >= 0), np.flatnonzero(table.take(slots) != keys)
    distinct = np.append(table[used], keys.take(lost))
    table[used] = np.arange(len(used))
    index = table.take(slots)
    index.put(lost, np.arange(len(used), len(distinct)))
    return distinct, index

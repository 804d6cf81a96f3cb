"""The neighbourhood of a point: the samples from which it is kriged.

These samples, its *members*, are of three kinds. First come the nearest sites at the
nearest time. Second, the *followed site* is taken at other times, before and after; it
is the point's own site, or else the nearest with data. Third, a few of the nearest
sites, the *companions*, are taken at those other times too, which shows how the
followed site usually differs from them. A ball in space-time would miss the last two
kinds in any long outage.

The members share a few sites and a few times. Each of these has a numbered *slot*, so
distances and lags are measured between slots and not between all members.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from xsbss._caching import cached_property
from xsbss._geostat.search.domain import Domain
from xsbss._typing import Array, Bools, Floats, Ints

#: The most members in a neighbourhood. The cost grows as the square of this number, and
#: more members gain under 1%.
NEIGHBOURS = 24
#: The number of nearest sites that are also taken at the other times.
COMPANIONS = 2


class Design(NamedTuple):
    """How many samples of each kind a neighbourhood has."""

    #: The number of sites that are taken at the nearest time.
    near: int
    #: The number of other times, at which the followed site is taken.
    times: int
    #: The number of near sites that are taken at the other times too.
    companions: int
    #: Whether the data are a list of observations, in which each site has its own time.
    listed: bool = False

    @classmethod
    def of(cls, domain: Domain) -> Design:
        """Divide the ``NEIGHBOURS`` members between space and time, to suit a domain."""
        sites, listed = len(domain.search), domain.own_times is not None
        if len(domain.times) == 1:
            return cls(min(sites, NEIGHBOURS), 0, 0, listed)
        near = min(sites, NEIGHBOURS // 2) if sites > 1 else 0
        companions = min(max(near - 1, 0), COMPANIONS)
        times = (NEIGHBOURS - near) // (1 + companions)
        return cls(near, min(times, len(domain.times)), companions)


class Pairing(NamedTuple):
    """Where to look up the distance and the lag between any two members.

    The point itself counts as a last member here. Pairs of members are of one *kind* if
    they join the same two site slots and the same two time slots; there are far fewer
    kinds than pairs.
    """

    #: ``(member,)``: each member's site slot and time slot.
    site: Ints
    time: Ints
    #: ``(member, member)``: the kind of each pair.
    kind: Ints
    #: ``(kind,)``: each kind's row in a ``Neighbourhoods``' distances, and in its lags.
    distance: Ints
    lag: Ints


@cache
def pairing(design: Design) -> Pairing:
    """Assign a design's members to slots, and sort their pairs into kinds.

    Slot 0 holds the point's own place and time. Slot 1 holds the followed site and the
    nearest time. The later slots hold the near sites and the other times.
    """
    near, others = range(2, 2 + design.near), range(2, 2 + design.times)
    members = [(site, site if design.listed else 1) for site in near]
    members += [(site, t) for t in others for site in range(1, 2 + design.companions)]
    site, time = np.array([*members, (0, 0)]).T

    def pairs(slots: Ints) -> Ints:
        """Return each pair's row among the distances or lags; 0 if it shares a slot."""
        low, high = np.minimum.outer(slots, slots), np.maximum.outer(slots, slots)
        return np.where(low == high, 0, high * (high - 1) // 2 + low + 1).ravel()

    kinds, kind = np.unique([pairs(site), pairs(time)], axis=1, return_inverse=True)
    return Pairing(site, time, kind.reshape(len(site), -1), *kinds)


class DistinctPairs(NamedTuple):
    """The distinct combinations of distance and lag in a batch of neighbourhoods.

    A covariance is evaluated once for each combination, and then looked up. A few
    repeats may remain; see :func:`_distinct`.
    """

    #: The distinct distances and the distinct lags, each flat.
    distances: Floats
    lags: Floats
    #: ``(pair,)``: each distinct pair's index into ``distances`` and into ``lags``.
    distance: Ints
    lag: Ints
    #: ``(kind, point)``: the index of the distinct pair, for each kind of pair.
    entries: Ints


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The neighbourhoods of many points, which lie along the last axis of every array."""

    design: Design
    #: ``(coordinate, slot, point)`` and ``(slot, point)``: the place of each site slot, and
    #: the time of each time slot, measured from the point. An empty slot has 0.
    places: Floats
    times: Floats
    #: ``(member, point)``: whether the member was found, and its flat index into the
    #: window's ``(time, site)``.
    present: Bools
    samples: Ints

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.places, self.times, self.present, self.samples

    @classmethod
    def joined(cls, parts: Sequence[Neighbourhoods]) -> Neighbourhoods:
        """Concatenate neighbourhoods of one design along the points."""
        arrays = zip(*(x._arrays for x in parts), strict=True)
        return cls(parts[0].design, *(np.concatenate(x, axis=-1) for x in arrays))

    def some(self, which: Array | slice) -> Neighbourhoods:
        """Copy the neighbourhoods of the selected points into contiguous arrays."""
        arrays = (np.ascontiguousarray(x[..., which]) for x in self._arrays)
        return Neighbourhoods(self.design, *arrays)

    def without(self, dropped: Bools) -> Neighbourhoods:
        """Mark the members ``dropped``, ``(member, point)``, as absent."""
        return replace(self, present=self.present & ~dropped)

    def with_distances(self, distances: Floats) -> Neighbourhoods:
        """Return a copy that has other ``distances``, in place of those between its places."""
        other = replace(self)
        vars(other).update(distances=distances, lags=self.lags)
        return other

    @cached_property
    def distances(self) -> Floats:
        """``(1 + pair of slots, point)``: a row of 0, then each two site slots' distance."""
        return _lengths(self.places)

    @cached_property
    def lags(self) -> Floats:
        """Like ``distances``, for each two time slots."""
        return _lengths(self.times[None])

    @cached_property
    def pairs(self) -> DistinctPairs:
        """The distinct (distance, lag) pairs. Nearby points share most, even off a grid."""
        layout = pairing(self.design)
        distances, by_distance = _rounded(self.distances)
        if not self.times.any():
            every = np.arange(len(distances))
            entries = by_distance[layout.distance]
            return DistinctPairs(distances, np.zeros(1), every, 0 * every, entries)
        lags, by_lag = _rounded(self.lags)
        keys = (by_distance * len(lags))[layout.distance] + by_lag[layout.lag]
        distinct, index = _distinct(keys)
        return DistinctPairs(distances, lags, *np.divmod(distinct, len(lags)), index)

    @cached_property
    def geometries(self) -> tuple[Neighbourhoods, Ints]:
        """The neighbourhoods whose members lie differently, and each point's among them.

        On a grid, or at fixed stations, there are far fewer than points.
        """
        rows = np.vstack([_shape(self.places), _shape(self.times[None]), self.present])
        # A random linear hash. Two geometries have one key by a chance of about 2⁻⁶⁰.
        keys = np.einsum("r,rp->p", _multipliers(len(rows)), rows.view(np.uint64))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        # Keep the points' order, since nearby points look up the same pairs.
        order = np.argsort(first)
        return self.some(first[order]), np.argsort(order)[which]

    def values(self, fields: Sequence[Array]) -> Floats:
        """Gather the members' values from ``fields``, each ``(time, site)``.

        The result is ``(field, member, point)``: 0 for an absent member, and NaN for a value
        that a member lacks.
        """
        found = np.array([x.take(self.samples) for x in fields], dtype=float)
        found[np.isinf(found)] = np.nan
        found[:, ~self.present] = 0
        return found


def _rounded(values: Floats) -> tuple[Floats, Ints]:
    """Deduplicate floats with :func:`_distinct`, after rounding them to about 12 digits.

    Otherwise rounding errors would make the equal distances of a grid differ.
    """
    distinct, index = _distinct(_leading(values, 11))
    return (distinct << 11).view(float), index


def _leading(values: Floats, dropped: int) -> Ints:
    """Return the bits of floats, rounded so as to leave out the last ``dropped``."""
    return np.asarray((values.view(np.int64) + 2 ** (dropped - 1)) >> dropped)


def differences(coordinates: Floats) -> Floats:
    """Turn ``(coordinate, slot, point)`` into ``(coordinate, 1 + pair of slots, point)``.

    The first row is 0, and the others are in the order that :func:`pairing` expects.
    """
    count, slots, points = coordinates.shape
    found = np.zeros((count, slots * (slots - 1) // 2 + 1, points))
    for slot in range(1, slots):
        start = slot * (slot - 1) // 2 + 1
        out = found[:, start : start + slot]
        np.subtract(coordinates[:, :slot], coordinates[:, slot, None], out=out)
    return found


def _lengths(coordinates: Floats) -> Floats:
    """Return the lengths of the :func:`differences`."""
    steps = differences(coordinates)
    return np.asarray(np.sqrt(np.einsum("csp,csp->sp", steps, steps)))


def _shape(coordinates: Floats) -> Ints:
    """Describe how slots lie, ``(coordinate, slot, point)``, by a few integers for each point.

    They are the squared lengths of random sums of the slots' places, to 9 digits. So they
    stay the same if a neighbourhood is turned, as it is along a parallel of the globe.
    """
    sums = _random_weights(coordinates.shape[1]) @ coordinates
    return _leading(np.einsum("crp,crp->rp", sums, sums), 22)


@cache
def _random_weights(slots: int) -> Floats:
    """Return the weights of a few fixed random sums over so many ``slots``."""
    return np.random.default_rng(slots).standard_normal((4, slots))


@cache
def _multipliers(count: int) -> Array:
    """Return ``count`` fixed random odd numbers of 64 bits."""
    return np.random.default_rng(count).integers(2**64, size=count, dtype=np.uint64) | 1


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the nearly distinct keys, flat, and each key's index among them.

    A hash table takes a fifth of the time of sorting. A key that loses its place in the
    table to another is not deduplicated, so a few repeats remain.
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

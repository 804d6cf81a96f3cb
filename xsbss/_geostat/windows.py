"""Reading the data for kriging, one window after another.

``_engine/stretches.py`` defines a *stretch*, a *band* and a *window*.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._caching import cached_property
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._engine.source import Chunk, Source
from xsbss._engine.stretches import Slicing, Stretches
from xsbss._geometry.axis import TIME
from xsbss._geostat.search.domain import Domain
from xsbss._geostat.search.neighbourhoods import Design
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Array, Bools, Floats, Ints

#: The number of values in a stretch, over all variables. Its anomalies take 64 MB,
#: and the rest of its window up to as much again.
STRETCH_VALUES = 2**23
#: Limits on the reach: the entries on each side of a point that may hold its neighbours.
_LEAST_REACH, _MOST_REACH = 2, 1024
#: The number of rows on each side of a band that may hold its points' neighbours.
_MARGIN = 48


@dataclass(frozen=True, eq=False)
class Window:
    """The values of one stretch, and of the times within reach of it."""

    replicate: int
    #: One array ``(time, site)`` for each variable. ``values`` are as they were read,
    #: and ``anomalies`` have the baseline subtracted, if there is one.
    values: Sequence[Array]
    anomalies: Sequence[Array]
    #: The search among the samples that have any value.
    search: Search
    #: ``(time, site)``: which samples have a weight above 0; True if there are no
    #: weights.
    counted: Bools | bool

    def __sizeof__(self) -> int:
        arrays = {id(x): x for x in (*self.values, *self.anomalies)}
        return sum(x.nbytes for x in arrays.values())

    @cached_property
    def searches(self) -> list[tuple[list[int], Search]]:
        """The variables that some samples lack, with a search among the other samples.

        Variables with the same gaps are listed together.
        """
        found: dict[bytes, tuple[list[int], Search]] = {}
        for i, known in enumerate(map(np.isfinite, self.anomalies)):
            if (self.search.usable > known).any():
                own: tuple[list[int], Search] = [], self.search.among(known)
                found.setdefault(np.packbits(known).tobytes(), own)[0].append(i)
        return list(found.values())


@dataclass(frozen=True, eq=False)
class WindowMaker:
    """Turns chunks into windows. It holds no samples, so one copy serves all tasks."""

    names: tuple[str, ...]
    #: The fitted baseline, if any, with the sites flattened to one axis.
    baseline: Baseline | None
    domain: Domain
    #: The length of the first space axis, if the maps may be cut into bands along it.
    n_rows: int | None = None
    #: The anisotropy's matrix, which multiplies the places before any search.
    stretch: Floats | None = None

    @cached_property
    def searched(self) -> Domain:
        """The domain in which neighbours are sought."""
        return self.domain.stretched(self.stretch)

    @property
    def _band(self) -> tuple[int, int]:
        """The number of rows in a band, and of sites in a row. All the sites may be one row."""
        row = len(self.domain.places) // (self.n_rows or 1)
        return rows_in_band(len(self.names), row), row

    @property
    def length(self) -> int:
        """The number of time entries in a stretch."""
        sites = min(math.prod(self._band), len(self.domain.places))
        return max(STRETCH_VALUES // (len(self.names) * sites), _LEAST_REACH)

    @property
    def reach(self) -> int:
        """The number of entries on each side of a point that may hold its neighbours."""
        return min(max(self.length // 2, _LEAST_REACH), _MOST_REACH)

    def bands(self, places: Floats, sites: Ints) -> Ints:
        """Return the band of each of the ``sites``, or of the site nearest to a new place."""
        size = math.prod(self._band)
        if size < len(self.domain.places) and (new := sites < 0).any():
            sites = sites.copy()
            sites[new] = self.domain.search(places[new], 1)[0][:, 0]
        return np.maximum(sites, 0) // size

    def stretches(self, source: Source) -> Stretches[Window]:
        """Slicing a source into stretches, whose windows :meth:`window` prepares."""
        rows = Slicing(self._band[0] if self.n_rows else source.shape[2], _MARGIN)
        # dask would name a bound method by its pickle, which includes the caches.
        prepare = functools.partial(WindowMaker.window, self)
        return Stretches(source, Slicing(self.length, self.reach), rows, prepare)

    def window(self, chunk: Chunk) -> Window:
        """Prepare a chunk that holds whole rows of one replicate, over a run of times."""
        replicate, times = int(chunk.index[0][0]), chunk.index[TIME]
        anomalies = values = [x.reshape(len(times), -1) for x in chunk.values]
        refuse_fill_values(self.names, values)
        first = int(chunk.index[TIME + 1][0]) * self._band[1]
        sites, domain = slice(first, first + values[0].shape[1]), self.searched
        if values[0].shape[1] < len(domain.places):
            domain = domain.part(sites)
        if self.baseline is not None:
            anomalies = [x.astype(float) for x in values]
            for i, x in enumerate(anomalies):
                self.baseline.apply(np.subtract, x, i, replicate, [times, sites])
        usable = functools.reduce(np.logical_or, map(np.isfinite, anomalies))
        search = Search(domain, Design.of(domain), usable, int(times[0]), self.reach)
        counted = chunk.weights is None or chunk.weights.reshape(usable.shape) > 0
        return Window(replicate, values, anomalies, search, counted)


def rows_in_band(variables: int, row: int) -> int:
    """Return the number of rows in a band, if each has ``row`` sites."""
    return max(STRETCH_VALUES // (_LEAST_REACH * variables * row), 2 * _MARGIN)

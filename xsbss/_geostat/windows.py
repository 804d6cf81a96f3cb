"""Reading the data for kriging, one window of time after another.

A *stretch* is a run of whole maps of one replicate. Its *window* adds the times within
reach before and after it. Stretches are cut alike whatever the data's chunks.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._caching import cached_property
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._engine.source import Chunk, Source
from xsbss._engine.stretches import Stretches
from xsbss._geometry.axis import TIME
from xsbss._geostat.search.domain import Domain
from xsbss._geostat.search.neighbourhoods import Design
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Array, Bools

#: The number of values in a stretch, over all variables. Its anomalies take 64 MB,
#: and the rest of its window up to as much again.
STRETCH_VALUES = 2**23
#: Limits on the reach: the entries on each side of a point that may hold its neighbours.
_LEAST_REACH, _MOST_REACH = 2, 1024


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

    @property
    def length(self) -> int:
        """The number of time entries in a stretch."""
        return max(
            STRETCH_VALUES // (len(self.names) * len(self.domain.places)), _LEAST_REACH
        )

    @property
    def reach(self) -> int:
        """The number of entries on each side of a point that may hold its neighbours."""
        return min(max(self.length // 2, _LEAST_REACH), _MOST_REACH)

    def stretches(self, source: Source) -> Stretches[Window]:
        """Cut a source into stretches, whose windows :meth:`window` prepares."""
        # dask would name a bound method by its pickle, which includes the caches.
        return Stretches(
            source, self.length, self.reach, functools.partial(WindowMaker.window, self)
        )

    def window(self, chunk: Chunk) -> Window:
        """Prepare a chunk that holds all the sites of one replicate, over a run of times."""
        replicate, times = int(chunk.index[0][0]), chunk.index[TIME]
        anomalies = values = [x.reshape(len(times), -1) for x in chunk.values]
        refuse_fill_values(self.names, values)
        if self.baseline is not None:
            own = self.baseline.on(self.baseline.design.at(times))
            anomalies = [x - own.maps(i, replicate) for i, x in enumerate(values)]
        usable = functools.reduce(np.logical_or, map(np.isfinite, anomalies))
        search = Search(
            self.domain, Design.of(self.domain), usable, int(times[0]), self.reach
        )
        counted = chunk.weights is None or chunk.weights.reshape(usable.shape) > 0
        return Window(replicate, values, anomalies, search, counted)

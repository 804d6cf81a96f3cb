"""The data in stretches of whole maps, which are cut alike whatever the chunks."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xsbss._engine import chunking
from xsbss._engine.execute import Graph
from xsbss._engine.linear import linear_map
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._engine.source import AnyArray, Source
from xsbss._geostat.baselines import Baselines
from xsbss._geostat.domain import Domain
from xsbss._geostat.neighbourhoods import Design
from xsbss._geostat.neighbours import Search
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Floats

#: Values in a stretch, over all variables: 64 MB of latent fields, and as much around.
STRETCH_VALUES = 2**23
#: Entries of the time axis within which neighbours are sought, on each side.
_LEAST_REACH, _MOST_REACH = 2, 1024


@dataclass(frozen=True, eq=False)
class Window:
    """One replicate's stretch, and the times within reach of it."""

    replicate: int
    #: ``(time, site)`` for each variable: as they were read, and less any baseline.
    values: Sequence[Array]
    anomalies: Sequence[Array]
    #: ``(component, time, site)``.
    latent: Floats
    search: Search

    def __sizeof__(self) -> int:
        arrays = {id(x): x for x in (*self.values, *self.anomalies, self.latent)}
        return sum(x.nbytes for x in arrays.values())

    @cached_property
    def searches(self) -> list[Search | None]:
        """For each variable, that among its own values, if some are in incomplete samples."""
        known = map(np.isfinite, self.anomalies)
        complete = self.search.complete
        return [self.search.among(x) if (x > complete).any() else None for x in known]


@dataclass(frozen=True, eq=False)
class Unmixer:
    """Turns values into windows. It holds no data, so one copy serves all tasks."""

    names: tuple[str, ...]
    solution: Solution
    baselines: Baselines | None
    domain: Domain

    @property
    def length(self) -> int:
        """The entries of the time axis in a stretch."""
        return max(
            STRETCH_VALUES // (len(self.names) * len(self.domain.places)), _LEAST_REACH
        )

    @property
    def reach(self) -> int:
        """The entries before and after a point that may hold its neighbours."""
        return min(max(self.length // 2, _LEAST_REACH), _MOST_REACH)

    def span(self, stretch: int) -> slice:
        """Return the entries of a stretch's window."""
        start, stop = stretch * self.length, (stretch + 1) * self.length
        return slice(
            max(start - self.reach, 0), min(stop + self.reach, len(self.domain.times))
        )

    def window(
        self, replicate: int, stretch: int, pieces: Sequence[Sequence[Array]]
    ) -> Window:
        """Unmix each variable's pieces: the stretch, and any before and after it."""
        span, first = self.span(stretch), max(stretch - 1, 0) * self.length
        cuts = [
            slice(max(span.start - start, 0), span.stop - start)
            for start in range(first, span.stop, self.length)
        ]
        values = [
            np.concatenate([x[0, cut] for x, cut in zip(own, cuts, strict=True)])
            for own in pieces
        ]
        values = [x.reshape(len(x), -1) for x in values]
        refuse_fill_values(self.names, values)
        anomalies = values
        if self.baselines is not None:
            calendar = self.baselines.calendar.some(span)
            pairs = zip(values, self.baselines.variables, strict=True)
            anomalies = [x - own.maps(replicate, calendar) for x, own in pairs]
        latent = linear_map(
            [x[None] for x in anomalies],
            self.solution.unmixing,
            less=(self.solution.center, None),
        )[:, 0]
        design, complete = Design.of(self.domain), np.isfinite(latent[0])
        search = Search(self.domain, design, complete, span.start, self.reach)
        return Window(replicate, values, anomalies, latent, search)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Variables ``(replicate, time, *space)``, in memory or lazy, and how to read them."""

    values: tuple[AnyArray, ...]
    unmixer: Unmixer

    @property
    def positions(self) -> list[tuple[int, int]]:
        """The replicate and the number of each."""
        replicates, times = self.values[0].shape[:2]
        count = -(-times // self.unmixer.length)
        return list(itertools.product(range(replicates), range(count)))

    @cached_property
    def lazy(self) -> list[AnyArray] | None:
        """The variables with a stretch in each chunk, if any of them is lazy."""
        if not Source.of_arrays(self.values).is_lazy:
            return None
        replicates, times, *space = self.values[0].shape
        lengths = np.diff([*range(0, times, self.unmixer.length), times]).tolist()
        chunks = (1,) * replicates, tuple(lengths), *((size,) for size in space)
        return [chunking.apply(x, chunks) for x in self.values]

    def add_windows(self, graph: Graph, wanted: Sequence[tuple[int, int]]) -> list[Any]:
        """Add the tasks that load some windows to a graph, and return their keys."""
        name, length = uuid.uuid4().hex, self.unmixer.length
        graph[shared := f"xsbss-unmixer-{name}"] = self.unmixer
        keys = [(f"xsbss-window-{name}", *at) for at in wanted]
        for key, (replicate, stretch) in zip(keys, wanted, strict=True):
            last = (self.unmixer.span(stretch).stop - 1) // length
            around = range(max(stretch - 1, 0), last + 1)
            load = partial(_window, replicate, stretch)
            if self.lazy is None:
                cuts = [slice(i * length, (i + 1) * length) for i in around]
                pieces = [
                    [x[replicate, None, cut] for cut in cuts] for x in self.values
                ]
                graph[key] = (partial(load, pieces), shared)
            else:
                space = (0,) * (self.values[0].ndim - 2)
                pieces = [
                    [(x.name, replicate, i, *space) for i in around] for x in self.lazy
                ]
                graph[key] = (load, pieces, shared)
        return keys


def _window(
    replicate: int, stretch: int, pieces: Sequence[Sequence[Array]], unmixer: Unmixer
) -> Window:
    return unmixer.window(replicate, stretch, pieces)

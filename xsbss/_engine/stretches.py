"""Work on a region over a span of time, as kriging needs it.

A *stretch* is a run of consecutive times of one replicate. It holds all the sites or, if the
maps are huge, a *band* of rows along the first space axis. Its window adds the times and the
rows around it. Stretches have a fixed size, so what is computed from them does not depend on
the data's own chunks.
"""

import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from xsbss._engine.chunking import ChunkSizes
from xsbss._engine.feed import Feed, Position
from xsbss._engine.running.execute import Graph, execute_each, lazy_array, token_of
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._typing import Array

W = TypeVar("W")

#: A task: the (replicate, stretch, band) of each window that it needs, and its function
#: ``work(shared, *windows)``. All the tasks get the same ``shared`` object.
Task: TypeAlias = tuple[Sequence[Position], Callable[..., Any]]


class Slicing(NamedTuple):
    """An axis cut into parts of ``length``, whose windows add ``margin`` on each side."""

    length: int
    margin: int

    def lengths(self, size: int) -> tuple[int, ...]:
        """Return the parts' lengths, on an axis of the given size."""
        return tuple(np.diff([*range(0, size, self.length), size]).tolist())

    def window(self, part: int, size: int) -> tuple[slice, range]:
        """Return the entries in a part's window, and the parts that hold them."""
        start = max(part * self.length - self.margin, 0)
        stop = min((part + 1) * self.length + self.margin, size)
        return slice(start, stop), range(
            start // self.length, (stop - 1) // self.length + 1
        )


@dataclass(frozen=True, eq=False)
class Stretches(Generic[W]):
    """A source cut into stretches. Each window is prepared once for all its tasks."""

    source: Source
    times: Slicing
    rows: Slicing
    #: Turns a window, given as a chunk without a baseline, into what the tasks take.
    prepare: Callable[[Chunk], W]

    @property
    def _chunks(self) -> ChunkSizes:
        replicates, times, rows, *others = self.source.shape
        cut = self.times.lengths(times), self.rows.lengths(rows)
        return (1,) * replicates, *cut, *((size,) for size in others)

    @property
    def positions(self) -> list[Position]:
        """The (replicate, stretch, band) of every window."""
        return list(np.ndindex(*map(len, self._chunks[:3])))

    def compute(
        self, tasks: Sequence[Task], shared: Any, progress: Progress
    ) -> list[Any]:
        """Run the tasks now, and return their results in order."""
        name = uuid.uuid4().hex
        keyed = {(f"xsbss-work-{name}", i): task for i, task in enumerate(tasks)}
        graph, reads = self._graph(keyed, shared, name)
        found = dict(execute_each(graph, list(keyed), list(keyed), reads, progress))
        return [found[i] for i in range(len(tasks))]

    def lazily(
        self,
        tasks: Sequence[Task],
        shared: Any,
        chunks: ChunkSizes,
        dtype: np.dtype[Any],
    ) -> AnyArray:
        """Return a dask array whose chunks, in C order, are the results of the tasks."""
        token = token_of(self, tasks, shared, chunks, dtype)
        name = f"xsbss-predict-{token}"
        keys = ((name, *at) for at in np.ndindex(*map(len, chunks)))
        graph, reads = self._graph(dict(zip(keys, tasks, strict=True)), shared, token)
        return lazy_array(graph, name, chunks, dtype, reads or ())

    def _graph(
        self, tasks: Mapping[Any, Task], shared: Any, name: str
    ) -> tuple[Graph, list[Any] | None]:
        """Return the tasks' graph, and the dask arrays that it reads (None in memory)."""
        _, times, rows, *others = self.source.shape
        feed = Feed(self.source, self._chunks, name)
        job, prepare = f"xsbss-job-{name}", f"xsbss-prepare-{name}"
        graph: Graph = {job: shared, prepare: self.prepare}
        for key, (positions, work) in tasks.items():
            windows = [(f"xsbss-window-{name}", *at) for at in positions]
            for window, (replicate, stretch, band) in zip(
                windows, positions, strict=True
            ):
                if window not in graph:
                    (when, stretches), (where, bands) = (
                        self.times.window(stretch, times),
                        self.rows.window(band, rows),
                    )
                    around = itertools.product(
                        [replicate], stretches, bands, *[[0]] * len(others)
                    )
                    graph[window] = (
                        partial(_window, when, where),
                        prepare,
                        *map(feed.load, around),
                    )
            graph[key] = (work, job, *windows)
        return graph, feed.lazy


def _window(
    times: slice, rows: slice, prepare: Callable[[Chunk], W], *chunks: Chunk
) -> W:
    """Join adjacent chunks, keep the given ``times`` and ``rows``, and call ``prepare``."""
    replicate, _, _, *others = chunks[0].index
    index = replicate, *(np.arange(x.start, x.stop) for x in (times, rows)), *others

    def joined(arrays: Sequence[Array]) -> Array:
        whole = np.empty([*map(len, index)], arrays[0].dtype)
        for chunk, array in zip(chunks, arrays, strict=True):
            source, target = [], []
            for wanted, own in zip((times, rows), chunk.index[TIME:], strict=False):
                start, stop = max(wanted.start, own[0]), min(wanted.stop, own[-1] + 1)
                source.append(slice(start - own[0], stop - own[0]))
                target.append(slice(start - wanted.start, stop - wanted.start))
            whole[:, *target] = array[:, *source]
        return whole

    values = list(map(joined, zip(*(chunk.values for chunk in chunks), strict=True)))
    weighted = chunks[0].weights is not None
    weights = joined([x.sample_weights() for x in chunks]) if weighted else None
    return prepare(Chunk(index, values, weights))

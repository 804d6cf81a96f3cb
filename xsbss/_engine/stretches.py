"""Work on whole maps over a span of time, as kriging needs it.

A stretch is a run of consecutive times of one replicate, at all sites. Its window is the
stretch with the times within reach before and after it. Stretches have a fixed length, so
what is computed from them does not depend on the data's own chunks.
"""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from xsbss._engine.chunking import ChunkSizes
from xsbss._engine.feed import Feed, Position
from xsbss._engine.running.execute import Graph, execute_each, lazy_array, token_of
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._typing import Array

W = TypeVar("W")

#: A task: the (replicate, stretch) pair whose window it needs, and its function
#: ``work(shared, window)``. All the tasks get the same ``shared`` object.
Task: TypeAlias = tuple[Position, Callable[[Any, W], Any]]


@dataclass(frozen=True, eq=False)
class Stretches(Generic[W]):
    """A source cut into stretches. Each window is prepared once for all its tasks."""

    source: Source
    #: The number of times in a stretch.
    length: int
    #: The number of times that a window adds on each side of its stretch.
    reach: int
    #: Turns a window, given as a chunk without a baseline, into what the tasks take.
    prepare: Callable[[Chunk], W]

    @property
    def positions(self) -> list[Position]:
        """All (replicate, stretch) index pairs."""
        replicates, times = self.source.shape[:2]
        return list(np.ndindex(replicates, -(-times // self.length)))

    def compute(
        self, tasks: Sequence[Task[W]], shared: Any, progress: Progress
    ) -> list[Any]:
        """Run the tasks now, and return their results in order."""
        name = uuid.uuid4().hex
        keyed = {(f"xsbss-work-{name}", i): task for i, task in enumerate(tasks)}
        graph, reads = self._graph(keyed, shared, name)
        found = dict(execute_each(graph, list(keyed), list(keyed), reads, progress))
        return [found[i] for i in range(len(tasks))]

    def lazily(
        self,
        tasks: Sequence[Task[W]],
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
        self, tasks: Mapping[Any, Task[W]], shared: Any, name: str
    ) -> tuple[Graph, list[Any] | None]:
        """Return the tasks' graph, and the dask arrays that it reads (None in memory)."""
        replicates, times, *space = self.source.shape
        lengths = np.diff([*range(0, times, self.length), times]).tolist()
        chunks = (1,) * replicates, tuple(lengths), *((size,) for size in space)
        feed = Feed(self.source, chunks, name)
        job, prepare = f"xsbss-job-{name}", f"xsbss-prepare-{name}"
        graph: Graph = {job: shared, prepare: self.prepare}
        for key, ((replicate, stretch), work) in tasks.items():
            if (window := (f"xsbss-window-{name}", replicate, stretch)) not in graph:
                start = max(stretch * self.length - self.reach, 0)
                stop = min((stretch + 1) * self.length + self.reach, times)
                around = range(start // self.length, (stop - 1) // self.length + 1)
                loads = [feed.load((replicate, i, *[0] * len(space))) for i in around]
                graph[window] = (partial(_window, start, stop), prepare, *loads)
            graph[key] = (work, job, window)
        return graph, feed.lazy


def _window(start: int, stop: int, prepare: Callable[[Chunk], W], *chunks: Chunk) -> W:
    """Join consecutive chunks, keep the times ``start:stop``, and call ``prepare``."""
    firsts = (chunk.index[TIME][0] for chunk in chunks)
    cuts = [slice(max(start - first, 0), stop - first) for first in firsts]

    def joined(arrays: Iterable[Array]) -> Array:
        return np.concatenate(
            [x[:, cut] for x, cut in zip(arrays, cuts, strict=True)], TIME
        )

    values = list(map(joined, zip(*(chunk.values for chunk in chunks), strict=True)))
    replicate, _, *space = chunks[0].index
    weights = (
        None
        if chunks[0].weights is None
        else joined(x.sample_weights() for x in chunks)
    )
    return prepare(Chunk((replicate, np.arange(start, stop), *space), values, weights))

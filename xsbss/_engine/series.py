"""A pass that merges along time only, and so yields a result for every site."""

import math
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from xsbss._engine import chunking
from xsbss._engine.execute import Graph, Progress, execute_each, handed_over
from xsbss._engine.feed import Feed
from xsbss._engine.graph import merge_tree
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME

T = TypeVar("T")

#: Each chunk's sites are cut into strips whose sums hold at most this many values,
#: 64 MB, and are merged apart. So no task grows with the map, however many sums a site has.
STRIP_VALUES = 2**23
#: These sums are far larger than a fit's, so fewer are held at once.
_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class SeriesJob(Generic[T]):
    """What to compute from each site's series."""

    #: Takes the sums of a chunk. Those of the same sites are merged with ``+``.
    work: Callable[[Chunk], Any]
    #: Turns the sums over all times into the result.
    finish: Callable[[Any], T]
    #: The most values that the sums hold for a site.
    per_site: int
    #: How many of them even a single time fills. Shorter chunks are joined.
    per_time: int


def reduce_series(
    sources: Sequence[Source], job: SeriesJob[T], progress: Progress
) -> Iterator[tuple[int, tuple[slice, ...], T]]:
    """Run ``job`` on each source, in one compute. Yield its results strip by strip.

    Each comes with its source's number, and its replicates and sites.
    """
    name = uuid.uuid4().hex
    shared = f"xsbss-job-{name}"
    graph: Graph = {shared: job}
    maps: Graph = {}
    totals: list[tuple[str, int]] = []
    steps, places, arrays = [], [], []
    for number, source in enumerate(sources):
        feed = Feed(source, _chunks(source, job))
        for replicate, _, *place in (x for x in feed.positions() if not x[TIME]):
            replicates, _, rows, *others = feed.box((replicate, 0, *place))
            strips = _strips(rows, [replicates, *others], job.per_site)
            keys = []
            for time in range(len(feed.edges[TIME]) - 1):
                position = (replicate, time, *place)
                keys.append((f"xsbss-sums-{name}", number, *position))
                graph[keys[-1]] = feed.task(position, partial(_work, strips), shared)
            steps += keys
            for i, strip in enumerate(strips):
                parts = [(f"xsbss-strip-{name}", *key[1:], i) for key in keys]
                for part, key in zip(parts, keys, strict=True):
                    graph[part] = (operator.itemgetter(i), key)
                merged = merge_tree(graph, parts, _FAN_IN, name, len(totals))
                totals.append((f"xsbss-finish-{name}", len(totals)))
                graph[totals[-1]] = (_finish, shared, merged)
                places.append((number, (replicates, strip, *others)))
        maps |= feed.maps
        arrays += feed.lazy or []
    with handed_over(maps, bool(arrays)) as maps:
        results = execute_each(graph | maps, totals, steps, arrays or None, progress)
        for i, result in results:
            yield *places[i], result


def _chunks(source: Source, job: SeriesJob[Any]) -> chunking.ChunkSizes:
    if chunking.finest(source) is not None:
        return chunking.choose(source, job.per_time)
    # In memory, whole series need no merging.
    replicates, steps, rows, *others = source.shape
    per_row = max(steps * len(source.values), job.per_site) * math.prod(others)
    strips = chunking.even(rows, min(chunking.LARGEST, STRIP_VALUES) // per_row)
    pool = chunking.even(replicates, STRIP_VALUES // (per_row * max(strips)))
    return (pool, (steps,), strips, *((size,) for size in others))


def _strips(rows: slice, across: list[slice], per_site: int) -> list[slice]:
    per_row = per_site * math.prod(side.stop - side.start for side in across)
    lengths = chunking.even(rows.stop - rows.start, STRIP_VALUES // per_row)
    edges = np.cumsum([rows.start, *lengths]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def _work(strips: list[slice], job: SeriesJob[Any], chunk: Chunk) -> list[Any]:
    if len(strips) == 1:
        return [job.work(chunk)]
    replicates, times, _, *others = chunk.index
    boxes = ((replicates, times, np.r_[strip], *others) for strip in strips)
    return [job.work(chunk.cut(box)) for box in boxes]


def _finish(job: SeriesJob[T], sums: Any) -> T:
    return job.finish(sums)

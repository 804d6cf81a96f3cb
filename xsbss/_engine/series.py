"""A pass that merges along time only, and so yields a result for every site.

The sites are handled in *strips*: boxes of replicates and sites whose sums are small
enough for one task.
"""

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from xsbss._engine import chunking
from xsbss._engine.feed import Feed
from xsbss._engine.graph import merge_tree
from xsbss._engine.running.cluster import handed_over
from xsbss._engine.running.execute import Graph, execute_each
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME

T = TypeVar("T")

#: The most values in the sums of one strip, 64 MB. So no task grows with the map,
#: however many sums a site has.
STRIP_VALUES = 2**23
#: The number of results that one task merges. It is lower than in ``graph.py``, since
#: sums for every site are far larger than a fit's.
_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class SeriesJob(Generic[T]):
    """What to compute from each site's series."""

    #: Returns a chunk's sums. The sums of chunks at the same sites are merged with
    #: ``+``.
    work: Callable[[Chunk], Any]
    #: Turns a strip's sums over all times into its result.
    finish: Callable[[Any], T]
    #: The most values that the sums hold for a site.
    per_site: int
    #: The number of sums that one variable has at a site. Chunks with few times compared
    #: with this number are joined, or their sums would be larger than their values.
    per_series: int


def reduce_series(
    sources: Sequence[Source], job: SeriesJob[T], progress: Progress
) -> Iterator[tuple[int, tuple[slice, ...], T]]:
    """Run ``job`` on each source in one dask computation, and yield strip by strip.

    Each item is the source's index, the strip's slices along ``(replicate, *space)``,
    and the strip's result. The strips come in any order.
    """
    name = uuid.uuid4().hex
    shared = f"xsbss-job-{name}"
    graph: Graph = {shared: job}
    maps: Graph = {}
    totals: list[tuple[str, int]] = []
    steps, places, arrays = [], [], []
    for number, source in enumerate(sources):
        feed = Feed(source, _chunks(source, job), f"{name}-{number}")
        for replicate, _, *place in (x for x in feed.positions() if not x[TIME]):
            keys = []
            for time in range(len(feed.edges[TIME]) - 1):
                position = (replicate, time, *place)
                keys.append((f"xsbss-sums-{name}", number, *position))
                chunk = (f"xsbss-chunk-{name}", number, *position)
                graph[chunk] = feed.load(position)
                graph[keys[-1]] = feed.task(position, _work, shared, chunk)
            steps += keys
            merged = merge_tree(graph, keys, _FAN_IN, name, len(totals))
            totals.append((f"xsbss-finish-{name}", len(totals)))
            graph[totals[-1]] = (_finish, shared, merged)
            replicates, _, *sites = feed.box(position)
            places.append((number, (replicates, *sites)))
        maps |= feed.maps
        arrays += feed.lazy or []
    with handed_over(maps, bool(arrays)) as maps:
        results = execute_each(graph | maps, totals, steps, arrays or None, progress)
        for i, result in results:
            yield *places[i], result


def _chunks(source: Source, job: SeriesJob[Any]) -> chunking.ChunkSizes:
    """Choose chunk sizes whose strips keep within ``STRIP_VALUES``."""
    if chunking.finest(source) is not None:
        chunks, per_site = list(chunking.choose(source, job.per_series)), job.per_site
    else:  # In memory, whole series need no merging.
        chunks = [(size,) for size in source.shape]
        per_site = max(len(source.time) * len(source.values), job.per_site)
    sites = [dim for dim in range(len(chunks)) if dim != TIME]
    for i, dim in enumerate(sites):
        across = math.prod(max(chunks[other]) for other in sites[i + 1 :])
        longest = STRIP_VALUES // (per_site * across)
        chunks[dim] = sum((chunking.even(size, longest) for size in chunks[dim]), ())
    return tuple(chunks)


def _work(job: SeriesJob[Any], chunk: Chunk) -> Any:
    return job.work(chunk)


def _finish(job: SeriesJob[T], sums: Any) -> T:
    return job.finish(sums)

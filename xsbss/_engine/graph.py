"""The dask graphs that reduce or map all the chunks, and that run batches of resamples."""

import functools
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from xsbss._baseline.baseline import MapStack
from xsbss._engine import chunking
from xsbss._engine.feed import Attach, Feed, Position
from xsbss._engine.running.cluster import cluster_client, handed_over
from xsbss._engine.running.execute import Graph, execute, lazy_array, token_of
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import AnyArray, Chunk, Source, Transform
from xsbss._engine.tiles import HaloChunk, reach_in_space, reach_in_time
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import Terms
from xsbss._typing import Array, Ints

T = TypeVar("T")

#: The number of results that one task merges: few enough to hold in memory at once, and
#: enough to keep the tree shallow.
_FAN_IN = 8

#: The most resamples, and the most batches of resamples. More would take hours, and
#: their graph or their results would take gigabytes.
_MOST_RESAMPLES, _MOST_BATCHES = 10**7, 10**5


@dataclass(frozen=True, eq=False)
class Job(Generic[T]):
    """What a pass computes from each chunk and its halo.

    The chunks' results are merged with ``+``, and tuples item by item. A result of None
    is skipped.
    """

    work: Callable[[HaloChunk], T]
    #: All the kernel terms that ``work`` sums over. They determine the halo.
    terms: Terms = ()
    #: A change of variables, applied to the chunk and its halo before ``work``.
    transform: Transform | None = None


def reduce(source: Source, job: Job[T], progress: Progress) -> T:
    """Run ``job`` on every chunk with its halo, and merge the results.

    This takes a single dask computation, which reads each chunk once.
    """
    name = uuid.uuid4().hex
    lags = (abs(lag) for term in job.terms for lag, _ in term.lags)
    feed = Feed(source, chunking.choose(source, max(lags, default=0)), name)

    # Operators can be large, so they enter the graph once, under this key.
    shared = f"xsbss-job-{name}"
    graph: Graph = {shared: _Shared(job, source)}
    results = []
    for position, halo in _halos(source, job.terms, feed.edges):
        chunk = (f"xsbss-chunk-{name}", *position)
        graph[chunk] = feed.load(position)
        slices = []
        for i, (neighbour, index) in enumerate(halo):
            slices.append((f"xsbss-halo-{name}", *position, i))
            cut = partial(Chunk.cut, index=index)
            graph[slices[-1]] = (cut, (f"xsbss-chunk-{name}", *neighbour))
        results.append((f"xsbss-sums-{name}", *position))
        attach, maps = feed.baselines([feed.index(position), *(x for _, x in halo)])
        graph[results[-1]] = (partial(_work, attach), shared, [chunk, *slices], maps)

    total = merge_tree(graph, results, _FAN_IN, name)
    with handed_over(feed.maps, source.is_lazy) as parts:
        result: T = execute(graph | parts, total, results, feed.lazy, progress)
    return result


def map_chunks(
    source: Source, func: Callable[[Chunk], Array], rows: int, dtype: np.dtype[Any]
) -> AnyArray:
    """Apply ``func`` to each chunk, and return ``(row, replicate, time, *space)``.

    ``func`` returns ``(row, *the chunk's shape)``, with ``rows`` rows of type
    ``dtype``. The result is a dask array if any variable is.
    """
    lengths = chunking.finest(source)
    if not source.values[0].size:
        import dask.array as da

        empty = np.empty((rows, *source.shape), dtype=dtype)
        return empty if lengths is None else da.from_array(empty, chunks=-1)
    if lengths is None:
        return func(Chunk.whole(source.values, baseline=source.baseline))
    lengths = tuple(tuple(filter(None, sizes)) for sizes in lengths)
    token = token_of(source, func, rows, dtype)
    feed = Feed(source, lengths, token)
    name, shared = f"xsbss-map-{token}", f"xsbss-job-{token}"
    graph: Graph = {shared: func}
    graph |= {
        (name, 0, *at): feed.task(at, operator.call, shared, feed.load(at))
        for at in feed.positions()
    }
    # The graph must hold the baseline itself: it may be computed anywhere, at any time.
    return lazy_array(
        graph | feed.maps, name, ((rows,), *lengths), dtype, feed.lazy or ()
    )


def in_batches(count: int, step: int) -> list[range]:
    """Split ``count`` resamples into ranges of length ``step``, for :func:`spread`.

    Raise ValueError if there are too many resamples.
    """
    if count > (most := min(_MOST_RESAMPLES, _MOST_BATCHES * step)):
        raise ValueError(
            f"n_resamples={count} is too many: the limit for this model is {most:,}. "
            "Pass n_resamples=10000, which already gives a standard error to 1%."
        )
    return [range(i, min(i + step, count)) for i in range(0, count, step)]


def spread(
    work: Callable[[Any], Array], items: Sequence[Any], progress: Progress, lazy: bool
) -> Array:
    """Run ``work`` on the items in parallel, and concatenate the results in order.

    The tasks run on dask's current scheduler if the data are ``lazy`` or if there is a
    cluster. Otherwise they run in this process.
    """
    lazy = lazy or cluster_client() is not None
    name = uuid.uuid4().hex
    shared, total = f"xsbss-job-{name}", f"xsbss-total-{name}"
    batches = {
        (f"xsbss-batch-{name}", i): (partial(_call, item), shared)
        for i, item in enumerate(items)
    }
    results = list(batches)
    graph: Graph = {shared: work, **batches, total: (np.concatenate, results)}
    return np.asarray(execute(graph, total, results, [] if lazy else None, progress))


def add(a: Any, b: Any) -> Any:
    """Merge two results of a job: add them, tuples item by item, and skip None."""
    if a is None or b is None:
        return b if a is None else a
    if type(a) is tuple:
        return tuple(map(add, a, b))
    return a + b


class _Shared:
    """What all the tasks of a pass share: the job, and the source's axes but no data."""

    def __init__(self, job: Job[Any], source: Source) -> None:
        self.job, self.time, self.space = job, source.time, source.space


def _call(item: Any, work: Callable[[Any], Array]) -> Array:
    return work(item)


def _work(
    attach: Attach, shared: _Shared, chunks: list[Chunk], maps: list[MapStack]
) -> Any:
    """Run the job on ``chunks``, which are a chunk and then the slices of its halo."""
    core, *halo = attach(chunks, maps)
    chunk, job = HaloChunk(core, halo, shared.time, shared.space), shared.job
    return job.work(chunk.transformed(job.transform) if job.transform else chunk)


def _merge(*results: Any) -> Any:
    return functools.reduce(add, results)


def merge_tree(
    graph: Graph, keys: Sequence[Any], fan_in: int, name: str, *place: int
) -> Any:
    """Add tasks to the graph that merge the results of ``keys``, ``fan_in`` at a time.

    Return the key of the total. ``name`` and ``place`` make the new keys unique.
    """
    for level in itertools.count():
        if len(keys) == 1:
            break
        count = math.ceil(len(keys) / fan_in)
        parents = [(f"xsbss-merge-{name}", *place, level, i) for i in range(count)]
        for i, parent in enumerate(parents):
            graph[parent] = (_merge, *keys[i * fan_in : (i + 1) * fan_in])
        keys = parents
    return keys[0]


def _halos(
    source: Source, terms: Terms, edges: list[Ints]
) -> Iterator[tuple[Position, list[tuple[Position, tuple[Ints, ...]]]]]:
    """Yield each chunk's position, and the slices that make up its halo.

    A slice is a neighbouring chunk's position, and the entries that are needed from
    that chunk along each dimension. ``edges`` is ``Feed.edges``.
    """
    own = [[np.arange(a, b) for a, b in itertools.pairwise(e)] for e in edges]
    times = [
        _by_chunk(reach_in_time(source.time, steps, terms), edges[TIME])
        for steps in own[TIME]
    ]
    places = {}
    for place in np.ndindex(*map(len, own[2:])):
        core = tuple(chunks[i] for chunks, i in zip(own[2:], place, strict=True))
        # A chunk that holds all the sites needs no halo in space.
        whole = math.prod(map(len, own[2:])) == 1
        reach = core if whole else reach_in_space(source.space, core, terms)
        places[place] = list(map(_by_chunk, reach, edges[2:]))
    for position in np.ndindex(*map(len, own)):
        replicate = [(position[0], own[0][position[0]])]
        halo = []
        around = replicate, times[position[TIME]], *places[position[2:]]
        for parts in itertools.product(*around):
            neighbour, index = zip(*parts, strict=True)
            if neighbour != position:
                halo.append((neighbour, index))
        yield position, halo


def _by_chunk(index: Ints, edges: Ints) -> list[tuple[int, Ints]]:
    """Split increasing entries by chunk, into pairs (chunk's index, its entries)."""
    chunks, starts = np.unique(np.searchsorted(edges, index, "right"), True)
    return list(zip((chunks - 1).tolist(), np.split(index, starts[1:]), strict=True))

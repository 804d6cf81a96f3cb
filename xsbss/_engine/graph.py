"""One pass over the data, as a dask graph. No other module builds one."""

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

import dask.array as da
import numpy as np

from xsbss._engine import chunking
from xsbss._engine.execute import Graph, Progress, cluster_client, execute
from xsbss._engine.source import Chunk, Source, Transform
from xsbss._engine.tiles import HaloChunk, reach_in_space, reach_in_time
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import Terms
from xsbss._typing import Array, Ints

T = TypeVar("T")
Position: TypeAlias = tuple[int, ...]

#: Results merged by one task: few enough to hold at once, and a shallow tree.
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class Job(Generic[T]):
    """What to compute from each chunk.

    Results are merged with ``+``, tuples item by item; None stands for nothing.
    """

    work: Callable[[HaloChunk], T]
    #: All that ``work`` will sum over; they set the halo.
    terms: Terms = ()
    #: Applied to each chunk before halos are cut from it.
    transform: Transform | None = None


def reduce(source: Source, job: Job[T], progress: Progress) -> T:
    """Run ``job`` on every chunk with its halo, and merge the results.

    It takes one compute, which reads each chunk once.
    """
    name = uuid.uuid4().hex
    lengths = chunking.choose(source, job.terms)
    edges = [np.cumsum((0, *sizes)) for sizes in lengths]
    arrays = [*source.values, *([] if source.weights is None else [source.weights])]
    if source.is_lazy:
        arrays = [chunking.apply(array, lengths) for array in arrays]

    # Operators can be large, so they enter the graph once, under this key.
    shared = f"xsbss-job-{name}"
    graph: Graph = {shared: _Shared(job, source)}
    results = []
    for position, halo in _halos(source, job.terms, edges):
        ranges = [range(e[i], e[i + 1]) for e, i in zip(edges, position, strict=True)]
        chunk = (f"xsbss-chunk-{name}", *position)
        if source.is_lazy:
            keys = [_chunk_key(array, position) for array in arrays]
            graph[chunk] = (partial(_gather, ranges), shared, *keys)
        else:
            views = [_view(array, ranges) for array in arrays]
            graph[chunk] = (partial(_gather_views, ranges, views), shared)
        slices = []
        for i, (neighbour, index) in enumerate(halo):
            slices.append((f"xsbss-halo-{name}", *position, i))
            cut = partial(Chunk.cut, index=index)
            graph[slices[-1]] = (cut, (f"xsbss-chunk-{name}", *neighbour))
        results.append((f"xsbss-sums-{name}", *position))
        graph[results[-1]] = (_work, shared, chunk, *slices)

    total = _merge_tree(graph, results, name)
    lazy = arrays if source.is_lazy else None
    result: T = execute(graph, total, results, lazy, progress)
    return result


def spread(
    work: Callable[[Any], Array], items: Sequence[Any], progress: Progress, lazy: bool
) -> Array:
    """Concatenate ``work(item)`` over the items; on dask's scheduler for lazy data.

    Where there is a cluster, it serves for data in memory too.
    """
    lazy = lazy or cluster_client() is not None
    name = uuid.uuid4().hex
    shared, total = f"xsbss-job-{name}", f"xsbss-total-{name}"
    graph: Graph = {shared: work}
    results = [(f"xsbss-batch-{name}", i) for i in range(len(items))]
    for key, item in zip(results, items, strict=True):
        graph[key] = (partial(_call, item), shared)
    graph[total] = (np.concatenate, results)
    return np.asarray(execute(graph, total, results, [] if lazy else None, progress))


def add(a: Any, b: Any) -> Any:
    """Merge two results of a job."""
    if a is None or b is None:
        return b if a is None else a
    if type(a) is tuple:
        return tuple(map(add, a, b))
    return a + b


class _Shared:
    """What a task must know of the job and the source, without its data."""

    def __init__(self, job: Job[Any], source: Source) -> None:
        self.job, self.n_variables = job, len(source.values)
        self.time, self.space = source.time, source.space


def _call(item: Any, work: Callable[[Any], Array]) -> Array:
    return work(item)


def _gather(ranges: list[range], shared: _Shared, *arrays: Array) -> Chunk:
    index = tuple(np.arange(r.start, r.stop) for r in ranges)
    plain = [_plain(array) for array in arrays]
    count = shared.n_variables
    chunk = Chunk(index, plain[:count], plain[count] if plain[count:] else None)
    return chunk if shared.job.transform is None else shared.job.transform(chunk)


def _plain(array: Array) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array)


def _gather_views(ranges: list[range], views: list[Array], shared: _Shared) -> Chunk:
    return _gather(ranges, shared, *views)


def _work(shared: _Shared, chunk: Chunk, *halo: Chunk) -> Any:
    return shared.job.work(HaloChunk(chunk, halo, shared.time, shared.space))


def _merge(*results: Any) -> Any:
    return functools.reduce(add, results)


def _merge_tree(graph: Graph, keys: Sequence[Any], name: str) -> Any:
    for level in itertools.count():
        if len(keys) == 1:
            break
        count = math.ceil(len(keys) / _FAN_IN)
        parents = [(f"xsbss-merge-{name}", level, i) for i in range(count)]
        for i, parent in enumerate(parents):
            graph[parent] = (_merge, *keys[i * _FAN_IN : (i + 1) * _FAN_IN])
        keys = parents
    return keys[0]


def _chunk_key(array: da.Array, position: Position) -> tuple[Any, ...]:
    counts = zip(position, array.numblocks, strict=True)
    return (array.name, *(i if count > 1 else 0 for i, count in counts))


def _view(array: Array, ranges: list[range]) -> Array:
    sizes = zip(ranges, array.shape, strict=True)
    return array[tuple(slice(r.start, r.stop) if n > 1 else slice(1) for r, n in sizes)]


def _halos(
    source: Source, terms: Terms, edges: list[Ints]
) -> Iterator[tuple[Position, list[tuple[Position, tuple[Ints, ...]]]]]:
    """Yield each chunk with the entries that it needs from other chunks."""
    own = [[np.arange(a, b) for a, b in itertools.pairwise(e)] for e in edges]
    times = [
        _by_chunk(reach_in_time(source.time, steps, terms), edges[TIME])
        for steps in own[TIME]
    ]
    places = {}
    for place in np.ndindex(*map(len, own[2:])):
        core = tuple(chunks[i] for chunks, i in zip(own[2:], place, strict=True))
        # A chunk that holds all of space has nothing to ask for.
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
    """Split increasing indices by the chunk that holds them."""
    chunks, starts = np.unique(np.searchsorted(edges, index, "right"), True)
    return list(zip((chunks - 1).tolist(), np.split(index, starts[1:]), strict=True))

"""Passes that merge along some dimensions only, such as time, and keep the others apart.

The kept dimensions are cut into *strips*: boxes whose sums are small enough for one task.
"""

import itertools
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from xsbss._engine import chunking
from xsbss._engine.feed import Feed, Position
from xsbss._engine.graph import merge_tree
from xsbss._engine.running.cluster import handed_over
from xsbss._engine.running.execute import Graph, execute_each
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._indexing import broadcast_part
from xsbss._typing import Floats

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


class Operands(NamedTuple):
    """A source, the lengths of its chunks, and any array that its chunks are multiplied by."""

    source: Source
    lengths: chunking.ChunkSizes
    #: ``(row, replicate, time, *space)``, with length 1 along the kept dimensions.
    factor: Floats | None = None


def reduce_series(
    sources: Sequence[Source], job: SeriesJob[T], progress: Progress
) -> Iterator[tuple[int, tuple[slice, ...], T]]:
    """Run ``job`` on each source in one dask computation, and yield strip by strip.

    Each item is the source's index, the strip's slices along ``(replicate, *space)``,
    and the strip's result. The strips come in any order.
    """
    operands = [Operands(source, _chunks(source, job)) for source in sources]
    return reduce_along([TIME], operands, job.work, job.finish, progress)


def reduce_along(
    merged: Collection[int],
    operands: Sequence[Operands],
    work: Callable[..., Any],
    finish: Callable[[Any], T],
    progress: Progress,
    fan_in: int = _FAN_IN,
) -> Iterator[tuple[int, tuple[slice, ...], T]]:
    """Add up the chunks' results along the ``merged`` dimensions, and yield strip by strip.

    ``work`` takes a chunk, and then the chunk's part of any factor. ``finish`` turns a
    strip's total into its result. Each item is the index of the operands, the strip's
    slices along the kept dimensions, and the result. The strips come in any order.
    """
    name = uuid.uuid4().hex
    shared = f"xsbss-job-{name}"
    graph: Graph = {shared: _Steps(work, finish)}
    parts: Graph = {}
    totals: list[tuple[str, int]] = []
    steps, places, arrays = [], [], []
    for number, (source, lengths, factor) in enumerate(operands):
        feed = Feed(source, lengths, f"{name}-{number}")
        for strip in _strips(lengths, merged):
            keys = []
            for position in strip:
                keys.append((f"xsbss-sums-{name}", number, *position))
                chunk = (f"xsbss-chunk-{name}", number, *position)
                graph[chunk] = feed.load(position)
                own = []
                if factor is not None:
                    along = (position[dim] for dim in merged)
                    own = [(f"xsbss-factor-{name}", number, *along)]
                    box = [slice(None), *feed.box(position)]
                    parts[own[0]] = broadcast_part(factor, box)
                graph[keys[-1]] = feed.task(position, _work, shared, chunk, *own)
            steps += keys
            total = merge_tree(graph, keys, fan_in, name, len(totals))
            totals.append((f"xsbss-finish-{name}", len(totals)))
            graph[totals[-1]] = (_finish, shared, total)
            sides = enumerate(feed.box(strip[0]))
            places.append((number, tuple(x for dim, x in sides if dim not in merged)))
        parts |= feed.maps
        arrays += feed.lazy or []
    with handed_over(parts, bool(arrays)) as parts:
        results = execute_each(graph | parts, totals, steps, arrays or None, progress)
        for i, result in results:
            yield *places[i], result


def _strips(
    lengths: chunking.ChunkSizes, merged: Collection[int]
) -> Iterator[list[Position]]:
    """Yield, for each strip, the positions of its chunks."""
    every = [range(len(sizes)) for sizes in lengths]
    choices = [
        [own] if dim in merged else [[i] for i in own] for dim, own in enumerate(every)
    ]
    return (list(itertools.product(*x)) for x in itertools.product(*choices))


def _chunks(source: Source, job: SeriesJob[Any]) -> chunking.ChunkSizes:
    """Choose chunk sizes whose strips keep within ``STRIP_VALUES``."""
    if chunking.finest(source) is not None:
        chunks, per_site = chunking.choose(source, job.per_series), job.per_site
    else:  # In memory, whole series need no merging.
        chunks = tuple((size,) for size in source.shape)
        per_site = max(len(source.time) * len(source.values), job.per_site)
    sites = [dim for dim in range(len(chunks)) if dim != TIME]
    return chunking.cut(chunks, sites, STRIP_VALUES // per_site)


@dataclass(frozen=True, eq=False)
class _Steps:
    """The two functions of a pass, which enter its graph once."""

    work: Callable[..., Any]
    finish: Callable[[Any], Any]


def _work(steps: _Steps, chunk: Chunk, *factor: Floats) -> Any:
    return steps.work(chunk, *factor)


def _finish(steps: _Steps, sums: Any) -> Any:
    return steps.finish(sums)

"""The tasks that bring a source's chunks into memory."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from xsbss._engine import chunking
from xsbss._engine.execute import Graph
from xsbss._engine.indexing import broadcast_part
from xsbss._engine.offset import Maps, Offset
from xsbss._engine.source import Chunk, Source
from xsbss._typing import Array, Floats, Ints

Position: TypeAlias = tuple[int, ...]

#: An offset's levels travel in runs of about this many values, 32 MB: few enough that
#: a task gets little that it does not need, and enough to keep the graph small.
RUN_VALUES = 2**22


class Feed:
    """Builds a task for each chunk of a source, which has only that chunk's inputs."""

    def __init__(self, source: Source, lengths: chunking.ChunkSizes) -> None:
        self._source, self._name = source, uuid.uuid4().hex
        #: Along each dimension: where each chunk starts, and where the last ends.
        self.edges = [np.cumsum((0, *sizes)) for sizes in lengths]
        arrays = [*source.values, *([] if source.weights is None else [source.weights])]
        self._arrays = arrays
        #: The dask arrays that the tasks read; None if the data are in memory.
        self.lazy: list[Any] | None = None
        if source.is_lazy:
            self._arrays = self.lazy = [chunking.apply(x, lengths) for x in arrays]
        #: The parts of the offset that the tasks read, by their keys.
        self.maps: Graph = {}

    def positions(self) -> Iterator[Position]:
        """Yield each chunk's place among the others."""
        return np.ndindex(*(len(edges) - 1 for edges in self.edges))

    def box(self, position: Position) -> list[slice]:
        """Return a chunk's entries along each dimension."""
        pairs = zip(self.edges, position, strict=True)
        return [slice(int(edges[i]), int(edges[i + 1])) for edges, i in pairs]

    def task(
        self, position: Position, func: Callable[[Any, Chunk], Any], shared: str
    ) -> tuple[Any, ...]:
        """Return a task for ``func(what the key shared holds, the chunk)``."""
        box, offset = self.box(position), self._source.offset
        inputs: list[Any] = [_chunk_key(array, position) for array in self.lazy or ()]
        views = [] if self.lazy else [broadcast_part(x, box) for x in self._arrays]
        times = None
        if offset is not None:
            runs = self._runs(offset, position)
            inputs += [self._share("slopes", offset.slopes, position), *runs.values()]
            times = _Times(offset.groups[box[1]], offset.smooth[box[1]], list(runs))
        count = len(self._source.values)
        return (partial(_gather, func, box, count, views, times), shared, *inputs)

    def _runs(self, offset: Offset, position: Position) -> dict[int, Any]:
        """Share the runs of levels that a chunk needs; return their keys."""
        (levels,) = offset.levels.values()
        replicates, times, *space = self.box(position)
        sizes = levels.part([replicates, slice(1), *space]).arrays
        length = max(RUN_VALUES // sum(x.size for x in sizes), 1)
        length = length if self.lazy else len(levels)
        firsts = (np.unique(offset.groups[times] // length) * length).tolist()
        return {
            i: self._share(i, levels, position, slice(i, i + length)) for i in firsts
        }

    def _share(
        self, which: object, maps: Maps, position: Position, run: slice = slice(None)
    ) -> Any:
        # Chunks along time, and along any other dimension that the maps lack, share them.
        sizes = enumerate(zip(position, maps.arrays[0].shape, strict=True))
        place = [i if dim != 1 and size > 1 else 0 for dim, (i, size) in sizes]
        key = (f"xsbss-offset-{self._name}", str(which), *place)
        if key not in self.maps:
            replicates, _, *space = self.box(position)
            self.maps[key] = maps.part([replicates, run, *space])
        return key


@dataclass(frozen=True, eq=False)
class _Times:
    """An offset at a chunk's times, and the first group of each run that comes with it."""

    groups: Ints
    smooth: Floats
    firsts: list[int]


def _gather(
    func: Callable[[Any, Chunk], Any],
    box: list[slice],
    count: int,
    views: Sequence[Array],
    times: _Times | None,
    shared: Any,
    *inputs: Any,
) -> Any:
    index = tuple(np.arange(side.start, side.stop) for side in box)
    given: list[Any] = [*views, *inputs]
    offset = None
    if times is not None:
        slopes, *runs = given[-len(times.firsts) - 1 :]
        del given[-len(runs) - 1 :]
        levels = dict(zip(times.firsts, runs, strict=True))
        offset = Offset(times.groups, times.smooth, levels, slopes)
        offset = offset.spread(tuple(map(len, index)))
    plain = [_plain(array) for array in given]
    weights = plain[count] if plain[count:] else None
    return func(shared, Chunk(index, plain[:count], weights, offset))


def _plain(array: Array) -> Array:
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array)


def _chunk_key(array: da.Array, position: Position) -> tuple[Any, ...]:
    counts = zip(position, array.numblocks, strict=True)
    return (array.name, *(i if count > 1 else 0 for i, count in counts))

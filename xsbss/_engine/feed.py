"""Building the dask tasks that load a source's chunks and attach their baselines."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from xsbss._baseline.baseline import Baseline, MapStack
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine import chunking
from xsbss._engine.backend import worth_compiling
from xsbss._engine.running.execute import Graph
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._indexing import broadcast_part
from xsbss._typing import Array, Ints

#: A chunk's index in the grid of chunks, along each dimension.
Position: TypeAlias = tuple[int, ...]

#: The values in one *run* of a baseline's levels, which is the maps of some consecutive
#: groups. Lazy data get their levels run by run. At 16 MB, a task gets little that it
#: does not need, and the graph stays small.
RUN_VALUES = 2**21


class Feed:
    """Builds the task that loads each chunk of a source.

    A task depends only on its own chunk of each array, and on its own part of the
    baseline. ``lengths`` gives the chunks' lengths along each dimension. ``name``
    makes the keys of the baseline's parts unique.
    """

    def __init__(self, source: Source, lengths: chunking.ChunkSizes, name: str) -> None:
        self._source, self._name = source, name
        #: Along each dimension: where each chunk starts, and where the last ends.
        self.edges = [np.cumsum((0, *sizes)) for sizes in lengths]
        self._arrays = [
            *source.values,
            *([] if source.weights is None else [source.weights]),
        ]
        #: The dask arrays that the tasks read; None if the data are in memory.
        self.lazy: list[Any] | None = None
        if source.is_lazy:
            self.lazy = [chunking.apply(x, lengths) for x in self._arrays]
        #: Graph entries for the parts of the baseline that the tasks read. They
        #: accumulate as tasks are built, and the caller must add them to its graph.
        self.maps: Graph = {}
        self._keys: dict[tuple[object, ...], Any] = {}

    def positions(self) -> Iterator[Position]:
        """Yield the position of every chunk, in C order."""
        return np.ndindex(*(len(edges) - 1 for edges in self.edges))

    def box(self, position: Position) -> list[slice]:
        """Return a chunk's entries along each dimension, as slices."""
        pairs = zip(self.edges, position, strict=True)
        return [slice(int(edges[i]), int(edges[i + 1])) for edges, i in pairs]

    def index(self, position: Position) -> tuple[Ints, ...]:
        """Return a chunk's entries along each dimension, as integer arrays."""
        return tuple(np.arange(side.start, side.stop) for side in self.box(position))

    def load(self, position: Position) -> tuple[Any, ...]:
        """Return the dask task that loads a chunk, without its baseline."""
        box = self.box(position)
        keys = [_chunk_key(array, position) for array in self.lazy or ()]
        views = [] if self.lazy else [broadcast_part(x, box) for x in self._arrays]
        values = self._source.values
        return (partial(_load, box, len(values), worth_compiling(values), views), *keys)

    def baselines(self, boxes: Sequence[tuple[Ints, ...]]) -> tuple[Attach, list[Any]]:
        """Plan how to attach the baseline to some chunks, each given by its entries.

        Return the function that attaches it, and the keys in ``self.maps`` of the maps
        that this function takes. The baseline is attached only just before the work, so
        a chunk that waits for its neighbours holds no maps, and none move between
        workers with it.
        """
        baseline, needs = self._source.baseline, []
        keys: dict[Any, int] = {}
        if baseline is not None:
            (levels,) = baseline.levels.values()
            for index in boxes:
                design, length = baseline.design.at(index[TIME]), len(levels)
                if self.lazy:
                    sites = math.prod(map(len, index)) // len(design.groups)
                    length = max(RUN_VALUES // (sites * len(levels.arrays)), 1)
                firsts = (np.unique(design.groups // length) * length).tolist()
                own = [self._share(levels, index, slice(i, i + length)) for i in firsts]
                own.append(self._share(baseline.slopes, index, slice(None)))
                *runs, slopes = (keys.setdefault(key, len(keys)) for key in own)
                by_first = dict(zip(firsts, runs, strict=True))
                needs.append(_Need(design, by_first, slopes))
        return Attach(needs), list(keys)

    def task(
        self,
        position: Position,
        func: Callable[..., Any],
        shared: str,
        load: Any,
        *more: Any,
    ) -> tuple[Any, ...]:
        """Return the dask task that calls ``func(value, chunk, *others)`` on one chunk.

        ``value`` and ``others`` are what the graph holds under the keys ``shared`` and
        ``more``. ``load`` is the chunk's :meth:`load` task, or its key. The chunk gets
        its baseline attached.
        """
        attach, maps = self.baselines([self.index(position)])
        return (partial(_call, func, attach), shared, load, maps, *more)

    def _share(self, maps: MapStack, index: tuple[Ints, ...], run: slice) -> Any:
        """Put the maps ``run`` at a chunk's sites in ``self.maps``; return their key."""
        replicates, _, *space = index
        # Chunks share a part if they differ only in time, or along a dimension over
        # which the maps are broadcast.
        sizes = np.delete(maps.arrays[0].shape, TIME)
        place = zip((replicates, *space), sizes, strict=True)
        part = run.start, run.stop, *(i.tobytes() * int(size > 1) for i, size in place)
        if part not in self._keys:
            self._keys[part] = key = (f"xsbss-baseline-{self._name}", len(self._keys))
            self.maps[key] = maps.part([replicates, run, *space])
        return self._keys[part]


@dataclass(frozen=True, eq=False)
class _Need:
    """One chunk's baseline, whose maps are given as indices into a task's list."""

    #: The design matrix at the chunk's times.
    design: DesignMatrix
    #: The index of each run of levels, by the run's first group.
    levels: dict[int, int]
    slopes: int


@dataclass(frozen=True, eq=False)
class Attach:
    """Attaches each chunk's part of the baseline, if the source has a baseline."""

    #: One item for each chunk; empty without a baseline.
    needs: Sequence[_Need]

    def __call__(
        self, chunks: Sequence[Chunk], maps: Sequence[MapStack]
    ) -> list[Chunk]:
        attached = []
        for chunk, need in zip(chunks, self.needs, strict=False):
            levels = {first: maps[i] for first, i in need.levels.items()}
            baseline = Baseline(need.design, levels, maps[need.slopes])
            attached.append(replace(chunk, baseline=baseline.spread(chunk.shape)))
        return attached or list(chunks)


def _call(
    func: Callable[..., Any],
    attach: Attach,
    shared: Any,
    chunk: Chunk,
    maps: Sequence[MapStack],
    *others: Any,
) -> Any:
    return func(shared, *attach([chunk], maps), *others)


def _load(
    box: list[slice], count: int, compile: bool, views: Sequence[Array], *arrays: Array
) -> Chunk:
    """Make a chunk from ``count`` variables, followed by the weights if there are any.

    Data in memory arrive as ``views``, and dask's chunks as ``arrays``.
    """
    index = tuple(np.arange(side.start, side.stop) for side in box)
    plain = [_plain(array) for array in (*views, *arrays)]
    weights = plain[count] if plain[count:] else None
    return Chunk(index, plain[:count], weights, compile=compile)


def _plain(array: Array) -> Array:
    """Convert to a plain NumPy array, with NaN for any masked values."""
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array)


def _chunk_key(array: AnyArray, position: Position) -> tuple[Any, ...]:
    """Return the dask key of an array's chunk, allowing for broadcast dimensions."""
    counts = zip(position, array.numblocks, strict=True)
    return (array.name, *(i if count > 1 else 0 for i, count in counts))

"""One variable's anomalies as a matrix X, and the passes that multiply by it.

X has a row for each replicate and time, a *map*, and a column for each site, a *cell*.
Its gaps count as 0. No pass needs whole maps or whole series in one task, so none has to
shuffle the data, whatever their chunks.

Vectors over the rows are given as ``(vector, replicate, time)``, and vectors over the
columns as ``(vector, *space)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xsbss._baseline.baseline import LARGE_MAP, Baseline, MapStack
from xsbss._engine import chunking
from xsbss._engine.probes.audit import Spread
from xsbss._engine.probes.values import SampledValues
from xsbss._engine.running.progress import Progress
from xsbss._engine.series import STRIP_VALUES, Operands, reduce_along
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import REPLICATE, TIME
from xsbss._scratch import Scratch
from xsbss._typing import Array, Bools, Floats

#: The values in a tile: 1 MB in float64, about a core's second cache.
_TILE = 2**17
#: The dimensions of a source along which the rows of X run.
_ROWS = REPLICATE, TIME
#: The partial products are large, so merging them in pairs holds the fewest at once.
_FAN_IN = 2
#: Chunks are joined until each sum covers this many times as many values as there are sums.
_SUMMED = 4
#: The most values of the vectors that one task multiplies by, 512 MB. Cutting chunks to
#: spare fewer would make a cluster send the data from worker to worker.
_MOST_FACTOR = 2**26


@dataclass(frozen=True, eq=False)
class CellMoments:
    """Each cell's number of values, their mean, and their sum of squares about the mean.

    The three arrays are ``(*space,)``. The mean is 0 where a cell has no value.
    """

    count: Floats
    mean: Floats
    squares: Floats

    def __add__(self, other: CellMoments) -> CellMoments:
        # Chan, Golub and LeVeque (1983), which loses no precision to a large mean.
        count, change = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        between = change**2 * self.count * share
        return CellMoments(
            count, self.mean + change * share, self.squares + other.squares + between
        )

    def __sizeof__(self) -> int:
        return 3 * self.count.nbytes


class Survey(NamedTuple):
    """What one pass finds out about a variable, before any product is taken."""

    #: The moments of the anomalies.
    moments: CellMoments
    #: ``(replicate, time)``: which maps have an anomaly in any cell.
    held: Bools
    #: The range of the values as they were read, and a fixed sample of them.
    spread: Spread
    sample: SampledValues


def survey(
    source: Source, name: Hashable, doubtful: Floats, progress: Progress
) -> Survey:
    """Survey the one variable of a source; ``doubtful`` is as for :meth:`Spread.of`."""
    work = partial(_survey, name, doubtful, SampledValues.taker(source))
    operands = [Operands(source, _lengths(source, _ROWS, 3))]
    strips = reduce_along(_ROWS, operands, work, tuple, progress, _FAN_IN)
    whole, held = np.empty((3, *source.shape[2:])), np.zeros(source.shape[:2], bool)
    probes = []
    for _, box, (moments, maps, *found) in strips:
        whole[:, *box] = moments.count, moments.mean, moments.squares
        held[tuple(np.hstack(maps))] = True
        probes.append(found)
    spread, sample = (
        sum(others, first) for first, *others in zip(*probes, strict=True)
    )
    return Survey(CellMoments(*whole), held, spread, sample)


def to_cells(source: Source, series: Floats, progress: Progress) -> Floats:
    """Return ``Xᵀ s`` for each of the ``series``, as ``(vector, *space)``."""
    return _sum_rows(source, series, _times_series, len(series), progress)


def to_cells_with_gaps(
    source: Source, series: Floats, progress: Progress
) -> tuple[Floats, Floats, Floats]:
    """Return ``Xᵀ s``, then the sums of s and of s² over the times at which a cell has values.

    Each is ``(vector, *space)``.
    """
    sums = _sum_rows(source, series, _times_series_with_gaps, 3 * len(series), progress)
    products, totals, squares = np.split(sums, 3)
    return products, totals, squares


def to_series(source: Source, maps: Floats, progress: Progress) -> Floats:
    """Return ``X m`` for each of the ``maps``, as ``(vector, replicate, time)``."""
    cells = range(len(_ROWS), len(source.shape))
    return _reduced(
        source, cells, maps[:, None, None], _times_maps, len(maps), progress
    )


def _sum_rows(
    source: Source,
    series: Floats,
    work: Callable[[Chunk, Floats], Floats],
    count: int,
    progress: Progress,
) -> Floats:
    factor = series.reshape(series.shape + (1,) * len(source.shape[2:]))
    return _reduced(source, _ROWS, factor, work, count, progress)


def _reduced(
    source: Source,
    merged: Sequence[int],
    factor: Floats,
    work: Callable[[Chunk, Floats], Floats],
    count: int,
    progress: Progress,
) -> Floats:
    """Sum ``work`` along the ``merged`` dimensions, to ``(count, *the kept dimensions)``."""
    kept = [size for dim, size in enumerate(source.shape) if dim not in merged]
    result = np.empty((count, *kept))
    operands = [Operands(source, _lengths(source, merged, count), factor)]
    for _, box, sums in reduce_along(
        merged, operands, work, np.asarray, progress, _FAN_IN
    ):
        result[:, *box] = sums
    return result


def _lengths(source: Source, merged: Sequence[int], count: int) -> chunking.ChunkSizes:
    """Choose the chunks of a pass that keeps ``count`` sums along the ``merged`` dimensions."""
    kept = [dim for dim in range(len(source.shape)) if dim not in merged]
    if chunking.finest(source) is None:  # In memory, no sums need be merged.
        along = math.prod(source.shape[dim] for dim in merged)
        most = max(chunking.SMALLEST // along, 64)
        return chunking.cut(tuple((size,) for size in source.shape), kept, most)
    chunks = chunking.choose(source, 0)
    chunks = chunking.cut(chunks, merged, _MOST_FACTOR // count)
    chunks = chunking.cut(chunks, kept, STRIP_VALUES // (_SUMMED * count))
    # A chunk with few entries to sum would be smaller than its own sums.
    for dim in reversed(merged):
        others = math.prod(max(chunks[d]) for d in merged if d != dim)
        chunks = chunking.join(chunks, dim, chunking.LARGEST, _SUMMED * count / others)
    return chunks


class _Tile(NamedTuple):
    """A cache-sized part of a chunk's anomalies."""

    replicate: int
    times: slice
    #: The tile's cells, among the chunk's cells in C order.
    cells: slice
    #: ``(time, cell)``: the anomalies, with 0 at the gaps; and where they are no gaps.
    values: Floats
    observed: Bools


def _tiles(chunk: Chunk) -> Iterator[_Tile]:
    """Yield a chunk's anomalies tile by tile. Each tile overwrites the one before."""
    values, scratch = _flat(chunk.values[0]), Scratch()
    baseline = chunk.baseline and _with_flat_maps(chunk.baseline)
    replicates, n_times, n_cells = values.shape
    # A long tile is just narrow enough for its baseline to be subtracted in one call.
    width = min(n_cells, max(_TILE // n_times, LARGE_MAP - 8))
    length = _TILE // width
    for replicate in range(replicates):
        for cells in (
            slice(i, min(i + width, n_cells)) for i in range(0, n_cells, width)
        ):
            for times in (slice(i, i + length) for i in range(0, n_times, length)):
                part = values[replicate, times, cells]
                x = scratch(part.shape)
                x[...] = part
                if baseline is not None:
                    baseline.apply(np.subtract, x, 0, replicate, [times, cells])
                if not (observed := np.isfinite(x)).all():
                    np.copyto(x, 0, where=~observed)
                yield _Tile(replicate, times, cells, x, observed)


def _flat(array: Array) -> Array:
    """Merge all axes but the first two."""
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


def _with_flat_maps(baseline: Baseline) -> Baseline:
    """Return the baseline with its space axes merged into one."""

    def flat(maps: MapStack) -> MapStack:
        return MapStack(list(map(_flat, maps.arrays)))

    levels = {first: flat(run) for first, run in baseline.levels.items()}
    return replace(baseline, levels=levels, slopes=flat(baseline.slopes))


def _survey(
    name: Hashable,
    doubtful: Floats,
    sampler: Callable[[Chunk], SampledValues],
    chunk: Chunk,
) -> tuple[CellMoments, list[Array], Spread, SampledValues]:
    """Survey a chunk. The list holds the indices ``(2, map)`` of its maps with anomalies."""
    spread = Spread.of(name, chunk.values[0], doubtful)
    total = np.zeros((3, math.prod(chunk.shape[2:])))
    held = np.zeros(chunk.shape[:2], dtype=bool)
    for replicate, times, cells, x, observed in _tiles(chunk):
        held[replicate, times] |= observed.any(axis=1)
        count = observed.sum(axis=0, dtype=float)
        with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
            mean = x.sum(axis=0) / np.maximum(count, 1)
            np.subtract(x, mean, out=x, where=observed)
            own = CellMoments(count, mean, np.einsum("tc,tc->c", x, x))
            own += CellMoments(*total[:, cells])
        total[:, cells] = own.count, own.mean, own.squares
    maps = [index[at] for index, at in zip(chunk.index, held.nonzero(), strict=False)]
    moments = CellMoments(*total.reshape(3, *chunk.shape[2:]))
    return moments, [np.array(maps)], spread, sampler(chunk)


def _times_series(chunk: Chunk, series: Floats) -> Floats:
    """Return a chunk's part of :func:`to_cells`."""
    series = series.reshape(series.shape[:3])
    sums = np.zeros((len(series), math.prod(chunk.shape[2:])))
    for replicate, times, cells, x, _ in _tiles(chunk):
        sums[:, cells] += series[:, replicate, times] @ x
    return sums.reshape(-1, *chunk.shape[2:])


def _times_series_with_gaps(chunk: Chunk, series: Floats) -> Floats:
    """Return a chunk's part of the three sums of :func:`to_cells_with_gaps`, stacked."""
    count, series = len(series), series.reshape(series.shape[:3])
    powers = np.concatenate([series, series**2])
    sums = np.zeros((3 * count, math.prod(chunk.shape[2:])))
    for replicate, times, cells, x, observed in _tiles(chunk):
        sums[:count, cells] += series[:, replicate, times] @ x
        present = observed[:, :1] if observed.all() else observed
        sums[count:, cells] += powers[:, replicate, times] @ present.astype(float)
    return sums.reshape(-1, *chunk.shape[2:])


def _times_maps(chunk: Chunk, maps: Floats) -> Floats:
    """Return a chunk's part of :func:`to_series`."""
    maps = maps.reshape(len(maps), -1)
    sums = np.zeros((len(maps), *chunk.shape[:2]))
    for replicate, times, cells, x, _ in _tiles(chunk):
        sums[:, replicate, times] += maps[:, cells] @ x.T
    return sums

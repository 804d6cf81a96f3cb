"""Choosing how to cut a source into chunks."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from xsbss._engine.source import AnyArray, Source, is_lazy
from xsbss._geometry.axis import REPLICATE, TIME

#: The chunks' lengths along each dimension, as in a dask array's ``chunks``.
ChunkSizes: TypeAlias = tuple[tuple[int, ...], ...]

#: Small dask chunks are joined, up to this many values over all variables. A task has a
#: fixed cost of about a millisecond, and this many values take tens of milliseconds.
SMALLEST = 2**21
#: Data in memory are cut into chunks of about this many values. That gives the threads
#: enough chunks to share, and takes 128 MB where a job makes a float64 copy.
LARGEST = 2**24


def finest(source: Source) -> ChunkSizes | None:
    """Return the chunk sizes of the most finely chunked variable; None if none is lazy."""
    lazy = [array for array in source.values if is_lazy(array)]
    return max(lazy, key=lambda array: array.npartitions).chunks if lazy else None


def choose(source: Source, longest_lag: int) -> ChunkSizes:
    """Choose the chunk sizes for a pass whose kernels reach ``longest_lag`` steps.

    Data in memory are split, and small dask chunks are joined.
    """
    if (given := finest(source)) is None:
        return _split(source.shape, LARGEST // len(source.values), longest_lag)
    chunks, count = given, len(source.values)
    for dim in TIME, *reversed(range(2, len(chunks))), REPLICATE:
        chunks = join(chunks, dim, SMALLEST // count)
    # A chunk much shorter than its halo would mostly repeat its neighbours' work; at
    # four times the longest lag, the halo is a quarter of it.
    return join(chunks, TIME, LARGEST // count, longest=4 * longest_lag)


def join(
    chunks: ChunkSizes, dim: int, samples: int, longest: float = math.inf
) -> ChunkSizes:
    """Join chunks along one dimension, up to a number of samples and a length."""
    across = math.prod(max(sizes) for i, sizes in enumerate(chunks) if i != dim)
    joined = _joined(chunks[dim], min(samples // across, longest))
    return (*chunks[:dim], joined, *chunks[dim + 1 :])


def cut(chunks: ChunkSizes, dims: Sequence[int], most: int) -> ChunkSizes:
    """Cut chunks until each spans at most ``most`` entries of ``dims`` together.

    The earlier dimensions are cut first.
    """
    result = list(chunks)
    for i, dim in enumerate(dims):
        across = math.prod(max(chunks[other]) for other in dims[i + 1 :])
        result[dim] = sum((even(size, most // across) for size in chunks[dim]), ())
    return tuple(result)


def apply(array: AnyArray, chunks: ChunkSizes) -> AnyArray:
    """Rechunk an array, or wrap it in dask. Dimensions of length 1 stay as they are."""
    import dask.array as da

    sizes = zip(chunks, array.shape, strict=True)
    wanted = tuple(lengths if size > 1 else (1,) for lengths, size in sizes)
    if not is_lazy(array):
        array = da.from_array(array, chunks=wanted)
    return array.rechunk(wanted, method="tasks")


def even(size: int, longest: float) -> tuple[int, ...]:
    """Split ``size`` into the fewest nearly equal parts of at most ``longest``."""
    count = math.ceil(size / max(int(longest), 1))
    return tuple((size + i) // count for i in range(count))


def _joined(lengths: tuple[int, ...], most: float) -> tuple[int, ...]:
    """Join consecutive chunk lengths while their sum is at most ``most``; drop zeros."""
    joined = [0]
    for length in filter(None, lengths):
        if joined[-1] and joined[-1] + length > most:
            joined.append(0)
        joined[-1] += length
    return tuple(joined)


def _split(shape: tuple[int, ...], samples: int, longest_lag: int) -> ChunkSizes:
    """Cut an array in memory into chunks of roughly ``samples`` samples each.

    Only the replicates, time and the first space axis are cut.
    """
    replicates, steps, first, *others = shape
    row = math.prod(others)
    # Chunks are long in time, to spread the cost of binding operators. With 32 lags'
    # worth of steps and 32 rows, the usual halos add a few percent.
    time = even(steps, max(samples // (first * row), 32 * max(longest_lag, 1)))
    rows = even(first, max(samples // (max(time) * row), 32))
    pool = even(replicates, samples // (max(time) * max(rows) * row))
    return (pool, time, rows, *((size,) for size in others))

"""Mapping a function over a source's chunks, lazily if the source is lazy."""

import operator
import uuid
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from xsbss._engine import chunking
from xsbss._engine.execute import Graph, lazy_array
from xsbss._engine.feed import Feed
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._typing import Array


def map_chunks(
    source: Source, func: Callable[[Chunk], Array], rows: int, dtype: np.dtype[Any]
) -> AnyArray:
    """Apply ``func`` to each chunk, and return ``(row, replicate, time, *space)``.

    ``func`` returns ``(row, *the chunk's shape)``, with ``rows`` rows of type
    ``dtype``. The result is a dask array if any variable is.
    """
    lengths = chunking.finest(source)
    if not source.values[0].size:
        empty = np.empty((rows, *source.shape), dtype=dtype)
        return empty if lengths is None else da.from_array(empty, chunks=-1)
    if lengths is None:
        return func(Chunk.whole(source.values, baseline=source.baseline))
    lengths = tuple(tuple(filter(None, sizes)) for sizes in lengths)
    feed, name = Feed(source, lengths), f"xsbss-map-{uuid.uuid4().hex}"
    shared = f"xsbss-job-{uuid.uuid4().hex}"
    graph: Graph = {shared: func}
    graph |= {
        (name, 0, *at): feed.task(at, operator.call, shared) for at in feed.positions()
    }
    # The graph must hold the baseline itself: it may be computed anywhere, at any time.
    return lazy_array(
        graph | feed.maps, name, ((rows,), *lengths), dtype, feed.lazy or ()
    )

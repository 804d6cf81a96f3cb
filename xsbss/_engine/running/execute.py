"""Running a task graph on dask's current scheduler."""

import uuid
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from xsbss._engine.running.cluster import as_they_finish, cluster_client
from xsbss._engine.running.fusion import with_reads_fused
from xsbss._engine.running.progress import Progress
from xsbss._engine.running.threads import one_blas_thread
from xsbss._typing import Array

Graph: TypeAlias = dict[Any, Any]

#: The most *ticks*: empty tasks that tell a cluster's client that a step is done. There
#: is one for each percent that the bar shows.
_MOST_TICKS = 100


def execute(
    graph: Graph,
    total: Any,
    steps: Sequence[Any],
    arrays: Sequence[Any] | None,
    progress: Progress,
) -> Any:
    """Compute the graph's key ``total``, and return its value.

    ``steps`` are the keys of the main tasks, by which a cluster reports progress.
    ``arrays`` are the dask arrays that the graph reads. If ``arrays`` is None, the
    graph holds data in this process's memory, and runs here even if there is a cluster.
    """
    return dict(execute_each(graph, [total], steps, arrays, progress))[0]


def execute_each(
    graph: Graph,
    totals: Sequence[Any],
    steps: Sequence[Any],
    arrays: Sequence[Any] | None,
    progress: Progress,
) -> Iterator[tuple[int, Any]]:
    """Compute several keys, and yield (index in ``totals``, value) in any order.

    The other arguments are as in :func:`execute`. To save memory, no reference to a
    value is kept once it is yielded, and a cluster sends the values one at a time.
    """
    import dask.base
    import dask.local
    import dask.threaded

    if arrays is None:
        alone = len(steps) == 1 or dask.base.get_scheduler() is dask.local.get_sync
        get: Any = dask.local.get_sync if alone else dask.threaded.get
        with one_blas_thread(), progress.callbacks() as callbacks:
            results = list(get(graph, list(totals), callbacks=callbacks))
    else:
        # As chunks of an array, the results get dask's array optimisations. The
        # chunks after them are ticks, which tell a cluster's client how far it is.
        client = cluster_client()
        watched = client is not None and progress.wanted
        ticks = steps[:: len(steps) // _MOST_TICKS + 1] if watched else []
        tasks = [(_boxed, key) for key in totals] + [(_tick, key) for key in ticks]
        name = f"xsbss-result-{uuid.uuid4().hex}"
        graph.update({(name, i): task for i, task in enumerate(tasks)})
        if client is not None:
            threads = sum(client.nthreads().values())
            if fused := with_reads_fused(graph, arrays, threads):
                graph, arrays = fused, []
        array = lazy_array(graph, name, ((1,) * len(tasks),), np.dtype(object), arrays)
        if client is not None:
            yield from as_they_finish(client, array, len(totals), progress)
            return
        with one_blas_thread(), progress.callbacks() as callbacks:
            results = list(array.compute(callbacks=callbacks))
    while results:
        yield len(results) - 1, results.pop()


def token_of(*inputs: object) -> str:
    """Return a name for a lazy result, which is equal only if all its ``inputs`` are.

    dask computes equal keys once, so the inputs must include all that the tasks read.
    """
    import dask.base

    return str(dask.base.tokenize(*inputs))


def lazy_array(
    graph: Graph,
    name: str,
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype[Any],
    reads: Sequence[Any],
) -> Any:
    """Wrap a graph as a dask array, whose chunks are the keys ``(name, *position)``.

    ``reads`` are the dask arrays that the graph depends on.
    """
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    layers = HighLevelGraph.from_collections(name, graph, reads)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def _boxed(value: object) -> Array:
    """Wrap a value in an object array of length 1, to serve as a dask array's chunk."""
    box = np.empty(1, dtype=object)
    box[0] = value
    return box


def _tick(_: object) -> Array:
    return _boxed(None)

"""Sending work to a dask cluster, and waiting for its results."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xsbss._engine.running.progress import Progress

#: The most bytes of data to embed in a cluster's graph: half the size that dask warns
#: of.
LARGE_GRAPH = 5_000_000

#: Held while dask's settings are changed, since they are shared by all threads.
_SETTINGS = threading.Lock()


def cluster_client() -> Any:
    """Return the distributed client that dask would compute on, or None."""
    import dask.base

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "persist") else None


@contextmanager
def _waiting() -> Iterator[None]:
    """Give up this thread's place on its worker for a while, if this is a cluster's task.

    Otherwise tasks that wait for other tasks could take all the cluster's threads.
    """
    from distributed import rejoin, secede

    try:
        secede()
    except (AttributeError, KeyError, ValueError):  # No task, or it has seceded.
        seceded = False
    else:
        seceded = True
    try:
        yield
    finally:
        if seceded:
            rejoin()


@contextmanager
def handed_over(parts: dict[Any, Any], lazy: bool) -> Iterator[dict[Any, Any]]:
    """Send large graph entries to the cluster ahead of the graph that uses them.

    Yield the entries to put in the graph: futures of ``parts``, which are cancelled on
    exit. If the parts are small, the data are not ``lazy`` or there is no cluster,
    yield ``parts`` unchanged.

    Inside a graph, the parts would be copied all at once, several times over. With
    ``client.scatter``, they would be lost if a worker died. So each part is
    submitted as a task of its own, and at most two are on their way at a time.
    """
    client = cluster_client() if lazy else None
    # A view of an array has many bytes to send, but a small size of its own.
    sizes = (getattr(x, "nbytes", sys.getsizeof(x)) for x in parts.values())
    if client is None or sum(sizes) < LARGE_GRAPH:
        yield parts
        return
    import dask

    futures: dict[Any, Any] = {}
    quiet = {"distributed.admin.large-graph-warning-threshold": "1PB"}
    try:
        with _waiting():
            for key, part in parts.items():
                before = next(reversed(futures.values()), None)
                with _SETTINGS, dask.config.set(quiet):
                    futures[key] = client.submit(_same, part, pure=False)
                if before is not None:
                    before.exception()  # Wait, without fetching the value.
        yield futures
    finally:
        client.cancel(list(futures.values()))


def _same(value: object) -> object:
    return value


def as_they_finish(
    client: Any, array: Any, count: int, progress: Progress
) -> Iterator[tuple[int, Any]]:
    """Compute an array of boxed values on a cluster, and yield (index, value) pairs.

    Only the first ``count`` chunks are results. The others are ticks for the bar.
    """
    from distributed import LocalCluster, as_completed, futures_of

    # Fetching straight from a worker saves a copy, but only local ones are surely in reach.
    direct = isinstance(client.cluster, LocalCluster) or None
    futures = futures_of(client.persist(array))
    try:
        with _waiting(), progress.bar(len(futures)) as bar:
            for future in as_completed(futures, loop=client.loop):
                # This raises a task's own error at once.
                (result,) = client.gather(future, direct=direct)
                future.release()
                bar.update()
                if future.key[1] < count:
                    yield future.key[1], result
    finally:
        client.cancel(futures)

"""Running a task graph on dask's current scheduler, with a progress bar."""

from __future__ import annotations

import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import dask
import dask.array as da
import dask.base
import dask.callbacks
import dask.local
import dask.threaded
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from xsbss._typing import Array

Graph: TypeAlias = dict[Any, Any]

#: The most *ticks*: empty tasks that tell a cluster's client that a step is done. There
#: is one for each percent that the bar shows.
_MOST_TICKS = 100
#: The delay before a bar that nobody asked for appears, so that short work shows none.
_SECONDS_BEFORE_BAR = 2.0
#: The most bytes of data to embed in a cluster's graph: half the size that dask warns
#: of.
LARGE_GRAPH = 5_000_000


@dataclass(frozen=True)
class Progress:
    """Whether to show a progress bar, and how to label it."""

    #: None shows a bar only for long work, and only in a terminal or a notebook.
    show: bool | None
    label: str = "xsbss"

    def of(self, label: str) -> Progress:
        """Return a copy with the label of another stage of the work."""
        return Progress(self.show, label)

    @property
    def wanted(self) -> bool:
        """Whether a bar may appear."""
        if self.show is not None:
            return bool(self.show)
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    def bar(self, total: int) -> Any:
        """Open a tqdm bar of ``total`` steps, which is disabled unless it is wanted."""
        return tqdm(
            total=total,
            desc=self.label,
            delay=0 if self.show else _SECONDS_BEFORE_BAR,
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            disable=not self.wanted,
        )


def cluster_client() -> Any:
    """Return the distributed client that dask would compute on, or None."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "persist") else None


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
    if arrays is None:
        alone = len(steps) == 1 or dask.base.get_scheduler() is dask.local.get_sync
        get: Any = dask.local.get_sync if alone else dask.threaded.get
        with one_blas_thread(), local_bar(progress):
            results = list(get(graph, list(totals)))
    else:
        # As chunks of an array, the results get dask's array optimisations. The
        # chunks after them are ticks, which tell a cluster's client how far it is.
        client = cluster_client()
        watched = client is not None and progress.wanted
        ticks = steps[:: len(steps) // _MOST_TICKS + 1] if watched else []
        tasks = [(_boxed, key) for key in totals] + [(_tick, key) for key in ticks]
        name = f"xsbss-result-{uuid.uuid4().hex}"
        graph.update({(name, i): task for i, task in enumerate(tasks)})
        array = lazy_array(graph, name, ((1,) * len(tasks),), np.dtype(object), arrays)
        if client is not None:
            yield from _as_they_finish(client, array, len(totals), progress)
            return
        with one_blas_thread(), local_bar(progress):
            results = list(array.compute())
    while results:
        yield len(results) - 1, results.pop()


def lazy_array(
    graph: Graph,
    name: str,
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype[Any],
    reads: Sequence[Any],
) -> da.Array:
    """Wrap a graph as a dask array, whose chunks are the keys ``(name, *position)``.

    ``reads`` are the dask arrays that the graph depends on.
    """
    layers = HighLevelGraph.from_collections(name, graph, reads)
    return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


@contextmanager
def handed_over(parts: Graph, lazy: bool) -> Iterator[Graph]:
    """Send large graph entries to the cluster ahead of the graph that uses them.

    Yield the entries to put in the graph: futures of ``parts``, which are cancelled on
    exit. If the parts are small, the data are not ``lazy`` or there is no cluster,
    yield ``parts`` unchanged.

    Inside a graph, the parts would be copied all at once, several times over. With
    ``client.scatter``, they would be lost if a worker died. So each is submitted in
    turn as a task of its own.
    """
    client = cluster_client() if lazy else None
    if client is None or sum(map(sys.getsizeof, parts.values())) < LARGE_GRAPH:
        yield parts
        return
    futures = {}
    try:
        with dask.config.set(
            {"distributed.admin.large-graph-warning-threshold": "1PB"}
        ):
            for key, part in parts.items():
                futures[key] = client.submit(_same, part, pure=False)
                futures[key].exception()  # Wait, without fetching the value.
        yield futures
    finally:
        client.cancel(list(futures.values()))


def _same(value: object) -> object:
    return value


def _boxed(value: object) -> Array:
    """Wrap a value in an object array of length 1, to serve as a dask array's chunk."""
    box = np.empty(1, dtype=object)
    box[0] = value
    return box


def _tick(_: object) -> Array:
    return _boxed(None)


def _as_they_finish(
    client: Any, array: da.Array, count: int, progress: Progress
) -> Iterator[tuple[int, Any]]:
    """Compute an array of boxed values on a cluster, and yield (index, value) pairs.

    Only the first ``count`` chunks are results. The others are ticks for the bar.
    """
    from distributed import as_completed, futures_of

    futures = futures_of(client.persist(array))
    try:
        with progress.bar(len(futures)) as bar:
            for future in as_completed(futures, loop=client.loop):
                (result,) = future.result()  # Raises a task's own error at once.
                future.release()
                bar.update()
                if future.key[1] < count:
                    yield future.key[1], result
    finally:
        client.cancel(futures)


@contextmanager
def local_bar(progress: Progress) -> Iterator[None]:
    """Show a progress bar for the tasks that dask runs in this process."""
    if not progress.wanted:
        yield
        return

    def start(_: Graph, state: dict[str, Any]) -> None:
        bar.total = len(state["ready"]) + len(state["waiting"])

    with (
        progress.bar(1) as bar,
        dask.callbacks.Callback(start_state=start, posttask=lambda *_: bar.update()),
    ):
        yield


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


class _BlasLimit:
    """Limits BLAS to one thread, since the chunks already run in parallel.

    Calling it gives a context manager. Contexts may overlap, in any threads, and the
    original limit returns when the last one exits.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()

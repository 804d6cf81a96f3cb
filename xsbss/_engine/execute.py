"""Running a graph on the scheduler in force, with a progress bar."""

from __future__ import annotations

import sys
import threading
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

#: One for each percent that the bar shows.
_MOST_TICKS = 100
#: Shorter work is over before anyone wonders.
_SECONDS_BEFORE_BAR = 2.0


@dataclass(frozen=True)
class Progress:
    """Whether to show a bar (None: for long work, if someone watches), and its label."""

    show: bool | None
    label: str = "xsbss"

    def of(self, label: str) -> Progress:
        """Return the same setting for another stage of the work."""
        return Progress(self.show, label)

    @property
    def wanted(self) -> bool:
        """Whether a bar may appear."""
        if self.show is not None:
            return bool(self.show)
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    def bar(self, total: int) -> Any:
        """Open the bar."""
        delay = 0 if self.show else _SECONDS_BEFORE_BAR
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        return tqdm(total=total, desc=self.label, delay=delay, bar_format=layout)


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
    """Compute the key ``total``, counting the keys ``steps`` as progress.

    ``arrays`` are the dask arrays that the graph reads. If it is None, the graph
    holds data in this process's memory, and runs here even beside a cluster.
    """
    if arrays is None:
        alone = len(steps) == 1 or dask.base.get_scheduler() is dask.local.get_sync
        get: Any = dask.local.get_sync if alone else dask.threaded.get
        with one_blas_thread(), _local_bar(progress, len(graph) - 1):
            return get(graph, total)

    # As chunks of an array, the results get dask's array optimisations. All but
    # the last chunk are ticks, which tell a cluster's client how far it is.
    client = cluster_client()
    watched = client is not None and progress.wanted
    ticks = steps[:: len(steps) // _MOST_TICKS + 1] if watched else []
    name = f"xsbss-result-{dask.base.tokenize(total)}"
    graph.update({(name, i): (_tick, key) for i, key in enumerate(ticks)})
    graph[name, len(ticks)] = (_boxed, total)
    layers = HighLevelGraph.from_collections(name, graph, dependencies=arrays)
    chunks = ((1,) * (len(ticks) + 1),)
    result = da.Array(layers, name, chunks, meta=np.empty(0, object))
    if client is None:
        with one_blas_thread(), _local_bar(progress):
            return result.compute()[-1]
    return (_watch(client, result, progress) if watched else result.compute())[-1]


def _boxed(value: object) -> Array:
    box = np.empty(1, dtype=object)
    box[0] = value
    return box


def _tick(_: object) -> Array:
    return _boxed(None)


def _watch(client: Any, result: da.Array, progress: Progress) -> Any:
    from distributed import as_completed, futures_of

    futures = futures_of(client.persist(result))
    try:
        with progress.bar(len(futures)) as bar:
            for future in as_completed(futures, loop=client.loop):
                future.result()  # Raises a task's own error at once.
                bar.update()
        return max(futures, key=lambda future: future.key[1]).result()
    finally:
        client.cancel(futures)


@contextmanager
def _local_bar(progress: Progress, total: int = 0) -> Iterator[None]:
    if not progress.wanted:
        yield
        return

    def start(_: Graph, state: dict[str, Any]) -> None:
        bar.total = len(state["ready"]) + len(state["waiting"])

    def done(*_: object) -> None:
        bar.update()

    with (
        progress.bar(max(total, 1)) as bar,
        dask.callbacks.Callback(start_state=start, posttask=done),
    ):
        yield


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


class _BlasLimit:
    """Holds BLAS to one thread while any pass runs, since chunks run side by side."""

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

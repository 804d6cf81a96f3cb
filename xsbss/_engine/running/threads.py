"""The thread pools of BLAS and of dask, which all the work in a process shares."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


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

    def after_fork(self) -> None:
        """Forget the contexts of the parent's threads, which a child does not have."""
        self._lock = threading.Lock()
        if self._users:
            self._users = 0
            self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()


def _after_fork() -> None:
    """Make dask start new threads in a forked child.

    The child inherits dask's pools but not their threads, and would wait for ever.
    """
    one_blas_thread.after_fork()
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

"""Making one task of a chunk's load and of the tasks that read its variables.

A *read* is a dask task that gives one variable's chunk, and a *load* is our task that
puts all the variables' chunks together. A cluster hands the reads to whichever workers
are free, so most of the values would travel between workers to reach their load. dask
itself fuses only chains of tasks, and a load depends on several reads.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any


def with_reads_fused(
    graph: Mapping[Any, Any], arrays: Sequence[Any], threads: int
) -> dict[Any, Any] | None:
    """Return the graph together with the tasks of the dask ``arrays``, with reads fused.

    Return None if fusing cannot help: with fewer loads than the cluster has ``threads``,
    with arrays that the cluster already holds, or with a dask too old for ``task_spec``.
    """
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    try:
        from dask.task_spec import GraphNode, Task, TaskRef
    except ImportError:
        return None
    chunks = set(flatten([array.__dask_keys__() for array in arrays]))
    loads = {key: task for key, task in graph.items() if _is_load(task, chunks)}
    if not loads or len(loads) < threads:
        return None
    layers = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    tasks = dict(arrays[0].__dask_optimize__(layers, list(chunks)))
    if not all(isinstance(tasks.get(key), GraphNode) for key in chunks):
        return None
    users = Counter(key for task in tasks.values() for key in task.dependencies)
    users.update(key for _, *keys in loads.values() for key in keys)
    fused = {}
    for key, (func, *keys) in loads.items():
        reads = (task for chunk in keys for task in _private_tasks(chunk, tasks, users))
        fused[key] = Task.fuse(*reads, Task(key, func, *map(TaskRef, keys)))
    return {**tasks, **graph, **fused}


def _is_load(task: Any, chunks: set[Any]) -> bool:
    """Whether a task's arguments are all among the keys ``chunks``."""
    arguments = task[1:] if type(task) is tuple else ()
    return bool(arguments) and all(type(x) is tuple and x in chunks for x in arguments)


def _private_tasks(
    chunk: Any, tasks: Mapping[Any, Any], users: Mapping[Any, int]
) -> list[Any]:
    """Return all the tasks that make a chunk, or no tasks if any of them is shared.

    ``users`` counts the tasks that depend on each key, and a shared task has several.
    A shared task would be computed twice, or would make the load wait for, and hold,
    more than its own chunks. Constants, such as an open file, may be shared.
    """
    from dask.task_spec import DataNode

    found, pending = [], [chunk]
    while pending:
        task = tasks.get(key := pending.pop())
        if not isinstance(task, DataNode):
            if task is None or users[key] > 1:
                return []
            found.append(task)
            pending += task.dependencies
    return found

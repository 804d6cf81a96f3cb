"""Prediction at many points, as a graph: lazy if the data are, and else run at once."""

from __future__ import annotations

import itertools
import math
import uuid
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xsbss._engine.execute import Graph, Progress, execute
from xsbss._engine.graph import Job, reduce
from xsbss._engine.mapping import lazy_array
from xsbss._engine.source import AnyArray, Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._geostat.baselines import Calendar
from xsbss._geostat.domain import Points
from xsbss._geostat.predictor import Predictor
from xsbss._geostat.windows import Stretches, Window
from xsbss._typing import Array, Bools

#: Values that a task predicts: in memory some seconds' work, so that the bar moves; and
#: for lazy results, a chunk that is worth dask's while.
TASK_VALUES, LAZY_TASK_VALUES = 2**18, 2**21


@dataclass(frozen=True, eq=False)
class Targets:
    """Points ``(time, *space)``, in order of time.

    The places and sites have length 1 in time, unless they are a list, with one place
    for each time. The times have only that axis.
    """

    points: Points
    calendar: Calendar | None
    #: ``(replicate, *the sites' shape)``: False where nothing is to be predicted.
    wanted: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of times, and the shape of the sites."""
        return len(self.points.times), *self.points.sites.shape[1:]


def predict(
    data: Stretches,
    predictor: Predictor,
    targets: Targets,
    dtype: np.dtype[Any],
    progress: Progress,
) -> AnyArray:
    """Return ``(row, replicate, time, *space)``: means, deviations, then latent fields."""
    unmixer, name, p = data.unmixer, uuid.uuid4().hex, len(data.values)
    replicates, rows = len(data.values[0]), 2 * p + len(predictor.components)
    stretches = unmixer.domain.nearest_entries(targets.points.times) // unmixer.length
    most = (TASK_VALUES if data.lazy is None else LAZY_TASK_VALUES) // p
    runs, strips = _cuts(stretches, targets.shape[1:], most)

    graph: Graph = {(shared := f"xsbss-job-{name}"): _Shared(predictor, targets, dtype)}
    needed = list(itertools.product(range(replicates), np.unique(stretches).tolist()))
    windows = dict(zip(needed, data.add_windows(graph, needed), strict=True))
    result = None
    if data.lazy is None:
        result = np.empty((rows, replicates, *targets.shape), dtype)
    keys, rest = [], targets.shape[2:]
    for replicate, (i, run), (j, strip) in itertools.product(
        range(replicates), enumerate(runs), enumerate(strips)
    ):
        keys.append((f"xsbss-predict-{name}", 0, replicate, i, j, *[0] * len(rest)))
        out = None if result is None else result[:, replicate, None, run, strip]
        window = windows[replicate, int(stretches[run.start])]
        graph[keys[-1]] = (partial(_work, run, strip, out), shared, window)
    if data.lazy is None:
        graph[total := f"xsbss-total-{name}"] = (len, keys)
        execute(graph, total, keys, None, progress)
        return result
    lengths = (tuple(x.stop - x.start for x in cuts) for cuts in (runs, strips))
    chunks = (rows,), (1,) * replicates, *lengths, *((n,) for n in rest)
    return lazy_array(graph, f"xsbss-predict-{name}", chunks, dtype, data.lazy)


def _cuts(
    stretches: Array, space: tuple[int, ...], most: int
) -> tuple[list[slice], list[slice]]:
    """Cut the times, within each stretch, and the first axis of space."""
    row = math.prod(space[1:])
    rows = min(max(most // row, 1), space[0])
    length = max(most // (rows * row), 1)
    edges = [0, *(np.flatnonzero(np.diff(stretches)) + 1).tolist(), len(stretches)]
    runs = [
        slice(i, min(i + length, stop))
        for start, stop in itertools.pairwise(edges)
        for i in range(start, stop, length)
    ]
    return runs, [slice(i, min(i + rows, space[0])) for i in range(0, space[0], rows)]


@dataclass(frozen=True, eq=False)
class _Shared:
    predictor: Predictor
    targets: Targets
    dtype: np.dtype[Any]


def _work(
    run: slice, strip: slice, out: Array | None, shared: _Shared, window: Window
) -> Array | None:
    """Predict a part of the targets; into ``out``, if that is given."""
    targets = shared.targets
    places, times, sites = targets.points
    own = (run if len(sites) > 1 else slice(None)), strip
    shape = (run.stop - run.start, *sites[own].shape[1:])
    wanted = np.ones(shape, dtype=bool)
    if targets.wanted is not None:
        wanted &= targets.wanted[window.replicate][own]
    entries, *where = np.nonzero(wanted)
    at = (entries if len(sites) > 1 else 0, *where)
    points = Points(places[own][at], times[run][entries], sites[own][at])
    calendar = targets.calendar and targets.calendar.some(run.start + entries)
    found = np.concatenate(shared.predictor(window, points, calendar))
    part = np.empty((len(found), 1, *shape), shared.dtype) if out is None else out
    if len(entries) < wanted.size:
        part[...] = np.nan
        part[:, 0, wanted] = found
    else:
        part[...] = found.reshape(part.shape)
    return part if out is None else None


def survey(data: Stretches, progress: Progress) -> tuple[Bools, Bools]:
    """Make one pass; say which sites have any value, and which variables lie scattered.

    The first is ``(replicate, *space)``. The second are those in any incomplete sample.
    """
    source = Source.of_arrays(data.values)
    job = Job(partial(_survey, (source.shape[0], *source.shape[2:])))
    return reduce(source, job, progress)


def _survey(shape: tuple[int, ...], chunk: HaloChunk) -> tuple[Bools, Bools]:
    replicates, _, *box = chunk.core.index
    known: Array = np.array([np.isfinite(x) for x in chunk.core.values])
    seen, scattered = np.zeros(shape, dtype=bool), known > known.all(axis=0)
    seen[np.ix_(replicates, *box)] = known.any(axis=(0, 1 + TIME))
    return seen, np.array([x.any() for x in scattered])

"""Prediction at many points, as a graph: lazy if the data are, and else run at once."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import AnyArray, Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._geostat.domain import Points
from xsbss._geostat.predictor import Predictor
from xsbss._geostat.windows import Window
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
    #: The baseline's columns at the times, if the model has a baseline.
    design: DesignMatrix | None
    #: ``(replicate, *the sites' shape)``: False where nothing is to be predicted.
    wanted: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of times, and the shape of the sites."""
        return len(self.points.times), *self.points.sites.shape[1:]


def predict(
    source: Source,
    predictor: Predictor,
    targets: Targets,
    dtype: np.dtype[Any],
    progress: Progress,
) -> AnyArray:
    """Return ``(row, replicate, time, *space)``: means, deviations, then latent fields."""
    unmixer, p = predictor.unmixer, len(source.values)
    replicates, rows = source.shape[0], 2 * p + len(predictor.components)
    stretches = unmixer.domain.nearest_entries(targets.points.times) // unmixer.length
    most = (LAZY_TASK_VALUES if source.is_lazy else TASK_VALUES) // p
    runs, strips = _cuts(stretches, targets.shape[1:], most)
    result = (
        None if source.is_lazy else np.empty((rows, replicates, *targets.shape), dtype)
    )
    tasks = []
    for replicate, run, strip in itertools.product(range(replicates), runs, strips):
        out = None if result is None else result[:, replicate, None, run, strip]
        at = replicate, int(stretches[run.start])
        tasks.append((at, partial(_work, run, strip, out)))
    data, shared = unmixer.stretches(source), _Request(predictor, targets, dtype)
    if result is not None:
        data.compute(tasks, shared, progress)
        return result
    lengths = (tuple(x.stop - x.start for x in cuts) for cuts in (runs, strips))
    chunks = (rows,), (1,) * replicates, *lengths, *((n,) for n in targets.shape[2:])
    return data.lazily(tasks, shared, chunks, dtype)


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
class _Request:
    predictor: Predictor
    targets: Targets
    dtype: np.dtype[Any]


def _work(
    run: slice, strip: slice, out: Array | None, shared: _Request, window: Window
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
    design = targets.design and targets.design.at(run.start + entries)
    found = np.concatenate(shared.predictor(window, points, design))
    part = np.empty((len(found), 1, *shape), shared.dtype) if out is None else out
    if len(entries) < wanted.size:
        part[...] = np.nan
        part[:, 0, wanted] = found
    else:
        part[...] = found.reshape(part.shape)
    return part if out is None else None


def survey(source: Source, progress: Progress) -> tuple[Bools, Bools]:
    """Make one pass; say which sites have any value, and which variables lie scattered.

    The first is ``(replicate, *space)``. The second are those in any incomplete sample.
    """
    job = Job(partial(_survey, (source.shape[0], *source.shape[2:])))
    return reduce(source, job, progress)


def _survey(shape: tuple[int, ...], chunk: HaloChunk) -> tuple[Bools, Bools]:
    replicates, _, *box = chunk.core.index
    known: Array = np.array([np.isfinite(x) for x in chunk.core.values])
    seen, scattered = np.zeros(shape, dtype=bool), known > known.all(axis=0)
    seen[np.ix_(replicates, *box)] = known.any(axis=(0, 1 + TIME))
    return seen, np.array([x.any() for x in scattered])

"""Splitting a prediction into tasks, which run at once unless the data are lazy."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.graph import Job, reduce
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import AnyArray, Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._geostat.predictor import Predictor
from xsbss._geostat.search.domain import Points
from xsbss._geostat.windows import Window
from xsbss._typing import Array, Bools

#: The number of values that one task predicts. In memory, this is a few seconds' work,
#: so that the progress bar moves. For a lazy result, it is a chunk that outweighs
#: dask's overhead.
TASK_VALUES, LAZY_TASK_VALUES = 2**18, 2**21
#: The fewest values of a result for which the compiled loop is used.
LARGE = 2**18


@dataclass(frozen=True, eq=False)
class Targets:
    """All the points of a prediction, laid out as ``(time, *space)`` and sorted by time.

    Usually every time has the same places. Then ``points.sites`` is ``(1, *space)``,
    and ``points.places`` is ``(1, *space, coordinate)``. If each time has a place of
    its own, they are ``(time, 1)`` and ``(time, 1, coordinate)``. ``points.times`` is
    ``(time,)``.
    """

    points: Points
    #: The baseline's design matrix, with a row for each time; None without a baseline.
    design: DesignMatrix | None
    #: ``(replicate, *points.sites.shape)``: False where the result is to be left NaN.
    wanted: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape ``(time, *space)`` of one predicted field."""
        return len(self.points.times), *self.points.sites.shape[1:]


def predict(
    source: Source,
    predictor: Predictor,
    targets: Targets,
    dtype: np.dtype[Any],
    progress: Progress,
) -> AnyArray:
    """Predict at all the targets, giving ``(row, replicate, time, *space)``.

    The rows are the variables' means, then their standard errors, then the latent
    fields. The result is a dask array if the source is lazy.
    """
    maker, p = predictor.maker, len(source.values)
    replicates, rows = source.shape[0], 2 * p + predictor.model.mixture.rank
    if replicates * math.prod(targets.shape) * p >= LARGE:
        predictor = replace(predictor, model=replace(predictor.model, large=True))
    stretches = maker.domain.nearest_entries(targets.points.times) // maker.length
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
    data, shared = maker.stretches(source), _Request(predictor, targets, dtype)
    if result is not None:
        data.compute(tasks, shared, progress)
        return result
    lengths = (tuple(x.stop - x.start for x in cuts) for cuts in (runs, strips))
    chunks = (rows,), (1,) * replicates, *lengths, *((n,) for n in targets.shape[2:])
    return data.lazily(tasks, shared, chunks, dtype)


def _cuts(
    stretches: Array, space: tuple[int, ...], most: int
) -> tuple[list[slice], list[slice]]:
    """Cut the targets into tasks of about ``most`` points; return the runs and the strips.

    A run is a slice of the times, and a strip is a slice of the first space axis.
    ``stretches``, ``(time,)``, says which stretch each time lies in, and no run spans
    two.
    """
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
    """What all the tasks of one prediction share."""

    predictor: Predictor
    targets: Targets
    dtype: np.dtype[Any]


def _work(
    run: slice, strip: slice, out: Array | None, shared: _Request, window: Window
) -> Array | None:
    """Predict one run and strip of the targets, as ``(row, 1, time, *space)``.

    The result is written into ``out`` if that is given, and otherwise returned.
    """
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


def sites_with_values(source: Source, progress: Progress) -> Bools:
    """Find, in one pass, the sites that ever have a value: ``(replicate, *space)``."""
    job = Job(partial(_with_values, (source.shape[0], *source.shape[2:])))
    return reduce(source, job, progress)


def _with_values(shape: tuple[int, ...], chunk: HaloChunk) -> Bools:
    """Return one chunk's part of :func:`sites_with_values`, whose shape is ``shape``."""
    replicates, _, *box = chunk.core.index
    seen = np.zeros(shape, dtype=bool)
    known = [np.isfinite(x).any(axis=TIME) for x in chunk.core.values]
    seen[np.ix_(replicates, *box)] = np.any(known, axis=0)
    return seen

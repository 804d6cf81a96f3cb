"""Splitting a prediction into tasks, which run at once unless the data are lazy."""

import itertools
import math
from collections.abc import Sequence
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
from xsbss._geostat.predictor import Predictor, Query
from xsbss._geostat.search.domain import Points
from xsbss._geostat.windows import Window
from xsbss._typing import Array, Bools, Ints

#: The number of values that one task predicts. In memory, this is a few seconds' work,
#: so that the progress bar moves. For a lazy result, it is a chunk that outweighs
#: dask's overhead.
TASK_VALUES, LAZY_TASK_VALUES = 2**18, 2**21
#: The most values that one task returns. It limits the tasks that make many draws.
_MOST_OUTPUT = 2**23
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
    #: False where a missing value is to stay missing. Like each array of ``given``, it
    #: broadcasts to ``(replicate, time, *space)``.
    wanted: Bools | None = None
    #: For each variable: values that the user gave for the points, or NaN.
    given: Sequence[Array] | None = None

    @property
    def sites(self) -> Ints:
        """The distinct sites at which anything is wanted, with -1 for new places."""
        sites = self.points.sites
        if self.wanted is not None:
            wanted = self.wanted.any(axis=0)
            wanted = wanted.any(axis=0, keepdims=True) if len(sites) == 1 else wanted
            sites = sites[np.broadcast_to(wanted, sites.shape)]
        return np.unique(sites)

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

    The rows are the ``predictor``'s. The result is a dask array if the source is lazy.
    """
    maker, p = predictor.maker, len(source.values)
    replicates, rows = source.shape[0], predictor.n_rows
    if replicates * math.prod(targets.shape) * p >= LARGE:
        predictor = replace(predictor, model=replace(predictor.model, large=True))
    stretches = maker.domain.nearest_entries(targets.points.times) // maker.length
    most = (LAZY_TASK_VALUES if source.is_lazy else TASK_VALUES) // p
    most = max(min(most, _MOST_OUTPUT // rows), 1)
    bands = maker.bands(targets.points.places, targets.points.sites)
    runs, strips = _cuts(stretches, targets.shape[1:], most)
    result = (
        None if source.is_lazy else np.empty((rows, replicates, *targets.shape), dtype)
    )
    tasks = []
    for replicate, run, strip in itertools.product(range(replicates), runs, strips):
        out = None if result is None else result[:, replicate, None, run, strip]
        own = bands[run if len(bands) > 1 else slice(None), strip].ravel()
        at = [
            (replicate, int(stretches[run.start]), int(x))
            for x in np.flatnonzero(np.bincount(own))
        ]
        tasks.append((at, partial(_work, run, strip, out)))
    data, shared = maker.stretches(source), _Request(predictor, targets, bands, dtype)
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
    #: The band of each of the targets' places.
    bands: Ints
    dtype: np.dtype[Any]


def _work(
    run: slice, strip: slice, out: Array | None, shared: _Request, *windows: Window
) -> Array | None:
    """Predict one run and strip of the targets, as ``(row, 1, time, *space)``.

    There is a window for each band that the points lie in. The result is written into ``out``
    if that is given, and otherwise returned.
    """
    targets, predictor = shared.targets, shared.predictor.on(windows[0].replicate)
    places, times, sites = targets.points
    shape = (run.stop - run.start, *sites[:, strip].shape[1:])

    def flat(array: Array) -> Array:
        """Select this task's points from an array that broadcasts to ``(time, *space)``."""
        whole = np.broadcast_to(array, targets.shape + array.shape[len(shape) :])
        return whole[run, strip].reshape(math.prod(shape), *whole.shape[len(shape) :])

    def own(array: Array) -> Array:
        return flat(array[windows[0].replicate if len(array) > 1 else 0])

    entries = np.arange(run.start, run.stop).repeat(math.prod(shape[1:]))
    query = Query(
        Points(flat(places), times[entries], flat(sites)),
        targets.design and targets.design.at(entries),
        np.ones(len(entries), bool) if targets.wanted is None else own(targets.wanted),
        None
        if targets.given is None
        else np.array([own(x) for x in targets.given], float),
    )
    if len(windows) == 1:
        found = predictor(windows[0], query)
    else:
        bands, found = flat(shared.bands), np.empty((predictor.n_rows, len(entries)))
        for band, window in zip(np.unique(bands), windows, strict=True):
            at = np.flatnonzero(bands == band)
            found[:, at] = predictor(window, query.some(at))
    found = found.reshape(len(found), 1, *shape)
    if out is None:
        return found.astype(shared.dtype)
    out[...] = found
    return None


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

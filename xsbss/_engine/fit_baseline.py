"""Fitting a baseline at every site, in memory that does not grow with the map."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._baseline.design_matrix import DesignMatrix, as_series, from_series
from xsbss._baseline.normal_equations import (
    EMPTY,
    FULL,
    NormalEquations,
    values_per_site,
)
from xsbss._engine.backend import compiled_loops, or_numpy, worth_compiling
from xsbss._engine.running.progress import Progress
from xsbss._engine.series import SeriesJob, reduce_series
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._indexing import as_slice
from xsbss._typing import Array, Floats, Ints

#: The limit on a site's leverage outside the period: the variance of its fitted smooth
#: terms there, for white noise of variance 1. Where even a site without gaps has a
#: leverage above 1, the limit is this multiple of that. A site beyond the limit gets no
#: baseline, since its extrapolation error would swamp the fit.
_MOST_LEVERAGE = 10

#: A user is told if more than this share of the sites or samples gets no baseline.
MANY_LOST = 0.05


class SiteCounts(NamedTuple):
    """For each variable, how many sites could and could not be given a baseline."""

    #: ``(variable,)``: the number of sites with any value in the period.
    seen: Ints
    #: ``(variable,)``: how many of the sites seen have too few values for a baseline.
    lost: Ints


def fit_baseline(
    values: Sequence[AnyArray], design: DesignMatrix, progress: Progress
) -> tuple[Baseline, SiteCounts]:
    """Fit a baseline to each variable ``(replicate, time, *space)``, by least squares.

    This takes one pass over the period, and uses each variable's own finite values.
    Return the baseline, whose coefficients are NaN where the data do not determine
    them, and the counts of the sites that were seen and lost.
    """
    times = np.flatnonzero(design.in_period)
    sources = [Source.of_arrays([x[:, as_slice(times)]]) for x in values]
    work = partial(_sums, design.at(times), worth_compiling(values))
    finish = partial(_solve, design)
    job = SeriesJob(work, finish, values_per_site(design, 1), design.n_columns)
    replicates, _, *space = values[0].shape
    coefficients = [np.empty((replicates, design.n_columns, *space)) for _ in values]
    counts = np.zeros((len(values), 2), dtype=np.int64)
    for i, (pool, *box), (beta, sites) in reduce_series(sources, job, progress):
        part = coefficients[i][pool, :, *box]
        part[...] = from_series(beta, part.shape)
        counts[i] += sites
    return Baseline.of_coefficients(design, coefficients), SiteCounts(*counts.T)


def _sums(design: DesignMatrix, compile: bool, chunk: Chunk) -> NormalEquations:
    """Return the normal equations of a chunk that holds a single variable."""
    series = as_series(chunk.values[0], len(chunk.shape))
    loops = compiled_loops() if compile else None
    return normal_equations(design.at(chunk.index[TIME]), [series], loops)


def normal_equations(
    design: DesignMatrix, rows: Sequence[Array], loops: ModuleType | None
) -> NormalEquations:
    """Call :meth:`NormalEquations.of` with the compiled ``loops``, or else without."""
    if loops:
        with or_numpy():
            return NormalEquations.of(design, rows, loops)
    return NormalEquations.of(design, rows)


def _solve(
    design: DesignMatrix, sums: NormalEquations
) -> tuple[Floats, tuple[int, int]]:
    """Solve the normal equations of a strip of sites.

    Return the coefficients ``(column, site)``, and the numbers of sites seen and lost.
    """
    (moments,), projection = sums.completed(design)
    sound = np.ones(projection.counts.shape[1], dtype=bool)
    if design.n_terms:
        leverage = projection.leverage_outside()
        sound = leverage <= _MOST_LEVERAGE * max(leverage[FULL], 1)
        sound &= projection.determines_terms
    same = (sums.patterns == sums.patterns[0]).all()
    patterns = sums.patterns[:1] if same else sums.patterns
    own = projection.at(patterns)
    beta = own.coefficients(moments)
    np.copyto(beta[: design.size], np.nan, where=own.counts == 0)
    np.copyto(beta, np.nan, where=~sound[patterns])
    seen = sums.patterns != EMPTY
    return beta, (seen.sum(), (seen & ~sound[sums.patterns]).sum())

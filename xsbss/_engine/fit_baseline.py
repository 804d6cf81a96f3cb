"""Fitting a baseline at every site, in memory that does not grow with the map."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xsbss._baseline.design_matrix import Baseline, as_series, from_series
from xsbss._baseline.normal_equations import (
    EMPTY,
    FULL,
    NormalEquations,
    values_per_site,
)
from xsbss._engine.backend import worth_compiling
from xsbss._engine.execute import Progress
from xsbss._engine.series import SeriesJob, reduce_series
from xsbss._engine.source import AnyArray, Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._indexing import as_slice
from xsbss._typing import Floats, Ints

#: Outside the period, a site's baseline may have this many times the variance of the
#: data themselves, or of the baseline of a site without gaps. More would swamp the fit.
_MOST_LEVERAGE = 10

#: A user is told if more than this share of the sites or samples gets no baseline.
MANY_LOST = 0.05


class Fitted(NamedTuple):
    """A baseline's coefficients, and where the data were too few for them."""

    #: For each variable, ``(replicate, column, *space)``; NaN where undetermined.
    coefficients: list[Floats]
    #: For each variable, the sites with values in the period, and those with too few.
    seen: Ints
    lost: Ints


def fit_baseline(
    values: Sequence[AnyArray], baseline: Baseline, progress: Progress
) -> Fitted:
    """Make one pass over the period. Each variable is fitted over its own finite values."""
    times = np.flatnonzero(baseline.in_period)
    sources = [Source.of_arrays([x[:, as_slice(times)]]) for x in values]
    work = partial(_sums, baseline.at(times), worth_compiling(values))
    finish = partial(_solve, baseline)
    job = SeriesJob(work, finish, values_per_site(baseline, 1), 1 + baseline.n_terms)
    replicates, _, *space = values[0].shape
    coefficients = [np.empty((replicates, baseline.n_columns, *space)) for _ in values]
    counts = np.zeros((len(values), 2), dtype=np.int64)
    for i, (pool, *box), (beta, sites) in reduce_series(sources, job, progress):
        part = coefficients[i][pool, :, *box]
        part[...] = from_series(beta, part.shape)
        counts[i] += sites
    return Fitted(coefficients, *counts.T)


def _sums(baseline: Baseline, compile: bool, chunk: Chunk) -> NormalEquations:
    series = as_series(chunk.values[0], len(chunk.shape))
    return NormalEquations.of(baseline.at(chunk.index[TIME]), [series], compile)


def _solve(baseline: Baseline, sums: NormalEquations) -> tuple[Floats, tuple[int, int]]:
    (moments,), projection = sums.completed(baseline)
    sound = np.ones(projection.counts.shape[1], dtype=bool)
    if baseline.n_terms:
        leverage = projection.leverage_outside()
        sound = leverage <= _MOST_LEVERAGE * max(leverage[FULL], 1)
        sound &= projection.determines_terms
    same = (sums.patterns == sums.patterns[0]).all()
    patterns = sums.patterns[:1] if same else sums.patterns
    own = projection.at(patterns)
    beta = own.coefficients(moments)
    np.copyto(beta[: baseline.size], np.nan, where=own.counts == 0)
    np.copyto(beta, np.nan, where=~sound[patterns])
    seen = sums.patterns != EMPTY
    return beta, (seen.sum(), (seen & ~sound[sums.patterns]).sum())

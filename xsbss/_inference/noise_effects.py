"""How subtracting a baseline changes the null distribution of the tests for signals.

The residuals of white noise are correlated in time, which biases each kernel's sum and
changes its variance. The bias is summed exactly. The variances are traces of large
matrices, which are estimated from vectors of random signs (Hutchinson's estimator).

Variables with gaps of their own had their baselines fitted over different samples, so
the baseline is first fitted again, over the complete samples (docs/methods.md,
"Anomalies").
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._baseline.design_matrix import DesignMatrix, as_series, from_series
from xsbss._baseline.normal_equations import NormalEquations, values_per_site
from xsbss._engine.fit_baseline import normal_equations
from xsbss._engine.graph import Job, add, reduce
from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.probes.white_noise import total_bias
from xsbss._engine.products import cross
from xsbss._engine.running.progress import Progress
from xsbss._engine.series import SeriesJob, reduce_series
from xsbss._engine.source import Chunk, Source
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import KernelOperator, Terms
from xsbss._indexing import outer, series_at, spread_over
from xsbss._inference.signs import MOST_VECTORS, Signs
from xsbss._messages import Message
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints

#: Traces are estimated from about this many random signs, to well within 1%.
_SIGNS = 400_000
#: The most baseline coefficients at the fixed sample of sites. That sample gives the
#: baseline's correction to the traces, which is too small to need every site.
COEFFICIENTS = 2**19


@dataclass(frozen=True, eq=False)
class BaselineEffects:
    """The components' sums after the baseline is refitted, and white noise's moments."""

    #: The sums of the components' residuals from the refitted baseline.
    sums: Sums
    #: ``(kernel,)``: the expected ``Σ f uᵢ uⱼ`` for the residuals of white noise,
    #: scaled to variance 1.
    bias: Floats
    #: ``(kernel, kernel)``: the kernels' Gram matrix, which is half the covariance of
    #: those sums after whitening.
    gram: Floats


def noise_effects(
    source: Source,
    design: DesignMatrix,
    unmixing: Floats,
    center: Floats,
    operators: Sequence[KernelOperator],
    summation: Summation,
    n_samples: int,
    check: Callable[[float, Floats], None],
    progress: Progress,
) -> BaselineEffects:
    """Find a baseline's effects in two passes: one refits it, and one sums the residuals.

    ``unmixing``, ``(component, variable)``, and ``center``, ``(variable,)``, are the
    fit's. Between the passes, ``check`` is given the number of complete samples and the
    components' means, so that it can refuse the wrong data.
    """
    vectors = min(math.ceil(_SIGNS / n_samples), MOST_VECTORS)
    signs = Signs(source.shape, vectors)
    coefficients, mean, count = _fit_again(
        source, design, center, signs, progress.of("Site means")
    )
    check(count, unmixing @ mean)

    sites = math.prod(source.shape) // len(source.time)
    sample = spread_over(sites, COEFFICIENTS // design.n_columns)
    gapless = count == math.prod(source.shape)
    work = _ResidualSums(summation, operators, design, signs, sample, gapless)
    job = Job(work, summation.summand.terms + work.terms)
    again = replace(source, baseline=Baseline.of_coefficients(design, coefficients))
    block_sums, bias, squares, sampled = reduce(again, job, progress.of("Testing"))
    assert block_sums is not None
    sums = block_sums.total().mapped(unmixing)

    variance = 1 + bias[0] / sums.weight
    if not variance > 1e-9:
        raise ValueError(
            Message(
                "No site has more complete samples than {anomalies=} fits to them, so "
                "nothing is left to test. Use coarser groups."
            )
        )
    bias = bias[1:] / variance
    traces = sampled.traces(design, squares) / vectors
    # Whitening takes away the part of each sum that follows the variance.
    whiten = np.column_stack([-bias / sums.weight, np.eye(len(bias))])
    return BaselineEffects(sums, bias, whiten @ traces @ whiten.T / variance**2)


def _fit_again(
    source: Source,
    design: DesignMatrix,
    center: Floats,
    signs: Signs,
    progress: Progress,
) -> tuple[list[Floats], Floats, float]:
    """Fit the baseline to the variables and the random signs, over the complete samples.

    Returns the coefficients, the variables' mean about ``center``, and the number of
    complete samples.

    The coefficients are one array ``(replicate, column, *space)`` for each variable,
    then for each vector of signs, and then for each series of
    :meth:`Projection.factors`. The last are negated, so that subtracting them as a
    baseline from zeros gives the series.
    """
    p, size = len(center), design.size
    shape = source.shape[0], design.n_columns, *source.shape[2:]
    coefficients = np.empty((p + signs.vectors + 1 + design.n_terms, *shape))
    work = partial(_complete_sums, design, center, signs)
    sizes = values_per_site(design, p + signs.vectors), design.n_columns
    job, totals = SeriesJob(work, partial(_solve, design), *sizes), np.zeros(p + 2)
    for _, (pool, *box), (beta, sums) in reduce_series([source], job, progress):
        part = coefficients[:, pool, :, *box]
        part[...] = from_series(beta, part.shape[1:])
        totals += sums
    if source.baseline is not None:
        # Add the fit's own baseline, so that the tasks need to carry only one.
        for i, beta in enumerate(coefficients[:p]):
            beta[:, :size] += source.baseline.levels[0].arrays[i]
            beta[:, size:] += source.baseline.slopes.arrays[i]
    return list(coefficients), totals[:p] / (totals[p] or 1), totals[-1]


def _complete_sums(
    design: DesignMatrix, center: Floats, signs: Signs, chunk: Chunk
) -> tuple[NormalEquations, Floats]:
    """Return a chunk's normal equations and its totals, both over the complete samples.

    The equations have a row for each variable and each vector of signs. The totals are
    each variable's weighted sum about ``center``, the sum of weights, and the count.
    """
    samples = chunk.mapped(np.eye(len(center)), center)
    complete = np.isfinite(samples[0])
    rows = *samples, *signs.of(chunk, complete)
    series = [as_series(row, row.ndim) for row in rows]
    equations = normal_equations(design.at(chunk.index[TIME]), series, chunk.compiled)
    weights = (chunk.sample_weights() * complete).ravel()
    if not complete.all():  # Masking bits is several times faster than assigning.
        samples.view(np.int64)[...] &= -complete.astype(np.int64)
    sums = samples.reshape(len(center), -1) @ weights
    return equations, np.array([*sums, weights.sum(), np.count_nonzero(complete)])


def _solve(
    design: DesignMatrix, sums: tuple[NormalEquations, Floats]
) -> tuple[Floats, Floats]:
    """Solve the merged results of :func:`_complete_sums` for some sites.

    Returns the coefficients ``(row, column, site)``, with the rows that
    :func:`_fit_again` lists, and the totals unchanged.
    """
    equations, totals = sums
    moments, projection = equations.completed(design)
    beta = projection.at(equations.patterns).coefficients(moments)
    return np.concatenate(
        [beta, -projection.factors()[..., equations.patterns]]
    ), totals


@dataclass(frozen=True, eq=False)
class _Sampled:
    """Sums at the fixed sample of sites, for the baseline's correction to the traces.

    They are sums of the signs' residuals, and of each kernel applied to those residuals.
    """

    #: The sum of squares of the signs' residuals, by which the sample is scaled up.
    squares: float
    #: The normal equations over the times inside the period, and over those outside it.
    #: There is a pair for each chunk's sites, keyed by the first sampled site's number.
    equations: dict[int, tuple[NormalEquations, NormalEquations]]

    def __add__(self, other: _Sampled) -> _Sampled:
        ours, theirs = self.equations, other.equations
        merged = {key: add(ours.get(key), theirs.get(key)) for key in ours | theirs}
        return _Sampled(self.squares + other.squares, merged)

    def traces(self, design: DesignMatrix, squares: Floats) -> Floats:
        """Return ``Σ (Rᵀ A R e)ᵀ (Rᵀ B R e)`` over the vectors of signs e.

        R = I - H takes residuals, and A and B each run over the identity and the
        kernels. ``squares`` is the same sum without the two leading Rᵀ, over all the
        sites. It and the result are ``(1 + kernels, 1 + kernels)``. Each vector's term
        is Hutchinson's estimate of ``tr(R Rᵀ A R Rᵀ B)``.
        """
        change = np.zeros_like(squares)
        for inside, outside in self.equations.values():
            projection = inside.completed(design)[1].at(inside.patterns)
            for sign, equations in (-1, inside), (+1, outside):
                whitened = projection.whitened(equations.completed(design)[0])
                flat = whitened.reshape(len(squares), -1)
                change += sign * flat @ flat.T
        return np.asarray(squares + change * squares[0, 0] / (self.squares or 1))


@dataclass(frozen=True, eq=False)
class _ResidualSums:
    """The second pass's work on one chunk: the sums of the residuals and of the signs.

    The chunk's baseline must have all the rows that :func:`_fit_again` returns.
    """

    summation: Summation
    operators: Sequence[KernelOperator]
    design: DesignMatrix
    signs: Signs
    #: The fixed sample of sites, as flat indices into ``(replicate, *space)``.
    sample: Ints
    #: Whether every sample of the source is complete.
    gapless: bool

    @property
    def terms(self) -> Terms:
        return tuple(term for f in self.operators for term in f.terms)

    def __call__(
        self, chunk: HaloChunk
    ) -> tuple[BlockSums | None, Floats, Floats, _Sampled]:
        """Sum one chunk.

        Returns four items:

        - the sums of the variables' residuals;
        - ``(1 + kernels,)``: what the baseline adds to the sums of white noise;
        - the chunk's part of the ``squares`` that :meth:`_Sampled.traces` takes;
        - the sums at the chunk's sampled sites.
        """
        core, size = chunk.core, len(self.operators) + 1
        replicates, times, *box = core.index
        sites = np.intersect1d(
            self.sample, self._flat(replicates, *box), assume_unique=True
        )
        picked = np.zeros((size * self.signs.vectors, len(times), len(sites)))
        bias, squares = np.zeros(size), np.zeros((size, size))
        others, scratch = chunk.transformed(self._noise), Scratch()
        for tile in others.tiles(self.terms, np.zeros(len(others.core.values))):
            bias += total_bias(tile, self.operators, self.design)
            tile.weigh()
            own = self._flat(np.array([tile.replicate]), *tile.index[1:])
            slots = np.flatnonzero(np.isin(own, sites, kind="table"))
            places = sites.searchsorted(own[slots])
            for piece in tile.pieces(len(picked)):
                applied = self._applied(piece, scratch).reshape(size, -1)
                squares += cross(applied, applied)
                series = applied.reshape(len(picked), len(piece.times), -1)
                picked[:, *outer([piece.times - times[0], places])] = series.take(
                    slots, -1
                )
        sampled = self._sampled(others.core, sites, picked)
        return self.summation(chunk), bias, squares, sampled

    def _applied(self, piece: Tile, scratch: Scratch) -> Floats:
        """Return the signs' residuals, then each kernel applied to them, with 0 at gaps.

        The shape is ``(1 + kernels, vector, time, *space)``.
        """
        signs, present = piece.with_rows(piece.u[: self.signs.vectors]), piece.own[-1]
        applied = scratch((1 + len(self.operators), *signs.own.shape))
        np.multiply(signs.own, present, out=applied[0])
        for out, f in zip(applied[1:], self.operators, strict=True):
            np.multiply(signs.neighbours(f.terms, reuse=True), present, out=out)
        return applied

    def _noise(self, chunk: Chunk) -> Chunk:
        """Replace a chunk's variables by the random signs and by rows of zeros.

        Once the baseline is subtracted, these become the signs' residuals and the
        series of :meth:`Projection.factors`. The signs are NaN at incomplete samples.
        """
        assert chunk.baseline is not None
        signs = self.signs.of(
            chunk, np.ones(1, bool) if self.gapless else chunk.complete()
        )
        zero = np.broadcast_to(np.zeros(chunk.shape[-1]), chunk.shape)
        zeros = [zero] * (1 + self.design.n_terms)
        baseline = chunk.baseline.of_rows(slice(len(chunk.values), None))
        return replace(chunk, values=[*signs, *zeros], baseline=baseline)

    def _flat(self, *index: Ints) -> Ints:
        """Return the numbers of the sites in an outer product of ``(replicate, *space)``.

        The numbers are flat indices, like those in ``sample``. An empty slot gets -1.
        """
        shape, grid = (self.signs.shape[0], *self.signs.shape[2:]), np.ix_(*index)
        empty = np.any(np.broadcast_arrays(*(i < 0 for i in grid)), axis=0)
        return np.where(empty, -1, np.ravel_multi_index(grid, shape, "clip")).ravel()

    def _sampled(self, core: Chunk, sites: Ints, picked: Floats) -> _Sampled:
        """Sum the normal equations at a chunk's sampled sites.

        ``picked`` holds the rows of :meth:`_applied` at ``sites``, as
        ``((1 + kernels) * vectors, time, site)``. Gaps are marked in it in place.
        """
        if not len(sites):
            return _Sampled(0.0, {})
        shape = self.signs.shape[0], *self.signs.shape[2:]
        _, within = SiteSample(np.unravel_index(sites, shape)).in_chunk(core)
        squares = float((picked[: self.signs.vectors] ** 2).sum())
        picked[0][~np.isfinite(series_at(core.values[0], within))] = np.nan
        inside = self.design.at(core.index[TIME])
        outside = replace(inside, in_period=~inside.in_period)
        both = [
            normal_equations(x, list(picked), core.compiled) for x in (inside, outside)
        ]
        return _Sampled(squares, {int(sites[0]): (both[0], both[1])})

"""The statistic's distribution under fresh noise.

This is Algorithm 1 of Muehlmann and others (2024), but blocks are resampled before the
noise is drawn. The other way round, a block drawn twice would repeat its noise, and
inflate the distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix, as_series, from_series
from xsbss._baseline.projection import Projection
from xsbss._engine.graph import Job, in_batches, reduce, spread
from xsbss._engine.probes.white_noise import bias_by_site
from xsbss._engine.scatter import Scatter
from xsbss._engine.source import Chunk
from xsbss._engine.summation import Summation
from xsbss._engine.sums import Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import Axis
from xsbss._geometry.operator import KernelOperator
from xsbss._indexing import outer
from xsbss._inference.inputs import InferenceInput
from xsbss._inference.moving_blocks import Scheme
from xsbss._inference.statistic import statistics, unbiased
from xsbss._messages import Message
from xsbss._methods.joint_diagonalisation import RESAMPLE_TOLERANCE
from xsbss._methods.problem import Problem
from xsbss._typing import Bools, Floats, Ints

#: The most latent values, complete or not, that are held in memory: 200 MB.
MOST_VALUES = 25_000_000

#: Resamples share a sweep over the domain, whose fixed cost rules on small data. The
#: products grow as the square of the rows, so up to so many; and up to 64 MB.
_ROWS = 32
_VALUES = 2**23
#: Small data make this many tasks: enough for a laptop's cores.
_TASKS = 8


def refuse_too_large(inputs: InferenceInput) -> None:
    """Raise if the latent fields would not fit within the limit."""
    size = inputs.problem.rank * math.prod(inputs.problem.source.shape)
    if size > MOST_VALUES:
        raise ValueError(
            Message(
                "The resampling tests hold the latent fields in memory, up to {most:,} "
                "values, but these have {size:,}. Use {method='asymptotic'}, which is "
                "accurate at this size.",
                most=MOST_VALUES,
                size=size,
            )
        )


def load_latent(
    inputs: InferenceInput, change: Floats, design: DesignMatrix | None
) -> Latent:
    """Make one pass for ``change`` times the fit's components."""
    problem, source = inputs.problem, inputs.problem.source
    job = Job(_keep, transform=inputs.solution.to_latent)
    values, weights = np.empty((problem.rank, *source.shape)), np.empty(source.shape)
    for chunk in reduce(source, job, problem.progress.of("Loading")):
        values[:, *outer(chunk.index)] = chunk.values
        weights[outer(chunk.index)] = chunk.sample_weights()
    valid = np.isfinite(values[0])
    values[:, ~valid], weights[~valid] = 0, 0
    means = np.tensordot(values, weights, weights.ndim) / weights.sum()
    inputs.check_data(valid.sum(), means)
    samples = (
        valid,
        None if source.weights is None else weights,
        source.time,
        source.space,
    )
    latent = Latent(values, *samples, design, problem.operators, problem.scatter)
    return replace(latent, values=latent.centred(np.tensordot(change, values, 1)))


def null_distribution(work: Resampler, count: int, problem: Problem) -> Floats:
    """Return the statistic of ``count`` resamples. Each has a generator of its own."""
    small = work.fields.values.size <= _VALUES / _ROWS
    per_task = work.batch * (math.ceil(count / _TASKS / work.batch) if small else 1)
    items = in_batches(count, per_task)
    progress = problem.progress.of(f"Resampling, q={work.q}")
    return spread(work, items, progress, problem.source.is_lazy)


def _keep(chunk: HaloChunk) -> list[Chunk]:
    return [chunk.core]


@dataclass(frozen=True, eq=False)
class Latent:
    """The latent fields in memory, in the order of testing; 0 where incomplete."""

    values: Floats
    valid: Bools
    weights: Floats | None
    time: Axis
    space: tuple[Axis, ...]
    design: DesignMatrix | None
    operators: Sequence[KernelOperator]
    scatter: Scatter

    @cached_property
    def mass(self) -> Floats:
        """The weight of each sample; 0 if it is incomplete."""
        return self.valid.astype(float) if self.weights is None else self.weights

    @cached_property
    def _projection(self) -> Projection:
        assert self.design is not None
        present = as_series(self.valid, self.valid.ndim)
        return Projection.of(self.design, self.design.gram(present))

    def centred(self, rows: Floats, sites: Ints | slice = slice(None)) -> Floats:
        """Centre rows, which lie on these entries of the last axis, as the data were."""
        valid, mass = self.valid[..., sites], self.mass[..., sites]
        rows = rows * valid
        if self.design is not None:
            numbers = np.arange(self.valid[:, 0].size).reshape(self.valid[:, 0].shape)
            projection = self._projection.at(numbers[..., sites].ravel())
            residuals = projection.residuals(as_series(rows, valid.ndim))
            rows = from_series(residuals, valid.shape)
        mean = np.tensordot(rows, mass, mass.ndim) / mass.sum()
        return np.asarray((rows - mean.reshape(-1, *[1] * mass.ndim)) * valid)

    def chunk(self, rows: Floats) -> HaloChunk:
        """Return rows on the samples as one chunk."""
        values = [np.where(self.valid, rows[0], np.nan), *rows[1:]]
        return HaloChunk(Chunk.whole(values, self.weights), (), self.time, self.space)

    def sums(self, operators: Sequence[KernelOperator], rows: Floats) -> Sums:
        """Return the sums of rows about 0."""
        summand = self.scatter.summand(self.space, operators, fold=True)
        found = Summation(summand)(self.chunk(rows))
        assert found is not None
        return found.total().about(np.zeros(len(rows)))

    @cached_property
    def bias(self) -> Floats:
        """``(1 + kernels, last axis)``: what centring adds to the sums of unit noise."""
        shape = (1 + len(self.operators), self.valid.shape[-1])
        if self.design is None:
            return np.zeros(shape)
        valid, mass = (as_series(x, x.ndim) for x in (self.valid, self.mass))
        bias = bias_by_site(self._projection, valid, mass, self.time, self.operators)
        return np.asarray(bias.reshape(shape[0], -1, shape[1]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Resampler:
    """Computes the statistics of a range of resamples."""

    fields: Latent
    q: int
    method: str
    scheme: Scheme
    seed: int
    #: The noise is drawn evenly. Real noise has so many times the variance in each matrix.
    factors: Floats

    @property
    def _fixed(self) -> int:
        """How many leading rows are the same in every resample."""
        return 0 if self.scheme.moving or self.scheme.scattered else self.q

    @property
    def batch(self) -> int:
        """How many resamples share a sweep."""
        rows = min(_ROWS, _VALUES // self.fields.valid.size) - self._fixed
        return max(rows // (len(self.fields.values) - self._fixed), 1)

    def __call__(self, resamples: range) -> Floats:
        fields = self.fields
        starts = range(0, len(resamples), self.batch)
        parts = [self._sums(resamples[i : i + self.batch]) for i in starts]
        products, norms, count, copies = map(np.concatenate, zip(*parts, strict=True))
        sums = Sums(np.zeros((len(count), len(fields.values))), products, norms, count)
        bias = copies @ fields.bias.T
        bias = bias[:, 1:] / (1 + bias[:, :1] / sums.weight[:, None])
        divisors = fields.scatter.divisors(sums)
        bias /= np.where(divisors > 0, divisors, np.inf)
        covariance, local = fields.scatter.matrices(sums)
        solution = unbiased(covariance, local, bias, RESAMPLE_TOLERANCE)
        widened = solution.diagonalised * np.sqrt(self.factors)[:, None, None]
        return statistics(widened, count, self.q)

    def _sums(self, resamples: range) -> tuple[Floats, Floats, Floats, Ints]:
        """Stack the resamples' rows, sum them in one sweep, and pick the sums apart."""
        fields, fixed, p = self.fields, self._fixed, len(self.fields.values)
        rows, own, copies = zip(*map(self._draw, resamples), strict=True)
        stacked = np.concatenate([fields.values[:fixed], *rows])
        sums = fields.sums(fields.operators, stacked)
        varying = np.arange(fixed, p) + (p - fixed) * np.arange(len(rows))[:, None]
        picks = [np.r_[:fixed, pick, -1] for pick in varying]
        products = np.array([sums.products[:, pick[:, None], pick] for pick in picks])
        norms = np.tile(sums.norms, (len(rows), 1))
        count = np.full(len(rows), sums.count)
        if self.scheme.scattered:
            # A site's copies were added into one row; they count apart in n and Σ f².
            products[:, 0] = own
            products[:, 1:, -1] = products[:, 1:, :, -1] = 0
            drawn = np.array([fields.valid * times for times in copies])
            count = drawn.reshape(len(rows), -1).sum(axis=1).astype(float)
            squared = [KernelOperator(f.squared or f.terms) for f in fields.operators]
            squares = fields.sums(squared, drawn * np.sqrt(fields.mass)).products
            norms = np.einsum("kii->ik", squares[1:, :-1, :-1])
        return products, norms, count, np.array(copies)

    def _draw(self, resample: int) -> tuple[Floats, Floats | None, Ints]:
        """Return a resample's rows, any sums over i = j, and each site's copies."""
        fields, q = self.fields, self.q
        rng = np.random.default_rng([self.seed, q, resample])
        signal = fields.values[self._fixed : q]
        if self.scheme.moving:
            source = self.scheme.moving.draw(rng)
            # Where the block has a gap, the site keeps its own value.
            arrives = (source >= 0) & fields.valid.ravel()[source]
            moved = signal.reshape(q, fields.valid.size)[:, source]
            signal = np.where(arrives, moved, signal)
        length = fields.valid.shape[-1]
        if not self.scheme.scattered:
            rows = np.concatenate([signal, self._noise(rng, length)])
            return fields.centred(rows), None, np.ones(length, dtype=np.int64)

        copies = self.scheme.scattered.draw(rng)
        sites = np.repeat(np.arange(length), copies)
        if (fields.mass[..., sites] > 0).sum() < len(fields.values) + 2:
            raise ValueError(
                "A resample of these blocks is all but empty. Use smaller ones."
            )
        rows = np.concatenate([signal[..., sites], self._noise(rng, len(sites))])
        rows = fields.centred(rows, sites)
        u = np.concatenate([rows, np.ones_like(rows[:1])]).reshape(len(rows) + 1, -1)
        own = u * fields.mass[..., sites].ravel() @ u.T
        added = np.zeros_like(fields.values)
        drawn = np.flatnonzero(copies)
        added[..., drawn] = np.add.reduceat(rows, np.searchsorted(sites, drawn), -1)
        return added, own, copies

    def _noise(self, rng: np.random.Generator, length: int) -> Floats:
        fields = self.fields
        shape = (len(fields.values) - self.q, *fields.valid.shape[:-1], length)
        if self.method == "parametric":
            return rng.standard_normal(shape)
        return np.asarray(rng.choice(self._noise_values, shape))

    @cached_property
    def _noise_values(self) -> Floats:
        return self.fields.values[self.q :, self.fields.valid].ravel()

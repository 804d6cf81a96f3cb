"""The null distribution of the test statistic, by resampling the latent fields.

A resample keeps the first q components, which blocks may rearrange, and replaces the
others by fresh white noise. A *row* is one component's values at all the samples. A
*sweep* sums the products of some rows over the whole domain.

This is Algorithm 1 of Muehlmann and others (2024), but blocks are resampled before the
noise is drawn. The other way round, a block drawn twice would repeat its noise, and
inflate the distribution.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix, as_series, from_series
from xsbss._baseline.projection import Projection
from xsbss._caching import cached_property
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

#: The most rows in one sweep. Resamples share a sweep because its fixed cost dominates
#: on small data, but the products grow as the square of the rows.
_ROWS = 32
#: The most values in the rows of one sweep: 64 MB.
_VALUES = 2**23
#: The resamples of small data are split into about this many tasks: enough for a laptop.
_TASKS = 8


def refuse_too_large(inputs: InferenceInput) -> None:
    """Raise if the latent fields have too many values to be held in memory."""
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
    """Load the latent fields into memory in one pass, and centre them.

    ``change``, ``(component, component)``, maps the fit's components to the ones that
    are tested. ``design`` is the design matrix of the baseline that was subtracted, if
    any.
    """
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
    latent = Latent(
        values=values,
        valid=valid,
        weights=None if source.weights is None else weights,
        time=source.time,
        space=source.space,
        design=design,
        operators=problem.operators,
        scatter=problem.scatter,
    )
    return replace(latent, values=latent.centred(np.tensordot(change, values, 1)))


def null_distribution(work: Resampler, count: int, problem: Problem) -> Floats:
    """Return the statistics of ``count`` resamples, computed in parallel tasks.

    Each resample has a random generator of its own, so the tasks do not affect the draws.
    """
    small = work.fields.values.size <= _VALUES / _ROWS
    per_task = work.batch * (math.ceil(count / _TASKS / work.batch) if small else 1)
    progress = problem.progress.of(f"Resampling, q={work.q}")
    return spread(work, in_batches(count, per_task), progress, problem.source.is_lazy)


def _keep(chunk: HaloChunk) -> list[Chunk]:
    return [chunk.core]


@dataclass(frozen=True, eq=False)
class Latent:
    """The latent fields in memory, with all that is needed to centre and sum rows."""

    #: ``(component, replicate, time, *space)``, in the order of testing, and 0 at
    #: incomplete samples.
    values: Floats
    #: ``(replicate, time, *space)``: which samples are complete.
    valid: Bools
    #: ``(replicate, time, *space)``: the samples' weights; None if the fit had none.
    weights: Floats | None
    time: Axis
    space: tuple[Axis, ...]
    #: The design matrix of the baseline that was subtracted from the data, if any.
    design: DesignMatrix | None
    operators: Sequence[KernelOperator]
    scatter: Scatter

    @cached_property
    def mass(self) -> Floats:
        """The weight of each sample; 0 if it is incomplete."""
        return self.valid.astype(float) if self.weights is None else self.weights

    @cached_property
    def _projection(self) -> Projection:
        """The baseline's least-squares projection at each site, over complete samples."""
        assert self.design is not None
        present = as_series(self.valid, self.valid.ndim)
        return Projection.of(self.design, self.design.gram(present))

    def centred(self, rows: Floats, sites: Ints | slice = slice(None)) -> Floats:
        """Subtract from each row its own baseline, if the data had one, and its mean.

        ``rows`` and the result are ``(row, replicate, time, *space)``. ``sites`` says
        which entries of the last axis of space the rows hold, and may repeat some.
        Incomplete samples come out as 0.
        """
        valid, mass = self.valid[..., sites], self.mass[..., sites]
        rows = rows * valid
        if self.design is not None:
            numbers = np.arange(self.valid[:, 0].size).reshape(self.valid[:, 0].shape)
            projection = self._projection.at(numbers[..., sites].ravel())
            residuals = projection.residuals(as_series(rows, valid.ndim))
            rows = from_series(residuals, valid.shape)
        mean = np.tensordot(rows, mass, mass.ndim) / mass.sum()
        return np.asarray((rows - mean.reshape(-1, *[1] * mass.ndim)) * valid)

    def sums(self, operators: Sequence[KernelOperator], rows: Floats) -> Sums:
        """Sum the products of ``(row, replicate, time, *space)`` in one sweep, about 0."""
        values = [np.where(self.valid, rows[0], np.nan), *rows[1:]]
        chunk = HaloChunk(Chunk.whole(values, self.weights), (), self.time, self.space)
        summand = self.scatter.summand(self.space, operators, fold=True)
        found = Summation(summand)(chunk)
        assert found is not None
        return found.total().about(np.zeros(len(rows)))

    @cached_property
    def bias(self) -> Floats:
        """What subtracting the baseline adds to the sums of white noise of variance 1.

        The shape is ``(1 + kernels, last axis of space)``, and the first row is for the
        sum over i = j. The last axis is kept because a resample may repeat scattered
        sites.
        """
        shape = (1 + len(self.operators), self.valid.shape[-1])
        if self.design is None:
            return np.zeros(shape)
        valid, mass = (as_series(x, x.ndim) for x in (self.valid, self.mass))
        bias = bias_by_site(self._projection, valid, mass, self.time, self.operators)
        return np.asarray(bias.reshape(shape[0], -1, shape[1]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Resampler:
    """A task that draws a range of resamples and returns their test statistics."""

    fields: Latent
    #: The number of signals under the null hypothesis.
    q: int
    #: ``"parametric"`` draws Gaussian noise, and ``"permute"`` draws with replacement
    #: from the values of the components after the first ``q``.
    method: str
    scheme: Scheme
    seed: int
    #: ``(kernel,)``: how far uneven white noise inflates the variance of each kernel's
    #: matrix. The drawn noise is even, so its matrices are scaled up to match.
    factors: Floats

    @property
    def _fixed(self) -> int:
        """The number of leading rows that all resamples share: the signals, unless moved."""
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
        """Draw some resamples, stack their rows, and sum them all in one sweep.

        Returns the ``products``, ``norms`` and ``count`` of a :class:`Sums` with a
        leading axis of resamples, and then ``(resample, last axis of space)``: how
        often each site was drawn.
        """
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
            # The copies of a site were added together for the sweep, but they count as
            # separate samples in the covariance, in n and in Σ f².
            products[:, 0] = own
            products[:, 1:, -1] = products[:, 1:, :, -1] = 0
            drawn = np.array([fields.valid * times for times in copies])
            count = drawn.reshape(len(rows), -1).sum(axis=1).astype(float)
            squared = [KernelOperator(f.squared or f.terms) for f in fields.operators]
            squares = fields.sums(squared, drawn * np.sqrt(fields.mass)).products
            norms = np.einsum("kii->ik", squares[1:, :-1, :-1])
        return products, norms, count, np.array(copies)

    def _draw(self, resample: int) -> tuple[Floats, Floats | None, Ints]:
        """Draw one resample.

        Returns three items:

        - its centred rows ``(row, replicate, time, *space)``, without the rows that all
          resamples share, and with the copies of a site added together;
        - its sums over i = j, ``(p + 1, p + 1)``, if scattered sites were drawn, or None;
        - how often each entry of the last axis of space was drawn.
        """
        fields, q = self.fields, self.q
        rng = np.random.default_rng([self.seed, q, resample])
        signal = fields.values[self._fixed : q]
        if self.scheme.moving:
            source = self.scheme.moving.draw(rng)
            # Where the incoming block has a gap, the site keeps its own value.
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
        """Draw the rows of white noise, with ``length`` entries along the last axis."""
        fields = self.fields
        shape = (len(fields.values) - self.q, *fields.valid.shape[:-1], length)
        if self.method == "parametric":
            return rng.standard_normal(shape)
        return np.asarray(rng.choice(self._noise_values, shape))

    @cached_property
    def _noise_values(self) -> Floats:
        """The complete values of the components after the first q, as one flat array."""
        return self.fields.values[self.q :, self.fields.valid].ravel()

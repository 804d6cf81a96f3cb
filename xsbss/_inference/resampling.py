"""The statistic's distribution under fresh noise: Algorithm 1.

Blocks are resampled before the noise is drawn. The other way round, a block drawn
twice would repeat its noise, and the test would almost never reject.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from xsbss._inference.blocks import Scheme
from xsbss._inference.centring import centring_bias
from xsbss._inference.statistic import statistics, unbiased
from xsbss._inference.study import Study
from xsbss._moments.graph import Job, reduce, spread
from xsbss._moments.scatter import Scatter, Summation
from xsbss._moments.source import TIME, Block, outer
from xsbss._moments.sums import Sums
from xsbss._moments.tiles import Patch
from xsbss._neighbours.axis import Axis
from xsbss._neighbours.operator import Pairing
from xsbss._typing import Bools, Floats, Ints

#: The most latent values, complete or not, that are held in memory: 200 MB.
MOST_VALUES = 25_000_000

#: Resamples share a sweep over the domain, up to so many rows and values.
_ROWS = 32
_VALUES = 2**23
_TASKS = 8


def refuse_too_large(study: Study) -> None:
    """Raise if the latent fields would not fit within the limit."""
    size = study.problem.rank * math.prod(study.problem.source.shape)
    if size > MOST_VALUES:
        raise ValueError(
            f"The resampling tests hold the latent fields in memory, up to "
            f"{MOST_VALUES:,} values, but these have {size:,}. Use "
            "method='asymptotic', which is accurate at this size."
        )


@dataclass(frozen=True, eq=False)
class Latent:
    """The latent fields in memory, in the order in which they are tested."""

    study: Study
    fields: _Fields

    @classmethod
    def load(cls, study: Study, change: Floats, groups: Ints | None) -> Latent:
        """Make one pass for ``change`` times the fit's components."""
        problem, source = study.problem, study.problem.source
        job = Job(_keep, transform=study.solution.to_latent)
        values, weights = (
            np.empty((problem.rank, *source.shape)),
            np.empty(source.shape),
        )
        for block in reduce(source, job, problem.progress.of("Loading")):
            values[:, *outer(block.index)] = block.values
            weights[outer(block.index)] = block.sample_weights()
        valid = np.isfinite(values[0])
        values[:, ~valid], weights[~valid] = 0, 0
        study.check_data(
            valid.sum(), np.tensordot(values, weights, weights.ndim) / weights.sum()
        )
        fields = _Fields(
            np.tensordot(change, values, 1),
            valid,
            None if source.weights is None else weights,
            groups,
            source.time,
            source.space,
            tuple(problem.pairings),
            problem.scatter,
        )
        return cls(study, replace(fields, values=fields.centred(fields.values)))

    def null_distribution(
        self, q: int, method: str, scheme: Scheme | None, count: int, seed: int
    ) -> Floats:
        """Return the statistic of ``count`` resamples. Each has a generator of its own."""
        problem = self.study.problem
        work = _Resampler(self.fields, q, method, scheme or Scheme(None, None), seed)
        per_task = max(math.ceil(count / _TASKS / work.batch), 1) * work.batch
        if self.fields.values.size > _VALUES / _ROWS:
            per_task = work.batch
        items = [range(i, min(i + per_task, count)) for i in range(0, count, per_task)]
        lazy = problem.source.is_lazy
        return spread(work, items, problem.progress.of(f"Resampling, q={q}"), lazy)


def _keep(patch: Patch) -> list[Block]:
    return [patch.block]


@dataclass(frozen=True, eq=False)
class _Fields:
    """All that a worker needs. Incomplete samples hold 0."""

    values: Floats
    valid: Bools
    weights: Floats | None
    groups: Ints | None
    time: Axis
    space: tuple[Axis, ...]
    pairings: tuple[Pairing, ...]
    scatter: Scatter

    @property
    def mass(self) -> Floats:
        """The weight of each sample; 0 if it is incomplete."""
        return self.valid.astype(float) if self.weights is None else self.weights

    def site_totals(self, rows: Floats) -> Floats:
        """Replace each value by the sum over its site's group of times."""
        assert self.groups is not None
        times = np.arange(len(self.groups))
        member = scipy.sparse.csr_array((np.ones(len(times)), (self.groups, times)))
        series = np.moveaxis(rows, TIME + 1, 0)
        totals = (member @ series.reshape(len(series), -1))[self.groups]
        return np.asarray(np.moveaxis(totals.reshape(series.shape), 0, TIME + 1))

    @cached_property
    def inverse_counts(self) -> Floats:
        """For each sample, 1 over the size of its site's group."""
        return 1 / np.maximum(self.site_totals(self.valid[None].astype(float)), 1)

    def centred(self, rows: Floats, sites: Ints | slice = slice(None)) -> Floats:
        """Centre rows, which lie on these entries of the last axis, as the data were."""
        valid, mass = self.valid[..., sites], self.mass[..., sites]
        rows = rows * valid
        if self.groups is not None:
            rows -= self.site_totals(rows) * self.inverse_counts[..., sites]
        mean = np.tensordot(rows, mass, mass.ndim) / mass.sum()
        return np.asarray((rows - mean.reshape(-1, *[1] * mass.ndim)) * valid)

    def patch(self, rows: Floats) -> Patch:
        """Return rows on the samples as one block."""
        index = tuple(map(np.arange, self.valid.shape))
        values = [np.where(self.valid, rows[0], np.nan), *rows[1:]]
        return Patch(Block(index, values, self.weights), (), self.time, self.space)

    def sums(self, summation: Summation, rows: Floats) -> Sums:
        """Return the sums of rows about 0."""
        origin = np.zeros(len(rows))
        return summation.over(self.patch(rows).tiles(summation.terms, origin), origin)

    @cached_property
    def bias(self) -> Floats:
        """``(1 + kernels, last axis)``: what centring adds to the sums of unit noise."""
        shape = (1 + len(self.pairings), self.valid.shape[-1])
        if self.groups is None:
            return np.zeros(shape)
        terms = tuple(term for pairing in self.pairings for term in pairing.terms)
        bias = partial(centring_bias, pairings=self.pairings, groups=self.groups)
        by_sample = self.patch(self.inverse_counts).collect(terms, bias)
        return np.asarray(by_sample.reshape(shape[0], -1, shape[1]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Computes the statistics of a range of resamples."""

    fields: _Fields
    q: int
    method: str
    scheme: Scheme
    seed: int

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
        summation = Summation.of(fields.space, fields.pairings, fields.scatter)
        parts = [
            self._sums(summation, resamples[i : i + self.batch])
            for i in range(0, len(resamples), self.batch)
        ]
        products, norms, count, copies = map(np.concatenate, zip(*parts, strict=True))
        sums = Sums(np.zeros((len(count), len(fields.values))), products, norms, count)
        bias = copies @ fields.bias.T
        bias = bias[:, 1:] / (1 + bias[:, :1] / sums.weight[:, None])
        divisors = fields.scatter.divisors(sums)
        bias /= np.where(divisors > 0, divisors, np.inf)
        covariance, local = fields.scatter.matrices(sums)
        solution = unbiased(covariance, local, bias, tolerance=1e-9)
        return statistics(solution.diagonalised, count, self.q)

    def _sums(
        self, summation: Summation, resamples: range
    ) -> tuple[Floats, Floats, Floats, Ints]:
        """Stack the resamples' rows, sum them in one sweep, and pick the sums apart."""
        fields, fixed, p = self.fields, self._fixed, len(self.fields.values)
        rows, own, copies = zip(*map(self._draw, resamples), strict=True)
        sums = fields.sums(summation, np.concatenate([fields.values[:fixed], *rows]))
        varying = np.arange(fixed, p) + (p - fixed) * np.arange(len(rows))[:, None]
        picks = [np.r_[:fixed, pick, -1] for pick in varying]
        products = np.array([sums.products[:, pick[:, None], pick] for pick in picks])
        norms, count = (
            np.tile(sums.norms, (len(rows), 1)),
            np.full(len(rows), sums.count),
        )
        if self.scheme.scattered:
            # A site's copies were added into one row; they count apart in n and Σ f².
            products[:, 0] = own
            products[:, 1:, -1] = products[:, 1:, :, -1] = 0
            drawn = np.array([fields.valid * times for times in copies])
            count = drawn.reshape(len(rows), -1).sum(axis=1).astype(float)
            squared = [Pairing(f.name, f.squared or f.terms) for f in fields.pairings]
            of_squares = Summation.of(fields.space, squared, fields.scatter)
            squares = fields.sums(of_squares, drawn * np.sqrt(fields.mass)).products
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
        added[..., drawn] = np.add.reduceat(
            rows, np.searchsorted(sites, drawn), axis=-1
        )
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

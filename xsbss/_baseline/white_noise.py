"""What subtracting a baseline does to white noise (docs/methods.md, "Anomalies").

It leaves the covariance P = I - H, which biases every kernel that pairs a site with
itself, and changes the matrices' variances. Variables with gaps of their own were
fitted over different samples, so the components are first projected again, over the
complete ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._baseline.fitting import Moments
from xsbss._baseline.projection import Baseline, Projection
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Chunk, Source, Transform, outer
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk, Tile
from xsbss._geometry.operator import KernelOperator
from xsbss._typing import Floats

#: Traces are estimated from about this many random signs, to well within 1%.
_SIGNS = 400_000
#: Each vector of signs is one bit of a sample's hash.
_MOST_VECTORS = 64

#: The increment of the generator SplitMix64, and the shifts and factors of its mixing.
_INCREMENT = 0x9E3779B97F4A7C15
_MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)


@dataclass(frozen=True, eq=False)
class NoiseEffects:
    """The sums of the components' residuals, and how those of white noise behave."""

    sums: Sums
    #: For each kernel, the expected ``Σ f uᵢ uⱼ`` of residual noise of variance 1.
    bias: Floats
    #: Half the covariance of those sums between kernels, once whitened.
    gram: Floats


def noise_effects(
    source: Source,
    baseline: Baseline,
    to_latent: Transform,
    operators: Sequence[KernelOperator],
    summation: Summation,
    n_samples: int,
    check: Callable[[float, Floats], None],
    progress: Progress,
) -> NoiseEffects:
    """Make two passes: one to fit the baseline, one to sum the residuals.

    In between, ``check`` is given the count of samples and the components' means.
    """
    vectors = min(math.ceil(_SIGNS / n_samples), _MOST_VECTORS)
    rows = partial(_with_signs, to_latent, source.shape, vectors)
    job = Job(partial(_complete_moments, baseline, vectors), transform=rows)
    found, weighted, count = reduce(source, job, progress.of("Site means"))
    check(count, weighted[:-1] / weighted[-1])
    moments = found.dense(source.shape, baseline)
    hat = Projection(baseline, moments[-1:])

    work = partial(_residual_sums, summation, operators, baseline, vectors)
    residuals = partial(_residuals, rows, hat, hat.coefficients(moments[:-1]))
    terms = summation.summand.terms + sum((f.terms for f in operators), ())
    second = Job(work, terms, residuals)
    block_sums, bias, squares, applied = reduce(source, second, progress.of("Testing"))
    assert block_sums is not None
    sums = block_sums.total()

    # For random signs e, E[(A P e)ᵀ P (B P e)] = tr(P A P B): Hutchinson's estimator.
    moments = applied.dense(source.shape, baseline)
    solved = hat.coefficients(moments).reshape(len(squares), -1)
    traces = (squares - moments.reshape(solved.shape) @ solved.T) / vectors
    variance = 1 + bias[0] / sums.weight
    if not variance > 0:
        raise ValueError(
            "No site has two complete samples in one group of anomalies=, so nothing "
            "is left to test. Use coarser groups."
        )
    bias = bias[1:] / variance
    # Whitening takes away the part of each sum that follows the variance.
    whiten = np.column_stack([-bias / sums.weight, np.eye(len(bias))])
    return NoiseEffects(sums, bias, whiten @ traces @ whiten.T / variance**2)


def _with_signs(
    to_latent: Transform, shape: tuple[int, ...], vectors: int, chunk: Chunk
) -> Chunk:
    """Turn a chunk into its components, followed by vectors of random signs."""
    # A hash of each sample's place is the same in any chunking.
    place = np.ravel_multi_index(np.ix_(*chunk.index), shape).astype(np.uint64)
    bits = (place + 1) * _INCREMENT
    for shift, factor in _MIXING:
        bits = (bits ^ bits >> shift) * factor
    signs = [(bits >> i & 1) * 2.0 - 1 for i in range(vectors)]
    return chunk.with_values([*to_latent(chunk).values, *signs])


def _complete_moments(
    baseline: Baseline, vectors: int, chunk: HaloChunk
) -> tuple[Moments, Floats, float]:
    complete = np.isfinite(chunk.core.values[0])
    rows = [np.where(complete, row, 0) for row in chunk.core.values]
    weights = chunk.core.sample_weights()
    weighted = np.array([(row * weights).sum() for row in (*rows[:-vectors], complete)])
    return Moments.of(baseline, chunk.core, [*rows, complete]), weighted, complete.sum()


def _residuals(
    rows: Transform, hat: Projection, coefficients: Floats, chunk: Chunk
) -> Chunk:
    """Return each row less its baseline, followed by the leverage."""
    replicates, times, *box = chunk.index
    key = (slice(None), *outer([replicates, np.arange(hat.baseline.size), *box]))
    own = Projection(hat.baseline.at(times), hat.gram[key])
    pairs = zip(rows(chunk).values, coefficients[key], strict=True)
    residuals = [row - own.baseline.fitted(beta[None])[0] for row, beta in pairs]
    return chunk.with_values([*residuals, *own.leverage()])


def _residual_sums(
    summation: Summation,
    operators: Sequence[KernelOperator],
    baseline: Baseline,
    vectors: int,
    chunk: HaloChunk,
) -> tuple[BlockSums | None, Floats, Floats, Moments]:
    rank = len(chunk.core.values) - vectors - 1
    sums = summation(chunk.transformed(lambda c: c.with_values(c.values[:rank])))

    def rows(tile: Tile) -> Floats:
        bias = noise_bias(tile, operators, baseline)
        tile.weigh()
        signs = tile.with_rows(tile.u[rank:-2])
        applied = [signs.own, *(signs.neighbours(f.terms) for f in operators)]
        return np.concatenate([bias, *(tile.own[-1] * y for y in applied)])

    terms = sum((f.terms for f in operators), ())
    bias, applied = np.split(chunk.collect(terms, rows), [len(operators) + 1])
    flat = applied.reshape(len(bias), -1)
    moments = Moments.of(baseline, chunk.core, applied)
    return sums, bias.reshape(len(bias), -1).sum(axis=1), flat @ flat.T, moments


def noise_bias(
    tile: Tile, operators: Sequence[KernelOperator], baseline: Baseline
) -> Floats:
    """Return each own sample's share of ``-tr(F H)``, which residual unit noise sums to.

    The first row is for i = j, then there is one for each kernel. The tile must
    not be weighed yet, and its last variable must be the leverage.
    """
    weights = 1.0 if tile.weights is None else tile.weights
    roots = tile.with_rows(tile.u[-1:] * np.sqrt(weights))
    bias = np.zeros((1 + len(operators), *roots.own.shape[1:]))
    bias[0] = roots.own[0]
    for row, operator in zip(bias[1:], operators, strict=True):
        for term in operator.terms:
            for lag, weight in term.lags if term.operator.diagonal else ():
                # An empty slot holds 0, whichever time it is taken for.
                same = baseline.coupled(tile.times, tile.held[tile.slots[lag]])
                later = roots.lagged(lag)[0][same]
                row[same] += term.operator.diagonal * weight * later
    return np.asarray(-bias * roots.own[0] * tile.own[-2])

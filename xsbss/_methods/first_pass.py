"""The pass that every method starts from, and the data that it refuses."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xsbss._baseline.design_matrix import Baseline
from xsbss._checks import some_of, warn
from xsbss._engine.blocks.fixed import FixedBlocks
from xsbss._engine.fit_baseline import MANY_LOST
from xsbss._engine.graph import Job, reduce
from xsbss._engine.probes.audit import Spread, WeightRange
from xsbss._engine.probes.gaps import GapSample, Part
from xsbss._engine.probes.pair_sample import PairPlan, PairSample
from xsbss._engine.probes.point_sample import PointSample
from xsbss._engine.probes.removed import PooledSample, is_removed
from xsbss._engine.probes.site_sums import SiteSample
from xsbss._engine.source import Chunk
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.defaults import why_no_pairs
from xsbss._geometry.metric import self_weight
from xsbss._methods.problem import Problem
from xsbss._methods.whitening import refuse_degenerate
from xsbss._typing import Bools, Floats, Ints


class FirstPass(NamedTuple):
    """What the first pass found."""

    problem: Problem
    sums: Sums
    #: The same sums for each of the fixed blocks that holds samples.
    blocks: BlockSums
    fixed_blocks: FixedBlocks
    site_sample: SiteSample | None
    pooled_sample: PooledSample | None
    pair_sample: PairSample
    #: For each kernel, what a baseline adds to ``Σ f uᵢ uⱼ`` of white noise of variance 1.
    bias: Floats
    #: For each variable, the typical size of its baseline.
    removed: Floats

    @property
    def maybe_centred(self) -> bool:
        """False if the sites' means have certainly not been removed."""
        if self.site_sample is None:
            return False
        variances = np.diag(self.problem.scatter.matrices(self.sums)[0])
        return is_removed(self.site_sample, self.pooled_sample, variances) is not False

    def variance(self, blocks: BlockSums, parts: Floats) -> Floats | None:
        """Return the variance of a sum from the fixed blocks' parts, if they are enough."""
        return self.fixed_blocks.variance(blocks.blocks, blocks.sums.weight, parts)

    def noise_eigenvalues(self, blocks: Sums | None = None) -> Floats:
        """Return how far the baseline moves white noise's eigenvalue under each kernel.

        For the sums of some blocks, each gets the bias that goes with its pairs.
        """
        scatter, bias = self.problem.scatter, self.bias
        if blocks is None:
            return (
                (-2 if scatter.differences else 1) * bias / scatter.divisors(self.sums)
            )
        pairs, divisors = self.sums.products[1:, -1, -1], scatter.divisors(blocks)
        share = blocks.products[:, 1:, -1, -1] / np.where(pairs != 0, pairs, np.inf)
        return np.asarray(bias * share / np.where(divisors > 0, divisors, np.inf))


def refuse_empty(problem: Problem) -> None:
    """Raise for a kernel that has no pairs whatever the data hold."""
    for k, operator in enumerate(problem.operators):
        if all(term.operator.is_empty for term in operator.terms):
            raise _no_pairs(problem, k)


def _no_pairs(problem: Problem, k: int) -> ValueError:
    kernel, parts = problem.kernels[k], problem.parts[k]
    return ValueError(why_no_pairs(kernel, parts, problem.geometry, problem.timing))


class Findings(NamedTuple):
    """What a pass over the data gives, before any of it is judged."""

    sums: BlockSums | None
    total: Sums | None
    #: Which kernels found a pair.
    paired: Bools
    #: The sites at which ``gap_parts`` were taken, if there is a baseline.
    gaps: GapSample | None
    pair_sample: PairSample
    site_sample: SiteSample | None
    pooled_sample: PooledSample | None
    gap_parts: list[Part]
    weights: WeightRange | None
    spreads: tuple[Spread, ...]
    point_sample: PointSample
    #: Each variable's finite values, counted only where no sample is complete.
    finite: Ints | None
    #: The samples that are complete before a baseline with a period is subtracted.
    whole: int


def sum_and_audit(
    problem: Problem, names: Sequence[Hashable], doubtful: Sequence[Floats]
) -> Findings:
    """Make the first pass. Each variable has a name, and values that may be fills."""
    source = problem.source
    summation = problem.summation(problem.fixed_blocks.partition, fold=True)
    means = [Baseline.of_groups(np.zeros(len(source.time)))]
    sites = Job.together(SiteSample.job(source, means), PooledSample.job(source, means))
    gaps = GapSample.of(source) if problem.baseline else None
    pairs = PairPlan.of(source, problem.operators)
    counting = problem.baseline is not None and not problem.baseline.in_period.all()
    audit = partial(_audit, names, doubtful, PointSample.taker(source))
    work = partial(_sum_and_audit, audit, summation, pairs, sites.work, gaps, counting)
    job, progress = Job(work, summation.summand.terms), problem.progress.of("Fitting")
    sums, picked, *seen = reduce(source, job, progress)
    with np.errstate(over="ignore", invalid="ignore"):  # Refused by first_pass.
        total = sums and sums.total()
    paired = _paired(problem, total)
    return Findings(sums, total, paired, gaps, pairs.sample(picked), *seen)


def _paired(problem: Problem, sums: Sums | None) -> Bools:
    if sums is None:
        return np.zeros(len(problem.kernels), dtype=bool)
    # Sums by FFT leave rounding where 0 and 1 would cancel exactly.
    rounding = 1e-13 * sums.weight**2 / sums.count
    floors = rounding * np.array([not f.squared for f in problem.operators])
    return np.asarray(sums.norms > floors)


def first_pass(problem: Problem, findings: Findings, *, drop_empty: bool) -> FirstPass:
    """Refuse data or kernels that yield nothing.

    With ``drop_empty``, kernels without pairs are dropped instead, if any remain.
    """
    source, found = problem.source, findings.sums
    if findings.weights is not None:
        findings.weights.check()
    if findings.whole:
        _report_lost_samples(
            findings.whole, 0 if found is None else found.sums.count.sum()
        )
    if found is None or findings.total is None:
        raise ValueError(_why_no_samples(problem, findings))
    if not found.sums.weight.sum() > 0:
        raise ValueError("The weights are 0 at every complete sample; check weights=.")
    if not np.isfinite(findings.total.products).all():
        raise ValueError("The values are too large to square. Rescale the variables.")
    sums, paired, gaps = findings.total, findings.paired, findings.gaps
    fixed_blocks, pairs = problem.fixed_blocks, findings.pair_sample
    if not paired.all() and not (drop_empty and paired.any()):
        raise _no_pairs(problem, int(np.argmin(paired)))
    if not paired.all():
        kept = tuple(k for k, keep in zip(problem.kernels, paired, strict=True) if keep)
        problem = replace(problem, kernels=kept)
        sums, pairs = sums.of_kernels(paired), pairs.of_kernels(paired)
        found = replace(found, sums=found.sums.of_kernels(paired))
    bias = sums.weight * _bias(problem, gaps, findings.gap_parts)
    removed = gaps.sizes(source) if gaps else np.zeros(len(source.values))
    samples = findings.site_sample, findings.pooled_sample, pairs
    return FirstPass(problem, sums, found, fixed_blocks, *samples, bias, removed)


def _bias(problem: Problem, gaps: GapSample | None, parts: list[Part]) -> Floats:
    if gaps is None or problem.baseline is None:
        return np.zeros(len(problem.kernels))
    own, *bias = gaps.bias(parts, problem.source, problem.baseline, problem.operators)
    # Components have variance 1 again, so a sample's product with itself is unbiased.
    bias = bias - own * np.array([self_weight(parts) for parts in problem.parts])
    return np.asarray(bias / (1 + own) if 1 + own > 1e-9 else 0 * bias)


def _report_lost_samples(complete: int, kept: float) -> None:
    told = (
        f"{1 - kept / complete:.0%} of the complete samples have no baseline, because "
        "their site has too few values in the period of anomalies="
    )
    if not kept:
        raise ValueError(f"{told}. Choose another period.")
    if kept < (1 - MANY_LOST) * complete:
        warn(f"{told}, and count as missing. A longer period would keep them.")


def refuse_unfit(first: FirstPass, precision: Floats) -> None:
    """Raise if samples with these relative rounding errors cannot be whitened."""
    problem, sums = first.problem, first.sums
    # One sample fewer would be whitened to a simplex, whatever its values.
    if sums.count < problem.rank + 2:
        raise ValueError(
            f"Too few samples: {sums.count:.0f} are complete, and {problem.rank} "
            f"components need at least {problem.rank + 2}. Use more data or fewer "
            "variables"
            + f", or pass rank={sums.count - 2:.0f}" * bool(sums.count > 3)
            + "."
        )
    covariance, _ = problem.scatter.matrices(sums)
    sizes = np.sqrt(sums.mean**2 + first.removed**2 + np.abs(np.diag(covariance)))
    refuse_degenerate(problem, covariance, precision, sizes)


def _audit(
    names: Sequence[Hashable],
    doubtful: Sequence[Floats],
    sample: Callable[[Chunk], PointSample],
    chunk: Chunk,
) -> tuple[Any, ...]:
    spreads = tuple(map(Spread.of, names, chunk.values, doubtful))
    return WeightRange.of(chunk), spreads, sample(chunk)


def _sum_and_audit(
    audit: Callable[[Chunk], tuple[Any, ...]],
    summation: Summation,
    pairs: PairPlan,
    samples: Callable[[HaloChunk], tuple[Any, ...]],
    gaps: GapSample | None,
    counting: bool,
    chunk: HaloChunk,
) -> tuple[Any, ...]:
    core = chunk.core
    audited = audit(core)
    with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
        sums = summation(chunk)
    finite = None
    if sums is None:
        finite = np.array([np.isfinite(x).sum() for x in core.values])
    whole = core.with_values(core.values).complete().sum() if counting else 0
    gapless = sums is not None and sums.sums.count.sum() == core.values[0].size
    parts = gaps(core, gapless) if gaps else []
    return sums, pairs(chunk), *samples(chunk), parts, *audited, finite, whole


def _why_no_samples(problem: Problem, findings: Findings) -> str:
    source, finite = problem.source, findings.finite
    assert finite is not None
    emptiest = np.flatnonzero(finite == finite.min()).tolist()
    unwanted = emptiest
    if finite.min() or not findings.point_sample.is_complete_without(emptiest):
        unwanted = findings.point_sample.keeping_the_most() or emptiest
    return (
        f"No sample is complete: {some_of([source.names[i] for i in emptiest])} has a value "
        f"at only {finite.min()} of {source.values[0].size} samples, and every "
        f"variable must have one. {problem.leaving_out(unwanted)}"
    )

"""Check the findings of the first pass, and refuse data that cannot be separated.

The first pass (``findings.py``) takes the kernels' sums from which every method starts.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from xsbss._checks import some_of, warn
from xsbss._engine.blocks.fixed import FixedBlocks
from xsbss._engine.fit_baseline import MANY_LOST
from xsbss._engine.probes.gaps import SampledGaps
from xsbss._engine.probes.pair_sample import PairSample
from xsbss._engine.probes.removed import is_removed
from xsbss._engine.probes.site_sums import SiteSums
from xsbss._engine.sums import BlockSums, Sums
from xsbss._geometry.defaults import why_no_pairs
from xsbss._messages import Message
from xsbss._methods.findings import Findings, RawPass
from xsbss._methods.incomplete.equations import Recovered
from xsbss._methods.problem import Problem
from xsbss._methods.whitening import refuse_degenerate, refuse_overflow
from xsbss._typing import Floats

#: The remedy for samples that are lost because they are incomplete.
USING = Message(" Or pass {incomplete='use'}, which counts every observed value.")


class FirstPass(NamedTuple):
    """The checked results of the first pass, from which a method starts."""

    #: The problem, without any kernels that were dropped for having no pairs.
    problem: Problem
    #: The kernels' sums over the whole domain.
    sums: Sums
    #: The kernels' sums for each fixed block that holds samples.
    blocks: BlockSums
    fixed_blocks: FixedBlocks
    #: The results of two probes. The first is None if the data have a single time.
    site_sums: SiteSums | None
    pair_sample: PairSample
    #: ``(kernel,)``: the bias that subtracting the baseline adds to the sum
    #: ``Σ f uᵢ uⱼ`` of white noise of variance 1.
    bias: Floats
    #: ``(variable,)``: the root mean square of the subtracted baseline, or 0 without
    #: one.
    removed: Floats
    #: How the sums were recovered from incomplete samples; None if none was used.
    recovered: Recovered | None

    @property
    def maybe_centred(self) -> bool:
        """Whether the user may have subtracted each site's mean; False if certainly not."""
        if self.site_sums is None:
            return False
        variances = np.diag(self.problem.scatter.matrices(self.sums)[0])
        return is_removed(self.site_sums, variances) is not False

    def variance(self, blocks: BlockSums, parts: Floats) -> Floats | None:
        """Estimate the variance of a sum from each fixed block's part of it.

        ``parts`` is ``(block, ...)``, in the order of ``blocks``. The result is
        ``(...)``, or None if there are too few blocks.
        """
        return self.fixed_blocks.variance(blocks.blocks, blocks.sums.weight, parts)

    def noise_eigenvalues(self, blocks: Sums | None = None) -> Floats:
        """Return how far subtracting the baseline shifts white noise's eigenvalues.

        The result is ``(kernel,)``. Given the sums of some ``blocks`` it is
        ``(block, kernel)``, and each block gets the share of the bias that its pairs
        have.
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
    """Raise if a kernel has no pairs on this layout, whatever values the data hold."""
    for k, operator in enumerate(problem.operators):
        if all(term.operator.is_empty for term in operator.terms):
            raise _no_pairs(problem, k)


def _no_pairs(
    problem: Problem, k: int, recovered: Recovered | None = None
) -> ValueError:
    """Build the error that explains why kernel ``k`` has no pairs, or not all that it needs."""
    kernel, parts = problem.kernels[k], problem.parts[k]
    if recovered is not None and k in recovered.unpaired:
        a, b = (problem.source.names[i] for i in recovered.unpaired[k])
        return ValueError(
            Message(
                "The kernel {kernel!r} pairs no value of {a!r} with a value of {b!r}, so "
                "its local covariance is unknown. Pass {kernels=} that reach further. "
                "{leaving_out}",
                kernel=kernel,
                a=a,
                b=b,
                leaving_out=problem.leaving_out(recovered.unpaired[k][-1:]),
            )
        )
    return ValueError(why_no_pairs(kernel, parts, problem.geometry, problem.timing))


def first_pass(raw: RawPass, *, drop_empty: bool) -> FirstPass:
    """Check a raw pass, and refuse data without usable samples or kernels without pairs.

    With ``drop_empty``, kernels without pairs are dropped instead, if any others
    remain.
    """
    problem, findings, pairs = raw.problem, raw.findings, raw.pair_sample
    blocks, sums, paired = raw.blocks, raw.total, raw.paired
    if findings.weights is not None:
        findings.weights.check()
    if findings.n_complete:
        kept = 0 if blocks is None else blocks.sums.count.sum()
        _report_lost_samples(findings.n_complete, kept)
    if blocks is None or sums is None:
        raise ValueError(_why_no_samples(problem, findings))
    if not blocks.sums.weight.sum() > 0:
        raise ValueError(
            Message("The weights are 0 at every complete sample; check {weights=}.")
        )
    refuse_overflow(sums.products)
    recovered = raw.recovered
    if not paired.all():
        if not (drop_empty and paired.any()):
            raise _no_pairs(problem, int(np.argmin(paired)), recovered)
        recovered = recovered and recovered.of_kernels(paired)
        problem = replace(problem, kernels=tuple(compress(problem.kernels, paired)))
        sums, pairs = sums.of_kernels(paired), pairs.of_kernels(paired)
        blocks = replace(blocks, sums=blocks.sums.of_kernels(paired))
    bias, sizes = _baseline_effects(problem, findings.gaps)
    return FirstPass(
        problem=problem,
        sums=sums,
        blocks=blocks,
        fixed_blocks=raw.problem.fixed_blocks,
        site_sums=findings.site_sums,
        pair_sample=pairs,
        bias=sums.weight * bias,
        removed=sizes,
        recovered=recovered,
    )


def _baseline_effects(
    problem: Problem, gaps: SampledGaps | None
) -> tuple[Floats, Floats]:
    """Return the effects of subtracting the baseline, or zeros if there is none.

    They are the bias of white noise per unit of weight, ``(kernel,)``, and the
    baseline's root mean square, ``(variable,)``.
    """
    source = problem.source
    if gaps is None or source.baseline is None:
        return np.zeros(len(problem.kernels)), np.zeros(len(source.values))
    baseline = source.baseline.spread(source.shape)
    own, *bias = gaps.bias(
        baseline, source.time, problem.operators, problem.gaussian is not None
    )
    # Whitening restores variance 1, so a sample's product with itself has no bias.
    bias = bias - own * problem.self_weights
    bias = bias / (1 + own) if 1 + own > 1e-9 else 0 * bias
    return np.asarray(bias), gaps.baseline_sizes(baseline)


def _report_lost_samples(complete: int, kept: float) -> None:
    """Warn if many ``complete`` samples lack a baseline, and raise if none is ``kept``."""
    told = Message(
        "{kept:.0%} of the complete samples have no baseline, because their site has "
        "too few values in the period of {anomalies=}",
        kept=1 - kept / complete,
    )
    if not kept:
        raise ValueError(Message("{told}. Choose another period.", told=told))
    if kept < (1 - MANY_LOST) * complete:
        warn(
            Message(
                "{told}, and count as missing. A longer period would keep them.",
                told=told,
            )
        )


def refuse_unfit(first: FirstPass, precision: Floats) -> None:
    """Raise if the data cannot be whitened: too few samples, constant, or collinear.

    ``precision`` is each variable's relative rounding error, ``(variable,)``.
    """
    problem, sums = first.problem, first.sums
    # Whitening turns rank + 1 samples into a regular simplex, whatever their values.
    if sums.count < problem.rank + 2:
        raise ValueError(
            f"Too few samples: {sums.count:.0f} are complete, and {problem.rank} "
            f"components need at least {problem.rank + 2}. Use more data or fewer "
            "variables"
            + Message(", or pass {rank=rank}", rank=int(sums.count) - 2)
            * bool(sums.count > 3)
            + "."
        )
    covariance, _ = problem.scatter.matrices(sums)
    sizes = np.sqrt(sums.mean**2 + first.removed**2 + np.abs(np.diag(covariance)))
    refuse_degenerate(problem, covariance, precision, sizes)


def _why_no_samples(problem: Problem, findings: Findings) -> str:
    """Explain that no sample is complete, and suggest which variables to leave out."""
    source, finite = problem.source, findings.n_finite
    assert finite is not None
    emptiest = np.flatnonzero(finite == finite.min()).tolist()
    unwanted = emptiest
    if finite.min() or not findings.values.is_complete_without(emptiest):
        unwanted = findings.values.keeping_the_most() or emptiest
    return Message(
        "No sample is complete: {names} has a value at only {count} of {size} samples, "
        "and every variable must have one. {leaving_out}{using}",
        using=USING * findings.values.has_all_pairs,
        names=some_of([source.names[i] for i in emptiest]),
        count=finite.min(),
        size=source.values[0].size,
        leaving_out=problem.leaving_out(unwanted),
    )

"""Run the first pass: take the kernels' sums, check the values and run the probes.

This module only collects. ``first_pass.py`` refuses data that the findings show to be
unusable.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._caching import cached_property
from xsbss._engine.graph import Job, add, reduce
from xsbss._engine.patterns.pairs import CoveredSummation, CoveredSums
from xsbss._engine.probes.audit import Spread, WeightRange
from xsbss._engine.probes.gaps import SampledGaps, sites_with_baseline
from xsbss._engine.probes.pair_sample import PairPlan, PairSample, Picked
from xsbss._engine.probes.site_sums import SiteSums
from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.probes.values import SampledValues
from xsbss._engine.source import Chunk
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._methods.incomplete.equations import Recovered
from xsbss._methods.problem import Problem
from xsbss._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Findings:
    """What the first pass finds in one chunk or, added up, in all the data."""

    #: The kernels' sums for each fixed block; None if no sample counts.
    blocks: BlockSums | CoveredSums | None
    #: Sums along time at a fixed sample of sites; None if the data have a single time.
    site_sums: SiteSums | None
    #: The gaps and weights at a fixed sample of sites; None without a baseline.
    gaps: SampledGaps | None
    #: The range of the weights; None without weights.
    weights: WeightRange | None
    #: The range of each variable.
    spreads: tuple[Spread, ...]
    #: A fixed sample of the values, which shows constant regions and costly gaps.
    values: SampledValues
    #: ``(variable,)``: the number of finite values. It is counted only in chunks
    #: without a complete sample, since it serves only to explain why there is none.
    n_finite: Ints | None
    #: The number of samples that are complete before the baseline is subtracted. It is
    #: 0 unless the baseline has a period, since only then can a complete sample lack
    #: one.
    n_complete: int

    def __add__(self, other: Findings) -> Findings:
        theirs = vars(other)
        return Findings(**{k: add(ours, theirs[k]) for k, ours in vars(self).items()})


@dataclass(frozen=True, eq=False)
class RawPass:
    """A problem and the findings of its first pass, not yet checked."""

    problem: Problem
    findings: Findings
    pair_sample: PairSample

    @classmethod
    def run(
        cls, problem: Problem, names: Sequence[Hashable], doubtful: Sequence[Floats]
    ) -> RawPass:
        """Make the first pass over the data.

        For each variable, ``names`` has its name for messages, and ``doubtful`` the
        numbers that may be undeclared fill values.
        """
        source, baseline = problem.source, problem.source.baseline
        means = [DesignMatrix.of_groups(np.zeros(len(source.time)))]
        summation = problem.summation(problem.fixed_blocks.partition, fold=True)
        gaussian = problem.gaussian
        reader = _Reader(
            names=names,
            doubtful=doubtful,
            summation=CoveredSummation(summation, gaussian) if gaussian else summation,
            site_sums=SiteSums.job(source, means).work,
            values=SampledValues.taker(source),
            pairs=PairPlan.of(source, problem.operators),
            gap_sites=None
            if baseline is None
            else sites_with_baseline(source, baseline, gaussian is not None),
            has_period=baseline is not None and not baseline.design.in_period.all(),
        )
        job = Job(reader, summation.summand.terms)
        findings, picked = reduce(source, job, problem.progress.of("Fitting"))
        return cls(problem, findings, reader.pairs.sample(picked))

    @cached_property
    def recovered(self) -> Recovered | None:
        """The sums as recovered from incomplete samples; None if none was used."""
        found, problem = self.findings.blocks, self.problem
        if not isinstance(found, CoveredSums) or problem.gaussian is None:
            return None
        return Recovered.of(found, problem.gaussian, problem.self_weights)

    @property
    def blocks(self) -> BlockSums | None:
        """The kernels' sums for each fixed block; None if no sample counts."""
        found = self.recovered.blocks if self.recovered else self.findings.blocks
        assert not isinstance(found, CoveredSums)
        return found

    @cached_property
    def total(self) -> Sums | None:
        """The kernels' sums over all blocks; None if no sample counts."""
        with np.errstate(over="ignore", invalid="ignore"):  # Refused by first_pass.
            return None if (blocks := self.blocks) is None else blocks.total()

    @property
    def paired(self) -> Bools:
        """Whether each kernel paired every variable with every other, ``(kernel,)``."""
        if (sums := self.total) is None:
            return np.zeros(len(self.problem.kernels), dtype=bool)
        # A sum by FFT leaves rounding error where the exact sum would be 0.
        rounding = 1e-13 * sums.weight**2 / sums.count
        floors = rounding * np.array([not f.squared for f in self.problem.operators])
        paired = np.asarray(sums.norms > floors)
        paired[list(self.recovered.unpaired if self.recovered else ())] = False
        return paired


@dataclass(frozen=True, eq=False)
class _Reader:
    """The function that computes one chunk's ``Findings``.

    It holds none of the data, so all tasks can share it.
    """

    names: Sequence[Hashable]
    doubtful: Sequence[Floats]
    summation: Summation | CoveredSummation
    site_sums: Callable[[HaloChunk], SiteSums | None]
    values: Callable[[Chunk], SampledValues]
    pairs: PairPlan
    gap_sites: SiteSample | None
    has_period: bool

    def __call__(self, chunk: HaloChunk) -> tuple[Findings, list[Picked]]:
        """Return the findings, and what the chunk gives to the sample of pairs."""
        core, sites = chunk.core, self.gap_sites
        # The ranges come first, since taking them refuses fill values.
        spreads = tuple(map(Spread.of, self.names, core.values, self.doubtful))
        with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
            blocks = self.summation(chunk)
        gapless = (
            isinstance(blocks, BlockSums)
            and blocks.sums.count.sum() == core.values[0].size
        )
        finite = (np.isfinite(x).sum() for x in core.values)
        as_read = core.with_values(core.values)
        findings = Findings(
            blocks=blocks,
            site_sums=self.site_sums(chunk),
            gaps=None if sites is None else SampledGaps.of(sites, core, gapless),
            weights=WeightRange.of(core),
            spreads=spreads,
            values=self.values(core),
            n_finite=np.array(list(finite)) if blocks is None else None,
            n_complete=int(as_read.complete().sum()) if self.has_period else 0,
        )
        return findings, self.pairs(chunk)

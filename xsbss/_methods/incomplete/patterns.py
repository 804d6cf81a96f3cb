"""The pass that sums each pattern of observed variables, and the checks of those sums."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._engine.graph import Job, reduce
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.samples import (
    PatternedSamples,
    observed_in,
    refuse_many_patterns,
)
from xsbss._engine.probes.audit import WeightRange, refuse_fill_values
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._messages import Message
from xsbss._methods.incomplete.likelihood import most_likely, without_correlations
from xsbss._methods.problem import Problem
from xsbss._methods.whitening import refuse_constant, refuse_overflow
from xsbss._typing import Bools, Floats

#: The fewest samples in which two variables must be observed together. Two samples always
#: lie on a line.
_TOGETHER = 3


@dataclass(frozen=True, eq=False)
class PatternSums:
    """The sums of x and x xᵀ for each pattern that has any weight."""

    problem: Problem
    #: ``(pattern, variable)``: which variables each pattern has.
    observed: Bools
    #: A batch, with the sums of each pattern.
    sums: Sums

    @classmethod
    def of(cls, problem: Problem, names: Sequence[Hashable]) -> PatternSums | None:
        """Take the sums in one pass. Return None if no sample is only partly observed.

        ``names`` has each variable's name for messages.
        """
        job, p = Job(partial(_sums, names)), len(names)
        found, weights = reduce(problem.source, job, problem.progress.of("Patterns"))
        if weights is not None:
            weights.check()
        if found is None or found.blocks[0] == 2**p - 1 or not found.sums.weight.any():
            return None
        refuse_many_patterns(len(found.blocks), p)
        refuse_overflow(found.sums.products)
        kept = found.sums.weight > 0
        return cls(problem, observed_in(found.blocks[kept], p), found.sums[kept])

    @property
    def _together(self) -> Floats:
        """``(variable, variable)``: the number of samples that have both variables."""
        return np.asarray(self.observed.T * self.sums.count @ self.observed)

    @property
    def has_all_pairs(self) -> bool:
        """Whether every two variables are observed together often enough."""
        return bool(self._together.min() >= _TOGETHER)

    def gaussian(self) -> Gaussian:
        """Return the most likely mean and covariance; raise if the data leave them open."""
        if not self.has_all_pairs:
            raise ValueError(self._why_apart())
        start = without_correlations(self.observed, self.sums)
        refuse_constant(
            self.problem, start.covariance, np.finfo(float).eps * abs(start.mean)
        )
        return most_likely(self.observed, self.sums, start)

    def _why_apart(self) -> str:
        """Name a variable, or else two variables, with too few samples."""
        together, names = self._together, self.problem.source.names
        lacking, unwanted = together < _TOGETHER, []
        while lacking.any():  # Leave out the variable that lacks the most partners.
            worst = int(np.lexsort((np.diag(together), -lacking.sum(axis=1)))[0])
            unwanted.append(worst)
            lacking[worst] = lacking[:, worst] = False
        a = unwanted[0]
        b = a if together[a, a] < _TOGETHER else int(together[a].argmin())
        count = round(together[a, b])
        if a == b:
            told = f"{names[a]!r} has a value at {count} samples, which is too few"
        else:
            how = f"observed together at only {count} of the samples"
            told = (
                f"{names[min(a, b)]!r} and {names[max(a, b)]!r} are "
                f"{how if count else 'never observed together'}, so their covariance "
                "is unknown"
            )
        return Message(
            "{told}. {incomplete='use'} needs every two variables together at {least} "
            "samples or more. {leaving_out}",
            told=told,
            least=_TOGETHER,
            leaving_out=self.problem.leaving_out(sorted(unwanted)),
        )


def _sums(
    names: Sequence[Hashable], chunk: HaloChunk
) -> tuple[BlockSums | None, WeightRange | None]:
    """Return a chunk's sums by pattern, and the range of its weights."""
    core = chunk.core
    refuse_fill_values(names, core.values)
    samples = PatternedSamples.of(core)
    weights = None
    if core.weights is not None:  # A sample with any value needs a weight.
        seen = np.where(samples.numbers > 0, np.float32(0), np.nan).reshape(core.shape)
        weights = WeightRange.of(core.with_values([seen]))
    with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
        return samples.sums(), weights

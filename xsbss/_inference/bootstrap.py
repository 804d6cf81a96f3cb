"""Standard errors by resampling the sums of blocks, not the data.

The formulas are in docs/methods.md, "The bootstrap".
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from scipy.optimize import linear_sum_assignment

from xsbss._checks import warn
from xsbss._engine.block_axes import BlockSize
from xsbss._engine.graph import Job, in_batches, reduce, spread
from xsbss._engine.scatter import Scatter
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._inference.block_choice import ChosenBlocks, GivenBlocks, effective_count
from xsbss._inference.inputs import InferenceInput, entropy
from xsbss._methods.method import BlockNeeds, Method, Resamples
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations, principal_axes
from xsbss._typing import Array, Floats, Ints, Seed

ESTIMATES = ("unmixing", "mixing", "correlation", "eigenvalues")

#: With fewer blocks than this, a standard error is itself uncertain by a quarter.
_FEW_BLOCKS = 10

#: More blocks are pooled before resampling: this many give a standard error to 3%. A
#: prime pools blocks from all over the domain, whatever its shape.
_MOST_BLOCKS = 509

#: Resamples in a task, so that the default count makes four; and the values that
#: their matrices may take up, 32 MB.
_PER_TASK, _VALUES = 250, 2**22


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard errors of the estimates, and the blocks behind them."""

    errors: dict[str, Floats]
    block: dict[Hashable, float]
    n_blocks: float

    def quantile(self, confidence_level: float) -> float:
        """Return how many standard errors reach to an interval's end."""
        share = (1 + confidence_level) / 2
        return float(scipy.special.stdtrit(self.n_blocks - 1, share))


def bootstrap(
    inputs: InferenceInput,
    method: Method,
    block: BlockSize | None,
    count: int,
    rng: Seed,
) -> Uncertainty:
    """Make one pass for the sums of small blocks, then resample them."""
    problem, solution, seed = inputs.problem, inputs.solution, entropy(rng)
    needs, progress = method.block_needs(problem, solution), problem.progress
    matrices = 1 + len(problem.kernels) + (len(needs.summand) if needs else 0)
    size = matrices * (len(solution.center) + 1) ** 2
    given = None if block is None else GivenBlocks(problem, block, size)
    choice = given or ChosenBlocks(inputs, size)

    summation = problem.summation(choice.partition)
    terms = summation.summand.terms + (needs.summand.terms if needs else ())
    job = Job(partial(_block_sums, summation, needs), terms)
    found, further, fixed = reduce(problem.source, job, progress.of("Block sums"))
    inputs.checked_total(found)
    assert found is not None

    joined = choice.join(found)
    n_blocks = effective_count(joined.blocks, found.sums.weight)
    _check_count(n_blocks, joined.sizes)

    def variance(labels: Ints, level: int) -> Floats:
        labels = np.unique(labels, return_inverse=True)[1] % _MOST_BLOCKS
        entries = np.ones(len(labels)), (labels, np.arange(len(labels)))
        member = scipy.sparse.csr_array(entries)
        sums = found.sums.combined(member)
        others = further.sums.combined(member) if further else None
        refit = _Refit(
            method, solution, problem.scatter, sums, others, fixed, (seed, level)
        )
        step = max(min(_PER_TASK, _VALUES // size), 1)
        items = in_batches(count, step)
        lazy = problem.source.is_lazy
        moments = spread(refit, items, progress.of("Resampling"), lazy).sum(axis=0)
        # Resampling B values understates the variance of their sum by (B - 1)/B.
        effective = effective_count(labels, found.sums.weight)
        return _variance(moments, count) * effective / (effective - 1)

    variances = variance(joined.blocks, 0)
    if len(np.unique(joined.halves)) > len(np.unique(joined.blocks)):
        # Blocks miss the dependence across their edges, and halves twice as much.
        variances = np.maximum(variances, 2 * variances - variance(joined.halves, 1))
    shapes = {name: getattr(solution, name).shape for name in ESTIMATES}
    stops = np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1]
    parts = zip(shapes.items(), np.split(np.sqrt(variances), stops), strict=True)
    errors = {name: part.reshape(shape) for (name, shape), part in parts}
    return Uncertainty(errors, joined.sizes, n_blocks)


def _block_sums(
    summation: Summation, needs: BlockNeeds | None, chunk: HaloChunk
) -> tuple[BlockSums | None, BlockSums | None, Any]:
    if needs is None:
        return summation(chunk), None, None
    further = replace(summation, summand=needs.summand)
    return summation(chunk), further(chunk), needs.fixed(chunk)


def _check_count(n_blocks: float, sizes: dict[Hashable, float]) -> None:
    told = f"The samples fill about {n_blocks:.0f} blocks of size {sizes}"
    if n_blocks < 1.5:  # Rounded, that is one block.
        raise ValueError(f"{told}, and one cannot be resampled. Pass a smaller block=.")
    if n_blocks < _FEW_BLOCKS:
        warn(
            f"{told}, which is too few blocks for reliable intervals. Pass a smaller "
            "block=, if the fields' range of correlation allows."
        )


def _variance(moments: Floats, count: int) -> Floats:
    solved, first, second = moments
    # Those that fail are the extreme ones, so losing many would narrow the intervals.
    if solved[0] < 0.9 * count or solved[0] < 2:
        raise ValueError(
            f"Only {solved[0]:.0f} of {count} resamples could be separated. Pass a "
            "smaller block=, so that each resample draws on more of the data."
        )
    return np.asarray(np.maximum(second - first**2 / solved, 0) / (solved - 1))


@dataclass(frozen=True, eq=False)
class _Refit:
    """Separates a range of resamples."""

    method: Method
    fit: Solution
    scatter: Scatter
    sums: Sums
    #: What the method's ``BlockNeeds`` asked for.
    further: Sums | None
    fixed: Any
    seed: tuple[int, int]

    def __call__(self, resamples: range) -> Array:
        """Return ``(1, 3, estimates)``: the count, sum and sum of squares of the errors."""
        rng = np.random.default_rng([*self.seed, resamples.start])
        blocks, rank = len(self.sums.count), len(self.fit.unmixing)
        counts = rng.multinomial(blocks, np.full(blocks, 1 / blocks), len(resamples))
        counts = counts[counts @ self.sums.weight > 0]
        covariance, local = self.scatter.matrices(self.sums.combined(counts))
        # A resample of few blocks may be singular to rounding, and cannot be whitened.
        sound = deviations(covariance).min(axis=1) > 0
        sound[sound] = principal_axes(covariance[sound])[0][:, rank - 1] > 1e-14
        counts, covariance, local = counts[sound], covariance[sound], local[sound]
        errors = _flat(self.fit)[:0]
        if len(counts):
            errors = self._errors(counts, covariance, local)
        solved = np.full(errors.shape[1], len(errors))
        return np.array([[solved, errors.sum(axis=0), (errors**2).sum(axis=0)]])

    def _errors(self, counts: Ints, covariance: Floats, local: Floats) -> Floats:
        fit, further = self.fit, self.further and self.further.combined(counts)
        resamples = Resamples(covariance, local, further, self.fixed)
        refit, sound = self.method.refit(fit, resamples)
        # Each resample's components take the order and signs of the fit's.
        gains = refit.unmixing @ fit.mixing
        matching = np.zeros_like(gains)
        for match, gain in zip(matching, gains, strict=True):
            ours, theirs = linear_sum_assignment(gain.T**2, maximize=True)
            match[ours, theirs] = np.where(gain[theirs, ours] < 0, -1, 1)
        return np.asarray((_flat(refit.mixed(matching)) - _flat(fit))[sound])


def _flat(solution: Solution) -> Floats:
    """Return ``(batch, estimates)``."""
    estimates = (getattr(solution, name) for name in ESTIMATES)
    return np.hstack([x.reshape(-1, x.shape[-2] * x.shape[-1]) for x in estimates])

"""The block bootstrap, which finds standard errors by resampling the blocks' sums.

The data are read only once, for those sums. The formulas are in docs/methods.md, "The
bootstrap".
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy

from xsbss._checks import warn
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.blocks.fixed import effective_count
from xsbss._engine.graph import in_batches, spread
from xsbss._engine.sums import membership
from xsbss._inference.block_pass import block_pass
from xsbss._inference.inputs import InferenceInput, entropy
from xsbss._inference.refitting import Refitter
from xsbss._messages import Message
from xsbss._methods.method import BOOTSTRAP, Method
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Floats, Ints, Seed

#: The attributes of a ``Solution`` that get standard errors.
ESTIMATES = ("unmixing", "mixing", "correlation", "eigenvalues")

#: The most blocks that are resampled; this many give a standard error to 3%. Further
#: blocks are merged modulo this number, and a prime merges blocks from all over the
#: domain, whatever its shape.
_MOST_BLOCKS = 509

#: The most resamples in one task, so that the default count makes four tasks; and the
#: most values in the sums of one task's resamples, 32 MB.
_PER_TASK, _VALUES = 250, 2**22


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard errors of the estimates, and the blocks behind them."""

    #: The standard errors of each of the ``ESTIMATES``, in that estimate's shape.
    errors: dict[str, Floats]
    #: The blocks' size, in the form that ``block=`` takes.
    block: dict[Hashable, float]
    #: The effective number of blocks: below their count if they are unevenly filled.
    n_blocks: float

    def quantile(self, confidence_level: float) -> float:
        """Return a confidence interval's half-width in standard errors, by Student's t."""
        share = (1 + confidence_level) / 2
        return float(scipy.special.stdtrit(self.n_blocks - 1, share))


def bootstrap(
    inputs: InferenceInput,
    method: Method,
    block: BlockSize | None,
    count: int,
    rng: Seed,
) -> Uncertainty:
    """Estimate standard errors from ``count`` resamples of blocks, in one pass."""
    problem, solution, seed = inputs.problem, inputs.solution, entropy(rng)
    found = block_pass(inputs, method, block, BOOTSTRAP)
    small, joined = found.small, found.joined
    if joined.correlated is not None:
        warn(
            Message(
                "The fields are correlated over much of {correlated!r}, which leaves "
                "too few independent blocks: the intervals may be too narrow. A larger "
                "domain would help, and so may {anomalies=}.",
                correlated=joined.correlated,
            )
        )
    size = sum(x.products[0].size for x in (small.sums, small.further) if x)

    def variance(labels: Ints, level: int) -> Floats:
        """Return the variances of all the estimates, as one flat array.

        ``labels``, ``(small block,)``, joins the small blocks into the blocks to draw.
        ``level`` gives blocks and half blocks different random numbers.
        """
        labels = np.unique(labels, return_inverse=True)[1] % _MOST_BLOCKS
        refit = _Refit(
            small.joined(membership(labels, labels.max() + 1)), (seed, level)
        )
        items = in_batches(count, max(min(_PER_TASK, _VALUES // size), 1))
        progress, lazy = problem.progress.of("Resampling"), problem.source.is_lazy
        moments = spread(refit, items, progress, lazy).sum(axis=0)
        # Resampling B values understates the variance of their sum by (B - 1)/B.
        effective = effective_count(labels, small.sums.weight)
        return _variance(moments, count) * effective / (effective - 1)

    variances = variance(joined.blocks, 0)
    if len(np.unique(joined.halves)) > len(np.unique(joined.blocks)):
        # Blocks miss the dependence across their edges, and half blocks miss twice as
        # much, so extrapolate from the two.
        variances = np.maximum(variances, 2 * variances - variance(joined.halves, 1))
    shapes = {name: getattr(solution, name).shape for name in ESTIMATES}
    stops = np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1]
    parts = zip(shapes.items(), np.split(np.sqrt(variances), stops), strict=True)
    errors = {name: part.reshape(shape) for (name, shape), part in parts}
    return Uncertainty(errors, joined.sizes, found.n_blocks)


def _variance(moments: Floats, count: int) -> Floats:
    """Return the variance of each estimate, or raise if too many resamples failed.

    ``moments`` is ``(3, estimate)``: the number of resamples that were separated, and
    the sum and the sum of squares of their errors. ``count`` is the number that were
    drawn.
    """
    solved, first, second = moments
    # The resamples that fail are the extreme ones, so losing many narrows the intervals.
    if solved[0] < 0.9 * count or solved[0] < 2:
        raise ValueError(
            Message(
                "Only {solved:.0f} of {count} resamples could be separated. Pass a "
                "smaller {block=}, so that each resample draws on more of the data.",
                solved=solved[0],
                count=count,
            )
        )
    return np.asarray(np.maximum(second - first**2 / solved, 0) / (solved - 1))


@dataclass(frozen=True, eq=False)
class _Refit:
    """A task that draws a range of resamples and separates each of them."""

    blocks: Refitter
    seed: tuple[int, int]

    def __call__(self, resamples: range) -> Array:
        """Return ``(1, 3, estimate)``: the errors' count, sum and sum of squares."""
        rng = np.random.default_rng([*self.seed, resamples.start])
        blocks = len(self.blocks.sums.count)
        counts = rng.multinomial(blocks, np.full(blocks, 1 / blocks), len(resamples))
        errors = self._errors(self.blocks.refit(counts)[0])
        solved = np.full(errors.shape[1], len(errors))
        return np.array([[solved, errors.sum(axis=0), (errors**2).sum(axis=0)]])

    def _errors(self, refit: Solution) -> Floats:
        """Return ``(resample, estimate)``: each resample's estimates minus the fit's."""
        fit = self.blocks.fit
        # Each resample's components take the order and signs of the fit's.
        gains = refit.unmixing @ fit.mixing
        matching = np.zeros_like(gains)
        for match, gain in zip(matching, gains, strict=True):
            ours, theirs = scipy.optimize.linear_sum_assignment(
                gain.T**2, maximize=True
            )
            match[ours, theirs] = np.where(gain[theirs, ours] < 0, -1, 1)
        return _flat(refit.mixed(matching)) - _flat(fit)


def _flat(solution: Solution) -> Floats:
    """Return the entries of all the ``ESTIMATES`` side by side, as ``(batch, estimate)``."""
    estimates = (getattr(solution, name) for name in ESTIMATES)
    return np.hstack([x.reshape(-1, x.shape[-2] * x.shape[-1]) for x in estimates])

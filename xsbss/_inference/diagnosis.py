"""The diagnosis: whether one mixture of uncorrelated fields describes the data.

A *cut* divides the data into two sides, called *splits*, each of which is separated afresh.
Each axis is cut into its halves, and into its middle third and its ends. Each pair of space
axes is cut into two diagonals, of two opposite quadrants each. Together the cuts see any
change that is linear or quadratic in the coordinates.

A component's *agreement* is its absolute correlation with its match in a split's fit. A
*residual* is the correlation that remains between two components under a kernel. An
*error* is how much of one true field there is in another component, to first order.

The formulas are in docs/methods.md, "The diagnosis".
"""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._engine.blocks.axes import BlockAxis, BlockSize
from xsbss._engine.blocks.fixed import effective_count, squared_totals
from xsbss._geometry.axis import REPLICATE
from xsbss._inference.block_pass import BlockPass, block_pass
from xsbss._inference.inputs import InferenceInput
from xsbss._inference.refits import Refits
from xsbss._inference.refitting import Refitter
from xsbss._inference.regional import Regional, RegionalPlan
from xsbss._methods.method import DIAGNOSE, Method
from xsbss._methods.problem import Problem
from xsbss._typing import Bools, Floats, Ints

#: The least share of the samples' weight that a split must hold to be compared. With
#: less, it is mostly gaps, and its fit would mean little.
_LEAST_SHARE = 0.05

#: The names of the two sides of each kind of cut.
HALVES, MIDDLE = ("first half", "second half"), ("middle", "ends")
QUADRANTS = "diagonal", "other diagonal"


class Cut(NamedTuple):
    """One way to cut the domain in two."""

    #: The axis's name, and the names of the cut's sides: ``HALVES``, ``MIDDLE`` or
    #: ``QUADRANTS``. Quadrants have the names of both their axes.
    axis: Hashable
    names: tuple[str, str]


@dataclass(frozen=True, eq=False)
class Checks:
    """What a diagnosis found, as plain arrays."""

    #: The cuts whose sides were compared: the halves, the middles and the quadrants.
    cuts: list[Cut]
    #: The names of the axes whose halves were left out, because one is all but empty.
    lopsided: list[Hashable]
    #: ``(split, component)``: the agreements, with the two sides of each cut in turn.
    #: NaN for a split that could not be separated.
    agreement: Floats
    #: ``(kernel, component, component)``: the residuals, with 0 on the diagonals.
    residual: Floats
    #: The correlations within regions; None if the data allow no regions to be judged.
    regional: Regional | None
    #: ``(cut,)``: the p-value of the hypothesis that both sides have the same
    #: mixture. NaN if a side has too few blocks.
    same_mixture: Floats
    #: The p-value of the hypothesis that all residuals are 0; NaN if none can be tested.
    uncorrelated: float
    #: The blocks' size, in the form that ``block=`` takes.
    block: dict[Hashable, float]
    #: The effective number of blocks: below their count if they are unevenly filled.
    n_blocks: float
    #: An axis along which the blocks are still clearly correlated.
    correlated: Hashable | None

    @property
    def pvalue_same_mixture(self) -> float:
        """The p-value of the same mixture across every cut, by Bonferroni's bound."""
        return _bonferroni(self.same_mixture)


def diagnose(inputs: InferenceInput, method: Method, block: BlockSize | None) -> Checks:
    """Sum small blocks in one pass, then compare the splits and test the residuals."""
    cuts, plan = _cuts(inputs.problem), RegionalPlan.of(inputs.problem)
    beside = plan.summation if plan else None
    found = block_pass(inputs, method, block, DIAGNOSE, list(cuts.values()), beside)
    small, fit = found.small, inputs.solution
    sides = _with_quadrants(inputs.problem, dict(zip(cuts, found.sides, strict=True)))
    every = np.reshape(list(sides.values()), (len(sides), len(small.sums.count))) > 0
    second = every @ small.sums.weight / found.total.weight
    even = np.minimum(second, 1 - second) >= _LEAST_SHARE
    splits = np.stack([~every, every], axis=1)[even]
    shares, further = small.shares(fit, found.total)

    def errors(chosen: Bools | slice) -> Floats:
        """Return ``(small block, component, component)``: the chosen blocks' errors."""
        return method.errors(shares, further, small.fixed, chosen)

    same = [_same_mixture(found, both, list(map(errors, both))) for both in splits]
    return Checks(
        cuts=list(compress(sides, even)),
        lopsided=[x.axis for x in compress(sides, ~even) if x.names == HALVES],
        agreement=_agreement(small, splits.reshape(-1, len(shares))),
        residual=_residual(found),
        regional=Regional.of(plan, found.beside, fit)
        if plan and found.beside
        else None,
        same_mixture=np.array(same),
        uncorrelated=_uncorrelated(found, shares, errors(slice(None))),
        block=found.joined.sizes,
        n_blocks=found.n_blocks,
        correlated=found.joined.correlated,
    )


def _axes(problem: Problem) -> dict[Hashable, BlockAxis]:
    """Return the axes of time and space, by the names that the diagnosis gives them."""
    letters = iter("xyz")  # The coordinates of scattered sites share a name.
    return {x.name if x.counts else next(letters): x for x in problem.block_axes}


def _cuts(problem: Problem) -> dict[Cut, tuple[int, Ints]]:
    """Map each possible cut to its dimension, and the side, 0 or 1, of each entry.

    The replicates are the axis "pool". Their order means nothing, so they have no middle.
    """
    axes = _axes(problem)
    members = np.arange(problem.source.shape[REPLICATE])
    axes.setdefault("pool", BlockAxis(None, REPLICATE, members, counts=True))
    cuts = {Cut(name, HALVES): (x.dim, x.equal_parts(2)) for name, x in axes.items()}
    cuts |= {
        Cut(name, MIDDLE): (x.dim, np.abs(x.equal_parts(3) - 1))
        for name, x in axes.items()
        if x.dim != REPLICATE
    }
    return {cut: (dim, sides) for cut, (dim, sides) in cuts.items() if np.ptp(sides)}


def _with_quadrants(problem: Problem, sides: dict[Cut, Bools]) -> dict[Cut, Bools]:
    """Return ``sides`` with a further cut into diagonals for each pair of space axes.

    ``sides`` maps each cut to a mask ``(small block,)`` of the cut's second side.
    """
    space = [Cut(name, HALVES) for name, x in _axes(problem).items() if not x.is_time]
    return sides | {
        Cut(f"{a.axis} and {b.axis}", QUADRANTS): sides[a] ^ sides[b]
        for a, b in combinations([cut for cut in space if cut in sides], 2)
    }


def _agreement(small: Refitter, splits: Bools) -> Floats:
    """Separate each split afresh, and return the agreements ``(split, component)``.

    ``splits``, ``(split, small block)``, says which small blocks make up each split.
    """
    rows = small.fit.unmixing
    if not len(splits):
        return np.zeros((0, len(rows)))
    refits = Refits.of(small.joined(splits.astype(float)))
    return refits.spread(refits.permuted(refits.matchings(rows)).agreement(rows))


def _residual(found: BlockPass) -> Floats:
    """Return the residuals ``(kernel, component, component)``, from -1 to 1."""
    scatter, total = found.small.scatter, found.total
    sums = found.small.fit.diagonalised * scatter.divisors(total)[:, None, None]
    if scatter.differences:
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", sums)))
        scale = sizes[:, :, None] * sizes[:, None, :]
    else:
        # A kernel's weights may cancel in Σ f, so keep the divisor large enough that no
        # correlation exceeds 1.
        pairs = np.abs(total.products[1:, -1, -1])
        scale = np.maximum(pairs, np.abs(sums).max(axis=(1, 2)))[:, None, None]
    others = 1 - np.eye(sums.shape[-1])
    return np.clip(others * sums / np.where(scale > 0, scale, np.inf), -1, 1)


def _same_mixture(found: BlockPass, splits: Bools, errors: list[Floats]) -> float:
    """Return the p-value of the hypothesis that two splits have the same errors.

    ``splits`` is ``(2, small block)``, and ``errors`` holds for each split its small
    blocks' parts of the errors, ``(small block, component, component)``. The test is
    Welch's, and becomes a paired one where blocks span both splits.
    """
    weights, labels = found.small.sums.weight, found.joined.blocks
    counts = [effective_count(labels[split], weights[split]) for split in splits]
    if min(counts) < 1.5:
        return np.nan
    parts, variances = np.zeros((len(weights), *errors[0].shape[1:])), []
    for split, own, count, sign in zip(splits, errors, counts, (1, -1), strict=True):
        parts[split] = sign * _centred(own, weights[split], count)
        variances.append(squared_totals(labels[split], parts[split]))
    others = ~np.eye(parts.shape[-1], dtype=bool) & (sum(variances) > 0)
    # Welch and Satterthwaite's degrees of freedom.
    first = variances[0][others] / (variances[0] + variances[1])[others]
    df = 1 / (first**2 / (counts[0] - 1) + (1 - first) ** 2 / (counts[1] - 1))
    difference = errors[0].sum(axis=0) - errors[1].sum(axis=0)
    df = np.minimum(df, found.n_blocks - 1)
    return _t_test(difference[others], _variance(found, parts[:, others]), df)


def _uncorrelated(found: BlockPass, shares: Floats, errors: Floats) -> float:
    """Return the p-value of the hypothesis that the matrices' off-diagonal entries are 0.

    ``shares``, ``(small block, 1 + kernels, component, component)``, holds each small
    block's share of the matrices. ``errors``, ``(small block, component, component)``,
    holds its part of the errors, by which the variances allow for what the fit has
    already rotated away.
    """
    i, j = np.triu_indices(shares.shape[-1], 1)
    diagonals, weights = np.einsum("bkii->ki", shares), found.small.sums.weight
    parts = shares[..., i, j] - diagonals[:, j] * errors[:, None, i, j]
    parts -= diagonals[:, i] * errors[:, None, j, i]
    variance = _variance(found, _centred(parts, weights, found.n_blocks))
    # Skip the entries that the fit forces to 0, which are no evidence: those of the
    # covariance, and those of a lone kernel's matrix.
    free = variance > 1e-16 * (shares[..., i, j] ** 2).sum(axis=0)
    left = shares[..., i, j].sum(axis=0)
    return _t_test(left[free], variance[free], found.n_blocks - 1)


def _centred(parts: Floats, weights: Floats, count: float) -> Floats:
    """Centre ``parts``, ``(small block, ...)``, so that they add up to 0.

    Each part loses a share of the total in proportion to its weight. The result is
    scaled up for the degree of freedom that this costs among ``count`` blocks.
    """
    expected = np.multiply.outer(weights / weights.sum(), parts.sum(axis=0))
    return np.asarray((parts - expected) / np.sqrt(1 - 1 / count))


def _variance(found: BlockPass, parts: Floats) -> Floats:
    """Estimate the variance of the sum of centred ``parts``, ``(small block, ...)``.

    As in the bootstrap, the half blocks raise it for the dependence across blocks' edges.
    """
    whole = squared_totals(found.joined.blocks, parts)
    halves = squared_totals(found.joined.halves, parts)
    return np.asarray(np.maximum(whole, 2 * whole - halves))


def _t_test(values: Floats, variances: Floats, df: Floats | float) -> float:
    """Return Bonferroni's p-value for two-sided t-tests that all ``values`` have mean 0."""
    scores = np.abs(values) / np.sqrt(np.where(variances > 0, variances, np.nan))
    return _bonferroni(2 * scipy.special.stdtr(df, -scores))


def _bonferroni(pvalues: Floats) -> float:
    """Combine the finite p-values by Bonferroni's bound; return NaN if there are none."""
    known = pvalues[np.isfinite(pvalues)]
    return float(min(len(known) * known.min(), 1)) if len(known) else np.nan

"""Whether one mixture of uncorrelated fields describes the data.

The formulas are in docs/methods.md, "The diagnosis".
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.special

from xsbss._engine.blocks.axes import BlockAxis, BlockSize
from xsbss._engine.blocks.fixed import effective_count, squared_totals
from xsbss._geometry.axis import REPLICATE
from xsbss._inference.block_pass import BlockPass, Refitter, block_pass
from xsbss._inference.inputs import InferenceInput
from xsbss._methods.influence import block_shares, in_components
from xsbss._methods.matching import matches
from xsbss._methods.method import DIAGNOSE, Method
from xsbss._methods.problem import Problem
from xsbss._typing import Bools, Floats

#: A half with less of the weight than this is mostly gaps, and its fit would mean little.
_LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Checks:
    """What a diagnosis found, as plain arrays."""

    #: The axes that were halved, and those of which a half is all but empty.
    axes: list[Hashable]
    lopsided: list[Hashable]
    #: ``(half, component)``, the two halves of each axis in turn.
    agreement: Floats
    #: ``(kernel, component, component)``.
    residual: Floats
    #: For each of the axes; NaN if its halves have too few blocks.
    same_mixture: Floats
    uncorrelated: float
    block: dict[Hashable, float]
    n_blocks: float
    #: An axis along which the blocks are still clearly correlated.
    correlated: Hashable | None

    @property
    def pvalue_same_mixture(self) -> float:
        """The bound over all the axes."""
        return _bonferroni(self.same_mixture)


def diagnose(inputs: InferenceInput, method: Method, block: BlockSize | None) -> Checks:
    """Make one pass for the sums of small blocks, then compare them."""
    axes = _axes(inputs.problem)
    cuts = [(axis.dim, axis.equal_parts(2)) for axis in axes.values()]
    found = block_pass(inputs, method, block, DIAGNOSE, cuts)
    small, fit = found.small, inputs.solution
    second = found.sides @ small.sums.weight / found.total.weight
    even = np.minimum(second, 1 - second) >= _LEAST_SHARE
    halves = np.stack([~found.sides, found.sides], axis=1)[even]

    shares = block_shares(small.sums, found.total, small.scatter, fit)
    further = None
    if small.further is not None:
        further = in_components(small.further, fit.unmixing, fit.center)

    def errors(chosen: Bools | slice) -> Floats:
        return method.errors(shares, further, small.fixed, chosen)

    same = [_same_mixture(found, both, list(map(errors, both))) for both in halves]
    return Checks(
        axes=[name for name, kept in zip(axes, even, strict=True) if kept],
        lopsided=[name for name, kept in zip(axes, even, strict=True) if not kept],
        agreement=_agreement(small, halves.reshape(-1, len(shares))),
        residual=_residual(found),
        same_mixture=np.array(same),
        uncorrelated=_uncorrelated(found, shares, errors(slice(None))),
        block=found.joined.sizes,
        n_blocks=found.n_blocks,
        correlated=found.joined.correlated,
    )


def _axes(problem: Problem) -> dict[Hashable, BlockAxis]:
    """Name the axes that have two halves."""
    letters = iter("xyz")  # The coordinates of scattered sites share a name.
    axes = {x.name if x.counts else next(letters): x for x in problem.block_axes}
    members = np.arange(problem.source.shape[REPLICATE])
    axes.setdefault("pool", BlockAxis(None, REPLICATE, members, counts=True))
    return {name: axis for name, axis in axes.items() if np.ptp(axis.equal_parts(2))}


def _agreement(small: Refitter, halves: Bools) -> Floats:
    fit = small.fit
    agreement = np.full((len(halves), len(fit.unmixing)), np.nan)
    for row, half in zip(agreement, halves, strict=True):
        own, (sound,) = small.refit(half[None].astype(float))
        if sound:
            # On the half's own samples: a field that it lacks could enter its rows freely.
            row[:] = np.abs(
                matches(fit.unmixing, own.unmixing[0], own.covariance[0])[1]
            )
    return agreement


def _residual(found: BlockPass) -> Floats:
    scatter, total = found.small.scatter, found.total
    sums = found.small.fit.diagonalised * scatter.divisors(total)[:, None, None]
    if scatter.differences:
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", sums)))
        scale = sizes[:, :, None] * sizes[:, None, :]
    else:
        # Weights of both signs may cancel in Σ f, but no correlation exceeds 1.
        pairs = np.abs(total.products[1:, -1, -1])
        scale = np.maximum(pairs, np.abs(sums).max(axis=(1, 2)))[:, None, None]
    others = 1 - np.eye(sums.shape[-1])
    return np.clip(others * sums / np.where(scale > 0, scale, np.inf), -1, 1)


def _same_mixture(found: BlockPass, halves: Bools, errors: list[Floats]) -> float:
    """Compare the halves' errors by Welch's test, or by a paired one if blocks span both."""
    weights, labels = found.small.sums.weight, found.joined.blocks
    counts = [effective_count(labels[half], weights[half]) for half in halves]
    if min(counts) < 1.5:
        return np.nan
    parts, variances = np.zeros((len(weights), *errors[0].shape[1:])), []
    for half, own, count, sign in zip(halves, errors, counts, (1, -1), strict=True):
        parts[half] = sign * _centred(own, weights[half], count)
        variances.append(squared_totals(labels[half], parts[half]))
    others = ~np.eye(parts.shape[-1], dtype=bool) & (sum(variances) > 0)
    # Welch and Satterthwaite's degrees of freedom.
    first = variances[0][others] / (variances[0] + variances[1])[others]
    df = 1 / (first**2 / (counts[0] - 1) + (1 - first) ** 2 / (counts[1] - 1))
    difference = errors[0].sum(axis=0) - errors[1].sum(axis=0)
    df = np.minimum(df, found.n_blocks - 1)
    return _t_test(difference[others], _variance(found, parts[:, others]), df)


def _uncorrelated(found: BlockPass, shares: Floats, errors: Floats) -> float:
    """Test what is left off the diagonals, of which the fit has taken some away."""
    i, j = np.triu_indices(shares.shape[-1], 1)
    diagonals, weights = np.einsum("bkii->ki", shares), found.small.sums.weight
    parts = shares[..., i, j] - diagonals[:, j] * errors[:, None, i, j]
    parts -= diagonals[:, i] * errors[:, None, j, i]
    variance = _variance(found, _centred(parts, weights, found.n_blocks))
    # What the fit sets to 0 is no evidence: the covariance, and a lone kernel's matrix.
    free = variance > 1e-16 * (shares[..., i, j] ** 2).sum(axis=0)
    left = shares[..., i, j].sum(axis=0)
    return _t_test(left[free], variance[free], found.n_blocks - 1)


def _centred(parts: Floats, weights: Floats, count: float) -> Floats:
    """Take off each part its share of their sum, and make up for the variance lost so."""
    expected = np.multiply.outer(weights / weights.sum(), parts.sum(axis=0))
    return np.asarray((parts - expected) / np.sqrt(1 - 1 / count))


def _variance(found: BlockPass, parts: Floats) -> Floats:
    """Return the variance of the sum of centred parts, raised as the bootstrap's is."""
    whole = squared_totals(found.joined.blocks, parts)
    halves = squared_totals(found.joined.halves, parts)
    return np.asarray(np.maximum(whole, 2 * whole - halves))


def _t_test(values: Floats, variances: Floats, df: Floats | float) -> float:
    scores = np.abs(values) / np.sqrt(np.where(variances > 0, variances, np.nan))
    return _bonferroni(2 * scipy.special.stdtr(df, -scores))


def _bonferroni(pvalues: Floats) -> float:
    """Bound the chance of the least of some p-values; NaN if none is known."""
    known = pvalues[np.isfinite(pvalues)]
    return float(min(len(known) * known.min(), 1)) if len(known) else np.nan

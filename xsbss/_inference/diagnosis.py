"""The diagnosis: whether one mixture of uncorrelated fields describes the data.

The domain is cut into two *halves* along each axis, and each half is separated afresh.
A component's *agreement* is its absolute correlation with its match in a half's fit. A
*residual* is the correlation that remains between two components under a kernel. An
*error* is how much of one true field there is in another component, to first order.

The formulas are in docs/methods.md, "The diagnosis".
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy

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

#: The least share of the samples' weight that a half must hold to be compared. With
#: less, it is mostly gaps, and its fit would mean little.
_LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Checks:
    """What a diagnosis found, as plain arrays."""

    #: The names of the axes whose halves were compared.
    axes: list[Hashable]
    #: The names of the axes that were left out, because one half is all but empty.
    lopsided: list[Hashable]
    #: ``(half, component)``: the agreements, with the two halves of each axis in turn.
    #: NaN for a half that could not be separated.
    agreement: Floats
    #: ``(kernel, component, component)``: the residuals, with 0 on the diagonals.
    residual: Floats
    #: ``(axis,)``: the p-value of the hypothesis that both halves have the same
    #: mixture. NaN if a half has too few blocks.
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
        """The p-value of the same mixture along every axis, by Bonferroni's bound."""
        return _bonferroni(self.same_mixture)


def diagnose(inputs: InferenceInput, method: Method, block: BlockSize | None) -> Checks:
    """Sum small blocks in one pass, then compare the halves and test the residuals."""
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
        """Return ``(small block, component, component)``: the chosen blocks' errors."""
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
    """Return the axes that can be halved, by name; the replicates are the axis "pool"."""
    letters = iter("xyz")  # The coordinates of scattered sites share a name.
    axes = {x.name if x.counts else next(letters): x for x in problem.block_axes}
    members = np.arange(problem.source.shape[REPLICATE])
    axes.setdefault("pool", BlockAxis(None, REPLICATE, members, counts=True))
    return {name: axis for name, axis in axes.items() if np.ptp(axis.equal_parts(2))}


def _agreement(small: Refitter, halves: Bools) -> Floats:
    """Separate each half afresh, and return the agreements ``(half, component)``.

    ``halves``, ``(half, small block)``, says which small blocks make up each half.
    """
    fit = small.fit
    agreement = np.full((len(halves), len(fit.unmixing)), np.nan)
    for row, half in zip(agreement, halves, strict=True):
        own, (sound,) = small.refit(half[None].astype(float))
        if sound:
            # Correlate on the half's own samples. A field that is absent from the half
            # could enter its unmixing matrix with any weight.
            row[:] = np.abs(
                matches(fit.unmixing, own.unmixing[0], own.covariance[0])[1]
            )
    return agreement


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


def _same_mixture(found: BlockPass, halves: Bools, errors: list[Floats]) -> float:
    """Return the p-value of the hypothesis that two halves have the same errors.

    ``halves`` is ``(2, small block)``, and ``errors`` holds for each half its small
    blocks' parts of the errors, ``(small block, component, component)``. The test is
    Welch's, and becomes a paired one where blocks span both halves.
    """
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

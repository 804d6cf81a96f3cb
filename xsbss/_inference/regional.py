"""The correlations between components within regions, which one mixture would leave at 0.

A fit makes them vanish over the whole domain, where opposite signs can cancel. The formulas
are in docs/methods.md, "The diagnosis".
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xsbss._engine.blocks.fixed import clustered_variance
from xsbss._engine.blocks.regions import Periods, Regions, clusters
from xsbss._engine.scatter import Scatter
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._methods.influence import in_components
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Floats, Ints

#: The most regions, if the periods give their sampling errors. Otherwise there are fewer,
#: each made of ``_PIECES`` smaller ones, which then serve as its blocks.
_MOST_REGIONS, _FEWER_REGIONS, _PIECES = 64, 16, 16
#: The most values in the sums of all the blocks, 128 MB.
_MOST_VALUES = 2**24
#: The squared correlations must exceed this multiple of their estimated variances, at this
#: significance level. A region's blocks are small, and miss some of the dependence.
_MARGIN, _LEVEL = 2, 0.05


@dataclass(frozen=True, eq=False)
class RegionalPlan:
    """The blocks whose covariances the diagnosis sums, and the regions that they form.

    A block is one *piece* of space in one period. With a long record each piece is a whole
    region; with a short one a region has several pieces, so that it has enough blocks.
    """

    pieces: Regions
    #: ``(piece,)``: the region that each piece belongs to.
    regions: Ints
    summation: Summation

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """Cut the domain; None if it has one site, one component or hundreds of variables."""
        shape, axes = problem.source.shape, problem.block_axes
        periods = Periods.of(shape, axes)
        most = _MOST_REGIONS if periods.are_enough else _FEWER_REGIONS * _PIECES
        pieces = Regions.of(shape, axes, periods, most)
        values = len(pieces) * len(periods) * (len(problem.source.values) + 1) ** 2
        if len(pieces) == 1 or problem.rank == 1 or values > _MOST_VALUES:
            return None
        regions = np.arange(len(pieces))
        if not periods.are_enough:
            firsts = np.unique(pieces.labels, return_index=True)[1]
            at = np.unravel_index(firsts, pieces.labels.shape)
            places = [x.values[at[x.dim - 2]] for x in axes if not x.is_time]
            regions = clusters(np.array(places), _FEWER_REGIONS)
        summand = Scatter().summand(problem.source.space, [], fold=True)
        return cls(pieces, regions, Summation(summand, pieces.partition))


@dataclass(frozen=True, eq=False)
class Regional:
    """How the components correlate within regions."""

    #: Each site's region, in the shape of the source's space axes.
    labels: Ints
    #: ``(region, component, component)``, with 0 on the diagonals. NaN for a region with
    #: too few blocks to judge.
    correlations: Floats
    #: ``(component, component)``: the correlations' root mean square over the regions, after
    #: their sampling variance has been subtracted.
    typical: Floats
    #: Whether any pair's correlations are clearly larger than chance would make them. None
    #: without periods: in one map, smooth fields correlate by chance over a whole region.
    beyond_chance: bool | None

    @classmethod
    def of(cls, plan: RegionalPlan, found: BlockSums, fit: Solution) -> Self | None:
        """Judge the sums of a plan's blocks; None if fewer than two regions allow that."""
        piece, period = plan.pieces.of_blocks(found.blocks)
        region, rank = plan.regions[piece], len(fit.unmixing)
        ways = plan.pieces.periods.clusterings(period, piece)
        correlations, variances = np.full(
            (2, plan.regions.max() + 1, rank, rank), np.nan
        )
        weights = np.bincount(region, found.sums.weight, len(variances))
        for i in np.flatnonzero(weights > 0):
            own = region == i
            correlations[i], variances[i] = _within(found.sums[own], ways[:, own], fit)
        known = np.isfinite(variances).all(axis=(1, 2))
        if known.sum() < 2:
            return None
        correlations[~known] = np.nan
        shares = (weights[known] / weights[known].sum())[:, None, None]
        squares, chance = (
            (shares * correlations[known] ** 2).sum(0),
            shares * variances[known],
        )
        typical = np.sqrt(np.maximum(squares - chance.sum(axis=0), 0))
        pairs = np.triu_indices(rank, 1)
        clear = _least_pvalue(squares[pairs], _MARGIN * chance[:, *pairs]) < _LEVEL
        judged = clear if len(plan.pieces.periods) > 1 else None
        return cls(plan.regions[plan.pieces.labels], correlations, typical, judged)


def _within(blocks: Sums, ways: Ints, fit: Solution) -> tuple[Floats, Floats | float]:
    """Return one region's correlations and their variances, each ``(component, component)``.

    ``ways`` is the ``groups`` of :func:`clustered_variance`. Unknown variances are NaN.
    """
    parts = in_components(blocks, fit.unmixing, blocks.total().mean)[:, 0]
    squares = np.einsum("bii->i", parts)
    scale = np.sqrt(np.where(squares > 0, squares, np.nan))
    parts = parts / scale / scale[:, None]
    correlations, own = parts.sum(axis=0), np.einsum("bii->bi", parts)
    # Each block's first-order effect on a correlation, through its variances too.
    effects = parts - correlations * (own[:, None] + own[..., None]) / 2
    variances = clustered_variance(ways, blocks.weight, effects)
    np.fill_diagonal(correlations, 0)
    return correlations, np.nan if variances is None else variances


def _least_pvalue(squares: Floats, chance: Floats) -> float:
    """Test each pair's mean squared correlation, and return Bonferroni's bound.

    ``squares`` is ``(pair,)``, and ``chance``, ``(region, pair)``, holds each region's
    expected part of it. The sum is taken as a scaled χ², by Satterthwaite's rule.
    """
    expected = np.maximum(chance.sum(axis=0), 1e-150)
    df = np.maximum(expected**2 / np.maximum((chance**2).sum(axis=0), 1e-300), 1)
    return float(
        min(len(df) * scipy.special.chdtrc(df, df * squares / expected).min(), 1)
    )

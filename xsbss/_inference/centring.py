"""What removing each site's means does to white noise.

Over a group of g times it leaves a correlation of -1/(g - 1), which biases every
kernel that pairs a site with itself, and it changes the matrices' variances. Both
are worked out here. Variables with gaps of their own were centred over different
samples, so the components are first centred again, over the complete ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._inference.study import Study
from xsbss._moments.audit import CENTRED, Probe
from xsbss._moments.graph import Job, reduce
from xsbss._moments.groups import GroupSums
from xsbss._moments.scatter import Summation
from xsbss._moments.source import TIME, Block
from xsbss._moments.sums import Sums
from xsbss._moments.tiles import Patch, Tile
from xsbss._neighbours.operator import Pairing
from xsbss._typing import Floats, Ints
from xsbss._unmixing.solution import Solution

#: Traces are estimated from about this many random signs, to well within 1%.
_SIGNS = 400_000
_MOST_VECTORS = 64


def find_groups(study: Study) -> Ints | None:
    """Return the groups of times over which the sites' means are zero, if any."""
    source = study.problem.source
    if study.surely_centred:
        return study.groupings[0]
    sites = Probe.sites(source)
    candidates = [g for g in study.groupings if g.max() + 1 < len(g)]
    if sites is None or not candidates:
        return None
    job = Job(partial(_sums_at_probes, sites, candidates, study.solution.center))
    found = reduce(source, job, study.problem.progress.of("Site means"))
    assert found is not None
    variances = np.diag(study.solution.covariance)
    centred = []
    for groups, (total, count) in zip(candidates, found, strict=True):
        overall = total.sum(axis=(1, 2)) ** 2 / np.maximum(count.sum(axis=(1, 2)), 1)
        between = (total**2 / np.maximum(count, 1)).sum(axis=(1, 2)) - overall
        freedom = ((count > 0).sum(axis=(1, 2)) - 1).sum()
        if freedom > 0 and (between / variances).sum() < CENTRED * freedom:
            centred.append(groups)
    return max(centred, key=np.max, default=None)


def _sums_at_probes(
    sites: tuple[Ints, ...], candidates: list[Ints], center: Floats, patch: Patch
) -> tuple[Floats, ...] | None:
    """Return ``(sum and count, variable, group, site)`` for each grouping."""
    block = patch.block
    if block.index[0][0] > 0:
        return None
    here, key = Probe.locate(block, sites)
    x = np.array([v[0][key] for v in block.values], dtype=float) - center[:, None, None]
    rows = np.stack([np.where(np.isfinite(x), x, 0), np.isfinite(x)])
    results = []
    for groups in candidates:
        member = groups[block.index[TIME]] == np.arange(groups.max() + 1)[:, None]
        results.append(np.zeros((*rows.shape[:2], len(member), len(here))))
        results[-1][..., here] = member @ rows
    return tuple(results)


@dataclass(frozen=True, eq=False)
class Centred:
    """The components' sums after centring, and how noise behaves under it."""

    sums: Sums
    #: For each kernel, the expected ``Σ f uᵢ uⱼ`` of centred noise of variance 1.
    bias: Floats
    #: Half the covariance of those sums between kernels, once whitened.
    gram: Floats


def centre(study: Study, groups: Ints) -> Centred:
    """Make two passes: one for the sites' means, one for the sums about them."""
    problem, source = study.problem, study.problem.source
    rank, n_groups = problem.rank, int(groups.max()) + 1
    vectors = min(math.ceil(_SIGNS / study.n_samples), _MOST_VECTORS)
    rows = _Rows(study.solution, source.shape, vectors)

    job = Job(partial(_complete_sums, groups, rank), transform=rows)
    totals, weighted = reduce(source, job, problem.progress.of("Site means"))
    means = totals.dense(source.shape, n_groups)
    study.check_data(means[-1].sum(), weighted[:-1] / weighted[-1])
    inverse = 1 / np.maximum(means[-1], 1)
    means[:-1] *= inverse
    means[-1] = 1 - inverse  # Leaves 1/g in the row of ones.

    terms = tuple(term for pairing in problem.pairings for term in pairing.terms)
    work = partial(_centred_sums, problem.summation, problem.pairings, groups, rank)
    second = Job(
        work, terms + problem.summation.terms, partial(_minus, rows, means, groups)
    )
    sums, bias, squares, by_group = reduce(
        source, second, problem.progress.of("Testing")
    )

    assert sums is not None

    # E[(A P e)ᵀ P (B P e)] = tr(P A P B) for random signs e, where P centres.
    scaled = by_group.dense(source.shape, n_groups) * np.sqrt(inverse)
    flat = scaled.reshape(len(squares), -1)
    traces = (squares - flat @ flat.T) / vectors
    variance = 1 + bias[0] / sums.weight
    if not variance > 0:
        raise ValueError(
            "No site has two complete samples in one group of anomalies=, so nothing "
            "is left to test. Use coarser groups."
        )
    bias = bias[1:] / variance
    # Whitening takes away the part of each sum that follows the variance.
    whiten = np.column_stack([-bias / sums.weight, np.eye(len(bias))])
    return Centred(sums, bias, whiten @ traces @ whiten.T / variance**2)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Turns a block into its components, some vectors of random signs, and ones."""

    solution: Solution
    shape: tuple[int, ...]
    vectors: int

    def __call__(self, block: Block) -> Block:
        # A hash of each sample's place (SplitMix64) is the same in any chunking.
        place = np.ravel_multi_index(np.ix_(*block.index), self.shape).astype(np.uint64)
        bits = (place + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (
            (30, 0xBF58476D1CE4E5B9),
            (27, 0x94D049BB133111EB),
            (31, 1),
        ):
            bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
        signs = [
            (bits >> np.uint64(i) & np.uint64(1)) * 2.0 - 1 for i in range(self.vectors)
        ]
        latent = self.solution.to_latent(block).values
        return block.with_values([*latent, *signs, np.ones(block.shape)])


def _complete_sums(groups: Ints, rank: int, patch: Patch) -> tuple[GroupSums, Floats]:
    block = patch.block
    complete = np.isfinite(block.values[0])
    rows = [np.where(complete, row, 0) for row in block.values]
    weights = block.sample_weights()
    weighted = np.array([(row * weights).sum() for row in (*rows[:rank], rows[-1])])
    return GroupSums.of(block, groups, rows), weighted


def _minus(rows: _Rows, means: Floats, groups: Ints, block: Block) -> Block:
    replicates, times, *box = block.index
    key = np.ix_(replicates, groups[times], *box)
    pairs = zip(rows(block).values, means, strict=True)
    return block.with_values([row - mean[key] for row, mean in pairs])


def _centred_sums(
    summation: Summation,
    pairings: Sequence[Pairing],
    groups: Ints,
    rank: int,
    patch: Patch,
) -> tuple[Sums | None, Floats, Floats, GroupSums]:
    sums = summation(
        patch.transformed(lambda block: block.with_values(block.values[:rank]))
    )
    terms = tuple(term for pairing in pairings for term in pairing.terms)

    def rows(tile: Tile) -> Floats:
        bias = centring_bias(tile, pairings, groups)
        tile.weigh()
        signs = tile.with_rows(tile.u[rank:-2])
        applied = [
            signs.own,
            *(signs.neighbours(pairing.terms) for pairing in pairings),
        ]
        return np.concatenate([bias, *(tile.own[-1] * y for y in applied)])

    bias, applied = np.split(patch.collect(terms, rows), [len(pairings) + 1])
    flat = applied.reshape(len(bias), -1)
    by_group = GroupSums.of(patch.block, groups, applied)
    return sums, bias.reshape(len(bias), -1).sum(axis=1), flat @ flat.T, by_group


def centring_bias(tile: Tile, pairings: Sequence[Pairing], groups: Ints) -> Floats:
    """Return what centring adds to each own sample's ``Σ f uᵢ uⱼ``, for unit noise.

    The first row is for i = j, then there is one for each kernel. The tile must
    not be weighed yet, and its last variable must be 1/g.
    """
    weights = 1.0 if tile.weights is None else tile.weights
    roots = tile.with_rows(tile.u[-1:] * np.sqrt(weights))
    group_at = np.append(groups[tile.held], -1)
    bias = np.zeros((1 + len(pairings), *roots.own.shape[1:]))
    bias[0] = roots.own[0]
    for row, pairing in zip(bias[1:], pairings, strict=True):
        for term in pairing.terms:
            for lag, weight in term.lags if term.operator.diagonal else ():
                same = group_at[tile.slots[lag]] == groups[tile.times]
                row[same] += (
                    term.operator.diagonal * weight * roots.lagged(lag)[0][same]
                )
    return np.asarray(-bias * roots.own[0] * tile.own[-2])

"""The adaptive method, in which each component gets its own combination of kernels.

Maximum likelihood solves ``zᵢᵀ Kⱼ⁻¹ zⱼ = 0`` for i ≠ j, where Kⱼ is the covariance of
field j. Each Kⱼ⁻¹ is approximated by a combination of the operators of a ``Basis``. In
this module, *weights* are the coefficients of those combinations,
``(component, operator)``, and Qⱼ is the operators' matrices combined with the weights
of component j.

The steps are numbered as in docs/methods.md, "The adaptive method".
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xsbss._checks import warn
from xsbss._engine.graph import Job, reduce
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._messages import Message
from xsbss._methods.basis import Basis, Scores
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.influence import TINY, in_components
from xsbss._methods.method import (
    BOOTSTRAP,
    CROSSTALK,
    DIAGNOSE,
    LOCAL,
    BlockNeeds,
    Method,
    Resamples,
    Solved,
)
from xsbss._methods.options import RANK
from xsbss._methods.problem import Problem
from xsbss._methods.sobi import Sobi, sobi
from xsbss._methods.solution import LEAST_EIGENVALUE, Solution
from xsbss._typing import Bools, Floats

#: How often the weights are estimated. The first round's come from SOBI's components,
#: which are still mixed. After the second, their errors have no first-order effect.
ROUNDS = 2
#: The step size at which to stop: near rounding error for a fit, and far below any
#: standard error for a resample.
TOLERANCE, _RESAMPLE_TOLERANCE = 1e-11, 1e-7
#: The limit on steps. It reaches the tolerance if each shrinks the error by a quarter.
MOST_STEPS = 100

#: Two components count as alike, and are only decorrelated, if the ratio of their 2 by
#: 2 system's singular values is below a cut-off. A small one separates better and a
#: large one is more stable, so each is tried in turn until one converges.
_CUTOFFS = (1e-3, 1e-2, 1e-1)


class Adaptive(Method):
    """The adaptive method: refine SOBI's solution, or warn and fall back on it."""

    goes_with = frozenset({RANK})
    supports = {x: {RANK} for x in (BOOTSTRAP, CROSSTALK, DIAGNOSE, LOCAL)}  # noqa: RUF012

    def solve(self, first: FirstPass) -> Solved:
        problem, solution = first.problem, sobi(first)
        basis, total = Basis.of(problem), np.eye(problem.rank)
        summation = Summation(basis, first.fixed_blocks.partition)
        weights = None
        for round_ in range(1, ROUNDS + 1):
            work = partial(_scores_and_sums, basis, weights, summation)
            job = Job(work, basis.terms, solution.to_latent)
            progress = problem.progress.of(f"Adapting, round {round_}")
            scores, sums = reduce(problem.source, job, progress)
            if sums is not None:
                blocks, matrices = sums, _matrices(sums.total())
            weights = combinations(scores)
            change, converged = solve(matrices, weights)
            if not converged:
                warn(
                    Message(
                        "{method='adaptive'} found no stable solution, so this is the "
                        "SOBI one. The record may be too short, or the fields may not "
                        "be independent."
                    )
                )
                return Sobi(replace(self.options, method="sobi")).solve(first)
            matrices = change @ matrices @ change.T
            solution, total = solution.mixed(change), change @ total
        by_block = in_components(blocks.sums, total, np.zeros(problem.rank))
        assert weights is not None
        errors = _errors(by_block, weights)
        errors *= _slackness(by_block.sum(axis=0), weights, scores)
        variances = first.variance(blocks, errors)
        return Solved(solution, self.options, error_variances=variances)

    def errors(
        self, shares: Floats, further: Floats | None, fixed: Any, chosen: Bools | slice
    ) -> Floats:
        assert further is not None
        return _errors(further[chosen], combinations(fixed))

    def block_needs(
        self, inference: str, problem: Problem, fit: Solution, n_samples: int
    ) -> BlockNeeds:
        basis = Basis.of(problem)
        return BlockNeeds(basis, partial(_latent_scores, basis, fit))

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        covariance, local, sums, scores, _ = resamples
        assert sums is not None
        start = fit.carried_to(covariance)
        matrices = start[:, None] @ _matrices(sums) @ start[:, None].mT
        change, sound = solve(matrices, combinations(scores), _RESAMPLE_TOLERANCE)
        return Solution.of(change @ start, fit.center, covariance, local), sound


def _scores_and_sums(
    basis: Basis, weights: Floats | None, summation: Summation, chunk: HaloChunk
) -> tuple[Scores, BlockSums | None]:
    """Return a chunk's scores and, in the first round only, the operators' block sums.

    The first round is the one without ``weights``. Later rounds transform its sums.
    """
    return basis.scores(chunk, weights), summation(chunk) if weights is None else None


def _latent_scores(basis: Basis, fit: Solution, chunk: HaloChunk) -> Scores:
    """Unmix a chunk of the variables, and return the scores of its components."""
    return basis.scores(chunk.transformed(fit.to_latent))


def _matrices(sums: Sums) -> Floats:
    """Return each operator's local covariance, ``(..., operator, p, p)``."""
    return sums.centred()[..., :-1, :-1] / sums.weight[..., None, None, None]


def _errors(sums: Floats, weights: Floats) -> Floats:
    """Return each block's part of the errors G, by solving step 3 for the block's sums.

    ``sums`` is ``(block, operator, component, component)``, and the result is
    ``(block, component, component)``.
    """
    squares = weights @ np.einsum("blii->li", sums)  # Qᵢ[j, j]
    rows = np.einsum("il,blij->bij", weights, sums)  # Qᵢ[i, j]
    errors = squares.T * rows - np.diag(squares)[:, None] * rows.mT
    return np.asarray(errors / _determinants(squares) * (1 - np.eye(len(squares))))


def _slackness(sums: Floats, weights: Floats, scores: Scores) -> Floats:
    """Return the factor by which each pair's error grows because the weights are fitted.

    The weights follow a rotation of the components, and so resist it less than fixed
    weights would. For fields that are alike, they have found a difference that is only
    chance. ``sums`` is ``(operator, component, component)``, and the result is
    ``(component, component)``, from 1 to 1000.
    """
    gram, _, slopes = scores
    assert slopes is not None
    squares = weights @ np.einsum("lii->li", sums)
    following = squares - np.einsum("ilj,lij->ij", _inverse(gram) @ slopes, sums)
    np.fill_diagonal(following, np.diag(squares))
    return 1 / np.clip(_determinants(following) / _determinants(squares), 1e-3, 1)


def _determinants(squares: Floats) -> Floats:
    """Return the determinant of each pair's two equations, from ``squares[i, j] = Qᵢ[j, j]``.

    The two equations coincide for fields that are alike, so a determinant near 0 is
    replaced by a small positive number.
    """
    own = np.outer(np.diag(squares), np.diag(squares))
    determinants, least = squares * squares.T - own, 1e-9 * np.abs(own) + TINY
    return np.where(np.abs(determinants) > least, determinants, least)


def combinations(scores: Scores) -> Floats:
    """Return the weights ``(component, operator)``, by score matching (step 2)."""
    gram, traces, _ = scores
    return _inverse(gram) @ traces


def _inverse(gram: Floats) -> Floats:
    """Return pseudo-inverses of the Gram matrices ``(component, operator, operator)``."""
    # An operator that is empty, or a combination of others, leaves only rounding error
    # in the Gram matrix. The two thresholds drop it.
    scale = np.sqrt(np.einsum("jll->jl", gram))
    scale = np.where(scale > 1e-9 * scale[:, :1], scale, np.inf)
    scale = scale[:, None] * scale[..., None]
    return np.asarray(np.linalg.pinv(gram / scale, 1e-9, hermitian=True) / scale)


def solve(
    matrices: Floats, weights: Floats, tolerance: float = TOLERANCE
) -> tuple[Floats, Bools]:
    """Solve the estimating equations (step 3) for a batch ``(..., operator, p, p)``.

    The first operator must be the identity, whose matrix is the covariance. Return the
    matrices ``(..., p, p)`` that turn the given components into the new ones, and a
    mask ``(...)`` of the problems that converged to distinct components.
    """
    *batch, count, p, _ = matrices.shape
    matrices = matrices.reshape(-1, count, p, p)
    own = (weights @ matrices.reshape(-1, count, p * p)).reshape(-1, p, p, p)
    change = np.tile(np.eye(p), (len(matrices), 1, 1))
    sound = np.zeros(len(matrices), dtype=bool)
    for cutoff in _CUTOFFS:
        if len(todo := np.flatnonzero(~sound)):
            change[todo], sound[todo] = _iterate(
                own[todo], matrices[todo, 0], cutoff, tolerance
            )
    return change.reshape(*batch, p, p), sound.reshape(batch)


def _iterate(
    own: Floats, covariance: Floats, cutoff: float, tolerance: float
) -> tuple[Floats, Bools]:
    """Run step 3 with one cut-off, and return the same two results as :func:`solve`.

    ``own`` is ``(problem, j, p, p)``, the matrices Qⱼ. ``covariance`` is
    ``(problem, p, p)``.
    """
    p = own.shape[-1]
    i, j = np.triu_indices(p, 1)
    change = np.tile(np.eye(p), (len(own), 1, 1))
    size = np.full(len(own), np.inf)
    pace = np.ones(len(own))
    distinct = np.ones((len(own), len(i)), dtype=bool)
    active = np.arange(len(own))
    for _ in range(MOST_STEPS):
        w = change[active]
        w /= np.sqrt(np.einsum("bik,bik->bi", w @ covariance[active], w))[..., None]
        half = w[:, None] @ own[active]
        squares = np.einsum("bjik,bik->bji", half, w)  # Qⱼ[i, i]
        rows = np.einsum("bjjk->bjk", half) @ w.mT  # Qⱼ[j, i]
        system = np.stack([squares[:, a, b] for a in (i, j) for b in (j, i)], axis=-1)
        left, singular, right = np.linalg.svd(system.reshape(len(w), -1, 2, 2))
        # A pair that once counts as alike stays so, or one near the cut-off would never
        # settle.
        distinct[active] &= singular[..., 1] > cutoff * singular[..., 0]
        singular[..., 1] = np.where(distinct[active], singular[..., 1], np.inf)
        target = np.stack([rows[:, i, j], rows[:, j, i]], axis=-1)[..., None]
        pairs = right.mT @ (left.mT @ target / np.maximum(singular, 1e-300)[..., None])
        error = np.zeros_like(w)
        error[:, i, j], error[:, j, i] = pairs[..., 0, 0], pairs[..., 1, 0]
        largest = np.abs(error).max(axis=(1, 2), initial=0)
        # Each pair is solved as if alone, so together they may overshoot. The damping
        # factor ``pace`` drops fast when the error grows, and recovers slowly.
        growing = largest > size[active]
        pace[active] = np.clip(pace[active] * np.where(growing, 0.7, 1.1), 0.3, 1)
        size[active] = largest
        step = pace[active] / np.maximum(1, 2 * largest)
        change[active] = w - step[:, None, None] * error @ w
        active = active[largest > tolerance]
        if not len(active):
            break
    least = np.linalg.eigvalsh(change @ covariance @ change.mT)[:, 0]
    return change, (size <= tolerance) & (least > LEAST_EIGENVALUE)

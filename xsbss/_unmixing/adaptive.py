"""Separation in which each component finds its own combination of kernels.

Maximum likelihood solves ``zᵢᵀ Kⱼ⁻¹ zⱼ = 0`` for i ≠ j, where Kⱼ is the covariance
of field j. Each Kⱼ⁻¹ is approximated by a combination of operators.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from xsbss._checks import warn
from xsbss._moments.basis import Basis
from xsbss._moments.graph import Job, reduce
from xsbss._moments.tiles import Patch
from xsbss._typing import Bools, Floats
from xsbss._unmixing.problem import Problem, Survey
from xsbss._unmixing.sobi import sobi
from xsbss._unmixing.solution import Solution

ROUNDS = 2
TOLERANCE = 1e-11
MOST_STEPS = 100

#: Two components count as alike below a cut-off. Each is tried until one converges.
_CUTOFFS = (1e-3, 1e-2, 1e-1)

#: The least eigenvalue that the components' correlation matrix may have.
_LEAST_EIGENVALUE = 0.05


def basis_of(problem: Problem) -> Basis:
    """Return the operators that a problem's kernels give rise to."""
    return Basis.of(problem.source, problem.geometry, problem.parts)


def adaptive(found: Survey) -> Solution | None:
    """Improve on the SOBI solution, or warn that it cannot be done and return None."""
    problem = found.problem
    solution = sobi(found)
    basis = basis_of(problem)
    matrices = None
    for round_ in range(1, ROUNDS + 1):
        work = partial(_look, basis, matrices is None)
        job = Job(work, basis.terms, solution.to_latent)
        progress = problem.progress.of(f"Adapting, round {round_}")
        scores, products = reduce(problem.source, job, progress)
        if matrices is None:
            assert products is not None
            matrices = products / found.sums.weight
        change, converged = solve(matrices, combinations(*scores))
        if not converged:
            warn(
                "method='adaptive' found no stable solution, so this is the SOBI one. "
                "The record may be too short, or the fields may not be independent."
            )
            return None
        matrices = change @ matrices @ change.T
        solution = solution.mixed(change)
    return solution


def _look(
    basis: Basis, with_products: bool, patch: Patch
) -> tuple[tuple[Floats, Floats], Floats | None]:
    return basis.scores(patch), basis.products(patch) if with_products else None


def combinations(gram: Floats, traces: Floats) -> Floats:
    """Return each component's weights on the operators, by score matching."""
    scale = np.sqrt(np.einsum("jll->jl", gram))
    scale = np.where(scale > 1e-9 * scale[:, :1], scale, np.inf)
    inverse = np.linalg.pinv(
        gram / scale[:, None] / scale[..., None], 1e-9, hermitian=True
    )
    return np.asarray(np.einsum("jlm,jm->jl", inverse, traces / scale) / scale)


def solve(
    matrices: Floats, weights: Floats, tolerance: float = TOLERANCE
) -> tuple[Floats, Bools]:
    """Solve the estimating equations for a batch ``(..., operator, p, p)``.

    Return the matrix that turns the given components into the new ones, and
    whether it is sound. The first operator is the identity.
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
        system = np.stack(
            [squares[:, i, j], squares[:, i, i], squares[:, j, j], squares[:, j, i]],
            axis=-1,
        )
        left, singular, right = np.linalg.svd(system.reshape(len(w), -1, 2, 2))
        # Once alike, always alike: a pair near the cut-off would never settle.
        distinct[active] &= singular[..., 1] > cutoff * singular[..., 0]
        singular[..., 1] = np.where(distinct[active], singular[..., 1], np.inf)
        target = np.stack([rows[:, i, j], rows[:, j, i]], axis=-1)[..., None]
        pairs = right.mT @ (left.mT @ target / np.maximum(singular, 1e-300)[..., None])
        error = np.zeros_like(w)
        error[:, i, j], error[:, j, i] = pairs[..., 0, 0], pairs[..., 1, 0]
        largest = np.abs(error).max(axis=(1, 2), initial=0)
        growing = largest > size[active]
        pace[active] = np.clip(pace[active] * np.where(growing, 0.7, 1.1), 0.3, 1)
        size[active] = largest
        step = pace[active] / np.maximum(1, 2 * largest)
        change[active] = w - step[:, None, None] * error @ w
        active = active[largest > tolerance]
        if not len(active):
            break
    least = np.linalg.eigvalsh(change @ covariance @ change.mT)[:, 0]
    return change, (size <= tolerance) & (least > _LEAST_EIGENVALUE)

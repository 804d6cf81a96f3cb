"""Standard errors by resampling the sums of blocks, not the data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
import scipy.special
from scipy.optimize import linear_sum_assignment

from xsbss._checks import warn
from xsbss._inference.blocking import ChosenBlocks, GivenBlocks, effective_count
from xsbss._inference.study import Study, entropy
from xsbss._moments.basis import Basis
from xsbss._moments.cells import Partition, sums_around
from xsbss._moments.graph import Job, reduce, spread
from xsbss._moments.rulers import BlockSize
from xsbss._moments.scatter import Scatter
from xsbss._moments.sums import CellSums, Sums
from xsbss._moments.tiles import Patch
from xsbss._neighbours.operator import Pairing
from xsbss._typing import Array, Floats, Ints, Seed
from xsbss._unmixing import adaptive, rotations
from xsbss._unmixing.sobi import whitened
from xsbss._unmixing.solution import Solution
from xsbss._unmixing.whitening import deviations, principal_axes

ESTIMATES = ("unmixing", "mixing", "correlation", "eigenvalues")

_FEW_BLOCKS = 10

#: More blocks than this prime are pooled before resampling.
_MOST_BLOCKS = 509

#: Resamples in a task, and the values that their matrices may take up.
_PER_TASK, _VALUES = 250, 2**22


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Standard errors of the estimates, and the blocks behind them."""

    errors: dict[str, Floats]
    block: dict[Hashable, float]
    n_blocks: float

    def quantile(self, confidence_level: float) -> float:
        """Return how many standard errors reach to an interval's end."""
        return float(
            scipy.special.stdtrit(self.n_blocks - 1, (1 + confidence_level) / 2)
        )


def bootstrap(
    study: Study, is_adaptive: bool, block: BlockSize | None, count: int, rng: Seed
) -> Uncertainty:
    """Make one pass for the sums of cells, then resample them."""
    problem, solution, seed = study.problem, study.solution, entropy(rng)
    basis = adaptive.basis_of(problem) if is_adaptive else None
    matrices = 1 + len(problem.kernels) + (len(basis) if basis else 0)
    size = matrices * (len(solution.center) + 1) ** 2
    blocking = (
        ChosenBlocks(study, size) if block is None else GivenBlocks(study, block, size)
    )

    terms = tuple(term for pairing in problem.pairings for term in pairing.all_terms)
    work = partial(_look, problem.pairings, basis, blocking.partition, solution)
    job = Job(work, terms + (basis.terms if basis else ()))
    cells, products, scores = reduce(
        problem.source, job, problem.progress.of("Block sums")
    )
    if cells is None:
        raise study.other_data(0, np.zeros(1))
    whole = cells.sums.combined(np.ones((1, len(cells.cells))))[0]
    study.check_data(
        float(whole.count), solution.unmixing @ (whole.mean - solution.center)
    )

    joined = blocking.join(cells)
    n_blocks = effective_count(joined.blocks, cells.sums.weight)
    _check_count(n_blocks, joined.sizes)
    weights = None if scores is None else adaptive.combinations(*scores)

    def variance(labels: Ints, level: int) -> Floats:
        labels = np.unique(labels, return_inverse=True)[1] % _MOST_BLOCKS
        member = scipy.sparse.csr_array(
            (np.ones(len(labels)), (labels, np.arange(len(labels))))
        )
        sums = cells.sums.combined(member)
        operators = None if products is None else products.sums.combined(member)
        refit = _Refit(
            solution, problem.scatter, sums, operators, weights, (seed, level)
        )
        step = max(min(_PER_TASK, _VALUES // size), 1)
        items = [range(i, min(i + step, count)) for i in range(0, count, step)]
        lazy = problem.source.is_lazy
        moments = spread(refit, items, problem.progress.of("Resampling"), lazy).sum(
            axis=0
        )
        effective = effective_count(labels, cells.sums.weight)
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


def _look(
    pairings: Sequence[Pairing],
    basis: Basis | None,
    partition: Partition,
    solution: Solution,
    patch: Patch,
) -> tuple[CellSums | None, CellSums | None, tuple[Floats, Floats] | None]:
    cells = sums_around(pairings, partition, solution.center, patch)
    if basis is None:
        return cells, None, None
    latent = patch.transformed(solution.to_latent)
    return cells, basis.products_by_cell(partition, latent), basis.scores(latent)


def _check_count(n_blocks: float, sizes: dict[Hashable, float]) -> None:
    told = f"The samples fill about {n_blocks:.0f} blocks of size {sizes}"
    if n_blocks < 1.5:
        raise ValueError(f"{told}, and one cannot be resampled. Pass a smaller block=.")
    if n_blocks < _FEW_BLOCKS:
        warn(
            f"{told}, which is too few blocks for reliable intervals. Pass a smaller "
            "block=, if the fields' range of correlation allows."
        )


def _variance(moments: Floats, count: int) -> Floats:
    solved, first, second = moments
    if solved[0] < 0.9 * count or solved[0] < 2:
        raise ValueError(
            f"Only {solved[0]:.0f} of {count} resamples could be separated. Pass a "
            "smaller block=, so that each resample draws on more of the data."
        )
    return np.asarray(np.maximum(second - first**2 / solved, 0) / (solved - 1))


@dataclass(frozen=True, eq=False)
class _Refit:
    """Separates a range of resamples."""

    fit: Solution
    scatter: Scatter
    sums: Sums
    #: For the adaptive method: the operators' sums, and each component's weights.
    products: Sums | None
    weights: Floats | None
    seed: tuple[int, int]

    def __call__(self, resamples: range) -> Array:
        """Return ``(1, 3, estimates)``: the count, sum and sum of squares of the errors."""
        rng = np.random.default_rng([*self.seed, resamples.start])
        blocks, rank = len(self.sums.count), len(self.fit.unmixing)
        counts = rng.multinomial(blocks, np.full(blocks, 1 / blocks), len(resamples))
        counts = counts[counts @ self.sums.weight > 0]
        covariance, local = self.scatter.matrices(self.sums.combined(counts))
        sound = deviations(covariance).min(axis=1) > 0
        sound[sound] = principal_axes(covariance[sound])[0][:, rank - 1] > 1e-14
        counts, covariance, local = counts[sound], covariance[sound], local[sound]
        errors = _flat(self.fit)[:0]
        if len(counts):
            errors = self._errors(counts, covariance, local)
        solved = np.full(errors.shape[1], len(errors))
        return np.array([[solved, errors.sum(axis=0), (errors**2).sum(axis=0)]])

    def _errors(self, counts: Ints, covariance: Floats, local: Floats) -> Floats:
        fit, sound = self.fit, np.ones(len(counts), dtype=bool)
        if self.products is None or self.weights is None:
            start = whitened(fit.center, covariance, local, len(fit.unmixing))
            refit = start.mixed(
                rotations.diagonalise(start.diagonalised, 1e-9).rotation
            )
        else:
            sums = self.products.combined(counts)
            matrices = sums.centred()[..., :-1, :-1]
            matrices /= sums.weight[:, None, None, None]
            change, sound = adaptive.solve(matrices, self.weights, tolerance=1e-7)
            refit = Solution.of(change @ fit.unmixing, fit.center, covariance, local)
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

"""Separation by how the fields' variances change from block to block."""

from __future__ import annotations

from functools import partial

import numpy as np

from xsbss._moments.cells import Partition, sums_within
from xsbss._moments.graph import Job, reduce
from xsbss._unmixing.problem import Survey
from xsbss._unmixing.sobi import rotated, whitened
from xsbss._unmixing.solution import Solution

#: The most values that the matrices of all blocks may have together.
MOST_VALUES = 20_000_000


def refuse_too_many_blocks(partition: Partition, kernels: int, p: int) -> None:
    """Raise if the blocks' matrices would not fit in memory."""
    if partition.size * (kernels + 1) * p**2 > MOST_VALUES:
        raise ValueError(
            f"block= cuts the domain into {partition.size} blocks, whose matrices are "
            "too many to diagonalise. Use larger blocks."
        )


def nonstationary(
    found: Survey, partition: Partition
) -> tuple[Solution, tuple[str, ...]]:
    """Diagonalise each block's matrices jointly. Also return their names."""
    problem, whole, _ = found
    job = Job(
        partial(sums_within, problem.summation, partition), problem.summation.terms
    )
    cells = reduce(problem.source, job, problem.progress.of("Blocks"))
    assert cells is not None
    large = (cells.sums.count > problem.rank) & (cells.sums.weight > 0)
    if large.sum() < 2:
        raise ValueError(
            f"method='nonstationary' needs at least two blocks of more than "
            f"{problem.rank} complete samples, but block= gives {large.sum()} (of "
            f"{len(large)}). Choose another block size."
        )
    sums = cells.sums[large]
    variances, _ = problem.scatter.matrices(sums, center=whole.mean)
    variances *= (sums.count / (sums.count - 1))[:, None, None]
    _, local = problem.scatter.matrices(sums)
    matrices = np.concatenate([variances[:, None], local], axis=1)
    kinds = ["variance", *map(repr, problem.kernels)]
    names = tuple(
        f"block {i + 1}: {kind}" for i in cells.cells[large] for kind in kinds
    )
    covariance, _ = problem.scatter.matrices(whole)
    matrices = matrices.reshape(-1, *covariance.shape)
    return rotated(whitened(whole.mean, covariance, matrices, problem.rank)), names

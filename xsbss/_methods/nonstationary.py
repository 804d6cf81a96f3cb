"""Separation by how the fields' variances change from block to block.

See docs/methods.md, "Nonstationary separation".
"""

from dataclasses import replace

import numpy as np

from xsbss._engine.blocks.axes import block_sizes, partition_of
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.graph import reduce
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.method import Method, Solved
from xsbss._methods.options import BLOCK, RANK, Kernels, listed_kernels
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution

#: The most values that the matrices of all blocks may have together: 160 MB, of which
#: the joint diagonalisation holds several copies.
MOST_VALUES = 20_000_000


class Nonstationary(Method):
    """The nonstationary method: jointly diagonalise the matrices of all blocks.

    Each block gives its covariance, and a local covariance for each kernel.
    """

    goes_with = frozenset({RANK, BLOCK})

    def given_kernels(self, kernels: Kernels) -> tuple[Kernel, ...]:
        return listed_kernels(kernels, may_be_empty=True)

    def check(self, problem: Problem) -> None:
        count, p = self._partition(problem).size, len(problem.source.values)
        if count * (len(problem.kernels) + 1) * p**2 > MOST_VALUES:
            raise ValueError(
                Message(
                    "{block=} cuts the domain into {count} blocks, whose matrices are "
                    "too many to diagonalise. Use larger blocks.",
                    count=count,
                )
            )

    def _partition(self, problem: Problem) -> Partition:
        """Cut the domain into the blocks that ``block=`` asks for."""
        if self.options.block is None:
            raise ValueError(
                Message(
                    "{method='nonstationary'} needs {block=}, the size of the blocks "
                    "between which variances change, such as {block=example} or "
                    "{block=10}.",
                    example={"time": 12},
                )
            )
        sizes = block_sizes(problem.block_axes, self.options.block)
        return partition_of(problem.source, problem.block_axes, sizes)

    def solve(self, first: FirstPass) -> Solved:
        problem, whole = first.problem, first.sums
        summation = problem.summation(self._partition(problem), confined=True)
        found = reduce(problem.source, summation.job(), problem.progress.of("Blocks"))
        assert found is not None
        # A block with no more samples than components has a singular covariance.
        large = (found.sums.count > problem.rank) & (found.sums.weight > 0)
        if large.sum() < 2:
            raise ValueError(
                Message(
                    "{method='nonstationary'} needs at least two blocks of more than "
                    "{rank} complete samples, but {block=} gives {count} (of "
                    "{total}). Choose another block size.",
                    rank=problem.rank,
                    count=large.sum(),
                    total=len(large),
                )
            )
        sums = found.sums[large]
        variances, _ = problem.scatter.matrices(sums, center=whole.mean)
        variances *= (sums.count / (sums.count - 1))[:, None, None]
        _, local = problem.scatter.matrices(sums)
        matrices = np.concatenate([variances[:, None], local], axis=1)
        kinds = ["variance", *map(repr, problem.kernels)]
        names = tuple(f"block {i + 1}: {x}" for i in found.blocks[large] for x in kinds)
        covariance, _ = problem.scatter.matrices(whole)
        matrices = matrices.reshape(-1, *covariance.shape)
        start = Solution.whitened(whole.mean, covariance, matrices, problem.rank)
        noise = np.insert(first.noise_eigenvalues(sums), 0, 0, axis=1).ravel()
        return Solved(replace(start.rotated(), noise=noise), self.options, names)

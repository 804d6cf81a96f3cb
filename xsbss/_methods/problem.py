"""The statement of a separation problem, in plain arrays and without xarray."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.blocks.axes import BlockAxis, block_axes_of
from xsbss._engine.blocks.fixed import FixedBlocks
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.running.progress import Progress
from xsbss._engine.scatter import Scatter
from xsbss._engine.source import Source
from xsbss._engine.summation import Summation
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import self_weight
from xsbss._geometry.operator import KernelOperator
from xsbss._kernels.base import Kernel, Part, Timing, parts_of
from xsbss._typing import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """What a method works on: the data, their layout, the kernels and the scatter."""

    source: Source
    geometry: Geometry
    timing: Timing
    #: The names by which ``block=`` refers to time (None without it) and each space
    #: axis.
    axis_names: tuple[Hashable | None, ...]
    kernels: tuple[Kernel, ...]
    scatter: Scatter
    #: The number of components.
    rank: int
    progress: Progress
    #: Given indices of variables, returns the sentence that tells the user how to fit
    #: without them.
    leaving_out: Callable[[Collection[int]], str]
    #: Whether incomplete samples count too.
    incomplete: bool = False
    #: The distribution that gives their conditional means. None until it has been
    #: fitted, and if no sample is incomplete.
    gaussian: Gaussian | None = None

    @cached_property
    def parts(self) -> list[list[Part]]:
        """The separable parts of each kernel."""
        return [parts_of(kernel, self.timing) for kernel in self.kernels]

    @cached_property
    def operators(self) -> list[KernelOperator]:
        """Each kernel as an operator on this geometry's sites and times."""
        return [self.geometry.kernel_operator(parts) for parts in self.parts]

    @property
    def self_weights(self) -> Floats:
        """Each kernel's weight on the pair of a sample with itself, ``(kernel,)``."""
        return np.array([self_weight(parts) for parts in self.parts])

    @cached_property
    def block_axes(self) -> list[BlockAxis]:
        """The axes that ``block=`` may name."""
        return block_axes_of(self.source, self.geometry, *self.axis_names)

    @cached_property
    def fixed_blocks(self) -> FixedBlocks:
        """The blocks whose sums a fit keeps apart, to estimate its sampling error."""
        return FixedBlocks.of(self.source.shape, self.block_axes, self.values_each)

    @property
    def values_each(self) -> int:
        """The number of values that a pass keeps for each block."""
        p = len(self.source.values)
        rows = p if self.gaussian is None else p * (p + 3) // 2  # Of the coverage.
        return (1 + len(self.kernels)) * (1 + rows) ** 2

    def summation(
        self,
        partition: Partition | None = None,
        *,
        confined: bool = False,
        fold: bool = False,
    ) -> Summation:
        """Build the ``Summation`` of the kernels, over each block or the whole domain.

        With ``confined``, a block has only the pairs that lie inside it. With ``fold``,
        each pair is visited once, which is faster, but a pair that straddles two blocks
        may then count wholly towards either.
        """
        fold = fold or partition is None or confined
        summand = self.scatter.summand(self.source.space, self.operators, fold=fold)
        return Summation(summand, partition, confined)

"""A separation problem."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

from xsbss._engine.blocks.axes import BlockAxis, block_axes_of
from xsbss._engine.blocks.fixed import FixedBlocks
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.execute import Progress
from xsbss._engine.scatter import Scatter
from xsbss._engine.source import Source
from xsbss._engine.summation import Summation
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.operator import KernelOperator
from xsbss._kernels.base import Kernel, Part, Timing, parts_of


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, kernels and a scatter."""

    source: Source
    geometry: Geometry
    timing: Timing
    #: What ``block=`` calls time, if there is any, and each space axis.
    axis_names: tuple[Hashable | None, ...]
    kernels: tuple[Kernel, ...]
    scatter: Scatter
    #: The number of components.
    rank: int
    progress: Progress
    #: The sentence that tells the user how to fit without some of the variables.
    leaving_out: Callable[[Collection[int]], str]

    @cached_property
    def parts(self) -> list[list[Part]]:
        """The separable parts of each kernel."""
        return [parts_of(kernel, self.timing) for kernel in self.kernels]

    @cached_property
    def operators(self) -> list[KernelOperator]:
        """Each kernel, laid on the geometry."""
        return [self.geometry.kernel_operator(parts) for parts in self.parts]

    @cached_property
    def block_axes(self) -> list[BlockAxis]:
        """The axes that ``block=`` may name."""
        return block_axes_of(self.source, self.geometry, *self.axis_names)

    @cached_property
    def fixed_blocks(self) -> FixedBlocks:
        """The blocks whose sums a fit keeps apart."""
        size = (1 + len(self.kernels)) * (1 + len(self.source.values)) ** 2
        return FixedBlocks.of(self.source.shape, self.block_axes, size)

    def summation(
        self,
        partition: Partition | None = None,
        *,
        confined: bool = False,
        fold: bool = False,
    ) -> Summation:
        """Return what takes the kernels' sums, for each block of any partition.

        With ``fold``, a pair that lies in two blocks may go wholly to either.
        """
        fold = fold or partition is None or confined
        summand = self.scatter.summand(self.source.space, self.operators, fold=fold)
        return Summation(summand, partition, confined)

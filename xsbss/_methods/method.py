"""What a method says of itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from xsbss._engine.summation import Summand
from xsbss._engine.sums import Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.options import Kernels, MethodOptions, listed_kernels
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats, Ints

#: The kinds of inference, as messages name them.
TEST, BOOTSTRAP = "test_n_signals", "bootstrap"
CROSSTALK, DIAGNOSE = "crosstalk", "diagnose"


class Solved(NamedTuple):
    """A solution, in any order and signs, and what it came from."""

    solution: Solution
    #: Another method's, if this one fell back on it.
    options: MethodOptions
    #: The names of the diagonalised matrices, if they are not the kernels'.
    matrices: tuple[str, ...] = ()
    #: The variances of the errors G (``influence.py``), if the blocks can tell them.
    error_variances: Floats | None = None


#: Gives samples ``(dimension, sample)`` the numbers of their blocks, from 0.
BlockOf: TypeAlias = Callable[[Ints], Ints]


class BlockNeeds(NamedTuple):
    """What a refit needs of the data, beyond the kernels' sums for each block."""

    #: Summed for each block, and resampled.
    summand: Summand | None
    #: Merged over all the chunks, and held fixed.
    fixed: Callable[[HaloChunk], Any]
    #: Replaces that after the pass, given the small blocks and their number.
    by_block: Callable[[Any, BlockOf, int], Any] | None = None


class Resamples(NamedTuple):
    """The matrices of a batch of resamples, and the sums that ``BlockNeeds`` asked for."""

    covariance: Floats
    local: Floats
    sums: Sums | None
    fixed: Any
    #: ``(resample, small block)``: how often each was drawn, if ``by_block`` was given.
    counts: Floats | None


@dataclass(frozen=True)
class Method(ABC):
    """A way to find the unmixing matrix. What it does not declare is refused."""

    options: MethodOptions

    #: The options that it honours.
    goes_with: ClassVar[Set[str]] = frozenset()
    #: Each inference that is valid for it, and the options under which that holds.
    supports: ClassVar[Mapping[str, Set[str]]] = {}
    #: What it advises if components are mixed.
    if_mixed: ClassVar[str] = (
        "More data, or kernels of other ranges or lags, may separate them better."
    )

    def obstacle_to(self, inference: str) -> str | None:
        """Return the argument that makes an inference invalid, if any does."""
        if (valid := self.supports.get(inference)) is None:
            return Message("{method=method}", method=self.options.method)
        return next((x for x in self.options.given if x not in valid), None)

    def refuse_unsupported(self, inference: str) -> None:
        """Raise unless an inference is valid for this method and its options."""
        if obstacle := self.obstacle_to(inference):
            raise ValueError(
                Message(
                    "{inference} is not valid for a model fitted with {obstacle}. Fit "
                    "with {method='sobi'}, the default scatter and no {robust=} for it.",
                    inference=inference,
                    obstacle=obstacle,
                )
            )

    def given_kernels(self, kernels: Kernels) -> tuple[Kernel, ...]:
        """Check the user's kernels."""
        return listed_kernels(kernels)

    def default_kernels(self, suited: list[Kernel]) -> list[Kernel]:
        """Choose from the kernels that suit the data."""
        return suited

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse what can be refused before any data are read."""

    @abstractmethod
    def solve(self, first: FirstPass) -> Solved:
        """Separate, by further passes over the data if need be."""

    def block_needs(
        self, inference: str, problem: Problem, fit: Solution, n_samples: int
    ) -> BlockNeeds | None:
        """Say what else the pass for small blocks must find for :meth:`refit`."""
        return None

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        """Separate a batch of the bootstrap's resamples, and say which are sound."""
        raise NotImplementedError

    def errors(
        self, shares: Floats, further: Floats | None, fixed: Any, chosen: Bools | slice
    ) -> Floats:
        """Return some blocks' parts of the errors G, which a fit of them alone would undo.

        It gets all blocks' shares of the kernels' matrices, their sums of what
        ``BlockNeeds`` asked for, both in terms of the components, and what that holds
        fixed.
        """
        raise NotImplementedError

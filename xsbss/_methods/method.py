"""The interface that every method of separation implements.

A method solves a problem, and declares which options and which kinds of inference it
supports. The bootstrap, the diagnosis and the local mixtures sum the data by small blocks,
and ask the method to *refit*: to separate again from a selection of those blocks.
"""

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
from xsbss._methods.options import INCOMPLETE, Kernels, MethodOptions, listed_kernels
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats, Ints

#: The kinds of inference, spelled as error messages name them.
TEST, BOOTSTRAP = "test_n_signals", "bootstrap"
CROSSTALK, DIAGNOSE, LOCAL = "crosstalk", "diagnose", "by or local"


class Solved(NamedTuple):
    """A method's result, before the components' order and signs are fixed."""

    solution: Solution
    #: The options that gave the solution. They name SOBI if the method fell back on it.
    options: MethodOptions
    #: The names of the diagonalised matrices, if they are not the kernels'.
    matrices: tuple[str, ...] = ()
    #: ``(component, component)``: the sampling variances of the errors G (see
    #: ``influence.py``), or None if the method or the blocks give no estimate.
    error_variances: Floats | None = None


#: A function from sample indices ``(dimension, sample)`` to block numbers, from 0.
BlockOf: TypeAlias = Callable[[Ints], Ints]


class BlockNeeds(NamedTuple):
    """What a refit needs of the data, beyond the kernels' sums for each block."""

    #: Further matrices to sum for each block. They are resampled with the blocks.
    summand: Summand | None
    #: A function of a chunk. Its results are merged over all chunks, and then held
    #: fixed across the resamples.
    fixed: Callable[[HaloChunk], Any]
    #: An optional last step, whose result replaces the merged result of ``fixed``. It
    #: gets that result, the ``BlockOf`` of the small blocks, and their number.
    by_block: Callable[[Any, BlockOf, int], Any] | None = None


class Resamples(NamedTuple):
    """The matrices of a batch of resamples, and whatever ``BlockNeeds`` asked for."""

    #: ``(resample, variable, variable)``.
    covariance: Floats
    #: ``(resample, kernel, variable, variable)``: the local covariances.
    local: Floats
    #: Each resample's sums of ``BlockNeeds.summand``, if there is one.
    sums: Sums | None
    #: The result of ``BlockNeeds.fixed``, after any ``by_block``.
    fixed: Any
    #: ``(resample, small block)``: how often each block was drawn; None unless
    #: ``by_block`` was given.
    counts: Floats | None


@dataclass(frozen=True)
class Method(ABC):
    """A way to find the unmixing matrix.

    Any option or inference that a subclass does not declare is refused.
    """

    options: MethodOptions

    #: Which of the options in ``options.py``, such as ``RANK``, the method accepts.
    goes_with: ClassVar[Set[str]] = frozenset()
    #: The kinds of inference that are valid, each with the options that it allows.
    supports: ClassVar[Mapping[str, Set[str]]] = {}
    #: Whether the method supposes that the components are uncorrelated at every scale.
    uncorrelated: ClassVar[bool] = True
    #: The advice that ends a warning about poorly separated components.
    if_mixed: ClassVar[str] = (
        "More data, or kernels of other ranges or lags, may separate them better."
    )

    def obstacle_to(self, inference: str) -> str | None:
        """Return the argument of ``fit`` that makes an inference invalid, or None."""
        if (valid := self.supports.get(inference)) is None:
            return Message("{method=method}", method=self.options.method)
        return next((x for x in self.options.given if x not in valid), None)

    def refuse_unsupported(self, inference: str) -> None:
        """Raise unless an inference is valid for this method and its options."""
        if (obstacle := self.obstacle_to(inference)) == INCOMPLETE:
            raise ValueError(
                Message(
                    "{inference} is not valid for a model fitted with {obstacle}. Fit the "
                    "complete samples for it, with {incomplete='drop'}.",
                    inference=inference,
                    obstacle=obstacle,
                )
            )
        if obstacle:
            raise ValueError(
                Message(
                    "{inference} is not valid for a model fitted with {obstacle}. Fit "
                    "with {method='sobi'}, the default scatter and no {robust=} for it.",
                    inference=inference,
                    obstacle=obstacle,
                )
            )

    def given_kernels(self, kernels: Kernels) -> tuple[Kernel, ...]:
        """Check the user's ``kernels=``, and return them as a tuple."""
        return listed_kernels(kernels)

    def default_kernels(self, suited: list[Kernel]) -> list[Kernel]:
        """Choose the default kernels from a list of kernels that suit the data."""
        return suited

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise for any fault in the problem that shows before the data are read."""

    @abstractmethod
    def solve(self, first: FirstPass) -> Solved:
        """Find the unmixing matrix, with further passes over the data if need be."""

    def block_needs(
        self, inference: str, problem: Problem, fit: Solution, n_samples: int
    ) -> BlockNeeds | None:
        """Say what else the pass over small blocks must collect for :meth:`refit`.

        None means that the kernels' sums are enough.
        """
        return None

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        """Separate each of a batch of resamples.

        Return the batch of solutions, and a mask ``(resample,)`` of the valid ones.
        """
        raise NotImplementedError

    def errors(
        self, shares: Floats, further: Floats | None, fixed: Any, chosen: Bools | slice
    ) -> Floats:
        """Return the ``chosen`` blocks' parts of the errors G (see ``influence.py``).

        The result is ``(chosen block, component, component)``. It adds up to the errors
        that a fit of those blocks alone would undo.

        ``shares`` holds every block's share of the covariance and local covariances,
        and ``further`` every block's sums of ``BlockNeeds.summand``. Both are
        ``(block, matrix, component, component)``. ``fixed`` is as in ``Resamples``.
        """
        raise NotImplementedError

    def slackness(self, refit: Solution) -> Floats | float:
        """Return the factor by which a refit's errors exceed those of :meth:`errors`."""
        return 1.0

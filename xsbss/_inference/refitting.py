"""Separating parts of the data afresh, from one pass of sums by block.

A *part* is any weighted choice of the blocks: a resample of the bootstrap, a half in the
diagnosis, a group of ``by``, or the surroundings of a region in ``local``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import scipy

from xsbss._checks import warn
from xsbss._engine.graph import Job, reduce
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.pairs import CoveredSummation, CoveredSums
from xsbss._engine.scatter import Scatter
from xsbss._engine.summation import GroupSummation, Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._inference.inputs import InferenceInput
from xsbss._methods.incomplete.equations import Recovered
from xsbss._methods.influence import block_shares, in_components
from xsbss._methods.method import BlockNeeds, Method, Resamples
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations, principal_axes
from xsbss._typing import Array, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Refitter:
    """The sums of some blocks, from which any choice of the blocks can be separated."""

    method: Method
    fit: Solution
    scatter: Scatter
    #: The kernels' sums, with a leading axis of blocks.
    sums: Sums
    #: Each block's sums of the summand in the method's ``BlockNeeds``, if it has one.
    further: Sums | None
    #: What the method's ``BlockNeeds`` gathered from all the data; it is not resampled.
    fixed: Any
    #: ``(block, small block)``: how often each block holds each small block. None
    #: unless the method's ``BlockNeeds`` has ``by_block``.
    members: Array | None

    def __getitem__(self, blocks: Array) -> Self:
        further = self.further and self.further[blocks]
        members = None if self.members is None else self.members[blocks]
        return replace(self, sums=self.sums[blocks], further=further, members=members)

    def joined(self, counts: Array) -> Self:
        """Add up the blocks into new ones, as ``counts``, ``(new block, block)``, says."""
        further = self.further and self.further.combined(counts)
        members = None if self.members is None else counts @ self.members
        sums = self.sums.combined(counts)
        return replace(self, sums=sums, further=further, members=members)

    def followed_by(self, others: Sequence[Self]) -> Self:
        """List the blocks of other refitters after these. None may have ``members``."""
        assert self.members is None
        every = self, *others
        further = self.further and Sums.listed([x.further for x in every if x.further])
        return replace(self, sums=Sums.listed([x.sums for x in every]), further=further)

    def refit(self, counts: Array) -> tuple[Solution, Bools]:
        """Separate the parts that ``counts``, ``(part, block)``, makes of the blocks.

        Returns a batch of solutions for the parts that could be separated, and a mask
        ``(part,)`` of those parts.
        """
        return self.joined(counts).separated()

    def separated(self, starts: Floats | None = None) -> tuple[Solution, Bools]:
        """Separate each block on its own, and return what :meth:`refit` does.

        A method that iterates starts from the fit, or from the blocks' own unmixing matrices
        ``starts``, ``(block, component, variable)``.
        """
        sound, covariance, local = separable(
            self.sums, self.scatter, len(self.fit.unmixing)
        )
        if not sound.any():
            unmixing = self.fit.unmixing[None][:0]
            return Solution.of(unmixing, self.fit.center, covariance, local), sound
        further = self.further and self.further[sound]
        drawn = None if self.members is None else self.members[sound]
        resamples = Resamples(covariance, local, further, self.fixed, drawn)
        start = self.fit
        if starts is not None:
            start = replace(start, unmixing=starts[sound], covariance=covariance)
        refit, solved = self.method.refit(start, resamples)
        sound[sound] = solved
        return refit.chosen(solved), sound

    def shares(self, fit: Solution, total: Sums) -> tuple[Floats, Floats | None]:
        """Return the ``shares`` and ``further`` of ``Method.errors``, for a fit's components.

        ``total`` is the sum over all the blocks.
        """
        further = None
        if self.further is not None:
            further = in_components(self.further, fit.unmixing, fit.center)
        return block_shares(self.sums, total, self.scatter, fit), further


class Summed(NamedTuple):
    """What a pass found, for the blocks that hold samples."""

    #: ``(block,)``: the blocks' numbers, in increasing order.
    blocks: Ints
    refitter: Refitter
    #: The sum over all the blocks.
    total: Sums
    #: The result of the pass's second summation, if it had one.
    beside: BlockSums | None


@dataclass(frozen=True, eq=False)
class RefitPass:
    """The pass that sums, block by block, whatever a method needs to refit."""

    inputs: InferenceInput
    method: Method
    needs: BlockNeeds | None

    @classmethod
    def of(cls, inputs: InferenceInput, method: Method, inference: str) -> Self:
        """Ask the method what it needs for a kind of inference."""
        problem, fit = inputs.problem, inputs.solution
        needs = method.block_needs(inference, problem, fit, inputs.n_samples)
        return cls(inputs, method, needs)

    @property
    def values_each(self) -> int:
        """The number of values in one block's sums."""
        summand = self.needs.summand if self.needs else None
        further = len(summand or ()) * (len(self.inputs.solution.center) + 1) ** 2
        return self.inputs.problem.values_each + further

    def run(
        self, summation: Summation | GroupSummation, beside: Summation | None = None
    ) -> Summed:
        """Take the kernels' sums by ``summation``, and check that the data are the fit's.

        ``beside`` is a further summation to run on the same chunks. It must need no halo.
        """
        problem, needs = self.inputs.problem, self.needs
        summand = needs.summand if needs else None
        terms = summation.summand.terms + (summand.terms if summand else ())
        job = Job(
            partial(_block_sums, summation, problem.gaussian, needs, beside), terms
        )
        progress = problem.progress.of("Block sums")
        found, further, fixed, other = reduce(problem.source, job, progress)
        if isinstance(found, CoveredSums):
            assert problem.gaussian is not None
            recovered = Recovered.of(found, problem.gaussian, problem.self_weights)
            if recovered.hidden(self.inputs.solution.unmixing).any():
                warn(
                    "The gaps hide a component, as the fit warned, so these intervals are "
                    "too narrow. Fit fewer variables, or a lower rank."
                )
            found = recovered.blocks
        total = self.inputs.checked_total(found)
        assert found is not None
        members, blocks = None, found.blocks
        if needs and needs.by_block:
            assert isinstance(summation, Summation)
            partition = summation.partition
            assert partition is not None
            members = scipy.sparse.eye_array(len(blocks), format="csr")
            fixed = needs.by_block(
                fixed,
                lambda at: blocks.searchsorted(partition.blocks_at(at)),
                len(blocks),
            )
        refitter = Refitter(
            method=self.method,
            fit=self.inputs.solution,
            scatter=problem.scatter,
            sums=found.sums,
            further=further.sums if further else None,
            fixed=fixed,
            members=members,
        )
        return Summed(blocks, refitter, total, other)


def separable(sums: Sums, scatter: Scatter, rank: int) -> tuple[Bools, Floats, Floats]:
    """Find the items of a batch of sums from which ``rank`` components can be separated.

    Return a mask of those items, and then their covariances and local covariances.
    """
    # Without pairs, any rotation of the principal components would do.
    sound = (sums.weight > 0) & (sums.norms > 0).any(axis=1)
    covariance, local = scatter.matrices(sums[sound])
    # Few samples may have a singular covariance, which cannot be whitened.
    whole = deviations(covariance).min(axis=1) > 0
    whole[whole] = principal_axes(covariance[whole])[0][:, rank - 1] > 1e-14
    sound[sound] = whole
    return sound, covariance[whole], local[whole]


def _block_sums(
    summation: Summation | GroupSummation,
    gaussian: Gaussian | None,
    needs: BlockNeeds | None,
    beside: Summation | None,
    chunk: HaloChunk,
) -> tuple[BlockSums | CoveredSums | None, BlockSums | None, Any, BlockSums | None]:
    """Return a chunk's part of ``sums``, ``further`` and ``fixed``, and its sums ``beside``."""
    further = fixed = None
    if needs is not None:
        if needs.summand is not None:
            further = replace(summation, summand=needs.summand)(chunk)
        fixed = needs.fixed(chunk)
    summed: Callable[[HaloChunk], BlockSums | CoveredSums | None] = summation
    if gaussian is not None:
        assert isinstance(summation, Summation)
        summed = CoveredSummation(summation, gaussian)
    return summed(chunk), further, fixed, beside(chunk) if beside else None

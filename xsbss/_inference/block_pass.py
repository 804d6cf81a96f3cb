"""The pass that sums small blocks, from which the bootstrap and the diagnosis start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from xsbss._checks import warn
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.blocks.fixed import effective_count
from xsbss._engine.graph import Job, reduce
from xsbss._engine.scatter import Scatter
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._inference.block_choice import ChosenBlocks, GivenBlocks, Joined
from xsbss._inference.inputs import InferenceInput
from xsbss._messages import Message
from xsbss._methods.method import BOOTSTRAP, DIAGNOSE, BlockNeeds, Method, Resamples
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import deviations, principal_axes
from xsbss._typing import Array, Bools, Ints

#: With fewer blocks than this, a standard error is itself uncertain by a quarter.
_FEW_BLOCKS = 10

#: What each kind of inference produces, as the warning of too few blocks names it.
_PURPOSES = {BOOTSTRAP: "intervals", DIAGNOSE: "p-values"}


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

    def joined(self, counts: Array) -> Self:
        """Add up the blocks into new ones, as ``counts``, ``(new block, block)``, says."""
        further = self.further and self.further.combined(counts)
        members = None if self.members is None else counts @ self.members
        sums = self.sums.combined(counts)
        return replace(self, sums=sums, further=further, members=members)

    def refit(self, counts: Array) -> tuple[Solution, Bools]:
        """Separate the resamples that ``counts``, ``(resample, block)``, makes of the blocks.

        Returns a batch of solutions for the resamples that could be separated, and a
        mask ``(resample,)`` of those resamples.
        """
        sound = np.asarray(counts @ self.sums.weight > 0)
        joined = self.joined(counts[sound])
        covariance, local = self.scatter.matrices(joined.sums)
        # A resample of few blocks may have a singular covariance, which cannot be
        # whitened.
        whole = deviations(covariance).min(axis=1) > 0
        least = principal_axes(covariance[whole])[0][:, len(self.fit.unmixing) - 1]
        whole[whole] = least > 1e-14
        sound[sound] = whole
        covariance, local = covariance[whole], local[whole]
        if not whole.any():
            unmixing = self.fit.unmixing[None][:0]
            return Solution.of(unmixing, self.fit.center, covariance, local), sound
        further = joined.further and joined.further[whole]
        drawn = None if joined.members is None else joined.members[whole]
        resamples = Resamples(covariance, local, further, self.fixed, drawn)
        refit, solved = self.method.refit(self.fit, resamples)
        sound[sound] = solved
        return refit.chosen(solved), sound


@dataclass(frozen=True, eq=False)
class BlockPass:
    """What the pass found, for the small blocks that hold samples."""

    #: The small blocks' sums.
    small: Refitter
    #: The sums over the whole domain.
    total: Sums
    #: The block and the half block that each small block belongs to.
    joined: Joined
    #: The effective number of blocks: below their count if they are unevenly filled.
    n_blocks: float
    #: ``(cut, small block)``: True where the small block lies on side 1 of the cut.
    sides: Bools


def block_pass(
    inputs: InferenceInput,
    method: Method,
    block: BlockSize | None,
    inference: str,
    cuts: Sequence[tuple[int, Ints]] = (),
) -> BlockPass:
    """Sum small blocks in one pass, and join them into blocks of the size ``block``.

    If ``block`` is None, the size is chosen from the data. ``inference`` is
    ``BOOTSTRAP`` or ``DIAGNOSE``. No small block crosses any of the ``cuts``, each of
    which is a dimension of the source and a side, 0 or 1, for every entry along it.
    """
    problem, fit = inputs.problem, inputs.solution
    needs = method.block_needs(inference, problem, fit, inputs.n_samples)
    summand = needs.summand if needs else None
    matrices = 1 + len(problem.kernels) + (len(summand) if summand else 0)
    size = matrices * (len(fit.center) + 1) ** 2
    given = None if block is None else GivenBlocks(problem, block, size, 2 ** len(cuts))
    choice = given or ChosenBlocks(inputs, size)

    partition = choice.partition.halved(cuts)
    summation = problem.summation(partition)
    terms = summation.summand.terms + (summand.terms if summand else ())
    job = Job(partial(_block_sums, summation, needs), terms)
    found, further, fixed = reduce(
        problem.source, job, problem.progress.of("Block sums")
    )
    total = inputs.checked_total(found)
    assert found is not None

    joined = choice.join(found.blocks >> len(cuts), found.sums)
    n_blocks = effective_count(joined.blocks, found.sums.weight)
    told = Message(
        "The samples fill about {n_blocks:.0f} blocks of size {sizes}",
        n_blocks=n_blocks,
        sizes=joined.sizes,
    )
    if n_blocks < 1.5:  # Rounded, that is one block.
        raise ValueError(
            Message(
                "{told}, and one cannot be resampled. Pass a smaller {block=}.",
                told=told,
            )
        )
    if n_blocks < _FEW_BLOCKS:
        warn(
            Message(
                "{told}, which is too few blocks for reliable {purpose}. Pass a "
                "smaller {block=}, if the fields' range of correlation allows.",
                told=told,
                purpose=_PURPOSES[inference],
            )
        )
    sides = found.blocks >> np.arange(len(cuts))[::-1, None] & 1 > 0
    members, blocks = None, found.blocks
    if needs and needs.by_block:
        members = scipy.sparse.eye_array(len(blocks), format="csr")
        fixed = needs.by_block(
            fixed, lambda at: blocks.searchsorted(partition.blocks_at(at)), len(blocks)
        )
    small = Refitter(
        method=method,
        fit=fit,
        scatter=problem.scatter,
        sums=found.sums,
        further=further.sums if further else None,
        fixed=fixed,
        members=members,
    )
    return BlockPass(small, total, joined, n_blocks, sides)


def _block_sums(
    summation: Summation, needs: BlockNeeds | None, chunk: HaloChunk
) -> tuple[BlockSums | None, BlockSums | None, Any]:
    """Return a chunk's part of a :class:`Refitter`'s ``sums``, ``further`` and ``fixed``."""
    if needs is None:
        return summation(chunk), None, None
    further = needs.summand and replace(summation, summand=needs.summand)(chunk)
    return summation(chunk), further or None, needs.fixed(chunk)

"""The pass that sums small blocks, from which the bootstrap and the diagnosis start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._checks import warn
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.blocks.fixed import effective_count
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._inference.block_choice import ChosenBlocks, GivenBlocks, Joined
from xsbss._inference.inputs import InferenceInput
from xsbss._inference.refitting import RefitPass, Refitter
from xsbss._messages import Message
from xsbss._methods.method import BOOTSTRAP, DIAGNOSE, Method
from xsbss._typing import Bools, Ints

#: With fewer blocks than this, a standard error is itself uncertain by a quarter.
_FEW_BLOCKS = 10

#: What each kind of inference produces, as the warning of too few blocks names it.
_PURPOSES = {BOOTSTRAP: "intervals", DIAGNOSE: "p-values"}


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
    #: The result of the summation that ran beside the pass, if there was one.
    beside: BlockSums | None


def block_pass(
    inputs: InferenceInput,
    method: Method,
    block: BlockSize | None,
    inference: str,
    cuts: Sequence[tuple[int, Ints]] = (),
    beside: Summation | None = None,
) -> BlockPass:
    """Sum small blocks in one pass, and join them into blocks of the size ``block``.

    If ``block`` is None, the size is chosen from the data. ``inference`` is
    ``BOOTSTRAP`` or ``DIAGNOSE``. No small block crosses any of the ``cuts``, each of
    which is a dimension of the source and a side, 0 or 1, for every entry along it.
    ``beside`` is as in :meth:`RefitPass.run`.
    """
    reader = RefitPass.of(inputs, method, inference)
    choice: GivenBlocks | ChosenBlocks
    if block is None:
        choice = ChosenBlocks(inputs, reader.values_each)
    else:
        # The diagnosis cuts each axis twice: into halves, and around its middle third. The
        # cuts into halves reduce the number of blocks that are kept apart. The other cuts do
        # so only where the memory requires it.
        pieces = 2 ** (len(cuts) - len(cuts) // 2)
        size = reader.values_each * 2 ** (len(cuts) // 2)
        choice = GivenBlocks(inputs.problem, block, size, pieces)
    summation = inputs.problem.summation(choice.partition.halved(cuts))
    blocks, small, total, other = reader.run(summation, beside)

    joined = choice.join(blocks >> len(cuts), small.sums)
    n_blocks = effective_count(joined.blocks, small.sums.weight)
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
    sides = blocks >> np.arange(len(cuts))[::-1, None] & 1 > 0
    return BlockPass(small, total, joined, n_blocks, sides, other)

"""A mixture for each group of samples, as a fit of that group alone would find it."""

import numpy as np

from xsbss._engine.blocks.fixed import MOST_BLOCKS
from xsbss._engine.blocks.groups import Group
from xsbss._engine.summation import GroupSummation
from xsbss._engine.sums import membership
from xsbss._inference.local.estimates import (
    MOST_VALUES,
    SAMPLES_EACH,
    Estimates,
    GroupBlocks,
)
from xsbss._inference.refits import Refits
from xsbss._inference.refitting import RefitPass
from xsbss._messages import Message
from xsbss._typing import Bools, Floats, Ints


def by_group(
    reader: RefitPass, labels: Ints, wanted: Bools, starts: Floats | None = None
) -> Estimates:
    """Sum each group in one pass, separate it, and match it to the pooled fit.

    ``labels`` is as in ``Group``. ``wanted``, ``(group,)``, says which groups to separate.
    A method that iterates begins at the unmixing matrices ``starts``.
    """
    problem, pooled = reader.inputs.problem, reader.inputs.solution
    shape, count = problem.source.shape, len(wanted)
    if count * reader.values_each > MOST_VALUES:
        raise ValueError(
            Message(
                "The sums of {count} groups would take over 512 MB. Use at most {most} "
                "groups, or fit with fewer variables or {kernels=}.",
                count=count,
                most=MOST_VALUES // reader.values_each,
            )
        )
    groups = Group.all_of(labels, shape, problem.block_axes, reader.values_each)
    found = reader.run(GroupSummation(problem.summation().summand, groups, shape))
    numbers, blocks = np.divmod(found.blocks, MOST_BLOCKS)

    parts = found.refitter.joined(membership(numbers, count))
    least = np.where(wanted, SAMPLES_EACH * problem.rank, np.inf)
    refits = Refits.of(parts, least, starts)

    def blocks_of(group: Group) -> GroupBlocks:
        own = numbers == group.number
        return GroupBlocks(found.refitter[own], group.blocks.groups[:, blocks[own]])

    own_blocks = (blocks_of(group) for group in groups if refits.sound[group.number])
    matchings = refits.matchings(pooled.unmixing)
    return Estimates.of(pooled, parts.sums, refits, matchings, own_blocks)

"""The samples sorted into groups by their labels, with fixed blocks inside each group.

Unlike a block, a group need not be a box: it may be all the land, or every winter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xsbss._engine.blocks.axes import BlockAxis
from xsbss._engine.blocks.fixed import MOST_BLOCKS, FixedBlocks
from xsbss._engine.blocks.partition import Partition
from xsbss._typing import Ints


@dataclass(frozen=True, eq=False)
class Group:
    """The samples whose label is ``number``."""

    #: Every sample's label, ``(replicate, time, *space)``, with length 1 along any
    #: dimension over which the labels do not change. All the groups share this array.
    labels: Ints
    number: int
    #: For each dimension, the entries at which the group has any sample, in order.
    entries: tuple[Ints, ...]
    #: The blocks that a fit of those entries alone would keep apart.
    blocks: FixedBlocks

    @classmethod
    def all_of(
        cls,
        labels: Ints,
        shape: Sequence[int],
        axes: Sequence[BlockAxis],
        values_each: int,
    ) -> list[Self]:
        """Return a group for each label, from 0 up, that occurs in a source of this shape.

        ``values_each`` is the number of values in one block's sums.
        """
        numbers = np.unique(labels).tolist()
        along = [_entries(labels, dim, size, numbers) for dim, size in enumerate(shape)]
        groups = []
        for number, *entries in zip(numbers, *along, strict=True):
            own = [replace(x, values=x.values[entries[x.dim]]) for x in axes]
            sizes = list(map(len, entries))
            blocks = FixedBlocks.of(sizes, own, values_each * len(numbers))
            groups.append(cls(labels, number, tuple(entries), blocks))
        return groups

    def partition(self, shape: Sequence[int]) -> Partition:
        """Spread the group's blocks over a whole source of this shape.

        Block b gets the number ``number * MOST_BLOCKS + b``, which no other group uses.
        """
        addends = [np.zeros(size, dtype=np.int64) for size in shape]
        own = self.blocks.partition.addends
        for addend, entries, values in zip(addends, self.entries, own, strict=True):
            addend[entries] = values
        addends[0] += self.number * MOST_BLOCKS
        return Partition(tuple(addends))


def _entries(labels: Ints, dim: int, size: int, numbers: list[int]) -> list[Ints]:
    """Return, for each label in ``numbers``, the entries along ``dim`` at which it occurs."""
    if labels.shape[dim] == 1:
        return [np.arange(size)] * len(numbers)
    keys = np.unique(np.moveaxis(labels, dim, -1) * np.int64(size) + np.arange(size))
    return np.split(keys % size, np.searchsorted(keys // size, numbers[1:]))

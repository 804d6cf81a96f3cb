"""The domain cut into numbered blocks, which have nothing to do with the chunks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._messages import Message
from xsbss._typing import Ints


@dataclass(frozen=True, eq=False)
class Partition:
    """Assigns each sample the number of its block.

    The number is a sum of one *addend* for each dimension, so no array of the data's
    full size is needed.
    """

    #: For each dimension of the source, the addend of each entry.
    addends: tuple[Ints, ...]
    #: If given, the numbers are taken modulo this, which pools blocks to limit their
    #: count.
    modulus: int | None = None

    @classmethod
    def of(cls, shape: Sequence[int], labels: Sequence[tuple[int, Ints]]) -> Partition:
        """Make a block of every combination of labels, for a source of this shape.

        Each item of ``labels`` is a dimension, and a label from 0 up for each of its
        entries. The last item varies fastest in the blocks' numbers.
        """
        addends = [np.zeros(size, dtype=np.int64) for size in shape]
        stride = 1
        for dim, label in reversed(labels):
            addends[dim] += stride * label
            stride *= int(label.max()) + 1
        if stride >= 2**56:  # Leave bits of the int64 numbers for `halved`.
            raise ValueError(
                Message("{block=} gives too many blocks. Use larger ones.")
            )
        return cls(tuple(addends))

    def halved(self, cuts: Sequence[tuple[int, Ints]]) -> Partition:
        """Halve every block by each cut, which appends one bit to the blocks' numbers.

        A cut is a dimension, and the side, 0 or 1, of each of its entries.
        """
        addends = [addend << len(cuts) for addend in self.addends]
        for bit, (dim, side) in enumerate(reversed(cuts)):
            addends[dim] += side << bit
        return Partition(tuple(addends), self.modulus and self.modulus << len(cuts))

    @property
    def size(self) -> int:
        """The number of blocks that hold at least one sample, ignoring the modulus."""
        return math.prod(len(np.unique(addend)) for addend in self.addends)

    def blocks(self, index: Sequence[Ints]) -> Ints:
        """Return the block numbers of a box of samples, ``(replicate, time, *space)``.

        ``index`` gives the box's entries along each dimension.
        """
        return self.blocks_at(np.ix_(*index))

    def blocks_at(self, at: Ints | Sequence[Ints]) -> Ints:
        """Return the block numbers ``(...)`` at the indices ``(dimension, ...)``."""
        blocks = np.asarray(sum(a[i] for a, i in zip(self.addends, at, strict=True)))
        return blocks % self.modulus if self.modulus else blocks

    def met_by(self, index: Sequence[Ints]) -> Ints:
        """Return the sorted numbers of the blocks that overlap the box ``index``."""
        pairs = zip(self.addends, index, strict=True)
        return np.unique(self.blocks([i[np.unique(a[i], True)[1]] for a, i in pairs]))

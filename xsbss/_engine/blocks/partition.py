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
    """Gives each sample the number of its block."""

    #: For each dimension of the source, what each entry adds to that number.
    addends: tuple[Ints, ...]
    #: If given, blocks whose numbers agree modulo this are one.
    modulus: int | None = None

    @classmethod
    def of(cls, shape: Sequence[int], labels: Sequence[tuple[int, Ints]]) -> Partition:
        """Make a block of every combination of labels, each given along a dimension."""
        addends = [np.zeros(size, dtype=np.int64) for size in shape]
        stride = 1
        for dim, label in reversed(labels):
            addends[dim] += stride * label
            stride *= int(label.max()) + 1
        if stride >= 2**56:  # The numbers are int64, and may yet be halved.
            raise ValueError(
                Message("{block=} gives too many blocks. Use larger ones.")
            )
        return cls(tuple(addends))

    def halved(self, cuts: Sequence[tuple[int, Ints]]) -> Partition:
        """Cut the blocks by labels of 0 and 1, each of which adds a bit to their numbers."""
        addends = [addend << len(cuts) for addend in self.addends]
        for bit, (dim, side) in enumerate(reversed(cuts)):
            addends[dim] += side << bit
        return Partition(tuple(addends), self.modulus and self.modulus << len(cuts))

    @property
    def size(self) -> int:
        """How many blocks hold at least one entry, before any modulus."""
        return math.prod(len(np.unique(addend)) for addend in self.addends)

    def blocks(self, index: Sequence[Ints]) -> Ints:
        """Return the block of each sample in an outer product of entries."""
        parts = (addend[i] for addend, i in zip(self.addends, index, strict=True))
        blocks = np.asarray(sum(np.ix_(*parts)))
        return blocks % self.modulus if self.modulus else blocks

    def blocks_at(self, at: Ints) -> Ints:
        """Return the block of each of some samples ``(dimension, sample)``."""
        blocks = np.asarray(sum(a[i] for a, i in zip(self.addends, at, strict=True)))
        return blocks % self.modulus if self.modulus else blocks

    def met_by(self, index: Sequence[Ints]) -> Ints:
        """Return the blocks that an outer product of entries reaches into, in order."""
        pairs = zip(self.addends, index, strict=True)
        return np.unique(self.blocks([i[np.unique(a[i], True)[1]] for a, i in pairs]))

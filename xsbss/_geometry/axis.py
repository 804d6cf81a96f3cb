"""The axes of an array of samples, and windows on them.

An *entry* is an index along an axis of the array. Its *position* is its place on the
axis's regular lattice, which may have gaps. A *window* is a working copy of a part of
the array, whose indices are called *slots*. It holds a *core*, the sites to sum around,
and a halo of the neighbours that the operators read. A *margin* is a halo of fixed
width on both sides of the core.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._typing import Ints, Key

#: The first two dimensions of every array of samples. The space axes follow.
REPLICATE, TIME = 0, 1

#: Indices along each space axis; the sites are their outer product.
Box: TypeAlias = tuple[Ints, ...]

#: What an operator reads along one axis: the width of a margin, or an array of entries.
Need: TypeAlias = int | Ints


@dataclass(frozen=True, eq=False)
class Axis:
    """The positions of one dimension's entries on a regular lattice.

    Positions increase from 0 and skip whatever the data leave out, so an offset between
    two positions counts the missing cells too.
    """

    positions: Ints
    #: The number of cells in one turn, if the axis wraps round.
    period: int | None = None
    #: False for a list of sites, whose order means nothing.
    ordered: bool = True

    @classmethod
    def counting(cls, size: int, *, ordered: bool = True) -> Axis:
        """Return an axis without gaps."""
        return cls(np.arange(size), ordered=ordered)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def extent(self) -> int:
        """The number of lattice cells from the first entry to the last, inclusive."""
        return int(self.positions[-1]) + 1

    @property
    def wraps(self) -> bool:
        """Whether the last entry neighbours the first."""
        return self.period == self.extent

    @property
    def furthest(self) -> int:
        """The largest offset between two entries, the short way round."""
        if self.period is None:
            return self.extent - 1
        return min(self.extent - 1, self.period // 2)

    def shortest(self, offset: Ints) -> Ints:
        """Wrap offsets to the short way round the axis. Half a turn counts as positive."""
        if self.period is None:
            return offset
        below = (self.period - 1) // 2
        return (offset + below) % self.period - below

    def find(self, positions: Ints) -> Ints:
        """Return the entry at each lattice position, or -1 where there is none."""
        if self.period is not None:
            positions = positions % self.period
        if self.extent == len(self):
            return np.where((positions >= 0) & (positions < len(self)), positions, -1)
        index = np.minimum(np.searchsorted(self.positions, positions), len(self) - 1)
        return np.where(self.positions[index] == positions, index, -1)

    def reach(self, core: Ints, needs: Sequence[Need]) -> Ints:
        """Return the sorted entries of ``core`` and of the halo that ``needs`` ask for.

        These are the entries that :meth:`span` lays out, but no slots are made for the
        gaps.
        """
        wanted = np.zeros(len(self), dtype=bool)
        wanted[core] = True
        if self.ordered:
            margin = max((need for need in needs if isinstance(need, int)), default=0)
            first, last = self.positions[core[[0, -1]]]
            beyond = self.positions - (first - margin)
            beyond = beyond if self.period is None else beyond % self.period
            wanted |= (beyond >= 0) & (beyond <= last - first + 2 * margin)
        for need in needs:
            if not isinstance(need, int):
                wanted[need] = True
        return np.flatnonzero(wanted)

    def span(self, core: Ints, needs: Iterable[Need]) -> Span:
        """Lay out the entries ``core`` in slots, with the halo that ``needs`` ask for."""
        needs = list(needs)
        margin = max((need for need in needs if isinstance(need, int)), default=0)
        index = core
        if self.ordered:
            first, last = self.positions[core[[0, -1]]]
            index = self.find(np.arange(first - margin, last + margin + 1))
        own = slice(margin, len(index) - margin)
        if listed := [need for need in needs if not isinstance(need, int)]:
            wanted = np.zeros(len(self) + 1, dtype=bool)
            for need in listed:
                wanted[need] = True
            wanted[index] = False
            index = np.concatenate([index, np.flatnonzero(wanted[:-1])])
        return Span(index, own, len(self))


@dataclass(frozen=True, eq=False)
class Span:
    """A window's slots along one axis.

    The core comes first, between its two margins. Any further entries that the
    operators listed follow.
    """

    #: The entry in each slot, or -1 for an empty one.
    index: Ints
    #: The slots that hold the core.
    core: slice
    #: The number of entries on the whole axis.
    axis_size: int

    @property
    def own(self) -> Ints:
        """The entry in each slot of the core."""
        return self.index[self.core]

    def slots(self, entries: Ints) -> Ints:
        """Return the slot of each entry. An entry that the span lacks gets slot 0."""
        lookup = np.zeros(self.axis_size + 1, dtype=np.int64)
        lookup[self.index] = np.arange(len(self.index))
        return lookup[entries]


#: The layout of a window: one span for each space axis.
Window: TypeAlias = Sequence[Span]


def window_shape(window: Window) -> tuple[int, ...]:
    """Return the number of slots along each axis."""
    return tuple(len(span.index) for span in window)


def core_key(window: Window) -> Key:
    """Return the index that cuts a window's core out of the last axes of an array."""
    return (..., *(span.core for span in window))


def core_shape(window: Window) -> tuple[int, ...]:
    """Return the number of core slots along each axis."""
    return tuple(span.core.stop - span.core.start for span in window)

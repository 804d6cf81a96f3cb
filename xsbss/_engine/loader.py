"""Copying samples from chunks into a tile."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from xsbss._engine.indexing import Index, as_slice, outer_key
from xsbss._engine.source import Chunk, usable
from xsbss._geometry.axis import TIME, Window
from xsbss._typing import Floats, Ints, Key

#: Slots along one axis, and the entries of a chunk that go there.
_Run: TypeAlias = tuple[Index, Index]

#: Subtracts a number from a row in place, and says whether the row is all finite.
Subtract: TypeAlias = Callable[[Floats, float], bool]


def subtract(row: Floats, value: float) -> bool:
    """Subtract a number from a row in place, and say whether the row is all finite."""
    row -= value
    return bool(np.isfinite(row).all())


class _Copy(NamedTuple):
    """A box of one chunk, and the slots of a tile where it goes."""

    chunk: Chunk
    replicate: int
    target: Key
    origin: Key
    #: The origin, axis by axis.
    entries: tuple[Index, ...]

    @classmethod
    def of(cls, chunk: Chunk, replicate: int, runs: Sequence[_Run]) -> "_Copy":
        slots, entries = zip(*runs, strict=True)
        return cls(chunk, replicate, outer_key(slots), outer_key(entries), entries)

    def samples(self, variable: int, row: Floats) -> None:
        row[self.target] = self.chunk.values[variable][self.replicate][self.origin]
        if (offset := self.chunk.offset) is not None:
            box = row[self.target]
            offset.apply(np.subtract, box, variable, self.replicate, self.entries)
            if not np.may_share_memory(box, row):
                row[self.target] = box


class Loader:
    """Fills tiles on one window of space, at any times."""

    def __init__(
        self,
        chunks: Sequence[Chunk],
        window: Window,
        center: Floats,
        subtract: Subtract,
    ) -> None:
        self._center, self._subtract = center, subtract
        self._weighted = chunks[0].weights is not None
        self._sources = []
        for chunk in chunks:
            pairs = zip(window, chunk.index[TIME + 1 :], strict=True)
            runs = [_runs(span.index, held) for span, held in pairs]
            if all(runs):
                self._sources.append((chunk, runs))
        self._empty: list[Key] = [(-1,)] + [
            (slice(None),) * axis + (np.flatnonzero(span.index < 0),)
            for axis, span in enumerate(window, start=1)
            if (span.index < 0).any()
        ]

    def fill(self, u: Floats, replicate: int, times: Ints) -> Floats | None:
        """Set ``u`` to ``(x - center, 1)``, or 0 for no sample. Return the weights."""
        copies = [
            _Copy.of(chunk, replicate - chunk.index[0][0], runs)
            for chunk, in_space in self._sources
            for runs in itertools.product(_runs(times, chunk.index[TIME]), *in_space)
        ]
        u[-1] = 1
        for key in self._empty:
            u[-1][key] = 0
        # Row by row, so that each is still in the cache when it is centred.
        gappy = []
        for i, (row, value) in enumerate(zip(u, self._center.tolist(), strict=False)):
            for copy in copies:
                copy.samples(i, row)
            for key in self._empty:
                row[key] = value
            if not self._subtract(row.reshape(-1), value):
                gappy.append(np.isfinite(row))
        if gappy:
            # Masking bits is several times faster than assigning under a random mask.
            u.view(np.int64)[...] &= -np.all(gappy, axis=0).astype(np.int64)
        if not self._weighted:
            return None
        weights = np.zeros(u.shape[1:])
        for chunk, local, target, origin, _ in copies:
            assert chunk.weights is not None
            weights[target] = np.broadcast_to(chunk.weights, chunk.shape)[local][origin]
        return usable(weights)


def _runs(wanted: Ints, held: Ints) -> list[_Run]:
    """Match slots to entries of a chunk, in a few runs that can be sliced."""
    at = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
    slots = np.flatnonzero(held[at] == wanted)
    if not len(slots):
        return []
    at = at[slots]
    breaks = np.flatnonzero((np.diff(slots) != 1) | (np.diff(at) != 1)) + 1
    # A wrap or a few gaps make a few runs. More would multiply across the axes, and
    # one indexed copy is then cheaper than so many sliced ones.
    if len(breaks) > 4:
        return [(as_slice(slots), as_slice(at))]
    return [
        (slice(slots[a], slots[b - 1] + 1), slice(at[a], at[b - 1] + 1))
        for a, b in itertools.pairwise([0, *breaks, len(slots)])
    ]

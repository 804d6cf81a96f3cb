"""Copying samples from chunks into a tile."""

import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from xsbss._engine.indexing import Index, as_slice, outer_key
from xsbss._engine.source import Chunk, usable
from xsbss._geometry.axis import TIME, Window
from xsbss._typing import Floats, Ints, Key

#: Slots along one axis, and the entries of a chunk that go there.
_Run: TypeAlias = tuple[Index, Index]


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
    #: The same two, axis by axis.
    slots: tuple[Index, ...]
    entries: tuple[Index, ...]

    @classmethod
    def of(cls, chunk: Chunk, replicate: int, runs: Sequence[_Run]) -> "_Copy":
        slots, entries = zip(*runs, strict=True)
        return cls(
            chunk, replicate, outer_key(slots), outer_key(entries), slots, entries
        )

    @property
    def is_sliced(self) -> bool:
        return all(isinstance(index, slice) for index in self.entries[1:])

    def samples(self, variable: int, row: Floats, compiled: ModuleType | None) -> None:
        values = self.chunk.values[variable][self.replicate][self.origin]
        if (offset := self.chunk.offset) is None:
            row[self.target] = values
            return
        box, where = row[self.target], (variable, self.replicate, self.entries)
        if compiled and self.is_sliced and values.ndim == 3 and compiled.takes(values):
            for groups, maps in offset.runs(*where):
                compiled.copy_less(box, values, maps, groups)
            offset.apply_terms(np.subtract, box, *where)
        else:
            box[...] = values
            offset.apply(np.subtract, box, *where)
        if not np.may_share_memory(box, row):
            row[self.target] = box

    def weights(self, out: Floats, steady: bool) -> None:
        assert self.chunk.weights is not None
        weights = np.broadcast_to(self.chunk.weights, self.chunk.shape)[self.replicate]
        if steady:
            out[0][outer_key(self.slots[1:])] = weights[0][outer_key(self.entries[1:])]
        else:
            out[self.target] = weights[self.origin]


class Loader:
    """Fills tiles on one window of space, at any times."""

    def __init__(
        self,
        chunks: Sequence[Chunk],
        window: Window,
        center: Floats,
        compiled: ModuleType | None,
    ) -> None:
        self._center, self._compiled = center, compiled
        self._subtract = compiled.subtract if compiled else subtract
        weights, times = chunks[0].weights, chunks[0].shape[TIME]
        self._weighted = weights is not None
        #: Whether the weights are the same at all times, and so are copied only once.
        self._steady = weights is not None and weights.shape[TIME] < times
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
                copy.samples(i, row, self._compiled)
            for key in self._empty:
                row[key] = value
            if not self._subtract(row.reshape(-1), value):
                gappy.append(np.isfinite(row))
        if gappy:
            # Masking bits is several times faster than assigning under a random mask.
            u.view(np.int64)[...] &= -np.all(gappy, axis=0).astype(np.int64)
        if not self._weighted:
            return None
        weights = np.zeros((1 if self._steady else u.shape[1], *u.shape[2:]))
        for copy in copies:
            copy.weights(weights, self._steady)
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

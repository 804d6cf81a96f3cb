"""Copying samples from a chunk and its halo into a tile.

A *slot* is an index along one axis of the tile (see ``tiles.py``). A *line* is a row of
samples along the last space axis, and a *run* is a range of consecutive slots that
receives consecutive entries of a chunk. NumPy fills a tile variable by variable, and
the compiled loop fills it line by line.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xsbss._engine import backend
from xsbss._engine.source import Chunk, usable
from xsbss._geometry.axis import TIME, Window, window_shape
from xsbss._indexing import Index, as_slice, outer_key
from xsbss._typing import Floats, Ints, Key

#: Along one axis: some slots of a tile, and the indices into a chunk that fill them.
_Run: TypeAlias = tuple[Index, Index]


class _Copy(NamedTuple):
    """A box of one chunk, and the slots of a tile where it goes."""

    chunk: Chunk
    #: The replicate, counted from the start of the chunk.
    replicate: int
    #: The box's keys over ``(time, *space)``: into the tile, and into the chunk.
    target: Key
    origin: Key
    #: ``target`` and ``origin`` again, as a separate index for each axis.
    slots: tuple[Index, ...]
    entries: tuple[Index, ...]

    @classmethod
    def of(cls, chunk: Chunk, replicate: int, runs: Sequence[_Run]) -> "_Copy":
        slots, entries = zip(*runs, strict=True)
        return cls(
            chunk, replicate, outer_key(slots), outer_key(entries), slots, entries
        )

    def samples(self, variable: int, row: Floats) -> None:
        """Copy a variable, less its baseline, into ``row``, ``(time slot, *window)``."""
        values = self.chunk.values[variable][self.replicate][self.origin]
        if (baseline := self.chunk.baseline) is None:
            row[self.target] = values
            return
        box = row[self.target]
        box[...] = values
        baseline.apply(np.subtract, box, variable, self.replicate, self.entries)
        if not np.may_share_memory(box, row):
            row[self.target] = box

    def weights(self, out: Floats, steady: bool) -> None:
        """Copy the weights into ``out``; if they are ``steady``, only of one time."""
        assert self.chunk.weights is not None
        weights = np.broadcast_to(self.chunk.weights, self.chunk.shape)[self.replicate]
        if steady:
            out[0][outer_key(self.slots[1:])] = weights[0][outer_key(self.entries[1:])]
        else:
            out[self.target] = weights[self.origin]


class _Lines(NamedTuple):
    """One chunk's part of a window, described line by line for the compiled loop."""

    chunk: Chunk
    #: The ``Addresses`` of the chunk's variables and baseline.
    addresses: Any
    #: ``(line,)``: where each line starts in the flattened window.
    places: Ints
    #: ``(line, axis)``: each line's replicate, then its index in the chunk along each
    #: space axis but the last.
    lines: Ints
    #: ``(run, 3)``: the first slot, first index in the chunk and length of each run
    #: along the lines.
    runs: Ints

    @classmethod
    def of(cls, chunk: Chunk, addresses: Any, window: Window) -> "_Lines":
        pairs = zip(window, chunk.index[TIME + 1 :], strict=True)
        *across, (slots, entries) = (_matches(x.index, held) for x, held in pairs)
        starts = np.append(0, _breaks(slots, entries))
        lengths = np.diff(starts, append=len(slots))
        first = np.zeros(1, dtype=np.int64)
        corners = np.ix_(*(own for own, _ in across), first)
        lines = np.meshgrid(first, *(held for _, held in across), indexing="ij")
        return cls(
            chunk,
            addresses,
            np.ravel_multi_index(corners, window_shape(window)).ravel(),
            np.column_stack([x.ravel() for x in lines]),
            np.column_stack([slots[starts], entries[starts], lengths]),
        )


class Loader:
    """Fills the tiles that share one window of space, from a chunk and its halo.

    ``addresses`` is the result of :func:`addresses_of` for the chunks.
    """

    def __init__(
        self,
        chunks: Sequence[Chunk],
        addresses: Sequence[Any],
        window: Window,
        center: Floats,
    ) -> None:
        self._center = center
        weights, times = chunks[0].weights, chunks[0].shape[TIME]
        self._weighted = weights is not None
        #: Whether the weights are the same at all times, and so are copied only once.
        self._steady = weights is not None and weights.shape[TIME] < times
        #: The chunks that overlap the window, each with its runs along every space
        #: axis.
        self._sources = []
        located = []
        for chunk, own in zip(chunks, addresses, strict=True):
            pairs = zip(window, chunk.index[TIME + 1 :], strict=True)
            runs = [_runs(span.index, held) for span, held in pairs]
            if all(runs):
                self._sources.append((chunk, runs))
                located.append((chunk, own))
        #: Keys into ``(time slot, *window)`` of the slots that hold no sample.
        self._empty: list[Key] = [(-1,)] + [
            (slice(None),) * axis + (np.flatnonzero(span.index < 0),)
            for axis, span in enumerate(window, start=1)
            if (span.index < 0).any()
        ]
        self._lines = _as_lines(located, window)

    def fill(self, u: Floats, replicate: int, times: Ints) -> Floats | None:
        """Load one replicate's samples at the entries ``times`` into a tile's array.

        ``u`` is ``(variable + 1, time slot, *window)``. It is set to
        ``(x - center, 1)``, and to 0 at incomplete samples and empty slots.

        Return the weights ``(time slot, *window)``, with a single time slot if they do
        not change in time, or None if the source has none.
        """
        filled = self._fill_by_lines(u, replicate, times)
        copies = self._copies(replicate, times) if self._weighted or not filled else []
        if not filled:
            self._fill_by_rows(u, copies)
        if not self._weighted:
            return None
        weights = np.zeros((1 if self._steady else u.shape[1], *u.shape[2:]))
        for copy in copies:
            copy.weights(weights, self._steady)
        return usable(weights)

    def _copies(self, replicate: int, times: Ints) -> list[_Copy]:
        """List the boxes that must be copied from the chunks to fill a tile."""
        return [
            _Copy.of(chunk, replicate - chunk.index[0][0], runs)
            for chunk, in_space in self._sources
            for runs in itertools.product(_runs(times, chunk.index[TIME]), *in_space)
        ]

    def _fill_by_rows(self, u: Floats, copies: list[_Copy]) -> None:
        """Fill ``u`` with NumPy, one variable at a time."""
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
            row -= value
            if not (finite := np.isfinite(row)).all():
                gappy.append(finite)
        if gappy:
            # Masking bits is several times faster than assigning under a random mask.
            u.view(np.int64)[...] &= -np.all(gappy, axis=0).astype(np.int64)

    def _fill_by_lines(self, u: Floats, replicate: int, times: Ints) -> bool:
        """Fill ``u`` with the compiled loop, chunk by chunk; return whether it could."""
        if self._lines is None or (loops := backend.compiled_loops()) is None:
            return False
        for key in self._empty:
            u[:, *key] = 0
        with backend.or_numpy():
            for chunk, addresses, places, lines, runs in self._lines:
                slots, entries = _matches(times, chunk.index[TIME])
                lines[:, 0] = replicate - chunk.index[0][0]
                own = np.column_stack([slots * u[0, 0].size, entries])
                loops.fill_tile(
                    u.reshape(-1), self._center, addresses, own, places, lines, runs
                )
            return True
        return False


def addresses_of(chunks: Sequence[Chunk]) -> list[Any]:
    """Return each chunk's ``Addresses``, or None if the compiled loop cannot read it."""
    loops = chunks[0].compiled
    return [loops and loops.Addresses.of(x.values, x.baseline) for x in chunks]


def _as_lines(located: list[tuple[Chunk, Any]], window: Window) -> list[_Lines] | None:
    """Describe each chunk's part of a window for the compiled loop, given its addresses.

    Return None if that loop cannot read some chunk, or if all the runs are short.
    """
    if any(addresses is None for _, addresses in located):
        return None
    found = [_Lines.of(chunk, addresses, window) for chunk, addresses in located]
    lengths = np.concatenate([lines.runs[:, 2] for lines in found])
    return found if lengths.max() >= backend.SHORT_RUN else None


def _matches(wanted: Ints, held: Ints) -> tuple[Ints, Ints]:
    """Find the ``wanted`` entries among the increasing entries ``held`` by a chunk.

    Return the indices of the matches in ``wanted`` (their slots), and in ``held``.
    """
    at = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
    slots = np.flatnonzero(held[at] == wanted)
    return slots, at[slots]


def _breaks(slots: Ints, entries: Ints) -> Ints:
    """Return where a new run of consecutive slots and entries starts."""
    return np.flatnonzero((np.diff(slots) != 1) | (np.diff(entries) != 1)) + 1


def _runs(wanted: Ints, held: Ints) -> list[_Run]:
    """Match the ``wanted`` entries to those ``held`` by a chunk, as a list of runs.

    A few runs are each a pair of slices. Many are returned as one pair of indices.
    """
    slots, at = _matches(wanted, held)
    if not len(slots):
        return []
    breaks = _breaks(slots, at)
    # A periodic axis or a few gaps make a few runs. More would multiply across the
    # axes, and one indexed copy is then cheaper than many sliced ones.
    if len(breaks) > 4:
        return [(as_slice(slots), as_slice(at))]
    return [
        (slice(slots[a], slots[b - 1] + 1), slice(at[a], at[b - 1] + 1))
        for a, b in itertools.pairwise([0, *breaks, len(slots)])
    ]

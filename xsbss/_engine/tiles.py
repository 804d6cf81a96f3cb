"""Cache-sized tiles of a chunk, on which operators act.

A tile holds ``u = (x - center, 1)`` in float64, and zeros for incomplete samples
and empty slots. A product of two such vectors then needs no mask.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xsbss._engine.chunking import even
from xsbss._engine.loader import Loader
from xsbss._engine.source import Chunk, Transform
from xsbss._geometry.axis import TIME, Axis, Box, Span, Window, core_key, window_shape
from xsbss._geometry.operator import Operator, Summer, Term, Terms
from xsbss._indexing import as_slice, outer
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints, Key

#: Values in a tile: 16 MB, about a last-level cache. Smaller tiles would spend more
#: of their slots on the lags around their own times.
TILE_VALUES = 2**21
#: Values that one array operation covers: 1 MB, about a core's second cache.
PIECE_VALUES = 2**17
#: With more rows than this, a window keeps its sites and outgrows that cache.
_MANY_ROWS = 32
#: Pairs of a time and a lag that are looked up at once: 32 MB for each array of them.
_MOST_SLOTS = 2**22


@dataclass(frozen=True, eq=False)
class Tile:
    """Samples in a window of space, over some times and the lags around them."""

    #: ``(row, time slot, *window)``. The last time slot is empty.
    u: Floats
    #: ``(time slot, *window)``, with a single slot if they do not change; or None.
    weights: Floats | None
    window: Window
    replicate: int
    #: The entries of the time axis in the slots, and those that are the tile's own.
    held: Ints
    times: Ints
    #: For each signed lag, the slot that far from each own time; -1 is empty.
    slots: dict[int, Ints]
    #: What has been worked out for the window, and serves all its tiles.
    prepared: dict[object, Any]
    _lagged: dict[object, Floats] = field(default_factory=dict)

    @property
    def own(self) -> Floats:
        """The tile's own samples, ``(row, time, *core)``."""
        return self.core_of(self.u)

    @property
    def index(self) -> tuple[Ints, ...]:
        """The entries that :attr:`own` holds along time and space; -1 is none."""
        return (self.times, *(span.own for span in self.window))

    def core_of(self, array: Floats) -> Floats:
        """Cut an array ``(..., time slot, *window)`` to the tile's own samples."""
        first = int(self.slots[0][0])
        times = slice(first, first + len(self.times))
        key: Key = (..., times, *(span.core for span in self.window))
        return array[key]

    def with_rows(self, u: Floats) -> Tile:
        """Return the tile with other rows on the same slots."""
        return replace(self, u=u, _lagged={})

    def weigh(self) -> None:
        """Multiply the samples by the roots of their weights, in place."""
        if self.weights is not None:
            np.multiply(self.u, np.sqrt(self.weights), out=self.u)

    def pieces(self, rows: int = 0) -> Iterator[Tile]:
        """Split the own times, so that arrays of this many rows stay in the cache."""
        per_step = max(rows, len(self.u)) * self.u[0, 0].size
        stops = np.cumsum(even(len(self.times), PIECE_VALUES // per_step)).tolist()
        for start, stop in itertools.pairwise([0, *stops]):
            slots = {lag: slots[start:stop] for lag, slots in self.slots.items()}
            yield replace(self, times=self.times[start:stop], slots=slots, _lagged={})

    def neighbours(self, terms: Terms, *, reuse: bool = False) -> Floats:
        """Return ``Σⱼ f(i, j) uⱼ`` for each own sample i.

        It may be a view; with ``reuse``, one that the next such call overwrites.
        """
        reuse = reuse and len(terms) == 1
        sums = [_scaled(self.summed(term, reuse), term.scale) for term in terms]
        return sum(sums[1:], sums[0]) if sums else np.zeros_like(self.own)

    def lagged(self, lag: int) -> Floats:
        """Return each own site's sample ``lag`` steps later."""
        return self._at(lag)[core_key(self.window)]

    def summed(self, term: Term, reuse: bool) -> Floats:
        """Do as :meth:`neighbours` for one term, but leave out its scale."""
        key = term.operator, reuse
        if key not in self.prepared:
            self.prepared[key] = term.operator.bind(self.window, reuse)
        if term.lags not in self._lagged:
            shifted = (_scaled(self._at(lag), weight) for lag, weight in term.lags)
            self._lagged[term.lags] = sum(shifted, next(shifted))
        summer: Summer = self.prepared[key]
        return summer(self._lagged[term.lags])

    def _at(self, lag: int) -> Floats:
        slots = self.slots[lag]
        if len(slots) == 1:
            return self.u[:, slots[0], None]
        key = as_slice(slots)
        return self.u[:, key] if isinstance(key, slice) else self.u.take(key, axis=1)


def _scaled(array: Floats, factor: float) -> Floats:
    return array if factor == 1 else factor * array


@dataclass(frozen=True, eq=False)
class HaloChunk:
    """A chunk, and the thin slices of its neighbours that operators read."""

    core: Chunk
    halo: Sequence[Chunk]
    time: Axis
    space: tuple[Axis, ...]

    def tiles(
        self,
        terms: Terms,
        center: Floats,
        *,
        only: Sequence[Ints] | None = None,
    ) -> Iterator[Tile]:
        """Cover the chunk, or ``only`` some entries of it, with tiles.

        Each tile overwrites the one before.
        """
        replicates, times, *box = self.core.index if only is None else only
        rows = len(center) + 1
        operators = list(dict.fromkeys(term.operator for term in terms))
        lags = _lags(terms)
        scratch = Scratch()
        for part in _boxes(self.space, tuple(box), operators, rows):
            window = _window(self.space, part, operators)
            shape = window_shape(window)
            prepared: dict[object, Any] = {}
            loader = Loader((self.core, *self.halo), window, center)
            room = TILE_VALUES // (rows * math.prod(shape))
            longest = min(max(room - len(lags), len(lags)), _MOST_SLOTS // len(lags))
            stops = np.cumsum(even(len(times), longest))[:-1]
            for replicate, own in itertools.product(replicates, np.split(times, stops)):
                held, slots = _time_slots(self.time, own, lags)
                u = scratch((rows, len(held) + 1, *shape))
                weights = loader.fill(u, replicate, held)
                yield Tile(u, weights, window, replicate, held, own, slots, prepared)

    def collect(self, terms: Terms, func: Callable[[Tile], Floats]) -> Floats:
        """Lay out ``func(tile)``, shaped like a tile's own samples, as the chunk is."""
        result = None
        for tile in self.tiles(terms, np.zeros(len(self.core.values))):
            values = func(tile)
            if result is None:
                result = np.zeros((len(values), *self.core.shape))
            filled = [np.flatnonzero(index >= 0) for index in tile.index]
            entries = zip(tile.index, filled, self.core.index[TIME:], strict=True)
            target = outer([index[at] - held[0] for index, at, held in entries])
            replicate = result[:, tile.replicate - self.core.index[0][0]]
            replicate[:, *target] = values[:, *outer(filled)]
        assert result is not None
        return result

    def transformed(self, transform: Transform) -> HaloChunk:
        """Return the chunk and its halo with other variables."""
        halo = [transform(chunk) for chunk in self.halo]
        return replace(self, core=transform(self.core), halo=halo)


def reach_in_time(time: Axis, own: Ints, terms: Terms) -> Ints:
    """Return the entries of the time axis that ``terms`` read around ``own``."""
    lags = _lags(terms)
    parts = np.array_split(own, len(own) * len(lags) // _MOST_SLOTS + 1)
    return np.unique(np.concatenate([_partners(time, part, lags)[1] for part in parts]))


def reach_in_space(space: Sequence[Axis], core: Box, terms: Terms) -> Box:
    """Return the entries of each space axis that ``terms`` read around ``core``."""
    needs = [operator.needs(core) for operator in {term.operator for term in terms}]
    return tuple(
        a.reach(core[i], [need[i] for need in needs]) for i, a in enumerate(space)
    )


def _lags(terms: Terms) -> list[int]:
    return sorted({0, *(lag for term in terms for lag, _ in term.lags)})


def _partners(time: Axis, own: Ints, lags: list[int]) -> tuple[Ints, Ints]:
    """Return ``(lag, time)``, the entry that far from each own one or -1; and all of those."""
    partners = time.find(time.positions[own] + np.array(lags)[:, None])
    return partners, np.unique(partners[partners >= 0])


def _time_slots(time: Axis, own: Ints, lags: list[int]) -> tuple[Ints, dict[int, Ints]]:
    partners, held = _partners(time, own, lags)
    slots = np.where(partners >= 0, np.searchsorted(held, partners), -1)
    return held, dict(zip(lags, slots, strict=True))


def _window(space: Sequence[Axis], core: Box, operators: list[Operator]) -> list[Span]:
    needs = [operator.needs(core) for operator in operators]
    return [a.span(core[i], (need[i] for need in needs)) for i, a in enumerate(space)]


def _boxes(
    space: Sequence[Axis], box: Box, operators: list[Operator], rows: int
) -> Iterator[Box]:
    """Split sites into boxes with long lines, and no thinner than their margins."""
    scale = max((operator.window_scale for operator in operators), default=1)
    # With many rows the products outweigh the cache, and each row's calls must pay.
    least = min(PIECE_VALUES // _MANY_ROWS, TILE_VALUES // (4 * rows))
    cells: float = max(scale * PIECE_VALUES // rows, least, 1)
    if math.prod(map(len, box)) <= cells and all(a.extent == len(a) for a in space):
        yield box
        return
    needs = [operator.needs(box) for operator in operators if scale == 1]
    parts: list[list[Ints]] = []
    for i in reversed(range(len(box))):
        axis = space[i]
        where = axis.positions[box[i]] if axis.ordered else np.arange(len(box[i]))
        where = where - where[0]
        margin = max((n for need in needs if isinstance(n := need[i], int)), default=0)
        # Long lines suit the products, and square boxes have the least margin. So the
        # last axis takes all but 8 cells for each other axis, where a margin of 1
        # then adds a quarter; the others share what it leaves.
        share = cells / 8**i if not parts else cells ** (1 / (i + 1))
        length = max(even(int(where[-1]) + 1, max(share, 4 * margin)))
        parts.insert(0, np.split(box[i], np.flatnonzero(np.diff(where // length)) + 1))
        cells /= length
    yield from itertools.product(*parts)

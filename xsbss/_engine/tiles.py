"""Cutting a chunk into cache-sized tiles, on which the kernels' operators act.

A *tile* covers a *window* of space at some times. Its *own* samples are those that it
sums over; their sites are the window's *core*. Around them it holds the sites and times
that the operators read. A *slot* is an index along one of a tile's axes, and is *empty*
if no entry of the source lies there.

A tile holds ``u = (x - center, 1)`` in float64: a *row* for each variable, then a row
of ones. All rows are 0 at incomplete samples and empty slots, so a product of two such
vectors needs no mask.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.chunking import even
from xsbss._engine.loader import Loader, addresses_of
from xsbss._engine.source import Chunk, Transform
from xsbss._geometry.axis import TIME, Axis, Box, Span, Window, core_key, window_shape
from xsbss._geometry.operator import Operator, Summer, Term, Terms
from xsbss._indexing import as_slice, outer
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints, Key

#: Values in a tile: 16 MB, about a last-level cache. Smaller tiles would spend more
#: of their slots on the lags around their own times.
TILE_VALUES = 2**21
#: Values in a *piece*, the part of a tile that one array operation covers: 1 MB, about
#: a core's L2 cache.
PIECE_VALUES = 2**17
#: The number of rows beyond which a window stops shrinking to fit the L2 cache.
_MANY_ROWS = 32
#: The most (time, lag) pairs that are looked up at once: 32 MB for each index array.
_MOST_SLOTS = 2**22


@dataclass(frozen=True, eq=False)
class Tile:
    """Samples in a window of space, over some times and the lags around them."""

    #: The samples, ``(row, time slot, *window)``. The last time slot is empty.
    u: Floats
    #: The weights, ``(time slot, *window)``, with a single time slot if they do not
    #: change in time. None without weights.
    weights: Floats | None
    window: Window
    replicate: int
    #: The entry of the time axis in each time slot but the last.
    held: Ints
    #: The entries of the time axis that are the tile's own.
    times: Ints
    #: For each signed lag, the time slot at that lag from each own time. Where no such
    #: time exists it is -1, the empty slot.
    slots: dict[int, Ints]
    #: A cache that all tiles of the window share, of bound operators and the like.
    prepared: dict[object, Any]
    #: A cache of the weighted sums of lagged samples, by a term's lags.
    _lagged: dict[object, Floats] = field(default_factory=dict)

    @property
    def own(self) -> Floats:
        """The tile's own samples, ``(row, time, *core)``."""
        return self.core_of(self.u)

    @property
    def index(self) -> tuple[Ints, ...]:
        """The entries of :attr:`own` along time and each space axis; -1 if empty."""
        return (self.times, *(span.own for span in self.window))

    def core_of(self, array: Floats) -> Floats:
        """Cut an array ``(..., time slot, *window)`` to the tile's own samples."""
        first = int(self.slots[0][0])
        times = slice(first, first + len(self.times))
        key: Key = (..., times, *(span.core for span in self.window))
        return array[key]

    def with_rows(self, u: Floats) -> Self:
        """Return the tile with ``u``, ``(row, time slot, *window)``, as its samples."""
        return replace(self, u=u, _lagged={})

    def weigh(self) -> None:
        """Multiply the samples by the square roots of their weights, in place."""
        if self.weights is not None:
            np.multiply(self.u, np.sqrt(self.weights), out=self.u)

    def pieces(self, rows: int = 0) -> Iterator[Self]:
        """Split the own times into pieces that fit the cache, and yield a tile for each.

        The pieces share the tile's array. ``rows`` is the number of rows that the
        caller will work with, if that exceeds the tile's.
        """
        per_step = max(rows, len(self.u)) * self.u[0, 0].size
        stops = np.cumsum(even(len(self.times), PIECE_VALUES // per_step)).tolist()
        for start, stop in itertools.pairwise([0, *stops]):
            slots = {lag: slots[start:stop] for lag, slots in self.slots.items()}
            yield replace(self, times=self.times[start:stop], slots=slots, _lagged={})

    def neighbours(self, terms: Terms, *, reuse: bool = False) -> Floats:
        """Return the neighbour sum ``Σⱼ f(i, j) uⱼ`` of each own sample i.

        ``terms`` make up the kernel f. The result is ``(row, time, *core)``, and may be
        a view. With ``reuse``, the next such call may overwrite it.
        """
        reuse = reuse and len(terms) == 1
        sums = [_scaled(self.summed(term, reuse), term.scale) for term in terms]
        return sum(sums[1:], sums[0]) if sums else np.zeros_like(self.own)

    def lagged(self, lag: int) -> Floats:
        """Return the samples ``lag`` steps after the own ones, ``(row, time, *core)``."""
        return self._at(lag)[core_key(self.window)]

    def summed(self, term: Term, reuse: bool) -> Floats:
        """Return one term's neighbour sums, ``(row, time, *core)``, without its scale.

        ``reuse`` is as in :meth:`neighbours`.
        """
        key = term.operator, reuse
        if key not in self.prepared:
            self.prepared[key] = term.operator.bind(self.window, reuse)
        if term.lags not in self._lagged:
            shifted = (_scaled(self._at(lag), weight) for lag, weight in term.lags)
            self._lagged[term.lags] = sum(shifted, next(shifted))
        summer: Summer = self.prepared[key]
        return summer(self._lagged[term.lags])

    def _at(self, lag: int) -> Floats:
        """Return the whole window at a lag from each own time, ``(row, time, *window)``."""
        slots = self.slots[lag]
        if len(slots) == 1:
            return self.u[:, slots[0], None]
        key = as_slice(slots)
        return self.u[:, key] if isinstance(key, slice) else self.u.take(key, axis=1)


def _scaled(array: Floats, factor: float) -> Floats:
    return array if factor == 1 else factor * array


@dataclass(frozen=True, eq=False)
class HaloChunk:
    """A chunk with its halo: the thin slices of its neighbours that operators read."""

    core: Chunk
    halo: Sequence[Chunk]
    #: The axes of the whole source.
    time: Axis
    space: tuple[Axis, ...]

    @cached_property
    def _addresses(self) -> list[Any]:
        """Where the chunk and its halo lie in memory, which holds in this process only."""
        return addresses_of((self.core, *self.halo))

    def tiles(
        self,
        terms: Terms,
        center: Floats,
        *,
        only: Sequence[Ints] | None = None,
        among: Ints | None = None,
    ) -> Iterator[Tile]:
        """Yield tiles that cover the chunk, with all that ``terms`` read around them.

        ``center``, ``(variable,)``, is subtracted from the samples. ``only`` restricts
        the tiles to the given entries along each dimension. ``among`` lists the only times that
        a lag may reach; the times in ``only`` must then be consecutive items of that list.
        The tiles share memory, so each overwrites the one before.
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
            loader = Loader((self.core, *self.halo), self._addresses, window, center)
            room = TILE_VALUES // (rows * math.prod(shape))
            longest = min(max(room - len(lags), len(lags)), _MOST_SLOTS // len(lags))
            stops = np.cumsum(even(len(times), longest))[:-1]
            for replicate, own in itertools.product(replicates, np.split(times, stops)):
                held, slots = _time_slots(self.time, own, lags, among)
                u = scratch((rows, len(held) + 1, *shape))
                weights = loader.fill(u, replicate, held)
                yield Tile(u, weights, window, replicate, held, own, slots, prepared)

    def collect(self, terms: Terms, func: Callable[[Tile], Floats]) -> Floats:
        """Apply ``func`` to every tile, and assemble the results in the chunk's shape.

        ``func`` returns ``(row, time, *core)``, for a tile's own samples. The result is
        ``(row, replicate, time, *space)``. The tiles are not centred.
        """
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

    def transformed(self, transform: Transform) -> Self:
        """Apply ``transform`` to the chunk and to each slice of its halo."""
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
    """Return the distinct signed lags of the terms, and 0, in increasing order."""
    return sorted({0, *(lag for term in terms for lag, _ in term.lags)})


def _partners(time: Axis, own: Ints, lags: list[int]) -> tuple[Ints, Ints]:
    """Find the entries of the time axis at each lag from the entries ``own``.

    Return the entries as ``(lag, time)``, with -1 where there is none; and the distinct
    entries among them, in increasing order.
    """
    partners = time.find(time.positions[own] + np.array(lags)[:, None])
    return partners, np.unique(partners[partners >= 0])


def _time_slots(
    time: Axis, own: Ints, lags: list[int], among: Ints | None
) -> tuple[Ints, dict[int, Ints]]:
    """Lay out a tile's time slots, and return its fields ``held`` and ``slots``."""
    partners, held = _partners(time, own, lags)
    if among is not None:
        held = np.intersect1d(held, among, assume_unique=True)
        partners = np.where(np.isin(partners, held), partners, -1)
    slots = np.where(partners >= 0, np.searchsorted(held, partners), -1)
    return held, dict(zip(lags, slots, strict=True))


def _window(space: Sequence[Axis], core: Box, operators: list[Operator]) -> list[Span]:
    """Return the window that holds the sites ``core`` and all that the operators read."""
    needs = [operator.needs(core) for operator in operators]
    return [a.span(core[i], (need[i] for need in needs)) for i, a in enumerate(space)]


def _boxes(
    space: Sequence[Axis], box: Box, operators: list[Operator], rows: int
) -> Iterator[Box]:
    """Split a box of sites into the cores of cache-sized windows.

    The cores are long along the last axis, and not thin compared with the margins that
    the operators read around them.
    """
    scale = max((operator.window_scale for operator in operators), default=1)
    # With many rows, the products cost more than the cache misses, and a window needs
    # enough sites to repay the overhead of the calls for each row.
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
        # A long last axis suits the products, and square boxes have the least margin.
        # So the last axis takes all the cells but a factor of 32 for each other axis,
        # along which the usual margin of 2 then adds an eighth. The other axes share
        # the rest equally.
        share = cells / 32**i if not parts else cells ** (1 / (i + 1))
        # This is max(even(...)), without listing the parts: a stray coordinate makes millions.
        extent = int(where[-1]) + 1
        length = math.ceil(extent / math.ceil(extent / max(int(share), 4 * margin, 1)))
        parts.insert(0, np.split(box[i], np.flatnonzero(np.diff(where // length)) + 1))
        cells /= length
    yield from itertools.product(*parts)

"""Cache-sized tiles of a block, on which operators act.

A tile holds ``u = (x - center, 1)`` in float64, and zeros for incomplete samples
and empty slots. A product of two such vectors then needs no mask.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xsbss._moments.chunks import even
from xsbss._moments.loader import Loader, Subtract, subtract
from xsbss._moments.source import TIME, Block, Transform, as_slice, outer
from xsbss._neighbours.axis import Axis, Box, Span, Window, core_key, window_shape
from xsbss._neighbours.operator import Operator, Summer, Term, Terms
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints, Key

#: Values in a tile, and in the part of it that one array operation covers.
TILE_VALUES = 2**21
PIECE_VALUES = 2**17

#: Shorter lines than this are joined before a matrix product.
SHORT_LINE = 48


@dataclass(frozen=True, eq=False)
class Tile:
    """Samples in a window of space, over some times and the lags around them."""

    #: ``(row, time slot, *window)``. The last time slot is empty.
    u: Floats
    #: ``(time slot, *window)``, or None without weights.
    weights: Floats | None
    window: Window
    replicate: int
    #: The entries of the time axis in the slots, and those that are the tile's own.
    held: Ints
    times: Ints
    #: For each signed lag, the slot that far from each own time; -1 is empty.
    slots: dict[int, Ints]
    summers: dict[tuple[Operator, bool], Summer]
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
        sums = [_scaled(self._summed(term, reuse), term.scale) for term in terms]
        return sum(sums[1:], sums[0]) if sums else np.zeros_like(self.own)

    def lagged(self, lag: int) -> Floats:
        """Return each own site's sample ``lag`` steps later."""
        return self._at(lag)[core_key(self.window)]

    def products(self, kernels: Sequence[Terms]) -> Floats:
        """Return ``Σᵢ Σⱼ f(i, j) uᵢ uⱼᵀ`` over own samples i, for each kernel."""
        total = np.zeros((len(kernels), len(self.u), len(self.u)))
        for piece in self.pieces():
            own = piece.own
            if own.shape[-1] < SHORT_LINE:
                own = own.copy()
            for product, terms in zip(total, kernels, strict=True):
                for term in terms:
                    product += term.scale * cross(own, piece._summed(term, reuse=True))
        return total

    def _summed(self, term: Term, reuse: bool) -> Floats:
        key = term.operator, reuse
        if key not in self.summers:
            self.summers[key] = term.operator.bind(self.window, reuse)
        if term.lags not in self._lagged:
            shifted = [_scaled(self._at(lag), weight) for lag, weight in term.lags]
            self._lagged[term.lags] = sum(shifted[1:], shifted[0])
        return self.summers[key](self._lagged[term.lags])

    def _at(self, lag: int) -> Floats:
        slots = self.slots[lag]
        if len(slots) == 1:
            return self.u[:, slots[0], None]
        key = as_slice(slots)
        return self.u[:, key] if isinstance(key, slice) else self.u.take(key, axis=1)


def _scaled(array: Floats, factor: float) -> Floats:
    return array if factor == 1 else factor * array


def cross(a: Floats, b: Floats) -> Floats:
    """Return ``Σ aᵢ bᵢᵀ`` over all axes but the first."""
    if a.shape[-1] < SHORT_LINE:
        return np.asarray(np.dot(a.reshape(len(a), -1), b.reshape(len(b), -1).T))
    inner = tuple(range(1, a.ndim - 1))
    left, right = a.transpose(*inner, 0, -1), b.transpose(*inner, -1, 0)
    if len(a) > 2 and a.ctypes.data == b.ctypes.data:
        # NumPy would call BLAS's symmetric product, which is slow on a few rows.
        top, bottom = left[..., :-1, :] @ right, left[..., -1:, :] @ right
        lines = np.concatenate([top, bottom], axis=-2)
    else:
        lines = left @ right
    return np.asarray(lines.reshape(-1, len(a), len(b)).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Patch:
    """A block, and the thin slices of its neighbours that operators read."""

    block: Block
    halo: Sequence[Block]
    time: Axis
    space: tuple[Axis, ...]

    def tiles(
        self,
        terms: Terms,
        center: Floats,
        *,
        core: Sequence[Ints] | None = None,
        subtract: Subtract = subtract,
    ) -> Iterator[Tile]:
        """Cover the block, or the entries ``core`` of it, with tiles.

        Each tile overwrites the one before.
        """
        replicates, times, *box = self.block.index if core is None else core
        rows = len(center) + 1
        operators = list(dict.fromkeys(term.operator for term in terms))
        lags = _lags(terms)
        scratch = Scratch()
        for part in _boxes(self.space, tuple(box), operators, rows):
            window = _window(self.space, part, operators)
            shape = window_shape(window)
            summers: dict[tuple[Operator, bool], Summer] = {}
            loader = Loader((self.block, *self.halo), window, center, subtract)
            longest = max(
                TILE_VALUES // (rows * math.prod(shape)) - len(lags), len(lags)
            )
            stops = np.cumsum(even(len(times), longest))[:-1]
            for replicate, own in itertools.product(replicates, np.split(times, stops)):
                held, slots = _time_slots(self.time, own, lags)
                u = scratch((rows, len(held) + 1, *shape))
                weights = loader.fill(u, replicate, held)
                yield Tile(u, weights, window, replicate, held, own, slots, summers)

    def collect(self, terms: Terms, func: Callable[[Tile], Floats]) -> Floats:
        """Lay out ``func(tile)``, shaped like a tile's own samples, as the block is."""
        result = None
        for tile in self.tiles(terms, np.zeros(len(self.block.values))):
            values = func(tile)
            if result is None:
                result = np.zeros((len(values), *self.block.shape))
            filled = [np.flatnonzero(index >= 0) for index in tile.index]
            entries = zip(tile.index, filled, self.block.index[TIME:], strict=True)
            target = outer([index[at] - held[0] for index, at, held in entries])
            replicate = result[:, tile.replicate - self.block.index[0][0]]
            replicate[:, *target] = values[:, *outer(filled)]
        assert result is not None
        return result

    def transformed(self, transform: Transform) -> Patch:
        """Return the patch with other variables."""
        halo = [transform(block) for block in self.halo]
        return replace(self, block=transform(self.block), halo=halo)


def reach_in_time(time: Axis, own: Ints, terms: Terms) -> Ints:
    """Return the entries of the time axis that ``terms`` read around ``own``."""
    return _time_slots(time, own, _lags(terms))[0]


def reach_in_space(space: Sequence[Axis], core: Box, terms: Terms) -> Box:
    """Return the entries of each space axis that ``terms`` read around ``core``."""
    window = _window(space, core, list({term.operator for term in terms}))
    return tuple(np.unique(span.index[span.index >= 0]) for span in window)


def _lags(terms: Terms) -> list[int]:
    return sorted({0, *(lag for term in terms for lag, _ in term.lags)})


def _time_slots(time: Axis, own: Ints, lags: list[int]) -> tuple[Ints, dict[int, Ints]]:
    partners = time.find(time.positions[own] + np.array(lags)[:, None])
    held = np.unique(partners[partners >= 0])
    slots = np.where(partners >= 0, np.searchsorted(held, partners), -1)
    return held, dict(zip(lags, slots, strict=True))


def _window(space: Sequence[Axis], core: Box, operators: list[Operator]) -> list[Span]:
    needs = [operator.needs(core) for operator in operators]
    return [
        axis.span(core[i], (need[i] for need in needs)) for i, axis in enumerate(space)
    ]


def _boxes(
    space: Sequence[Axis], box: Box, operators: list[Operator], rows: int
) -> Iterator[Box]:
    """Split sites into boxes with long lines, and no thinner than their margins."""
    scale = max((operator.window_scale for operator in operators), default=1)
    cells: float = max(scale * PIECE_VALUES // rows, 1)
    if math.prod(map(len, box)) <= cells and all(a.extent == len(a) for a in space):
        yield box
        return
    needs = [operator.needs(box) for operator in operators if scale == 1]
    parts: list[list[Ints]] = []
    for i in reversed(range(len(box))):
        where = (
            space[i].positions[box[i]] if space[i].ordered else np.arange(len(box[i]))
        )
        where = where - where[0]
        margin = max((n for need in needs if isinstance(n := need[i], int)), default=0)
        share = cells / 8**i if not parts else cells ** (1 / (i + 1))
        length = max(even(int(where[-1]) + 1, max(share, 4 * margin)))
        parts.insert(0, np.split(box[i], np.flatnonzero(np.diff(where // length)) + 1))
        cells /= length
    yield from itertools.product(*parts)

"""Neighbour sums on grids whose distances change from row to row, as on a globe."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._geometry.axis import Axis, Box, Need, Span, Window, core_shape
from xsbss._geometry.metric import Metric, Pairs
from xsbss._geometry.operator import Operator, Summer
from xsbss._kernels.base import SpatialKernel, weights_of
from xsbss._scratch import Scratch
from xsbss._typing import Array, Floats, Ints, Key

#: The most runs around one cell for which running sums are used. With more, the FFT is
#: faster.
MOST_RUNS = 10


class _Run(NamedTuple):
    """Consecutive neighbours in one row, all of weight 1, located relative to a cell."""

    #: The window slot of the neighbours' row, less the index of the cell's row in the
    #: core.
    down: int
    #: The neighbours' offsets in columns, as a half-open range.
    start: int
    stop: int


@dataclass(eq=False)
class RowStencils(Operator):
    """An operator with one stencil along x for each pair of rows.

    Each stencil is a convolution, done by running sums or by FFT. So the cost grows
    with the number of rows that a kernel spans and not with its area, even at the
    poles.
    """

    spatial: SpatialKernel
    radius: float
    metric: Metric
    rows: Axis
    columns: Axis
    #: ``(row,)``: the coordinate of each row.
    y: Floats
    #: The change in x from one column to the next.
    dx: float
    diagonal: float = field(init=False)

    def __post_init__(self) -> None:
        zero = np.zeros(1, dtype=np.int64)
        self.diagonal = float(self._weights(zero, zero, zero)[0])
        self._near = [self._rows_near(row) for row in range(len(self.rows))]
        self._margins = np.array([self._margin(row) for row in range(len(self.rows))])

    def _pairs(self, own: Ints, other: Ints, cells: Ints) -> Pairs:
        """Pair a cell in row ``own`` with the cell ``cells`` columns on in row ``other``.

        The three arguments broadcast together.
        """
        a, b = (np.zeros(1), self.y[own]), (cells * self.dx, self.y[other])
        rows = self.rows.positions
        return Pairs(self.metric, a, b, lambda: (rows[other] - rows[own], cells))

    def _weights(self, own: Ints, other: Ints, cells: Ints) -> Floats:
        """Return the kernel's weights for the ``_pairs``, with ``cells`` as the last axis."""
        weights = weights_of(self.spatial, self._pairs(own, other, cells)).astype(float)
        if 2 * np.abs(cells).max() == self.columns.period:
            # Half a turn east and half a turn west reach the same cell, which must
            # count once.
            weights[..., -1] = np.where(weights[..., -1], *weights[..., [-1, 0]].T)
            weights[..., 0] = 0
        return weights

    def _rows_near(self, row: int) -> Ints:
        """Return the rows that come within the kernel's radius of the given row."""
        others = np.arange(len(self.rows))
        pairs = self._pairs(np.array([row]), others, np.zeros(1, dtype=np.int64))
        return others[pairs.within(self.radius)]

    def _margin(self, row: int) -> int:
        """Return the largest offset in columns from a cell of this row to a neighbour."""
        own, near = np.array([row]), self._near[row]
        low, high = 0, self.columns.furthest
        # Distance falls again past half a turn, so test the far end before bisecting.
        if self._pairs(own, near, np.array([high])).within(self.radius).any():
            return high
        while high - low > 1:
            middle = (low + high) // 2
            if self._pairs(own, near, np.array([middle])).within(self.radius).any():
                low = middle
            else:
                high = middle
        return low

    def needs(self, core: Box) -> tuple[Need, ...]:
        near = np.unique(np.concatenate([self._near[row] for row in core[0]]))
        return near, int(self._margins[core[0]].max())

    def partners(self, sites: Ints, draws: Floats) -> tuple[Ints, Floats]:
        # Pick from the rectangle of near rows and columns around each site. The kernel
        # may be 0 in a part of it.
        rows, columns = sites
        heights = np.array([len(near) for near in self._near])
        widths = 2 * self._margins[rows] + 1
        counts = heights[rows] * widths
        down, across = np.divmod((draws * counts).astype(np.int64), widths)
        others = np.concatenate(self._near)[(np.cumsum(heights) - heights)[rows] + down]
        cells = across - self._margins[rows]
        found = others, self.columns.find(self.columns.positions[columns] + cells)
        weights = weights_of(self.spatial, self._pairs(rows, others, cells))
        # Half a turn east and half a turn west reach the same cell, which must count once.
        east = weights_of(self.spatial, self._pairs(rows, others, -cells))
        weights = weights * ~((-2 * cells == self.columns.period) & (east != 0))
        return np.array(found), weights * counts.astype(float)

    def n_candidates(self, sites: Ints) -> Ints:
        heights = np.array([len(near) for near in self._near])
        return np.asarray((heights * (2 * self._margins + 1))[sites[0]])

    def bind(self, window: Window, reuse: bool) -> Summer:
        runs = self._runs(window[0])
        return self._by_fft(window) if runs is None else _by_runs(window, runs, reuse)

    def _runs(self, rows: Span) -> dict[_Run, list[int]] | None:
        """Split the stencils into runs, and map each run to the core rows that have it.

        Return None if a weight is neither 0 nor 1, or if a row has over ``MOST_RUNS``
        runs.
        """
        found = defaultdict(list)
        for i, row in enumerate(rows.own):
            if row < 0:
                continue
            cells, weights = self._stencils(row)
            lines, edges = np.nonzero(np.diff(weights, prepend=0, append=0))
            if len(lines) > 2 * MOST_RUNS or not np.isin(weights, (0, 1)).all():
                return None
            downs = rows.slots(self._near[row])[lines[::2]] - i
            for down, ends in zip(downs, cells[0] + edges.reshape(-1, 2), strict=True):
                found[_Run(int(down), *ends.tolist())].append(i)
        return found

    def _by_fft(self, window: Window) -> Summer:
        """Return a function that convolves along x by FFT, and sums over the near rows."""
        rows, columns = window
        near, _ = self.needs((rows.own[rows.own >= 0],))
        assert not isinstance(near, int)
        slots = rows.slots(near)
        length = scipy.fft.next_fast_len(len(columns.index), real=True)
        spectra = np.zeros((length // 2 + 1, len(rows.own), len(near)), dtype=complex)
        for i, row in enumerate(rows.own):
            if row >= 0:
                at = np.searchsorted(near, self._near[row])
                spectra[:, i, at] = self._spectra(row, length).T

        def add_up(values: Floats) -> Floats:
            waves = scipy.fft.rfft(values[:, :, slots], length)
            mixed = spectra @ waves.reshape(-1, *waves.shape[2:]).T.copy()
            sums: Floats = scipy.fft.irfft(mixed.T, length)[..., columns.core]
            return sums.reshape(*values.shape[:2], *sums.shape[1:])

        return add_up

    def _stencils(self, row: int) -> tuple[Ints, Floats]:
        """Return a row's offsets in columns, and their weights ``(near row, offset)``."""
        cells = np.arange(-self._margins[row], self._margins[row] + 1)
        return cells, self._weights(np.array([row]), self._near[row][:, None], cells)

    def _spectra(self, row: int, length: int) -> Array:
        """Return the zero-padded FFTs of a row's stencils, ``(near row, frequency)``."""
        cells, stencils = self._stencils(row)
        weights = np.zeros((len(stencils), length))
        weights[:, -cells] = stencils
        return np.asarray(scipy.fft.rfft(weights))


def _by_runs(window: Window, runs: dict[_Run, list[int]], reuse: bool) -> Summer:
    """Return a function that sums each run as the difference of two running sums.

    Adjacent rows that have the same run are handled in one step.
    """
    height, width = core_shape(window)
    steps: list[tuple[slice, Key, Key]] = []
    for (down, start, stop), rows in runs.items():
        for part in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            a, b = part[0], part[-1] + 1
            first, last = (
                np.s_[a + down : b + down, :, :, x : x + width]
                for x in (window[1].core.start + start, window[1].core.start + stop)
            )
            steps.append((slice(a, b), first, last))
    running, scratch = Scratch(), Scratch()

    def add_up(values: Floats) -> Floats:
        # With the grid's rows as the first axis, each step sweeps contiguous memory.
        values = values.transpose(2, 0, 1, 3)
        before = running((*values.shape[:-1], values.shape[-1] + 1))
        before[..., 0] = 0
        np.cumsum(values, axis=-1, out=before[..., 1:])
        shape = height, *values.shape[1:-1], width
        sums = scratch(shape) if reuse else np.empty(shape)
        sums[...] = 0
        for own, first, last in steps:
            sums[own] += before[last]
            sums[own] -= before[first]
        return sums.transpose(1, 2, 0, 3)

    return add_up

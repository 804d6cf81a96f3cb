"""Neighbour sums where distances change from row to row, as on a globe."""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from xsbss._geometry.axis import Axis, Box, Need, Window
from xsbss._geometry.metric import Metric, Pairs
from xsbss._geometry.operator import Operator, Summer
from xsbss._kernels.base import SpatialKernel, weights_of
from xsbss._typing import Array, Floats, Ints


@dataclass(eq=False)
class RowStencils(Operator):
    """One stencil along x for each pair of rows.

    Each is a convolution, done by FFT, so the cost grows with the rows that a
    kernel spans and not with its area, even at the poles.
    """

    spatial: SpatialKernel
    radius: float
    metric: Metric
    rows: Axis
    columns: Axis
    #: The coordinate of each row, and the step from one column to the next.
    y: Floats
    dx: float
    diagonal: float = field(init=False)

    def __post_init__(self) -> None:
        zero = np.zeros(1, dtype=np.int64)
        self.diagonal = float(self._weights(zero, zero, zero)[0])
        self._near = [self._rows_near(row) for row in range(len(self.rows))]
        self._margins = np.array([self._margin(row) for row in range(len(self.rows))])

    def _pairs(self, own: Ints, other: Ints, cells: Ints) -> Pairs:
        def offset() -> tuple[Ints, Ints]:
            rows = self.rows.positions[other] - self.rows.positions[own]
            return rows, cells

        a, b = (np.zeros(1), self.y[own]), (cells * self.dx, self.y[other])
        return Pairs(self.metric, a, b, offset)

    def _weights(self, own: Ints, other: Ints, cells: Ints) -> Floats:
        weights = weights_of(self.spatial, self._pairs(own, other, cells)).astype(float)
        if 2 * np.abs(cells).max() == self.columns.period:
            # Half a turn east and half a turn west reach the same cell.
            weights[..., -1] = np.where(weights[..., -1], *weights[..., [-1, 0]].T)
            weights[..., 0] = 0
        return weights

    def _rows_near(self, row: int) -> Ints:
        others = np.arange(len(self.rows))
        pairs = self._pairs(np.array([row]), others, np.zeros(1, dtype=np.int64))
        return others[pairs.within(self.radius)]

    def _margin(self, row: int) -> int:
        """Return the most columns that lie between a cell and a neighbour."""
        own, near = np.array([row]), self._near[row]
        low, high = 0, self.columns.furthest
        # Distance falls again past half a turn, so the far end comes first.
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
        # From the rectangle around each site, in part of which the kernel is 0.
        rows, columns = sites
        heights = np.array([len(near) for near in self._near])
        widths = 2 * self._margins[rows] + 1
        counts = heights[rows] * widths
        down, across = np.divmod((draws * counts).astype(np.int64), widths)
        others = np.concatenate(self._near)[(np.cumsum(heights) - heights)[rows] + down]
        cells = across - self._margins[rows]
        found = others, self.columns.find(self.columns.positions[columns] + cells)
        weights = weights_of(self.spatial, self._pairs(rows, others, cells))
        return np.array(found), weights * counts.astype(float)

    def bind(self, window: Window, reuse: bool) -> Summer:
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

    def _spectra(self, row: int, length: int) -> Array:
        cells = np.arange(-self._margins[row], self._margins[row] + 1)
        near = self._near[row]
        weights = np.zeros((len(near), length))
        weights[:, -cells] = self._weights(np.array([row]), near[:, None], cells)
        return np.asarray(scipy.fft.rfft(weights))

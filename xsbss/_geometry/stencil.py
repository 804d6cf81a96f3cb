"""Neighbour sums on a regular grid, by shifting arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy

from xsbss._geometry.axis import Axis, Box, Need, Window, core_key, window_shape
from xsbss._geometry.operator import Operator, Summer
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints

#: The most offsets that are summed by shifting. Each costs one sweep over the window,
#: and an FFT costs about this many sweeps, whatever the stencil.
MOST_SHIFTS = 200


@dataclass(eq=False)
class Stencil(Operator):
    """An operator with the same weights at the same offsets from every cell."""

    axes: Sequence[Axis]
    #: ``(offset, axis)``: the offsets in cells, the short way round a periodic axis.
    offsets: Ints
    #: ``(offset,)``: the weight of each offset.
    weights: Floats
    diagonal: float = field(init=False)

    def __post_init__(self) -> None:
        self.diagonal = float(self.weights[~self.offsets.any(axis=1)].sum())
        self.is_empty = not len(self.weights)

    @classmethod
    def identity(cls, axes: Sequence[Axis]) -> Stencil:
        """Return the operator that pairs each site with itself."""
        return cls(axes, np.zeros((1, len(axes)), dtype=np.int64), np.ones(1))

    @property
    def is_identity(self) -> bool:
        """Whether the stencil only pairs each site with itself, with weight 1."""
        return len(self.weights) == 1 and self.diagonal == 1

    def needs(self, core: Box) -> tuple[Need, ...]:
        return tuple(np.abs(self.offsets).max(axis=0, initial=0).tolist())

    def partners(self, sites: Ints, draws: Floats) -> tuple[Ints, Floats]:
        picked = (draws * len(self.weights)).astype(np.int64)
        along = zip(self.axes, sites, self.offsets[picked].T, strict=True)
        found = [a.find(a.positions[i] + by) if by.any() else i for a, i, by in along]
        return np.array(found), self.weights[picked] * len(self.weights)

    def n_candidates(self, sites: Ints) -> Ints:
        return np.full(sites.shape[1], len(self.weights))

    def listed(self, window: Window, slots: Ints, most: int) -> tuple[Ints, Floats]:
        if len(self.weights) > most:
            return super().listed(window, slots, most)
        strides = np.array([stride for stride, _ in self.taps(window)])
        return strides[:, None] + slots, self.weights[:, None].repeat(len(slots), 1)

    def half(self) -> Stencil | None:
        if self.is_identity:
            return None
        # Of an offset and its mirror image, keep the lexicographically greater. An
        # offset that is its own mirror image, such as 0, keeps half its weight.
        order = np.zeros(len(self.offsets), dtype=np.int64)
        for axis, offset in zip(self.axes, self.offsets.T, strict=True):
            order = np.where(order, order, np.sign(offset - axis.shortest(-offset)))
        weights = np.where(order, self.weights, self.weights / 2)
        return Stencil(self.axes, self.offsets[order >= 0], weights[order >= 0])

    def taps(self, window: Window) -> list[tuple[int, float]]:
        """Return (offset, weight) pairs, with the offsets as strides in a flattened window."""
        shape = window_shape(window)
        strides = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
        return list(zip((self.offsets @ strides).tolist(), self.weights, strict=True))

    def bind(self, window: Window, reuse: bool) -> Summer:
        core = core_key(window)
        if self.is_identity:
            return lambda values: values[core]
        if self.is_empty:
            return lambda values: np.zeros_like(values[core])
        by_fft = len(self.weights) > MOST_SHIFTS
        add_up = self._convolve(window) if by_fft else self._shift(window, reuse)
        return lambda values: add_up(values)[core]

    def _shift(self, window: Window, reuse: bool) -> Summer:
        """Return a function that adds up shifted slices, over the whole window."""
        # In a flattened window, a shift is one contiguous slice. The margins then
        # receive meaningless sums, which ``bind`` cuts away.
        shape = window_shape(window)
        first = int(np.ravel_multi_index([s.core.start for s in window], shape))
        last = int(np.ravel_multi_index([s.core.stop - 1 for s in window], shape))
        tail = math.prod(shape) - 1 - last
        groups: dict[float, list[int]] = {}
        for offset, weight in self.taps(window):
            groups.setdefault(weight, []).append(offset)

        scratch = Scratch()

        def add_up(values: Floats) -> Floats:
            flat = values.reshape(len(values), -1)
            stop = flat.shape[1] - tail
            result = scratch(flat.shape) if reuse else np.empty(flat.shape)
            total = result[:, first:stop]
            for i, (weight, group) in enumerate(groups.items()):
                part = np.empty_like(total) if i else total
                _sum_into(part, [flat[:, first + k : stop + k] for k in group], weight)
                if i:
                    total += part
            return result.reshape(values.shape)

        return add_up

    def _convolve(self, window: Window) -> Summer:
        """Return a function that convolves by FFT, over the whole window."""
        shape = [scipy.fft.next_fast_len(n, real=True) for n in window_shape(window)]
        weights = np.zeros(shape)
        weights[tuple(-self.offsets.T)] = self.weights
        spectrum = scipy.fft.rfftn(weights)
        return lambda values: scipy.fft.irfftn(
            scipy.fft.rfftn(values, shape) * spectrum, shape
        )


def _sum_into(out: Floats, arrays: list[Floats], weight: float) -> None:
    """Write ``weight`` times the sum of the arrays into ``out``, without temporaries."""
    if len(arrays) == 1:
        np.multiply(arrays[0], weight, out=out)
        return
    np.add(arrays[0], arrays[1], out=out)
    for array in arrays[2:]:
        out += array
    if weight != 1:
        out *= weight

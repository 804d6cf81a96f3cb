"""Checks of the values and the weights, made while they are in memory anyway."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._typing import Array

#: Values that files commonly use for "missing". The signs of the large ones vary.
_LARGE = [1e15, 1e20, 9.999e20, 1e30, 9e33, 9.99e33, 9.96921e36, 3.402823e38]
_LARGE += [1e33, 1e34, 1e35, 1e36, 1e37, 1e38]
_NEGATIVE = [999, 999.9, 999.99, 9999, 9999.9, 99999, 32767, 32768, 9.99e8, 2147483647]
_FILL_VALUES = np.concatenate([_LARGE, np.negative(_LARGE + _NEGATIVE)])

#: Values read at a time, so that the second of two sweeps finds them in the cache.
_SLAB = 2**17


def refuse_fill_values(names: Sequence[str], values: Sequence[Array]) -> None:
    """Raise if a variable's extreme is a common fill value, far from its other values."""
    for name, variable in zip(names, values, strict=True):
        if not variable.size:
            continue
        extremes = _extremes(variable)
        if np.isinf(extremes).any():
            refuse_fill_values([name], [variable[np.isfinite(variable)]])
            continue
        for extreme in extremes:
            # Fill values are written to six digits. One that has other values within
            # a factor of two may be real, as a depth of -999 m can be.
            if (np.abs(float(extreme) / _FILL_VALUES - 1) < 1e-6).any():
                others = variable[variable != extreme]
                if not (others / float(extreme) > 0.5).any():
                    raise ValueError(
                        f"{name!r} holds the value {extreme:g}, which looks like a fill "
                        f"value that was not decoded. Mask it first, as with "
                        f"ds.where(ds[{name!r}] != {extreme!s})."
                    )


def _extremes(variable: Array) -> Array:
    """Return the least and the greatest value, reading each slab from memory once."""
    variable = np.atleast_1d(variable.squeeze())
    slabs = np.array_split(variable, min(variable.size // _SLAB + 1, len(variable)))
    ends = np.array([(np.fmin.reduce(s, None), np.fmax.reduce(s, None)) for s in slabs])
    return np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])])


@dataclass(frozen=True, eq=False)
class WeightRange:
    """The extremes of the weights, and whether a complete sample lacks one."""

    low: float
    high: float
    undefined: bool

    @classmethod
    def of(cls, chunk: Chunk) -> WeightRange | None:
        """Look over a chunk's weights."""
        if chunk.weights is None:
            return None
        finite = np.isfinite(chunk.weights)
        undefined = not finite.all() and bool((chunk.complete() & ~finite).any())
        weights = chunk.weights[finite]
        return cls(weights.min(initial=0), weights.max(initial=0), undefined)

    def __add__(self, other: WeightRange) -> WeightRange:
        low, high = min(self.low, other.low), max(self.high, other.high)
        return WeightRange(low, high, self.undefined or other.undefined)

    def check(self) -> None:
        """Refuse weights that are undefined, or negative by more than rounding."""
        if self.undefined:
            raise ValueError(
                "The weights are NaN or infinite where the data are complete. To "
                "leave those samples out, pass weights.fillna(0)."
            )
        # The cosine of a pole's latitude is -4e-8 in float32.
        if self.low < -1e-6 * self.high:
            raise ValueError(
                f"The weights must not be negative, but reach {self.low:g}. "
                "Pass weights.clip(min=0)."
            )

"""Checks for undecoded fill values and bad weights, made on each chunk of a pass."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsbss._checks import masking
from xsbss._engine.source import Chunk
from xsbss._messages import Message
from xsbss._typing import Array, Floats

#: Values that files commonly use for "missing". The signs of the large ones vary.
_LARGE = [1e15, 1e20, 9.999e20, 1e30, 9e33, 9.99e33, 9.96921e36, 3.402823e38]
_LARGE += [1e33, 1e34, 1e35, 1e36, 1e37, 1e38]
_NEGATIVE = [999, 999.9, 999.99, 9999, 9999.9, 99999, 32767, 32768, 9.99e8, 2147483647]
_FILL_VALUES = np.concatenate([_LARGE, np.negative(_LARGE + _NEGATIVE)])

#: Doubtful fill values, which may also be real data. They can be judged only after the
#: pass, against the range of all the variable's other values.
_POSITIVE = [127, 255, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 65535]
_POSITIVE += [2147483647, 4294967295]
_SMALL = [99, 99.9, 99.99, 127, 128, 999999]
DOUBTFUL_FILLS = np.concatenate([_POSITIVE, np.negative(_SMALL + _NEGATIVE)])

#: Values scanned at a time, so that the search for the maximum finds them in the cache
#: after the search for the minimum.
_SLAB = 2**17


@dataclass(frozen=True, eq=False)
class Spread:
    """The range of a variable's finite values, without any suspected fill values."""

    low: float
    high: float
    #: The count of each suspect: an extreme value that equals a doubtful fill value.
    suspects: Counter[Any]

    @classmethod
    def of(cls, name: Hashable, variable: Array, doubtful: Floats) -> Spread:
        """Find the range of an array of any shape, and raise on a certain fill value.

        Extremes that are among the ``doubtful`` values are counted as suspects, and
        left out of the range.
        """
        suspects: Counter[Any] = Counter()
        while variable.size:
            extremes = _extremes(variable)
            if np.isinf(extremes).any():
                variable = variable[np.isfinite(variable)]
                continue
            for extreme in extremes:
                _refuse_fill_value(name, variable, extreme)
            found = [x for x in extremes if _is_among(x, doubtful)]
            if not found:
                return cls(float(extremes[0]), float(extremes[1]), suspects)
            others = variable[variable != found[0]]
            suspects[found[0]], variable = variable.size - others.size, others
        return cls(np.nan, np.nan, suspects)

    def __add__(self, other: Spread) -> Spread:
        return Spread(
            low=float(np.fmin(self.low, other.low)),
            high=float(np.fmax(self.high, other.high)),
            suspects=self.suspects + other.suspects,
        )


def refuse_fill_values(names: Sequence[Hashable], values: Sequence[Array]) -> None:
    """Raise if a variable's extreme is a common fill value, far from its other values."""
    for name, variable in zip(names, values, strict=True):
        Spread.of(name, variable, np.zeros(0))


def fill_value_error(name: Hashable, value: Any) -> ValueError:
    """Build the error for an undecoded fill value, given in the variable's own dtype."""
    return ValueError(
        Message(
            "{name!r} holds the value {value:g}, which looks like a fill value that "
            "was not decoded. Mask it first, as with {masking}.",
            name=name,
            value=value,
            masking=masking(name, value),
        )
    )


def _refuse_fill_value(name: Hashable, variable: Array, extreme: Any) -> None:
    """Raise if a variable's minimum or maximum is a fill value beyond doubt."""
    wide = variable.dtype.kind in "iu" and variable.itemsize > 1
    if _is_among(extreme, _FILL_VALUES) or (
        wide and extreme == np.iinfo(variable.dtype).max
    ):
        # An extreme with other values within a factor of two of it may be real, as a
        # depth of -999 m can be.
        others = variable[variable != extreme]
        if not (others / float(extreme) > 0.5).any():
            raise fill_value_error(name, extreme)


def _is_among(value: Any, fills: Floats) -> bool:
    # Fill values are written to six digits.
    return bool((np.abs(float(value) - fills) < 1e-6 * np.abs(fills)).any())


def _extremes(variable: Array) -> Array:
    """Return the least and the greatest value, reading each slab from memory once."""
    variable = np.atleast_1d(variable.squeeze())
    slabs = np.array_split(variable, min(variable.size // _SLAB + 1, len(variable)))
    ends = np.array([(np.fmin.reduce(s, None), np.fmax.reduce(s, None)) for s in slabs])
    return np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])])


@dataclass(frozen=True, eq=False)
class WeightRange:
    """The range of the weights, and whether a complete sample lacks a finite weight."""

    #: The range of the finite weights, widened to include 0.
    low: float
    high: float
    undefined: bool

    @classmethod
    def of(cls, chunk: Chunk) -> WeightRange | None:
        """Find the range of a chunk's weights; None if it has no weights."""
        if chunk.weights is None:
            return None
        finite = np.isfinite(chunk.weights)
        undefined = not finite.all() and bool((chunk.complete() & ~finite).any())
        weights = chunk.weights[finite]
        return cls(weights.min(initial=0), weights.max(initial=0), undefined)

    def __add__(self, other: WeightRange) -> WeightRange:
        return WeightRange(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            undefined=self.undefined or other.undefined,
        )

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

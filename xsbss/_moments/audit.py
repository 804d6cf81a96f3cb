"""What the first pass notes about the data, beside the sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsbss._moments.source import TIME, Block, Source, golden
from xsbss._typing import Array, Bools, Floats, Ints

#: Values that files commonly use for "missing". The signs of the large ones vary.
_LARGE = [1e15, 1e20, 9.999e20, 1e30, 9e33, 9.99e33, 9.96921e36, 3.402823e38]
_LARGE += [1e33, 1e34, 1e35, 1e36, 1e37, 1e38]
_NEGATIVE = [999, 999.9, 999.99, 9999, 9999.9, 99999, 32767, 32768, 9.99e8, 2147483647]
_FILL_VALUES = np.concatenate([_LARGE, np.negative(_LARGE + _NEGATIVE)])

_PROBES = 512
_SLAB = 2**17

#: Means count as removed if they vary by this share of what white noise would.
CENTRED = 0.01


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
    def of(cls, block: Block) -> WeightRange | None:
        """Look over a block's weights."""
        if block.weights is None:
            return None
        finite = np.isfinite(block.weights)
        undefined = not finite.all() and bool((block.complete() & ~finite).any())
        weights = block.weights[finite]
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
        if self.low < -1e-6 * self.high:
            raise ValueError(
                f"The weights must not be negative, but reach {self.low:g}. "
                "Pass weights.clip(min=0)."
            )


@dataclass(frozen=True, eq=False)
class Probe:
    """Sums over time at a fixed sample of sites, in the first replicate."""

    #: ``(p, site)``, each variable over its own finite values.
    count: Floats
    total: Floats
    low: Floats
    high: Floats
    #: ``(p + 1, site)``: ``Σ w (x, 1)`` over complete samples.
    weighted: Floats

    @staticmethod
    def sites(source: Source) -> tuple[Ints, ...] | None:
        """Choose the sites, or None if the record is too short to tell anything."""
        if source.shape[TIME] < 2:
            return None
        size = math.prod(source.shape[2:])
        spread = golden(np.arange(_PROBES)) * size
        flat = (
            np.arange(size) if size <= _PROBES else np.unique(spread.astype(np.int64))
        )
        return np.unravel_index(flat, source.shape[2:])

    @staticmethod
    def locate(block: Block, sites: tuple[Ints, ...]) -> tuple[Bools, tuple[Any, ...]]:
        """Return which sites a block holds, and a key for their series in a replicate."""
        box = block.index[TIME + 1 :]
        local = np.array(
            [site - held[0] for site, held in zip(sites, box, strict=True)]
        )
        sizes = np.array(block.shape[TIME + 1 :])[:, None]
        here = ((local >= 0) & (local < sizes)).all(axis=0)
        return np.asarray(here), (slice(None), *local[:, here])

    @classmethod
    def of(cls, block: Block, sites: tuple[Ints, ...] | None) -> Probe | None:
        """Take a block's share of the sums."""
        if sites is None or block.index[0][0] > 0:
            return None
        here, key = cls.locate(block, sites)
        x = np.array([variable[0][key] for variable in block.values], dtype=float)
        finite = np.isfinite(x)
        x[~finite] = np.nan
        zeroed = np.where(finite, x, 0.0)
        weights = block.sample_weights()[0][key] * finite.all(axis=0)
        weighted = np.vstack([(zeroed * weights).sum(axis=1), weights.sum(axis=0)])

        def placed(values: Array, elsewhere: float = 0.0) -> Floats:
            result = np.full((len(values), len(here)), elsewhere)
            result[:, here] = values
            return result

        return cls(
            placed(finite.sum(axis=1)),
            placed(zeroed.sum(axis=1)),
            placed(np.fmin.reduce(x, axis=1), np.nan),
            placed(np.fmax.reduce(x, axis=1), np.nan),
            placed(weighted),
        )

    def __add__(self, other: Probe) -> Probe:
        return Probe(
            self.count + other.count,
            self.total + other.total,
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            self.weighted + other.weighted,
        )

    def static(self) -> Bools:
        """Return which variables differ between sites but never change in time."""
        repeated = self.count > 1
        changing = (self.high > self.low).any(axis=1)
        return np.asarray((repeated.sum(axis=1) > 1) & ~changing)

    def map_share(self, row: Floats) -> float | None:
        """Return the variance of the time-mean map of ``row @ x``."""
        seen = (self.weighted[-1] > 0) & (self.count.min(axis=0) > 1)
        if seen.sum() < 2:
            return None
        weights = self.weighted[-1, seen]
        means = row @ (self.weighted[:-1, seen] / weights)
        means -= np.average(means, weights=weights)
        return float(np.average(means**2, weights=weights))

    def may_be_centred(self, variances: Floats) -> bool:
        """Whether the sites' means are too alike to be chance, or were not seen."""
        means = self.total / np.maximum(self.count, 1)
        overall = self.total.sum(axis=1) / np.maximum(self.count.sum(axis=1), 1)
        between = (self.count * (means - overall[:, None]) ** 2).sum(axis=1)
        freedom = np.maximum((self.count > 0).sum(axis=1) - 1, 0)
        return bool((between / variances).sum() <= CENTRED * freedom.sum())

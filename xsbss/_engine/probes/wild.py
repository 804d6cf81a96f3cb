"""Find wild values: a few that lie far beyond all of a variable's others.

A *fence* is a limit beyond which a value may be wild. The fixed sample gives each variable
one on either side. A second pass is made only if the first saw a value beyond a fence.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._engine.graph import Job, reduce
from xsbss._engine.probes.audit import Spread
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._engine.tiles import HaloChunk
from xsbss._typing import Floats

#: The share of the values that may be wild; or this number, if that is more.
_SHARE, _FEW = 0.01, 3
#: The fewest sampled values that show a variable's tails.
_LEAST = 40
#: A fence stands at least this many widths of the bulk beyond the bulk, which is the
#: middle 98% of the values. For normal data that is 12 standard deviations from the mean.
_WIDTHS = 2
#: Wild values lie over this many times as far from the median as any other value. With 2,
#: the natural tail of silver in the Kola moss would count.
_APART = 3
#: The number of wild values whose places are kept.
_SHOWN = 3


@dataclass(frozen=True)
class Fence:
    """The limit beyond which one variable's values may be wild."""

    variable: int
    #: 1 for an upper limit, and -1 for a lower one.
    sign: int
    #: The variable's median and the limit, each times ``sign``.
    median: float
    limit: float


@dataclass(frozen=True)
class Beyond:
    """The values beyond a fence. All values here are multiplied by the fence's sign."""

    count: int
    #: The largest value inside the fence, and the smallest beyond it.
    inside: float
    least: float
    #: The largest few, each with its index along ``(replicate, time, *space)``.
    wildest: tuple[tuple[float, tuple[int, ...]], ...]

    def __add__(self, other: Beyond) -> Beyond:
        return Beyond(
            count=self.count + other.count,
            inside=max(self.inside, other.inside),
            least=min(self.least, other.least),
            wildest=tuple(sorted(self.wildest + other.wildest, reverse=True)[:_SHOWN]),
        )


def find_wild(
    source: Source, spreads: tuple[Spread, ...], sampled: Floats, progress: Progress
) -> list[tuple[Fence, Beyond]]:
    """Return the wild values on each side of each variable that has some.

    ``spreads`` holds each variable's range, and ``sampled`` is ``(variable, point)``.
    """
    size, crossed = int(np.prod(source.shape)), []
    for i, (spread, values) in enumerate(zip(spreads, sampled, strict=True)):
        values = np.sort(values[np.isfinite(values)])
        if len(values) < _LEAST:
            continue
        for sign, extreme in (1, spread.high), (-1, -spread.low):
            rising = sign * values[::sign]
            if extreme > (limit := _limit(rising, size)):
                crossed.append(Fence(i, sign, rising[len(rising) // 2], limit))
    if not crossed:
        return []
    found = reduce(source, Job(partial(_beyond, crossed)), progress)
    return [
        (fence, x)
        for fence, x in zip(crossed, found, strict=True)
        if x.least - fence.median > _APART * (x.inside - fence.median)
    ]


def _limit(rising: Floats, size: int) -> float:
    """Return the upper fence of ``size`` values, given a sorted sample of them.

    Rain and concentrations have long tails, so the fence is also beyond the largest
    value that the tail suggests. As in a generalised Pareto tail, the quantiles are taken
    to grow by a constant ratio each time that the share above them falls fourfold.
    """
    rank = max(round(_SHARE * len(rising)), _FEW)
    ranks = np.minimum(rank * np.array([1, 4, 16]), len(rising) // 2)
    top, upper, lower = rising[-1 - ranks]
    # A variable that is mostly one constant has no scale to judge by.
    if upper == lower:
        return np.inf
    ratio = max((top - upper) / (upper - lower), 1e-3)
    # Follow the tail to the value that only one data set of this size in 64 exceeds.
    falls = np.arange(1, np.log(64 * size * rank / len(rising)) / np.log(4) + 1)
    with np.errstate(over="ignore"):
        tail = (top - upper) * (ratio**falls).sum()
    limit = top + max(_WIDTHS * (top - rising[rank]), tail)
    # The largest sampled value below any wide gap is tame, and a wild one must lie
    # ``_APART`` times as far from the median.
    outer = rising[-1 - rank :] - (median := rising[len(rising) // 2])
    tame = outer[np.append(outer[1:] > _APART * outer[:-1], True).argmax()]
    return float(max(limit, median + _APART * tame))


def _beyond(fences: list[Fence], chunk: HaloChunk) -> tuple[Beyond, ...]:
    """Return one chunk's values beyond each fence."""
    found = []
    for fence in fences:
        values = fence.sign * chunk.core.values[fence.variable].astype(float)
        where = np.nonzero(np.isfinite(values) & (values > fence.limit))
        index = np.transpose(
            [x[i] for x, i in zip(chunk.core.index, where, strict=True)]
        )
        wild = values[where]
        wildest = (
            (float(wild[i]), tuple(index[i].tolist()))
            for i in np.argsort(wild)[::-1][:_SHOWN]
        )
        inside = values.max(where=values <= fence.limit, initial=-np.inf)
        found.append(
            Beyond(len(wild), inside, wild.min(initial=np.inf), tuple(wildest))
        )
    return tuple(found)

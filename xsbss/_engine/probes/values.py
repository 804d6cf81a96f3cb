"""The values as they were read, at a fixed sample of sites and times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._indexing import low_discrepancy, spread_over
from xsbss._typing import Bools, Floats, Ints

#: So many samples give a share to within 1%, at a few tenths of a millisecond.
_POINTS = 4096
#: Enough times to tell a site that never changes from one that is often dry.
_TIMES = 8

#: A region smaller than this share of the samples, or than so many, could be chance.
_REGION, _LEAST = 0.01, 8

#: The commonest patterns of gaps that are tried.
_PATTERNS = 100


@dataclass(frozen=True, eq=False)
class SampledValues:
    """Some samples, which do not depend on the chunks."""

    #: ``(axis, point)``: each one's replicate, time and place.
    at: Ints
    #: ``(variable, point)``.
    values: Floats

    @classmethod
    def taker(cls, source: Source) -> Callable[[Chunk], SampledValues]:
        """Return the function that takes a chunk's part."""
        replicates, n_times, *space = source.shape
        sites = SiteSample.spread((replicates, *space), _POINTS // min(n_times, _TIMES))
        return partial(cls._of, sites, spread_over(n_times, _POINTS // len(sites)))

    @classmethod
    def _of(cls, sites: SiteSample, times: Ints, chunk: Chunk) -> SampledValues:
        _, (pool, _, *place) = sites.in_chunk(chunk)
        steps = np.flatnonzero(np.isin(chunk.index[TIME], times))[:, None]
        points = [x.ravel() for x in np.broadcast_arrays(pool, steps, *place)]
        at = np.array([held[x] for held, x in zip(chunk.index, points, strict=True)])
        return cls(at, np.array([x[tuple(points)] for x in chunk.values], dtype=float))

    def __add__(self, other: SampledValues) -> SampledValues:
        return SampledValues(
            np.hstack([self.at, other.at]), np.hstack([self.values, other.values])
        )

    def costly_variables(self) -> tuple[list[int], float]:
        """Return the few variables whose gaps cost most samples, if any, and the share."""
        finite = np.isfinite(self.values)
        counts, complete = finite.sum(axis=1), finite.all(axis=0).sum()
        # One alone, or else all that are mostly gaps: they may share them.
        lacking = ~finite[:, (~finite).sum(axis=0) == 1]
        alone = np.arange(len(counts)) == lacking.sum(axis=1).argmax()
        for costly in alone, counts < counts.max() / 2:
            without = finite[~costly].all(axis=0).sum()
            if without > max(2 * complete, 2 * _LEAST) and (~costly).sum() > 1:
                return np.flatnonzero(costly).tolist(), 1 - complete / without
        return [], 0.0

    def is_complete_without(self, variables: list[int]) -> bool:
        """Whether some sample has all the other variables."""
        return bool(np.isfinite(np.delete(self.values, variables, 0)).all(axis=0).any())

    def keeping_the_most(self) -> list[int]:
        """Return the variables to leave out, so that the complete samples hold most values."""
        finite = np.isfinite(self.values)
        patterns, counts = np.unique(finite, axis=1, return_counts=True)
        patterns = patterns[:, np.argsort(-counts, kind="stable")[:_PATTERNS]].T
        held = [x.sum() * finite[x].all(axis=0).sum() * (x.sum() > 1) for x in patterns]
        return np.flatnonzero(~patterns[np.argmax(held)]).tolist() if max(held) else []

    def constant_region(self) -> tuple[SampledValues, SampledValues] | None:
        """Return the samples of a region in which no variable changes, and the others."""
        complete = self._where(np.asarray(np.isfinite(self.values).all(axis=0)))
        x = complete.values
        # Samples that are equal in every variable are so in any sum of them.
        keys = ((1 + low_discrepancy(np.arange(len(x))))[:, None] * x).sum(axis=0)
        distinct, counts = np.unique(keys, return_counts=True)
        if len(counts) < 2 * _LEAST:
            return None
        # Among few possible values, the commonest has rivals. Two regions may too.
        *_, third, _, most = np.sort(counts)
        if most < max(_LEAST, _REGION * len(keys), 4 * third):
            return None
        inside = keys == distinct[counts.argmax()]
        times, sites = complete.at[TIME], np.delete(complete.at, TIME, axis=0)
        sites = np.unique(sites, axis=1, return_inverse=True)[1].ravel()
        whole = _fills(sites, inside) or (sites.any() and _fills(times, inside))
        if not (whole or _lies_apart(x[:, inside.argmax()], x[:, ~inside])):
            return None
        return complete._where(inside), complete._where(~inside)

    def _where(self, chosen: Bools) -> SampledValues:
        return SampledValues(self.at[:, chosen], self.values[:, chosen])


def _fills(groups: Ints, inside: Bools) -> bool:
    """Whether the samples inside make up whole groups, where dry days would be scattered."""
    whole = ~np.isin(groups, groups[~inside])
    return bool(whole.sum() > 0.9 * inside.sum())


def _lies_apart(constant: Floats, others: Floats) -> bool:
    low, high = others.min(axis=1), others.max(axis=1)
    gaps = np.maximum(low - constant, constant - high)
    return bool((gaps > (high - low) / 4).any())

"""A probe of the raw values, which finds constant regions and costly gaps."""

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

#: The size of the fixed sample. It gives a share to within 1%, and takes a few tenths
#: of a millisecond to read.
_POINTS = 4096
#: The times to allow for at each sampled site: enough to tell a site that never changes
#: from one that is often dry.
_TIMES = 8

#: The smallest constant region that is reported, as a share of the sampled points and
#: as a count. A smaller one could be chance.
_REGION, _LEAST = 0.01, 8

#: How many of the commonest patterns of missing variables ``keeping_the_most`` tries.
_PATTERNS = 100


@dataclass(frozen=True, eq=False)
class SampledValues:
    """The values at a fixed sample of points, before any baseline is subtracted."""

    #: ``(dimension, point)``: each point's index along ``(replicate, time, *space)``.
    at: Ints
    #: ``(variable, point)``: the values as they were read.
    values: Floats

    @classmethod
    def taker(cls, source: Source) -> Callable[[Chunk], SampledValues]:
        """Choose the points, and return the function that reads them from a chunk."""
        replicates, n_times, *space = source.shape
        sites = SiteSample.spread((replicates, *space), _POINTS // min(n_times, _TIMES))
        return partial(cls._of, sites, spread_over(n_times, _POINTS // len(sites)))

    @classmethod
    def _of(cls, sites: SiteSample, times: Ints, chunk: Chunk) -> SampledValues:
        _, (pool, *place) = sites.in_chunk(chunk)
        steps = np.flatnonzero(np.isin(chunk.index[TIME], times))[:, None]
        points = [x.ravel() for x in np.broadcast_arrays(pool, steps, *place)]
        at = np.array([held[x] for held, x in zip(chunk.index, points, strict=True)])
        return cls(at, np.array([x[tuple(points)] for x in chunk.values], dtype=float))

    def __add__(self, other: SampledValues) -> SampledValues:
        return SampledValues(
            np.hstack([self.at, other.at]), np.hstack([self.values, other.values])
        )

    def costly_variables(self) -> tuple[list[int], float]:
        """Find the variables whose gaps make over half of the samples incomplete.

        Return their indices, and the share of the other variables' complete samples
        that is lost. Return ``([], 0.0)`` if there are no such variables.
        """
        finite = np.isfinite(self.values)
        counts, complete = finite.sum(axis=1), finite.all(axis=0).sum()
        # Try the variable that is most often the only one missing. Then try all that
        # are mostly missing together, since they may share their gaps.
        lacking = ~finite[:, (~finite).sum(axis=0) == 1]
        alone = np.arange(len(counts)) == lacking.sum(axis=1).argmax()
        for costly in alone, counts < counts.max() / 2:
            without = finite[~costly].all(axis=0).sum()
            if without > max(2 * complete, 2 * _LEAST) and (~costly).sum() > 1:
                return np.flatnonzero(costly).tolist(), 1 - complete / without
        return [], 0.0

    @property
    def has_all_pairs(self) -> bool:
        """Whether every two variables are observed together at some sampled point."""
        finite = np.isfinite(self.values)
        return bool((finite @ finite.T).all())

    def is_complete_without(self, variables: list[int]) -> bool:
        """Whether any sampled point is complete once ``variables`` are left out."""
        return bool(np.isfinite(np.delete(self.values, variables, 0)).all(axis=0).any())

    def keeping_the_most(self) -> list[int]:
        """Return the variables to leave out so that complete samples hold most values.

        At least two variables are kept. The list is empty if no choice helps.
        """
        finite = np.isfinite(self.values)
        patterns, counts = np.unique(finite, axis=1, return_counts=True)
        patterns = patterns[:, np.argsort(-counts, kind="stable")[:_PATTERNS]].T
        held = [x.sum() * finite[x].all(axis=0).sum() * (x.sum() > 1) for x in patterns]
        return np.flatnonzero(~patterns[np.argmax(held)]).tolist() if max(held) else []

    def constant_region(self) -> tuple[SampledValues, SampledValues] | None:
        """Detect a region in which every variable is constant, such as unmasked land.

        Return the complete samples inside the region and those outside, or None if
        there is no such region.
        """
        complete = self._where(np.asarray(np.isfinite(self.values).all(axis=0)))
        x = complete.values
        # Hash each sample by a weighted sum of its variables, to find equal samples.
        keys = ((1 + low_discrepancy(np.arange(len(x))))[:, None] * x).sum(axis=0)
        distinct, counts = np.unique(keys, return_counts=True)
        if len(counts) < 2 * _LEAST:
            return None
        # Discrete data repeat many values, so the commonest must stand out. Compare it
        # with the third commonest, since the second may be another constant region.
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
    """Whether the points ``inside`` nearly all lie in groups that are wholly inside.

    Both arrays are ``(point,)``, and a group is a site or a time. A masked region fills
    whole groups, whereas dry days are scattered among them.
    """
    whole = ~np.isin(groups, groups[~inside])
    return bool(whole.sum() > 0.9 * inside.sum())


def _lies_apart(constant: Floats, others: Floats) -> bool:
    """Whether a sample ``(variable,)`` lies far outside ``others`` in some variable.

    ``others`` is ``(variable, point)``. Far means by over a quarter of their range.
    """
    low, high = others.min(axis=1), others.max(axis=1)
    gaps = np.maximum(low - constant, constant - high)
    return bool((gaps > (high - low) / 4).any())

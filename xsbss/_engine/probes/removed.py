"""Noticing a baseline that the data already lack, each replicate's or all of theirs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, add, reduce
from xsbss._engine.probes.site_sums import SITES, SiteSums
from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.source import Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._indexing import low_discrepancy
from xsbss._typing import Floats

#: A baseline counts as removed if it explains at most this share of what it would of
#: white noise. Chance all but never gives so little, and rounding gives far less.
_REMOVED = 0.01

#: The fewest sites that are read in every replicate, so that some lie outside any mask.
_LEAST_SITES = 64
#: Groups of times that follow no calendar, and so are centred only if every time is.
_ARBITRARY_GROUPS = 8


@dataclass(frozen=True, eq=False)
class PooledSums:
    """Sums over time and over the replicates, at a fixed sample of sites."""

    #: As in ``SiteSums``; the last are for arbitrary groups.
    moments: tuple[Floats, ...]

    @classmethod
    def job(
        cls, source: Source, designs: Sequence[DesignMatrix]
    ) -> Job[PooledSums | None]:
        """Return the pass, which yields None if there is a single replicate or time."""
        replicates, steps, *space = source.shape
        if min(replicates, steps) < 2:
            return Job(_nothing)
        sites = SiteSample.spread((1, *space), max(SITES // replicates, _LEAST_SITES))
        labels = (low_discrepancy(np.arange(steps)) * _ARBITRARY_GROUPS).astype(
            np.int64
        )

        designs = [*designs, DesignMatrix.of_groups(labels)]
        return Job(partial(cls._of, sites.in_each(replicates), len(sites), designs))

    @classmethod
    def _of(
        cls,
        series: SiteSample,
        n_sites: int,
        designs: Sequence[DesignMatrix],
        chunk: HaloChunk,
    ) -> PooledSums:
        here, points = series.in_chunk(chunk.core)
        x = chunk.core.samples_at(points)
        rows = np.array([np.where(np.isfinite(x), x, 0.0), np.isfinite(x)])
        moments = []
        for design in designs:
            own = design.at(chunk.core.index[TIME]).moments(rows)
            moments.append(np.zeros((*own.shape[:-1], n_sites)))
            np.add.at(moments[-1].T, here % n_sites, own.T)
        return cls(tuple(moments))

    def __add__(self, other: PooledSums) -> PooledSums:
        return PooledSums(add(self.moments, other.moments))


def _nothing(chunk: HaloChunk) -> None:
    return None


def is_removed(
    own: SiteSums, pooled: PooledSums | None, variances: Floats, k: int = 0
) -> bool | None:
    """Whether the k-th baseline explains too little for chance; None if unseen."""
    removed = _explains_nothing(own.moments[k], variances)
    # Removing the replicates' mean at each time centres all groups, but biases no lag.
    if removed or pooled is None or _explains_nothing(pooled.moments[-1], variances):
        return removed
    return _explains_nothing(pooled.moments[k], variances) or removed


def _explains_nothing(moments: Floats, variances: Floats) -> bool | None:
    sums, counts = moments
    count, total = counts.sum(axis=(1, 2)), sums.sum(axis=(1, 2))
    # About the overall mean, since anomalies may have had a constant added back.
    sums = sums - counts * (total / np.maximum(count, 1))[:, None, None]
    explained = sums**2 / np.maximum(counts, 1)
    freedom = np.maximum((counts > 0).sum(axis=(1, 2)) - 1, 0).sum()
    score = (explained.sum(axis=(1, 2)) / variances).sum()
    return bool(score <= _REMOVED * freedom) if freedom else None


def find_removed(
    source: Source,
    designs: Sequence[DesignMatrix],
    variances: Floats,
    progress: Progress,
) -> DesignMatrix | None:
    """Make one pass for the largest of some baselines that the data already lack.

    Fitting it to each replicate also undoes what its removal from all of them did.
    """
    designs = [design for design in designs if not design.is_saturated]
    if not designs:
        return None
    jobs = SiteSums.job(source, designs), PooledSums.job(source, designs)
    own, pooled = reduce(source, Job.together(*jobs), progress)
    found = [b for k, b in enumerate(designs) if is_removed(own, pooled, variances, k)]
    return max(found, key=lambda design: design.size, default=None)

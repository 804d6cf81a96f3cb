"""Detect whether the user has already subtracted a climatology.

If so, the mean of each group of times is far closer to 0 than chance would leave it.
The climatology may have been each replicate's own, or the mean over all replicates.
"""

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

#: A baseline counts as already subtracted if it explains at most this share of the
#: variance that it would explain in white noise. Chance almost never gives so little,
#: and the rounding that a subtraction leaves gives far less.
_REMOVED = 0.01

#: The fewest sites that are read in every replicate, so that some lie outside any mask.
_LEAST_SITES = 64
#: The number of control groups of times, which follow no calendar. Their means vanish
#: only if the replicates' mean was subtracted at every time.
_ARBITRARY_GROUPS = 8


@dataclass(frozen=True, eq=False)
class PooledSums:
    """Sums over time and over the replicates, at a fixed sample of sites."""

    #: For each design matrix, ``(2, variable, group, site)``: the sum of the finite
    #: values, then their count. An extra last item is for the control groups.
    moments: tuple[Floats, ...]

    @classmethod
    def job(
        cls, source: Source, designs: Sequence[DesignMatrix]
    ) -> Job[PooledSums | None]:
        """Return the job that takes these sums, for the groups of each design matrix.

        Its result is None if there is a single replicate or a single time.
        """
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
    """Whether the baseline of the k-th design matrix has already been subtracted.

    ``variances``, ``(variable,)``, are the data's. Return None if the sampled sites
    hold too few values to tell.
    """
    removed = _explains_nothing(own.moments[k], variances)
    # Subtracting the replicates' mean at each time also centres the pooled groups, but
    # biases no lag. The control groups tell that case apart.
    if removed or pooled is None or _explains_nothing(pooled.moments[-1], variances):
        return removed
    return _explains_nothing(pooled.moments[k], variances) or removed


def _explains_nothing(moments: Floats, variances: Floats) -> bool | None:
    """Whether the groups' means vary far less than they would in white noise.

    ``moments`` is ``(2, variable, group, site)``: sums, then counts. Return None if
    there is no degree of freedom.
    """
    sums, counts = moments
    count, total = counts.sum(axis=(1, 2)), sums.sum(axis=(1, 2))
    # Centre on the overall mean, since anomalies may have had a constant added back.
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
    """Find which of the candidate baselines has already been subtracted, in one pass.

    Return the design matrix with the most groups among those found, or None. The
    candidates need not say whether the replicates were pooled: fitting a baseline to
    each replicate also undoes the effect of subtracting one from all of them.
    """
    designs = [design for design in designs if not design.is_saturated]
    if not designs:
        return None
    jobs = SiteSums.job(source, designs), PooledSums.job(source, designs)
    own, pooled = reduce(source, Job.together(*jobs), progress)
    found = [b for k, b in enumerate(designs) if is_removed(own, pooled, variances, k)]
    return max(found, key=lambda design: design.size, default=None)

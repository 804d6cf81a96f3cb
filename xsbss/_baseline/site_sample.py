"""What the series at a fixed sample of sites show, such as a missing baseline."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._baseline.projection import Baseline, Projection
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, add, reduce
from xsbss._engine.source import Source, low_discrepancy
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._typing import Array, Bools, Floats, Ints

#: So many sites give a variance between them to about 6%, at no cost worth the name.
_SITES = 512

#: A baseline counts as removed if it explains at most this share of what it would of
#: white noise. Chance all but never gives so little, and rounding gives far less.
_REMOVED = 0.01


@dataclass(frozen=True, eq=False)
class SiteSample:
    """Sums over time at a fixed sample of sites, in the first replicate."""

    baselines: Sequence[Baseline]
    #: For each baseline, ``(2, column, p, site)``: the moments of each variable's finite
    #: values, and of their presence.
    moments: tuple[Floats, ...]
    #: ``(p + 1, site)``: ``Σ w (x, 1)`` over complete samples.
    weighted: Floats
    #: ``(p, site)``.
    low: Floats
    high: Floats

    @classmethod
    def job(
        cls, source: Source, baselines: Sequence[Baseline]
    ) -> Job[SiteSample | None]:
        """Return the pass, which yields None if the record has a single time."""
        size = math.prod(source.shape[2:])
        spread = (low_discrepancy(np.arange(_SITES)) * size).astype(np.int64)
        flat = np.arange(size) if size <= _SITES else np.unique(spread)
        sites = np.unravel_index(flat, source.shape[2:])
        return Job(partial(cls._of, sites, baselines))

    @classmethod
    def _of(
        cls, sites: tuple[Ints, ...], baselines: Sequence[Baseline], chunk: HaloChunk
    ) -> SiteSample | None:
        replicates, times, *box = (core := chunk.core).index
        if len(chunk.time) < 2 or replicates[0] > 0:
            return None
        local = np.array(sites) - [held[:1] for held in box]
        sizes = np.array(core.shape[TIME + 1 :])[:, None]
        here = np.asarray(((local >= 0) & (local < sizes)).all(axis=0))
        key = (slice(None), *local[:, here])
        x = np.empty((len(times), len(core.values), here.sum()))
        np.stack([variable[0][key] for variable in core.values], axis=1, out=x)
        finite = np.isfinite(x)
        x[~finite] = np.nan
        rows = np.where(finite, x, 0.0), finite
        weights = core.sample_weights()[0][key] * finite.all(axis=1)
        weighted = np.einsum("tps,ts->ps", rows[0], weights), weights.sum(axis=0)

        def placed(values: Array | list[Floats], elsewhere: float = 0.0) -> Floats:
            result = np.full((*np.shape(values)[:-1], len(here)), elsewhere)
            result[..., here] = values
            return result

        own = (baseline.at(times) for baseline in baselines)
        moments = tuple(placed([b.moments(y, 0) for y in rows]) for b in own)
        low, high = (placed(end.reduce(x), np.nan) for end in (np.fmin, np.fmax))
        return cls(baselines, moments, placed(np.vstack(weighted)), low, high)

    def __add__(self, other: SiteSample) -> SiteSample:
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        moments = add(self.moments, other.moments)
        return SiteSample(
            self.baselines, moments, self.weighted + other.weighted, low, high
        )

    @property
    def _count(self) -> Floats:
        return np.asarray(self.moments[0][1].sum(axis=0))

    def static(self) -> Bools:
        """Return which variables differ between sites but never change in time."""
        changing = (self.high > self.low).any(axis=1)
        return np.asarray(((self._count > 1).sum(axis=1) > 1) & ~changing)

    def map_share(self, row: Floats) -> float | None:
        """Return the variance of the time-mean map of ``row @ x``."""
        seen = (self.weighted[-1] > 0) & (self._count.min(axis=0) > 1)
        if seen.sum() < 2:
            return None
        weights = self.weighted[-1, seen]
        means = row @ (self.weighted[:-1, seen] / weights)
        means -= np.average(means, weights=weights)
        return float(np.average(means**2, weights=weights))

    def removed(self, variances: Floats, k: int = 0) -> bool | None:
        """Whether the k-th baseline explains too little for chance; None if unseen."""
        moments, gram = self.moments[k]
        count, total = gram.sum(axis=(0, 2)), moments.sum(axis=(0, 2))
        # About the overall mean, since anomalies may have had a constant added back.
        moments = moments - gram * (total / np.maximum(count, 1))[:, None]
        explained = Projection(self.baselines[k], gram).coefficients(moments) * moments
        freedom = np.maximum((gram > 0).sum(axis=(0, 2)) - 1, 0).sum()
        score = (explained.sum(axis=(0, 2)) / variances).sum()
        return bool(score <= _REMOVED * freedom) if freedom else None


def find_removed(
    source: Source, baselines: Sequence[Baseline], variances: Floats, progress: Progress
) -> Baseline | None:
    """Make one pass for the largest of some baselines that the data already lack."""
    baselines = [baseline for baseline in baselines if not baseline.is_saturated]
    if not baselines:
        return None
    sample = reduce(source, SiteSample.job(source, baselines), progress)
    assert sample is not None
    found = [b for k, b in enumerate(baselines) if sample.removed(variances, k)]
    return max(found, key=lambda baseline: baseline.size, default=None)

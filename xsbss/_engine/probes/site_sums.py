"""A probe of the sites' series, which finds static variables, mean maps and trends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._engine.graph import Job, add
from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.source import Chunk, Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._indexing import low_discrepancy, series_at
from xsbss._typing import Array, Bools, Floats

#: The number of sampled sites. It gives a variance between sites to about 6%, at
#: negligible cost.
SITES = 512

#: The fewest sites that are read in every replicate, so that some lie outside any mask.
_LEAST_SITES = 64

#: The number of control groups of times, which follow no calendar. Their means vanish
#: only if the replicates' mean was subtracted at every time.
_ARBITRARY_GROUPS = 8


@dataclass(frozen=True, eq=False)
class SiteSums:
    """Sums over time at a fixed sample of sites.

    Every field but ``pooled`` describes the first replicate alone.
    """

    #: For each design matrix, ``(2, variable, group, site)``: the sum of the finite
    #: values in each group of times, then their count.
    moments: tuple[Floats, ...]
    #: ``(2, p + 2, site)``: ``Σ w (x, t, 1)`` and ``Σ w t (x, t, 1)`` over the complete
    #: samples x, with the weights w. The time t runs from -1 to 1.
    weighted: Floats
    #: ``(variable, site)``: the least and the greatest finite value; NaN if there is
    #: none.
    low: Floats
    high: Floats
    #: As ``moments``, but summed over all replicates at a smaller sample of sites. An
    #: extra last item is for the control groups: groups of times that follow no
    #: calendar. None if there is a single replicate.
    pooled: tuple[Floats, ...] | None

    @classmethod
    def job(
        cls, source: Source, designs: Sequence[DesignMatrix]
    ) -> Job[SiteSums | None]:
        """Return the job that takes these sums; its result is None for a single time.

        ``designs`` are the design matrices, without smooth terms, whose groups are
        summed.
        """
        replicates, steps, *space = source.shape
        sites, pooled = SiteSample.spread((1, *space), SITES), None
        if replicates > 1:
            shared = SiteSample.spread(
                (1, *space), max(SITES // replicates, _LEAST_SITES)
            )
            labels = low_discrepancy(np.arange(steps)) * _ARBITRARY_GROUPS
            control = DesignMatrix.of_groups(labels.astype(np.int64))
            series = shared.in_each(replicates)
            pooled = partial(_pooled_moments, series, len(shared), [*designs, control])
        return Job(partial(cls._of, sites, designs, pooled))

    @classmethod
    def _of(
        cls,
        sites: SiteSample,
        designs: Sequence[DesignMatrix],
        pooled: Callable[[Chunk], tuple[Floats, ...]] | None,
        chunk: HaloChunk,
    ) -> SiteSums | None:
        here, within = sites.in_chunk(core := chunk.core)
        if len(chunk.time) < 2 or not (len(here) or pooled):
            return None
        x, times = core.series_at(within), core.index[TIME]
        finite = np.isfinite(x)
        x[~finite] = np.nan
        rows = np.where(finite, x, 0.0), finite
        weights = series_at(core.sample_weights(), within) * finite.all(axis=0)
        t = 2 * chunk.time.positions[times, None] / (chunk.time.extent - 1) - 1
        weighted = [
            [*np.einsum("pts,ts->ps", rows[0], w), (w * t).sum(axis=0), w.sum(axis=0)]
            for w in (weights, weights * t)
        ]

        def placed(values: Array, elsewhere: float = 0.0) -> Floats:
            result = np.full((*values.shape[:-1], len(sites)), elsewhere)
            result[..., here] = values
            return result

        own = (design.at(times) for design in designs)
        moments = tuple(placed(np.array([b.moments(y) for y in rows])) for b in own)
        low, high = (placed(end.reduce(x, 1), np.nan) for end in (np.fmin, np.fmax))
        return cls(
            moments,
            placed(np.array(weighted)),
            low,
            high,
            pooled(core) if pooled else None,
        )

    def __add__(self, other: SiteSums) -> SiteSums:
        return SiteSums(
            moments=add(self.moments, other.moments),
            weighted=self.weighted + other.weighted,
            low=np.fmin(self.low, other.low),
            high=np.fmax(self.high, other.high),
            pooled=add(self.pooled, other.pooled),
        )

    @property
    def _count(self) -> Floats:
        """The number of finite values, ``(variable, site)``."""
        return np.asarray(self.moments[0][1].sum(axis=1))

    def static(self) -> Bools:
        """Return a mask ``(variable,)`` of the variables that never change in time.

        A variable counts only if at least two sites each have several values of it.
        """
        changing = (self.high > self.low).any(axis=1)
        return np.asarray(((self._count > 1).sum(axis=1) > 1) & ~changing)

    def map_share(self, row: Floats) -> float | None:
        """Return the weighted variance between sites of the time mean of ``row @ x``.

        ``row`` is ``(variable,)``. For a component of variance 1, the result is the
        share of its mean map. It is None if fewer than two sites have enough values.
        """
        seen = (self.weighted[0, -1] > 0) & (self._count.min(axis=0) > 1)
        if seen.sum() < 2:
            return None
        *sums, _, weights = self.weighted[0][:, seen]
        means = row @ (sums / weights)
        means -= np.average(means, weights=weights)
        return float(np.average(means**2, weights=weights))

    def trend_shares(self, rows: Floats) -> Floats:
        """Return the variance of each component that the sites' linear trends explain.

        ``rows`` is ``(component, variable)``, and the components are ``rows @ x``. The
        result is ``(component,)``.
        """
        (*x, t, w), (*xt, tt, _) = self.weighted[..., self.weighted[0, -1] > 0]
        spread = tt - t**2 / w
        # A site with a single time has no trend, whatever rounding leaves of its spread.
        spread = np.where(spread > 1e-12 * w, spread, np.inf)
        explained = (rows @ (np.array(xt) - x * t / w)) ** 2 / spread
        return np.asarray(explained.sum(axis=1) / (w.sum() or 1))


def _pooled_moments(
    series: SiteSample, n_sites: int, designs: Sequence[DesignMatrix], chunk: Chunk
) -> tuple[Floats, ...]:
    """Return a chunk's part of ``SiteSums.pooled``.

    ``series`` lists the same ``n_sites`` sites in each replicate in turn.
    """
    here, within = series.in_chunk(chunk)
    x = chunk.series_at(within)
    rows = np.array([np.where(np.isfinite(x), x, 0.0), np.isfinite(x)])
    moments = []
    for design in designs:
        own = design.at(chunk.index[TIME]).moments(rows)
        moments.append(np.zeros((*own.shape[:-1], n_sites)))
        np.add.at(moments[-1].T, here % n_sites, own.T)
    return tuple(moments)

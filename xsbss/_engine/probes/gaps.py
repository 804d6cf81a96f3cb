"""The bias of white noise in a fit, from the gaps and weights at a sample of sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._baseline.design_matrix import Baseline
from xsbss._baseline.projection import Projection
from xsbss._engine.probes.white_noise import bias_by_site
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import KernelOperator
from xsbss._indexing import spread_over
from xsbss._typing import Bools, Floats, Ints, Key

#: The bias depends on a site only through its gaps, so it is exact if all sites have the
#: same. Otherwise so many give it to about 1%. A long record has fewer, down to the
#: least, so that the sample keeps to so many values.
MOST_SITES, LEAST_SITES, _VALUES = 1024, 32, 2**23


class Part(NamedTuple):
    """What one chunk holds of the sample."""

    times: Ints
    sites: Ints
    #: ``(variable, time, site)`` and ``(time, site)``.
    finite: Bools
    weights: Floats


@dataclass(frozen=True, eq=False)
class GapSample:
    """Some of the sites that have a baseline. Call it on a chunk to read them."""

    #: The replicate of each, and its entry along each space axis.
    sites: tuple[Ints, ...]

    @classmethod
    def of(cls, source: Source) -> GapSample:
        """Choose the sites, whatever the chunks are."""
        assert source.offset is not None
        usable = np.ones((source.shape[0], *source.shape[2:]), dtype=bool)
        for levels in source.offset.levels[0].arrays:
            usable &= np.isfinite(levels).any(axis=1)
        most = _VALUES // (len(source.values) * len(source.time))
        flat = np.flatnonzero(usable)
        chosen = spread_over(len(flat), int(np.clip(most, LEAST_SITES, MOST_SITES)))
        return cls(np.unravel_index(flat[chosen], usable.shape))

    def __call__(self, chunk: Chunk, gapless: bool) -> list[Part]:
        here, points = chunk.series_points(self.sites)
        weights = chunk.sample_weights()[points]
        finite = np.ones((len(chunk.values), *weights.shape), dtype=bool)
        if not gapless:
            finite = np.array(
                [np.isfinite(variable[points]) for variable in chunk.values]
            )
        return [Part(chunk.index[TIME], here, finite, weights)]

    def sizes(self, source: Source) -> Floats:
        """Return the typical size of what is subtracted from each variable."""
        assert source.offset is not None
        # A size need not be known to better than a few sites and times give it.
        pool, *place = (
            index[spread_over(len(index), LEAST_SITES)] for index in self.sites
        )
        points = pool, spread_over(len(source.time), LEAST_SITES)[:, None], *place
        offset = source.offset.spread(source.shape)
        values = np.array([offset.at(i, points) for i in range(len(source.values))])
        counts = np.maximum(np.isfinite(values).sum(axis=(1, 2)), 1)
        return np.asarray(np.sqrt(np.nansum(values**2, axis=(1, 2)) / counts))

    def bias(
        self,
        parts: Sequence[Part],
        source: Source,
        baseline: Baseline,
        operators: Sequence[KernelOperator],
    ) -> Floats:
        """Return the sums of :func:`noise_bias` for each unit of weight.

        Variables with gaps of their own have baselines of their own; this is their mean.
        """
        shape = len(source.time), len(self.sites[0])
        finite, weights = np.zeros((len(source.values), *shape), bool), np.zeros(shape)
        for part in parts:
            key: Key = np.ix_(part.times, part.sites)
            finite[:, *key], weights[key] = part.finite, part.weights
        assert source.offset is not None
        complete = np.asarray(finite.all(axis=0))
        series: Key = self.sites[0], slice(None), *self.sites[1:]
        for levels in source.offset.spread(source.shape).levels[0].arrays:
            known = np.isfinite(levels[series])
            complete &= known.T[baseline.groups]
        if not (weight := weights[complete].sum()) > 0:
            return np.zeros(1 + len(operators))
        masks = [np.packbits(own).tobytes() for own in finite]
        total = np.zeros(1 + len(operators))
        for mask, own in dict(zip(masks, finite, strict=True)).items():
            projection = Projection.of(baseline, baseline.gram(own))
            bias = bias_by_site(projection, complete, weights, source.time, operators)
            total += masks.count(mask) * bias.sum(axis=1)
        return np.asarray(total / len(masks) / weight)

"""A probe of the gaps and weights, to estimate how the baseline biases a fit's sums.

The bias is defined in ``white_noise.py``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xsbss._baseline.baseline import Baseline
from xsbss._baseline.projection import Projection
from xsbss._engine.probes.sites import SiteSample
from xsbss._engine.probes.white_noise import bias_by_site
from xsbss._engine.source import Chunk, Source
from xsbss._geometry.axis import TIME, Axis
from xsbss._geometry.operator import KernelOperator
from xsbss._indexing import series_at, spread_over
from xsbss._typing import Bools, Floats, Key

#: The most and the fewest sampled sites, and the values that the sample should keep
#: within, which gives a long record fewer sites. The bias depends on a site only
#: through its gaps and weights, so it is exact if all sites have the same. Otherwise
#: the most sites give it to about 1%.
MOST_SITES, LEAST_SITES, _VALUES = 1024, 32, 2**23


def sites_with_baseline(
    source: Source, baseline: Baseline, incomplete: bool
) -> SiteSample:
    """Choose a fixed sample of the sites at which every variable has a baseline.

    If ``incomplete`` samples count, one variable's baseline is enough.
    """
    usable = np.full((source.shape[0], *source.shape[2:]), not incomplete)
    join = np.logical_or if incomplete else np.logical_and
    for levels in baseline.levels[0].arrays:
        usable = join(usable, np.isfinite(levels).any(axis=1))
    most = _VALUES // (len(source.values) * len(source.time))
    most = int(np.clip(most, LEAST_SITES, MOST_SITES))
    return SiteSample.spread(usable.shape, most, np.flatnonzero(usable))


@dataclass(frozen=True, eq=False)
class SampledGaps:
    """Which values are finite at a sample of sites, and what their weights are."""

    sites: SiteSample
    #: For each chunk: its key into ``(time, site)``; where each variable is finite,
    #: ``(variable, time, site)``; and the weights, ``(time, site)``.
    parts: list[tuple[Key, Bools, Floats]]

    @classmethod
    def of(cls, sites: SiteSample, chunk: Chunk, gapless: bool) -> SampledGaps:
        """Read the gaps and weights of the sampled sites that lie in a chunk.

        If the chunk is known to be ``gapless``, its values are not read.
        """
        here, within = sites.in_chunk(chunk)
        weights = series_at(chunk.sample_weights(), within)
        finite = np.ones((len(chunk.values), *weights.shape), dtype=bool)
        if not gapless:
            finite = np.isfinite([series_at(x, within) for x in chunk.values])
        return cls(sites, [(np.ix_(chunk.index[TIME], here), finite, weights)])

    def __add__(self, other: SampledGaps) -> SampledGaps:
        return SampledGaps(self.sites, self.parts + other.parts)

    def baseline_sizes(self, baseline: Baseline) -> Floats:
        """Estimate the root mean square of each variable's baseline, ``(variable,)``.

        The baseline's maps must cover all the source's replicates and sites.
        """
        # Only a rough size is needed, so a few sites and times suffice.
        some = spread_over(len(self.sites), LEAST_SITES)
        pool, *place = (index[some] for index in self.sites.index)
        times = spread_over(len(baseline.design.groups), LEAST_SITES)[:, None]
        variables = range(len(baseline.slopes.arrays))
        values = np.array([baseline.at(i, (pool, times, *place)) for i in variables])
        counts = np.maximum(np.isfinite(values).sum(axis=(1, 2)), 1)
        return np.asarray(np.sqrt(np.nansum(values**2, axis=(1, 2)) / counts))

    def bias(
        self,
        baseline: Baseline,
        time: Axis,
        operators: Sequence[KernelOperator],
        incomplete: bool,
    ) -> Floats:
        """Return the sum of :func:`noise_bias` per unit of weight, ``(1 + kernel,)``.

        The baseline's maps must cover all the source's replicates and sites. Variables
        with different gaps were fitted over different samples, so their biases differ;
        this is the mean over the variables. ``incomplete`` says whether incomplete
        samples count.
        """
        design, levels = baseline.design, baseline.levels[0].arrays
        weights = np.zeros((len(time), len(self.sites)))
        finite = np.zeros((len(levels), *weights.shape), dtype=bool)
        for key, *part in self.parts:
            finite[:, *key], weights[key] = part
        series: Key = self.sites.index[0], slice(None), *self.sites.index[1:]
        known = finite & [np.isfinite(x[series]).T[design.groups] for x in levels]
        counted = np.asarray(known.any(axis=0) if incomplete else known.all(axis=0))
        total = np.zeros(1 + len(operators))
        masks = [np.packbits(own).tobytes() for own in finite]
        for mask, own in dict(zip(masks, finite, strict=True)).items():
            # A variable's bias holds only at the sites that measure it.
            samples = counted & own.any(axis=0)
            if (weight := weights[samples].sum()) > 0:
                projection = Projection.of(design, design.gram(own))
                bias = bias_by_site(projection, samples, weights, time, operators)
                total += masks.count(mask) * bias.sum(axis=1) / weight
        return np.asarray(total / len(masks))

"""The sums of small regions, and their weighted sums under a Gaussian of distance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from xsbss._caching import cached_property
from xsbss._engine.blocks.regions import LEAST_PERIODS, Periods, Regions
from xsbss._engine.sums import membership
from xsbss._geometry.metric import Metric
from xsbss._inference.local.estimates import MOST_VALUES, SAMPLES_EACH, GroupBlocks
from xsbss._inference.refitting import RefitPass, Refitter
from xsbss._messages import Message
from xsbss._typing import Floats, Ints

#: The most regions. On a square grid, a mixture that turns through 180° then turns by 8°
#: within one, which costs a component 0.001 of its correlation with the truth.
_MOST_REGIONS = 512
#: The regions' sums should keep within ``_VALUES`` values, 64 MB. With many variables that
#: means fewer regions, but this limit never leaves fewer than ``_LEAST_REGIONS``.
_VALUES, _LEAST_REGIONS = 2**23, 16
#: The sectors into which a region's surroundings are cut, if the periods are too few to
#: give its crosstalk.
_SECTORS = 16
#: The most values in the blocks of the regions whose crosstalk is prepared at once: 32 MB.
_BATCH_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class RegionSums:
    """Each region's sums in each period, which are the *blocks* here."""

    regions: Regions
    metric: Metric
    #: ``(coordinate, region)``: the regions' centres.
    centres: Floats
    #: The sums of the blocks that hold samples, and each one's region and period.
    blocks: Refitter
    region: Ints
    period: Ints

    @classmethod
    def of(cls, reader: RefitPass, regions: Regions) -> Self:
        """Sum each region in each period, in one pass over the data."""
        problem, geometry = reader.inputs.problem, reader.inputs.problem.geometry
        # A pair counts half towards the region of each of its ends.
        found = reader.run(problem.summation(regions.partition))
        centres = regions.centres(geometry)
        region, period = regions.of_blocks(found.blocks)
        placed = np.flatnonzero(np.isfinite(centres[:, region]).all(axis=0))
        blocks = found.refitter[placed]
        return cls(
            regions, geometry.metric, centres, blocks, region[placed], period[placed]
        )

    @cached_property
    def totals(self) -> Refitter:
        """Each region's sums over all the periods."""
        return self.blocks.joined(membership(self.region, len(self.regions)))

    @cached_property
    def distances(self) -> Floats:
        """``(region, region)``: the distances between centres; infinite if one has none."""
        between = self.metric.distance(
            list(self.centres[..., None]), list(self.centres)
        )
        return np.where(np.isnan(between), np.inf, between)

    @property
    def flat(self) -> Floats:
        """``(coordinate, region)``: the centres on a flat map, in units of distance."""
        return np.array(self.metric.flatten(list(np.nan_to_num(self.centres))))

    def weights(self, bandwidth: float) -> Floats:
        """Return ``(region, other region)``: the other's weight in the region's fit.

        A region without samples gets no fit, and so has weights of 0.
        """
        held = self.totals.sums.count > 0
        return np.asarray(gaussian(self.distances, bandwidth) * held[:, None])

    def blocks_around(self, weights: Floats) -> Iterator[GroupBlocks]:
        """Yield the blocks that add up to each row of ``weights``, ``(fit, region)``.

        Each block is one period's weighted sum over the regions. If the periods are too few
        for a variance, each is cut into *sectors*: sets of adjacent regions of like weight.
        """
        periods = np.unique(self.period)
        count = 1 if self.regions.periods.are_enough else _SECTORS
        in_periods = [
            (self.blocks[x], self.region[x]) for x in periods[:, None] == self.period
        ]
        period, sector = np.divmod(np.arange(len(periods) * count), count)
        clusters = self.regions.periods.clusterings(period, sector)
        size = len(period) * sum(
            x.products[0].size for x in (self.blocks.sums, self.blocks.further) if x
        )
        for batch in np.array_split(weights, len(weights) * size // _BATCH_VALUES + 1):
            inside = (
                _sectors(batch, self.flat, count)[:, None] == np.arange(count)[:, None]
            )
            counts = (batch[:, None] * inside).reshape(-1, weights.shape[1])
            first, *later = (sums.joined(counts[:, at]) for sums, at in in_periods)
            every = first.followed_by(later)
            for i in range(len(batch)):
                own = period * len(counts) + i * count + sector
                held = every.sums.weight[own] > 0
                yield GroupBlocks(every[own[held]], clusters[:, held])


def gaussian(distances: Floats, bandwidth: float) -> Floats:
    """Return ``exp(-d² / 2 bandwidth²)``, scaled to 1 at the least distance in each row.

    The scale does not change a fit, and it keeps the weights from underflowing. An infinite
    distance has weight 0, also for an infinite bandwidth.
    """
    near = np.isfinite(distances)
    squares = np.where(near, distances, 0) ** 2
    least = squares.min(axis=1, keepdims=True, where=near, initial=np.inf)
    with np.errstate(over="ignore"):
        exponents = np.maximum(squares - least, 0) / bandwidth / bandwidth / 2
    return np.asarray(near * np.exp(-exponents))


def regions_for(reader: RefitPass) -> Regions:
    """Make as many regions as the samples and the memory allow; raise if too few fit."""
    inputs, problem = reader.inputs, reader.inputs.problem
    periods = Periods.of(problem.source.shape, problem.block_axes)
    values = reader.values_each * len(periods)
    if values * _LEAST_REGIONS > MOST_VALUES:
        raise ValueError(
            Message(
                "The regions' sums would take over 512 MB. Fit with fewer variables or "
                "{kernels=}, or compare a few regions with model.by."
            )
        )
    # Each region must have enough samples to be scored when it is held out.
    each = SAMPLES_EACH * problem.rank // 2 * min(len(periods), LEAST_PERIODS)
    if inputs.n_samples < 4 * each:
        raise ValueError(
            Message(
                "Too few samples for local mixtures: {count} are complete, and four "
                "regions need {needed}. Use more data, fewer variables or a lower {rank=}.",
                count=inputs.n_samples,
                needed=4 * each,
            )
        )
    room = max(_VALUES // values, _LEAST_REGIONS)
    most = min(_MOST_REGIONS, room, inputs.n_samples // each)
    return Regions.of(problem.source.shape, problem.block_axes, periods, most)


def _sectors(weights: Floats, places: Floats, count: int) -> Ints:
    """Sort the regions into ``count`` sectors of like weight, for each row of ``weights``.

    ``places`` is ``(coordinate, region)``, and the result is ``(fit, region)``. Each cut
    halves the weight of every sector, along the two widest coordinates in turn.
    """
    widest = [x for x in places[np.argsort(-np.ptp(places, axis=1))][:2] if np.ptp(x)]
    sectors = np.zeros(weights.shape, dtype=np.int64)
    for cut in range((count.bit_length() - 1) * bool(widest)):
        order = np.argsort(widest[cut % len(widest)], kind="stable")
        own = weights[:, order] * (
            sectors[:, order] == np.arange(2**cut)[:, None, None]
        )
        beyond = own.cumsum(axis=-1) - own / 2 > own.sum(axis=-1, keepdims=True) / 2
        sectors[:, order] = 2 * sectors[:, order] + (beyond & (own > 0)).any(axis=0)
    return sectors

"""Space cut into small regions and time into periods, to see where a mixture changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xsbss._engine.blocks.axes import BlockAxis
from xsbss._engine.blocks.fixed import halved_sites
from xsbss._engine.blocks.partition import Partition
from xsbss._geometry.axis import REPLICATE, TIME
from xsbss._geometry.geometry import Geometry
from xsbss._typing import Floats, Ints

#: The fewest and the most periods into which a record is cut, and the fewest steps in one.
LEAST_PERIODS, _MOST_PERIODS, _STEPS = 4, 16, 3


@dataclass(frozen=True, eq=False)
class Periods:
    """Equal spans of time. If the record is too short, groups of replicates stand in."""

    #: The dimension of the source that is cut, and the period of each of its entries.
    dim: int
    labels: Ints

    @classmethod
    def of(cls, shape: Sequence[int], axes: Sequence[BlockAxis]) -> Self:
        """Cut the times, or else the replicates. With too few of both, make one period."""
        members = BlockAxis(None, REPLICATE, np.arange(shape[REPLICATE]), counts=True)
        for axis, least in [*((x, _STEPS) for x in axes if x.is_time), (members, 1)]:
            if (count := min(axis.n_distinct // least, _MOST_PERIODS)) >= LEAST_PERIODS:
                return cls(axis.dim, axis.equal_parts(count))
        return cls(REPLICATE, members.equal_parts(1))

    def __len__(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def are_enough(self) -> bool:
        """Whether the periods alone are enough blocks to estimate a sampling variance."""
        return len(self) == _MOST_PERIODS

    def clusterings(self, periods: Ints, pieces: Ints) -> Ints:
        """Return the ``groups`` of ``clustered_variance``, for blocks in these periods.

        ``pieces`` says in which piece of space each block lies. The pieces count only if
        the periods are not enough.
        """
        first = periods if len(self) > 1 else pieces
        return np.array([first, periods if self.are_enough else pieces])


@dataclass(frozen=True, eq=False)
class Regions:
    """Boxes of grid cells, or clusters of scattered sites, each cut into the periods."""

    #: Its block ``region * len(periods) + period`` holds one region in one period.
    partition: Partition
    periods: Periods
    #: Each site's region, in the shape of the space axes.
    labels: Ints

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        axes: Sequence[BlockAxis],
        periods: Periods,
        most: int,
    ) -> Self:
        """Cut a source of shape ``(replicate, time, *space)`` into at most ``most`` regions."""
        space = [axis for axis in axes if not axis.is_time]
        cuts = (
            _boxes(space, most)
            if not space or space[0].counts
            else _clusters(space, most)
        )
        index = [np.arange(size if dim > TIME else 1) for dim, size in enumerate(shape)]
        labels = Partition.of(shape, cuts).blocks(index)[0, 0]
        partition = Partition.of(shape, [*cuts, (periods.dim, periods.labels)])
        return cls(partition, periods, labels)

    def __len__(self) -> int:
        return int(self.labels.max()) + 1

    def of_blocks(self, blocks: Ints) -> tuple[Ints, Ints]:
        """Return the region and the period of each of the partition's ``blocks``."""
        regions, periods = np.divmod(blocks, len(self.periods))
        return regions, periods

    def centres(self, geometry: Geometry) -> Floats:
        """Return ``(coordinate, region)``: the centre of each region's sites.

        Sites without a location are left out, and a region of such sites gets NaN.
        """
        places = geometry.metric.embed(geometry.points)
        known = np.isfinite(places).all(axis=1)
        labels = self.labels.ravel()[known]
        counts = np.bincount(labels, minlength=len(self))
        totals = np.array([np.bincount(labels, x, len(self)) for x in places[known].T])
        means = totals / np.where(counts > 0, counts, np.nan)
        return np.array(geometry.metric.located(means.T))


def clusters(places: Floats, most: int) -> Ints:
    """Sort places ``(coordinate, place)`` into at most ``most`` clusters of like size.

    The clusters are the leaves of a k-d tree, and the bits of a cluster's number are its
    sides of the cuts, the first cut first.
    """
    sides = halved_sites(np.nan_to_num(places), most.bit_length() - 1)
    return np.asarray(2 ** np.arange(len(sides))[::-1] @ sides)


def _boxes(axes: Sequence[BlockAxis], most: int) -> list[tuple[int, Ints]]:
    """Cut a grid into boxes with about as many cells along each axis as along the others."""
    counts, left = {}, sorted(axes, key=lambda axis: axis.n_distinct)
    while left:
        side = (np.prod([float(x.n_distinct) for x in left]) / most) ** (1 / len(left))
        axis = left.pop(0)
        counts[axis] = int(np.clip(axis.n_distinct / side + 1e-9, 1, axis.n_distinct))
        most //= counts[axis]
    return [(axis.dim, axis.equal_parts(counts[axis])) for axis in axes]


def _clusters(axes: Sequence[BlockAxis], most: int) -> list[tuple[int, Ints]]:
    """Cluster scattered sites. If they are few, each is a region of its own."""
    places = np.array([axis.values for axis in axes])
    labels = np.arange(places.shape[1])
    if len(labels) > most:
        labels = np.unique(clusters(places, most), return_inverse=True)[1]
    return [(axes[0].dim, labels)]

"""The bootstrap's blocks: given by the user, or chosen from the data.

A pass sums over small cells. Those are then joined into blocks, and into blocks of
half the side, whose variances together show what blocks of finite size miss.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from xsbss._checks import warn
from xsbss._inference.study import Study
from xsbss._moments.cells import Partition
from xsbss._moments.rulers import BlockSize, Ruler, block_sizes, partition
from xsbss._moments.sums import CellSums
from xsbss._typing import Floats, Ints

#: Cells in a pass, and the values that their sums may take up in all.
_MOST_CELLS, _LEAST_CELLS, _MOST_VALUES = 4096, 128, 2**24

#: The default keeps at least this many blocks.
_ENOUGH_BLOCKS = 15

#: It grows until neighbouring half blocks correlate less than this, in their means
#: and in their sums of products.
_MEANS, _PRODUCTS = 0.25, 0.12


@dataclass(frozen=True, eq=False)
class Joined:
    """The block and the half block of each cell that holds samples."""

    blocks: Ints
    halves: Ints
    sizes: dict[Hashable, float]


def effective_count(labels: Ints, weights: Floats) -> float:
    """Return how many equally full blocks these are worth."""
    totals = np.bincount(np.unique(labels, return_inverse=True)[1], weights)
    return float(totals.sum() ** 2 / (totals**2).sum())


def _budget(values_per_cell: int) -> int:
    return min(max(_MOST_VALUES // values_per_cell, _LEAST_CELLS), _MOST_CELLS)


def _named(rulers: list[Ruler], sizes: list[float]) -> dict[Hashable, float]:
    named: dict[Hashable, float] = {}
    for ruler, size in zip(rulers, sizes, strict=True):
        size = min(math.ceil(size) if ruler.counts else size, ruler.extent)
        named[ruler.name] = max(size, named.get(ruler.name, 0))
    return named


def _prime_below(limit: int) -> int:
    """Return a prime, by which to fold numbers that have regular strides."""
    return next(
        n
        for n in range(limit, 1, -1)
        if all(n % d for d in range(2, math.isqrt(n) + 1))
    )


class GivenBlocks:
    """Blocks of the user's size. Too many are pooled, which loses nothing."""

    def __init__(self, study: Study, block: BlockSize, values_per_cell: int) -> None:
        rulers, shape = study.rulers, study.problem.source.shape
        sizes = block_sizes(rulers, block)
        labels, halves = [(0, np.arange(shape[0]))], []
        for ruler, size in zip(rulers, sizes, strict=True):
            blocks = ruler.blocks(size)
            labels.append((ruler.dim, blocks))
            if blocks.any():
                second = ruler.values - blocks * size >= size / 2
                halves.append((ruler.dim, second.astype(np.int64)))
        self._halves = math.prod(int(half.max()) + 1 for _, half in halves)
        self._sizes = _named(rulers, sizes)
        pooled = _prime_below(max(_budget(values_per_cell) // self._halves, 100))
        self.partition: Partition = replace(
            partition(shape, labels + halves), modulus=pooled * self._halves
        )

    def join(self, found: CellSums) -> Joined:
        """Say which block each cell belongs to."""
        return Joined(found.cells // self._halves, found.cells, self._sizes)


class ChosenBlocks:
    """Blocks that double, along one ruler at a time, while they are still correlated."""

    def __init__(self, study: Study, values_per_cell: int) -> None:
        self._study = study
        rulers, shape = study.rulers, study.problem.source.shape
        budget = min(_budget(values_per_cell), max(study.n_samples // 4, 1))
        replicates = np.arange(shape[0]) % budget
        self._cell = _finest(rulers, budget // (int(replicates.max()) + 1))
        labels = [(r.dim, r.blocks(s)) for r, s in zip(rulers, self._cell, strict=True)]
        labels.insert(0, (0, replicates))
        self._shape = tuple(int(label.max()) + 1 for _, label in labels)
        self.partition = partition(shape, labels)

    def join(self, found: CellSums) -> Joined:
        """Grow the blocks, and say which block each cell belongs to."""
        rulers, weights = self._study.rulers, found.sums.weight
        places = np.array(np.unravel_index(found.cells, self._shape))
        features = self._features(found)
        factors = np.ones(len(self._shape), dtype=np.int64)  # Cells to a half block.

        def labels(factors: Ints, per: int) -> Ints:
            uncut = 2 * factors >= self._shape
            steps = np.where(uncut, self._shape, per * factors)
            steps[0] = 1
            return np.asarray(
                np.ravel_multi_index(tuple(places // steps[:, None]), self._shape)
            )

        while True:
            halves = labels(factors, 1)
            excess = [
                _excess(features, halves, self._shape, i + 1)
                for i in range(len(rulers))
            ]
            for worst in np.argsort(excess)[::-1]:
                larger = factors * [
                    1,
                    *(1 + (r.name == rulers[worst].name) for r in rulers),
                ]
                enough = effective_count(labels(larger, 2), weights) >= _ENOUGH_BLOCKS
                if excess[worst] > 1 and enough:
                    factors = larger
                    break
            else:
                break
        if max(excess) > 2.5:
            warn(
                f"The fields are correlated over much of {rulers[np.argmax(excess)].name!r}, "
                "which leaves too few independent blocks: the intervals may be too "
                "narrow. A larger domain would help, and so may anomalies=."
            )
        sizes = [
            2 * int(f) * size for f, size in zip(factors[1:], self._cell, strict=True)
        ]
        return Joined(labels(factors, 2), halves, _named(rulers, sizes))

    def _features(self, found: CellSums) -> Floats:
        """Return ``(cell, 1 + operators, component)``: sums that have mean 0."""
        unmixing = self._study.solution.unmixing
        products = found.sums.about(self._study.solution.center).products
        means = products[:, 0, -1, :-1] @ unmixing.T
        cross = unmixing @ products[:, :, :-1, :-1] @ unmixing.T
        # Products of each component with the next, about their overall rate.
        cross = np.einsum("ckii->cki", np.roll(cross, 1, axis=-1))
        weights = found.sums.weight[:, None, None]
        cross = cross - weights * cross.sum(axis=0) / weights.sum()
        return np.concatenate([means[:, None], cross], axis=1)


def _finest(rulers: list[Ruler], budget: int) -> list[float]:
    """Halve the rulers in turn, for at most ``budget`` cells of a few samples each."""
    longest = _named(rulers, [ruler.extent for ruler in rulers])

    def sizes(cuts: dict[Hashable, int]) -> list[float]:
        # Not rounded: a short block at the end would have more edge than the others.
        return [longest[ruler.name] / cuts[ruler.name] for ruler in rulers]

    def fits(cuts: dict[Hashable, int]) -> bool:
        cells, of_sites = 1, 1
        for ruler, size in zip(rulers, sizes(cuts), strict=True):
            count = math.ceil(ruler.extent / size - 1e-9) if ruler.extent else 1
            cells, of_sites = cells * count, of_sites * (1 if ruler.counts else count)
            if count > 1 and (
                size < 2 if ruler.counts else of_sites > len(ruler.values) / 2
            ):
                return False
        return cells <= budget

    cuts = dict.fromkeys(longest, 1)
    growing = [name for name, extent in longest.items() if extent > 0]
    while growing:
        name = growing.pop(0)
        if cuts[name] < budget and fits(finer := cuts | {name: 2 * cuts[name]}):
            cuts = finer
            growing.append(name)
    return sizes(cuts)


def _excess(features: Floats, labels: Ints, shape: tuple[int, ...], axis: int) -> float:
    """Return the correlation of neighbours along an axis, over what is tolerated."""
    present, index = np.unique(labels, return_inverse=True)
    totals = np.zeros((len(present), *features.shape[1:]))
    np.add.at(totals, index, features)
    stride = math.prod(shape[axis + 1 :])
    inner = present // stride % shape[axis] < shape[axis] - 1
    first = np.flatnonzero(inner & np.isin(present + stride, present))
    if not len(first):
        return 0.0
    a, b = totals[first], totals[np.searchsorted(present, present[first] + stride)]
    correlation = (
        2 * (a * b).sum(axis=0) / np.maximum((a * a + b * b).sum(axis=0), 1e-300)
    )
    return float(
        max(
            correlation[0].max() / _MEANS,
            correlation[1:].mean(axis=1).max() / _PRODUCTS,
        )
    )

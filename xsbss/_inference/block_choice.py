"""The blocks of the bootstrap and the diagnosis: given, or chosen from the data.

A pass sums over *small blocks*. These are then joined into the *blocks* to resample,
and into *half blocks*, which have half the side along each axis that is cut. The
variances from the two sizes together show how much dependence the blocks' edges miss
(docs/methods.md, "The bootstrap").
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from xsbss._engine.blocks.axes import BlockAxis, BlockSize, block_sizes
from xsbss._engine.blocks.fixed import effective_count
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.sums import Sums
from xsbss._inference.inputs import InferenceInput
from xsbss._methods.problem import Problem
from xsbss._typing import Floats, Ints

#: Bounds on the budget of small blocks in a pass. The upper one allows 16 along each of
#: three axes, and the lower one is enough to halve the fewest blocks along each.
#: Between the bounds, the small blocks' sums may hold ``_MOST_VALUES`` values: 128 MB.
_MOST_SMALL, _LEAST_SMALL, _MOST_VALUES = 4096, 128, 2**24

#: Default blocks stop growing before fewer than this many remain. That number gives a
#: standard error to within about a fifth.
_ENOUGH_BLOCKS = 15

#: The tolerated correlations between neighbouring half blocks: of the components'
#: means, and of their sums of products. Default blocks grow until both are met.
#: validation/intervals.py shows the coverage that results.
_MEANS, _PRODUCTS = 0.25, 0.12


@dataclass(frozen=True, eq=False)
class Joined:
    """How the small blocks that hold samples are joined into blocks and half blocks."""

    #: ``(small block,)``: the label of the block that each small block belongs to.
    blocks: Ints
    #: ``(small block,)``: the label of the half block that each small block belongs to.
    halves: Ints
    #: The blocks' size, in the form that ``block=`` takes.
    sizes: dict[Hashable, float]
    #: The name of an axis along which neighbours are still clearly correlated, although
    #: the blocks can grow no further; None if there is none.
    correlated: Hashable | None = None


def _budget(values_each: int) -> int:
    """Return how many small blocks a pass may keep, given the size of each one's sums."""
    return min(max(_MOST_VALUES // values_each, _LEAST_SMALL), _MOST_SMALL)


def _named(axes: list[BlockAxis], sizes: list[float]) -> dict[Hashable, float]:
    """Turn one size for each axis into a mapping such as ``block=`` takes.

    Axes that share a name, as the coordinates of scattered sites do, get their largest
    size.
    """
    named: dict[Hashable, float] = {}
    for axis, size in zip(axes, sizes, strict=True):
        size = min(math.ceil(size) if axis.counts else size, axis.extent)
        named[axis.name] = max(size, named.get(axis.name, 0))
    return named


def _prime_below(limit: int) -> int:
    """Return the largest prime that does not exceed ``limit``.

    Blocks are numbered with regular strides, so a prime modulus merges blocks from all
    over the domain.
    """
    return next(
        n
        for n in range(limit, 1, -1)
        if all(n % d for d in range(2, math.isqrt(n) + 1))
    )


class GivenBlocks:
    """Blocks of the user's size, whose half blocks serve as the small blocks.

    If they are too many for the memory, blocks whose numbers agree modulo a prime are
    merged. Sums of independent blocks are still independent, so that adds no bias.
    """

    def __init__(
        self, problem: Problem, block: BlockSize, values_each: int, pieces: int
    ) -> None:
        """Lay out the small blocks.

        ``values_each`` is the number of values in one small block's sums, and
        ``pieces`` is the number of parts into which the caller may cut each small
        block.
        """
        axes, shape = problem.block_axes, problem.source.shape
        sizes = block_sizes(axes, block)
        labels, halves = [(0, np.arange(shape[0]))], []
        for axis, size in zip(axes, sizes, strict=True):
            blocks = axis.blocks(size)
            labels.append((axis.dim, blocks))
            if blocks.any():
                second = axis.values - blocks * size >= size / 2
                halves.append((axis.dim, second.astype(np.int64)))
        self._halves = math.prod(int(half.max()) + 1 for _, half in halves)
        self._sizes = _named(axes, sizes)
        room = max(_budget(values_each) // self._halves, 100) // pieces
        pooled = _prime_below(max(room, 2 * _ENOUGH_BLOCKS))
        partition = Partition.of(shape, labels + halves)
        self.partition = replace(partition, modulus=pooled * self._halves)

    def join(self, small: Ints, sums: Sums) -> Joined:
        """Assign the small blocks numbered ``small`` to their blocks and half blocks."""
        return Joined(small // self._halves, small, self._sizes)


class ChosenBlocks:
    """The default blocks, whose size is chosen from the small blocks' sums.

    The blocks double along one axis at a time, while neighbouring half blocks are still
    correlated and enough blocks would remain.
    """

    def __init__(self, inputs: InferenceInput, values_each: int) -> None:
        self._inputs = inputs
        axes, shape = inputs.problem.block_axes, inputs.problem.source.shape
        # Each small block needs a few samples, or there would be nothing to correlate.
        budget = min(_budget(values_each), max(inputs.n_samples // 4, 1))
        replicates = np.arange(shape[0]) % budget
        self._small = _finest(axes, budget // (int(replicates.max()) + 1))
        labels = [(r.dim, r.blocks(s)) for r, s in zip(axes, self._small, strict=True)]
        labels.insert(0, (0, replicates))
        self._shape = tuple(int(label.max()) + 1 for _, label in labels)
        self.partition = Partition.of(shape, labels)

    def join(self, small: Ints, sums: Sums) -> Joined:
        """Grow the blocks, and assign the small blocks to them and to their halves.

        ``small`` numbers the small blocks that hold samples, and ``sums`` holds their
        sums in the same order.
        """
        axes, weights = self._inputs.problem.block_axes, sums.weight
        places = np.array(np.unravel_index(small, self._shape))
        features = self._features(sums)
        # A half block's side in small blocks, along the replicates and then each axis.
        factors = np.ones(len(self._shape), dtype=np.int64)

        cuttable = range(1, len(self._shape))

        def labels(factors: Ints, per: int) -> Ints:
            """Label the small blocks by their half block (``per=1``) or block (``per=2``)."""
            uncut = 2 * factors >= self._shape
            steps = np.where(uncut, self._shape, per * factors)
            steps[0] = 1
            joined = tuple(places // steps[:, None])
            return np.asarray(np.ravel_multi_index(joined, self._shape))

        while True:
            halves = labels(factors, 1)
            excess = [_excess(features, halves, self._shape, i) for i in cuttable]
            for worst in np.argsort(excess)[::-1]:
                larger = factors * [
                    1,
                    *(1 + (a.name == axes[worst].name) for a in axes),
                ]
                enough = effective_count(labels(larger, 2), weights) >= _ENOUGH_BLOCKS
                if excess[worst] > 1 and enough:
                    factors = larger
                    break
            else:
                break
        # With few blocks left, a correlation somewhat over the tolerance is often chance.
        correlated = axes[np.argmax(excess)].name if max(excess) > 2.5 else None
        sizes = (2 * factors[1:] * self._small).tolist()
        return Joined(labels(factors, 2), halves, _named(axes, sizes), correlated)

    def _features(self, sums: Sums) -> Floats:
        """Return the centred sums whose correlation between neighbours sets the size.

        The result is ``(small block, 2 + kernels, component)``. Along the second axis
        come the sum of each component, then the sums of its products with one other
        component: at the same sample, and under each kernel.
        """
        unmixing = self._inputs.solution.unmixing
        products = sums.about(self._inputs.solution.center).products
        means = products[:, 0, -1, :-1] @ unmixing.T
        cross = unmixing @ products[:, :, :-1, :-1] @ unmixing.T
        # Pair each component with the one before it, cyclically, and subtract what the
        # block's weight would lead one to expect.
        cross = np.einsum("ckii->cki", np.roll(cross, 1, axis=-1))
        weights = sums.weight[:, None, None]
        cross = cross - weights * cross.sum(axis=0) / weights.sum()
        return np.concatenate([means[:, None], cross], axis=1)


def _finest(axes: list[BlockAxis], budget: int) -> list[float]:
    """Return the small blocks' size along each axis.

    The axes are halved in turn, as long as that leaves at most ``budget`` blocks, each
    with at least two steps, cells or (on average) scattered sites.
    """
    longest = _named(axes, [axis.extent for axis in axes])

    def sizes(cuts: dict[Hashable, int]) -> list[float]:
        # The sizes are not rounded, since that would leave a short block at the end,
        # with more edge for its size than the others.
        return [longest[axis.name] / cuts[axis.name] for axis in axes]

    def fits(cuts: dict[Hashable, int]) -> bool:
        blocks, of_sites = 1, 1
        for axis, size in zip(axes, sizes(cuts), strict=True):
            count = math.ceil(axis.extent / size - 1e-9) if axis.extent else 1
            blocks, of_sites = blocks * count, of_sites * (1 if axis.counts else count)
            too_small = size < 2 if axis.counts else of_sites > len(axis.values) / 2
            if count > 1 and too_small:
                return False
        return blocks <= budget

    cuts = dict.fromkeys(longest, 1)
    growing = [name for name, extent in longest.items() if extent > 0]
    while growing:
        name = growing.pop(0)
        if cuts[name] < budget and fits(finer := cuts | {name: 2 * cuts[name]}):
            cuts = finer
            growing.append(name)
    return sizes(cuts)


def _excess(features: Floats, labels: Ints, shape: tuple[int, ...], axis: int) -> float:
    """Return the correlation of neighbouring half blocks, as a multiple of its tolerance.

    ``features`` is from :meth:`ChosenBlocks._features`. ``labels``, ``(small block,)``,
    gives each small block's half block as a flat index into ``shape``, and neighbours
    are taken along ``axis`` of that shape. A result above 1 calls for larger blocks.
    """
    present, index = np.unique(labels, return_inverse=True)
    totals = np.zeros((len(present), *features.shape[1:]))
    np.add.at(totals, index, features)
    stride = math.prod(shape[axis + 1 :])
    inner = present // stride % shape[axis] < shape[axis] - 1
    first = np.flatnonzero(inner & np.isin(present + stride, present))
    if not len(first):
        return 0.0
    a, b = totals[first], totals[np.searchsorted(present, present[first] + stride)]
    correlation = 2 * (a * b).sum(0) / np.maximum((a * a + b * b).sum(0), 1e-300)
    of_means, of_products = correlation[0].max(), correlation[1:].mean(axis=1).max()
    return float(max(of_means / _MEANS, of_products / _PRODUCTS))

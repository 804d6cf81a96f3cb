"""A mixture that varies smoothly with place.

Each region is fitted from all the regions' sums, weighted by a Gaussian of distance, as in
geographically weighted PCA (Harris and others, 2011).
"""

import numpy as np
import scipy

from xsbss._inference.local.estimates import SAMPLES_EACH, Estimates
from xsbss._inference.local.smoothing import RegionSums
from xsbss._inference.refits import Refits
from xsbss._methods.solution import Solution
from xsbss._typing import Floats

#: The nearest regions to which a region may be matched: those around a cell of a map.
_NEIGHBOURS = 8
#: The weight of the pooled fit in a region's matching, against 1 for its neighbour. So a
#: clear match with the neighbour wins, and a doubtful one does not mislead all that follow.
_POOLED = 0.75


def by_place(
    found: RegionSums, bandwidth: float, starts: Floats | None = None
) -> Estimates:
    """Separate every region's surroundings, and match the components between regions.

    A method that iterates begins at the unmixing matrices ``starts``.
    """
    pooled, weights = found.blocks.fit, found.weights(bandwidth)
    least = SAMPLES_EACH * len(pooled.unmixing)
    refits = Refits.of(found.totals.joined(weights), least, starts)
    distances = found.distances[np.ix_(refits.sound, refits.sound)]
    matchings = _followed(refits, pooled, distances)
    blocks = found.blocks_around(weights[refits.sound])
    return Estimates.of(pooled, found.totals.sums, refits, matchings, blocks)


def _followed(refits: Refits, pooled: Solution, distances: Floats) -> Floats:
    """Return the signed permutations that make the components continuous in space.

    Matching each region to the pooled fit would swap two components wherever the mixture
    has turned by over 45°. So only the region that agrees best is matched to that fit, and
    each other region is matched to its parent in a spanning tree.
    """
    matchings = refits.matchings(pooled.unmixing)
    if len(refits) < 2:
        return matchings
    agreement = refits.permuted(matchings).agreement(pooled.unmixing)
    start = int(np.argmax((agreement**2).sum(axis=1)))
    tree = scipy.sparse.csgraph.minimum_spanning_tree(_costs(refits, distances))
    order, parents = scipy.sparse.csgraph.breadth_first_order(
        tree, start, directed=False
    )
    for child in order[1:]:
        parent = matchings[parents[child]] @ refits.solutions.unmixing[parents[child]]
        matchings[child] = refits.matching(
            child, (parent, 1), (pooled.unmixing, _POOLED)
        )
    return matchings


def _costs(refits: Refits, distances: Floats) -> Floats:
    """Return ``(region, region)``: the positive cost of matching one region to another.

    Neighbours cost less the more alike their components are, so the tree goes round a
    doubtful region. Other pairs cost more than any neighbours, and so only join islands.
    """
    costs = 2 + distances / (distances.max() or 1)
    rows, covariance = refits.solutions.unmixing, refits.solutions.covariance
    own = np.arange(len(refits))
    for others in np.argsort(distances, axis=1, kind="stable").T[: _NEIGHBOURS + 1]:
        squares = (rows @ covariance @ rows[others].mT) ** 2
        alike = (squares.max(axis=1) / squares.sum(axis=1).clip(1e-300)).mean(axis=1)
        costs[own, others] = 2 - alike
    return costs

"""The search for sites that lie close together. No other module holds a KD-tree."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from xsbss._geometry.metric import Metric, Points
from xsbss._typing import Bools, Floats, Ints

#: Ordered pairs that one kernel may have: 1.2 GB to keep, some 4 GB to find.
MOST_PAIRS = 100_000_000

#: Sites from which a mean or median is taken: enough to know it within a few percent.
_PROBES = 1000


class PairSearch:
    """Finds pairs among the sites that have a location, and numbers only those."""

    def __init__(self, points: Points, metric: Metric) -> None:
        #: Where each of them is among all the sites.
        self.located = np.flatnonzero(np.isfinite(points).all(axis=0))
        self.points, self.metric = [x[self.located] for x in points], metric
        self._embedded = metric.embed(self.points)
        self._probes = np.arange(0, len(self.located), len(self.located) // _PROBES + 1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._embedded)

    def distance(self, i: Ints, j: Ints) -> Floats:
        """Return the distances between sites."""
        return self.metric.distance(*([x[end] for x in self.points] for end in (i, j)))

    def spacing(self, rank: int = 1, probes: Ints | None = None) -> float:
        """Return the median distance from some sites to their ``rank``-th nearest."""
        own = self._probes if probes is None else probes
        other = self._tree.query(self._embedded[own], [min(rank + 1, self._tree.n)])[1]
        return float(np.median(self.distance(own, other[:, 0])))

    def width(self, probes: Ints) -> float:
        """Return about the largest distance: from the outermost sites to some others."""
        outer = np.append(self._embedded.argmin(axis=0), self._embedded.argmax(axis=0))
        return float(self.distance(outer[:, None], np.append(outer, probes)).max())

    def count(self, radius: float, probes: Ints) -> float:
        """Estimate how many ordered pairs lie within ``radius``."""
        return _count(self._tree, self._embedded[probes], self.metric.reach(radius))

    def pairs(
        self, name: str, radius: float, steps: Ints | None = None, lag: int = 0
    ) -> Ints:
        """Return ``(n, 2)``, each pair of distinct sites within ``radius`` once.

        Where each site has a time step of its own, the two lie ``lag`` steps apart.
        """
        reach = self.metric.reach(radius)
        if steps is None:
            tree, moved = self._tree, self._embedded
        else:
            # As a further coordinate, time sets the steps out of each other's reach.
            apart = 2.0 ** math.ceil(math.log2(2 * reach + 1))
            times = apart * steps[self.located]
            tree = KDTree(np.column_stack([self._embedded, times]))
            moved = tree.data + np.eye(tree.m)[-1] * apart * lag
        if tree.n**2 > MOST_PAIRS:
            estimate = _count(tree, moved[self._probes], reach) * (2 if lag else 1)
            if estimate > MOST_PAIRS:
                raise ValueError(
                    f"{name} would take about {estimate:.2g} pairs of sites "
                    f"({12e-9 * estimate:.1f} GB), and the limit is {MOST_PAIRS:.0e}. "
                    "Use a smaller radius, or fewer sites."
                )
        if not lag:
            return np.asarray(tree.query_pairs(reach, output_type="ndarray"))
        found = KDTree(moved).sparse_distance_matrix(tree, reach, output_type="ndarray")
        return np.stack([found["i"], found["j"]], axis=1)


def _count(tree: KDTree, probes: Floats, reach: float) -> float:
    found = tree.query_ball_point(probes, reach, return_length=True)
    return float(found.mean() * tree.n)


class Nearest:
    """Finds the two nearest of some points, by the largest difference in a coordinate."""

    def __init__(self, points: Floats) -> None:
        self._tree = KDTree(points)

    def __call__(self, places: Floats) -> tuple[Ints, Floats, Floats]:
        """Return the point nearest to each place, its distance, and the next one's."""
        distances, points = self._tree.query(places, 2, p=np.inf)
        return points[:, 0], distances[:, 0], distances[:, 1]


def compact_order(places: Floats) -> Ints:
    """Order sites ``(n, d)`` so that each run is a small region, however they were listed.

    Those without a location come last.
    """
    order = np.lexsort(places.T)
    located = np.isfinite(places[order]).all(axis=1)
    tree = KDTree(places[order[located]], leafsize=2)
    return np.append(order[located][tree.indices], order[~located])


def mutual_neighbours(places: Floats, count: int) -> scipy.sparse.csr_array:
    """Link each site to so many nearest others, and those to it."""
    located = np.flatnonzero(np.isfinite(places).all(axis=1))
    ranks = np.arange(1, min(count + 1, len(located)) + 1)
    links = scipy.sparse.csr_array((len(places),) * 2)
    if len(located) > 1:
        near = located[KDTree(places[located]).query(places[located], ranks)[1]]
        own = np.broadcast_to(located[:, None], near.shape)
        ends = own[own != near], near[own != near]
        links = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), links.shape)
    return links + links.T


class NearSites:
    """Finds the sites nearest to any place, among those that have a location."""

    def __init__(self, places: Floats, among: Bools | None = None) -> None:
        usable = np.isfinite(places).all(axis=1) & (places.shape[1] > 0)
        self._sites = np.flatnonzero(usable if among is None else usable & among)
        if len(self):  # Such a tree is built in half the time, and searched as fast.
            self._tree = KDTree(places[self._sites], balanced_tree=False)

    def __len__(self) -> int:
        return len(self._sites)

    def __call__(
        self, places: Floats, count: int, within: float = np.inf
    ) -> tuple[Ints, Floats]:
        """Return ``(place, count)``: sites, nearest first or else -1; and their distances."""
        sites = np.full((len(places), count), -1)
        distances = np.full(sites.shape, np.inf)
        if most := min(count, len(self)):
            located = np.isfinite(places).all(axis=1)
            ranks, own = np.arange(1, most + 1), self._sites
            apart, found = self._tree.query(
                places[located], ranks, distance_upper_bound=within
            )
            sites[located, :most] = np.where(
                found < len(own), own.take(found, mode="clip"), -1
            )
            distances[located, :most] = apart
        return sites, distances

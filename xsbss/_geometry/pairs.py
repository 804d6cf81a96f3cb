"""Searches for sites that lie close together. No other module holds a KD-tree."""

from __future__ import annotations

import math

import numpy as np
import scipy

from xsbss._caching import cached_property
from xsbss._geometry.metric import Metric, Points
from xsbss._typing import Bools, Floats, Ints

#: The most ordered pairs that one kernel may have. They take 1.2 GB to keep, and about
#: 4 GB to find.
MOST_PAIRS = 100_000_000

#: The most sites from which a mean or median is estimated: enough to know it within a
#: few percent.
_PROBES = 1000


class PairSearch:
    """Finds pairs among the sites whose coordinates are finite.

    Its methods take and return indices among these *located* sites only. Their
    ``probes`` are the indices of a few sites from which an estimate is made.
    """

    def __init__(self, points: Points, metric: Metric) -> None:
        #: The index of each located site among all the sites.
        self.located = np.flatnonzero(np.isfinite(points).all(axis=0))
        self.points, self.metric = [x[self.located] for x in points], metric
        self._embedded = metric.embed(self.points)
        self._probes = np.arange(0, len(self.located), len(self.located) // _PROBES + 1)

    @cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self._embedded)

    def distance(self, i: Ints, j: Ints) -> Floats:
        """Return the distances from sites i to sites j, whose indices broadcast together."""
        return self.metric.distance(*([x[end] for x in self.points] for end in (i, j)))

    def spacing(self, rank: int = 1, probes: Ints | None = None) -> float:
        """Return the median distance from a probe to its ``rank``-th nearest other site."""
        own = self._probes if probes is None else probes
        other = self._tree.query(self._embedded[own], [min(rank + 1, self._tree.n)])[1]
        return float(np.median(self.distance(own, other[:, 0])))

    def width(self, probes: Ints) -> float:
        """Estimate the largest distance between sites, from the outermost and the probes."""
        outer = np.append(self._embedded.argmin(axis=0), self._embedded.argmax(axis=0))
        return float(self.distance(outer[:, None], np.append(outer, probes)).max())

    def count(self, radius: float, probes: Ints) -> float:
        """Estimate how many ordered pairs lie within ``radius``."""
        return _count(self._tree, self._embedded[probes], self.metric.reach(radius))

    def pairs(
        self, name: str, radius: float, steps: Ints | None = None, lag: int = 0
    ) -> Ints:
        """Return ``(pair, 2)``: each pair of distinct sites within ``radius``, once.

        If ``steps`` gives a time step for every site, located or not, only sites that
        lie ``lag`` steps apart are paired. ``name`` starts the error that too many
        pairs raise.
        """
        reach = self.metric.reach(radius)
        if steps is None:
            tree, moved = self._tree, self._embedded
        else:
            # Time becomes one more coordinate, scaled so that different steps are out
            # of each other's reach. A copy that is moved by the lag then meets the
            # right step.
            apart = 2.0 ** math.ceil(math.log2(2 * reach + 1))
            times = apart * steps[self.located]
            tree = scipy.spatial.KDTree(np.column_stack([self._embedded, times]))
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
        found = scipy.spatial.KDTree(moved).sparse_distance_matrix(
            tree, reach, output_type="ndarray"
        )
        return np.stack([found["i"], found["j"]], axis=1)


def _count(tree: scipy.spatial.KDTree, probes: Floats, reach: float) -> float:
    """Estimate the ordered pairs within ``reach``, from places ``(probe, coordinate)``."""
    found = tree.query_ball_point(probes, reach, return_length=True)
    return float(found.mean() * tree.n)


class Nearest:
    """Finds the two nearest of the points ``(point, coordinate)``, in the maximum norm."""

    def __init__(self, points: Floats) -> None:
        self._tree = scipy.spatial.KDTree(points)

    def __call__(self, places: Floats) -> tuple[Ints, Floats, Floats]:
        """Return each place's nearest point, its distance, and the second nearest's distance.

        ``places`` is ``(place, coordinate)``, and each result is ``(place,)``.
        """
        distances, points = self._tree.query(places, 2, p=np.inf)
        return points[:, 0], distances[:, 0], distances[:, 1]


def compact_order(places: Floats) -> Ints:
    """Return an order of the sites in which consecutive sites form small regions.

    ``places`` is ``(site, coordinate)``. The regions do not depend on how the sites
    were listed. Sites without a location come last.
    """
    order = np.lexsort(places.T)
    located = np.isfinite(places[order]).all(axis=1)
    tree = scipy.spatial.KDTree(places[order[located]], leafsize=2)
    return np.append(order[located][tree.indices], order[~located])


def mutual_neighbours(places: Floats, count: int) -> scipy.sparse.csr_array:
    """Link each site with its ``count`` nearest others, in a symmetric matrix.

    ``places`` is ``(site, coordinate)``. The result is ``(site, site)``, and not 0
    where either site is among the nearest of the other.
    """
    located = np.flatnonzero(np.isfinite(places).all(axis=1))
    ranks = np.arange(1, min(count + 1, len(located)) + 1)
    links = scipy.sparse.csr_array((len(places),) * 2)
    if len(located) > 1:
        near = located[
            scipy.spatial.KDTree(places[located]).query(places[located], ranks)[1]
        ]
        own = np.broadcast_to(located[:, None], near.shape)
        ends = own[own != near], near[own != near]
        links = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), links.shape)
    return links + links.T


class NearSites:
    """Finds the sites nearest to any place.

    ``places`` is ``(site, coordinate)``. Only sites with finite coordinates are
    searched, and ``among``, a mask ``(site,)``, may narrow them further.
    """

    def __init__(self, places: Floats, among: Bools | None = None) -> None:
        sites = np.arange(len(places)) if among is None else np.flatnonzero(among)
        # A product sums the short rows far more quickly than a reduction does.
        located = np.isfinite(places[sites] @ np.ones(places.shape[1]))
        self._sites = sites[located & (places.shape[1] > 0)]
        if len(self):
            # An unbalanced tree is built in half the time, and searched as fast.
            self._tree = scipy.spatial.KDTree(places[self._sites], balanced_tree=False)

    def __len__(self) -> int:
        return len(self._sites)

    def __call__(
        self, places: Floats, count: int, within: float = np.inf
    ) -> tuple[Ints, Floats]:
        """Return the nearest sites and their distances, each ``(place, count)``.

        The nearest site comes first. If too few lie ``within`` the given distance, the
        rows are padded with -1 and infinity.
        """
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

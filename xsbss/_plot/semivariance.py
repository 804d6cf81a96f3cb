"""Semivariances by distance and lag, on plain arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xsbss._neighbours.metric import Metric, Points
from xsbss._typing import Floats, Ints

N_BINS = 15

_PROBES = 200


@dataclass(frozen=True, eq=False)
class Sites:
    """Located sites, and a way to measure between them."""

    points: Points
    metric: Metric

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.metric.embed(self.points), balanced_tree=False)

    @cached_property
    def _probes(self) -> Ints:
        return sample(len(self.points[0]), _PROBES)

    def take(self, sites: Ints) -> Sites:
        """Return some of the sites."""
        return Sites([x[sites] for x in self.points], self.metric)

    def _apart(self, i: Ints, j: Ints) -> Floats:
        return self.metric.distance(self.take(i).points, self.take(j).points)

    def usual_range(self, rank: int = 1) -> float:
        """Return a spacing for each bin, but at most half the width of the domain.

        The spacing is the median distance to the ``rank``-th nearest other site.
        """
        tree, probes = self._tree, self._probes
        outer = np.concatenate([tree.data.argmin(axis=0), tree.data.argmax(axis=0)])
        width = self._apart(outer[:, None], np.concatenate([outer, probes])).max()
        nearest = tree.query(tree.data[probes], [min(rank + 1, tree.n)])[1][:, 0]
        spacing = np.median(self._apart(probes, nearest))
        return float(min(N_BINS * spacing or width, max(width / 2, spacing)))

    def affordable(self, max_distance: float, most_pairs: int) -> int:
        """Return the size of a sample that has about so many pairs within a distance."""
        tree, reach = self._tree, self.metric.reach(max_distance)
        near = tree.query_ball_point(tree.data[self._probes], reach, return_length=True)
        return int(tree.n * min(1, math.sqrt(2 * most_pairs / tree.n / near.mean())))

    def bins(self, max_distance: float) -> tuple[list[sparse.csr_array], Floats]:
        """Return each bin's pairs as a symmetric matrix, and their mean distance."""
        reach = self.metric.reach(max_distance)
        i, j = self._tree.query_pairs(reach, output_type="ndarray").T
        distances, shape = self._apart(i, j), (self._tree.n,) * 2
        edges = np.linspace(0, max_distance, N_BINS + 1)[1:]
        bins = np.searchsorted([self.metric.padded(edge) for edge in edges], distances)
        matrices, means = [], []
        for inside in bins == np.arange(N_BINS)[:, None]:
            half = sparse.csr_array(
                (np.ones(inside.sum()), (i[inside], j[inside])), shape
            )
            matrices.append(half + half.T)
            means.append(distances[inside].mean() if inside.any() else np.nan)
        return matrices, np.array(means)


def sample(count: int, most: int) -> Ints:
    """Draw at most so many of ``count`` positions, the same ones every time."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def semivariances(values: Floats, bins: list[sparse.csr_array], max_lag: int) -> Floats:
    """Return ``(component, lag, 1 + bin)`` from ``(component, step, site)``.

    The first column pairs each site with itself. Where there is no pair it is NaN.
    """
    known = np.isfinite(values[0]).astype(float)
    values = np.nan_to_num(values)
    squares = values**2
    result = np.full((len(values), max_lag + 1, 1 + len(bins)), np.nan)
    for column, pairs in enumerate([sparse.eye_array(known.shape[1]).tocsr(), *bins]):
        # Expanding (a − b)² lets each site's neighbours be summed once for all lags.
        known_near, *near = (np.ascontiguousarray(x @ pairs) for x in (known, *values))
        for lag in range(max_lag + 1):
            if not (count := _lagged(known, known_near, lag)):
                continue
            for i, square in enumerate(squares):
                total = _lagged(square, known_near, lag) + _lagged(
                    known_near, square, lag
                )
                total -= 2 * _lagged(values[i], near[i], lag)
                result[i, lag, column] = max(total, 0) / count / 2
    return result


def _lagged(earlier: Floats, later: Floats, lag: int) -> float:
    return float(np.vdot(earlier[: max(len(earlier) - lag, 0)], later[lag:]))

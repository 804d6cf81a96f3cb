"""A baseline is a least-squares projection along time, site by site.

Only this folder knows what the columns X are. Other modules ask for ``Xᵀ y``, for
coefficients and for ``X β`` (docs/methods.md, "Anomalies").
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from xsbss._geometry.axis import TIME
from xsbss._typing import Array, Bools, Floats, Ints

#: Arrays are ``(row, replicate, time or column, *space)`` unless an axis is named.
ALONG = 1 + TIME


@dataclass(frozen=True, eq=False)
class Baseline:
    """The columns X at some times: one indicator for each group of times."""

    #: The column that is 1 at each time, and how many columns there are.
    groups: Ints
    size: int

    @classmethod
    def of_groups(cls, labels: Array) -> Baseline:
        """Return the means over times with the same label, in the labels' order."""
        distinct, groups = np.unique(labels, return_inverse=True)
        return cls(groups, len(distinct))

    @property
    def is_saturated(self) -> bool:
        """Whether it fits any series exactly, and so leaves nothing."""
        return self.size == len(self.groups)

    def at(self, times: Ints) -> Baseline:
        """Return the same columns at some of the times."""
        return Baseline(self.groups[times], self.size)

    def compressed(self) -> tuple[Ints, Baseline]:
        """Return the columns that are not all 0, and the baseline of those alone."""
        return np.unique(self.groups), Baseline.of_groups(self.groups)

    @cached_property
    def _transposed(self) -> scipy.sparse.csc_array:
        times = len(self.groups)
        columns = np.ones(times), self.groups, np.arange(times + 1)
        return scipy.sparse.csc_array(columns, shape=(self.size, times))

    def moments(self, values: Array, axis: int = ALONG) -> Floats:
        """Return ``Xᵀ y`` in float64. Missing values must be 0."""
        series = np.moveaxis(values, axis, 0)
        sums = self._transposed @ series.reshape(len(series), -1)
        return np.moveaxis(np.reshape(sums, (self.size, *series.shape[1:])), 0, axis)

    def fitted(self, coefficients: Floats, axis: int = ALONG) -> Floats:
        """Return ``X β``."""
        return coefficients.take(self.groups, axis)

    def coupled(self, times: Ints, others: Ints) -> Bools:
        """Return where ``H[t, s]`` equals the leverage ``H[t, t]``; elsewhere it is 0."""
        return np.asarray(self.groups[times] == self.groups[others])


@dataclass(frozen=True, eq=False)
class Projection:
    """The hat matrix ``H = X (XᵀX)⁺ Xᵀ`` of each site, over the samples that it has."""

    baseline: Baseline
    #: The moments of "has a value". Indicators are orthogonal, so these are all of XᵀX.
    gram: Floats

    @cached_property
    def _inverse(self) -> Floats:
        return 1 / np.maximum(self.gram, 1)

    def coefficients(self, moments: Floats, undetermined: float = 0.0) -> Floats:
        """Solve the normal equations."""
        return np.where(self.gram > 0, moments * self._inverse, undetermined)

    def residuals(self, values: Floats) -> Floats:
        """Return ``(I - H) y``, which means nothing where a value is missing."""
        baseline = self.baseline
        return values - baseline.fitted(baseline.moments(values) * self._inverse)

    def leverage(self) -> Floats:
        """Return the diagonal of H."""
        return self.baseline.fitted(self._inverse)

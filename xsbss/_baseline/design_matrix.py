"""The design matrix X of a baseline, with a row for each time.

The formulas are in docs/methods.md, "Anomalies". In this folder, series are arrays
``(..., time, site)``. Their moments ``Xᵀ y`` and their coefficients β are arrays
``(..., column, site)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from xsbss._caching import cached_property
from xsbss._indexing import Index
from xsbss._typing import Array, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """X, whose columns are an indicator for each group of times, then the smooth terms."""

    #: ``(time,)``: the group of each time, counted from 0; and the number of groups.
    groups: Ints
    size: int
    #: ``(time, term)``: harmonics and a trend; there may be none.
    smooth: Floats
    #: ``(time,)``: True at the times to which the baseline is fitted.
    in_period: Bools
    #: Normal equations square the condition number. So they are written for the terms
    #: ``(smooth - center[groups]) @ scale``, which are orthonormal where there are no gaps.
    center: Floats
    scale: Floats

    @classmethod
    def of(
        cls, groups: Ints, size: int, smooth: Floats, in_period: Bools | None = None
    ) -> DesignMatrix:
        """Build X from each time's group and its ``(time, term)`` smooth terms.

        The columns must be independent over the times ``in_period``. Without a period,
        the matrix can evaluate a fitted baseline but cannot fit one.
        """
        if in_period is None:
            terms, nowhere = smooth.shape[1], np.zeros(len(groups), dtype=bool)
            return cls(
                groups, size, smooth, nowhere, np.zeros((size, terms)), np.eye(terms)
            )
        center, values, vectors = _principal(groups[in_period], size, smooth[in_period])
        return cls(groups, size, smooth, in_period, center, vectors.T / values)

    @classmethod
    def of_groups(cls, labels: Array) -> DesignMatrix:
        """Build the X that fits a mean to the times of each label, in sorted order."""
        distinct, groups = np.unique(labels, return_inverse=True)
        count = len(groups)
        return cls.of(groups, len(distinct), np.zeros((count, 0)), np.ones(count, bool))

    @property
    def n_terms(self) -> int:
        """The number of smooth terms."""
        return int(self.smooth.shape[1])

    @property
    def n_columns(self) -> int:
        """The number of columns: the groups and the smooth terms."""
        return self.size + self.n_terms

    @property
    def is_saturated(self) -> bool:
        """Whether X has as many columns as the period has times, and so fits any series."""
        return bool(self.n_columns >= self.in_period.sum())

    @cached_property
    def terms(self) -> Floats:
        """``(time, term)``: the smooth terms, orthonormalised for the normal equations."""
        return (self.smooth - self.center[self.groups]) @ self.scale

    def at(self, times: Index) -> DesignMatrix:
        """Select the rows of some times."""
        own = {name: getattr(self, name)[times] for name in ("smooth", "in_period")}
        return replace(self, groups=self.groups[times], **own)

    def distinct(self) -> tuple[DesignMatrix, Ints]:
        """Return the matrix of the distinct rows, and each time's row in that matrix."""
        rows = np.column_stack([self.groups, self.smooth])
        _, first, places = np.unique(rows, True, True, axis=0)
        return self.at(first), places.ravel()

    def compressed(self) -> tuple[Ints, DesignMatrix]:
        """Drop the groups without times; return the columns kept, and the smaller matrix."""
        present, groups = np.unique(self.groups, return_inverse=True)
        own = replace(
            self, groups=groups, size=len(present), center=self.center[present]
        )
        return np.append(present, np.arange(self.size, self.n_columns)), own

    @cached_property
    def _indicators(self) -> scipy.sparse.csc_array:
        times = len(self.groups)
        columns = self.in_period.astype(float), self.groups, np.arange(times + 1)
        return scipy.sparse.csc_array(columns, shape=(self.size, times))

    def moments(self, series: Array) -> Floats:
        """Return ``Xᵀ y`` over the period, for series in which missing values are 0."""
        by_time = np.moveaxis(series, -2, 0)
        flat = by_time.reshape(len(by_time), np.prod(by_time.shape[1:]))
        sums = self._indicators @ flat
        if self.n_terms:
            sums = np.concatenate([sums, self.terms.T * self.in_period @ flat])
        return np.moveaxis(np.reshape(sums, (len(sums), *by_time.shape[1:])), 0, -2)

    def gram(self, present: Bools) -> Floats:
        """Return the Gram matrix ``XᵀX`` of each site, over the samples that it has.

        ``present`` is ``(time, site)``. The result is ``(1 + term, column, site)``: the
        indicators are orthogonal, so their rows of ``XᵀX`` are summed into one, and the
        terms' rows follow.
        """
        factors = np.ones(len(self.groups)), *self.terms.T
        return np.array([self.moments(present * z[:, None]) for z in factors])

    def natural(self, levels: Floats, slopes: Floats) -> Floats:
        """Convert coefficients of the groups and of :attr:`terms` to coefficients of X."""
        if not self.n_terms:
            return levels
        slopes = self.scale @ slopes
        return np.concatenate([levels - self.center @ slopes, slopes], axis=-2)

    def fitted(self, coefficients: Floats) -> Floats:
        """Return the fitted series ``X β``, as ``(..., time, site)``."""
        levels = coefficients.take(self.groups, -2)
        slopes = coefficients[..., self.size :, :]
        return levels + self.smooth @ slopes if self.n_terms else levels


def independence(groups: Ints, size: int, smooth: Floats) -> float:
    """Measure how well the smooth terms can be told from each other and from the groups.

    The result is the smallest root mean square of any unit combination of the terms,
    once each group's mean is removed. It is 0 if the columns of X are dependent.
    """
    _, values, _ = _principal(groups, size, smooth)
    return float(values.min(initial=np.inf) / np.sqrt(len(groups)))


def _principal(
    groups: Ints, size: int, smooth: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the terms' means by group, then the SVD's values and vectors about those means."""
    center = np.zeros((size, smooth.shape[1]))
    np.add.at(center, groups, smooth)
    center /= np.maximum(np.bincount(groups, minlength=size), 1)[:, None]
    _, values, vectors = np.linalg.svd(smooth - center[groups], full_matrices=False)
    return center, values, vectors


def as_series(array: Array, axes: int) -> Array:
    """Reshape the last ``axes`` axes, ``(replicate, time, *space)``, to ``(time, site)``."""
    moved = array.swapaxes(-axes, 1 - axes)
    return moved.reshape(*moved.shape[: 1 - axes], -1)


def from_series(series: Array, shape: tuple[int, ...]) -> Array:
    """Undo :func:`as_series`; ``shape`` is ``(replicate, time or column, *space)``."""
    moved = series.reshape(*series.shape[:-1], shape[0], *shape[2:])
    return moved.swapaxes(-len(shape), 1 - len(shape))

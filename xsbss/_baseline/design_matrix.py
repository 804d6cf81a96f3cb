"""The columns X of a baseline: a least-squares fit along time, site by site.

The formulas are in docs/methods.md, "Anomalies". In this folder, series are arrays
``(..., time, site)``, and moments and coefficients ``(..., column, site)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from xsbss._indexing import Index
from xsbss._typing import Array, Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """X at some times: an indicator for each group of times, then smooth terms."""

    #: The group of each time, and how many groups there are.
    groups: Ints
    size: int
    #: ``(time, term)``: harmonics and a trend; there may be none.
    smooth: Floats
    #: The times to which it is fitted.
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
        """Return the means over times with the same label, in the labels' order."""
        distinct, groups = np.unique(labels, return_inverse=True)
        count = len(groups)
        return cls.of(groups, len(distinct), np.zeros((count, 0)), np.ones(count, bool))

    @property
    def n_terms(self) -> int:
        """The number of smooth terms."""
        return int(self.smooth.shape[1])

    @property
    def n_columns(self) -> int:
        """The number of groups and terms."""
        return self.size + self.n_terms

    @property
    def is_saturated(self) -> bool:
        """Whether it fits any series exactly, and so leaves nothing."""
        return bool(self.n_columns >= self.in_period.sum())

    @cached_property
    def terms(self) -> Floats:
        """``(time, term)``: the smooth terms of the normal equations."""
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
        """Return the columns that are not all 0, and the baseline of those alone."""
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
        """Return ``Xᵀ y`` over the period. Missing values must be 0."""
        by_time = np.moveaxis(series, -2, 0)
        flat = by_time.reshape(len(by_time), np.prod(by_time.shape[1:]))
        sums = self._indicators @ flat
        if self.n_terms:
            sums = np.concatenate([sums, self.terms.T * self.in_period @ flat])
        return np.moveaxis(np.reshape(sums, (len(sums), *by_time.shape[1:])), 0, -2)

    def gram(self, present: Bools) -> Floats:
        """Return ``(1 + term, column, site)``: all of XᵀX that need not be 0."""
        factors = np.ones(len(self.groups)), *self.terms.T
        return np.array([self.moments(present * z[:, None]) for z in factors])

    def natural(self, levels: Floats, slopes: Floats) -> Floats:
        """Turn coefficients of the groups and of :attr:`terms` into those of X."""
        if not self.n_terms:
            return levels
        slopes = self.scale @ slopes
        return np.concatenate([levels - self.center @ slopes, slopes], axis=-2)

    def fitted(self, coefficients: Floats) -> Floats:
        """Return ``X β``."""
        levels = coefficients.take(self.groups, -2)
        slopes = coefficients[..., self.size :, :]
        return levels + self.smooth @ slopes if self.n_terms else levels


def independence(groups: Ints, size: int, smooth: Floats) -> float:
    """Return the root mean square of the mix of terms that the groups explain best."""
    _, values, _ = _principal(groups, size, smooth)
    return float(values.min(initial=np.inf) / np.sqrt(len(groups)))


def _principal(
    groups: Ints, size: int, smooth: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the terms' means by group, and the singular values and vectors about them."""
    center = np.zeros((size, smooth.shape[1]))
    np.add.at(center, groups, smooth)
    center /= np.maximum(np.bincount(groups, minlength=size), 1)[:, None]
    _, values, vectors = np.linalg.svd(smooth - center[groups], full_matrices=False)
    return center, values, vectors


def as_series(array: Array, axes: int) -> Array:
    """Turn the last so many axes, ``(replicate, time, *space)``, into time and site."""
    moved = array.swapaxes(-axes, 1 - axes)
    return moved.reshape(*moved.shape[: 1 - axes], -1)


def from_series(series: Array, shape: tuple[int, ...]) -> Array:
    """Undo :func:`as_series` for samples of this shape, or for their coefficients."""
    moved = series.reshape(*series.shape[:-1], shape[0], *shape[2:])
    return moved.swapaxes(-len(shape), 1 - len(shape))

"""The normal equations of many sites, as sums that can be merged along time.

``XᵀX`` depends on a site only through its pattern: the set of times at which it has a
sample. Sites with no sample share one pattern, and so do those with every sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._baseline.projection import Projection
from xsbss._indexing import as_slice
from xsbss._scratch import Scratch
from xsbss._typing import Array, Bools, Floats, Ints

#: The numbers of the two shared patterns: of sites with no sample, and with every
#: sample.
EMPTY, FULL = 0, 1

#: Values converted to float64 at a time: 1 MB, about a core's second cache.
_SLAB = 2**17


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """``Xᵀ y`` and ``XᵀX`` of several series at each site, summed over some times."""

    #: The columns of X that are not all 0 at these times. The others are left out below.
    columns: Ints
    #: ``(series, column, site)``: ``Xᵀ y``.
    moments: Floats
    #: ``XᵀX`` as ``(1 + term, column, pattern)``, and each site's pattern. Only a site
    #: with some of its samples has a pattern of its own, so a land mask costs nothing.
    gram: Floats
    patterns: Ints

    @classmethod
    def of(
        cls,
        design: DesignMatrix,
        rows: Sequence[Array],
        loops: ModuleType | None = None,
    ) -> NormalEquations:
        """Sum series ``(time, site)`` over the period, wherever the first series is finite.

        With compiled ``loops``, the other series must be NaN or 0 at the gaps of the
        first, and finite elsewhere.
        """
        times = np.flatnonzero(design.in_period)
        columns, own = design.at(times).compressed()
        rows = [row[as_slice(times)] for row in rows]
        sites, scratch = rows[0].shape[1], Scratch()
        moments, patterns = (
            np.empty((len(rows), len(columns), sites)),
            np.full(sites, FULL),
        )
        grams = [own.gram(np.tile([False, True], (len(times), 1)))]
        width = max(_SLAB // max(len(times), 1), 16)

        lines = []
        if loops and all(map(loops.takes, rows)):
            lines = list(map(loops.as_lines, rows))
        for part in (slice(i, i + width) for i in range(0, sites, width)):
            if loops and lines:
                whole = True
                for out, line in zip(moments[..., part], lines, strict=True):
                    sums = scratch(out.shape)
                    sums[...] = 0
                    whole &= loops.moments(
                        sums, *line, part.start, own.groups, own.terms
                    )
                    out[...] = sums
                finite = None if whole else np.isfinite(rows[0][:, part])
            else:
                finite = _moments(
                    moments[..., part], own, [x[:, part] for x in rows], scratch
                )
            if finite is not None:
                some, every = finite.any(axis=0), finite.all(axis=0)
                patterns[part] = np.where(some & ~every, -1, some)
                grams.append(own.gram(finite[:, some & ~every]))
        return cls(columns, moments, np.concatenate(grams, -1), _numbered(patterns))

    def __sizeof__(self) -> int:
        return self.moments.nbytes + self.gram.nbytes + self.patterns.nbytes

    def __add__(self, other: NormalEquations) -> NormalEquations:
        columns = np.union1d(self.columns, other.columns)
        ours, theirs = self.patterns, other.patterns
        own = (ours != theirs) | (ours > FULL)
        patterns = _numbered(np.where(own, -1, ours))
        moments = np.zeros((len(self.moments), len(columns), len(own)))
        gram = np.zeros((len(self.gram), len(columns), 2 + own.sum()))
        for part in self, other:
            at = as_slice(np.searchsorted(columns, part.columns))
            moments[:, at] += part.moments
            gram[:, at] += part.gram[..., np.append([EMPTY, FULL], part.patterns[own])]
        return NormalEquations(columns, moments, gram, patterns)

    def completed(self, design: DesignMatrix) -> tuple[Floats, Projection]:
        """Return ``Xᵀ y`` with all the columns of X, and the projection of each pattern."""

        def spread(array: Floats) -> Floats:
            if len(self.columns) == design.n_columns:
                return array
            result = np.zeros((len(array), design.n_columns, array.shape[-1]))
            result[:, self.columns] = array
            return result

        return spread(self.moments), Projection.of(design, spread(self.gram))


def values_per_site(design: DesignMatrix, rows: int) -> int:
    """Return the most numbers that the equations of ``rows`` series hold for one site."""
    return (rows + 1 + design.n_terms) * design.n_columns


def _moments(
    out: Floats, design: DesignMatrix, rows: Sequence[Array], scratch: Scratch
) -> Bools | None:
    """Write each series' ``Xᵀ y``. Return where the first is finite, or None if everywhere."""
    finite = np.isfinite(rows[0])
    mask = None if finite.all() else -finite.astype(np.int64)
    for own, row in zip(out, rows, strict=True):
        series = scratch(finite.shape)
        series[...] = row
        if mask is not None:  # Masking bits is several times faster than assigning.
            series.view(np.int64)[...] &= mask
        own[...] = design.moments(series)
    return None if mask is None else finite


def _numbered(patterns: Ints) -> Ints:
    """Give each site marked -1 a pattern of its own, numbered after the two shared ones."""
    own = patterns < 0
    patterns[own] = 2 + np.arange(own.sum())
    return patterns

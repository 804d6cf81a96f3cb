"""Fitting a baseline at every site, by normal equations that merge across chunks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._baseline.projection import Baseline, Projection
from xsbss._engine.audit import refuse_fill_values
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Chunk, Source
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._typing import Array, Floats, Key


@dataclass(frozen=True, eq=False)
class Moments:
    """``Xᵀ y`` as arrays ``(row, replicate, *space)``, for each column and place so far."""

    #: The key is where the array starts: ``(replicate, column, *space)``.
    parts: dict[tuple[int, ...], Floats]

    @classmethod
    def of(cls, baseline: Baseline, chunk: Chunk, rows: Iterable[Array]) -> Moments:
        """Take the share of a chunk, for arrays of its shape."""
        replicate, _, *place = (int(index[0]) for index in chunk.index)
        columns, own = baseline.at(chunk.index[TIME]).compressed()
        sums = [own.moments(row, TIME) for row in rows]
        keys = enumerate((replicate, column, *place) for column in columns.tolist())
        return cls({key: np.array([row[:, i] for row in sums]) for i, key in keys})

    def __add__(self, other: Moments) -> Moments:
        shared = self.parts.keys() & other.parts.keys()
        added = {key: self.parts[key] + other.parts[key] for key in shared}
        return Moments(self.parts | other.parts | added)

    def dense(self, shape: tuple[int, ...], baseline: Baseline) -> Floats:
        """Return ``(row, replicate, column, *space)`` for a source of this shape."""
        rows = len(next(iter(self.parts.values())))
        result = np.zeros((rows, shape[0], baseline.size, *shape[2:]))
        for starts, part in self.parts.items():
            part = part[:, :, None]
            sizes = zip(starts, part.shape[1:], strict=True)
            key: Key = tuple(slice(start, start + n) for start, n in sizes)
            result[:, *key] = part
        return result


def fit_baseline(source: Source, baseline: Baseline, progress: Progress) -> Floats:
    """Make one pass for ``(variable, replicate, column, *space)``; NaN without data.

    Each variable is fitted over its own finite values.
    """
    job = Job(partial(_own_moments, source.names, baseline))
    sums = reduce(source, job, progress).dense(source.shape, baseline)
    return Projection(baseline, sums[1::2]).coefficients(sums[::2], np.nan)


def _own_moments(
    names: tuple[str, ...], baseline: Baseline, chunk: HaloChunk
) -> Moments:
    refuse_fill_values(names, chunk.core.values)

    def rows() -> Iterator[Array]:
        for variable in chunk.core.values:
            finite = np.isfinite(variable)
            yield variable if finite.all() else np.where(finite, variable, 0)
            yield finite

    return Moments.of(baseline, chunk.core, rows())

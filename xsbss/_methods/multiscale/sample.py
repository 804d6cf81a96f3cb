"""The samples that the method works on: all, or those in a fixed choice of patches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._engine.tiles import HaloChunk
from xsbss._indexing import outer, spread_over
from xsbss._methods.multiscale.layout import CellLayout
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Bools, Floats, Ints

#: Up to the least number, all samples are used. Beyond it, a share that keeps the cost in
#: proportion to that of a pass, up to the most, and to 32 MB for each copy of them.
LEAST, _SHARE, _MOST, _VALUES = 2**18, 1 / 32, 2**20, 2**22
#: However many the variables are.
_FEWEST = 2**16

#: A value is a limit, such as no rain, if it is so many times as common as the values
#: next to it; and if it is at least this share of all, and so many.
_PEAK, _LEAST_SHARE, _LEAST_COUNT = 4, 0.002, 8
#: Two ends and a zero.
_MOST_LIMITS = 3


class Piece(NamedTuple):
    """The complete samples of one chunk, within one patch."""

    #: Their places in the flattened source.
    flat: Ints
    #: ``(variable, sample)``, as they were read.
    values: Array
    #: ``(component, sample)``.
    latent: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Patches:
    """Some patches, which do not depend on the chunks. Call it to take a chunk's pieces."""

    layout: CellLayout
    fit: Solution
    #: For each dimension, each entry's patch.
    labels: list[Ints]
    #: ``(dimension, patch)``.
    chosen: Ints

    @classmethod
    def of(cls, problem: Problem, fit: Solution, n_samples: float) -> Patches:
        """Choose them, for data with so many complete samples."""
        source = problem.source
        layout = CellLayout.of(source.shape, source.time, problem.geometry)
        most = max(_VALUES // len(source.values), _FEWEST)
        if source.weights is not None and n_samples > min(LEAST, most):
            # Weights may pick out a region that a few patches would miss.
            weighted = float((source.weights > 0).mean()) * math.prod(source.shape)
            n_samples = min(n_samples, round(weighted))
        wanted = min(max(LEAST, _SHARE * n_samples), _MOST, most)
        if n_samples <= wanted:
            labels = [np.zeros(n, dtype=np.int64) for n in source.shape]
            return cls(layout, fit, labels, np.zeros((len(labels), 1), dtype=np.int64))
        layout = layout.in_patches()
        labels = layout.patches()
        counts = [int(label.max()) + 1 for label in labels]
        total = math.prod(counts)
        chosen = spread_over(total, math.ceil(total * wanted / n_samples))
        return cls(layout, fit, labels, np.array(np.unravel_index(chosen, counts)))

    def __call__(self, halo_chunk: HaloChunk) -> list[Piece]:
        chunk = halo_chunk.core
        labels = [x[held] for x, held in zip(self.labels, chunk.index, strict=True)]
        met = np.all(list(map(np.isin, self.chosen, labels)), axis=0)
        pieces = []
        for patch in self.chosen.T[met]:
            box = [np.flatnonzero(x == i) for x, i in zip(labels, patch, strict=True)]
            kept = chunk.sample_weights()[outer(box)] > 0
            for variable in chunk.values:
                kept &= np.isfinite(variable[outer(box)])
            points = tuple(x[i] for x, i in zip(box, kept.nonzero(), strict=True))
            entries = [held[i] for held, i in zip(chunk.index, points, strict=True)]
            samples = chunk.samples_at(points) - self.fit.center[:, None]
            piece = Piece(
                np.ravel_multi_index(entries, self.layout.shape),
                np.array([x[outer(box)][kept] for x in chunk.values]),
                self.fit.unmixing @ samples,
                chunk.sample_weights()[outer(box)][kept],
            )
            pieces.append(piece)
        return pieces


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete samples, in an order that depends on neither the chunks nor that of sites."""

    layout: CellLayout
    #: ``(dimension, sample)``: each one's entry.
    at: Ints
    #: ``(sample, component)``.
    latent: Floats
    weights: Floats
    #: For each variable, the variance of its rounding.
    rounding: Floats
    #: For each variable, the share of the samples that were left out for its limits.
    at_limits: Floats

    @classmethod
    def of(cls, layout: CellLayout, pieces: list[Piece]) -> Sample:
        """Join the pieces, and leave out the samples at which a variable is at a limit."""
        flat, values, latent, weights = (
            np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True)
        )
        limits, steps = zip(*map(_limits_and_step, values), strict=True)
        kept = np.flatnonzero(np.isfinite(latent[0]) & ~np.any(limits, axis=0))
        if any(np.all(x[kept] == x[kept[:1]]) for x in values):
            kept = kept[:0]
        at = np.array(np.unravel_index(flat[kept], layout.shape))
        order = np.argsort(layout.keys(at))
        kept = kept[order]
        told = np.square(steps) / 12, np.sum(limits, axis=1) / max(len(flat), 1)
        return cls(layout, at[:, order], latent.T[kept], weights[kept], *told)

    def __len__(self) -> int:
        return len(self.weights)


def _limits_and_step(values: Array) -> tuple[Bools, float]:
    """Return where a variable is at a limit, and the step to which it was rounded."""
    distinct, counts = np.unique(values, return_counts=True)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    least = max(_LEAST_SHARE * len(values), _LEAST_COUNT)
    peaks = (counts >= least) & (counts > _PEAK * beside)
    # Many peaks are no limits, but values that were rounded more coarsely than others.
    rival = np.sort(counts[peaks])[:-_MOST_LIMITS].max(initial=0)
    limits = distinct[peaks & (counts > _PEAK * rival)]
    # Where values recur, their neighbours are a step away, even if a few were not rounded.
    recurring = distinct[counts > 1].astype(float)
    rounded = len(recurring) > 1 and counts[counts > 1].sum() > len(values) / 2
    step = float(np.median(np.diff(recurring))) if rounded else 0.0
    return np.isin(values, limits), step

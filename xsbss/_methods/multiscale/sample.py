"""Collect the samples that the multiscale method works on (step 1).

Small data are used whole. Of large data, it takes a fixed choice of *patches*: boxes of
adjoining samples, within which the filters still find neighbours.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xsbss._engine.tiles import HaloChunk
from xsbss._indexing import outer, spread_over
from xsbss._methods.multiscale.layout import CellLayout
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Bools, Floats, Ints

#: Up to ``LEAST`` samples, all are used. Beyond that, ``_SHARE`` of them keeps the cost
#: in proportion to a pass. The caps are ``_MOST`` samples, and ``_VALUES`` values,
#: which take 32 MB for each copy.
LEAST, _SHARE, _MOST, _VALUES = 2**18, 1 / 32, 2**20, 2**22
#: The cap on values never cuts the samples below this number, however many variables.
_FEWEST = 2**16

#: A *limit* is a value at which a variable piles up, such as no rain. It must be over
#: ``_PEAK`` times as common as the values next to it, and make up at least
#: ``_LEAST_SHARE`` of the samples and ``_LEAST_COUNT`` in number.
_PEAK, _LEAST_SHARE, _LEAST_COUNT = 4, 0.002, 8
#: The most limits that a variable can have: the two ends of its range, and zero.
_MOST_LIMITS = 3


class Piece(NamedTuple):
    """The complete samples of positive weight that one chunk has within one patch."""

    #: ``(sample,)``: indices into the flattened source.
    flat: Ints
    #: ``(variable, sample)``: the values as read, before any baseline is subtracted.
    values: Array
    #: ``(component, sample)``: the components of the starting solution.
    latent: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Patches:
    """A choice of patches, which does not depend on the chunks.

    Call it on a chunk to get the chunk's ``Piece`` of each chosen patch that it meets.
    """

    layout: CellLayout
    fit: Solution
    #: For each dimension of the source, the patch number of each entry along it.
    labels: list[Ints]
    #: ``(dimension, patch)``: each chosen patch's number along every dimension.
    chosen: Ints

    @classmethod
    def of(cls, problem: Problem, fit: Solution, n_samples: float) -> Self:
        """Choose evenly spread patches, for data with ``n_samples`` complete samples.

        If all the samples are wanted, the whole domain is one patch.
        """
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
    """All the samples that the method uses, as one flat list in memory.

    Their order depends neither on the chunks nor on the order in which sites are
    listed.
    """

    layout: CellLayout
    #: ``(dimension, sample)``: each sample's index in the source.
    at: Ints
    #: ``(sample, component)``: the components of the starting solution.
    latent: Floats
    weights: Floats
    #: ``(variable,)``: the variance of the rounding error, ``step² / 12``.
    rounding: Floats
    #: ``(variable,)``: the share of samples left out because the variable is at a
    #: limit.
    at_limits: Floats

    @classmethod
    def of(cls, layout: CellLayout, pieces: list[Piece]) -> Self:
        """Join the pieces, and leave out the samples at which a variable is at a limit.

        If a variable is constant over the rest, the result is empty.
        """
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
        return cls(
            layout=layout,
            at=at[:, order],
            latent=latent.T[kept],
            weights=weights[kept],
            rounding=np.square(steps) / 12,
            at_limits=np.sum(limits, axis=1) / max(len(flat), 1),
        )

    def __len__(self) -> int:
        return len(self.weights)


def _limits_and_step(values: Array) -> tuple[Bools, float]:
    """Detect the limits and the rounding of one variable's ``values``, ``(sample,)``.

    Return a mask of the samples at a limit, and the step to which the values were
    rounded, or 0 if they seem not to be.
    """
    distinct, counts = np.unique(values, return_counts=True)
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    least = max(_LEAST_SHARE * len(values), _LEAST_COUNT)
    peaks = (counts >= least) & (counts > _PEAK * beside)
    # Many peaks of like height are not limits: they show that part of the data was
    # rounded more coarsely than the rest.
    rival = np.sort(counts[peaks])[:-_MOST_LIMITS].max(initial=0)
    limits = distinct[peaks & (counts > _PEAK * rival)]
    # Take the step from the values that recur, so that a few unrounded ones do no harm.
    recurring = distinct[counts > 1].astype(float)
    rounded = len(recurring) > 1 and counts[counts > 1].sum() > len(values) / 2
    step = float(np.median(np.diff(recurring))) if rounded else 0.0
    return np.isin(values, limits), step

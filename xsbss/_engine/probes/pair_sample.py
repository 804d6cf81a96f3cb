"""A fixed sample of each kernel's pairs, and of places seen by many replicates.

Sums of products cannot show how the components' variances are spread over the domain,
and the components are not known until the pass is over. So it keeps some samples.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._engine.source import Source, usable
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import KernelOperator
from xsbss._indexing import spread_over
from xsbss._typing import Bools, Floats, Ints

#: One sample in so many is an anchor, which costs a few percent of a fit. The least and
#: the most give the variance of a kernel's sum to some 4% and 1.5%.
_EVERY, _LEAST_ANCHORS, _MOST_ANCHORS = 256, 1024, 8192
#: Many kernels and variables have fewer, so that the sample keeps to 32 MB.
_VALUES = 2**22
#: Places at which replicates are compared, and the most replicates. Among more, what
#: their mean does to each is under 2%.
_PLACES, _REPLICATES = 512, 64


class Picked(NamedTuple):
    """What one chunk holds of the sample."""

    points: Ints
    #: ``(variable, point)``.
    values: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class PairSample:
    """Samples ``(variable, ...)``, which are NaN where they are missing."""

    #: Spread evenly over the domain, and their weights.
    anchors: Floats
    weights: Floats
    #: ``(variable, kernel, anchor)``: a partner of each under each kernel.
    partners: Floats
    #: ``(kernel, anchor)``: the part of ``Σ f² wᵢ wⱼ`` that each pair stands for.
    masses: Floats
    #: ``(variable, replicate, place)``, and how many replicates there are in all.
    replicates: Floats
    n_replicates: int

    def of_kernels(self, kept: Bools) -> PairSample:
        """Return the sample of some of the kernels."""
        partners, masses = self.partners[:, kept], self.masses[kept]
        others = self.replicates, self.n_replicates
        return PairSample(self.anchors, self.weights, partners, masses, *others)


@dataclass(frozen=True, eq=False)
class PairPlan:
    """Where the samples lie, whatever the chunks are. Call it on a chunk to read them."""

    #: ``(dimension, point)``: the anchors, each kernel's partners, then the places.
    at: Ints
    #: ``(kernel, anchor)``: as in :class:`PairSample`, but without the weights.
    masses: Floats
    shape: tuple[int, ...]

    @classmethod
    def of(cls, source: Source, operators: Sequence[KernelOperator]) -> PairPlan:
        """Choose the samples."""
        rng, shape = np.random.default_rng(0), source.shape
        count = np.clip(math.prod(shape) // _EVERY, _LEAST_ANCHORS, _MOST_ANCHORS)
        room = math.ceil(_VALUES / (len(source.values) * (1 + len(operators))))
        anchors = _stratified(shape, min(int(count), room), rng)
        draws = rng.random((2, anchors.shape[1]))
        pairs = [_partners(source, f, anchors, draws) for f in operators]
        at = [anchors, *(partners for partners, _ in pairs)]
        if shape[0] > 1:
            replicates = spread_over(shape[0], _REPLICATES)
            room = _VALUES // (len(source.values) * len(replicates))
            places = _stratified(shape[1:], min(_PLACES, room), rng)
            at += [np.insert(places, 0, replicate, axis=0) for replicate in replicates]
        masses = np.reshape([mass for _, mass in pairs], (len(pairs), anchors.shape[1]))
        return cls(np.hstack(at), masses, shape)

    def __call__(self, with_halo: HaloChunk) -> list[Picked]:
        chunk, points = with_halo.core, np.arange(self.at.shape[1])
        for dim, held in enumerate(chunk.index):
            if len(held) < self.shape[dim]:
                along = self.at[dim, points]
                points = points[(along >= held[0]) & (along <= held[-1])]
        pairs = zip(self.at, chunk.index, strict=True)
        within = tuple(along[points] - held[0] for along, held in pairs)
        weights: Floats = np.ones(len(points))
        if chunk.weights is not None:
            weights = usable(np.broadcast_to(chunk.weights, chunk.shape)[within])
        return [Picked(points, chunk.samples_at(within), weights)]

    def sample(self, parts: Sequence[Picked]) -> PairSample:
        """Put together what all the chunks gave."""
        (kernels, n), p, size = self.masses.shape, len(parts[0].values), len(self.at[0])
        values, weights = np.empty((p, size)), np.empty(size)
        for part in parts:
            values[:, part.points], weights[part.points] = part.values, part.weights
        end = (1 + kernels) * n
        masses = self.masses * weights[:n] * weights[n:end].reshape(kernels, n)
        partners = values[:, n:end].reshape(p, kernels, n)
        count = len(spread_over(self.shape[0], _REPLICATES))
        replicates = values[:, end:].reshape(p, count, (size - end) // count)
        anchors = values[:, :n], weights[:n]
        return PairSample(*anchors, partners, masses, replicates, self.shape[0])


def _stratified(shape: Sequence[int], most: int, rng: np.random.Generator) -> Ints:
    """Return ``(dimension, point)``: one point in each of so many equal runs of an array."""
    size = math.prod(shape)
    count = min(size, most)
    edges = (np.arange(count + 1) * (size / count)).astype(np.int64)
    flat = edges[:-1] + (rng.random(count) * np.diff(edges)).astype(np.int64)
    return np.array(np.unravel_index(flat, shape))


def _partners(
    source: Source, kernel: KernelOperator, anchors: Ints, draws: Floats
) -> tuple[Ints, Floats]:
    """Draw a partner for each anchor, and say how much of ``Σ f²`` the pair stands for."""
    folded = kernel.folded()  # So that a pair is not drawn from both its ends.
    ways = [
        (term, *lag) for term in folded.squared or folded.terms for lag in term.lags
    ]
    partners, masses = anchors.copy(), np.zeros(anchors.shape[1])
    chosen = (draws[0] * len(ways)).astype(np.int64)
    for way in np.unique(chosen) if ways else ():
        (term, lag, weight), own = ways[way], np.flatnonzero(chosen == way)
        if not term.operator.is_empty:
            times = source.time.find(source.time.positions[anchors[TIME, own]] + lag)
            sites, mass = term.operator.partners(
                anchors[TIME + 1 :, own], draws[1, own]
            )
            partners[TIME, own], partners[TIME + 1 :, own] = times, sites
            masses[own] = len(ways) * term.scale * weight * mass
    found = (partners >= 0).all(axis=0)
    return np.where(found, partners, anchors), masses * found

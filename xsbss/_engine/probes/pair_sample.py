"""A fixed sample of each kernel's pairs, to measure how uneven the white noise is.

Sums of products cannot show how the components' variances are spread over the domain,
and the components are not known until the pass is over. So the pass keeps some samples
(docs/methods.md, "Uneven noise"). The *anchors* are spread evenly over the domain, and
each has one *partner* for each kernel, drawn from its neighbours. To compare the
replicates, some *places*, each a time and a site, are also read in many replicates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xsbss._engine.source import Source, usable
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._geometry.operator import KernelOperator
from xsbss._indexing import spread_over
from xsbss._typing import Bools, Floats, Ints

#: One sample in ``_EVERY`` is an anchor, which costs a few percent of a fit. The least
#: and the most anchors give the variance of a kernel's sum to about 4% and 1.5%.
_EVERY, _LEAST_ANCHORS, _MOST_ANCHORS = 256, 1024, 8192
#: The most values in the sample, 32 MB. With many kernels and variables, this limits
#: the number of anchors.
_VALUES = 2**22
#: The most places at which replicates are compared, and the most replicates. With more
#: replicates, subtracting their mean affects each by under 2%.
_PLACES, _REPLICATES = 512, 64


class Picked(NamedTuple):
    """The points of a ``PairPlan`` that lie in one chunk."""

    #: ``(point,)``: the points' indices in the plan.
    points: Ints
    #: ``(variable, point)``: the samples, less the baseline.
    values: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class PairSample:
    """The samples at the anchors, their partners and the places; NaN where missing."""

    #: ``(variable, anchor)``: the anchors' samples. Their weights are ``(anchor,)``.
    anchors: Floats
    weights: Floats
    #: ``(variable, kernel, anchor)``: the sample at each anchor's partner under each
    #: kernel.
    partners: Floats
    #: ``(kernel, anchor)``: the part of ``Σ f² wᵢ wⱼ`` that each pair stands for; 0 if
    #: the anchor has no partner.
    masses: Floats
    #: ``(variable, replicate, place)``: the samples at the places, in the sampled
    #: replicates. With a single replicate there are no places.
    replicates: Floats
    #: The number of replicates in the data, sampled or not.
    n_replicates: int

    def of_kernels(self, kept: Bools) -> Self:
        """Select the pairs of the kernels where the mask ``kept`` is true."""
        return replace(self, partners=self.partners[:, kept], masses=self.masses[kept])


@dataclass(frozen=True, eq=False)
class PairPlan:
    """The points that a ``PairSample`` reads. Call it on a chunk to read that part."""

    #: ``(dimension, point)``: the indices of the anchors, then of each kernel's
    #: partners, then of the places in each sampled replicate.
    at: Ints
    #: ``(kernel, anchor)``: as in :class:`PairSample`, but without the weights.
    masses: Floats
    #: The source's shape.
    shape: tuple[int, ...]

    @classmethod
    def of(cls, source: Source, operators: Sequence[KernelOperator]) -> Self:
        """Draw the anchors, the partners and the places, with a fixed seed."""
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
        """Assemble the sample from the parts that the chunks returned."""
        (kernels, n), p, size = self.masses.shape, len(parts[0].values), len(self.at[0])
        values, weights = np.empty((p, size)), np.empty(size)
        for part in parts:
            values[:, part.points], weights[part.points] = part.values, part.weights
        end = (1 + kernels) * n
        count = len(spread_over(self.shape[0], _REPLICATES))
        return PairSample(
            anchors=values[:, :n],
            weights=weights[:n],
            partners=values[:, n:end].reshape(p, kernels, n),
            masses=self.masses * weights[:n] * weights[n:end].reshape(kernels, n),
            replicates=values[:, end:].reshape(p, count, (size - end) // count),
            n_replicates=self.shape[0],
        )


def _stratified(shape: Sequence[int], most: int, rng: np.random.Generator) -> Ints:
    """Draw a stratified sample of up to ``most`` indices into an array of ``shape``.

    One is drawn from each equal run of the flattened array. The result is
    ``(dimension, point)``.
    """
    size = math.prod(shape)
    count = min(size, most)
    edges = (np.arange(count + 1) * (size / count)).astype(np.int64)
    flat = edges[:-1] + (rng.random(count) * np.diff(edges)).astype(np.int64)
    return np.array(np.unravel_index(flat, shape))


def _partners(
    source: Source, kernel: KernelOperator, anchors: Ints, draws: Floats
) -> tuple[Ints, Floats]:
    """Draw one of each anchor's neighbours under a kernel.

    ``anchors`` is ``(dimension, anchor)``. ``draws``, ``(2, anchor)``, are uniform
    numbers that choose the term and lag, and then the site.

    Return the partners ``(dimension, anchor)``, and the part of ``Σ f²`` that each pair
    stands for, ``(anchor,)``. An anchor without a partner gets itself, and 0.
    """
    folded = kernel.folded()  # Folded, a pair is drawn from one end only.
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

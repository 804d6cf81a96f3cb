"""What ``by`` and ``local`` estimate for each group, once its sums are known."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xsbss._engine.blocks.fixed import clustered_variance
from xsbss._engine.sums import Sums
from xsbss._inference.crosstalk import Crosstalk
from xsbss._inference.refits import Refits
from xsbss._inference.refitting import Refitter
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Floats, Ints

#: A group needs this many samples for each component. With fewer, the correlation of
#: two components would be uncertain by more than 0.2, even for white noise.
SAMPLES_EACH = 10

#: The most values in the sums of all the blocks, 512 MB.
MOST_VALUES = 2**26


class GroupBlocks(NamedTuple):
    """The blocks that make up one group's sums, from which its crosstalk follows."""

    sums: Refitter
    #: ``(2, block)``: two ways to sort them into larger blocks, for ``clustered_variance``.
    clusters: Ints


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each group's mixture. The arrays run over the groups first, and are NaN without a fit."""

    #: ``(group, component, variable)``.
    unmixing: Floats
    #: ``(group, variable, component)``.
    mixing: Floats
    correlation: Floats
    #: ``(group, variable)``.
    center: Floats
    #: ``(group, component, component)``; also NaN if the group has too few blocks.
    crosstalk: Floats
    #: ``(group, component)``: each component's correlation with the pooled one.
    agreement: Floats
    #: ``(group, component, component)``: the pooled components' correlations within the
    #: group, with 0 on the diagonal.
    residual: Floats
    #: ``(group,)``: the number of complete samples, and their total weight.
    n_samples: Ints
    weight: Floats

    @classmethod
    def of(
        cls,
        pooled: Solution,
        own: Sums,
        refits: Refits,
        matchings: Floats,
        blocks: Iterable[GroupBlocks],
    ) -> Self:
        """Line the refits up by their ``matchings``, and compare them with the pooled fit.

        ``own`` holds each group's sums, and ``blocks`` has an item for each sound group.
        """
        shares = [_crosstalk(refits[i], x) for i, x in enumerate(blocks)]
        order = np.abs(matchings)
        refits = refits.permuted(matchings)
        solutions = refits.solutions
        return cls(
            unmixing=refits.spread(solutions.unmixing),
            mixing=refits.spread(solutions.mixing),
            correlation=refits.spread(solutions.correlation),
            center=refits.spread(refits.centers),
            crosstalk=refits.spread(order @ np.reshape(shares, order.shape) @ order.mT),
            agreement=refits.spread(refits.agreement(pooled.unmixing)),
            residual=refits.spread(_residual(pooled, own[refits.sound])),
            n_samples=np.rint(own.count).astype(np.int64),
            weight=own.weight,
        )


def _crosstalk(fit: Solution, blocks: GroupBlocks) -> Floats:
    """Return one group's crosstalk, ``(component, component)``; NaN if its blocks are few."""
    small, rank = blocks.sums, len(fit.unmixing)
    shares, further = small.shares(fit, small.sums.total())
    errors = small.method.errors(shares, further, small.fixed, slice(None))
    errors = errors * small.method.slackness(fit)
    variances = clustered_variance(blocks.clusters, small.sums.weight, errors)
    if variances is None:
        return np.full((rank, rank), np.nan)
    return Crosstalk.of(variances, np.ones(rank, dtype=bool)).shares


def _residual(pooled: Solution, groups: Sums) -> Floats:
    """Return the pooled components' correlations in each group, about the group's mean."""
    products = groups.centred()[:, 0, :-1, :-1]
    rows = with_unit_variance(pooled.unmixing, products)
    correlations = np.clip(rows @ products @ rows.mT, -1, 1)
    correlations *= 1 - np.eye(len(pooled.unmixing))
    # Two samples correlate by 1 or -1, whatever their values.
    return np.where((groups.count > 2)[:, None, None], correlations, np.nan)

"""How much of each component sampling error has brought in from the others.

The formulas are in docs/methods.md, "Crosstalk".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.special

from xsbss._geometry.metric import self_weight
from xsbss._inference.noise_variance import pair_scores
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats

#: A component with more crosstalk than this counts as mixed. That is little harm in
#: itself, but two fields that are wholly alike seldom show less.
MIXED = 0.02

#: Of what a component holds, a share is among the main ones if it is at least this much of
#: the largest. On real data, all the shares above ``MIXED`` would link every component.
_MAIN = 1 / 3
#: So is any share above this.
_LARGE = 0.05


@dataclass(frozen=True, eq=False)
class Crosstalk:
    """The shares of each component's variance that belong to the others."""

    #: ``(component, other)``.
    shares: Floats
    #: Which components are clearly not white noise.
    structured: Bools

    @classmethod
    def of(cls, variances: Floats, structured: Bools) -> Crosstalk:
        """Turn the variances of first-order errors, which have no bound, into shares."""
        # A lone pair gets v / (1 + 2v), and each of m fields that are alike 1 / m.
        odds = (1 - np.eye(len(variances))) * variances / (1 + variances)
        return cls(odds / (1 + odds.sum(axis=1, keepdims=True)), structured)

    @property
    def totals(self) -> Floats:
        """Each component's share from all the others."""
        return np.asarray(self.shares.sum(axis=1))

    @property
    def mixed(self) -> Bools:
        """Which components hold too much of the others."""
        return self.totals > MIXED

    def groups(self) -> list[list[int]]:
        """Return the places of components with structure that are mixed with each other."""
        largest = self.shares.max(axis=1)
        main = self.shares >= _MAIN * np.maximum(largest, largest[:, None])
        main |= self.shares > _LARGE
        links = main & main.T & self.structured & self.structured[:, None]
        groups: list[set[int]] = []
        for i in np.flatnonzero(self.mixed & links.any(axis=1)).tolist():
            own = {i, *np.flatnonzero(links[i]).tolist()}
            joined = own.union(*(group for group in groups if group & own))
            groups = [*(group for group in groups if not group & own), joined]
        return sorted(map(sorted, groups))

    def others(self) -> dict[int, int]:
        """Return the mixed ones with structure that are in no group, and their main sources."""
        alone = self.mixed & self.structured
        alone[[i for group in self.groups() for i in group]] = False
        return {i: int(self.shares[i].argmax()) for i in np.flatnonzero(alone).tolist()}


def has_structure(first: FirstPass, fit: Solution, factors: Floats) -> Bools:
    """Return which components differ from white noise beyond any doubt.

    ``factors`` are those of ``variance_factors``.
    """
    problem, sums, maybe_centred = first.problem, first.sums, first.maybe_centred
    itself = np.array([self_weight(parts) for parts in problem.parts]) * sums.weight
    if problem.scatter.differences:  # Its sums do not say what white noise would give.
        scores = pair_scores(first.pair_sample, fit) * (itself == 0)
        maybe_centred |= problem.source.baseline is not None
    else:
        # Each eigenvalue as a sum over distinct pairs, over that sum's error for noise.
        totals = (
            fit.eigenvalues.T * problem.scatter.divisors(sums) - itself - first.bias
        )
        scores = totals / np.sqrt(2 * sums.norms * factors)
    if maybe_centred:  # That correlates white noise too, but only negatively.
        scores = np.maximum(scores, 0)
    # Noise must never count as structure, though the rotation picks the best of it
    # from `rank` dimensions: hence the tiny level, and the allowance for each.
    bound = scipy.special.chdtri(len(problem.kernels), 1e-6) + 8 * problem.rank
    return np.asarray((scores**2).sum(axis=1) > bound)

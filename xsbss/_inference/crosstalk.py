"""The crosstalk: the share of a component that sampling error brings in from another.

The formulas are in docs/methods.md, "Crosstalk".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xsbss._inference.noise_variance import pair_scores
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.solution import Solution
from xsbss._typing import Bools, Floats

#: A component with more crosstalk than this counts as mixed. So much does little harm
#: in itself, but two fields that the kernels cannot tell apart seldom show less.
MIXED = 0.02

#: One component is a *main source* of another if its share there is at least this
#: fraction of the largest share that either of them holds. The bound is relative
#: because, on real data, the shares above ``MIXED`` would link all the components.
_MAIN = 1 / 3
#: A share above this makes a main source, however large the other shares are.
_LARGE = 0.05


@dataclass(frozen=True, eq=False)
class Crosstalk:
    """The shares of each component's variance that belong to the others."""

    #: ``(component, other)``: the share of the component's variance that comes from the
    #: other. The diagonal is 0.
    shares: Floats
    #: ``(component,)``: which components are *structured*, that is, clearly not white
    #: noise.
    structured: Bools

    @classmethod
    def of(cls, variances: Floats, structured: Bools) -> Crosstalk:
        """Turn the variances of the first-order errors, ``(component, other)``, into shares.

        The variances have no upper bound, but a component's shares add up to less than 1.
        """
        # A lone pair with variance v gets v / (1 + 2v). Among m fields that cannot be
        # told apart, each share tends to 1 / m.
        odds = (1 - np.eye(len(variances))) * variances / (1 + variances)
        return cls(odds / (1 + odds.sum(axis=1, keepdims=True)), structured)

    @property
    def totals(self) -> Floats:
        """``(component,)``: the share of its variance that comes from all the others."""
        return np.asarray(self.shares.sum(axis=1))

    @property
    def mixed(self) -> Bools:
        """``(component,)``: whether its total crosstalk exceeds ``MIXED``."""
        return self.totals > MIXED

    def groups(self) -> list[list[int]]:
        """Return the groups of structured components that are mixed with each other.

        Two components are linked if each is a main source of the other. Every mixed
        component forms a group with those linked to it, and groups that overlap are
        merged. Components are given by their indices, from 0.
        """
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
        """Map each mixed, structured component that is in no group to its largest source."""
        alone = self.mixed & self.structured
        alone[[i for group in self.groups() for i in group]] = False
        return {i: int(self.shares[i].argmax()) for i in np.flatnonzero(alone).tolist()}


def has_structure(first: FirstPass, fit: Solution, factors: Floats) -> Bools:
    """Return ``(component,)``: which components differ from white noise beyond doubt.

    ``factors``, ``(q, kernel)``, allow for uneven white noise; they come from
    :func:`variance_factors`.
    """
    problem, sums, maybe_centred = first.problem, first.sums, first.maybe_centred
    itself = problem.self_weights * sums.weight
    if problem.scatter.differences:
        # Sums of differences do not show what white noise would give, so use the fixed
        # sample of pairs.
        scores = pair_scores(first.pair_sample, fit) * (itself == 0)
        maybe_centred |= problem.source.baseline is not None
    else:
        # Write each eigenvalue as a sum over pairs of distinct samples, and divide by
        # the standard error that this sum has for white noise.
        totals = (
            fit.eigenvalues.T * problem.scatter.divisors(sums) - itself - first.bias
        )
        if first.recovered is not None:
            factors = factors * first.recovered.inflation(fit.unmixing)
        scores = totals / np.sqrt(2 * sums.norms * factors)
    if maybe_centred:  # Centring each site correlates white noise, but only negatively.
        scores = np.maximum(scores, 0)
    # White noise must never count as structure, although the rotation picks its most
    # structured direction among `rank` dimensions. Hence the tiny significance level,
    # and the allowance for each dimension.
    bound = scipy.special.chdtri(len(problem.kernels), 1e-6) + 8 * problem.rank
    return np.asarray((scores**2).sum(axis=1) > bound)

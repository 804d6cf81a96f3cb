"""The interface of spatial operators, and kernels written in terms of them.

``axis.py`` defines *window*, *core* and *margin*.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xsbss._geometry.axis import Box, Need, Window, window_shape
from xsbss._indexing import low_discrepancy
from xsbss._typing import Floats, Ints

#: A function from values ``(row, time, *window)`` to neighbour sums
#: ``(row, time, *core)``. The result may be a view of the argument.
Summer: TypeAlias = Callable[[Floats], Floats]


class Operator(ABC):
    """A weighted sum over each site's neighbours, the same at every time."""

    #: The weight of a site with itself.
    diagonal: float
    #: True if the operator is known to pair no sites.
    is_empty = False
    #: The factor by which this operator's windows should exceed the size that fits the
    #: cache.
    window_scale = 1

    @abstractmethod
    def needs(self, core: Box) -> tuple[Need, ...]:
        """Return, for each space axis, the halo that the sums around ``core`` read."""

    @abstractmethod
    def bind(self, window: Window, reuse: bool) -> Summer:
        """Return a function that sums in a window, which must hold what :meth:`needs` asks.

        With ``reuse``, each result may overwrite the previous one. That saves time on
        dask's workers, whose allocator returns freed memory to the system at once.
        """

    @abstractmethod
    def partners(self, sites: Ints, draws: Floats) -> tuple[Ints, Floats]:
        """Pick a random neighbour of each site, for estimating sums from sampled pairs.

        ``sites`` holds indices ``(axis, site)``, and ``draws``, ``(site,)``, are
        uniform on [0, 1). Return the neighbours ``(axis, site)``, with a -1 where there
        is none, and ``(site,)``: each pair's weight times the number of candidates that
        it was picked from.
        """

    @abstractmethod
    def n_candidates(self, sites: Ints) -> Ints:
        """Return the number of candidates from which :meth:`partners` picks, ``(site,)``."""

    def listed(self, window: Window, slots: Ints, most: int) -> tuple[Ints, Floats]:
        """List the neighbours of the sites in some ``slots`` of a flattened window's core.

        Return the neighbours' slots and the pairs' weights, each ``(partner, site)`` and
        padded with weight 0. A site with over ``most`` candidates gets a fixed sample of
        them, whose weights stand for all.
        """
        shape = window_shape(window)
        along = zip(window, np.unravel_index(slots, shape), strict=True)
        sites = np.array([span.index[i] for span, i in along])
        counts = np.clip(self.n_candidates(sites), 1, most)
        numbers = np.ravel_multi_index(tuple(sites), [x.axis_size for x in window])
        start = 0.01 + 0.98 * low_discrepancy(numbers)
        ranks = np.arange(counts.max())[:, None]
        draws = (ranks % counts + start) / counts
        found, weights = self.partners(np.tile(sites, len(ranks)), draws.ravel())
        used = (found >= 0).all(axis=0).reshape(draws.shape) & (ranks < counts)
        at = [span.slots(x) for span, x in zip(window, found, strict=True)]
        partners = np.ravel_multi_index(at, shape).reshape(draws.shape)
        return partners, weights.reshape(draws.shape) / counts * used

    def half(self) -> Operator | None:
        """Return a cheaper H with ``H + Hᵀ`` equal to this operator, if there is one."""
        return None


@dataclass(frozen=True, eq=False)
class Term:
    """One summand of a kernel: ``scale`` times an operator, on a weighted sum of lags."""

    operator: Operator
    #: Pairs of a signed lag and its weight.
    lags: tuple[tuple[int, float], ...] = ((0, 1.0),)
    scale: float = 1.0

    def folded(self) -> Term:
        """Return a term that visits each pair in one direction only, at twice the weight.

        Its sums equal this term's once they are symmetrised. A term that cannot be made
        cheaper is returned as it is.
        """
        if any(lag for lag, _ in self.lags):
            past = tuple((k, w if k else w / 2) for k, w in self.lags if k <= 0)
            return Term(self.operator, past, 2 * self.scale)
        half = self.operator.half()
        return self if half is None else Term(half, self.lags, 2 * self.scale)


#: A kernel on a geometry is a sum of terms.
Terms: TypeAlias = tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class KernelOperator:
    """A kernel f on a particular geometry, as the terms of f and of f²."""

    terms: Terms
    #: The terms of f², or None if all the weights are 0 or 1, so that f² is f.
    squared: Terms | None = None

    def folded(self) -> KernelOperator:
        """Fold every term. The result is cheaper, but only right for symmetrised sums."""
        squared = self.squared and tuple(term.folded() for term in self.squared)
        return KernelOperator(tuple(term.folded() for term in self.terms), squared)


def terms_of(operators: Iterable[KernelOperator]) -> Terms:
    """Return all the terms of the given kernels and of their squares."""
    return tuple(term for f in operators for term in f.terms + (f.squared or ()))

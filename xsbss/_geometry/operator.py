"""The interface of spatial operators, and kernels written in terms of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

from xsbss._geometry.axis import Box, Need, Window
from xsbss._typing import Floats, Ints

#: Maps values ``(row, time, *window)`` to neighbour sums ``(row, time, *core)``.
#: The result may be a view of the argument.
Summer: TypeAlias = Callable[[Floats], Floats]


class Operator(ABC):
    """A weighted sum over each site's neighbours, the same at every time."""

    #: The weight of a site with itself.
    diagonal: float
    #: True if it is known to pair no sites.
    is_empty = False
    #: How much larger than the cache's worth a window should be.
    window_scale = 1

    @abstractmethod
    def needs(self, core: Box) -> tuple[Need, ...]:
        """Say, axis by axis, what must be at hand to sum around ``core``."""

    @abstractmethod
    def bind(self, window: Window, reuse: bool) -> Summer:
        """Prepare to sum in a window that holds what :meth:`needs` asked for.

        With ``reuse``, each result may overwrite the last. That matters on dask's
        workers, whose allocator returns freed memory to the system at once.
        """

    @abstractmethod
    def partners(self, sites: Ints, draws: Floats) -> tuple[Ints, Floats]:
        """Pick a neighbour of each site ``(axis, site)``, by a number from 0 to 1.

        Return the neighbours, with -1 for none, and each one's weight times the number
        that it was picked from.
        """

    def half(self) -> Operator | None:
        """Return a cheaper H with ``H + Hᵀ`` equal to this operator, if there is one."""
        return None


@dataclass(frozen=True, eq=False)
class Term:
    """``scale`` times an operator applied to a weighted sum of shifted times."""

    operator: Operator
    #: Pairs of a signed lag and its weight.
    lags: tuple[tuple[int, float], ...] = ((0, 1.0),)
    scale: float = 1.0

    def folded(self) -> Term:
        """Return a term that visits each pair once and has the same symmetric part."""
        if any(lag for lag, _ in self.lags):
            past = tuple((k, w if k else w / 2) for k, w in self.lags if k <= 0)
            return Term(self.operator, past, 2 * self.scale)
        half = self.operator.half()
        return self if half is None else Term(half, self.lags, 2 * self.scale)


#: A kernel on a geometry is a sum of terms.
Terms: TypeAlias = tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class KernelOperator:
    """A kernel f laid on a geometry."""

    terms: Terms
    #: The terms of f², or None where that is f again.
    squared: Terms | None = None

    def folded(self) -> KernelOperator:
        """Return the cheaper form that serves for symmetrised sums over all pairs."""
        squared = self.squared and tuple(term.folded() for term in self.squared)
        return KernelOperator(tuple(term.folded() for term in self.terms), squared)


def terms_of(operators: Iterable[KernelOperator]) -> Terms:
    """Return all that some kernels, and their squares, sum over."""
    return tuple(term for f in operators for term in f.terms + (f.squared or ()))

"""Fits of several parts of the data, and how their components match a pooled fit's."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from xsbss._inference.refitting import Refitter
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Bools, Floats


@dataclass(frozen=True, eq=False)
class Refits:
    """A solution for each part that could be separated, or is *sound*."""

    #: A batch, with one solution for each sound part.
    solutions: Solution
    #: ``(sound part, variable)``: the parts' own means.
    centers: Floats
    #: ``(part,)``: which parts are sound.
    sound: Bools

    @classmethod
    def of(
        cls, parts: Refitter, least: Floats | float = 0, starts: Floats | None = None
    ) -> Self:
        """Separate each block of ``parts`` that has at least ``least`` samples.

        ``starts`` is as in ``Refitter.separated``; a part whose start is NaN is left out.
        """
        sound = parts.sums.count >= least
        if starts is not None:
            sound &= np.isfinite(starts[:, 0, 0])
            starts = starts[sound]
        solutions, sound[sound] = parts[sound].separated(starts)
        return cls(solutions, parts.sums.mean[sound], sound)

    def __len__(self) -> int:
        return len(self.centers)

    def __getitem__(self, index: int) -> Solution:
        """Return the solution of one sound part, about the part's own mean."""
        every = self.solutions
        return Solution(
            every.unmixing[index],
            self.centers[index],
            every.covariance[index],
            every.diagonalised[index],
        )

    def matching(self, index: int, *others: tuple[Floats, float]) -> Floats:
        """Return the signed permutation that lines a sound part's components up with others.

        Each of ``others`` is an unmixing matrix, ``(component, variable)``, and its weight.
        The components are correlated on the part's own samples, since a field that is absent
        from the part could enter the part's unmixing matrix with any weight.
        """
        own = self[index]
        rows = with_unit_variance(np.array([x for x, _ in others]), own.covariance)
        ours = with_unit_variance(own.unmixing, own.covariance)
        correlations, weights = rows @ own.covariance @ ours.T, [x for _, x in others]
        squares = np.tensordot(weights, correlations**2, 1)
        pairs = scipy.optimize.linear_sum_assignment(squares, maximize=True)
        signs = np.where(np.tensordot(weights, correlations, 1)[pairs] < 0, -1.0, 1.0)
        return np.asarray(signs[:, None] * np.eye(len(signs))[pairs[1]])

    def matchings(self, unmixing: Floats) -> Floats:
        """Return each :meth:`matching`, as ``(sound part, component, component)``."""
        found = [self.matching(i, (unmixing, 1)) for i in range(len(self))]
        return np.reshape(found, (len(self), len(unmixing), len(unmixing)))

    def permuted(self, matchings: Floats) -> Self:
        """Reorder and flip each part's components by its signed permutation."""
        return replace(self, solutions=self.solutions.mixed(matchings))

    def agreement(self, unmixing: Floats) -> Floats:
        """Correlate each component with that of ``unmixing``, on its part's own samples.

        The result is ``(sound part, component)``.
        """
        covariance = self.solutions.covariance
        ours = with_unit_variance(self.solutions.unmixing, covariance)
        theirs = with_unit_variance(unmixing, covariance)
        return np.asarray(np.clip((ours @ covariance * theirs).sum(axis=-1), -1, 1))

    def spread(self, values: Floats) -> Floats:
        """Turn ``(sound part, ...)`` into ``(part, ...)``, with NaN for the other parts."""
        every = np.full((len(self.sound), *values.shape[1:]), np.nan)
        every[self.sound] = values
        return every

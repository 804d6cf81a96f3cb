"""Simple kriging of many points at once, each from its own few neighbours.

K is the covariance matrix of a point's members, k their covariances with the point, and
z their values. The points lie along the last axis of every array, so that each step of
the Cholesky factorisation serves them all. LAPACK would take the small systems one by
one, at several times the cost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xsbss._geostat.nested import NestedCovariance, Structure
from xsbss._geostat.search.domain import Points
from xsbss._geostat.search.neighbourhoods import DistinctPairs, Neighbourhoods, pairing
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Bools, Floats, Ints

#: The number of points that are solved together: enough to outweigh the overhead of
#: NumPy's calls, while their Cholesky factors take only 4 MB.
BATCH = 768
#: The number of points whose neighbours are found together.
_SEARCHED = 4 * BATCH


class Kriged(NamedTuple):
    """The result of kriging a field of mean 0 and variance 1. Each array is ``(point,)``."""

    mean: Floats
    variance: Floats
    #: ``zᵀ K⁻¹ z``, which is large where the field is rougher than its covariance says.
    misfit: Floats
    #: The number of members present, which is the expected value of ``misfit``.
    members: Floats


class Cokriged(NamedTuple):
    """The fields at some points, given the members' observed values."""

    #: Each of its arrays is ``(field, point)``.
    kriged: Kriged
    #: ``(point, field, field)``: the part of the errors' covariance that comes
    #: from the unknowns. ``kriged.variance`` includes its diagonal. None without unknowns.
    coupling: Floats | None

    @classmethod
    def joined(cls, parts: Sequence[Cokriged]) -> Cokriged:
        """Concatenate along the points."""
        none = (np.zeros((*x.kriged.mean.T.shape, len(x.kriged.mean))) for x in parts)
        pairs = zip((x.coupling for x in parts), none, strict=True)
        return cls(
            Kriged(*np.concatenate([x.kriged for x in parts], axis=-1)),
            np.concatenate([zeros if x is None else x for x, zeros in pairs]),
        )

    def covariance(self, correlation: Floats | None = None) -> Floats:
        """Return the errors' covariance, ``(field, field, point)``.

        ``correlation``, which broadcasts to that shape, is the correlation of the errors from
        complete members. By default they have none.
        """
        variance = self.kriged.variance
        if self.coupling is not None:
            variance = variance - np.einsum("pcc->cp", self.coupling)
        roots = np.sqrt(np.maximum(variance, 0))
        found: Floats = roots[:, None] * roots
        found *= np.eye(len(roots))[..., None] if correlation is None else correlation
        if self.coupling is not None:
            found += self.coupling.T
        return found


def searched(
    search: Search, points: Points, entries: Ints | None = None
) -> Iterator[tuple[slice, Neighbourhoods]]:
    """Yield each batch of the points, as a slice, together with its neighbourhoods."""
    for start in range(0, len(points.times), _SEARCHED):
        some = slice(start, start + _SEARCHED)
        found = search(points.some(some), None if entries is None else entries[some])
        yield some, found


def kriged(covariances: Floats, around: Neighbourhoods, values: Floats) -> Kriged:
    """Krige one field from its ``values``, ``(member, point)``; see :func:`factor`."""
    lower = factor(covariances, around, values[None])
    misfit = np.einsum("kp,kp->p", lower[-1], lower[-1])
    return Kriged(*moments(lower), misfit, around.present.sum(axis=0))


def batches(found: Neighbourhoods) -> list[tuple[slice, Neighbourhoods]]:
    """Cut neighbourhoods into contiguous batches; return each with its slice of the points."""
    count = found.present.shape[1]
    parts = (slice(i, min(i + BATCH, count)) for i in range(0, count, BATCH))
    return [(part, found.some(part)) for part in parts]


def term(structure: Structure, pairs: DistinctPairs) -> Floats:
    """Return one structure's term of the covariance, for each distinct pair: ``(pair,)``."""
    share, space, time = structure
    product = np.full(len(pairs.lag), share)
    if space:
        product *= space(pairs.distances).take(pairs.distance)
    if time:
        product *= time(pairs.lags).take(pairs.lag)
    return product


def total(covariance: NestedCovariance, pairs: DistinctPairs) -> Floats:
    """Return the covariance of each distinct pair of different samples: ``(pair,)``."""
    terms = (term(structure, pairs) for structure in covariance.structures)
    return sum(terms, np.zeros(len(pairs.lag)))


def factor(
    covariances: Floats,
    around: Neighbourhoods,
    rows: Floats,
    present: Bools | None = None,
) -> Floats:
    """Return the Cholesky factor L of K, and then more rows: ``(row, member, point)``.

    ``covariances`` is ``(pair,)``, for the distinct pairs. The extra rows are ``L⁻¹ k``, and
    then ``L⁻¹ z`` for each z in ``rows``, ``(row, member, point)``. An absent member's
    column is 0, and the entries above the diagonal are left uninitialised.
    ``present`` takes the place of the neighbourhoods' own mask.
    """
    kind, size = pairing(around.design).kind, rows.shape[1]
    present = around.present if present is None else present
    covariances = covariances.take(around.pairs.entries)
    lower = np.empty((size + 1 + len(rows), *rows.shape[1:]))
    for j in range(size):
        column = np.einsum("ikp,kp->ip", lower[j:, :j], lower[j, :j])
        column[0] -= 1
        column[1 : -len(rows)] -= covariances.take(kind[j + 1 :, j], axis=0)
        column[-len(rows) :] -= rows[:, j]
        scale = present[j] / -np.sqrt(-column[0])
        np.multiply(column, scale, out=lower[j:, j])
    return lower


def moments(lower: Floats) -> tuple[Floats, Floats]:
    """Return the mean ``kᵀ K⁻¹ z`` and variance ``1 - kᵀ K⁻¹ k``, from a factor with one z."""
    explained, mean = np.einsum("kp,ikp->ip", lower[-2], lower[-2:])
    return mean, 1 - explained


def back_substituted(lower: Floats, rows: Floats) -> Floats:
    """Return ``L⁻ᵀ x`` for each x in ``rows``, ``(row, member, point)``; see :func:`factor`."""
    solved, size = rows.copy(), lower.shape[1]
    for j in reversed(range(size)):
        solved[:, j] -= np.einsum(
            "kp,ikp->ip", lower[j + 1 : size, j], solved[:, j + 1 :]
        )
        solved[:, j] /= np.where(lower[j, j] > 0, lower[j, j], 1)
    return solved

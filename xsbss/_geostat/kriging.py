"""Simple kriging of many points at once, each from its own few neighbours.

K is the covariance matrix of a point's members, k their covariances with the point, and
z their values. The points lie along the last axis of every array, so that each step of
the Cholesky factorisation serves them all. LAPACK would take the small systems one by
one, at several times the cost.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xsbss._geostat.domain import Points
from xsbss._geostat.neighbourhoods import DistinctPairs, Neighbourhoods, pairing
from xsbss._geostat.neighbours import Search
from xsbss._geostat.nested import NestedCovariance, Structure
from xsbss._typing import Floats, Ints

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


def krige(
    covariances: Sequence[NestedCovariance],
    fields: Floats,
    search: Search,
    points: Points,
    entries: Ints | None = None,
) -> list[Kriged]:
    """Krige each of the fields ``(field, time, site)`` at a flat list of points.

    Each field has its own covariance. ``entries`` is as for calling a :class:`Search`.
    """
    found = np.empty((len(fields), len(Kriged._fields), len(points.times)))
    for some, around in searched(search, points, entries):
        for i, covariance in enumerate(covariances):
            found[i, :, some] = kriged(covariance, around, around.values(fields[i]))
    return [Kriged(*x) for x in found]


def searched(
    search: Search, points: Points, entries: Ints | None = None
) -> Iterator[tuple[slice, Neighbourhoods]]:
    """Yield each batch of the points, as a slice, together with its neighbourhoods."""
    for start in range(0, len(points.times), _SEARCHED):
        some = slice(start, start + _SEARCHED)
        found = search(points.some(some), None if entries is None else entries[some])
        for part, around in batches(found):
            yield slice(start + part.start, start + part.stop), around


def kriged(
    covariance: NestedCovariance, around: Neighbourhoods, values: Floats
) -> Kriged:
    """Krige one field in known neighbourhoods, from their ``values``, ``(member, point)``."""
    terms = (term(structure, around.pairs) for structure in covariance.structures)
    lower = factor(sum(terms, np.zeros(len(around.pairs.lag))), around, values)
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


def factor(covariances: Floats, around: Neighbourhoods, values: Floats) -> Floats:
    """Return the Cholesky factor L of K with two more rows: ``(member + 2, member, point)``.

    ``covariances`` is ``(pair,)``, for the distinct pairs, and ``values`` is
    ``(member, point)``. The extra rows are ``L⁻¹ k`` and ``L⁻¹ z``. An absent member's
    column is 0, and the entries above the diagonal are left uninitialised.
    """
    kind, size = pairing(around.design).kind, len(values)
    covariances = covariances.take(around.pairs.entries)
    lower = np.empty((size + 2, size, values.shape[1]))
    for j in range(size):
        column = np.einsum("ikp,kp->ip", lower[j:, :j], lower[j, :j])
        column[0] -= 1
        column[1:-1] -= covariances.take(kind[j + 1 :, j], axis=0)
        column[-1] -= values[j]
        scale = around.present[j] / -np.sqrt(-column[0])
        np.multiply(column, scale, out=lower[j:, j])
    return lower


def moments(lower: Floats) -> tuple[Floats, Floats]:
    """Return the mean ``kᵀ K⁻¹ z`` and variance ``1 - kᵀ K⁻¹ k``, from the :func:`factor`."""
    explained, mean = np.einsum("kp,ikp->ip", lower[-2], lower[-2:])
    return mean, 1 - explained

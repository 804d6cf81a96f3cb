"""Fitting a covariance, by the likelihood of held-out samples given their neighbours.

This is the pseudo-likelihood of Rasmussen and Williams (2006), section 5.4.2.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from xsbss._engine.backend import compiled_loops, or_numpy
from xsbss._geostat.estimation.family import Family, by_parameter
from xsbss._geostat.kriging import back_substituted, factor, moments, term
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.neighbourhoods import Design, Neighbourhoods, pairing
from xsbss._typing import Bools, Floats

#: The standard deviation of a normal prior on the parameters, about their starting
#: values. It settles the parameters that the data leave open.
_PRIOR = 3.0
#: The squared standardised error beyond which a held-out sample counts for less, so that one
#: wild value cannot decide a covariance.
WILD = 25.0


class HeldField(NamedTuple):
    """One field's values at a batch of held-out samples, and in their neighbourhoods."""

    around: Neighbourhoods
    #: ``(member, point)``: which members have a value, and their values z, or 0.
    present: Bools
    values: Floats
    #: ``(point,)``: the held-out values.
    truth: Floats
    #: Whether the work is large enough to repay the compiled loop.
    large: bool = False


class Misfit(NamedTuple):
    """Minus a log likelihood, without its constant terms."""

    value: float
    #: The gradient in a :class:`Family`'s parameters.
    gradient: Floats
    #: On request, the gradient in the log of each of the neighbourhoods' ``distances``.
    by_distance: Floats | None = None


def fit_covariance(family: Family, parts: Sequence[HeldField]) -> NestedCovariance:
    """Fit one field's covariance to some batches of held-out samples."""
    count = sum(len(x.truth) for x in parts)
    return fit_covariances(
        family, 1, lambda x: [misfit(x[0], part) for part in parts], count
    )[0]


def fit_covariances(
    family: Family,
    fields: int,
    misfits: Callable[[list[NestedCovariance]], list[Misfit]],
    count: int,
) -> list[NestedCovariance]:
    """Find the covariances of some ``fields`` that minimise the sum of the ``misfits``."""
    if not len(first := np.tile(family.first, fields)):
        return [family.start] * fields
    found, _ = minimised(
        lambda x: misfits([family(own) for own in x.reshape(fields, -1)]),
        first,
        first,
        np.tile(family.bounds, (fields, 1)),
        count,
    )
    return [family(x) for x in found.reshape(fields, -1)]


def minimised(
    misfits: Callable[[Floats], list[Misfit]],
    start: Floats,
    expected: Floats,
    bounds: Floats,
    count: int,
) -> tuple[Floats, float]:
    """Maximise a likelihood of ``count`` samples, times a weak prior about ``expected``.

    Return the parameters, and the gain in the logarithm since the ``start``.
    """
    values = []

    def objective(parameters: Floats) -> tuple[float, Floats]:
        strayed = (parameters - expected) / _PRIOR
        value, gradient = float(strayed @ strayed / 2), strayed / _PRIOR
        for own in misfits(parameters):
            value, gradient = value + own.value, gradient + own.gradient.ravel()
        values.append(value)
        return value / count, gradient / count

    found = scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-5, "gtol": 1e-3, "maxiter": 60},
    )
    # The data's chunks affect the last digits of a model. Rounding keeps the optimiser
    # from carrying such differences into the covariance.
    return np.round(found.x, 2), values[0] - min(values)


def tamed(squares: Floats, wild: Floats | float = WILD) -> tuple[Floats, Floats]:
    """Return the loss of squared standardised errors, and its slope.

    The loss is the square itself up to ``wild``, and grows only as its logarithm beyond.
    """
    weights = wild / np.maximum(squares, wild)
    return weights * squares - wild * np.log(weights), weights


def misfit(
    covariance: NestedCovariance, part: HeldField, by_distance: bool = False
) -> Misfit:
    """Return minus the log likelihood of one field's held-out values, and its gradients.

    Let a be minus the kriging weights, with a last entry 1 for the point, and b = K⁻¹ z, with
    a last entry 0. A change dC in the joint covariance of the members and the point changes
    the kriging variance by ``aᵀ dC a``, and the mean by ``aᵀ dC b``.
    """
    (variance, squares), by_log, slopes = _compiled(
        covariance, part, by_distance
    ) or _plain(covariance, part, by_distance)
    value = float((np.log(variance) + tamed(squares)[0]).sum() / 2)
    return Misfit(
        value, by_parameter(covariance, by_log), slopes if by_distance else None
    )


def _compiled(
    covariance: NestedCovariance, part: HeldField, by_distance: bool
) -> tuple[Floats, Floats, Floats] | None:
    """Return what :func:`_plain` does, if the compiled loop can and should be used."""
    around, present, values, truth, large = part
    if large and (loops := compiled_loops()):
        with or_numpy():
            found: tuple[Floats, Floats, Floats] | None = loops.misfit(
                *covariance.coefficients,
                pairing(around.design)[2:],
                (around.distances, around.lags),
                *(present, values, truth, WILD, by_distance),
            )
            return found
    return None


def _plain(
    covariance: NestedCovariance, part: HeldField, by_distance: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the variances and squared standardised errors, and what :func:`slopes_of` does."""
    around, present, values, truth, _ = part
    terms = [term(x, around.pairs) for x in covariance.structures]
    lower = factor(sum(terms[1:], terms[0]), around, values[None], present)
    mean, variance = moments(lower)
    squares = (truth - mean) ** 2 / variance
    _, tame = tamed(squares)

    weights, b = back_substituted(lower, lower[-2:])
    a = np.vstack([-weights, np.ones_like(mean)])
    c = a * (1 - tame * squares) / variance / 2
    c[:-1] -= tame * (truth - mean) / variance * b
    found = slopes_of(covariance, around, a[:, None] * c, terms, by_distance)
    return np.array([variance, squares]), *found


def slopes_of(
    covariance: NestedCovariance,
    around: Neighbourhoods,
    slopes: Floats,
    terms: list[Floats] | None = None,
    by_distance: bool = False,
) -> tuple[Floats, Floats]:
    """Turn a gradient in the covariance matrices into gradients in what they are made of.

    ``slopes`` is ``(member, member, point)``, with the point as the last member. ``terms``
    holds each structure's :func:`term`, if the caller has them. The first result is
    what :func:`by_parameter` takes. The second is for the log of each distance, and is
    empty unless ``by_distance``.
    """
    pairs = around.pairs
    terms = terms or [term(x, pairs) for x in covariance.structures]
    slopes = _by_kind(around.design) @ slopes.reshape(-1, slopes.shape[-1])
    by_pair = np.bincount(pairs.entries.ravel(), slopes.ravel(), len(pairs.lag))
    found, in_space = np.zeros((3, len(terms))), np.zeros(len(by_pair))
    for i, (_, space, time) in enumerate(covariance.structures):
        found[0, i] = terms[i] @ by_pair
        if space:
            own = terms[i] * space.log_slope(pairs.distances).take(pairs.distance)
            found[1, i], in_space = own @ by_pair, in_space + own
        if time:
            own = terms[i] * time.log_slope(pairs.lags).take(pairs.lag)
            found[2, i] = own @ by_pair
    if not by_distance:
        return found, np.zeros(0)
    rows = pairing(around.design).distance
    summing = scipy.sparse.csr_array(
        (-np.ones(len(rows)), (rows, np.arange(len(rows)))),
        shape=(len(around.distances), len(rows)),
    )
    return found, summing @ (slopes * in_space.take(pairs.entries))


@cache
def _by_kind(design: Design) -> scipy.sparse.csr_array:
    """Return the matrix ``(kind, member²)`` that sums off-diagonal entries by kind of pair.

    The point counts as a member, as in :func:`pairing`.
    """
    kind = pairing(design).kind
    different = 1 - np.eye(len(kind)).ravel()
    return scipy.sparse.csr_array((different, (kind.ravel(), np.arange(kind.size))))

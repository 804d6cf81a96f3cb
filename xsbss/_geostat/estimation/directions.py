"""Fitting the anisotropy, together with the covariances of a few fields.

Under a map M, a difference Δ between two places has the squared length ``Δᵀ Q Δ``, where
Q = M². So the gradient in the log of each distance gives the gradient in Q.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from xsbss._geostat.estimation.family import Family
from xsbss._geostat.estimation.likelihood import HeldField, Misfit, minimised, misfit
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.anisotropy import Anisotropy
from xsbss._geostat.search.neighbourhoods import differences
from xsbss._typing import Floats

#: The least gain in the log likelihood for which an anisotropy is kept, if each sample is held
#: out once. Independent samples would seldom gain 4 by chance, but these share neighbours.
_EVIDENCE = 12.0


def fit_anisotropy(
    current: Anisotropy,
    family: Family,
    covariances: Sequence[NestedCovariance],
    fields: Sequence[Sequence[HeldField]],
    repeats: float,
) -> Anisotropy | None:
    """Improve on the ``current`` anisotropy; return None if the likelihood gains little.

    ``fields`` holds each field's batches, whose places have the current map applied.
    ``covariances`` were fitted to those batches, which hold each sample ``repeats`` times.
    """
    matrix, generators = current.matrix, np.array(current.generators)
    undo = np.eye(generators.shape[1]) if matrix is None else np.linalg.inv(matrix)
    batches = [_Batch(parts, undo) for parts in zip(*fields, strict=True)]
    own = len(current.parameters)

    def evaluated(parameters: Floats) -> tuple[list[Misfit], Floats]:
        """Return the batches' misfits, and each point's gradient in θ."""
        exponent = 2 * np.tensordot(parameters[:own], generators, 1)
        pairs = [scipy.linalg.expm_frechet(exponent, 2 * x) for x in generators]
        square, slopes = pairs[0][0], np.array([x for _, x in pairs])
        tried = [family(x) for x in parameters[own:].reshape(len(fields), -1)]
        found = [
            x(tried, current.level**2 * square, current.level**2 * slopes)
            for x in batches
        ]
        return [x for x, _ in found], np.hstack([x for _, x in found])

    start = np.concatenate(
        [current.parameters, *map(family.parameters_of, covariances)]
    )
    # A score test (Rao, 1948) costs one evaluation, and spares most isotropic maps the fit.
    # It can miss the strong anisotropy that is usual along a further axis.
    scores = evaluated(start)[1]
    total = scores.sum(axis=1)
    statistic = total @ np.linalg.pinv(scores @ scores.T, 1e-9) @ total
    if statistic < _EVIDENCE and not current.axes:
        return None
    best, gain = minimised(
        lambda x: evaluated(x)[0],
        start,
        np.concatenate([np.zeros(own), *[family.first] * len(fields)]),
        np.vstack([current.bounds, *[family.bounds] * len(fields)]),
        scores.shape[1],
    )
    return (
        replace(current, parameters=best[:own]) if gain > repeats * _EVIDENCE else None
    )


class _Batch:
    """Some held-out samples of all the fields, whose distances can be measured afresh."""

    def __init__(self, parts: Sequence[HeldField], undo: Floats) -> None:
        self._parts, self._upper = parts, np.triu_indices(len(undo))
        steps = differences(np.tensordot(undo, parts[0].around.places, 1))
        #: ``(entry of Q, pair of slots, point)``: what multiplies each entry in ``Δᵀ Q Δ``.
        self._products = np.array(
            [
                steps[i] * steps[j] * (1 + (i != j))
                for i, j in zip(*self._upper, strict=True)
            ]
        )

    def __call__(
        self, covariances: Sequence[NestedCovariance], square: Floats, slopes: Floats
    ) -> tuple[Misfit, Floats]:
        """Return the misfit under Q, and each point's gradient in θ, given Q's ``slopes``."""
        squares = np.maximum(np.tensordot(square[self._upper], self._products, 1), 0)
        around = self._parts[0].around.with_distances(np.sqrt(squares))
        found = [
            misfit(covariance, x._replace(around=around), by_distance=True)
            for covariance, x in zip(covariances, self._parts, strict=True)
        ]
        by_square = sum(np.asarray(x.by_distance) for x in found) / np.where(
            squares > 0, 2 * squares, np.inf
        )
        scores = slopes[:, *self._upper] @ np.einsum(
            "erp,rp->ep", self._products, by_square
        )
        gradient = np.concatenate([scores.sum(axis=1), *(x.gradient for x in found)])
        return Misfit(sum(x.value for x in found), gradient), scores

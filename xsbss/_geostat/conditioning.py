"""From the cokriged fields to the variables, given the values observed at a point.

The errors of all the variables are correlated. So at an incomplete sample, the observed
variables improve the prediction of the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xsbss._geostat.cokriging import Members
from xsbss._geostat.coregionalisation import JITTER, Mixture
from xsbss._geostat.estimation.likelihood import WILD
from xsbss._geostat.kriging import Cokriged, searched
from xsbss._geostat.local_variance import LocalVariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.domain import Points
from xsbss._geostat.search.neighbourhoods import pairing
from xsbss._geostat.search.neighbours import Search
from xsbss._geostat.simulation import Simulation
from xsbss._typing import Array, Floats, Ints

#: A member that lacks a variable counts double if it lies at the point's own site.
_OWN_SITE = 2


class Known(NamedTuple):
    """What is known of the standardised variables at some points: ``(variable, point)``."""

    #: NaN where a value is wanted.
    values: Floats
    #: The variance of each value's own error; None if all are exact.
    noise: Floats | None = None

    def some(self, which: Array | slice) -> Known:
        """Select points."""
        return Known(
            self.values[:, which], None if self.noise is None else self.noise[:, which]
        )


class Estimate(NamedTuple):
    """A prediction of the standardised variables. Each array starts ``(variable, point)``."""

    mean: Floats
    variance: Floats
    #: The variance without the local variance. It depends only on where the
    #: values lie, so it tells which of two neighbourhoods is the better.
    plain: Floats
    #: The number of members that lack the variable; see ``_OWN_SITE``.
    lacking: Floats
    #: ``(variable, point, draw)``: simulated errors, each scaled to variance 1.
    scores: Floats


@dataclass(frozen=True, eq=False)
class KrigingModel:
    """The fields' covariances and their mixture, with two corrections.

    Both corrections are fitted to the held-out samples, and fade to nothing far from the data.
    ``validation/corrections.py`` measures what each is worth.
    """

    mixture: Mixture
    covariances: Sequence[NestedCovariance]
    #: ``(field,)``: the mean share of the variance that kriging explains at the held-out
    #: samples. The corrections apply in full wherever it explains as much.
    explained: Floats
    local: LocalVariance | None = None
    #: ``(field, field)``: the correlation of the errors near the data.
    near: Floats | None = None
    #: Whether the work is large enough to repay the compiled loop.
    large: bool = False
    #: If given, errors are drawn too.
    simulation: Simulation | None = None

    @classmethod
    def of(
        cls,
        covariances: Sequence[NestedCovariance],
        held: Sequence[tuple[Members, Floats]],
    ) -> KrigingModel:
        """Fit the corrections to batches of members, each with its held-out values."""
        mixture, truth = held[0][0].mixture, np.hstack([x for _, x in held])
        found = Cokriged.joined([members.cokriged(covariances) for members, _ in held])
        explained = np.maximum(1 - found.kriged.variance.mean(axis=1), JITTER)
        errors, seen = truth - mixture.mixing @ found.kriged.mean, np.isfinite(truth.T)
        # Each field's standardised error, as far as the held-out values show it.
        rows = mixture.mixing.T @ mixture.precision(found.covariance(), seen)
        shown = np.einsum("pcv,vc->cp", rows, mixture.mixing)
        scores = np.einsum("pcv,vp->cp", rows, np.nan_to_num(errors))
        scores /= np.sqrt(np.where(shown > 0, shown, np.nan))
        if (local := LocalVariance.of(found.kriged, explained, scores)) is not None:
            scores /= np.sqrt(local(found.kriged, explained))
        most = np.sqrt(WILD)
        near = _shrunk_correlation(scores.clip(-most, most)) if seen.all() else None
        return cls(mixture, covariances, explained, local, near, held[0][0].large)

    def __call__(
        self,
        fields: Sequence[Array],
        search: Search,
        points: Points,
        known: Known | None = None,
        entries: Ints | None = None,
    ) -> Estimate:
        """Cokrige the variables at some points, from their ``fields``, each ``(time, site)``.

        ``entries`` is as for calling a :class:`Search`.
        """
        shape = len(fields), len(points.times)
        known = known or Known(np.full(shape, np.nan))
        mean, variance, plain, lacking = np.empty((4, *shape))
        scores = np.empty((*shape, self.simulation.count if self.simulation else 0))
        counts = np.where(pairing(search.design).site[:-1] == 1, _OWN_SITE, 1.0)
        for some, around in searched(search, points, entries):
            values = self.mixture.standardised(around.values(fields))
            lacking[:, some] = counts @ np.isnan(values)
            for own, members in Members.in_batches(
                self.mixture, around, values, self.large
            ):
                at, found = some.start + own, members.cokriged(self.covariances)
                errors = found.covariance(self._correlation(found))
                mean[:, at], variance[:, at], plain[:, at], rows = self._given(
                    found, errors, known.some(at)
                )
                if self.simulation:
                    drawn = self.simulation.errors(
                        self.covariances, members, search, points.some(at)
                    )
                    scores[:, at] = _recoloured(drawn, found.covariance(), errors, rows)
        return Estimate(mean, variance, plain, lacking, scores)

    def _correlation(self, found: Cokriged) -> Floats:
        """Return the correlation of the fields' errors, ``(field, field, point or 1)``."""
        far = self.mixture.correlation[..., None]
        if self.near is None:
            return far
        nearness = (1 - found.kriged.variance).sum(axis=0) / self.explained.sum()
        correlation: Floats = (self.near[..., None] - far) * np.clip(nearness, 0, 1)
        correlation += far
        return correlation

    def _given(
        self, found: Cokriged, errors: Floats, known: Known
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return an :class:`Estimate`'s mean, variance and plain variance, and some *rows*.

        ``errors``, ``(field, field, point)``, is the covariance of the fields' errors. The
        rows, ``(variable, field, point)``, weigh those errors in each variable's.
        """
        mixing, kriged = self.mixture.mixing, found.kriged
        # The local variance is too noisy to help the weights, so it only scales the errors.
        scales = (
            np.sqrt(self.local(kriged, self.explained))
            if self.local
            else np.ones((1, 1))
        )
        mean: Floats
        if np.isnan(known.values).all():
            products = (mixing[:, :, None] * mixing[:, None]).reshape(len(mixing), -1)
            flat = errors.reshape(products.shape[1], -1)
            mean, rows, plain = (
                mixing @ kriged.mean,
                mixing[..., None] * scales,
                products @ flat,
            )
            scaled = errors * scales[:, None]
            scaled *= scales
            variance = products @ scaled.reshape(flat.shape)
        else:
            mean, rows, noise = _conditioned(mixing, kriged.mean, errors, known)
            plain, rows = noise + _variances(rows, errors), rows * scales
            variance = noise + _variances(rows, errors)
        return mean, np.maximum(variance, JITTER), np.maximum(plain, JITTER), rows


def _conditioned(
    mixing: Floats, fields: Floats, errors: Floats, known: Known
) -> tuple[Floats, Floats, Floats]:
    """Mix the ``fields``, and condition on the known values, one variable after another.

    Return the variables' means, the weights ``(variable, field, point)`` of the fields' errors
    in their errors, and the variance that the known values' own noise leaves in them.
    """
    mean, rows = mixing @ fields, mixing[..., None].repeat(fields.shape[1], axis=-1)
    # The known values' own errors act as further fields, which are independent.
    extra = np.zeros((len(mixing), 0, 1))
    if known.noise is not None:
        extra = np.eye(len(mixing))[..., None] * np.sqrt(known.noise)
    for j in np.flatnonzero(np.isfinite(known.values).any(axis=1)):
        shared = np.einsum("vkp,kp->vp", rows, np.einsum("klp,lp->kp", errors, rows[j]))
        shared += (extra * extra[j]).sum(axis=1)
        seen = np.isfinite(known.values[j])
        gain = shared * (seen / (shared[j] + JITTER))
        mean += gain * np.where(seen, known.values[j] - mean[j], 0)
        rows -= gain[:, None] * rows[j]
        extra = extra - gain[:, None] * extra[j]
    return mean, rows, (extra**2).sum(axis=1)


def _variances(rows: Floats, errors: Floats) -> Floats:
    """Return the variances ``(variable, point)`` of sums of the fields' errors."""
    return np.asarray(
        np.einsum("vlp,vlp->vp", np.einsum("vkp,klp->vlp", rows, errors), rows)
    )


def _recoloured(drawn: Floats, actual: Floats, wanted: Floats, rows: Floats) -> Floats:
    """Turn simulated errors ``(point, field, draw)`` into an :class:`Estimate`'s scores.

    The errors have the covariance ``actual``, and get the corrected covariance ``wanted``.
    """
    jitter = 100 * JITTER * np.eye(len(actual))
    ours, theirs = (np.linalg.cholesky(x.T + jitter) for x in (actual, wanted))
    weights = np.moveaxis(rows, -1, 0) @ theirs
    weights /= np.sqrt((weights**2).sum(axis=-1, keepdims=True) + JITTER)
    return np.asarray(weights @ np.linalg.inv(ours) @ drawn).swapaxes(0, 1)


def _shrunk_correlation(scores: Floats) -> Floats:
    """Return the correlation matrix of errors ``(field, point)``, shrunk towards I.

    The errors are taken to have mean 0. The shrinkage grows with the correlations'
    sampling error, as in Schäfer and Strimmer (2005), for their target D.
    """
    count, unit = scores.shape[1], np.eye(len(scores))
    scales = np.sqrt((scores**2).mean(axis=1, keepdims=True))
    scores = scores / np.where(scales > 0, scales, 1)
    off = scores @ scores.T / count * (1 - unit)
    noise = ((scores**2 @ scores.T**2 / count - off**2) * (1 - unit)).sum() / count
    return np.asarray(unit + off * max(1 - noise / max((off**2).sum(), JITTER), 0))

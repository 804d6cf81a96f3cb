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
from xsbss._geostat.kriging import Cokriged, searched
from xsbss._geostat.local_variance import LocalVariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.search.domain import Points
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Array, Floats, Ints


class Estimate(NamedTuple):
    """A prediction of the standardised variables. Each array is ``(variable, point)``."""

    mean: Floats
    variance: Floats
    #: The variance without the local variance. It depends only on where the
    #: values lie, so it tells which of two neighbourhoods is the better.
    plain: Floats
    #: The number of members that lack the variable.
    lacking: Floats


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
        near = _shrunk_correlation(scores) if seen.all() else None
        return cls(mixture, covariances, explained, local, near, held[0][0].large)

    def __call__(
        self,
        fields: Sequence[Array],
        search: Search,
        points: Points,
        observed: Floats,
        entries: Ints | None = None,
    ) -> Estimate:
        """Cokrige the variables at some points, from their ``fields``, each ``(time, site)``.

        ``observed``, ``(variable, point)``, holds the standardised values at the points
        themselves, or NaN. ``entries`` is as for calling a :class:`Search`.
        """
        found = np.empty((len(Estimate._fields), *observed.shape))
        for some, around in searched(search, points, entries):
            values = self.mixture.standardised(around.values(fields))
            found[-1, :, some] = np.isnan(values).sum(axis=1)
            for at, members in Members.in_batches(
                self.mixture, around, values, self.large
            ):
                cokriged = members.cokriged(self.covariances)
                found[:-1, :, some.start + at] = self._given(
                    cokriged, observed[:, some][:, at]
                )
        return Estimate(*found)

    def _given(
        self, found: Cokriged, observed: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return an :class:`Estimate`'s mean, variance and plain variance."""
        kriged, correlation = found.kriged, self.mixture.correlation
        if self.near is not None:
            nearness = np.clip(
                (1 - kriged.variance).sum(axis=0) / self.explained.sum(), 0, 1
            )
            correlation = correlation + nearness[:, None, None] * (
                self.near - correlation
            )
        errors = found.covariance(correlation)
        mean, rows = self.mixture.conditioned(kriged.mean, errors, observed)

        def variance(rows: Floats) -> Floats:
            own: Floats = np.einsum("pvc,pvc->vp", rows @ errors, rows)
            return np.maximum(own, JITTER)

        plain = variance(rows)
        if self.local is None:
            return mean, plain, plain
        # The local variance is too noisy to help the weights, so it only scales the errors.
        scales = np.sqrt(self.local(kriged, self.explained))
        return mean, variance(rows * scales.T[:, None]), plain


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

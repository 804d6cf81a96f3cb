"""Prediction as docs/methods.md states it: one point at a time, with dense matrices.

The numbered steps are that page's. Only the fitted parameters, and which samples were
held out to fit them, are taken from the package. Everything else is worked out again.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xsbss.simulate import Matern


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def fitted(model):
    """Return the package's own record of what it fitted for a prediction."""
    return model._kriging.covariances


def fitted_to_baseline(model, variable):
    """Return what it fitted to a variable's baseline, after predicting at a new site."""
    return model._kriging._of_baselines[variable]


def as_array(ds):
    """Return ``(variable, time, site)``, of data that have time first or lack it."""
    values = ds.to_dataarray().values
    return values.reshape(len(values), ds.sizes.get("time", 1), -1)


def covariance_matrix(covariance, places, times):
    """Step 3: a nugget, and products of Matérn correlations."""
    apart = cdist(places, places), abs(np.subtract.outer(times, times))
    matrix = np.zeros_like(apart[0])
    for share, *decays in covariance.structures:
        factors = [Matern(*x)(h) for x, h in zip(decays, apart, strict=True) if x]
        matrix += share * np.prod(factors, axis=0)
    np.fill_diagonal(matrix, 1)
    return matrix


class Cokriged(NamedTuple):
    """The components at one point. Each array is over the components."""

    mean: np.ndarray
    #: The errors' covariance, and what its diagonal would be with complete neighbours.
    errors: np.ndarray
    complete: np.ndarray
    #: q and n of the local variance.
    misfit: np.ndarray
    count: np.ndarray


def cokriging(covariances, mixing, places, times, values):
    """Step 4, from every observed one of the ``values``, ``(variable, neighbour)``.

    The point that is wanted comes last among the places and times.
    """
    matrices = np.array([covariance_matrix(x, places, times) for x in covariances])
    a, i = np.nonzero(np.isfinite(values))
    # Each component's covariance, at each sample, with each observed value.
    across = matrices[:, :, i] * mixing[a].T[:, None]
    among = np.einsum("yk,kyx->yx", mixing[a], across[:, i])
    weights = across @ np.linalg.inv(among)
    z, inverses = weights @ values[a, i], np.linalg.inv(matrices[:, :-1, :-1])
    k = matrices[:, -1, :-1]
    return Cokriged(
        z[:, -1],
        np.eye(len(z)) - weights[:, -1] @ across[:, -1].T,
        1 - np.einsum("ci,cij,cj->c", k, inverses, k),
        np.einsum("ci,cij,cj->c", z[:, :-1], inverses, z[:, :-1]),
        np.einsum("cij,cji->c", inverses, weights[:, :-1] @ across[:, :-1].mT),
    )


def local_factors(local, explained, found):
    """The local variance, which fades as kriging explains less than it does near the data."""
    if local is None:
        return np.ones(len(explained))
    level, inertia = local
    factor = level * (inertia + found.misfit) / (inertia + found.count)
    return factor ** np.minimum((1 - np.diag(found.errors)) / explained, 1)


def shrunk_correlation(errors):
    """Schäfer and Strimmer's (2005) estimate, from ``(sample, field)`` of mean 0."""
    errors = errors / np.sqrt((errors**2).mean(axis=0))
    products = errors[:, :, None] * errors[:, None, :]
    plain, different = products.mean(axis=0), ~np.eye(errors.shape[1], dtype=bool)
    noise = products.var(axis=0)[different].sum() / len(errors)
    share = min(noise / (plain[different] ** 2).sum(), 1)
    return np.where(different, (1 - share) * plain, 1)


class Reference:
    """Predicts from a model's data: sites with x and y, at evenly spaced times.

    With anomalies, ``baseline`` is ``(variable, time, site)``, and ``leverage`` is h.
    """

    def __init__(self, model, ds, baseline=0, leverage=0):
        self.places, self.values = np.c_[ds.x, ds.y], as_array(ds)
        self.level = np.broadcast_to(
            baseline + model.center.values[:, None, None], self.values.shape
        )
        self.centred, self.leverage = self.values - self.level, leverage
        self.known = np.isfinite(self.centred)
        self.fitted, self.rank = fitted(model), len(model.unmixing)
        self.components, self.local = (
            self.fitted.model.covariances,
            self.fitted.model.local,
        )
        # What the rank left out is split into fields by the package's choice.
        others = (
            self.fitted.mixture.mixing[:, self.rank :]
            * self.fitted.mixture.scales[:, None]
        )
        self.mixing = np.c_[model.mixing, others]
        self.unmixing = np.linalg.inv(self.mixing)
        assert np.allclose(
            self.mixing @ self.mixing.T, model._result.solution.covariance
        )

    def neighbours(self, usable, place, time):
        """Step 2. Return the times and the sites of a point's neighbours."""
        by_distance = np.argsort(cdist([place], self.places)[0])
        others = by_distance[(self.places[by_distance] != place).any(axis=1)]
        if len(usable) == 1:
            sites = others[usable[0, others]][:24]
            return 0 * sites, sites
        filled = np.flatnonzero(usable.any(axis=1))
        now = filled[np.argmin(abs(filled - time))]
        sites = others if now == time else by_distance  # No point is its own neighbour.
        near = sites[usable[now, sites]][:12]
        followed = by_distance[usable.any(axis=0)[by_distance]][0]
        own = [t for t in np.flatnonzero(usable[:, followed]) if t != now]
        before, after = [t for t in own if t < time], [t for t in own if t >= time]
        # Where one side has fewer than two, the other makes up for it.
        times = before[-max(2, 4 - len(after)) :] + after[: max(2, 4 - len(before))]
        sites = [followed, *near[near != followed][:2]]
        others = [(t, site) for t in times for site in sites if usable[t, site]]
        return tuple(np.transpose([*((now, site) for site in near), *others]))

    def cokrige(self, around, place, time, covariances=None):
        times, sites = around
        where = np.vstack([self.places[sites], place]), np.append(times, time)
        model = covariances or self.components, self.mixing
        return cokriging(*model, *where, self.centred[:, times, sites])

    @cached_property
    def held_out(self):
        """Each held-out sample's time and site, and the neighbours left to it."""
        held, shape, samples = self.fitted.held, self.known.shape[1:], []
        for i, values in enumerate(held.truth.T * self.fitted.mixture.scales):
            seen = np.isfinite(values)  # No two samples are equal.
            own = np.nanargmin(abs(self.centred[seen].T - values[seen]).sum(axis=-1).T)
            around = held.around.samples[held.around.present[:, i], i]
            samples.append([np.unravel_index(x, shape) for x in (own, around)])
        return samples

    def held_out_cokriged(self, covariances=None):
        """Return each held-out sample's centred values, and its components as cokriged."""
        return [
            (
                self.centred[:, t, s],
                self.cokrige(around, self.places[s], t, covariances),
            )
            for (t, s), around in self.held_out
        ]

    @cached_property
    def _held(self):
        return self.held_out_cokriged()

    @cached_property
    def explained(self):
        """The share of each component's variance that kriging explains near the data."""
        return 1 - np.mean([np.diag(found.errors) for _, found in self._held], axis=0)

    @cached_property
    def error_correlation(self):
        """R of step 6, near the data. It is I unless the held-out samples are complete."""
        if any(np.isnan(values).any() for values, _ in self._held):
            return np.eye(len(self.unmixing))
        scores = [
            (self.unmixing @ values - x.mean)
            / np.sqrt(x.complete * local_factors(self.local, self.explained, x))
            for values, x in self._held
        ]
        return shrunk_correlation(np.clip(scores, -5, 5))

    def nearness(self, found):
        """What kriging explains, as a share of what it does at the held-out samples."""
        return min((1 - np.diag(found.errors)).sum() / self.explained.sum(), 1)

    def _given(self, around, place, time, observed):
        """Steps 4 and 6: the means, their variances, and those without a local variance."""
        found = self.cokrige(around, place, time)
        roots, off = (
            np.sqrt(found.complete),
            self.error_correlation - np.eye(len(found.mean)),
        )
        errors = found.errors + np.outer(roots, roots) * self.nearness(found) * off
        scaled = self.mixing * np.sqrt(local_factors(self.local, self.explained, found))
        local, plain = (x @ errors @ x.T for x in (scaled, self.mixing))
        prior, gain = self.mixing @ found.mean, _gain(plain, np.isfinite(observed))
        rest = np.eye(len(gain)) - gain
        variances = (np.diag(rest @ x @ rest.T) for x in (local, plain))
        return np.array([prior + gain @ np.nan_to_num(observed - prior), *variances])

    def _followed(self, around, place):
        """Mark the neighbours that are the followed site at other times."""
        usable = self.known.any(axis=(0, 1))
        site = np.argmin(np.where(usable, cdist([place], self.places)[0], np.inf))
        return (around[1] == site) & (around[0] != around[0][0])

    def anomalies(self, place, time, observed):
        """Return the centred variables' means and variances, and the components."""
        around = self.neighbours(self.known.any(axis=0), place, time)
        best = self._given(around, place, time, observed)
        # Step 5.
        lacking = ~self.known[:, *around] @ (1 + self._followed(around, place))
        for i in np.flatnonzero(np.isnan(observed) & (lacking >= 4)):
            own = self._given(
                self.neighbours(self.known[i], place, time), place, time, observed
            )
            if own[2, i] < best[2, i]:
                best[:, i] = own[:, i]
        return best[0], best[1], self.unmixing[: self.rank] @ best[0]

    def filled(self, time, site):
        """Return the means, the standard errors and the components at a sample."""
        observed, h = self.centred[:, time, site], self.leverage
        mean, variance, latent = self.anomalies(self.places[site], time, observed)
        variance = (variance + h**2 * mean**2) / (1 - h) ** 2  # Step 7.
        seen = np.isfinite(observed)
        mean = np.where(seen, observed, mean) + self.level[:, time, site]
        return mean, np.sqrt(np.where(seen, 0, variance)), latent

    def kriged_map(self, own, values, place):
        """Step 7: the mean and variance of a map, such as a baseline, at a new place."""
        mean, scale = values.mean(), values.std(ddof=1)
        _, sites = self.neighbours(np.isfinite(values[None]), place, 0)
        where = np.vstack([self.places[sites], place]), np.zeros(len(sites) + 1)
        field = (values[None, sites] - mean) / scale
        found = cokriging(own.covariances, np.eye(1), *where, field)
        variance = found.errors[0] * local_factors(own.local, own.explained, found)
        return mean + scale * found.mean[0], scale**2 * variance[0]


def _gain(covariance, seen):
    """Return the regression on the variables that were seen; 0 on the others."""
    gain = np.zeros_like(covariance)
    gain[:, seen] = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return gain

"""Prediction as docs/methods.md states it: one point at a time, with dense matrices.

The numbered steps are that page's. Only the fitted parameters, and which samples were
held out to fit them, are taken from the package. Everything else is worked out again.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from xsbss.simulate import Matern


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


class Kriged(NamedTuple):
    mean: float
    variance: float
    misfit: float
    count: int


def simple_kriging(covariance, places, times, z):
    """Step 4. The point that is wanted comes last among the places and times."""
    matrix = covariance_matrix(covariance, places, times)
    k, inverse = matrix[:-1, -1], np.linalg.inv(matrix[:-1, :-1])
    return Kriged(k @ inverse @ z, 1 - k @ inverse @ k, z @ inverse @ z, len(z))


def local_variance(local, kriged):
    """Step 5, which fades as kriging explains less than it does near the data."""
    if local is None:
        return kriged.variance
    level, inertia, explained = local
    factor = level * (inertia + kriged.misfit) / (inertia + kriged.count)
    return kriged.variance * factor ** np.minimum((1 - kriged.variance) / explained, 1)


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
        self.mixing, self.unmixing = model.mixing.values, model.unmixing.values
        self.latent = np.tensordot(self.unmixing, self.centred, 1)
        self.complete = np.isfinite(self.latent[0])
        self.total = np.cov(self.centred[:, self.complete], bias=True)
        self.fitted = fitted(model)
        self.components = self.fitted.of_components()

    def neighbours(self, usable, place, time):
        """Step 2. Return the times and the sites of a point's neighbours."""
        by_distance = np.argsort(cdist([place], self.places)[0])
        if len(usable) == 1:
            sites = by_distance[usable[0, by_distance]][:24]
            return 0 * sites, sites
        filled = np.flatnonzero(usable.any(axis=1))
        now = filled[np.argmin(abs(filled - time))]
        near = by_distance[usable[now, by_distance]][:12]
        followed = by_distance[usable.any(axis=0)[by_distance]][0]
        own = [t for t in np.flatnonzero(usable[:, followed]) if t != now]
        before, after = [t for t in own if t < time], [t for t in own if t >= time]
        # Where one side has fewer than two, the other makes up for it.
        times = before[-max(2, 4 - len(after)) :] + after[: max(2, 4 - len(before))]
        sites = [followed, *near[near != followed][:2]]
        others = [(t, site) for t in times for site in sites if usable[t, site]]
        return tuple(np.transpose([*((now, site) for site in near), *others]))

    def krige(self, covariance, field, around, place, time):
        times, sites = around
        places = np.vstack([self.places[sites], place])
        return simple_kriging(covariance, places, np.append(times, time), field[around])

    def krige_components(self, around, place, time):
        """Return their means, and their variances after step 4 and after step 5."""
        rows = []
        for own, field in zip(self.components, self.latent, strict=True):
            found = self.krige(own.covariance, field, around, place, time)
            rows.append([found.mean, found.variance, local_variance(own.local, found)])
        return np.transpose(rows)

    @cached_property
    def held_out(self):
        """Each held-out sample's time and site, and the neighbours left to it."""
        held, shape = self.fitted.held, self.complete.shape
        samples = []
        for i, value in enumerate(held.truth[0]):
            own = np.nanargmin(abs(self.latent[0] - value))  # No two values are equal.
            around = held.around.samples[held.around.present[:, i], i]
            samples.append([np.unravel_index(x, shape) for x in (own, around)])
        return samples

    @cached_property
    def _held_out_kriged(self):
        """``(sample, 3, component)``, as from ``krige_components``."""
        return np.array(
            [
                self.krige_components(around, self.places[site], time)
                for (time, site), around in self.held_out
            ]
        )

    @cached_property
    def error_correlation(self):
        """R of step 6, near the data."""
        truth = np.array([self.latent[:, *own] for own, _ in self.held_out])
        mean, _, variance = self._held_out_kriged.swapaxes(0, 1)
        return shrunk_correlation((truth - mean) / np.sqrt(variance))

    def nearness(self, plain):
        """What kriging explains, as a share of what it does at the held-out samples."""
        usual = (1 - self._held_out_kriged[:, 1]).sum(axis=1).mean()
        return min((1 - plain).sum() / usual, 1)

    def mixed(self, variance, nearness):
        """Step 6: the errors' covariance in the components, and in the variables."""
        unit, roots = np.eye(len(variance)), np.sqrt(variance)
        errors = np.outer(roots, roots) * (
            unit + nearness * (self.error_correlation - unit)
        )
        left_out = self.total - self.mixing @ self.mixing.T
        return errors, self.mixing @ errors @ self.mixing.T + left_out

    @cached_property
    def calibration(self):
        """The factors for the variances that make 95% of the held-out intervals hold.

        The first row is for no other variable observed, and the second for all.
        """
        if all(x.local is None for x in self.components):
            return np.ones((2, len(self.total)))
        scores = []
        for (own, _), (mean, plain, variance) in zip(
            self.held_out, self._held_out_kriged, strict=True
        ):
            error = self.centred[:, *own] - self.mixing @ mean
            _, covariance = self.mixed(variance, self.nearness(plain))
            given = []
            for i in range(len(error)):
                gain = _gain(covariance, covariance, np.arange(len(error)) != i)[i]
                left = covariance[i, i] - gain @ covariance[i]
                given.append((error[i] - gain @ error) / np.sqrt(left))
            scores.append([error / np.sqrt(np.diag(covariance)), given])
        return np.clip(np.quantile(np.abs(scores), 0.95, axis=0) / 1.96, 0.5, 2) ** 2

    def anomalies(self, place, time, observed):
        """Steps 4 to 7: the centred variables' means and variances, and the components."""
        seen = np.isfinite(observed)
        around = self.neighbours(self.complete, place, time)
        latent, plain, local = self.krige_components(around, place, time)
        nearness = self.nearness(plain)
        errors, covariance = self.mixed(local, nearness)
        none_seen, all_seen = self.calibration**nearness
        prior, prior_variance = self.mixing @ latent, np.diag(covariance) * none_seen

        surprise = np.where(seen, observed - prior, 0)
        gain = _gain(covariance, covariance, seen)
        share = seen.sum() / (len(seen) - 1)
        mean = prior + gain @ surprise
        variance = np.diag(covariance - gain @ covariance)
        variance = variance * none_seen ** (1 - share) * all_seen**share
        latent = latent + _gain(errors @ self.mixing.T, covariance, seen) @ surprise

        by_places = np.diag(self.mixed(plain, nearness)[1])
        for i in np.flatnonzero(~seen):
            if (alone := self._alone(i, place, time)) is None:
                continue
            # Its own neighbours count in full if they halve the variance by the places.
            ratio = alone[1] / by_places[i]
            weight = np.clip(2 * (1 - ratio), 0, 1)
            own = (1 - weight) * prior[i] + weight * alone[0]
            own_variance = (1 - weight + weight * ratio) * prior_variance[i]
            # Both estimates hold the prior, so it is taken off once.
            precisions = 1 / np.array([variance[i], own_variance, -prior_variance[i]])
            both = precisions @ [mean[i], own, prior[i]] / precisions.sum()
            rougher = (alone[2] / (ratio * prior_variance[i])) ** weight
            latent += self.unmixing[:, i] * (both - mean[i])
            mean[i], variance[i] = both, rougher / precisions.sum()
        return mean, variance, latent

    def _alone(self, variable, place, time):
        """Step 7: a variable kriged alone, if some of its neighbours are incomplete."""
        field, scale = self.centred[variable], np.sqrt(self.total[variable, variable])
        around = self.neighbours(np.isfinite(field), place, time)
        if self.complete[around].all():
            return None
        wanted = np.arange(len(self.total)) == variable
        own = self.fitted.of_variables(wanted)[variable]
        found = self.krige(own.covariance, field / scale, around, place, time)
        variances = np.array([found.variance, local_variance(own.local, found)])
        return scale * found.mean, *(scale**2 * variances)

    def filled(self, time, site):
        """Return the means, the standard errors and the components at a sample."""
        observed, h = self.centred[:, time, site], self.leverage
        mean, variance, latent = self.anomalies(self.places[site], time, observed)
        variance = (variance + h**2 * mean**2) / (1 - h) ** 2  # Step 8.
        seen = np.isfinite(observed)
        mean = np.where(seen, observed, mean) + self.level[:, time, site]
        return mean, np.sqrt(np.where(seen, 0, variance)), latent

    def kriged_map(self, own, values, place):
        """Step 8: the mean and variance of a map, such as a baseline, at a new place."""
        mean, scale = values.mean(), values.std(ddof=1)
        field = (values[None] - mean) / scale
        around = self.neighbours(np.isfinite(field), place, 0)
        found = self.krige(own.covariance, field, around, place, 0)
        return mean + scale * found.mean, scale**2 * local_variance(own.local, found)


def _gain(across, covariance, seen):
    """Return the regression on the variables that were seen; 0 on the others."""
    gain = np.zeros_like(across)
    gain[:, seen] = across[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return gain

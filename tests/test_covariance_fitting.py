"""What a prediction's covariances are fitted to, and that they are the best fit."""

import numpy as np
import pytest
import scipy.optimize

from tests.geometries import stations, uneven
from tests.helpers import random_dataset
from tests.reference_prediction import Kriged, Reference, fitted, local_variance

quick = pytest.mark.usefixtures("quick_covariances")


def held_out_kriged(reference, covariance):
    """Return the first component at the held-out samples: as kriged, and as it is."""
    field, found, truth = reference.latent[0], [], []
    for (time, site), around in reference.held_out:
        place = reference.places[site]
        found.append(reference.krige(covariance, field, around, place, time))
        truth.append(field[time, site])
    return Kriged(*np.transpose(found)), np.array(truth)


def minus_log_likelihood(errors, variances):
    return np.sum(np.log(variances) + errors**2 / variances) / 2


@quick
@pytest.mark.parametrize("n_times", [None, 12])
def test_the_covariance_maximises_the_likelihood_with_its_prior(n_times, monkeypatch):
    minimize, runs = scipy.optimize.minimize, []

    def watched(objective, start, **options):
        result = minimize(objective, start, **options)
        runs.append((objective, start, result.x))
        return result

    monkeypatch.setattr(scipy.optimize, "minimize", watched)
    ds = stations(120 if n_times is None else 20, n_times)
    reference = Reference(ds.sbss.fit(), ds)
    (objective, start, best), family = runs[0], reference.fitted.family
    assert reference.components[0].covariance == family(best.round(2))

    kriged, truth = held_out_kriged(reference, family(best))
    prior = np.sum(((best - start) / 3) ** 2) / 2
    expected = minus_log_likelihood(truth - kriged.mean, kriged.variance) + prior
    value, gradient = objective(best)
    assert value == pytest.approx(expected / len(truth), abs=1e-9)
    assert value < objective(start)[0]
    # With a wrong gradient, the search would stop short without a word.
    steps = 1e-5 * np.eye(len(best))
    slopes = [(objective(best + h)[0] - objective(best - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=0, atol=1e-7)


@quick
def test_the_local_variance_maximises_the_likelihood():
    ds = uneven(stations(30, 12))
    reference = Reference(ds.sbss.fit(), ds)
    covariance, local = reference.components[0]
    kriged, truth = held_out_kriged(reference, covariance)
    assert local.explained == pytest.approx(1 - kriged.variance.mean(), abs=1e-9)

    def misfit(logs):
        variances = local_variance((*np.exp(logs), local.explained), kriged)
        return minus_log_likelihood(truth - kriged.mean, variances)

    best = scipy.optimize.minimize(misfit, [0, 0], bounds=[(-2, 2), (-2, 8)]).x
    # The logs are rounded to two decimals.
    np.testing.assert_allclose(np.log(local[:2]), best, rtol=0, atol=0.006)


def test_a_half_are_held_out_alone_three_tenths_in_holes_and_a_fifth_by_thinning():
    model = random_dataset({"time": 40_000}, p=2).sbss.fit()
    held, latent = fitted(model).held, model.latent.values[0]
    order = np.argsort(latent)
    times = order[np.searchsorted(latent[order], held.truth[0] - 1e-12)]
    lags = np.where(held.around.present, held.around.samples - times, np.nan)
    before, after = (
        np.min(x, axis=0, where=x > 0, initial=np.inf) for x in (-lags, lags)
    )
    alone, *holes, thinned = np.split(before + after - 1, [1000, 1200, 1400, 1600])
    # A few holes touch each other, and so are longer.
    for lengths, size in zip([alone, *holes], [1, 4, 16, 64], strict=True):
        assert lengths.min() == np.median(lengths) == size
    # Twelve rounds share the last 400. They keep from a quarter of the times down to one.
    rounds = thinned.reshape(12, 400 // 12)
    assert (np.median(rounds, axis=1) > 4).all()
    assert np.isinf(rounds[-1]).all()

"""What a prediction's covariances are fitted to, and that they are the best fit."""

import numpy as np
import pytest
import scipy.optimize

from tests.geometries import stations, uneven, with_gaps
from tests.helpers import random_dataset
from tests.reference_prediction import Reference, fitted, local_factors
from xsbss import simulate
from xsbss._geostat import fitting

quick = pytest.mark.usefixtures("quick_covariances")


def minus_log_likelihood(errors, variances):
    """Of one sample. Far out, the squared error counts only by its logarithm."""
    square, wild = np.sum(errors**2 / variances), 23 + 2 * np.size(errors)
    loss = square if square < wild else wild * (1 + np.log(square / wild))
    return (np.sum(np.log(variances)) + loss) / 2


def first_component(reference, covariances):
    """Return minus the log likelihood of the first component at the held-out samples."""
    held = reference.held_out_cokriged(covariances * 3)
    return sum(
        minus_log_likelihood(reference.unmixing[0] @ values - x.mean[0], x.complete[0])
        for values, x in held
    )


def observed_values(reference, covariances):
    """Return minus the log likelihood of the held-out samples' standardised values."""
    total, scales, mixing = 0, reference.fitted.mixture.scales, reference.mixing
    for values, found in reference.held_out_cokriged(covariances):
        seen, errors = np.isfinite(values), (values - mixing @ found.mean) / scales
        covariance = mixing @ found.errors @ mixing.T / scales
        variances, axes = np.linalg.eigh((covariance.T / scales)[np.ix_(seen, seen)])
        total += minus_log_likelihood(errors[seen] @ axes, variances)
    return total


@quick
@pytest.mark.parametrize(
    ("n_times", "gaps", "rank"),
    [(None, 0, 3), (12, 0, 3), (None, 0.3, 3), (12, 0.3, 2)],
)
def test_the_covariance_maximises_the_likelihood_with_its_prior(
    n_times, gaps, rank, monkeypatch
):
    monkeypatch.setattr(fitting, "_ROUNDS", 0)  # No anisotropy is tried.
    minimize, runs = scipy.optimize.minimize, []

    def watched(objective, start, **options):
        result = minimize(objective, start, **options)
        runs.append((objective, start, result.x))
        return result

    monkeypatch.setattr(scipy.optimize, "minimize", watched)
    ds = with_gaps(stations(120 if n_times is None else 20, n_times), gaps)
    reference = Reference(ds.sbss.fit(incomplete="use", rank=rank), ds)
    family, count = reference.fitted.family, 3 if gaps else 1

    def covariances(parameters):
        return [family(x) for x in parameters.reshape(count, -1)]

    ((objective, start, best),) = (
        x
        for x in runs[:-1]
        if covariances(x[2].round(2)) == reference.components[:count]
    )

    prior = np.sum(((best - start) / 3) ** 2) / 2
    expected = (observed_values if gaps else first_component)(
        reference, covariances(best)
    ) + prior
    value, gradient = objective(best)
    assert value == pytest.approx(expected / len(reference.held_out), abs=1e-9)
    assert value < objective(start)[0]
    # With a wrong gradient, the search would stop short without a word.
    steps = 1e-5 * np.eye(len(best))
    slopes = [(objective(best + h)[0] - objective(best - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=0, atol=1e-7)


@quick
def test_the_local_variance_is_the_best_quantile_of_the_held_out_errors():
    ds = uneven(stations(30, 12))
    reference = Reference(ds.sbss.fit(), ds)
    local, held = reference.local, reference.held_out_cokriged()
    errors = np.array([reference.unmixing @ values - x.mean for values, x in held])

    def beyond(local):
        factors = [local_factors(local, reference.explained, x) for _, x in held]
        return np.log(
            errors**2 / 1.96**2 / np.multiply(factors, [x.complete for _, x in held])
        )

    def loss(local):
        return np.sum(beyond(local) * (0.95 - (beyond(local) < 0)))

    # The level counts for less where the factor has faded.
    counts = beyond(local) - beyond(np.multiply(local, [2, 1]))
    assert np.average(beyond(local) < 0, weights=counts) == pytest.approx(
        0.95, abs=0.005
    )
    for change in (
        [1.1, 1],
        [0.9, 1],
        [1, 1.5],
        [1.1, 1.5],
    ):  # The inertia is at its least.
        assert loss(local) < loss(np.multiply(local, change))


def test_a_half_are_held_out_alone_three_tenths_in_holes_and_a_fifth_by_thinning():
    model = random_dataset({"time": 40_000}, p=2).sbss.fit()
    held, latent = fitted(model).held, model.latent.values[0]
    truth = fitted(model).mixture.unmixing[0] @ held.truth
    order = np.argsort(latent)
    times = order[np.searchsorted(latent[order], truth - 1e-12)]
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


@quick
@pytest.mark.filterwarnings("ignore:'v2' has 1 wild value")
@pytest.mark.parametrize(
    ("spike", "robust"), [(30, None), (30, "winsor"), (1e5, "winsor")]
)
def test_one_wild_value_does_not_spoil_the_other_variables(spike, robust):
    sites, errors = np.random.default_rng(0).uniform(0, 10, (30, 2)), []
    fields = [simulate.Matern(1.5, scale) for scale in (8, 4, 2)]
    truth = simulate.fields(fields, sites=sites, n_times=60, autocorrelation=0.8, rng=0)
    for added in 0, spike:
        ds = truth.assign(v1=with_gaps(truth, 0.1)["v1"], v2=truth["v2"].copy())
        ds["v2"][2:4, 5] += [added, 0]
        error = ds.sbss.fill(robust=robust).mean["v1"] - truth["v1"]
        errors.append(float(error[10:].std()))
    assert errors[1] < 1.1 * errors[0]

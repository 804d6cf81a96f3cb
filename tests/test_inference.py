"""Tests for the number of signals. The long studies are in validation/."""

import itertools
from unittest import mock

import dask
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from tests.helpers import must_not_compute, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from xsbss import Ball, Custom, Lag, LagBall, LagRing, Ring, Shift, simulate
from xsbss._inference import resampling
from xsbss._inference.moving_blocks import scheme_for
from xsbss._inference.weighted_chi2 import upper_tail
from xsbss.simulate import Matern, WhiteNoise

FIELDS = [Matern(1, 2), Matern(0.5, 1), WhiteNoise(), WhiteNoise()]
MONTHS = xr.date_range("2000", periods=36, freq="MS")


def cube(seed, gaps=0.05):
    rng = np.random.default_rng(seed)
    ds = simulate.fields(
        FIELDS, shape=(9, 10), n_times=36, autocorrelation=[0.6, 0.3, 0, 0], rng=rng
    )
    ds = ds.assign_coords(time=MONTHS).where(ds["x"] + ds["y"] > 3)
    return ds.map(lambda x: x.where(rng.random(x.shape) >= gaps))


def scattered(seed, **arguments):
    sites = np.random.default_rng(seed).uniform(0, 18, (324, 2))
    return simulate.fields(FIELDS, sites=sites, rng=seed, **arguments)


@pytest.mark.parametrize("df", [1, 3, 465])
@pytest.mark.parametrize("share", [0.01, 0.8, 1, 1.3, 4])
def test_the_weighted_chi2_tail(df, share):
    weights = np.array([1, 0.2])
    x = share * df * weights.sum()
    chi2 = scipy.stats.chi2(df)
    inside = scipy.integrate.quad(
        lambda y: chi2.pdf(y) * chi2.sf(x - 0.2 * y),
        0,
        x / 0.2,
        epsabs=0,
        points=[min(df, x)],
        limit=500,
    )[0]
    assert upper_tail(x, weights, df) == pytest.approx(
        inside + chi2.sf(x / 0.2), rel=1e-6, abs=0
    )
    assert upper_tail(x, np.array([2, 2 + 1e-10]), df) == pytest.approx(
        scipy.stats.chi2.sf(x / 2, 2 * df), rel=1e-6, abs=0
    )


def test_the_weighted_chi2_tail_at_its_ends():
    assert upper_tail(1e12, np.array([1, 0.3]), 3) == 0
    assert upper_tail(0, np.array([1, 0.3]), 3) == 1


@pytest.mark.parametrize("scatter", ["normalized", "plain"])
@pytest.mark.parametrize(
    "kernels",
    [
        [Shift(1), Ring(1, 2), Lag(1)],
        [Shift(1), Ring(0, 2), Lag(1), LagRing(0, 2), Ball(1) * Lag(1)],
        [Ring(0, 2), Custom(lambda d, lag: (d > 0) / (1 + d + lag), 3, max_lag=1)],
    ],
)
def test_the_asymptotic_test_is_proposition_2(kernels, scatter):
    ds = random_dataset({"time": 6, "y": 6, "x": 7}, missing=0.2)
    ds = ds.copy(
        data={
            name: np.random.default_rng(0)
            .permutation(x.values.ravel())
            .reshape(x.shape)
            for name, x in ds.items()
        }
    )
    weights = xr.DataArray(np.linspace(1, 4, 6), dims="y")
    model = ds.sbss.fit(kernels=kernels, scatter=scatter, weights=weights)
    samples = Samples.of(ds, space=["y", "x"], time="time", weights=weights)
    w, n = model.unmixing.values[1:], len(samples.x)
    statistic = n / 2 * ((w @ samples.local(kernels, scatter) @ w.T) ** 2).sum()
    f = np.array([samples.kernel(kernel).ravel() for kernel in kernels])
    f /= np.sqrt(n) if scatter == "plain" else np.linalg.norm(f, axis=1, keepdims=True)
    result = model.test_n_signals(1)
    assert result.statistic == pytest.approx(statistic, rel=1e-10)
    assert result.pvalue == pytest.approx(
        upper_tail(statistic, np.linalg.eigvalsh(f @ f.T), 3)
    )
    assert (result.df, result.null_distribution) == (3 * len(kernels), None)


def test_the_usual_test_reads_no_data():
    model = cube(0).chunk(time=12).sbss.fit()
    with dask.config.set(scheduler=must_not_compute):
        result = model.test_n_signals(2)
    assert result.pvalue == pytest.approx(scipy.stats.chi2.sf(result.statistic, 21))


YEARLY = [Shift(1), Lag(1), Lag(12)]


@pytest.mark.parametrize("by", ["mean", "month"])
def test_means_that_the_user_removed_are_allowed_for_as_ours_are(by):
    ds = cube(0)
    if by == "mean":
        removed = ds - ds.mean("time")
    else:
        removed = ds.groupby("time.month") - ds.groupby("time.month").mean()
    ours = ds.sbss.fit(kernels=YEARLY, anomalies=by).test_n_signals(2)
    for data in removed, removed + 280:
        model = data.sbss.fit(kernels=YEARLY)
        theirs = model.test_n_signals(2)
        assert (theirs.statistic, theirs.pvalue) == pytest.approx(
            (ours.statistic, ours.pvalue)
        )
        assert model.test_n_signals(1).pvalue < 1e-6


def test_moving_blocks_keep_their_shape_and_skip_gaps():
    ds = random_dataset({"time": 5, "x": 11}, time=[0, 1, 2, 4, 5])
    problem = ds.sbss.fit()._inputs.problem
    moving = scheme_for(problem.source, problem.block_axes, [3, 4]).moving
    steps, starts = ds["time"].values, set()
    for seed in range(50):
        source = moving.draw(np.random.default_rng(seed))[0]
        for t, x in np.ndindex(2, 3):
            times, cells = np.nonzero(
                (steps[:, None] // 3 == t) & (np.arange(11) // 4 == x) & (source >= 0)
            )
            from_time, from_cell = np.divmod(source[times, cells], 11)
            (move,) = set(
                zip(steps[from_time] - steps[times], from_cell - cells, strict=True)
            )
            starts.add((move[0] + 3 * t, move[1] + 4 * x))
    assert starts == set(np.ndindex(4, 8))


def test_scattered_blocks_draw_about_as_many_sites_as_there_are():
    problem = scattered(0).sbss.fit()._inputs.problem
    scheme = scheme_for(problem.source, problem.block_axes, [7, 7]).scattered
    copies = np.array([scheme.draw(np.random.default_rng(seed)) for seed in range(200)])
    assert copies.min() == 0
    assert copies.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["asymptotic", "permute"])
def test_the_answer_is_the_same_on_any_scheduler_and_chunking(method):
    ds, arguments = cube(1), {"kernels": YEARLY, "anomalies": "season"}
    block = None if method == "asymptotic" else 5
    options = {"block": block, "n_resamples": 30, "rng": 7}
    expected = ds.sbss.fit(**arguments).test_n_signals(2, method, **options)
    with tiny_chunks(tile=10**6, piece=10**5), dask.config.set(scheduler="synchronous"):
        result = (
            ds.chunk(time=13, x=4)
            .sbss.fit(**arguments)
            .test_n_signals(2, method, **options)
        )
    assert (result.statistic, result.pvalue) == pytest.approx(
        (expected.statistic, expected.pvalue)
    )
    if block:
        assert_close(result.null_distribution, expected.null_distribution, 1e-6)


@pytest.mark.parametrize("search", ["bisect", "forward", "backward", "threshold"])
@pytest.mark.parametrize("q", [0, 1, 2, 4])
def test_every_search_can_return_any_count(search, q):
    fields = [Matern(0.5, scale) for scale in (4, 2, 1, 0.7)][:q] + [WhiteNoise()] * (
        4 - q
    )
    model = simulate.fields(fields, shape=(60, 60), rng=q).sbss.fit()
    estimate = model.estimate_n_signals(0.001, search=search)
    assert estimate.n_signals == q
    assert {test.q for test in estimate.tests} >= {q - 1, q} & set(range(4))


def test_estimating_by_resampling_and_by_a_given_threshold():
    model = simulate.fields(FIELDS, shape=(40, 40), rng=0).sbss.fit()
    estimate = model.estimate_n_signals(0.004, "permute", n_resamples=499, rng=3)
    assert estimate.n_signals == 2
    again = model.test_n_signals(2, "permute", n_resamples=499, rng=3)
    assert estimate.tests[0].pvalue == again.pvalue
    between = model.test_n_signals(1).statistic + 1
    assert (
        model.estimate_n_signals(search="threshold", threshold=between).n_signals == 1
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.test_n_signals(4), "from 0 to 3"),
        (lambda m: m.test_n_signals(-1), "at least 0"),
        (lambda m: m.test_n_signals(1, "exact"), "unknown"),
        (lambda m: m.test_n_signals(1, block=3), "method='permute'"),
        (
            lambda m: m.test_n_signals(1, "permute", block=11),
            "no larger than the domain.*Try block=",
        ),
        (
            lambda m: m.test_n_signals(1, "permute", block={"space": 3}),
            "must name some of 'time'",
        ),
        (lambda m: m.estimate_n_signals(5), "between 0 and 1"),
        (
            lambda m: m.estimate_n_signals(0.01, "permute", n_resamples=50),
            "at least 101",
        ),
        (lambda m: m.estimate_n_signals(threshold=3), "search='threshold'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(cube(0).sbss.fit())


@pytest.mark.parametrize("kernel", [Ball(2), LagBall(1), Lag(0)])
def test_the_self_pair_is_refused(kernel):
    with pytest.raises(
        ValueError, match=r"pairs each sample with itself.*Ring\(0, r\)"
    ):
        cube(0).sbss.fit(kernels=[Shift(1), kernel]).test_n_signals(1)


def test_too_much_to_resample_is_refused_at_once(monkeypatch):
    model = cube(0).chunk().sbss.fit(anomalies="mean")
    monkeypatch.setattr(resampling, "MOST_VALUES", 1000)
    with (
        dask.config.set(scheduler=must_not_compute),
        pytest.raises(ValueError, match="asymptotic"),
    ):
        model.test_n_signals(1, "permute")


def test_other_data_are_noticed():
    model = cube(0, gaps=0).sbss.fit().with_data(cube(1, gaps=0))
    for call in lambda: model.test_n_signals(1, "permute"), model.bootstrap:
        with pytest.raises(
            ValueError, match="not the data that the model was fitted to"
        ):
            call()


def resampled_rows(model, method, block=None):
    """Return a test's result, and each resample's rows as they were drawn."""
    centred = resampling.Latent.centred
    with (
        mock.patch.object(resampling.Latent, "centred", autospec=True) as spy,
        dask.config.set(scheduler="synchronous"),
    ):
        spy.side_effect = centred
        result = model.test_n_signals(2, method, block=block, n_resamples=3, rng=0)
    return result, [call.args[1][:, 0] for call in spy.call_args_list[-3:]]


@pytest.mark.parametrize("method", ["parametric", "permute"])
def test_only_permute_draws_the_noise_from_its_own_values(method):
    ds = cube(0, gaps=0).fillna(0) ** 3
    with pytest.warns(UserWarning, match="every variable holds the value 0"):
        model = ds.sbss.fit()
    own = np.sort(model.latent.values[2:].ravel())
    for rows in resampled_rows(model, method)[1]:
        drawn = rows.ravel()
        nearest = own[np.searchsorted(own[:-1], drawn - 1e-10)]
        assert (np.abs(nearest - drawn).max() < 1e-9) == (method == "permute")
        is_normal = scipy.stats.kstest(drawn, "norm").pvalue > 0.001
        assert is_normal == (method == "parametric")


def test_with_blocks_the_signals_move_and_the_resample_is_separated_afresh():
    ds = simulate.fields(FIELDS, shape=(9, 12), n_times=10, rng=0)
    model = ds.sbss.fit()
    result, drawn = resampled_rows(model, "permute", {"time": 5, "x": 4})
    windows = sliding_window_view(model.latent.values[:2], (2, 5, 9, 4))[0, :, 0]
    moves = []
    for rows in drawn:
        for t, x in itertools.product((0, 5), (0, 4, 8)):
            block = rows[:2, t : t + 5, :, x : x + 4]
            (start,) = np.argwhere(
                np.abs(windows - block).max(axis=(2, 3, 4, 5)) < 1e-9
            )
            moves.append(start - (t, x))
    assert (np.array(moves) != 0).mean(axis=0).min() > 0.5
    refits = (
        ds.copy(data=dict(zip(ds, rows, strict=True))).sbss.fit() for rows in drawn
    )
    expected = [refit.test_n_signals(2).statistic for refit in refits]
    assert_close(np.sort(result.null_distribution), np.sort(expected), 1e-6)


@pytest.mark.parametrize("anomalies", [None, "mean"])
def test_a_signal_that_alternates_is_signal_too(anomalies):
    white = [WhiteNoise()] * 3
    ds = simulate.fields(
        white, shape=30, n_times=60, autocorrelation=[-0.7, 0, 0], rng=0
    )
    model = ds.sbss.fit(kernels=Lag(1), anomalies=anomalies)
    limit = scipy.stats.chi2.isf(1e-5, 3)
    result = model.test_n_signals(1, "parametric", n_resamples=50, rng=0)
    assert max(result.statistic, *result.null_distribution) < limit
    assert model.test_n_signals(0).statistic > 10 * limit


@pytest.mark.parametrize("ours", [True, False], ids=["our anomalies", "the user's"])
def test_the_order_of_the_times_does_not_matter(ours):
    ds, arguments = cube(0), {"kernels": YEARLY, "anomalies": "month" if ours else None}
    if not ours:
        ds = ds.groupby("time.month") - ds.groupby("time.month").mean()
    shuffled = ds.isel(time=np.random.default_rng(0).permutation(36))
    found, expected = (
        x.sbss.fit(**arguments).test_n_signals(2) for x in (shuffled, ds)
    )
    assert (found.statistic, found.pvalue) == pytest.approx(
        (expected.statistic, expected.pvalue)
    )


def test_the_default_threshold_is_log_n_times_the_mean_on_noise():
    ratios = []
    for strength in np.linspace(0.04, 0.16, 13):
        ds = simulate.fields(
            [WhiteNoise()] * 2,
            shape=1,
            n_times=2000,
            autocorrelation=[strength, 0],
            rng=0,
        )
        model = ds.sbss.fit(kernels=Lag(1))
        ratios.append(model.test_n_signals(0).statistic / (3 * np.log(2000)))
        assert model.estimate_n_signals(search="threshold").n_signals == (
            ratios[-1] > 1
        )
    assert np.histogram(ratios, [0.75, 1, 1.33])[0].all()

"""Filling a real network's gaps where samples are incomplete; needs DATA_FOLDER."""

import warnings

import numpy as np
from common import main, progress, write_table
from prediction import as_rows, inverse_distance, like
from records import air

SEASONS = {
    "January and February": ("01", "02"),
    "March to May": ("03", "05"),
    "June to August": ("06", "08"),
    "September to November": ("09", "11"),
}
MASKS = 3
warnings.filterwarnings("ignore", "The gaps (of|hide)")


def gaussian_em(values, steps=30):
    """Fill ``(variable, time, site)``, taking each time as a draw of one normal vector."""
    x = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    patterns, which = np.unique(np.isnan(x), axis=0, return_inverse=True)
    mean, covariance = np.nanmean(x, axis=0), np.diag(np.nanvar(x, axis=0))
    for _ in range(steps):
        left, precision = np.zeros_like(covariance), np.linalg.inv(covariance)
        for k, gap in enumerate(patterns):
            rows, own = which == k, np.linalg.inv(precision[np.ix_(gap, gap)])
            pull = (x[rows] - mean)[:, ~gap] @ precision[np.ix_(~gap, gap)]
            x[np.ix_(rows, gap)] = mean[gap] - pull @ own
            left[np.ix_(gap, gap)] += own * rows.mean()
        mean, covariance = x.mean(axis=0), np.cov(x.T, bias=True) + left
    return x.reshape(values.shape[1], len(values), -1).swapaxes(0, 1)


def scores(ds, removed, rival, **arguments):
    """Return the rival's error, ours, and the coverage, each averaged over the variables."""
    gappy = ds.where(~like(ds, removed))
    model = gappy.sbss.fit(incomplete="use", progress=False, **arguments)
    found, values, rows = model.fill(), as_rows(gappy), []
    others = rival(values, model._kriging.placed.domain)
    arrays = as_rows(ds), removed, others, as_rows(found.mean), as_rows(found.std)
    for truth, hidden, other, mean, std in zip(*arrays, strict=True):
        wanted = hidden & np.isfinite(truth + other + mean)
        errors = np.array([other - truth, mean - truth])[:, wanted]
        rmse = np.sqrt((errors**2).mean(axis=1)) / np.nanstd(truth)
        rows.append([*rmse, np.mean(abs(errors[1]) <= 1.96 * std[wanted])])
    return np.mean(rows, axis=0)


def by_distance(values, domain):
    found = values.copy()
    for x in found:
        wanted = np.isnan(x) & np.isfinite(x).any(axis=1, keepdims=True)
        x[wanted] = inverse_distance(x, wanted, domain)
    return found


def lacking_two(shape, rng):
    """Take two variables from each station, so that each variable keeps as many stations."""
    p, _, sites = shape
    while True:
        removed = rng.random((p, sites)).argsort(axis=0) < 2
        if np.ptp(removed.sum(axis=1)) == 0 and (1 * ~removed @ ~removed.T).all():
            return np.broadcast_to(removed[:, None], shape)


def no_complete_station():
    rng, rows, every = np.random.default_rng(92), [], []
    for name, months in progress(SEASONS.items()):
        ds = air(*months)
        masks = (lacking_two(as_rows(ds).shape, rng) for _ in range(MASKS))
        runs = np.array([scores(ds, x, by_distance) for x in masks])
        (idw, ours, held), worst = runs.mean(axis=0), max(runs[:, 1] / runs[:, 0])
        rows.append([name, *(f"{x:.3f}" for x in (idw, ours, ours / idw, worst, held))])
        every.extend(runs)
    (idw, ours, held), worst = np.mean(every, axis=0), max(b / a for a, b, _ in every)
    rows.append(["all", *(f"{x:.3f}" for x in (idw, ours, ours / idw, worst, held))])
    header = ["months", "IDW", "xsbss", "÷ IDW", "÷ IDW, worst mask", "coverage"]
    write_table("no_complete_station", header, rows)


def outage():
    rng, rows = np.random.default_rng(93), []
    for name, months in progress(SEASONS.items()):
        ds, runs = air(*months), ([], [])
        p, times, sites = as_rows(ds).shape
        for stations in rng.permutation(sites).reshape(MASKS, -1):
            removed = np.zeros((p, times, sites), dtype=bool)
            for station, start in zip(
                stations, np.linspace(0, times - 336, 4), strict=True
            ):
                removed[:, int(start) : int(start) + 336, station] = True
            for own, anomalies in zip(runs, [None, "mean"], strict=True):
                own.append(
                    scores(
                        ds, removed, lambda x, _: gaussian_em(x), anomalies=anomalies
                    )
                )
        (em, plain, _), (_, ours, held) = np.mean(runs, axis=1)
        rows.append([name, *(f"{x:.3f}" for x in (em, plain, ours, ours / em, held))])
    header = ["months", "Gaussian EM", "xsbss", "with anomalies", "÷ EM", "coverage"]
    write_table("outage", header, rows)


if __name__ == "__main__":
    main(no_complete_station, outage)

"""Simulated against asymptotic accuracy: Bachoc and others (2020), section 5.2."""

import numpy as np
from common import main, progress, write_table

import xsbss
from xsbss import Ball, Ring, simulate
from xsbss.simulate import Matern

FIELDS = [Matern(6, 1.2), Matern(1, 1.5), Matern(0.25, 1)]
KERNELS = {"B(1)": [Ball(1)], "R(1,2)": [Ring(1, 2)], "both": [Ball(1), Ring(1, 2)]}
RUNS = 1000


def nested_sites(rng):
    """Sites of density 1, so ordered that the first 200 · 2ʲ fill a square."""
    sites = rng.uniform(-0.5, 0.5, (200, 2)) * np.sqrt(200)
    while (n := len(sites)) < 3200:
        more = rng.uniform(-0.5, 0.5, (4 * n, 2)) * np.sqrt(2 * n)
        sites = np.vstack([sites, more[np.abs(more).max(axis=1) > np.sqrt(n) / 2][:n]])
    return sites


def convergence():
    rng, rows = np.random.default_rng(11), []
    sites = nested_sites(rng)
    runs = simulate.fields(FIELDS, sites=sites, n_times=RUNS, mixing=np.eye(3), rng=rng)
    for n in progress([200, 400, 800, 1600, 3200]):
        for name, kernels in KERNELS.items():
            samples = (runs.isel(time=t, site=slice(n)) for t in range(RUNS))
            models = (ds.sbss.fit(kernels=kernels, scatter="plain") for ds in samples)
            scaled = [
                2 * n * xsbss.mdi(model.unmixing, np.eye(3)) ** 2 for model in models
            ]
            limit = xsbss.asymptotic_covariance(
                sites[:n], kernels, FIELDS, scatter="plain"
            )
            error = np.std(scaled) / np.sqrt(RUNS)
            figures = np.mean(scaled), error, limit["expected_mdi"]
            rows.append([name, n, *(f"{x:.0f}" for x in figures)])
    rows.sort(key=lambda row: list(KERNELS).index(row[0]))
    write_table("theory", ["kernels", "n", "mean", "standard error", "theory"], rows)


def eigenvalues():
    """Write n times each eigenvalue's variance on a grid, beside its limit."""
    fields, side = [Matern(1.5, 1), Matern(0.5, 1), Matern(0.25, 0.4)], 40
    kernels = KERNELS["both"]
    runs = simulate.fields(fields, shape=(side, side), n_times=RUNS, rng=12)
    samples = (runs.isel(time=t) for t in progress(range(RUNS)))
    found = [ds.sbss.fit(kernels=kernels).eigenvalues for ds in samples]
    sites = np.indices((side, side)).reshape(2, -1).T
    limit = xsbss.asymptotic_covariance(sites, kernels, fields)["eigenvalue_covariance"]
    variances = side**2 * np.var(found, axis=0, ddof=1)
    rows = [
        [name, a + 1, f"{variances[k, a]:.2f}", f"{limit.values[k, a, k]:.2f}"]
        for k, name in enumerate(["B(1)", "R(1,2)"])
        for a in range(len(fields))
    ]
    write_table("theory_eigenvalues", ["kernel", "field", "simulated", "theory"], rows)


if __name__ == "__main__":
    main(convergence, eigenvalues)

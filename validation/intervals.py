"""How often the bootstrap's 95% intervals, with the default block, hold the truth."""

import warnings

import numpy as np
from common import main, progress, write_table
from scipy.optimize import linear_sum_assignment

from xsbss import simulate
from xsbss.simulate import Matern

SMOOTH = [Matern(1.5, 2), Matern(1, 1.2), Matern(0.5, 1)]
ROUGH = [Matern(0.5, 2), Matern(0.5, 0.9), Matern(0.5, 0.4)]
RUNS = 300


def masked(ds, rng):
    ds = ds.where(np.hypot(ds["x"] - 8, ds["y"] - 8) > 8)
    return ds.assign(v1=ds["v1"].where(rng.random(ds["v1"].shape) > 0.2))


def stations(rng):
    return simulate.space_time(
        3, n_times=600, sites=rng.uniform(0, 7, (49, 2)), rng=rng
    )


def cube(rng):
    return simulate.space_time(3, n_times=100, shape=(24, 24), rng=rng)


CASES = {
    "smooth fields, 120 × 120": (
        lambda rng: simulate.fields(SMOOTH, shape=(120, 120), rng=rng),
        {},
    ),
    "rough fields, 120 × 120": (
        lambda rng: simulate.fields(ROUGH, shape=(120, 120), rng=rng),
        {},
    ),
    "model 3, 24 × 24 × 100 steps": (cube, {}),
    "the same with land and 20% gaps": (lambda rng: masked(cube(rng), rng), {}),
    "model 3, 49 stations × 600 steps": (stations, {}),
    "smooth fields, 120 × 120, adaptive": (
        lambda rng: simulate.fields(SMOOTH, shape=(120, 120), rng=rng),
        {"method": "adaptive"},
    ),
    "model 3, 24 × 24 × 100 steps, adaptive": (cube, {"method": "adaptive"}),
    "model 3, 24 × 24 × 100 steps, difference": (cube, {"scatter": "difference"}),
    "smooth fields, 120 × 120, difference": (
        lambda rng: simulate.fields(SMOOTH, shape=(120, 120), rng=rng),
        {"scatter": "difference"},
    ),
}


def covered(ds, arguments, rng):
    """Return the shares of each estimate's intervals that hold the truth, and the blocks."""
    model = ds.sbss.fit(**arguments)
    result = model.bootstrap(n_resamples=250, rng=rng)
    gain = model.unmixing.values @ simulate.true_mixing(ds).values
    _, order = linear_sum_assignment(gain**2, maximize=True)
    mixing = simulate.true_mixing(ds).values[:, order] * np.sign(
        gain[range(len(order)), order]
    )
    truth = {
        "unmixing": np.linalg.inv(mixing),
        "mixing": mixing,
        "correlation": mixing / np.linalg.norm(mixing, axis=1, keepdims=True),
    }
    low, high = result.confidence_interval
    shares = [
        ((low[n].values <= x) & (x <= high[n].values)).mean() for n, x in truth.items()
    ]
    values = [x["eigenvalues"].values[:, np.argsort(order)] for x in (low, high)]
    return shares, values, result.n_blocks


def coverage(runs=RUNS):
    rng, rows = np.random.default_rng(7), []
    for name, (draw, arguments) in progress(CASES.items()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [covered(draw(rng), arguments, rng) for _ in range(runs)]
        shares, ends, blocks = map(np.array, zip(*found, strict=True))
        # The eigenvalues are held against their own mean over the runs.
        inside = (ends[:, 0] <= ends.mean(axis=(0, 1))) & (
            ends.mean(axis=(0, 1)) <= ends[:, 1]
        )
        fixed_sites = draw is not stations
        warned = sum("blocks" in str(warning.message) for warning in caught)
        figures = [f"{share:.3f}" for share in shares.mean(axis=0)]
        figures.append(f"{inside.mean():.3f}" if fixed_sites else "–")
        rows.append([name, *figures, int(np.median(blocks)), f"{warned / runs:.0%}"])
    header = [
        "data",
        "unmixing",
        "mixing",
        "correlation",
        "eigenvalues",
        "blocks",
        "warned",
    ]
    write_table("coverage", header, rows)


if __name__ == "__main__":
    main(coverage)

"""How well ``incomplete="use"`` recovers a mixture, and whether its errors are honest."""

import warnings

import numpy as np
from common import main, progress, write_table
from intervals import Truth, covered
from scipy.ndimage import gaussian_filter

import xsbss
from xsbss import simulate
from xsbss._methods.solution import Solution
from xsbss.simulate import Matern

RUNS, SHAPE = 100, (6, 60, 20, 20)
TRUTH = Truth(
    [Matern(0.5, scale) for scale in (0.2, 0.2, 0.7, 0.7, 1.5, 1.5)],
    (-0.7, 0.7, -0.35, 0.35, -0.6, 0.6),
)
#: Each gives a mask of the values that are kept, ``(variable, time, y, x)``.
GAPS = {
    "none": lambda rng: np.ones(SHAPE, bool),
    "30% of each variable, at random": lambda rng: rng.random(SHAPE) > 0.3,
    "50% of each variable, at random": lambda rng: rng.random(SHAPE) > 0.5,
    "each site lacks two variables": lambda rng: (
        rng.random(SHAPE)[:, :1].argsort(0) > 1
    ),
    "each variable has its own clouds, over half": lambda rng: (
        gaussian_filter(rng.normal(size=SHAPE), (0, 0, 3, 3), mode="wrap") > 0
    ),
}
warnings.filterwarnings("ignore", "The gaps of .* cost")


def draw(gaps, rng):
    mixing = rng.standard_normal((6, 6))
    ds = TRUTH.draw(rng, shape=SHAPE[2:], n_times=SHAPE[1], mixing=mixing)
    kept = dict(zip(ds, gaps(rng), strict=True))
    return ds.copy(data={name: np.where(kept[name], ds[name], np.nan) for name in ds})


def fitted(ds, **arguments):
    """Return a model, or None if the fit refuses; and whether it warned of hidden fields."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = ds.sbss.fit(**arguments)
        except ValueError:
            return None, False
    return model, any("gaps hide" in str(x.message) for x in caught)


def pairwise(ds, kernels):
    """Return the unmixing matrix from means over the pairs of values that were observed."""
    x = ds.to_dataarray().values
    x = x - np.nanmean(x, axis=(1, 2, 3), keepdims=True)
    both = np.concatenate([np.nan_to_num(x), np.isfinite(x)])
    # Two members of opposite sign have a mean of 0, so that the sums are not centred.
    rows = ds[["time", "y", "x"]].assign(
        rows=(("member", "row", "time", "y", "x"), np.stack([both, -both]))
    )
    kernels = [xsbss.Ball(0.5), *kernels]
    sums = rows.sbss.local_covariance(
        stack="row", pool="member", kernels=kernels
    ).values
    covariance, *local = sums[:, :6, :6] / sums[:, 6:, 6:]
    values, vectors = np.linalg.eigh(covariance)
    covariance = vectors * abs(values) @ vectors.T  # It need not be positive definite.
    return (
        Solution.whitened(np.zeros(6), covariance, np.array(local), 6)
        .rotated()
        .unmixing
    )


def recovery():
    rng, rows = np.random.default_rng(90), []
    for name, gaps in progress(GAPS.items()):
        found, foreseen, hidden = {"drop": [], "pairwise": [], "use": []}, [], 0
        for _ in range(RUNS):
            ds = draw(gaps, rng)
            mixing = simulate.true_mixing(ds).values
            (plain, _), (model, warned) = fitted(ds), fitted(ds, incomplete="use")
            if plain is not None:
                found["drop"].append(xsbss.mdi(plain.unmixing.values, mixing))
            if model is None:
                continue
            found["use"].append(xsbss.mdi(model.unmixing.values, mixing))
            with warnings.catch_warnings(action="ignore"):
                found["pairwise"].append(xsbss.mdi(pairwise(ds, model.kernels), mixing))
            if not warned:
                gains = (model.unmixing.values @ mixing) ** 2
                actual = 1 - gains.max(axis=1) / gains.sum(axis=1)
                foreseen.append([model.crosstalk.sum().item(), actual.sum()])
            hidden += warned
        means = [f"{np.mean(x):.3f}" if x else "none are left" for x in found.values()]
        ratio = np.divide(*np.mean(foreseen, axis=0))
        rows.append([name, *means, f"{ratio:.2f}", hidden, RUNS - len(found["use"])])
    header = ["gaps", "complete samples only", "pairwise means", "every value"]
    write_table(
        "incomplete", [*header, "crosstalk ÷ actual", "warned", "refused"], rows
    )


def intervals():
    rng, rows = np.random.default_rng(91), []
    for name, gaps in progress(GAPS.items()):
        found, quiet = [], []
        for _ in range(RUNS):
            ds = draw(gaps, rng)
            model, warned = fitted(ds, incomplete="use")
            if model is not None:
                with warnings.catch_warnings(action="ignore"):
                    found.append(covered(TRUTH, ds, {"incomplete": "use"}, rng)[0])
                quiet += [found[-1]] * (not warned)
        rows.append([name, *(f"{x:.3f}" for x in np.mean(found, axis=0))])
        if len(quiet) < len(found):
            name = f"the same, in the {len(quiet)} runs without a warning"
            rows.append([name, *(f"{x:.3f}" for x in np.mean(quiet, axis=0))])
    header = ["gaps", "unmixing", "mixing", "correlation", "eigenvalues"]
    write_table("incomplete_intervals", header, rows)


if __name__ == "__main__":
    main(recovery, intervals)

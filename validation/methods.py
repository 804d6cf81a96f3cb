"""How well each method recovers known sources, with FastICA as an outside reference.

The real sources need DATA_FOLDER, as in sources.py. FastICA is scikit-learn's.
"""

import warnings
from functools import partial

import numpy as np
import scipy.stats
import sources
import xarray as xr
from common import main, progress, write_table
from scipy.spatial.distance import cdist
from sklearn.decomposition import FastICA
from sources import THREE, load, mixture

import xsbss
from xsbss import simulate
from xsbss.simulate import Matern, WhiteNoise

RUNS = 100
METHODS = ["FastICA", "sobi", "adaptive", "multiscale"]


def unmixing(ds, method, **arguments):
    """Return a method's matrix, and whether it fell back on SOBI."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if method == "FastICA":
            if arguments.get("anomalies"):
                ds = ds - ds.mean(arguments["time"])
            x = ds.to_dataarray().values.reshape(len(ds), -1).astype(float)
            ica = FastICA(max_iter=1000, random_state=0)
            return ica.fit(x[:, np.isfinite(x).all(axis=0)].T).components_, False
        matrix = ds.sbss.fit(method=method, **arguments).unmixing.values
    return matrix, any("is the SOBI" in str(x.message) for x in caught)


def error(gain):
    """Return the MDI; of the three signals alone where two noise fields are alike."""
    if len(gain) != 5:
        return xsbss.mdi(gain, np.eye(len(gain)))
    shares = gain**2 / (gain**2).sum(axis=1, keepdims=True)
    return np.sqrt((3 - shares[:, :3].max(axis=0).sum()) / 2)


def errors(draw, seed):
    """Return ``(run, method)``, and how often the last two methods fell back."""
    rng, found, fell_back = np.random.default_rng(seed), [], []
    for _ in range(RUNS):
        ds = draw(rng)
        matrices, fallen = zip(*(unmixing(ds, x) for x in METHODS), strict=True)
        found.append([error(w @ simulate.true_mixing(ds).values) for w in matrices])
        fell_back.append(fallen[2:])
    return np.array(found), np.sum(fell_back, axis=0)


def compared(settings, seed, reference, label="geometric mean"):
    """Return a row for each setting, and then one with the mean of their ratios."""
    rows, ratios = [], []
    for i, (name, draw) in enumerate(progress(settings.items())):
        found, fell_back = errors(draw, [seed, i])
        means = found.mean(axis=0)
        ratios.append(means[-1] / means[METHODS.index(reference)])
        rows.append(
            [name, *(f"{x:.3f}" for x in means), f"{ratios[-1]:.2f}", fell_back[1]]
        )
    overall = f"**{scipy.stats.gmean(ratios):.2f}**"
    return [*rows, [f"**{label}**", *[""] * len(METHODS), overall, ""]]


def write(name, rows, reference):
    write_table(name, ["sources", *METHODS, f"÷ {reference}", "fell back"], rows)


def noisy(settings, share):
    def draw(clean, rng):
        return sources.with_noise(clean(rng), share, rng)

    return {name: partial(draw, clean) for name, clean in settings.items()}


def at_levels(settings, seed, shares):
    return [
        row
        for i, share in enumerate(shares)
        for row in compared(
            noisy(settings, share), seed + i, "sobi", f"mean, {share:.0%} noise"
        )
    ]


def real():
    rows = at_levels(sources.REAL, 20, [0, 0.02, 0.1])
    write("methods_real", rows + compared(sources.DEPENDENT, 23, "sobi")[:1], "sobi")


def held_out():
    write("methods_held_out", at_levels(sources.HELD_OUT, 30, [0, 0.02, 0.1]), "sobi")


def paper():
    def draw(model, grid, rng):
        where = {"shape": (10, 10)} if grid else {"sites": sources.paper_sites(rng)}
        return simulate.space_time(model, n_times=200, rng=rng, **where)

    rows = []
    for grid, where in enumerate(["scattered", "grid"]):
        settings = {f"model {i}, {where}": partial(draw, i, grid) for i in range(1, 7)}
        rows += compared(settings, 40 + grid, "adaptive", f"mean, {where}")
    write("methods_paper", rows, "adaptive")


SIMULATED = {
    "a land mask, and 25% gaps": partial(sources.land, gaps=0.25),
    "a land mask": sources.land,
    "eight sources": sources.eight_sources,
    "three signals, two noise fields": partial(
        mixture, [*THREE, WhiteNoise(), WhiteNoise()], [0.7, 0.3, 0.5, 0, 0]
    ),
    "t margins with 4 degrees of freedom": sources.heavy_tails,
    "a short record, 5 × 5 × 12 steps": partial(
        mixture, THREE, [0.7, 0.3, 0.5], shape=(5, 5), n_times=12
    ),
    "weakly correlated fields": partial(
        mixture, [Matern(0.5, 0.3), Matern(0.5, 0.4), Matern(0.5, 0.5)], [0.2, 0, 0.1]
    ),
}


def simulated():
    write("methods_simulated", compared(SIMULATED, 50, "adaptive"), "adaptive")


def cramer_rao(fields, phi, shape, n_times):
    """Return the least root mean square MDI, for covariances that are products."""
    sites, steps = np.indices(shape).reshape(len(shape), -1).T, np.arange(n_times)

    def traces(matrices):
        inverses = np.linalg.inv(matrices)
        return np.tensordot(inverses, matrices, [(1, 2), (1, 2)]) / len(matrices[0])

    ratios = traces(np.array([field(cdist(sites, sites)) for field in fields]))
    ratios *= traces(np.array([a ** abs(steps - steps[:, None]) for a in phi]))
    others = ~np.eye(len(fields), dtype=bool)
    variances = ratios.T[others] / (ratios * ratios.T - 1)[others]
    return np.sqrt(variances.sum() / (len(sites) * n_times * (len(fields) - 1)))


A, B, C = Matern(0.7, 1), Matern(1, 1.5), Matern(1.3, 2)
GAUSSIAN = {
    "model 1": ([A, B, C], [0, 0, 0], (10, 10), 200),
    "model 2": ([WhiteNoise()] * 3, [0.4, 0.6, 0.75], (10, 10), 200),
    "model 3": ([A, B, C], [0.4, 0.6, 0.75], (10, 10), 200),
    "model 4": ([A, A, B], [0.4, 0.6, 0.6], (10, 10), 200),
    "three fields, 16 × 16 × 100 steps": (THREE, [0.7, 0.3, 0.5], (16, 16), 100),
    "the same in space alone, 40 × 40": (THREE, [0, 0, 0], (40, 40), 1),
}


def bound():
    rows = []
    for i, (name, setting) in enumerate(progress(GAUSSIAN.items())):
        fields, phi, shape, n_times = setting
        draw = partial(mixture, fields, phi, shape=shape, n_times=n_times)
        least = cramer_rao(*setting)
        ratios = np.sqrt((errors(draw, [60, i])[0] ** 2).mean(axis=0))[1:] / least
        rows.append([name, f"{least:.3f}", *(f"{x:.2f}" for x in ratios)])
    write_table("methods_bound", ["sources", "bound", *METHODS[1:]], rows)


def files():
    """Yield real data as they are: a name, a Dataset, and the dimension of time."""
    climate = [load(f"{x}_rectilinear_grid_2D.nc")[x] for x in ("tas", "uas", "vas")]
    climate = [x.squeeze(drop=True).reset_coords(drop=True) for x in climate]
    yield "a climate model, 3 variables", xr.merge(climate), "time"
    storm = xr.merge([load(f"{x}storm.cdf")[x.lower()] for x in "PTUV"])
    yield "a storm, 4 variables", storm, "timestep"
    veneto = load("veneto_weather.nc")
    yield "72 stations, 9 variables", veneto, next(iter(veneto.values())).dims[0]
    yield "ocean fields, 7 variables", sources.COADS, "TIME"


def halves():
    rows = []
    for name, ds, time in progress(files()):
        middle, row = ds.sizes[time] // 2, [name]
        parts = ds.isel({time: slice(middle)}), ds.isel({time: slice(middle, None)})
        for method in METHODS:
            (a, lost), (b, also) = (
                unmixing(x, method, anomalies="mean", time=time) for x in parts
            )
            both = xsbss.mdi(a, np.linalg.inv(b)) + xsbss.mdi(b, np.linalg.inv(a))
            row.append(f"{both / 2:.2f}" + " (fell back)" * (lost or also))
        rows.append(row)
    write_table("methods_halves", ["file", *METHODS], rows)


if __name__ == "__main__":
    main(real, held_out, paper, simulated, bound, halves)

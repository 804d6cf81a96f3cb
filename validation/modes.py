"""How well `modes` recovers planted series, beside xeofs, and what it finds in real data.

python validation/modes.py [planted_modes] [against_xeofs] [real_modes]

The last two need DATA_FOLDER, with heights_monthly.nc.
"""

import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
import xeofs
from common import main, progress, save_figure, write_table
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from sources import load

import xsbss

warnings.filterwarnings("ignore", category=FutureWarning, module="xeofs")

RUNS, MONTHS = 50, 600
CONVERGED = {
    "solver": "randomized",
    "solver_kwargs": {"n_iter": 40, "n_oversamples": 100},
}
USUAL = {"anomalies": "month", "weights": "area"}


#: The kind of patterns, the noise's share of the variance, and the noise's autocorrelation.
CASES = {
    "nested": ("nested", 0.25, 0),
    "side by side": ("side by side", 0.25, 0),
    "the same, 50% noise": ("side by side", 0.5, 0),
    "the same, persistent noise": ("side by side", 0.25, 0.3),
    "at random, persistent noise": ("random", 0.25, 0.3),
}


def patterns_of(kind, lat, lon, rng):
    """Return four overlapping patterns, ``(pattern, lat, lon)``."""

    def bump(y, x):
        return np.exp(-(((lat[:, None] - y) / 25) ** 2) - ((lon - x) / 40) ** 2)

    centres = rng.uniform([-25, 170], [25, 240], (4, 2))
    if kind == "side by side":
        centres = [(-15, 185), (15, 225), (15, 185), (-15, 225)]
    if kind != "nested":
        return np.array([bump(*centre) for centre in centres])
    middle, east, north = bump(0, 205), bump(0, 250), bump(35, 205)
    return np.array([0.3 + 0.3 * middle, middle + east, north - middle, middle])


def planted(rng, kind, noise, memory, shape=(30, 60), months=MONTHS):
    """Return a field and its four series, for one of the ``CASES``."""
    steps, shocks = np.arange(months), rng.standard_normal((3, months + 200))
    swinging = [1, -2 * 0.95 * np.cos(2 * np.pi / 45), 0.95**2]
    filters = zip([swinging, [1, -0.8], [1, -0.3]], shocks, strict=True)
    series = np.array([steps, *(lfilter([1], a, x)[200:] for a, x in filters)])
    series = (series - series.mean(1, keepdims=True)) / series.std(1, keepdims=True)
    lat, lon = np.linspace(-58, 58, shape[0]), np.linspace(120, 290, shape[1])
    signal = np.tensordot(series.T, patterns_of(kind, lat, lon, rng), 1)
    white = rng.standard_normal((months, *shape))
    red = lfilter(
        [1], [1, -memory], gaussian_filter(white, (0, 1.5, 1.5), mode="wrap"), axis=0
    )
    values = signal + red * np.sqrt(
        noise / (1 - noise) * signal.var(0).mean() / red.var()
    )
    time = xr.date_range("1950", periods=months, freq="MS")
    return xr.DataArray(
        values, {"time": time, "lat": lat, "lon": lon}, name="sst"
    ), series


def recovered(found, truth):
    """Return the mean absolute correlation of the true series with their best partners."""
    found = found.transpose(..., "time").dropna("time").values
    r = np.abs(np.corrcoef(truth, found)[: len(truth), len(truth) :])
    return r[linear_sum_assignment(r, maximize=True)].mean()


def rivals(field, truth):
    """Yield each method's name and series."""
    for n in 4, 10, 30:
        yield f"`modes({n})`", field.sbss.modes(n).latent
    yield (
        "`modes(10, kernels=Lag(1))`",
        field.sbss.modes(10, kernels=xsbss.Lag(1)).latent,
    )
    for n in 4, 10:
        eof = xeofs.single.EOF(n, random_state=0).fit(field, "time")
        if n == 10:
            yield "xeofs, `EOF`", eof.scores()
        rotated = xeofs.single.EOFRotator(n, max_iter=20_000).fit(eof)
        yield f"xeofs, `EOFRotator` of {n}", rotated.scores()
        opa = xeofs.single.OPA(n, tau_max=12, n_pca_modes=n, random_state=0)
        yield f"xeofs, `OPA` of {n}, `tau_max=12`", opa.fit(field, "time").scores()
    scores = eof.scores().transpose("mode", "time")
    best = np.linalg.lstsq(scores.values.T, truth.T)[0].T @ scores.values
    yield "the best that 10 EOFs allow", xr.DataArray(best, dims=scores.dims)


def planted_modes():
    cases, scores = list(CASES.values()), {}
    for i, run in progress(np.ndindex(len(cases), RUNS)):
        field, truth = planted(np.random.default_rng(run), *cases[i])
        for name, series in rivals(field, truth):
            own = scores.setdefault(name, np.empty((len(cases), RUNS)))
            own[i, run] = recovered(series, truth)
    rows = [
        [name, *(f"{x:.3f}" for x in own.mean(axis=1))] for name, own in scores.items()
    ]
    write_table("planted_modes", ["method", *CASES], rows)
    print(
        "largest standard errors",
        np.max([x.std(1) for x in scores.values()], 0) / RUNS**0.5,
    )


def with_land(field):
    return field.where(np.sin(field["lon"] / 20) * np.cos(field["lat"] / 15) < 0.5)


def fields():
    """Yield fields of monthly anomalies, of which the later ones are found by iteration."""
    z500 = load("heights_monthly.nc")["z500"].astype(float)
    z500["lat"] = z500["lat"].astype(float)  # Or xeofs' weights would be float32.
    z500 = (z500.groupby("time.month") - z500.groupby("time.month").mean()).drop_vars(
        "month"
    )
    yield "500 hPa heights", with_land(z500), 10
    for cells in 180, 360:
        grid = {
            "lat": np.linspace(-89, 89, cells),
            "lon": np.linspace(0, 355, 2 * cells),
        }
        yield "the same, interpolated", with_land(z500.interp(grid)), 10
    for n in 4, 10:
        field, _ = planted(
            np.random.default_rng(0), *CASES["side by side"], (120, 240), 1200
        )
        yield "4 planted series, and noise", with_land(field), n


def against_xeofs():
    rows = []
    for name, field, n in fields():
        modes = field.sbss.modes(n, weights="area")
        # xeofs' exact solver takes a matrix of cells by cells, too much for the large fields.
        solver = {"solver": "full"} if field[0].size < 5000 else CONVERGED
        eof = xeofs.single.EOF(n, use_coslat=True, **solver).fit(field, "time")
        scores = eof.scores(normalized=True).transpose("mode", "time").values
        series = modes.latent.values / np.sqrt(field.sizes["time"])
        sine = np.linalg.norm(series - series @ scores.T @ scores, 2)
        share = (
            modes.explained_variance_ratio.sum() - eof.explained_variance_ratio().sum()
        )
        residual = repr(modes).partition("residual of ")[2].split("\n")[0] or "direct"
        shape = " × ".join(map(str, field.shape))
        rows.append(
            [name, shape, n, f"{sine:.0e}", f"{abs(float(share)):.0e}", residual]
        )
    header = [
        "field",
        "shape",
        "`n`",
        "error of the series",
        "error of the share",
        "residual",
    ]
    write_table("against_xeofs", header, rows)


def real_modes():
    z500 = load("heights_monthly.nc")["z500"]
    print(modes := z500.sbss.modes(10, **USUAL))
    save_figure(modes.plot.summary([1, 2, 3]), "modes")
    rows = []
    for run in "A1B", "E1":
        path = Path(iris_sample_data.path, f"{run}_north_america.nc")
        air = xr.load_dataset(path)["air_temperature"]
        modes = air.sbss.modes(10, weights="area")
        # The forced warming is taken to be the region's mean, smoothed over 21 years.
        mean = air.weighted(np.cos(np.radians(air["latitude"]))).mean(
            ["latitude", "longitude"]
        )
        forced = mean.rolling(time=21, center=True).mean()
        first = air.sbss.modes(1, weights="area")  # A single mode is the first EOF.
        found = [xr.corr(x.latent[0], forced).item() for x in (modes, first)]
        share = modes.explained_variance_ratio[0].item()
        rows.append([run, f"{share:.0%}", *(f"{r:.3f}" for r in found)])
        print(modes)
    header = [
        "run",
        "mode 1's share of the variance",
        "correlation of mode 1",
        "correlation of EOF 1",
    ]
    write_table("real_modes", header, rows)


if __name__ == "__main__":
    main(planted_modes, against_xeofs, real_modes)

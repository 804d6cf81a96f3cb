"""Results of every method, geometry and option, through public names alone.

`python -m tests.released FILE.npz` records them. The file in tests/data was written
by release 0.1.0, and is never rewritten.
"""

import sys
import warnings

import numpy as np
import xarray as xr

from xsbss import Ball, Custom, Gauss, Lag, LagGauss, LagRing, Ring, Shift

MONTHS = xr.date_range("2000", periods=26, freq="MS").delete(7)


#: The share of the values that are missing.
GAPS = 0.03


def fields(sizes, **coords):
    """Return three mixed fields, with distinct structure and gaps of their own."""
    # NumPy promises this generator's numbers for good.
    rng = np.random.RandomState(0)
    latent = rng.standard_normal((3, *sizes.values()))
    shares = np.reshape([0.9, 0.4, -0.3], (3, *[1] * len(sizes)))
    for axis in range(1, latent.ndim):
        latent = latent + shares * np.roll(latent, 1, axis)
    values = np.tensordot([[2, 1, 0.5], [-1, 2, 1], [0.3, -0.6, 2]], latent, 1) + 5
    values[rng.random_sample(values.shape) < GAPS] = np.nan
    variables = zip("abc", values, strict=True)
    return xr.Dataset({name: (list(sizes), x) for name, x in variables}, coords)


def grid():
    return fields({"time": 25, "y": 12, "x": 14}, time=MONTHS)


def globe():
    lat, lon = np.linspace(-75, 75, 11), np.arange(0, 360, 20.0)
    return fields({"time": 25, "lat": 11, "lon": 18}, time=MONTHS, lat=lat, lon=lon)


def curvilinear():
    y, x = np.indices((12, 14))
    dims = "y", "x"
    return grid().assign_coords(lon=(dims, x + 0.2 * y), lat=(dims, 40 + y - 0.1 * x))


def stations():
    ds = grid().assign_coords(y=np.arange(12), x=np.arange(14))
    ds = ds.stack(site=["y", "x"]).reset_index("site")
    x, y = np.random.RandomState(1).uniform(-0.3, 0.3, (2, 168))
    return ds.assign_coords(x=ds["x"] + x, y=ds["y"] + y)


def table():
    return stations().stack(obs=["time", "site"]).reset_index("obs").drop_vars("site")


def observations():
    ds = table()
    return ds.assign_coords(x=ds["x"] + np.random.RandomState(2).rand(4200) / 5)


#: The data, the arguments that read them, and a block size.
GEOMETRIES = {
    "grid": (grid, {}, {"time": 7, "y": 6, "x": 5}),
    "globe": (globe, {}, {"time": 7, "lon": 6}),
    "curvilinear": (curvilinear, {}, {"time": 7, "x": 5}),
    "stations": (stations, {}, {"time": 7, "space": 7}),
    "table": (table, {}, {"time": 7, "space": 7}),
    "observations": (observations, {}, {"time": 7, "space": 7}),
    "map": (lambda: fields({"y": 40, "x": 60}), {}, 10),
    "volume": (lambda: fields({"z": 9, "y": 12, "x": 16}), {"periodic": "x"}, 4),
    "series": (lambda: fields({"time": 900}), {}, 60),
    "transect": (
        lambda: fields({"x": 900}, x=np.arange(900) + np.sin(np.arange(900)) / 3),
        {},
        60,
    ),
    "ensemble": (
        lambda: fields({"member": 3, "time": 25, "x": 30}, time=MONTHS),
        {"pool": "member"},
        {"time": 7, "x": 10},
    ),
    "levels": (
        lambda: grid().to_dataarray("level").to_dataset(name="u").chunk(time=9),
        {"stack": "level"},
        {"time": 7, "x": 5},
    ),
}

METHODS = {
    "sobi": {},
    "amuse": {"method": "amuse"},
    "adaptive": {"method": "adaptive"},
    "nonstationary": {"method": "nonstationary"},
    "robust": {"robust": "winsor"},
    "difference": {"scatter": "difference"},
}

BY_TIME = xr.DataArray(np.linspace(0.5, 2, 25), dims="time")
OVERLAPPING = [Ring(0, 2), Ring(1, 3), LagRing(0, 2), Ball(1) * Lag(1)]
SMOOTH = [Gauss(2), LagGauss(2), Custom(lambda d, lag: 1 / (1 + d + lag), 2, 1)]
SECTORS = [Ring(0, 2500, direction=angle, tolerance=40) for angle in (0, 90)]

OPTIONS = {
    "mean": ("stations", {"anomalies": "mean"}),
    "season": ("globe", {"anomalies": "season", "weights": "area"}),
    "month": ("ensemble", {"anomalies": "month"}),
    "listed seasons": ("table", {"anomalies": "season"}),
    "weights": ("grid", {"weights": BY_TIME, "scatter": "plain"}),
    "overlapping": ("grid", {"weights": BY_TIME, "kernels": OVERLAPPING}),
    "overlapping at sites": ("observations", {"kernels": OVERLAPPING[:2]}),
    "smooth": ("stations", {"weights": BY_TIME, "kernels": SMOOTH}),
    "sectors": ("globe", {"kernels": SECTORS, "weights": "area"}),
    "euclidean": ("globe", {"kernels": Ring(0, 25), "distance": "euclidean"}),
    "rank": ("grid", {"rank": 2, "kernels": [Shift(1), Lag(1)]}),
    "adaptive rank": ("grid", {"rank": 2, "method": "adaptive"}),
    "adaptive weights": ("globe", {"weights": "area", "method": "adaptive"}),
    "sign": ("globe", {"robust": "sign", "weights": "area"}),
    "quadratic": ("grid", {"robust": "quadratic", "anomalies": "mean"}),
    "weighted differences": ("globe", {"scatter": "difference", "weights": "area"}),
    "variances": ("globe", {"method": "nonstationary", "kernels": [], "rank": 2}),
}

CASES = {
    f"{method} on {geometry}": (geometry, arguments)
    for geometry in GEOMETRIES
    for method, arguments in METHODS.items()
} | OPTIONS


def results(case, adjust=lambda model: model):
    """Return a case's results by name; those that it refuses are left out."""
    geometry, arguments = CASES[case]
    make, reading, block = GEOMETRIES[geometry]
    if arguments.get("method") == "nonstationary":
        arguments = arguments | {"block": block}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Small data make few blocks.
        model = adjust(make().sbss.fit(**reading, **arguments))
        found = {
            name: getattr(model, name).values
            for name in ("unmixing", "center", "correlation", "strength")
        }
        found["latent"] = model.latent.values.reshape(-1)[::997]
        for name, infer in _inference(model, block).items():
            try:
                found[name] = np.asarray(infer())
            except ValueError as error:
                if "not valid" not in str(error) and "with itself" not in str(error):
                    raise
    return found


def _inference(model, block):
    def errors(block):
        result = model.bootstrap(block=block, n_resamples=20, rng=0)
        return np.concatenate(
            [x.values.ravel() for x in result.standard_error.values()]
        )

    def test():
        result = model.test_n_signals(1)
        return [result.statistic, np.log(result.pvalue + 1e-200)]

    def null(method, block):
        result = model.test_n_signals(1, method, block=block, n_resamples=4, rng=0)
        return result.null_distribution

    return {
        "test": test,
        "parametric": lambda: null("parametric", None),
        "permute": lambda: null("permute", block),
        "default bootstrap": lambda: errors(None),
        "bootstrap": lambda: errors(block),
    }


if __name__ == "__main__":
    found = {f"{c}: {name}": x for c in CASES for name, x in results(c).items()}
    np.savez_compressed(sys.argv[1], **found)

"""Fields with known modes, and the modes' steps written plainly, for reference."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from xsbss._engine import matrix
from xsbss._modes import eofs


def planted_series(n_times, rng):
    """Return a cycle of 10 steps, a persistent series and an alternating one."""
    noise = rng.standard_normal((3, n_times))
    cycle = np.sin(2 * np.pi * np.arange(n_times) / 10) + 0.2 * noise[0]
    series = np.array(
        [
            cycle,
            *(
                lfilter([1], [1, -a], x)
                for a, x in zip([0.8, -0.4], noise[1:], strict=True)
            ),
        ]
    )
    return (series - series.mean(1, keepdims=True)) / series.std(1, keepdims=True)


def planted(n_times=120, shape=(7, 9), noise=0.3, seed=0):
    """Return monthly maps that hold three overlapping patterns, and the patterns' series."""
    rng = np.random.default_rng(seed)
    series = planted_series(n_times, rng)
    patterns = rng.standard_normal((3, *shape)) + 1
    values = np.tensordot(series.T, patterns, 1) + rng.uniform(270, 300, shape)
    values += noise * rng.standard_normal(values.shape)
    coords = {
        "time": xr.date_range("1900", periods=n_times, freq="MS"),
        "lat": np.linspace(70, -20, shape[0]),
        "lon": np.linspace(0, 120, shape[1]),
    }
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"}), series


def with_holes(field, share=0.1):
    """Add land, a cell that is mostly missing, scattered gaps and a missing map."""
    field = field.where(np.random.default_rng(1).random(field.shape) > share)
    field[..., 1:3, 2:4] = np.nan
    field[: int(0.6 * len(field)), ..., 0, 0] = np.nan
    field[5] = np.nan
    return field


def cosines(field):
    return np.cos(np.radians(field["lat"]))


def monthly_anomalies(field):
    months = field.groupby("time.month")
    return (months - months.mean()).drop_vars("month")


def weighted_matrix(anomalies, weights=1, rows=("time",)):
    """Return (map, cell): centred, weighted, with 0 in gaps and at mostly missing cells."""
    anomalies = anomalies - anomalies.mean(rows)
    cells = [dim for dim in anomalies.dims if dim not in rows]
    held = anomalies.notnull().any(cells).sum()
    kept = anomalies.where(anomalies.count(rows) >= held / 2) * np.sqrt(weights)
    return kept.fillna(0).stack(row=rows, cell=cells).values


def assert_spans_the_eofs(modes, matrix, rows=("time",), atol=1e-8):
    """Check that the series are combinations of the matrix's leading singular vectors."""
    series = modes.latent.fillna(0).stack(row=rows).values
    vectors = np.linalg.svd(matrix, full_matrices=False)[0][:, : len(series)]
    np.testing.assert_allclose(series @ vectors @ vectors.T, series, atol=atol)
    held = modes.latent.count() / len(series)
    np.testing.assert_allclose(
        series @ series.T / int(held), np.eye(len(series)), atol=1e-9
    )


def assert_same_modes(actual, expected, atol=1e-8):
    for name in (
        "latent",
        "patterns",
        "correlation",
        "explained_variance_ratio",
        "strength",
    ):
        xr.testing.assert_allclose(
            getattr(actual, name), getattr(expected, name), 0, atol
        )


@contextmanager
def as_if_large(spare=2):
    """Iterate on small blocks, and cut the data into many strips and tiles."""
    with (
        mock.patch.multiple(eofs, BLOCK_VALUES=0, _SPARE=spare),
        mock.patch.multiple(matrix, _TILE=600, LARGE_MAP=28, STRIP_VALUES=2**11),
    ):
        yield

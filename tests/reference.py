"""The definitions, written out over all pairs with n × n matrices.

Nothing here is shared with the package but the kernels' public attributes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.stats
import xarray as xr

import xsbss


@dataclass
class Samples:
    """A flat list of samples. Incomplete ones are dropped on creation."""

    x: np.ndarray  # (n, p)
    step: np.ndarray  # (n,) time steps
    cell: np.ndarray  # (n, axes) positions on a grid, or a site's number
    place: np.ndarray  # (n, d) coordinates, x or longitude first
    weight: np.ndarray
    replicate: np.ndarray
    periods: tuple = ()  # in cells, for each axis; None where it does not wrap
    sphere: bool = False

    def __post_init__(self):
        complete = np.isfinite(self.x).all(axis=1)
        for name in "x", "step", "cell", "place", "weight", "replicate":
            setattr(self, name, getattr(self, name)[complete])
        self.weight = self.weight / self.weight.mean()

    @classmethod
    def of(
        cls,
        ds,
        variables=None,
        *,
        space=(),
        time=None,
        steps=None,
        cells=None,
        coords=None,
        periods=None,
        sphere=False,
        weights=None,
        pool=None,
    ):
        """Flatten a Dataset; nothing is detected.

        ``steps`` and ``cells`` ({dimension: positions}) default to counting, and
        ``coords`` to the cells, the last axis being x.
        """
        variables = list(variables or ds.data_vars)
        like = ds[variables[0]]

        def flat(values, dims=()):
            array = values if hasattr(values, "dims") else xr.Variable(dims, values)
            array = getattr(array, "variable", array).set_dims(dict(like.sizes))
            return array.transpose(*like.dims).values.ravel()

        def along(dim, values=None):
            if dim is None:
                return flat(0)
            return flat(np.arange(ds.sizes[dim]) if values is None else values, [dim])

        cell = [along(dim, (cells or {}).get(dim)) for dim in space] or [flat(0)]
        place = [flat(ds[name]) for name in coords] if coords else cell[::-1]
        return cls(
            np.stack([flat(ds[name]) for name in variables], axis=1).astype(float),
            along(time, steps),
            np.stack(cell, axis=1),
            np.stack(place, axis=1).astype(float),
            flat(1.0 if weights is None else weights).astype(float),
            along(pool),
            tuple((periods or {}).get(dim) for dim in space),
            sphere,
        )

    def offsets(self):
        # Each axis lies together in memory, which makes sums over the axes quick.
        offset = np.array([x - x[:, None] for x in self.cell.T]).transpose(1, 2, 0)
        for axis, period in enumerate(self.periods):
            if period:
                half = period // 2
                offset[..., axis] = (offset[..., axis] + half) % period - half
        return offset

    def vectors(self):
        """Return each pair's distance, and a vector (east, north) from one to the other."""
        if not self.sphere:
            vector = self.place[None] - self.place[:, None]
            if any(self.periods):  # Only for coordinates that count cells.
                vector = self.offsets()[..., ::-1].astype(float)
            return np.linalg.norm(vector, axis=-1), vector
        lon, lat = np.radians(self.place.T)
        unit = np.stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
        )
        chord, middle = unit[None] - unit[:, None], unit[None] + unit[:, None]
        angle = 2 * np.arctan2(*(np.linalg.norm(v, axis=-1) for v in (chord, middle)))
        east = np.cross([0, 0, 1], middle)
        north = np.cross(middle, east) / (
            np.linalg.norm(middle, axis=-1)[..., None] + 1e-300
        )
        vector = np.stack([(chord * east).sum(-1), (chord * north).sum(-1)], axis=-1)
        return 6371 * angle, vector

    def kernel(self, kernel):
        """Return f for all ordered pairs, with the weights folded in."""
        lag = np.abs(self.step[None] - self.step[:, None])
        if hasattr(kernel, "_space"):
            f = self._spatial(kernel._space, 0 * lag) * _temporal(kernel._lag, lag)
        elif type(kernel).__name__.startswith("Lag"):
            f = ~self.offsets().any(axis=-1) * _temporal(kernel, lag)
        else:
            f = self._spatial(kernel, lag) * (lag <= getattr(kernel, "max_lag", 0))
        together = self.replicate[None] == self.replicate[:, None]
        return f * together * np.sqrt(np.outer(self.weight, self.weight))

    def _spatial(self, kernel, lag):
        if isinstance(kernel, xsbss.Shift):
            size = np.abs(self.offsets()).transpose(2, 0, 1)
            return (sum(size == kernel.h) == kernel.m) & (sum(size > 0) == kernel.m)
        distance, vector = self.vectors()
        rounded = np.round(distance, 7)
        if isinstance(kernel, xsbss.Custom):
            return kernel.func(distance * (rounded > 0), lag) * (
                rounded <= kernel.radius
            )
        if isinstance(kernel, xsbss.Ring):
            f = (kernel.inner < rounded) & (rounded <= kernel.outer)
        elif isinstance(kernel, xsbss.Ball):
            f = rounded <= kernel.radius
        else:
            f = _gauss(distance, kernel.radius)
        if kernel.direction is None:
            return f
        angle = np.radians(kernel.direction)
        along = np.abs(vector[..., 0] * np.cos(angle) + vector[..., 1] * np.sin(angle))
        length = np.linalg.norm(vector, axis=-1)
        inside = along >= length * (np.cos(np.radians(kernel.tolerance)) - 1e-12)
        return f * (inside | (rounded == 0))

    @property
    def mean(self):
        return np.average(self.x, axis=0, weights=self.weight)

    @property
    def covariance(self):
        x = self.x - self.mean
        return (x.T * self.weight) @ x / len(x)

    def local(self, kernels, scatter="normalized", center=None):
        """Return the local covariance matrices, (kernel, p, p)."""
        x, n = self.x - (self.mean if center is None else center), len(self.x)
        matrices = []
        for kernel in kernels:
            f = self.kernel(kernel)
            if scatter == "difference":
                i, j = np.nonzero(f)
                matrices.append(((x[i] - x[j]).T * f[i, j]) @ (x[i] - x[j]) / n)
            else:
                divisor = n if scatter == "plain" else np.sqrt(n * (f**2).sum())
                matrices.append(x.T @ f @ x / divisor)
        return np.array(matrices)


def _gauss(distance, radius):
    weight = np.exp(-0.5 * (scipy.stats.norm.ppf(0.95) * distance / radius) ** 2)
    return weight * (weight >= 1e-8)


def _temporal(kernel, lag):
    if isinstance(kernel, xsbss.Lag):
        return lag == kernel.k
    if isinstance(kernel, xsbss.LagRing):
        return (kernel.inner < lag) & (lag <= kernel.outer)
    if isinstance(kernel, xsbss.LagBall):
        return lag <= kernel.radius
    return _gauss(lag, kernel.radius)


def assert_close(actual, expected, tolerance=1e-10):
    """Compare to a share of the expected array's largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    atol = tolerance * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def assert_solves(model, samples, scatter="normalized", tolerance=1e-9):
    """Check that a model whitens the samples and diagonalises their matrices."""
    w = model.unmixing.values
    assert model.n_samples == len(samples.x)
    assert_close(
        w @ (model.center.values - samples.mean) + 1, np.ones(len(w)), tolerance
    )
    assert_close(w @ samples.covariance @ w.T, np.eye(len(w)), tolerance)
    diagonalised = w @ samples.local(model.kernels, scatter) @ w.T
    assert_close(model.eigenvalues, np.einsum("kii->ki", diagonalised), tolerance)
    assert_stationary(diagonalised, tolerance)


def assert_stationary(diagonalised, tolerance=1e-9):
    """Check that no rotation makes the matrices more diagonal, to first order."""
    diagonal = np.einsum("kii->ki", diagonalised)
    gradient = ((diagonal[:, :, None] - diagonal[:, None]) * diagonalised).sum(axis=0)
    assert np.abs(gradient).max() <= tolerance * (diagonal**2).sum()


def assert_same_model(actual, expected, tolerance=1e-10):
    assert actual.n_samples == expected.n_samples
    for name in "unmixing", "mixing", "eigenvalues", "correlation":
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def design(times, recipe):
    """Return a baseline's columns at some dates, by xarray's own calendar."""
    groups = (
        np.zeros(len(times)) if recipe.by == "mean" else getattr(times.dt, recipe.by)
    )
    groups = np.asarray(groups)
    columns = [groups == label for label in np.unique(groups)]
    share = (times.dt.dayofyear - 1 + times.dt.hour / 24) / times.dt.days_in_year
    for k in range(1, recipe.harmonics + 1):
        columns += [np.cos(2 * np.pi * k * share), np.sin(2 * np.pi * k * share)]
    if recipe.trend:
        index = times.to_index()
        columns.append((index - index[0]).total_seconds() / 86400)
    return np.array(columns, dtype=float).T


def in_period(times, recipe):
    return times.isin(times.sel(time=recipe.period or slice(None))).values


def least_squares(variable, recipe):
    """Return a variable's baseline, fitted site by site."""
    x, fitted = design(variable["time"], recipe), in_period(variable["time"], recipe)

    def at_site(y):
        used = fitted & np.isfinite(y)
        baseline = x @ np.linalg.lstsq(x[used], y[used])[0]
        # A group without values has no mean.
        unseen = x[:, ~x[used].any(axis=0)].any(axis=1)
        return np.where(unseen, np.nan, baseline)

    along = {"input_core_dims": [["time"]], "output_core_dims": [["time"]]}
    result = xr.apply_ufunc(at_site, variable, vectorize=True, **along)
    return result.transpose(*variable.dims)


def residual_covariance(ds, samples, recipe, present):
    """Return (I - H)(I - H)ᵀ at the samples, for a fit over the ``present`` values."""
    x, fitted = design(ds["time"], recipe), in_period(ds["time"], recipe)
    covariance = np.zeros((len(samples.x),) * 2)
    for site in np.unique(samples.cell):
        residual = np.eye(len(x)) - x @ np.linalg.pinv(
            x * (fitted & present[:, site])[:, None]
        )
        (own,) = np.nonzero(samples.cell[:, 0] == site)
        rows = residual[samples.step[own]]
        covariance[np.ix_(own, own)] = rows @ rows.T
    return covariance

"""Mixed fields as Datasets."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsbss._checks import mixing_matrix, site_array, whole_number
from xsbss._geostat.covariances import Matern, WhiteNoise
from xsbss._geostat.draw import MOST_SITES, Covariance, Domain
from xsbss._typing import Floats, Seed

# The parameters of Muehlmann, De Iaco and Nordhausen (2023), section 4.1.
_A, _B, _C, _WHITE = Matern(0.7, 1.0), Matern(1.0, 1.5), Matern(1.3, 2.0), WhiteNoise()
_PRODUCT = (1.0, 0.0, 0.0)

#: For each field: its spatial covariance, its AR(1) coefficient, and the shares of
#: their product, of space alone and of time alone.
_PRODUCT_SUMS: dict[int, list[tuple[Covariance, float, tuple[float, ...]]]] = {
    1: [(_A, 0.0, _PRODUCT), (_B, 0.0, _PRODUCT), (_C, 0.0, _PRODUCT)],
    2: [(_WHITE, 0.4, _PRODUCT), (_WHITE, 0.6, _PRODUCT), (_WHITE, 0.75, _PRODUCT)],
    3: [(_A, 0.4, _PRODUCT), (_B, 0.6, _PRODUCT), (_C, 0.75, _PRODUCT)],
    4: [(_A, 0.4, _PRODUCT), (_A, 0.6, _PRODUCT), (_B, 0.6, _PRODUCT)],
    5: [
        (_A, 0.4, (5 / 8, 2 / 8, 1 / 8)),
        (_B, 0.6, (1 / 8, 5 / 8, 2 / 8)),
        (_C, 0.75, (2 / 8, 1 / 8, 5 / 8)),
    ],
}

#: α, r₁ and r₂ of model 6, in which γ is 1/2.
_GNEITING = [(0.35, 0.85, 0.8), (0.6, 2.3, 2.0), (0.9, 9.5, 3.5)]


def fields(
    covariances: Sequence[Covariance],
    *,
    shape: int | Sequence[int] | None = None,
    sites: ArrayLike | None = None,
    n_times: int | None = None,
    autocorrelation: float | Sequence[float] = 0.0,
    mixing: ArrayLike | None = None,
    rng: Seed = None,
) -> xr.Dataset:
    """Mix independent Gaussian fields, on a grid or at scattered sites.

    Parameters
    ----------
    covariances : list of callables
        Each field's covariance as a function of distance, such as :class:`Matern`
        or :class:`WhiteNoise`.
    shape : int or tuple of int, optional
        A grid with spacing 1 and dimensions ``x``, ``(y, x)`` or ``(z, y, x)``.
    sites : array_like, (n, d), optional
        In place of a grid: the x, y and z of at most 10,000 sites.
    n_times : int, optional
        Add a time dimension of this length.
    autocorrelation : float or list of float
        Each field's correlation from one time to the next: it is AR(1) in time.
    mixing : array_like, (variable, field), optional
        By default a random, well-conditioned matrix.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        The variables ``v1``, ``v2``, …; :func:`true_mixing` returns their matrix.

    Examples
    --------
    >>> import xsbss
    >>> from xsbss.simulate import Matern, WhiteNoise
    >>> truth = [Matern(1, 3), Matern(0.5, 1), WhiteNoise()]
    >>> ds = xsbss.simulate.fields(truth, shape=(100, 100), rng=0)
    >>> xsbss.mdi(ds.sbss.fit().unmixing, xsbss.simulate.true_mixing(ds)) < 0.1
    True
    """
    domain, generator = _domain(shape, sites), np.random.default_rng(rng)
    if callable(covariances) or not covariances or not all(map(callable, covariances)):
        raise TypeError(
            "covariances takes a list of functions, such as [Matern(1, 2)]."
        )
    phi = np.asarray(autocorrelation, dtype=float)
    if phi.shape not in ((), (len(covariances),)) or not (np.abs(phi) < 1).all():
        raise ValueError(
            "autocorrelation takes one number between -1 and 1, or one for each field."
        )
    if n_times is None and phi.any():
        raise ValueError("autocorrelation= needs a time dimension: pass n_times=.")
    count = 1 if n_times is None else whole_number("n_times", n_times, least=1)
    pairs = zip(covariances, np.resize(phi, len(covariances)), strict=True)
    latent = [_autoregressive(domain.draw(c, count, generator), a) for c, a in pairs]
    ds = _mixed(latent, domain, mixing, generator)
    return ds.isel(time=0, drop=True) if n_times is None else ds


def space_time(
    model: int,
    *,
    n_times: int,
    shape: int | Sequence[int] | None = None,
    sites: ArrayLike | None = None,
    mixing: ArrayLike | None = None,
    rng: Seed = None,
) -> xr.Dataset:
    """Mix the three fields of a model from the space-time paper.

    The models are those of Muehlmann, De Iaco and Nordhausen (2023), section 4.1.

    Parameters
    ----------
    model : int
        1, correlated in space only; 2, in time only; 3, in both; 4, in both, such
        that neither alone separates the fields; 5, a product-sum covariance; 6,
        Gneiting's covariance, on at most 1,000 sites or cells.
    n_times, shape, sites, mixing, rng
        As for :func:`fields`.

    Examples
    --------
    >>> import xsbss
    >>> dict(xsbss.simulate.space_time(4, n_times=200, shape=(10, 10))["v1"].sizes)
    {'time': 200, 'y': 10, 'x': 10}
    """
    if whole_number("model", model, least=1) > 6:
        raise ValueError(f"The models are numbered 1 to 6; there is no model {model}.")
    count = whole_number("n_times", n_times, least=1)
    domain, generator = _domain(shape, sites), np.random.default_rng(rng)
    if model == 6:
        joint = (partial(_gneiting, *parameters) for parameters in _GNEITING)
        latent = [domain.draw_joint(c, count, generator) for c in joint]
        return _mixed(latent, domain, mixing, generator)
    latent = []
    for covariance, phi, shares in _PRODUCT_SUMS[model]:
        maps = domain.draw(covariance, count + 1, generator)
        series = generator.standard_normal((count, *[1] * len(domain.shape)))
        parts = _autoregressive(maps[1:], phi), maps[0], _autoregressive(series, phi)
        latent.append(np.tensordot(np.sqrt(shares), np.broadcast_arrays(*parts), 1))
    return _mixed(latent, domain, mixing, generator)


def true_mixing(ds: xr.Dataset) -> xr.DataArray:
    """Return the matrix ``(variable, component)`` that made simulated data.

    Each variable carries its row as the attribute ``mixing``.

    Examples
    --------
    >>> from xsbss import simulate
    >>> ds = simulate.fields([simulate.WhiteNoise()] * 2, shape=5, mixing=[[1, 2], [0, 1]])
    >>> simulate.true_mixing(ds).sel(variable="v1").values
    array([1., 2.])
    """
    rows = {name: x.attrs["mixing"] for name, x in ds.items() if "mixing" in x.attrs}
    if not rows:
        raise ValueError(
            "No variable has the attribute 'mixing'. Call true_mixing on the Dataset as "
            "it was simulated: arithmetic may drop attributes."
        )
    matrix = np.array(list(rows.values())).reshape(len(rows), -1)
    coords = {"variable": list(rows), "component": np.arange(1, matrix.shape[1] + 1)}
    return xr.DataArray(matrix, coords, name="mixing")


def _gneiting(
    alpha: float, r1: float, r2: float, distance: Floats, lag: Floats
) -> Floats:
    # Muehlmann and others (2023), equation 28.
    psi = lag ** (2 * alpha) / r1 + 1
    return np.asarray(np.exp(-distance / (r2 * np.sqrt(psi))) / psi)


def _autoregressive(innovations: Floats, phi: float) -> Floats:
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] = phi * series[t - 1] + math.sqrt(1 - phi**2) * innovations[t]
    return series


def _domain(shape: int | Sequence[int] | None, sites: ArrayLike | None) -> Domain:
    if (shape is None) == (sites is None):
        raise ValueError("Pass either shape=, for a grid, or sites=.")
    if sites is not None:
        points = site_array(sites, most=MOST_SITES)
        return Domain((len(points),), points)
    lengths = np.atleast_1d(np.asarray(shape))
    sizes = tuple(whole_number("shape", n, least=1) for n in lengths)
    if not 1 <= len(sizes) <= 3:
        raise ValueError(f"shape must have one to three lengths, not {shape!r}.")
    return Domain(sizes)


def _mixed(
    latent: list[Floats],
    domain: Domain,
    mixing: ArrayLike | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    p = len(latent)
    if mixing is None:
        # Singular values from 1 to 3: well mixed, and well conditioned.
        left, _, right = np.linalg.svd(rng.standard_normal((p, p)))
        mixing = left * rng.uniform(1, 3, p) @ right
    matrix = mixing_matrix(mixing, p)
    if domain.sites is None:
        dims = list("zyx"[-len(domain.shape) :])
        coords = {d: (d, np.arange(n)) for d, n in zip(dims, domain.shape, strict=True)}
    else:
        dims = ["site"]
        coords = {"xyz"[i]: ("site", x.copy()) for i, x in enumerate(domain.sites.T)}
    values = np.tensordot(matrix, np.array(latent), 1)
    variables = {
        f"v{i + 1}": (["time", *dims], values[i], {"mixing": matrix[i]})
        for i in range(p)
    }
    return xr.Dataset(variables, {"time": np.arange(len(latent[0])), **coords})

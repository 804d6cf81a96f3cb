"""Independent Gaussian fields of given covariances, mixed into a Dataset."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsbss._checks import site_array, whole_number
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import Euclidean
from xsbss._geostat.draw import MOST_SITES, Covariance, draw
from xsbss._simulate.mixing import mixed
from xsbss._typing import Floats, Seed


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
    geometry, generator = read_sites(shape, sites), np.random.default_rng(rng)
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
    latent = [autoregressive(draw(geometry, c, count, generator), a) for c, a in pairs]
    ds = mixed(latent, geometry, mixing, generator)
    return ds.isel(time=0, drop=True) if n_times is None else ds


def autoregressive(innovations: Floats, phi: float) -> Floats:
    """Turn independent innovations ``(time, ...)`` into AR(1) series of equal variance."""
    series = innovations.copy()
    for t in range(1, len(series)):
        series[t] = phi * series[t - 1] + math.sqrt(1 - phi**2) * innovations[t]
    return series


def read_sites(shape: int | Sequence[int] | None, sites: ArrayLike | None) -> Geometry:
    """Check the arguments ``shape=`` and ``sites=``, and return the sites to simulate on."""
    if (shape is None) == (sites is None):
        raise ValueError("Pass either shape=, for a grid, or sites=.")
    if sites is not None:
        points = site_array(sites, most=MOST_SITES)
        return Geometry.of_sites(list(points.T), Euclidean())
    lengths = np.atleast_1d(np.asarray(shape))
    sizes = tuple(whole_number("shape", n, least=1) for n in lengths)
    if not 1 <= len(sizes) <= 3:
        raise ValueError(f"shape must have one to three lengths, not {shape!r}.")
    return Geometry.of_grid(sizes)

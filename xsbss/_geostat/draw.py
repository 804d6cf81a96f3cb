"""Exact draws of Gaussian fields, on grids and at scattered sites.

Grids use circulant embedding: the grid is padded to a torus, on which the FFT
diagonalises the covariance. Scattered sites use a square root of the covariance matrix.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xsbss._geometry.geometry import Geometry
from xsbss._geostat.covariances import Matern, WhiteNoise
from xsbss._inference.theory import covariance_matrix
from xsbss._typing import Floats

#: A covariance as a function of distance.
Covariance: TypeAlias = Callable[[Floats], ArrayLike]

#: A covariance as a function of distance and lag.
JointCovariance: TypeAlias = Callable[[Floats, Floats], Floats]

#: The most scattered sites to simulate. Their covariance matrix takes 800 MB.
MOST_SITES = 10_000
#: The most sites for a joint covariance, which factors a matrix for every frequency in
#: time.
MOST_JOINT_SITES = 1000

#: The size at which a circulant embedding stops growing, where it takes 512 MB.
_MOST_CELLS = 2**26

#: The share of the variance that an embedding may lose to negative eigenvalues. The
#: first limit is far below any sampling error. The second applies once the embedding
#: can grow no more, and is still below the sampling error of a usual simulation.
_NEGLIGIBLE, _TOLERABLE = 1e-6, 2e-3


def draw(
    geometry: Geometry, covariance: Covariance, count: int, rng: np.random.Generator
) -> Floats:
    """Draw ``count`` independent fields with a spatial covariance: ``(count, *space)``."""
    if isinstance(covariance, WhiteNoise):
        return rng.standard_normal((count, *geometry.shape))
    if not geometry.has_cells:
        root = _root(covariance_matrix(covariance, geometry.embedded()))
        return rng.standard_normal((count, len(root))) @ root.T
    embed = _remembered if isinstance(covariance, Matern) else _embedding
    padded, amplitude = embed(covariance, geometry.shape)
    fields = np.empty((count, *geometry.shape))
    for field in fields:
        waves = scipy.fft.rfftn(rng.standard_normal(padded)) * amplitude
        field[...] = scipy.fft.irfftn(waves, padded)[tuple(map(slice, geometry.shape))]
    return fields


def draw_joint(
    geometry: Geometry,
    covariance: JointCovariance,
    n_times: int,
    rng: np.random.Generator,
) -> Floats:
    """Draw one field ``(time, *space)`` whose space-time covariance is not separable."""
    sites = geometry.embedded()
    if len(sites) > MOST_JOINT_SITES:
        raise ValueError(
            f"A covariance that is not separable takes a matrix over all sites, so "
            f"it can have at most {MOST_JOINT_SITES:,}, not {len(sites):,}."
        )
    # If time is periodic, each frequency is an independent spatial field. The period is
    # long enough for the covariance to have faded halfway round.
    half = max(n_times, 128)
    distances, index = np.unique(
        scipy.spatial.distance.cdist(sites, sites), return_inverse=True
    )
    table = covariance(distances[:, None], np.arange(half + 1.0))
    spectra = scipy.fft.dct(table, type=1)
    waves = scipy.fft.rfft(rng.standard_normal((len(sites), 2 * half)))
    for f in range(half + 1):
        root = _root(spectra[:, f][index].reshape(len(sites), -1))
        waves[:, f] = root @ waves[:, f].real + 1j * (root @ waves[:, f].imag)
    series: Floats = scipy.fft.irfft(waves).T
    return series[:n_times].reshape(n_times, *geometry.shape)


def _root(covariance: Floats) -> Floats:
    """Return R with ``R Rᵀ`` equal to a covariance matrix, even a singular one."""
    try:
        # The jitter outweighs rounding, which makes smooth fields' matrices indefinite.
        return np.linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
    # The limit is looser here: when a covariance is cut off in time, one frequency may
    # lose a larger share to negative eigenvalues than the whole field does.
    if not values.sum() > 0 or _lost(values) > 10 * _TOLERABLE:
        raise ValueError(
            "The covariance function is not positive definite on these sites."
        )
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _lost(spectrum: Floats) -> float:
    """Return the negative eigenvalues' share of the sum of all absolute eigenvalues."""
    return float(-spectrum[spectrum < 0].sum() / np.abs(spectrum).sum())


def _embedding(
    covariance: Covariance, shape: tuple[int, ...]
) -> tuple[list[int], Floats]:
    """Embed a grid in a torus large enough for the covariance to be valid on it.

    Return the torus's shape, and the square root of the covariance's spectrum, laid out
    as by ``rfftn``.
    """
    least = 1
    while True:
        padded = [2 * scipy.fft.next_fast_len(max(n, least), real=True) for n in shape]
        steps = np.ix_(*(np.arange(n // 2 + 1) for n in padded))
        corner = np.asarray(covariance(np.sqrt(sum(x**2.0 for x in steps))), float)
        mirrored = (np.minimum(np.arange(n), n - np.arange(n)) for n in padded)
        spectrum = scipy.fft.rfftn(corner[np.ix_(*mirrored)]).real
        last = math.prod(padded) * 2 ** len(shape) > _MOST_CELLS
        if _lost(spectrum) < (_TOLERABLE if last else _NEGLIGIBLE):
            return padded, np.sqrt(np.maximum(spectrum, 0))
        if last:
            raise ValueError(
                f"{covariance!r} reaches too far to simulate on a grid, or is not "
                "positive definite. Use a smaller scale."
            )
        least = min(padded)


_remembered = lru_cache(maxsize=8)(_embedding)

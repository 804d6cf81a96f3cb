"""The six models of Muehlmann, De Iaco and Nordhausen (2023), section 4.1."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xsbss._checks import whole_number
from xsbss._geostat.covariances import Matern, WhiteNoise
from xsbss._geostat.draw import Covariance, draw, draw_joint
from xsbss._simulate.fields import autoregressive, read_sites
from xsbss._simulate.mixing import mixed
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
    geometry, generator = read_sites(shape, sites), np.random.default_rng(rng)
    if model == 6:
        joint = (partial(_gneiting, *parameters) for parameters in _GNEITING)
        latent = [draw_joint(geometry, c, count, generator) for c in joint]
        return mixed(latent, geometry, mixing, generator)
    latent = []
    for covariance, phi, shares in _PRODUCT_SUMS[model]:
        maps = draw(geometry, covariance, count + 1, generator)
        series = generator.standard_normal((count, *[1] * len(geometry.shape)))
        parts = autoregressive(maps[1:], phi), maps[0], autoregressive(series, phi)
        latent.append(np.tensordot(np.sqrt(shares), np.broadcast_arrays(*parts), 1))
    return mixed(latent, geometry, mixing, generator)


def _gneiting(
    alpha: float, r1: float, r2: float, distance: Floats, lag: Floats
) -> Floats:
    # Muehlmann and others (2023), equation 28.
    psi = lag ** (2 * alpha) / r1 + 1
    return np.asarray(np.exp(-distance / (r2 * np.sqrt(psi))) / psi)

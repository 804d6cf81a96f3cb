"""Cokriging with NumPy, by projecting out the directions of the members' missing values.

``cokriging.py`` defines the unknowns and ζ. The projection is found by a QR factorisation,
which stays accurate where the compiled loop's normal equations do not.
"""

from collections.abc import Sequence

import numpy as np

from xsbss._geostat.kriging import Cokriged, Kriged, back_substituted, factor
from xsbss._geostat.search.neighbourhoods import Neighbourhoods
from xsbss._typing import Bools, Floats, Ints


def projected(
    covariances: Sequence[Floats],
    around: Neighbourhoods,
    unmixing: Floats,
    values: Floats,
    with_weights: bool,
) -> tuple[Cokriged, Floats | None]:
    """Return what ``Members.solved`` does. Each of the ``covariances`` is ``(pair,)``."""
    (_, size, count), rank = values.shape, len(covariances)
    units, index, variables, used = _unknowns(np.isnan(values))
    fields = np.tensordot(unmixing, np.nan_to_num(values), 1)
    rows: list[Floats] = [np.vstack([z[None], units]) for z in fields]
    factors = [factor(c, around, x) for c, x in zip(covariances, rows, strict=False)]
    # The further rows of the unmixing matrix give white noise, whose factor is the identity.
    rows[:rank] = [lower[size + 1 :] for lower in factors]
    # From here on the points come first, as LAPACK wants them.
    whitened = np.stack([x.transpose(2, 0, 1) for x in rows], axis=2)
    kappa = np.stack([lower[size].T for lower in factors], axis=1)
    directions = whitened[np.arange(count)[:, None], 1 + index]
    directions *= unmixing.T[variables][..., None]
    flat = directions.reshape(count, used.shape[1], whitened[0, 0].size)
    basis = np.linalg.qr(flat.mT).Q.mT * used[..., None]
    zeta = whitened[:, 0].reshape(count, 1, -1)
    zeta = (zeta - zeta @ basis.mT @ basis).reshape(count, -1, size)[:, :rank]
    basis = basis.reshape(directions.shape)[:, :, :rank]

    moves = np.einsum("pucm,pcm->puc", basis, kappa)
    coupling = moves.mT @ moves
    found = Kriged(
        mean=np.einsum("pcm,pcm->cp", kappa, zeta),
        variance=1
        - np.einsum("pcm,pcm->cp", kappa, kappa)
        + np.einsum("pcc->cp", coupling),
        misfit=np.einsum("pcm,pcm->cp", zeta, zeta),
        members=around.present.sum(axis=0) - np.einsum("pucm,pucm->cp", basis, basis),
    )
    if not with_weights:
        return Cokriged(found, coupling), None
    weights = np.empty((rank, count, rank + 1, size))
    for k, lower in enumerate(factors):
        own = np.concatenate([moves.mT @ basis[:, :, k], zeta[:, k, None]], axis=1)
        own[:, k] -= kappa[:, k]
        weights[k] = back_substituted(lower, own.transpose(1, 2, 0)).transpose(2, 0, 1)
    return Cokriged(found, coupling), weights


def _unknowns(missing: Bools) -> tuple[Bools, Ints, Ints, Bools]:
    """List the ``missing`` values, ``(variable, member, point)``, padded to one number.

    Return a unit vector for each incomplete member, ``(incomplete member, member, point)``.
    Three arrays ``(point, unknown)`` follow: each unknown's index among the unit vectors, its
    variable, and False for the padding.
    """
    incomplete, flat = missing.any(axis=0), missing.T.reshape(missing.shape[2], -1)
    listed = np.argsort(~flat, axis=1, kind="stable")[:, : flat.sum(axis=1).max()]
    members, variables = np.divmod(listed, len(missing))
    ranks = np.cumsum(incomplete, axis=0) - 1
    units = (ranks == np.arange(ranks.max() + 1)[:, None, None]) & incomplete
    index, used = (
        np.take_along_axis(ranks.T, members, 1),
        np.take_along_axis(flat, listed, 1),
    )
    return units, index, variables, used

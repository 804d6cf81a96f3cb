"""Joint diagonalisation of symmetric matrices by Givens rotations.

It maximises equation 20 of Muehlmann and others (2023); see docs/methods.md, "AMUSE
and SOBI".
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xsbss._methods.newton import polish
from xsbss._scratch import Scratch
from xsbss._typing import Floats, Ints

#: The residual at which to stop. For a fit it is a few dozen rounding errors; for a
#: resample it need only be small beside the sampling error.
TOLERANCE, RESAMPLE_TOLERANCE = 1e-14, 1e-9
#: A limit on the run time, which allows for 40 runs of Newton's method. A sweep rotates
#: every pair of components once.
MOST_SWEEPS = 200

#: Sweeps before each run of Newton's method, which is fast only near the optimum.
_SWEEPS_PER_NEWTON = 5
#: From this many components, arithmetic outweighs the overhead of NumPy's calls, so
#: little is lost by running Newton's method on one problem at a time.
_LARGE = 12
#: From this many components, it is faster to rotate pairs of rows than to multiply by a
#: Givens matrix that is mostly zeros.
_SPARSE = 64


class Diagonalised(NamedTuple):
    """The rotations and residuals of a batch of joint diagonalisations."""

    #: ``(..., p, p)``, orthogonal: ``rotation @ matrix @ rotation.T`` is near diagonal.
    rotation: Floats
    #: ``(...)``: the last sweep's largest change, relative to the matrices' size.
    residual: Floats


def diagonalise(matrices: Floats, tolerance: float = TOLERANCE) -> Diagonalised:
    """Find the rotation that minimises the sum of squared off-diagonal entries.

    ``matrices`` is ``(..., k, p, p)``: a batch of problems of k matrices each.
    """
    *batch, k, p, _ = matrices.shape
    matrices = matrices.reshape(-1, k, p, p)
    rotation = _start(matrices)
    residual = np.zeros(len(matrices))
    if k > 1 and p > 1:
        _iterate(matrices, rotation, residual, tolerance)
    return Diagonalised(rotation.reshape(*batch, p, p), residual.reshape(batch))


def _start(matrices: Floats) -> Floats:
    """Return starting rotations ``(problem, p, p)`` for matrices ``(problem, k, p, p)``.

    Each diagonalises the linear combination of the k matrices whose eigenvalues spread
    most. That is exact for k = 1, and makes the result independent of the basis in
    which the matrices are given.
    """
    p = matrices.shape[-1]
    trace = np.einsum("bkii->bk", matrices)
    spread = matrices - trace[..., None, None] / p * np.eye(p)
    flat = spread.reshape(*spread.shape[:2], -1)
    if flat.shape[1] <= flat.shape[2]:
        mix = np.linalg.eigh(flat @ flat.mT)[1][..., -1]
    else:  # The same direction, from the smaller Gram matrix.
        mix = (flat @ np.linalg.eigh(flat.mT @ flat)[1][..., -1:])[..., 0]
    # Fix the combination's sign: it sets the order of the eigenvectors, and so of the
    # Givens rotations.
    mix = mix * np.sign(np.take_along_axis(mix, np.abs(mix).argmax(1)[:, None], 1))
    combined = np.einsum("bk,bkij->bij", mix, spread)
    return np.asarray(np.linalg.eigh(combined)[1].mT.copy())


def _iterate(
    matrices: Floats, rotation: Floats, residual: Floats, tolerance: float
) -> None:
    """Sweep until every problem converges; update ``rotation`` and ``residual`` in place."""
    active = np.arange(len(matrices))
    for sweep in range(1, MOST_SWEEPS + 1):
        rotation[active], residual[active] = _sweep(matrices[active], rotation[active])
        active = active[residual[active] > tolerance]
        if not len(active):
            return
        # Givens rotations converge slowly where components are alike. Newton's method
        # does not, but it takes one problem at a time, so it pays only if they are few
        # or large.
        pays = len(active) <= sweep or rotation.shape[-1] >= _LARGE
        if pays and sweep % _SWEEPS_PER_NEWTON == 0:
            for i in active:
                rotation[i] = polish(matrices[i], rotation[i], tolerance)


def _sweep(matrices: Floats, rotation: Floats) -> tuple[Floats, Floats]:
    """Rotate every pair of components once, taking disjoint pairs together.

    Return the new rotations ``(problem, p, p)``, and each problem's residual: its
    largest change, relative to the size of its matrices.
    """
    p = rotation.shape[-1]
    current: Floats = rotation[:, None] @ matrices @ rotation[:, None].mT
    size = np.sqrt((current**2).sum(axis=(1, 2, 3)))[:, None] + 1e-300
    largest = np.zeros(len(rotation))
    rotate = _rotate_whole if p < _SPARSE else partial(_rotate_pairs, Scratch())
    for i, j in _rounds(p):
        gap = current[..., i, i] - current[..., j, j]
        off = 2 * current[..., i, j]
        on, across = (gap * gap - off * off).sum(axis=1), 2 * (gap * off).sum(axis=1)
        spread = np.sqrt((gap * gap + off * off).sum(axis=1))
        # Jacobi's angle, which for one pair is the best over all the matrices at once.
        # Where two components are alike to rounding, any angle is as good as none.
        angle = np.arctan2(across, on) / 4 * (spread > 1e-13 * size)
        change = np.abs(angle) * np.hypot(on, across) / (spread + 1e-13 * size) / size
        largest = np.maximum(largest, change.max(axis=1))
        rotation, current = rotate(rotation, current, i, j, angle)
    return rotation, largest


def _rotate_whole(
    rotation: Floats, matrices: Floats, i: Ints, j: Ints, angle: Floats
) -> tuple[Floats, Floats]:
    """Rotate the disjoint pairs ``(i, j)`` by ``angle``, using one p by p Givens matrix.

    ``angle`` is ``(problem, pair)``. Return the updated ``rotation`` and ``matrices``.
    """
    givens = np.tile(np.eye(rotation.shape[-1]), (len(rotation), 1, 1))
    givens[:, i, i] = givens[:, j, j] = np.cos(angle)
    givens[:, i, j] = np.sin(angle)
    givens[:, j, i] = -givens[:, i, j]
    return givens @ rotation, givens[:, None] @ matrices @ givens[:, None].mT


def _rotate_pairs(
    scratch: Scratch,
    rotation: Floats,
    matrices: Floats,
    i: Ints,
    j: Ints,
    angle: Floats,
) -> tuple[Floats, Floats]:
    """Apply the rotations of :func:`_rotate_whole` in place, by a 2 by 2 product per pair."""
    cos, sin, pairs = np.cos(angle), np.sin(angle), np.column_stack([i, j])
    givens = np.stack([cos, sin, -sin, cos], axis=-1).reshape(len(angle), 1, -1, 2, 2)

    def rotate_rows(x: Floats) -> None:
        rows, turned = scratch((2, *x.shape[:2], *pairs.shape, x.shape[-1]))
        x.take(pairs, axis=2, out=rows, mode="clip")
        x[:, :, pairs] = np.matmul(givens, rows, out=turned)

    rotate_rows(rotation[:, None])
    rotate_rows(matrices)
    transposed = scratch(matrices.shape)
    transposed[...] = matrices.mT
    matrices[...] = transposed
    rotate_rows(matrices)
    return rotation, matrices


@cache
def _rounds(p: int) -> list[tuple[Ints, Ints]]:
    """Schedule all pairs of p components as a round-robin tournament.

    Each round is two index arrays ``(i, j)``, in which no component occurs twice.
    """
    players = np.arange(p + p % 2)
    rounds = []
    for _ in range(len(players) - 1):
        i, j = players[: len(players) // 2], players[::-1][: len(players) // 2]
        real = np.maximum(i, j) < p
        rounds.append((i[real], j[real]))
        players = np.concatenate([players[:1], np.roll(players[1:], 1)])
    return rounds

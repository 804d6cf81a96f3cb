"""A trust-region Newton method that finishes a joint diagonalisation.

It takes over where Givens rotations converge slowly. For the current matrices D, it
maximises the sum of squared diagonals of ``exp(X) D exp(-X)`` over skew-symmetric X. To
second order that sum grows by ``2 <G, X> - <X, H X>``.
"""

import numpy as np

from xsbss._typing import Floats

#: Limits on the Newton steps, and on the conjugate-gradient steps within each. They
#: only bound the run time: Givens sweeps continue from wherever this method stops.
_MOST_STEPS = 300
_MOST_INNER_STEPS = 200


class _Quadratic:
    """The quadratic model of the criterion at matrices D, ``(k, p, p)``.

    It has the gradient G, and applies the Hessian H. G and every step X are
    skew-symmetric ``(p, p)`` matrices.
    """

    def __init__(self, matrices: Floats) -> None:
        # Exact symmetry keeps every step exactly skew, and so a rotation.
        self.matrices = matrices = (matrices + matrices.mT) / 2
        self.diagonals = np.einsum("kii->ki", matrices)
        self.value = float((self.diagonals**2).sum())
        self.gaps = self.diagonals[:, :, None] - self.diagonals[:, None, :]
        self.gradient = np.einsum("kij,kij->ij", self.gaps, matrices)
        # The preconditioner: H is close to this diagonal if D is nearly diagonal.
        self.scale = np.einsum("kij,kij->ij", self.gaps, self.gaps) + 1e-24 * self.value

    def hessian(self, x: Floats) -> Floats:
        """Return the product ``H X``."""
        moved = (self.matrices.reshape(-1, len(x)) @ x).reshape(self.matrices.shape)
        half = (
            np.einsum("kij,kij->ij", self.gaps, moved)
            + 2 * np.einsum("ki,kij->ij", np.einsum("kii->ki", moved), self.matrices)
            + x @ self.gradient / 2
        )
        return np.asarray(half - half.T)

    def length(self, x: Floats) -> float:
        """Return the norm of a step in the preconditioner's metric."""
        return float(np.sqrt(np.vdot(x, self.scale * x)))

    def step(self, radius: float, accuracy: float) -> tuple[Floats, bool]:
        """Solve ``H X = G`` within a trust radius, by Steihaug's conjugate gradients.

        ``accuracy`` is the relative residual at which to stop. Return the step X, and
        whether it ends on the boundary of the trust region.
        """
        x, rest = np.zeros_like(self.gradient), self.gradient
        direction = rest / self.scale
        size = first_size = np.vdot(rest, direction)
        for _ in range(_MOST_INNER_STEPS):
            bent = self.hessian(direction)
            curvature = np.vdot(direction, bent)
            if curvature <= 0 or self.length(x + size / curvature * direction) > radius:
                a, b = self.length(direction) ** 2, np.vdot(x, self.scale * direction)
                room = max(radius**2 - self.length(x) ** 2, 0.0)
                return x + (np.sqrt(b * b + a * room) - b) / a * direction, True
            x = x + size / curvature * direction
            rest = rest - size / curvature * bent
            size, previous = np.vdot(rest, rest / self.scale), size
            if size < accuracy**2 * first_size:
                break
            direction = rest / self.scale + size / previous * direction
        return x, False


def polish(matrices: Floats, rotation: Floats, tolerance: float) -> Floats:
    """Move a ``(p, p)`` rotation to the nearest maximum, for ``(k, p, p)`` matrices."""
    identity = np.eye(len(rotation))
    size = np.linalg.norm(matrices)
    here = _Quadratic(rotation @ matrices @ rotation.T)
    radius = here.length(here.gradient / here.scale)
    for _ in range(_MOST_STEPS):
        distance = np.abs(here.gradient / np.sqrt(here.scale)).max() / size
        if not distance > tolerance / 2:
            break
        # Solving more exactly as the distance falls keeps the convergence superlinear.
        x, at_edge = here.step(radius, accuracy=min(0.1, np.sqrt(distance)))
        turned = np.linalg.solve(identity - x / 2, rotation + x @ rotation / 2)
        there = _Quadratic(turned @ matrices @ turned.T)
        promised = np.vdot(x, 2 * here.gradient - here.hessian(x))
        # Near the maximum, the actual and predicted gains are both rounding error, and
        # their ratio should then be 1.
        rounding = 1e-14 * here.value
        kept = (there.value - here.value + rounding) / (promised + rounding)
        # The customary trust-region thresholds on the ratio of actual to predicted
        # gain.
        if kept < 0.25:
            radius = here.length(x) / 3
        elif kept > 0.75 and at_edge:
            radius *= 2
        if kept > 0.1:
            here, rotation = there, turned
        if promised < 1e-14 * rounding:
            break
    return rotation

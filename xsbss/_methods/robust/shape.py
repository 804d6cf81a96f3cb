"""Estimate the Hettmansperger–Randles location and shape (step 1).

Each *round* of the fixed-point iteration is a pass over the data. On large data, a
*leap* after a pass runs many more rounds on a few samples that are kept in memory.
"""

import functools
from typing import NamedTuple, Self

import numpy as np

from xsbss._checks import warn
from xsbss._engine.graph import Job, add, reduce
from xsbss._engine.tiles import HaloChunk
from xsbss._messages import Message
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.robust import samples
from xsbss._methods.robust.samples import Frame, Samples, radii, too_concentrated
from xsbss._methods.whitening import NEGLIGIBLE, deviations, principal_axes, whitener
from xsbss._typing import Floats

#: The change at which to stop. It is far below the sampling error, but above rounding
#: error, since each round costs a pass.
TOLERANCE = 1e-9
#: The limit on rounds. A few dozen are usual without leaps; many more mean that the
#: shape is close to singular.
MOST_ROUNDS = 200

#: A leap ends when its change falls to this share of the last pass's change. The kept
#: samples cannot predict the full data any better.
_LEAP = 1e-3
#: If the signs' covariance, scaled to a mean eigenvalue of 1, has an eigenvalue below
#: this, the signs all lie in a hyperplane through the centre.
_FLAT = 1e-8


class _Means(NamedTuple):
    """The weighted means of ``1/r``, of the signs ``y/r``, and of their outer products."""

    nearness: float
    signs: Floats
    outer: Floats

    @classmethod
    def of(cls, weight: float, nearness: float, signs: Floats, outer: Floats) -> Self:
        return cls(nearness / weight, signs / weight, outer / weight)


class ShapeEstimate(NamedTuple):
    """A location and shape, held as the frame that whitens the shape."""

    frame: Frame
    #: ``(variable, direction)``: maps the frame's coordinates back to centred
    #: variables.
    inverse: Floats

    @property
    def shape(self) -> Floats:
        """The shape matrix in the variables' units, ``(variable, variable)``."""
        return self.inverse @ self.inverse.T

    @classmethod
    def of(cls, center: Floats, shape: Floats, span: int) -> Self:
        """Build an estimate from a shape's ``span`` leading principal components."""
        matrix = whitener(shape, span)
        return cls(Frame(matrix, center), shape @ matrix.T)


def location_and_shape(first: FirstPass) -> tuple[ShapeEstimate, Samples | None]:
    """Iterate to the location and shape.

    Return the estimate, and the samples that were kept in memory to speed it up, or
    None if the data were too few for that to pay.
    """
    problem, sums = first.problem, first.sums
    covariance, _ = problem.scatter.matrices(sums)
    now = ShapeEstimate.of(sums.mean, covariance, max(_span(covariance), problem.rank))
    large = sums.count >= samples.WORTH_KEEPING * samples.KEPT
    kept, change, resume = None, np.inf, 1
    for round_ in range(1, MOST_ROUNDS + 1):
        now = _flattened(first, now, deviations(covariance))
        share = float(samples.KEPT / sums.count) if large and round_ == 1 else 0
        job = Job(functools.partial(_sum_and_keep, now.frame, share))
        progress = problem.progress.of(f"Robust shape, round {round_}")
        totals, parts = reduce(problem.source, job, progress)
        kept = Samples.joined(parts) if parts else kept
        means, before, previous = _Means.of(*totals), now, change
        if (stepped := _step(now, means)) is None:
            raise too_concentrated()
        now, change = stepped
        if change < TOLERANCE:
            return now, kept
        if kept is not None and round_ >= resume:
            # Plain rounds always converge, so they take over while leaps do not help.
            helped = round_ == resume or change < previous / 2
            if helped and (leapt := _leap(before, means, kept, change)):
                now = leapt
            else:
                resume = 2 * round_
    # So large a change means a collapsing shape, not slow convergence.
    if change > 1e-3:
        raise too_concentrated()
    warn(
        f"The robust shape did not converge in {MOST_ROUNDS} rounds: the last "
        f"change was {change:.1e}."
    )
    return now, kept


def _span(shape: Floats) -> int:
    """Return the numerical rank of a shape matrix."""
    values, _ = principal_axes(shape)
    return int((values > NEGLIGIBLE * values[0]).sum())


def _flattened(first: FirstPass, now: ShapeEstimate, scale: Floats) -> ShapeEstimate:
    """Drop the directions in which the shape has vanished, but keep at least ``rank``.

    If only outliers break a collinearity, the shape flattens along it as the rounds go
    on. ``scale`` holds the variables' ordinary standard deviations.
    """
    shape = now.shape
    span = max(_span(shape), first.problem.rank)
    if span < len(now.frame.matrix):
        # A variable whose robust scale has shrunk to rounding error is constant, and
        # only seems to be collinear.
        if (left := deviations(shape) / scale).min() < NEGLIGIBLE * left.max():
            raise too_concentrated()
        now = ShapeEstimate.of(now.frame.center, shape, span)
    if first.sums.count < len(now.frame.matrix) + 2:
        raise ValueError(
            Message(
                "{robust=} needs more samples than variables, even with {rank=}, but "
                "only {count:.0f} are complete. Leave some out with {variables=}.",
                count=first.sums.count,
            )
        )
    return now


def _step(now: ShapeEstimate, means: _Means) -> tuple[ShapeEstimate, float] | None:
    """Take one round: update an estimate from the means measured in its frame.

    Return the next estimate and the size of the change, or None if the signs lie in a
    hyperplane.
    """
    values, vectors = np.linalg.eigh(
        means.outer * len(means.outer) / np.trace(means.outer)
    )
    if not values[0] > _FLAT:
        return None
    center = now.frame.center + now.inverse @ means.signs / means.nearness
    matrix = (vectors / np.sqrt(values)) @ vectors.T @ now.frame.matrix
    inverse = now.inverse @ (vectors * np.sqrt(values)) @ vectors.T
    change = max(np.abs(values - 1).max(), np.abs(means.signs).max())
    return ShapeEstimate(Frame(matrix, center), inverse), change


def _leap(
    start: ShapeEstimate, means: _Means, kept: Samples, change: float
) -> ShapeEstimate | None:
    """Run many rounds on the kept samples, to save passes over all the data.

    ``means`` are the full data's means at ``start``, and ``change`` is the size of the
    step that they gave. The kept samples' means are shifted to equal them at ``start``,
    so a solution for all the data stays a solution. Return None if the leap fails.
    """
    own, now = _Means.of(*_sign_sums(start.frame.of(kept))), start
    signs, outer = means.signs - own.signs, means.outer - own.outer
    for _ in range(MOST_ROUNDS):
        if not own.nearness > 0:
            return None
        corrected = _Means(own.nearness, own.signs + signs, own.outer + outer)
        if (stepped := _step(now, corrected)) is None:
            return None
        now, left = stepped
        # Only a pass over all the data may drop a direction.
        if _span(now.shape) < len(now.frame.matrix):
            return None
        if left < _LEAP * change:
            return now
        own = _Means.of(*_sign_sums(now.frame.of(kept)))
    return None


def _sum_and_keep(
    frame: Frame, share: float, chunk: HaloChunk
) -> tuple[tuple[float, float, Floats, Floats], list[Samples] | None]:
    """Return a chunk's :func:`_sign_sums`, and ``share`` of its samples (None for 0)."""
    totals = functools.reduce(add, map(_sign_sums, frame.pieces(chunk)))
    return totals, Samples.share_of(share, chunk.core) if share else None


def _sign_sums(piece: Samples) -> tuple[float, float, Floats, Floats]:
    """Return the total weight, and the weighted sums of ``1/r``, ``y/r`` and ``y yᵀ/r²``."""
    y, weights = piece
    radius = radii(y)[0]
    radius[radius == 0] = np.inf  # A sample at the centre has no sign.
    near = weights / radius
    return weights.sum(), near.sum(), y @ near, (y * (near / radius)) @ y.T

"""Separation that outliers cannot spoil, by shrinking samples towards the centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from xsbss._checks import warn
from xsbss._moments.graph import Job, reduce
from xsbss._moments.source import Block
from xsbss._moments.tiles import Patch
from xsbss._typing import Floats, Ints
from xsbss._unmixing.problem import Problem, Survey
from xsbss._unmixing.sobi import rotated
from xsbss._unmixing.solution import Solution
from xsbss._unmixing.whitening import whitener

#: For each kind, the power of Q/r by which a sample shrinks, and the most it may grow.
SHRINKAGE = {"sign": (1, np.inf), "winsor": (1, 1.0), "quadratic": (2, 1.0)}

TOLERANCE = 1e-9
MOST_ROUNDS = 200

#: Order statistics are found 16 bits at a time, which gives 11 digits in 3 passes.
_SHIFTS = (47, 31, 15)
_BINS = 2**16


@dataclass(frozen=True, eq=False)
class _Frame:
    """Coordinates ``y = matrix @ (x - center)``."""

    matrix: Floats
    center: Floats

    def samples(self, block: Block) -> tuple[Floats, Floats]:
        """Return the complete samples ``(p, n)`` and their weights."""
        y = block.mapped(self.matrix, self.center)
        complete = np.isfinite(y[0])
        return y[:, complete], block.sample_weights()[complete]


def robust(found: Survey, kind: str) -> Solution:
    """Solve a problem with the Hettmansperger–Randles location and shape."""
    problem, sums, _ = found
    p, n = problem.rank, int(sums.count)
    covariance, _ = problem.scatter.matrices(sums)
    frame = _location_and_shape(problem, _Frame(whitener(covariance, p), sums.mean))
    mean_weight = float(sums.weight) / n
    radius = _order_statistic(problem, frame, _radius, (n + p + 1) // 2 * mean_weight)

    shrunk = problem.sums("Shrunk sums", partial(_shrink, frame, kind, radius[0]))
    spread, local = problem.scatter.matrices(shrunk, center=np.zeros(p))
    local *= p / np.trace(spread)  # On the scale of an ordinary fit's eigenvalues.
    solution = rotated(Solution(frame.matrix, frame.center, covariance, local))

    latent = _Frame(solution.unmixing, solution.center)
    median = _order_statistic(problem, latent, np.abs, (n + 1) // 2 * mean_weight)
    unmixing = solution.unmixing * (NormalDist().inv_cdf(0.75) / median[:, None])
    mixing = np.linalg.inv(unmixing)
    return replace(solution, unmixing=unmixing, covariance=mixing @ mixing.T)


def _radius(y: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", y, y))[None])


def _location_and_shape(problem: Problem, frame: _Frame) -> _Frame:
    for round_ in range(1, MOST_ROUNDS + 1):
        job = Job(partial(_sign_sums, frame))
        progress = problem.progress.of(f"Robust shape, round {round_}")
        weight, inverse, signs, outer = reduce(problem.source, job, progress)
        values, vectors = np.linalg.eigh(outer * len(outer) / np.trace(outer))
        if not values[0] > 1e-8:
            raise _too_concentrated()
        center = frame.center + np.linalg.solve(frame.matrix, signs / inverse)
        change = max(np.abs(values - 1).max(), np.abs(signs).max() / weight)
        frame = _Frame((vectors / np.sqrt(values)) @ vectors.T @ frame.matrix, center)
        if change < TOLERANCE:
            return frame
    if change > 1e-3:
        raise _too_concentrated()
    warn(
        f"The robust shape did not converge in {MOST_ROUNDS} rounds: the last change "
        f"was {change:.1e}."
    )
    return frame


def _too_concentrated() -> ValueError:
    return ValueError(
        "robust= finds no shape, because too many samples share one value of a "
        "variable, as rainfall does at 0. Leave that variable out with variables=, "
        "or fit without robust=."
    )


def _sign_sums(frame: _Frame, patch: Patch) -> tuple[Floats, Floats, Floats, Floats]:
    y, weights = frame.samples(patch.block)
    radius = _radius(y)[0]
    inverse = np.divide(1, radius, out=np.zeros_like(radius), where=radius > 0)
    signs = y * inverse
    return (
        weights.sum(),
        weights @ inverse,
        signs @ weights,
        (signs * weights) @ signs.T,
    )


def _shrink(frame: _Frame, kind: str, radius: float, block: Block) -> Block:
    power, most = SHRINKAGE[kind]
    y = block.mapped(frame.matrix, frame.center)
    own = _radius(y)
    return block.with_values(
        y * np.minimum(radius / np.where(own > 0, own, 1), most) ** power
    )


def _order_statistic(
    problem: Problem, frame: _Frame, measure: Callable[[Floats], Floats], rank: float
) -> Floats:
    """Return, for each row of ``measure(y)``, where the summed weight reaches ``rank``.

    Floats that are not negative sort as their bits do, so each pass narrows the
    answer by a histogram of the next bits.
    """
    prefix = np.zeros(len(measure(np.zeros((problem.rank, 1)))), dtype=np.int64)
    remaining = np.full(len(prefix), rank * (1 - 1e-12))
    for shift in _SHIFTS:
        job = Job(partial(_histograms, frame, measure, prefix, shift))
        counts = reduce(problem.source, job, problem.progress.of("Robust scale"))
        below = np.cumsum(counts, axis=1)
        digit = np.minimum((below < remaining[:, None]).sum(axis=1), _BINS - 1)
        remaining = remaining - (below - counts)[np.arange(len(digit)), digit]
        prefix = prefix * _BINS + digit
    if not prefix.all():
        raise _too_concentrated()
    return (prefix << _SHIFTS[-1]).view(np.float64)


def _histograms(
    frame: _Frame,
    measure: Callable[[Floats], Floats],
    prefix: Ints,
    shift: int,
    patch: Patch,
) -> Floats:
    y, weights = frame.samples(patch.block)
    counts = np.zeros((len(prefix), _BINS))
    for row, values, known in zip(counts, measure(y), prefix, strict=True):
        bits = np.ascontiguousarray(values).view(np.int64) >> shift
        inside = bits // _BINS == known
        row += np.bincount(bits[inside] % _BINS, weights[inside], _BINS)
    return counts

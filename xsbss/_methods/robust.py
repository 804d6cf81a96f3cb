"""Separation that outliers cannot spoil, by shrinking samples towards the centre.

The steps are numbered as in docs/methods.md, "Robust separation".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from xsbss._checks import warn
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Chunk
from xsbss._engine.tiles import HaloChunk
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import NEGLIGIBLE, deviations, principal_axes, whitener
from xsbss._typing import Floats, Ints

#: For each kind, the power of Q/r by which a sample shrinks, and the most it may grow.
SHRINKAGE = {"sign": (1, np.inf), "winsor": (1, 1.0), "quadratic": (2, 1.0)}

#: Each round is a pass, so this stops short of rounding, far below sampling error.
TOLERANCE = 1e-9
#: Some dozens are usual. More mean that the shape is close to not existing.
MOST_ROUNDS = 200

#: Order statistics are found 16 bits at a time, which gives 11 digits in 3 passes.
_SHIFTS = (47, 31, 15)
_BINS = 2**16


@dataclass(frozen=True, eq=False)
class _Frame:
    """Coordinates ``y = matrix @ (x - center)``."""

    matrix: Floats
    center: Floats

    def samples(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Return the complete samples ``(p, n)`` and their weights."""
        y = chunk.mapped(self.matrix, self.center)
        complete = np.isfinite(y[0])
        return y[:, complete], chunk.sample_weights()[complete]


def robust(first: FirstPass, kind: str) -> Solution:
    """Solve a problem with the Hettmansperger–Randles location and shape."""
    problem, sums = first.problem, first.sums
    p, n = problem.rank, int(sums.count)
    frame, shape = _location_and_shape(first)
    if len(frame.matrix) > p:  # Outliers would choose the covariance's own components.
        frame = _Frame(whitener(shape, p), frame.center)
    mean_weight = float(sums.weight) / n
    radius = _order_statistic(problem, frame, _radius, (n + p + 1) // 2 * mean_weight)

    job = problem.summation().job(partial(_shrink, frame, kind, radius[0]))
    shrunk = reduce(problem.source, job, problem.progress.of("Shrunk sums"))
    assert shrunk is not None
    spread, local = problem.scatter.matrices(shrunk.total(), center=np.zeros(p))
    local *= p / np.trace(spread)  # On the scale of an ordinary fit's eigenvalues.
    solution = Solution(frame.matrix, frame.center, shape, local).rotated()

    latent = _Frame(solution.unmixing, solution.center)
    median = _order_statistic(problem, latent, np.abs, (n + 1) // 2 * mean_weight)
    # A standard normal variable's median size is its upper quartile.
    scale, mixing = median / NormalDist().inv_cdf(0.75), solution.mixing
    # What rank= leaves out of the shape takes the components' mean scale.
    typical = np.mean(scale**2)
    covariance = typical * shape + mixing * (scale**2 - typical) @ mixing.T
    unmixing = solution.unmixing / scale[:, None]
    noise = first.noise_eigenvalues()
    return replace(solution, unmixing=unmixing, covariance=covariance, noise=noise)


def _radius(y: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", y, y))[None])


def _location_and_shape(first: FirstPass) -> tuple[_Frame, Floats]:
    """Do step 1. Return coordinates in which the shape is I, and the shape."""
    problem, sums = first.problem, first.sums
    shape, _ = problem.scatter.matrices(sums)
    center, span, scale = sums.mean, 0, deviations(shape)
    for round_ in range(1, MOST_ROUNDS + 1):
        # Collinear variables have no shape in all directions. Where only outliers
        # break the collinearity, that shows as the shape flattens.
        values, _ = principal_axes(shape)
        real = max(int((values > NEGLIGIBLE * values[0]).sum()), problem.rank)
        if round_ == 1 or real < span:
            # A variable that has shrunk to rounding only seems to be collinear.
            if (left := deviations(shape) / scale).min() < NEGLIGIBLE * left.max():
                raise _too_concentrated()
            span, matrix = real, whitener(shape, real)
            inverse = shape @ matrix.T
        if sums.count < span + 2:
            raise ValueError(
                f"robust= needs more samples than variables, even with rank=, but only "
                f"{sums.count:.0f} are complete. Leave some out with variables=."
            )
        job = Job(partial(_sign_sums, _Frame(matrix, center)))
        progress = problem.progress.of(f"Robust shape, round {round_}")
        weight, nearness, signs, outer = reduce(problem.source, job, progress)
        values, vectors = np.linalg.eigh(outer * len(outer) / np.trace(outer))
        if not values[0] > 1e-8:  # All the samples lie in a plane through the centre.
            raise _too_concentrated()
        center = center + inverse @ signs / nearness
        change = max(np.abs(values - 1).max(), np.abs(signs).max() / weight)
        matrix = (vectors / np.sqrt(values)) @ vectors.T @ matrix
        inverse = inverse @ (vectors * np.sqrt(values)) @ vectors.T
        shape = inverse @ inverse.T
        if change < TOLERANCE:
            break
    else:
        if change > 1e-3:  # It is flattening steadily, and not converging slowly.
            raise _too_concentrated()
        warn(
            f"The robust shape did not converge in {MOST_ROUNDS} rounds: the last "
            f"change was {change:.1e}."
        )
    return _Frame(matrix, center), shape


def _too_concentrated() -> ValueError:
    return ValueError(
        "robust= finds no shape, because too many samples share one value of a "
        "variable, as rainfall does at 0. Leave that variable out with variables=, "
        "or fit without robust=."
    )


def _sign_sums(frame: _Frame, chunk: HaloChunk) -> tuple[Floats, ...]:
    y, weights = frame.samples(chunk.core)
    radius = _radius(y)[0]
    inverse = np.divide(1, radius, out=np.zeros_like(radius), where=radius > 0)
    signs = y * inverse
    weighted = signs * weights
    return weights.sum(), weights @ inverse, signs @ weights, weighted @ signs.T


def _shrink(frame: _Frame, kind: str, radius: float, chunk: Chunk) -> Chunk:
    power, most = SHRINKAGE[kind]
    y = chunk.mapped(frame.matrix, frame.center)
    own = _radius(y)
    factor = np.minimum(radius / np.where(own > 0, own, 1), most) ** power
    return chunk.with_values(y * factor)


def _order_statistic(
    problem: Problem, frame: _Frame, measure: Callable[[Floats], Floats], rank: float
) -> Floats:
    """Return, for each row of ``measure(y)``, where the summed weight reaches ``rank``.

    Floats that are not negative sort as their bits do, so each pass narrows the
    answer by a histogram of the next bits.
    """
    prefix = np.zeros(len(measure(np.zeros((problem.rank, 1)))), dtype=np.int64)
    # A shade less, so that rounding in the summed weights cannot skip a sample.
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
    chunk: HaloChunk,
) -> Floats:
    y, weights = frame.samples(chunk.core)
    counts = np.zeros((len(prefix), _BINS))
    for row, values, known in zip(counts, measure(y), prefix, strict=True):
        bits = np.ascontiguousarray(values).view(np.int64) >> shift
        inside = bits // _BINS == known
        row += np.bincount(bits[inside] % _BINS, weights[inside], _BINS)
    return counts

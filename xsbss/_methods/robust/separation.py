"""The steps of a robust fit."""

from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from xsbss._engine.graph import reduce
from xsbss._engine.source import Chunk
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.robust.order_statistics import order_statistic
from xsbss._methods.robust.samples import Frame, radii
from xsbss._methods.robust.shape import location_and_shape
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import whitener

#: For each kind, the power of Q/r by which a sample shrinks, and the most it may grow.
SHRINKAGE = {"sign": (1, np.inf), "winsor": (1, 1.0), "quadratic": (2, 1.0)}


def robust(first: FirstPass, kind: str) -> Solution:
    """Solve a problem with the Hettmansperger–Randles location and shape."""
    problem, sums = first.problem, first.sums
    p, n = problem.rank, int(sums.count)
    estimate, kept = location_and_shape(first)
    frame, shape = estimate.frame, estimate.shape
    if len(frame.matrix) > p:  # Outliers would choose the covariance's own components.
        frame = Frame(whitener(shape, p), frame.center)
    radius = order_statistic(first, frame, radii, (n + p + 1) // 2, kept)

    job = problem.summation().job(partial(_shrink, frame, kind, radius[0]))
    shrunk = reduce(problem.source, job, problem.progress.of("Shrunk sums"))
    assert shrunk is not None
    spread, local = problem.scatter.matrices(shrunk.total(), center=np.zeros(p))
    local *= p / np.trace(spread)  # On the scale of an ordinary fit's eigenvalues.
    solution = Solution(frame.matrix, frame.center, shape, local).rotated()

    latent = Frame(solution.unmixing, solution.center)
    median = order_statistic(first, latent, np.abs, (n + 1) // 2, kept)
    # A standard normal variable's median size is its upper quartile.
    scale, mixing = median / NormalDist().inv_cdf(0.75), solution.mixing
    # What rank= leaves out of the shape takes the components' mean scale.
    typical = np.mean(scale**2)
    covariance = typical * shape + mixing * (scale**2 - typical) @ mixing.T
    unmixing = solution.unmixing / scale[:, None]
    noise = first.noise_eigenvalues()
    return replace(solution, unmixing=unmixing, covariance=covariance, noise=noise)


def _shrink(frame: Frame, kind: str, radius: float, chunk: Chunk) -> Chunk:
    power, most = SHRINKAGE[kind]
    y = chunk.mapped(frame.matrix, frame.center)
    own = radii(y)
    own[own == 0] = 1
    y *= np.minimum(radius / own, most) ** power
    return chunk.with_values(y)

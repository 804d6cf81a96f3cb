"""A robust fit from start to end: shape, radius, shrunk sums and scale."""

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

#: For each value of ``robust=``, ``(power, most)``: a sample of radius r is multiplied
#: by ``min(Q / r, most) ** power``, where Q is about the median radius.
SHRINKAGE = {"sign": (1, np.inf), "winsor": (1, 1.0), "quadratic": (2, 1.0)}


def robust(first: FirstPass, kind: str) -> Solution:
    """Separate robustly, shrinking the samples as ``SHRINKAGE[kind]`` says.

    The Hettmansperger–Randles location and shape replace the mean and the covariance.
    """
    problem, sums = first.problem, first.sums
    p, n = problem.rank, int(sums.count)
    estimate, kept = location_and_shape(first)
    frame, shape = estimate.frame, estimate.shape
    # Apply rank= to the shape: outliers would steer the covariance's principal axes.
    if len(frame.matrix) > p:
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
    # The median absolute value of a standard normal variable is its upper quartile.
    scale, mixing = median / NormalDist().inv_cdf(0.75), solution.mixing
    # Directions of the shape that rank= leaves out get the components' mean variance.
    typical = np.mean(scale**2)
    covariance = typical * shape + mixing * (scale**2 - typical) @ mixing.T
    return replace(
        solution,
        unmixing=solution.unmixing / scale[:, None],
        covariance=covariance,
        noise=first.noise_eigenvalues(),
    )


def _shrink(frame: Frame, kind: str, radius: float, chunk: Chunk) -> Chunk:
    """Whiten a chunk by ``frame``, and shrink its samples, with ``radius`` as Q (step 3)."""
    power, most = SHRINKAGE[kind]
    y = chunk.mapped(frame.matrix, frame.center)
    own = radii(y)
    own[own == 0] = 1
    y *= np.minimum(radius / own, most) ** power
    return chunk.with_values(y)

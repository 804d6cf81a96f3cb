"""The pass that every method starts from, and the data that it refuses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xsbss._baseline.projection import Baseline
from xsbss._baseline.site_sample import SiteSample
from xsbss._checks import quoted
from xsbss._engine.audit import WeightRange, refuse_fill_values
from xsbss._engine.graph import Job, reduce
from xsbss._engine.source import Source
from xsbss._engine.summation import Summation
from xsbss._engine.sums import BlockSums, Sums
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.defaults import why_no_pairs
from xsbss._methods.problem import Problem
from xsbss._methods.whitening import refuse_degenerate
from xsbss._typing import Floats, Ints


class FirstPass(NamedTuple):
    """What the first pass found."""

    problem: Problem
    sums: Sums
    site_sample: SiteSample | None


def refuse_empty(problem: Problem) -> None:
    """Raise for a kernel that has no pairs whatever the data hold."""
    for k, operator in enumerate(problem.operators):
        if all(term.operator.is_empty for term in operator.terms):
            raise _no_pairs(problem, k)


def _no_pairs(problem: Problem, k: int) -> ValueError:
    kernel, parts = problem.kernels[k], problem.parts[k]
    return ValueError(why_no_pairs(kernel, parts, problem.geometry, problem.timing))


def first_pass(problem: Problem, *, drop_empty: bool = False) -> FirstPass:
    """Make the first pass, and refuse data or kernels that yield nothing.

    With ``drop_empty``, kernels without pairs are dropped instead, if any remain.
    """
    source = problem.source
    summation = problem.summation()
    sites = SiteSample.job(source, [Baseline.of_groups(np.zeros(len(source.time)))])
    work = partial(_sum_and_audit, source.names, summation, sites.work)
    job = Job(work, summation.summand.terms)
    found, sample, weights, finite = reduce(source, job, problem.progress.of("Fitting"))
    if weights is not None:
        weights.check()
    if found is None:
        raise ValueError(_why_no_samples(source, finite))
    if not found.sums.weight.sum() > 0:
        raise ValueError("The weights are 0 at every complete sample; check weights=.")
    if not np.isfinite(found.sums.products).all():
        raise ValueError("The values are too large to square. Rescale the variables.")
    sums = found.total()

    # Sums by FFT leave rounding where 0 and 1 would cancel exactly.
    rounding = 1e-13 * sums.weight**2 / sums.count
    floors = rounding * np.array([not f.squared for f in problem.operators])
    paired = sums.norms > floors
    if not paired.all() and not (drop_empty and paired.any()):
        raise _no_pairs(problem, int(np.argmin(paired)))
    if not paired.all():
        kept = tuple(k for k, keep in zip(problem.kernels, paired, strict=True) if keep)
        problem = replace(problem, kernels=kept)
        products = sums.products[np.append(True, paired)]
        sums = replace(sums, products=products, norms=sums.norms[paired])
    return FirstPass(problem, sums, sample)


def refuse_unfit(first: FirstPass, precision: Floats, removed: Floats) -> None:
    """Raise if the samples cannot be whitened.

    ``precision`` is each variable's relative rounding error, and ``removed`` the
    size of what was subtracted from it before the pass.
    """
    problem, sums, _ = first
    # One sample fewer would be whitened to a simplex, whatever its values.
    if sums.count < problem.rank + 2:
        raise ValueError(
            f"Too few samples: {sums.count:.0f} are complete, and {problem.rank} "
            f"components need at least {problem.rank + 2}. Use more data, or leave out "
            "gappy variables with variables=."
        )
    covariance, _ = problem.scatter.matrices(sums)
    sizes = np.sqrt(sums.mean**2 + removed**2 + np.abs(np.diag(covariance)))
    refuse_degenerate(problem.source.names, covariance, precision * sizes, problem.rank)


def _sum_and_audit(
    names: tuple[str, ...],
    summation: Summation,
    sample: Callable[[HaloChunk], SiteSample | None],
    chunk: HaloChunk,
) -> tuple[BlockSums | None, SiteSample | None, WeightRange | None, Ints | None]:
    refuse_fill_values(names, chunk.core.values)
    with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
        sums = summation(chunk)
    finite = None
    if sums is None:
        finite = np.array([np.isfinite(x).sum() for x in chunk.core.values])
    return sums, sample(chunk), WeightRange.of(chunk.core), finite


def _why_no_samples(source: Source, finite: Ints | None) -> str:
    assert finite is not None
    emptiest = [source.names[i] for i in np.flatnonzero(finite == finite.min())]
    return (
        f"No sample is complete: {quoted(emptiest)} has a value at only {finite.min()} "
        f"of {source.values[0].size} samples, and every variable must have one. "
        "Leave it out with variables=."
    )

"""A separation problem, and the first pass over its data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xsbss._checks import quoted
from xsbss._kernels.base import Kernel, Part, Timing
from xsbss._moments.audit import Probe, WeightRange, refuse_fill_values
from xsbss._moments.backend import backend_for
from xsbss._moments.execute import Progress
from xsbss._moments.graph import Job, reduce
from xsbss._moments.scatter import Scatter, Summation
from xsbss._moments.source import Source, Transform
from xsbss._moments.sums import Sums
from xsbss._moments.tiles import Patch
from xsbss._neighbours.defaults import why_no_pairs
from xsbss._neighbours.geometry import Geometry
from xsbss._neighbours.operator import Pairing
from xsbss._typing import Floats, Ints
from xsbss._unmixing.whitening import refuse_degenerate


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, kernels and a scatter."""

    source: Source
    geometry: Geometry
    timing: Timing
    kernels: tuple[Kernel, ...]
    scatter: Scatter
    #: The number of components.
    rank: int
    progress: Progress

    @cached_property
    def parts(self) -> list[list[Part]]:
        """The separable parts of each kernel."""
        return [kernel._parts(self.timing) for kernel in self.kernels]

    @cached_property
    def pairings(self) -> list[Pairing]:
        """Each kernel, laid on the geometry."""
        pairs = zip(self.kernels, self.parts, strict=True)
        return [self.geometry.pairing(repr(kernel), parts) for kernel, parts in pairs]

    @cached_property
    def summation(self) -> Summation:
        """What takes a block's sums."""
        backend = backend_for(self.source)
        return Summation.of(self.source.space, self.pairings, self.scatter, backend)

    def sums(self, label: str, transform: Transform | None = None) -> Sums:
        """Make one pass for the sums of the variables, after any ``transform``."""
        job = Job(self.summation, self.summation.terms, transform)
        sums = reduce(self.source, job, self.progress.of(label))
        assert sums is not None, "the first pass found complete samples"
        return sums


class Survey(NamedTuple):
    """What the first pass found."""

    problem: Problem
    sums: Sums
    probe: Probe | None


def refuse_empty(problem: Problem) -> None:
    """Raise for a kernel that has no pairs whatever the data hold."""
    for k, pairing in enumerate(problem.pairings):
        if all(term.operator.is_empty for term in pairing.terms):
            raise _no_pairs(problem, k)


def _no_pairs(problem: Problem, k: int) -> ValueError:
    kernel, parts = problem.kernels[k], problem.parts[k]
    return ValueError(why_no_pairs(kernel, parts, problem.geometry, problem.timing))


def survey(problem: Problem, *, drop_empty: bool = False) -> Survey:
    """Make the first pass, and refuse data or kernels that yield nothing.

    With ``drop_empty``, kernels without pairs are dropped instead, if any remain.
    """
    source = problem.source
    work = partial(_look, source.names, problem.summation, Probe.sites(source))
    job = Job(work, problem.summation.terms)
    sums, probe, weights, finite = reduce(source, job, problem.progress.of("Fitting"))
    if weights is not None:
        weights.check()
    if sums is None:
        raise ValueError(_why_no_samples(source, finite))
    if not sums.weight > 0:
        raise ValueError("The weights are 0 at every complete sample; check weights=.")
    if not np.isfinite(sums.products).all():
        raise ValueError("The values are too large to square. Rescale the variables.")

    # Sums by FFT leave rounding where 0 and 1 would cancel exactly.
    rounding = 1e-13 * sums.weight**2 / sums.count
    floors = rounding * np.array([not pairing.squared for pairing in problem.pairings])
    paired = sums.norms > floors
    if not paired.all() and not (drop_empty and paired.any()):
        raise _no_pairs(problem, int(np.argmin(paired)))
    if not paired.all():
        kept = tuple(k for k, keep in zip(problem.kernels, paired, strict=True) if keep)
        problem = replace(problem, kernels=kept)
        products = sums.products[np.append(True, paired)]
        sums = replace(sums, products=products, norms=sums.norms[paired])
    return Survey(problem, sums, probe)


def refuse_unfit(found: Survey, precision: Floats, removed: Floats) -> None:
    """Raise if the samples cannot be whitened.

    ``precision`` is each variable's relative rounding error, and ``removed`` the
    size of what was subtracted from it before the pass.
    """
    problem, sums, _ = found
    if sums.count < problem.rank + 2:
        raise ValueError(
            f"Too few samples: {sums.count:.0f} are complete, and {problem.rank} "
            f"components need at least {problem.rank + 2}. Use more data, or leave out "
            "gappy variables with variables=."
        )
    covariance, _ = problem.scatter.matrices(sums)
    rounding = precision * np.sqrt(
        sums.mean**2 + removed**2 + np.abs(np.diag(covariance))
    )
    refuse_degenerate(problem.source.names, covariance, rounding, problem.rank)


def _look(
    names: tuple[str, ...],
    summation: Summation,
    sites: tuple[Ints, ...] | None,
    patch: Patch,
) -> tuple[Sums | None, Probe | None, WeightRange | None, Ints | None]:
    block = patch.block
    refuse_fill_values(names, block.values)
    with np.errstate(over="ignore", invalid="ignore"):  # Refused after the pass.
        sums = summation(patch)
    finite = None
    if sums is None:
        finite = np.array([np.isfinite(variable).sum() for variable in block.values])
    return sums, Probe.of(block, sites), WeightRange.of(block), finite


def _why_no_samples(source: Source, finite: Ints | None) -> str:
    assert finite is not None
    emptiest = [
        n for n, f in zip(source.names, finite, strict=True) if f == finite.min()
    ]
    return (
        f"No sample is complete: {quoted(emptiest)} has a value at only {finite.min()} "
        f"of {source.values[0].size} samples, and every variable must have one. "
        "Leave it out with variables=."
    )

"""The multiscale ``Method``, which runs the steps in the other files of this folder."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xsbss._checks import warn
from xsbss._engine.graph import Job, reduce
from xsbss._engine.running.threads import one_blas_thread
from xsbss._messages import Message
from xsbss._methods.first_pass import FirstPass
from xsbss._methods.method import (
    BOOTSTRAP,
    CROSSTALK,
    DIAGNOSE,
    BlockNeeds,
    BlockOf,
    Method,
    Resamples,
    Solved,
)
from xsbss._methods.multiscale.bands import bands_of
from xsbss._methods.multiscale.influence import Influence, beyond_first_order
from xsbss._methods.multiscale.sample import Patches, Piece, Sample
from xsbss._methods.multiscale.scoring import Solver
from xsbss._methods.options import RANK
from xsbss._methods.problem import Problem
from xsbss._methods.sobi import Sobi, sobi
from xsbss._methods.solution import Solution
from xsbss._methods.whitening import with_unit_variance
from xsbss._typing import Bools, Floats, Ints


class Multiscale(Method):
    """The multiscale method: refine SOBI's solution, or warn and fall back on it."""

    goes_with = frozenset({RANK})
    supports = {BOOTSTRAP: {RANK}, CROSSTALK: {RANK}, DIAGNOSE: {RANK}}  # noqa: RUF012
    # The method draws on the small scales, and lets the large ones correlate.
    uncorrelated = False
    if_mixed = "More data, or fewer variables, may separate them better."

    def solve(self, first: FirstPass) -> Solved:
        problem, fallback = first.problem, Sobi(replace(self.options, method="sobi"))
        if problem.rank == 1:  # There is nothing to separate.
            return fallback.solve(first)
        start = sobi(first)
        patches = Patches.of(problem, start, float(first.sums.count))
        pieces = reduce(problem.source, Job(patches), problem.progress.of("Sampling"))
        with one_blas_thread():
            sample = Sample.of(patches.layout, pieces)
            solver = _solver(sample, start)
            trial = solver.solve() if solver else None
            if solver is None or trial is None:
                warn(_NO_SOLUTION if solver else _NO_CELLS)
                return fallback.solve(first)
            _warn_of_limits(problem, sample)
            blocks = first.fixed_blocks
            count = blocks.groups.shape[1]
            parts = Influence.of(
                trial, solver.limits, blocks.partition.blocks_at, count
            )
        variances = blocks.variance(np.arange(count), parts.weights, parts.errors())
        if variances is not None:
            variances = beyond_first_order(variances)
        return Solved(
            start.mixed(trial.change), self.options, error_variances=variances
        )

    def block_needs(
        self, inference: str, problem: Problem, fit: Solution, n_samples: int
    ) -> BlockNeeds:
        patches = Patches.of(problem, fit, n_samples)
        return BlockNeeds(None, patches, partial(_Blocks.of, inference, patches))

    def errors(
        self, shares: Floats, further: Floats | None, fixed: Any, chosen: Bools | slice
    ) -> Floats:
        return np.asarray(fixed.influence.errors(chosen))

    def refit(self, fit: Solution, resamples: Resamples) -> tuple[Solution, Bools]:
        covariance, local, _, blocks, counts = resamples
        start = fit.carried_to(covariance)
        with one_blas_thread():
            changes, sound = blocks.changes(counts, start @ covariance @ start.mT)
        unmixing = with_unit_variance(changes @ start, covariance)
        return Solution.of(unmixing, fit.center, covariance, local), sound


_NO_SOLUTION = Message(
    "{method='multiscale'} found no stable solution, so this is the SOBI one. The "
    "record may be too short, or the fields may not be independent."
)
_NO_CELLS = Message(
    "{method='multiscale'} found too few samples that have neighbours and in which "
    "every variable varies, so this is the SOBI solution. Use a longer record, or "
    "leave out variables that are mostly one value."
)


def _warn_of_limits(problem: Problem, sample: Sample) -> None:
    """Warn if a variable is at a limit, such as 0, in over half of the samples."""
    if sample.at_limits[worst := int(sample.at_limits.argmax())] > 0.5:
        warn(
            Message(
                "{name!r} is at a limit, such as 0, in {at_limit:.0%} of the samples. "
                "It is no linear mixture there, so {method='multiscale'} uses only the "
                "rest. {leaving_out}",
                name=problem.source.names[worst],
                at_limit=sample.at_limits[worst],
                leaving_out=problem.leaving_out([worst]),
            )
        )


def _solver(sample: Sample, fit: Solution) -> Solver | None:
    """Filter the sample into bands and build their solver; None if cells are too few."""
    covariance = fit.unmixing @ fit.covariance @ fit.unmixing.T
    bands = bands_of(sample, fit.correlation @ np.linalg.inv(covariance))
    return Solver.of(bands, fit.unmixing, covariance, sample.rounding)


@dataclass(frozen=True, eq=False)
class _Blocks:
    """What the multiscale method needs to refit any selection of small blocks.

    The bootstrap uses the first-order ``influence`` alone. The diagnosis solves again
    in full, on the cells of the selected blocks.
    """

    influence: Influence
    #: The solver with all the cells; None for the bootstrap.
    solver: Solver | None
    #: For each band, the small block of each cell; empty for the bootstrap.
    of_cells: list[Ints]

    @classmethod
    def of(
        cls,
        inference: str,
        patches: Patches,
        pieces: list[Piece],
        block_of: BlockOf,
        count: int,
    ) -> Self:
        """Build from the pieces of a pass, for ``count`` small blocks."""
        with one_blas_thread():
            solver = _solver(Sample.of(patches.layout, pieces), patches.fit)
            assert solver is not None
            influence = Influence.of(
                solver.at_solution(), solver.limits, block_of, count
            )
        if inference == BOOTSTRAP:
            return cls(influence, None, [])
        return cls(influence, solver, [block_of(band.at) for band in solver.bands])

    def changes(self, counts: Floats, covariances: Floats) -> tuple[Floats, Bools]:
        """Refit for each row of ``counts``, ``(resample, small block)``.

        ``covariances`` are those of the fit's components in each resample. Return the
        matrices that turn the fit's components into each resample's, and a mask of the
        resamples that have a solution. Both ``covariances`` and those matrices are
        ``(resample, component, component)``.
        """
        changes = np.tile(np.eye(covariances.shape[-1]), (len(counts), 1, 1))
        sound = np.ones(len(counts), dtype=bool)
        if self.solver is None:
            return changes - np.tensordot(counts - 1, self.influence.errors(), 1), sound
        for i, (row, covariance) in enumerate(zip(counts, covariances, strict=True)):
            solver = self.solver.of_cells(
                [row[x] > 0 for x in self.of_cells], covariance
            )
            if solver and (trial := solver.solve()):
                changes[i] = trial.change
            else:
                sound[i] = False
        return changes, sound

"""Tests of how many components are signal (Muehlmann and others, 2024)."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xsbss._checks import one_of, whole_number
from xsbss._inference import centring
from xsbss._inference.blocks import Scheme, scheme_for
from xsbss._inference.resampling import Latent, refuse_too_large
from xsbss._inference.statistic import statistics, unbiased
from xsbss._inference.study import Study, entropy
from xsbss._inference.weighted_chi2 import upper_tail
from xsbss._kernels.base import overlap
from xsbss._moments.graph import Job, reduce
from xsbss._moments.rulers import BlockSize, block_sizes
from xsbss._moments.tiles import Patch, cross
from xsbss._neighbours.operator import Terms
from xsbss._typing import Floats, Ints, Seed
from xsbss._unmixing.solution import Solution


class Outcome(NamedTuple):
    """The result of one test."""

    q: int
    method: str
    statistic: float
    pvalue: float
    df: int
    null_distribution: Floats | None


class SignalTests:
    """The tests of one model. What they share is worked out once, when first needed."""

    def __init__(self, study: Study) -> None:
        for pairing in study.problem.pairings:
            if pairing.self_weight:
                raise ValueError(
                    f"The kernel {pairing.name} pairs each sample with itself, so noise "
                    "has structure under it too. Fit with Ring(0, r) in place of Ball "
                    "or Gauss, and with Lag or LagRing in place of LagBall or LagGauss."
                )
        self.study = study
        self.rank = study.problem.rank

    def runner(
        self,
        method: str,
        block: BlockSize | None,
        n_resamples: int,
        rng: Seed,
        alpha: float = 1.0,
    ) -> Callable[[int], Outcome]:
        """Check the arguments, and return the test as a function of q."""
        one_of("method", method, ("asymptotic", "parametric", "permute"))
        count = whole_number("n_resamples", n_resamples, least=1)
        if method == "asymptotic":
            if block is not None:
                raise ValueError(
                    "block= serves only the resampling tests. Pass method='permute' "
                    "or method='parametric', or drop it."
                )
            return self._asymptotic
        if 1 / (count + 1) >= alpha:
            raise ValueError(
                f"With n_resamples={count} no p-value can fall below alpha={alpha}. "
                f"Use at least {int(1 / alpha) + 1}."
            )
        refuse_too_large(self.study)
        scheme = None
        if block is not None:
            rulers = self.study.rulers
            scheme = scheme_for(
                self.study.problem.source, rulers, block_sizes(rulers, block)
            )
        return partial(self._resampled, method, scheme, count, entropy(rng))

    def null_mean(self, q: int) -> float:
        """Return the statistic's mean if the last components are noise."""
        return float(self._null_weights.sum() * self._df(q))

    def _df(self, q: int) -> int:
        return (self.rank - q) * (self.rank - q + 1) // 2

    def _statistic(self, q: int) -> float:
        if whole_number("q", q, least=0) >= self.rank:
            raise ValueError(
                f"q={q} leaves no component to be noise. Use a q from 0 to {self.rank - 1}."
            )
        return float(statistics(self._ordered.diagonalised, self.study.n_samples, q))

    def _asymptotic(self, q: int) -> Outcome:
        statistic, weights = self._statistic(q), self._null_weights
        pvalue = upper_tail(statistic, weights, self._df(q))
        return Outcome(
            int(q), "asymptotic", statistic, pvalue, len(weights) * self._df(q), None
        )

    def _resampled(
        self, method: str, scheme: Scheme | None, count: int, seed: int, q: int
    ) -> Outcome:
        statistic = self._statistic(q)
        null = self._latent.null_distribution(q, method, scheme, count, seed)
        pvalue = (1 + np.count_nonzero(null >= statistic)) / (count + 1)
        df = len(self.study.problem.kernels) * self._df(q)
        return Outcome(int(q), method, statistic, float(pvalue), df, null)

    @cached_property
    def _groups(self) -> Ints | None:
        return centring.find_groups(self.study)

    @cached_property
    def _centred(self) -> centring.Centred | None:
        return (
            None if self._groups is None else centring.centre(self.study, self._groups)
        )

    @cached_property
    def _ordered(self) -> Solution:
        """The solution whose last components are tested, in terms of the fit's."""
        if self._centred is None:
            identity = np.eye(self.rank)
            diagonalised = self.study.solution.diagonalised
            return Solution(identity, np.zeros(self.rank), identity, diagonalised)
        scatter, sums = self.study.problem.scatter, self._centred.sums
        bias = self._centred.bias / scatter.divisors(sums)
        return unbiased(*scatter.matrices(sums), bias)

    @cached_property
    def _latent(self) -> Latent:
        return Latent.load(self.study, self._ordered.unmixing, self._groups)

    @cached_property
    def _null_weights(self) -> Floats:
        """The weights of the limiting χ² variables: Proposition 2."""
        if self._centred is None:
            scale = np.sqrt(self.study.null_variances)
            return np.linalg.eigvalsh(scale * _overlaps(self.study) * scale[:, None])
        divisors = self.study.problem.scatter.divisors(self._centred.sums)
        gram = self._centred.gram / divisors / divisors[:, None]
        return np.linalg.eigvalsh(self.study.n_samples * gram)


def _overlaps(study: Study) -> Floats:
    """Return the kernels' Gram matrix ``Σ fₖ fₗ wᵢ wⱼ``, scaled to a unit diagonal."""
    problem, gram = study.problem, np.eye(len(study.problem.kernels))
    shared = {
        (k, m): terms
        for k, m in itertools.combinations_with_replacement(range(len(gram)), 2)
        if (
            terms := problem.geometry.terms(overlap(problem.parts[k], problem.parts[m]))
        )
    }
    if all(k == m for k, m in shared):
        return gram
    kernels = [tuple(term.folded() for term in terms) for terms in shared.values()]
    job = Job(partial(_pair_weights, study.solution, kernels), sum(kernels, ()))
    totals, count, first = reduce(problem.source, job, problem.progress.of("Testing"))
    study.check_data(count, first[:-1] / first[-1])
    for (k, m), total in zip(shared, totals, strict=True):
        gram[k, m] = gram[m, k] = total
    scale = np.sqrt(np.diag(gram))
    return np.asarray(gram / scale / scale[:, None])


def _pair_weights(
    solution: Solution, kernels: list[Terms], patch: Patch
) -> tuple[Floats, float, Floats]:
    totals, count, first = (
        np.zeros(len(kernels)),
        0.0,
        np.zeros(len(solution.center) + 1),
    )
    for tile in patch.tiles(sum(kernels, ()), solution.center):
        count += tile.own[-1].sum()
        weights = tile.with_rows(
            tile.u[-1:] * (1.0 if tile.weights is None else tile.weights)
        )
        first += cross(tile.own, weights.own)[:, 0]
        totals += weights.products(kernels)[:, 0, 0]
    return totals, count, np.append(solution.unmixing @ first[:-1], first[-1])

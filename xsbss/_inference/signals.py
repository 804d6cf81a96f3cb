"""Tests of how many components are signals (Muehlmann and others, 2024).

The null hypothesis is that only the first q components are signals, and that the others
are white noise. The formulas are in docs/methods.md, "The number of signals".
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._caching import cached_property
from xsbss._checks import one_of, warn, whole_number
from xsbss._engine.blocks.axes import BlockSize, block_sizes
from xsbss._engine.graph import Job, reduce
from xsbss._engine.probes.pair_sample import PairPlan
from xsbss._engine.probes.removed import find_removed
from xsbss._engine.summation import Summation
from xsbss._geometry.metric import self_weight
from xsbss._geometry.operator import KernelOperator
from xsbss._inference import resampling
from xsbss._inference.inputs import InferenceInput, entropy
from xsbss._inference.moving_blocks import Scheme, scheme_for
from xsbss._inference.noise_effects import BaselineEffects, noise_effects
from xsbss._inference.noise_variance import variance_factors
from xsbss._inference.statistic import statistics, unbiased
from xsbss._inference.weighted_chi2 import upper_tail
from xsbss._kernels.base import overlap, parts_of
from xsbss._messages import Message
from xsbss._methods.solution import Solution
from xsbss._typing import Floats, Seed

#: The factor by which very uneven white noise inflates the statistic: here, noise that
#: lies wholly in a third of the domain.
_VERY_UNEVEN = 3


class Outcome(NamedTuple):
    """The result of one test, with the fields of the public ``SignalTestResult``."""

    q: int
    method: str
    statistic: float
    pvalue: float
    df: int
    null_distribution: Floats | None


class SignalTests:
    """The tests for signals of one model, for any q and any method of testing.

    Whatever the tests share is computed once, when it is first needed.
    """

    def __init__(self, inputs: InferenceInput) -> None:
        timing = inputs.timing or inputs.problem.timing
        self._parts = [parts_of(kernel, timing) for kernel in inputs.kernels]
        for kernel, parts in zip(inputs.kernels, self._parts, strict=True):
            if self_weight(parts):
                raise ValueError(
                    f"The kernel {kernel!r} pairs each sample with itself, so noise "
                    "has structure under it too. Fit with Ring(0, r) in place of Ball "
                    "or Gauss, and with Lag or LagRing in place of LagBall or LagGauss."
                )
        self.inputs = inputs
        self.rank = len(inputs.solution.unmixing)

    def runner(
        self,
        method: str,
        block: BlockSize | None,
        n_resamples: int,
        rng: Seed,
        alpha: float = 1.0,
    ) -> Callable[[int], Outcome]:
        """Check the arguments, and return the test as a function of q.

        ``alpha`` is the significance level that the resamples must be enough to reach.
        """
        one_of("method", method, ("asymptotic", "parametric", "permute"))
        count = whole_number("n_resamples", n_resamples, least=1)
        if method == "asymptotic":
            if block is not None:
                raise ValueError(
                    Message(
                        "{block=} serves only the resampling tests. Pass "
                        "{method='permute'} or {method='parametric'}, or drop it."
                    )
                )
            return self._asymptotic
        if 1 / (count + 1) >= alpha:
            raise ValueError(
                f"With n_resamples={count} no p-value can fall below alpha={alpha}. "
                f"Use at least {int(1 / alpha) + 1}."
            )
        resampling.refuse_too_large(self.inputs)
        scheme = Scheme()
        if block is not None:
            problem = self.inputs.problem
            sizes = block_sizes(problem.block_axes, block)
            scheme = scheme_for(problem.source, problem.block_axes, sizes)
        return partial(self._resampled, method, scheme, count, entropy(rng))

    def null_mean(self, q: int) -> float:
        """Return the statistic's mean if all but the first q components are white noise."""
        return float(self._null_weights(q).sum() * self._df(q))

    def _df(self, q: int) -> int:
        """Return the degrees of freedom of one χ²: the distinct entries tested per kernel."""
        return (self.rank - q) * (self.rank - q + 1) // 2

    def _statistic(self, q: int) -> float:
        if whole_number("q", q, least=0) >= self.rank:
            raise ValueError(
                f"q={q} leaves no component to be noise. Use a q from 0 to {self.rank - 1}."
            )
        return float(statistics(self._ordered.diagonalised, self.inputs.n_samples, q))

    def _asymptotic(self, q: int) -> Outcome:
        statistic, weights = self._statistic(q), self._null_weights(q)
        pvalue = upper_tail(statistic, weights, self._df(q))
        if self._unchecked and pvalue < 0.1:
            if upper_tail(statistic / _VERY_UNEVEN, weights, self._df(q)) > 0.01:
                warn(
                    "This model was stored without what the test needs to allow for noise "
                    f"of uneven variance, which could explain the result for q={q}. Attach "
                    "its data with model.with_data(ds)."
                )
        df = len(weights) * self._df(q)
        return Outcome(int(q), "asymptotic", statistic, pvalue, df, None)

    def _resampled(
        self, method: str, scheme: Scheme, count: int, seed: int, q: int
    ) -> Outcome:
        statistic = self._statistic(q)
        work = resampling.Resampler(
            self._latent, q, method, scheme, seed, self._factors[q]
        )
        null = resampling.null_distribution(work, count, self.inputs.problem)
        # Algorithm 1 of Muehlmann and others (2024). The data count as one more resample,
        # so that the p-value is never 0.
        pvalue = (1 + np.count_nonzero(null >= statistic)) / (count + 1)
        df = len(self.inputs.kernels) * self._df(q)
        return Outcome(int(q), method, statistic, float(pvalue), df, null)

    @cached_property
    def _design(self) -> DesignMatrix | None:
        """The design matrix of the baseline that the fit or the user subtracted, if any."""
        if self.inputs.has_baseline is False:
            return None
        problem, designs = self.inputs.data
        if (baseline := problem.source.baseline) is not None:
            return baseline.design
        variances = np.diag(self.inputs.solution.covariance)
        progress = problem.progress.of("Site means")
        return find_removed(problem.source, designs, variances, progress)

    @cached_property
    def _noise(self) -> BaselineEffects | None:
        """The baseline's effects on white noise, from two passes; None without a baseline."""
        if self._design is None:
            return None
        inputs, problem = self.inputs, self.inputs.problem
        return noise_effects(
            problem.source,
            self._design,
            inputs.solution.unmixing,
            inputs.solution.center,
            problem.operators,
            problem.summation(),
            inputs.n_samples,
            inputs.check_data,
            problem.progress,
        )

    @cached_property
    def _ordered(self) -> Solution:
        """The solution whose last components are tested.

        Its variables are the fit's components. With a baseline, they are separated and
        ordered again without its bias; otherwise the unmixing matrix is the identity.
        """
        if self._noise is None:
            identity = np.eye(self.rank)
            diagonalised = self.inputs.solution.diagonalised
            return Solution(identity, np.zeros(self.rank), identity, diagonalised)
        scatter, sums = self.inputs.problem.scatter, self._noise.sums
        bias = self._noise.bias / scatter.divisors(sums)
        return unbiased(*scatter.matrices(sums), bias)

    @cached_property
    def _latent(self) -> resampling.Latent:
        return resampling.load_latent(self.inputs, self._ordered.unmixing, self._design)

    def _null_weights(self, q: int) -> Floats:
        """Return ``(kernel,)``: the weights of the χ² variables in the statistic's limit.

        This is Proposition 2 of Muehlmann and others (2024).
        """
        scale = np.sqrt(self._factors[q])
        return np.linalg.eigvalsh(scale * self._gram * scale[:, None])

    @cached_property
    def _gram(self) -> Floats:
        """``(kernel, kernel)``: the kernels' Gram matrix, scaled as their matrices are.

        On even white noise, it is n times the covariance of an off-diagonal entry
        between the matrices of two kernels.
        """
        if self._noise is None:
            scale = np.sqrt(self.inputs.null_model.variances)
            return np.asarray(scale * self._overlaps() * scale[:, None])
        divisors = self.inputs.problem.scatter.divisors(self._noise.sums)
        return self.inputs.n_samples * self._noise.gram / divisors / divisors[:, None]

    @property
    def _unchecked(self) -> bool:
        """Whether the model has neither the factors for uneven noise nor data to find them."""
        return self.inputs.null_model.factors is None and not self.inputs.has_data

    @cached_property
    def _factors(self) -> Floats:
        """``(q, kernel)``: the factors by which uneven white noise inflates the variances."""
        inputs = self.inputs
        if inputs.null_model.factors is not None:
            return inputs.null_model.factors
        if self._unchecked:
            return np.ones((self.rank, len(inputs.kernels)))
        problem = inputs.problem
        plan = PairPlan.of(problem.source, problem.operators)
        picked = reduce(problem.source, Job(plan), problem.progress.of("Testing"))
        return variance_factors(plan.sample(picked), inputs.solution)

    def _overlaps(self) -> Floats:
        """Return the kernels' Gram matrix ``Σ fₖ fₗ wᵢ wⱼ``, scaled to a unit diagonal.

        This takes a pass over the data, unless the kernels are known not to overlap.
        """
        gram = np.eye(len(self._parts))
        pairs = itertools.combinations_with_replacement(range(len(gram)), 2)
        overlaps = {(k, m): overlap(self._parts[k], self._parts[m]) for k, m in pairs}
        shared = {pair: parts for pair, parts in overlaps.items() if parts}
        if all(k == m for k, m in shared):
            return gram
        # A pass sums each kernel's square into its norm, so hand over each product of
        # two kernels as if it were a square.
        problem = self.inputs.problem
        terms = map(problem.geometry.terms, shared.values())
        squares = [KernelOperator((), squared) for squared in terms]
        summand = problem.scatter.summand(problem.source.space, squares, fold=True)
        progress = problem.progress.of("Testing")
        found = reduce(problem.source, Summation(summand).job(), progress)
        k, m = np.transpose(list(shared))
        gram[k, m] = gram[m, k] = self.inputs.checked_total(found).norms
        scale = np.sqrt(np.diag(gram))
        return np.asarray(gram / scale / scale[:, None])

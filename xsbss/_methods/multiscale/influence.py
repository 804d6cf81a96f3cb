"""Each block's first-order contribution to the errors of the multiscale method.

The error ``G[a, b]`` is how much of the true field b there is in component a. In
shapes, a and b both run over the components.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xsbss._engine.sums import membership
from xsbss._methods.method import BlockOf
from xsbss._methods.multiscale.equations import Equations, wiener
from xsbss._methods.multiscale.noise import NoiseEstimate, NoiseLimits
from xsbss._methods.multiscale.scoring import Trial
from xsbss._methods.multiscale.variances import OVER_NOISE, Variances
from xsbss._typing import Bools, Floats

#: The most by which errors may grow because the weights follow the components. It
#: limits the errors of fields that the weights cannot tell apart.
_MOST_SLACK = 1e3
#: The first-order variance of G that nine in ten pairs of twins exceed. Twins are two
#: fields with the same statistics, which no method can separate.
_OF_TWINS = 0.008


@dataclass(frozen=True, eq=False)
class Influence:
    """Each block's part of the estimating equations, at a solution."""

    #: ``(block, a, b)``: the block's part of the residual of equation (a, b).
    misfit: Floats
    #: ``(block, 4, a, b)``: the misfit's derivatives by G[a, b] and G[b, a] for fixed
    #: weights, and then what each gains because the weights follow the components.
    slopes: Floats
    #: ``(block,)``: the weight of each block's samples, summed over the bands.
    weights: Floats
    #: The effects of estimating the noise; None if it was left at its lower limit.
    noise: NoiseEffects | None

    @classmethod
    def of(
        cls, trial: Trial, limits: NoiseLimits, block_of: BlockOf, count: int
    ) -> Influence:
        """Sum the cells' terms within each of ``count`` blocks."""
        noise, rank = trial.noise_covariance, len(trial.unmixing)
        sums, weights = np.zeros((count, 6, rank, rank)), np.zeros(count)
        for band in trial.bands:
            cells = band.band
            members = membership(block_of(cells.at), count)
            for i, terms in enumerate(_terms(band, noise)):
                sums[:, i] += (members @ terms.reshape(rank**2, -1).T).reshape(
                    count, rank, rank
                )
            weights += members @ cells.shares * cells.count
        products = np.stack([sums[:, 0].mT, sums[:, 0], sums[:, 1]], axis=1)
        misfit = (wiener(noise) * products).sum(axis=1)
        effects = None
        if (trial.noise != limits.least).any():
            effects = NoiseEffects.of(trial, limits)
            misfit -= effects.taken_up(products, weights / weights.sum())
        return cls(misfit, sums[:, 2:], weights, effects)

    def errors(self, chosen: Bools | slice = slice(None)) -> Floats:
        """Return the ``chosen`` blocks' parts of the errors G, ``(block, a, b)``.

        They add up to the errors that a fit of those blocks alone would undo.
        """
        by_own, by_other, *gains = self.slopes[chosen].sum(axis=0)
        fixed = Equations(self.misfit[chosen], by_own, by_other)
        least = np.abs(fixed.determinants()) / _MOST_SLACK
        following = Equations(fixed.misfit, by_own + gains[0], by_other + gains[1])
        errors = following.errors(least)
        if self.noise is None:
            return errors
        # The errors shift the noise estimate, which shifts the errors in turn.
        # Woodbury's identity solves that loop.
        share = self.weights[chosen].sum() / self.weights.sum()
        by_noise = replace(following, misfit=share * self.noise.on_misfit).errors(least)
        loop, moved = (
            np.tensordot(self.noise.of_errors, x, ((1, 2), (1, 2)))
            for x in (by_noise, errors)
        )
        moved = np.linalg.solve(np.eye(len(loop)) + loop, moved)
        return errors - np.tensordot(moved, by_noise, (0, 0))


@dataclass(frozen=True, eq=False)
class NoiseEffects:
    """How the estimate of the variables' noise enters the equations."""

    #: ``(variable, a, b)``: how far a unit of the variable's noise variance lowers the
    #: misfit of equation (a, b).
    on_misfit: Floats
    #: ``(variable, a, b)``: how far a unit of G[a, b] lowers the estimate of the
    #: variable's noise variance.
    of_errors: Floats
    estimate: NoiseEstimate

    @classmethod
    def of(cls, trial: Trial, limits: NoiseLimits) -> NoiseEffects:
        """Compute the derivatives at a solution."""
        rows, moments, noise = trial.unmixing, trial.moments, trial.noise_covariance
        estimate = limits.estimate(moments, rows)
        of_gain = (wiener(noise) * moments.design[:, 2]).sum(axis=0)
        on_misfit = of_gain * np.einsum("ak,bk->kab", rows, rows)
        from_pairs = np.zeros_like(on_misfit)
        from_pairs[:, *np.triu_indices(len(rows), 1)] = estimate.from_pairs
        return cls(on_misfit, (from_pairs + from_pairs.mT) * np.diag(noise), estimate)

    def taken_up(self, products: Floats, shares: Floats) -> Floats:
        """Return the part of each block's misfit that the noise estimate absorbs.

        ``products`` is ``(block, instrument, a, b)``, and ``shares`` holds the blocks'
        shares of the weight. The result is ``(block, a, b)``.
        """
        _, to_pairs, from_pairs = self.estimate
        pairs = (to_pairs * products).sum(axis=1)
        pairs = pairs[:, *np.triu_indices(pairs.shape[-1], 1)]
        pairs -= np.outer(shares, pairs.sum(axis=0))
        return np.tensordot(pairs @ from_pairs.T, self.on_misfit, 1)


def beyond_first_order(variances: Floats) -> Floats:
    """Raise the variances ``(a, b)`` of the errors for pairs that may be twins.

    With a weight for every cell, the method always finds some chance difference between
    twins, and to first order their angle then seems known to a tenth of a radian.
    """
    return variances * (1 + variances * variances.T / _OF_TWINS**2)


def _terms(band: Variances, noise: Floats) -> Iterator[Floats]:
    """Yield six terms of each cell, each ``(a, b, cell)``, given the noise covariance R.

    The first two are ``D - gain * R``, weighted, times the instruments ``1 / s[a]`` and
    ``gain / (s[a] s[b])``. The other four are the terms of ``Influence.slopes``.
    """
    gain, totals = band.band.gain, band.totals(np.diag(noise))
    white = gain * np.diag(noise)[:, None]
    weights, signal = (band.weights / totals)[:, None], 1 - white / totals
    products = weights * (band.matrices - gain * noise[..., None])
    yield products
    yield products * (gain / totals)
    yield weights * (signal * (band.own - white))
    yield weights * (band.own - white)[:, None] * signal

    change = band.slopes()
    if (raised := totals > band.moderated).any():
        change = np.where(
            raised[:, None], 2 * OVER_NOISE * gain * noise[..., None], change
        )
    change /= totals[:, None]
    yield -products * signal * change
    yield products * (
        (white * change.swapaxes(0, 1) - 2 * gain * noise[..., None]) / totals
    )

"""How each block of cells moves the components towards each other, to first order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from xsbss._methods.method import BlockOf
from xsbss._methods.multiscale.equations import Equations, wiener
from xsbss._methods.multiscale.noise import NoiseEstimate, NoiseLimits
from xsbss._methods.multiscale.scoring import Trial
from xsbss._methods.multiscale.variances import OVER_NOISE, Variances
from xsbss._typing import Bools, Floats

#: Fields that the weights cannot tell apart get errors at most so many times as large as
#: if the weights stayed fixed.
_MOST_SLACK = 1e3
#: The first-order variance that nine in ten pairs of twins exceed.
_OF_TWINS = 0.008


@dataclass(frozen=True, eq=False)
class Influence:
    """Each block's part of the equations at a solution."""

    #: ``(block, a, b)``.
    misfit: Floats
    #: ``(block, 4, a, b)``: its slopes in G[a, b] and G[b, a], and what they gain because
    #: the weights follow the components.
    slopes: Floats
    #: The weight of each block's samples.
    weights: Floats
    noise: NoiseEffects | None

    @classmethod
    def of(
        cls, trial: Trial, limits: NoiseLimits, block_of: BlockOf, count: int
    ) -> Influence:
        """Sum the cells of so many blocks."""
        noise, rank = trial.noise_covariance, len(trial.unmixing)
        sums, weights = np.zeros((count, 6, rank, rank)), np.zeros(count)
        for band in trial.bands:
            cells, blocks = band.band, block_of(band.band.at)
            entries = np.ones(len(cells)), blocks, np.arange(len(cells) + 1)
            members = scipy.sparse.csc_array(entries, shape=(count, len(cells)))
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
        """Return some blocks' parts of the errors G, which a fit of them alone would undo."""
        by_own, by_other, *gains = self.slopes[chosen].sum(axis=0)
        fixed = Equations(self.misfit[chosen], by_own, by_other)
        least = np.abs(fixed.determinants()) / _MOST_SLACK
        following = Equations(fixed.misfit, by_own + gains[0], by_other + gains[1])
        errors = following.errors(least)
        if self.noise is None:
            return errors
        # The errors move the noise, which moves the errors: Woodbury's identity.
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

    #: ``(variable, a, b)``: how far each one lowers the misfit, and errors G lower it.
    on_misfit: Floats
    of_errors: Floats
    estimate: NoiseEstimate

    @classmethod
    def of(cls, trial: Trial, limits: NoiseLimits) -> NoiseEffects:
        """Take the slopes at a solution."""
        rows, moments, noise = trial.unmixing, trial.moments, trial.noise_covariance
        estimate = limits.estimate(moments, rows)
        of_gain = (wiener(noise) * moments.design[:, 2]).sum(axis=0)
        on_misfit = of_gain * np.einsum("ak,bk->kab", rows, rows)
        from_pairs = np.zeros_like(on_misfit)
        from_pairs[:, *np.triu_indices(len(rows), 1)] = estimate.from_pairs
        return cls(on_misfit, (from_pairs + from_pairs.mT) * np.diag(noise), estimate)

    def taken_up(self, products: Floats, shares: Floats) -> Floats:
        """Return the part of each block's misfit that its pull on the estimate removes."""
        _, to_pairs, from_pairs = self.estimate
        pairs = (to_pairs * products).sum(axis=1)
        pairs = pairs[:, *np.triu_indices(pairs.shape[-1], 1)]
        pairs -= np.outer(shares, pairs.sum(axis=0))
        return np.tensordot(pairs @ from_pairs.T, self.on_misfit, 1)


def beyond_first_order(variances: Floats) -> Floats:
    """Raise the errors' variances for pairs whose difference could be chance.

    So many weights always find some difference between twins, and a best angle that
    seems known to a tenth of a radian.
    """
    return variances * (1 + variances * variances.T / _OF_TWINS**2)


def _terms(band: Variances, noise: Floats) -> Iterator[Floats]:
    """Yield ``(a, b, cell)``: two instruments' products, and then the four slopes."""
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

"""The mean and the covariance that make incomplete normal samples most likely.

This is the estimate to which the EM algorithm converges. EM needs thousands of steps if a
variable is rare, so it is found by Fisher scoring (Hartley and Hocking, 1971), which needs
tens. ``observed`` is always ``(pattern, variable)``, and ``sums`` has an item for each pattern.
"""

from typing import NamedTuple

import numpy as np

from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.sums import Sums, symmetric
from xsbss._methods.incomplete.equations import as_operator, least_share
from xsbss._typing import Bools, Floats

_MOST_STEPS = 200
#: The iteration ends when a step changes no correlation by more than this.
_TOLERANCE = 1e-12
#: The least factor by which one step may multiply the variance in any direction. It keeps
#: the covariance positive definite.
_LEAST_FACTOR = 0.1


def without_correlations(observed: Bools, sums: Sums) -> Gaussian:
    """Return each variable's mean and variance over its own values."""
    weights = observed * sums.weight[:, None]
    weights /= weights.sum(axis=0)
    mean = (weights * sums.mean).sum(axis=0)
    within = np.einsum("kii->ki", sums.centred()[:, 0, :-1, :-1]) / sums.weight[:, None]
    variances = (weights * (within + (sums.mean - mean) ** 2)).sum(axis=0)
    return Gaussian(mean, np.diag(variances))


def most_likely(observed: Bools, sums: Sums, start: Gaussian) -> Gaussian:
    """Maximise the likelihood of the observed values, from the distribution ``start``."""
    best, count = _maximised(observed, sums, start, 0), sums.count.sum()
    if np.linalg.eigvalsh(best.information)[0] < least_share(count):
        # The data hardly show the variance of some combination of the variables, so its
        # most likely value may be 0. A factor of √|C| keeps it about a standard error
        # away from there (Chung and others, 2015).
        best = _maximised(observed, sums, start, 1 / count)
    return best.gaussian


def _maximised(
    observed: Bools, sums: Sums, start: Gaussian, penalty: float
) -> "_Score":
    """Minimise the mean deviance less ``penalty`` times log |C|."""
    scales = np.sqrt(np.diag(start.covariance))
    best = _Score.of(start, observed, sums, penalty)
    for _ in range(_MOST_STEPS):
        now, (shift, change) = best.gaussian, best.step()
        least = np.linalg.eigvalsh(change)[0]
        size = min(1, (1 - _LEAST_FACTOR) / -least) if least < 0 else 1
        shift, change = now.root @ shift, symmetric(now.root @ change @ now.root.T)
        length = max(
            abs(shift / scales).max(), abs(change / scales / scales[:, None]).max()
        )
        while size * length > _TOLERANCE:
            moved = Gaussian(now.mean + size * shift, now.covariance + size * change)
            # Near the maximum, the gain is lost in the deviance's rounding error.
            if (
                found := _Score.of(moved, observed, sums, penalty)
            ).deviance < best.deviance + 1e-13:
                best = found
                break
            size /= 2
        else:
            break
    return best


class _Score(NamedTuple):
    """A distribution's fit to the data, as means over the samples, in whitened terms."""

    gaussian: Gaussian
    #: Minus twice the log likelihood, less a constant.
    deviance: float
    #: The Fisher information of the mean, ``(p, p)``, and of the covariance, ``(p², p²)``.
    of_mean: Floats
    information: Floats
    #: The means of P y and of P (y yᵀ - I) P, which both vanish at the maximum.
    first: Floats
    second: Floats

    @classmethod
    def of(
        cls, gaussian: Gaussian, observed: Bools, sums: Sums, penalty: float
    ) -> "_Score":
        total = sums.weight.sum()
        products = sums.about(gaussian.mean).products[:, 0] / total
        shares, (q, t) = sums.weight / total, gaussian.factors(observed)
        squares, projections = t @ products[:, :-1, :-1] @ t.mT, q @ q.mT
        # The observed columns of T make a triangular matrix, so its determinant is the
        # product of the diagonal.
        rows = np.cumsum(observed, axis=1) - 1
        diagonal = np.take_along_axis(t, rows[:, None], axis=1)[:, 0]
        scaled = np.where(observed, abs(diagonal), 1)
        deviance = np.einsum("kii->", squares) - 2 * shares @ np.log(scaled).sum(axis=1)
        first = (q @ t @ products[:, :-1, -1:]).sum(axis=0)[:, 0]
        of_mean = np.tensordot(shares, projections, 1)
        second = (q @ squares @ q.mT).sum(axis=0) - of_mean
        p = len(first)
        entries = projections[:, *np.triu_indices(p)]
        information = as_operator(entries.T * shares @ entries, p) + penalty * np.eye(
            p * p
        )
        deviance -= 2 * penalty * np.linalg.slogdet(gaussian.root)[1]
        second += penalty * np.eye(p)
        return cls(gaussian, float(deviance), of_mean, information, first, second)

    def step(self) -> tuple[Floats, Floats]:
        """Return the scoring step of the whitened mean, and that of the covariance."""
        information = self.information + 1e-14 * np.eye(self.second.size)
        change = np.linalg.solve(information, self.second.ravel())
        shift = np.linalg.lstsq(self.of_mean, self.first)[0]
        return shift, symmetric(change.reshape(self.second.shape))

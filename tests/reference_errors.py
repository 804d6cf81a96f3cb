"""Each sample's part in the components' errors, and the variances and tests made of them.

These are the formulas of docs/methods.md, written out over single samples. An error
E[i, j] is how much of the true field j there is in component i.
"""

import itertools

import numpy as np
import scipy.stats

from xsbss import Lag, Shift

#: One kernel in space and one in time, as :func:`adaptive_operators` needs.
KERNELS = [Shift(1), Lag(1)]
#: The steps of a numerical derivative.
_NUDGES = 1e-5, -1e-5


def components(model, samples):
    """Return (sample, component)."""
    return (samples.x - samples.mean) @ model.unmixing.values.T


def products(z, matrices):
    """Return (sample, matrix, p, p): each sample's terms of zᵀ F z, made symmetric."""
    terms = np.einsum("ni,knj->nkij", z, np.asarray(matrices) @ z)
    return (terms + terms.mT) / 2


def shares(model, samples, scatter="normalized"):
    """Return (sample, 1 + kernel, p, p): its shares of W C Wᵀ and of each W M Wᵀ."""
    z, n = components(model, samples), len(samples.x)
    found = [np.einsum("n,ni,nj->nij", samples.weight, z, z) / n]
    for f in map(samples.kernel, model.kernels):
        if scatter == "difference":
            steps = z[:, None] - z
            found.append((f[..., None] * steps).mT @ steps / n)
        else:
            divisor = n if scatter == "plain" else np.sqrt(n * (f**2).sum())
            found.append(products(z, [f])[:, 0] / divisor)
    return np.stack(found, axis=1)


def sobi_errors(shares, *, whole_curvature=False):
    """Return (sample, p, p), with the eigenvalues and variances of these samples."""
    covariance, *local = shares.sum(axis=0)
    local, errors = np.array(local), np.zeros_like(shares[:, 0])
    eigenvalues = np.einsum("kii->ik", local) / np.diag(covariance)[:, None]
    for i, j in itertools.permutations(range(len(covariance)), 2):
        gaps = eigenvalues[i] - eigenvalues[j]
        pulls = (shares[:, 1:, i, j] - eigenvalues[i] * shares[:, :1, i, j]) @ gaps
        curvature = gaps @ gaps - whole_curvature * 4 * (local[:, i, j] ** 2).sum()
        errors[:, i, j] = -pulls / (curvature * covariance[j, j])
    return errors


def adaptive_operators(samples, space=KERNELS[0]):
    """Return the operators that the adaptive method makes of this kernel and Lag(1)."""
    root = np.sqrt(np.outer(samples.weight, samples.weight))
    s, t, st = (samples.kernel(k) / root for k in (space, Lag(1), space * Lag(1)))
    near, lagged = s.sum(axis=1), t.sum(axis=1)
    return np.array(
        [np.eye(len(s)), s, t, st, np.diag(near), near[:, None] * t, np.diag(lagged)]
    )


def score_matching(component, operators, weights):
    """Return a component's weights on the operators."""
    applied = operators @ component
    traces = np.einsum("lii,i->l", operators, weights)
    return np.linalg.lstsq((applied * weights) @ applied.T, traces)[0]


class AdaptiveErrors:
    """Step 3 of the adaptive method, for each sample's own sums."""

    def __init__(self, model, samples):
        self.z, self.weights = components(model, samples), samples.weight
        self.operators = adaptive_operators(samples)
        self.sums = products(self.z, self.operators) * self.weights[:, None, None, None]
        self.mixes = np.array(list(map(self._mix, self.z.T)))
        #: (sample, component, p, p): each sample's terms of each component's Q.
        self.terms = np.einsum("al,nlij->naij", self.mixes, self.sums)

    def _mix(self, component):
        return score_matching(component, self.operators, self.weights)

    def __call__(self, chosen):
        terms = self.terms[chosen]
        errors = np.zeros_like(terms[:, 0])
        for i, j in itertools.combinations(range(len(self.mixes)), 2):
            errors[:, i, j], errors[:, j, i] = np.linalg.solve(
                self._slopes(terms, i, j), terms[:, [i, j], i, j].T
            )
        return errors

    @staticmethod
    def _slopes(terms, i, j):
        q = terms.sum(axis=0)
        return np.array([[q[i, j, j], q[i, i, i]], [q[j, j, j], q[j, i, i]]])

    def with_following_weights(self):
        """Enlarge each pair's errors by as much as its determinant then shrinks."""

        def gain(i, j):
            up, down = (self._mix(self.z[:, i] + x * self.z[:, j]) for x in _NUDGES)
            return (up - down) / np.ptp(_NUDGES) @ self.sums[..., i, j].sum(axis=0)

        errors = self(slice(None))
        for i, j in itertools.permutations(range(len(self.mixes)), 2):
            fixed = self._slopes(self.terms, i, j)
            following = fixed + np.diag([gain(i, j), gain(j, i)])
            shrinkage = np.linalg.det(following) / np.linalg.det(fixed)
            errors[:, i, j] /= min(shrinkage, 1)
        return errors


def totals(labels, parts):
    return np.array([parts[labels == x].sum(axis=0) for x in np.unique(labels)])


def squares(labels, parts):
    return (totals(labels, parts) ** 2).sum(axis=0)


def effective_count(labels, weights):
    return weights.sum() ** 2 / squares(labels, weights)


def two_way_variance(errors, weights, periods, regions, blocks):
    """Return the variance of the errors' sum, between periods and between regions."""
    a, b, both = (
        squares(labels, errors) / (1 - 1 / effective_count(labels, weights))
        for labels in (periods, regions, blocks)
    )
    return np.max([a, b, a + b - both], axis=0)


def crosstalk(variances):
    odds = variances / (1 + variances)
    return odds / (1 + odds.sum(axis=1, keepdims=True))


def bootstrap_variance(refit, drawn, samples, steps):
    """Return the variance of ``refit(each sample's count)``, for blocks of so many steps.

    ``drawn`` has the counts of the blocks in each resample, and then those of their halves.
    """
    variances = []
    for counts, size in zip(drawn, (steps, steps // 2), strict=True):
        labels = samples.step // size
        count = effective_count(labels, samples.weight)
        estimates = [refit(row[labels]) for row in counts]
        variances.append(np.var(estimates, axis=0, ddof=1) * count / (count - 1))
    whole, halves = variances
    return np.maximum(whole, 2 * whole - halves)


class Blocks:
    """The p-values of a diagnosis, for blocks of this side along time and every axis."""

    def __init__(self, samples, side):
        self.weights = samples.weight
        self.places = np.column_stack([samples.step, samples.cell])
        self.blocks, self.halves = (
            np.unique(self.places // size, axis=0, return_inverse=True)[1].ravel()
            for size in (side, side / 2)
        )
        self.count = effective_count(self.blocks, self.weights)

    def _centred(self, parts, chosen):
        """Return parts that add up to 0, with the variance that this takes restored."""
        weights = self.weights[chosen]
        count = effective_count(self.blocks[chosen], weights)
        centred = np.zeros(len(self.weights))
        centred[chosen] = parts - parts.sum() * weights / weights.sum()
        return centred * np.sqrt(count / (count - 1))

    def _t_test(self, value, parts, df):
        whole = squares(self.blocks, parts)
        variance = max(whole, 2 * whole - squares(self.halves, parts))
        return 2 * scipy.stats.t.sf(abs(value) / np.sqrt(variance), df)

    def same_mixture(self, errors_of):
        """``errors_of`` gives the errors of the samples that it is told to choose."""
        by_axis = []
        shares = (self.places.T + 0.5) / (self.places.max(axis=0)[:, None] + 1)
        diagonals = [a ^ b for a, b in itertools.combinations(shares[1:] < 1 / 2, 2)]
        for side in *(shares < 1 / 2), *(abs(shares - 1 / 2) < 1 / 6), *diagonals:
            halves = [side, ~side]
            first, second = map(errors_of, halves)
            counts = [effective_count(self.blocks[x], self.weights[x]) for x in halves]
            pvalues = []
            for i, j in itertools.permutations(range(first.shape[-1]), 2):
                a, b = map(self._centred, (first[:, i, j], second[:, i, j]), halves)
                variances = np.array([squares(self.blocks, x) for x in (a, b)])
                df = (
                    variances.sum() ** 2 / (variances**2 / np.subtract(counts, 1)).sum()
                )
                difference = first[:, i, j].sum() - second[:, i, j].sum()
                pvalues.append(self._t_test(difference, a - b, min(df, self.count - 1)))
            by_axis.append(bonferroni(pvalues))
        return bonferroni(by_axis)

    def uncorrelated(self, shares, errors, matrices):
        """Test these matrices of the shares, of which the covariance is the 0th."""
        pvalues = []
        for k in matrices:
            d, eigenvalues = shares[:, k], np.diag(shares[:, k].sum(axis=0))
            for i, j in itertools.combinations(range(len(eigenvalues)), 2):
                taken = (
                    eigenvalues[j] * errors[:, i, j] + eigenvalues[i] * errors[:, j, i]
                )
                parts = self._centred(d[:, i, j] - taken, slice(None))
                pvalues.append(self._t_test(d[:, i, j].sum(), parts, self.count - 1))
        return bonferroni(pvalues)


def bonferroni(pvalues):
    return min(len(pvalues) * min(pvalues), 1)

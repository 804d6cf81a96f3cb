"""The estimates from incomplete samples, pair by pair and with plain EM."""

import numpy as np

from tests.reference import Samples


def samples_of(ds, **layout):
    """Flatten a Dataset as ``Samples.of`` does, but keep the samples with any value."""
    some = ds.to_dataarray().notnull().any("variable")
    samples = Samples.of(ds.fillna(np.pi).where(some), **layout)
    samples.x[samples.x == np.pi] = np.nan
    return samples


def regressions(x, covariance):
    """Return each sample's B, for which B x is its conditional mean."""
    patterns, index = np.unique(np.isfinite(x), axis=0, return_inverse=True)
    found = np.zeros((len(patterns), *covariance.shape))
    for b, seen in zip(found, patterns, strict=True):
        b[:, seen] = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen])
    return found[index.ravel()]


def conditional_means(x, mean, covariance):
    b = regressions(x, covariance)
    return mean + np.einsum("nij,nj->ni", b, np.nan_to_num(x - mean))


def em_step(samples, mean, covariance):
    x, w = samples.x, samples.weight / len(samples.x)
    filled = conditional_means(x, mean, covariance)
    left = covariance - np.tensordot(w, regressions(x, covariance), 1) @ covariance
    centred = filled - w @ filled
    return w @ filled, centred.T * w @ centred + left


def local(samples, kernels, mean, covariance):
    """Return the normalized local covariances, (kernel, p, p)."""
    x, b = (
        conditional_means(samples.x, mean, covariance) - mean,
        regressions(samples.x, covariance),
    )
    (n, p), found = x.shape, []
    for kernel in kernels:
        f = samples.kernel(kernel)
        others = f - np.diag(np.diag(f))
        left = np.einsum("iac,ibd->abcd", b, np.tensordot(others, b, 1)).reshape(
            p * p, -1
        )
        matrix = np.linalg.solve(left, (x.T @ others @ x).ravel()).reshape(p, p)
        total = others.sum() * matrix + np.trace(f) * covariance
        found.append(total / np.sqrt(n * (f**2).sum()))
    return np.array(found)

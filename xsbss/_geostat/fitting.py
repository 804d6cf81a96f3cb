"""The covariances of all the latent fields, from a fixed sample of a record."""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from functools import partial

import numpy as np

from xsbss._engine.execute import Graph, Progress, execute_each, one_blas_thread
from xsbss._engine.source import AnyArray, usable
from xsbss._geostat.holes import HeldOut, hold_out
from xsbss._geostat.likelihood import Family, fit_covariance
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.windows import Stretches, Window
from xsbss._typing import Array, Floats

#: Samples that are held out: enough to know an error's variance within some 5%.
SAMPLES = 2000
#: They come from so many stretches, spread over the record and its replicates.
_STRETCHES = 4
_TOO_FEW = 5


@dataclass(frozen=True, eq=False)
class Covariances:
    """One for each component, and how the errors of kriging them go together."""

    components: tuple[NestedCovariance, ...]
    #: Of the held-out samples: their errors' correlations, and their mean variances.
    correlation: Floats
    variances: Floats


def fit_covariances(
    data: Stretches, weights: AnyArray | None, progress: Progress
) -> Covariances | None:
    """Return them, or None if there are too few complete samples."""
    parts = _held_out(data, weights, progress.of("Sampling"))
    if sum(x.truth.shape[1] for x in parts) < _TOO_FEW:
        return None
    held, family, found = HeldOut.joined(parts), Family.of(data.unmixer.domain), []
    with one_blas_thread(), progress.of("Covariances").bar(len(held.truth)) as bar:
        for field in range(len(held.truth)):
            found.append(fit_covariance(family, held, field))
            bar.update()
    components, errors, variances = zip(*found, strict=True)
    scaled = np.array(errors) / np.sqrt(variances)
    return Covariances(components, _correlation(scaled), np.mean(variances, axis=1))


def _held_out(
    data: Stretches, weights: AnyArray | None, progress: Progress
) -> list[HeldOut]:
    """Read a few stretches; and further ones, only as far as those were empty."""
    left = data.positions
    count, parts, filled = min(len(left), _STRETCHES), [], 0
    while left and filled < count:
        spread = np.linspace(0, len(left), 2 * min(count - filled, len(left)) + 1)[1::2]
        wanted = [left[int(i)] for i in spread]
        left = [at for at in left if at not in wanted]
        graph: Graph = {}
        windows, name = data.add_windows(graph, wanted), uuid.uuid4().hex
        keys = [(f"xsbss-held-out-{name}", i) for i in range(len(wanted))]
        for key, window, (replicate, stretch) in zip(
            keys, windows, wanted, strict=True
        ):
            own = _weights_of(data, weights, replicate, stretch)
            graph[key] = (partial(_hold_out, own, SAMPLES // count), window)
        found = dict(execute_each(graph, keys, keys, data.lazy, progress))
        parts += [found[i].parts for i in range(len(keys))]
        filled = sum(map(bool, parts))
    return [part for own in parts for part in own]


def _weights_of(
    data: Stretches, weights: AnyArray | None, replicate: int, stretch: int
) -> Array:
    if weights is None:
        return np.ones(1)
    whole = np.broadcast_to(weights, data.values[0].shape)
    return usable(np.asarray(whole[replicate, data.unmixer.span(stretch)]))


@dataclass(frozen=True, eq=False)
class _Parts:
    """A box, since dask would take a list for several results."""

    parts: list[HeldOut]


def _hold_out(weights: Array, count: int, window: Window) -> _Parts:
    complete = window.search.complete
    chances = complete * weights.reshape(len(weights), -1)
    return _Parts(hold_out(window.latent, window.search, chances, count))


def _correlation(errors: Floats) -> Floats:
    """Return the correlations of ``(field, sample)``, shrunk as far as they are noise.

    The share is that of Schäfer and Strimmer (2005), for their target D.
    """
    count, unit = errors.shape[1], np.eye(len(errors))
    scales = np.sqrt((errors**2).mean(axis=1, keepdims=True))
    errors = errors / np.where(scales > 0, scales, 1)
    off = errors @ errors.T / count * (1 - unit)
    noise = ((errors**2 @ errors.T**2 / count - off**2) * (1 - unit)).sum() / count
    return np.asarray(unit + off * max(1 - noise / max((off**2).sum(), 1e-300), 0))

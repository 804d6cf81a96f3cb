"""Simulating the errors of a prediction.

A field is simulated without regard to the data, and kriged with the prediction's own weights.
The errors of that kriging then have the joint distribution of the real errors (Chilès and
Delfiner, 2012, section 7.3). The field is a sum of waves with random frequencies (Shinozuka,
1971), so any task can evaluate the same field at just the samples that it needs.

The frequencies are divided into *strata*, ranges of which each gives one wave. A wave's
variance is its stratum's share of the spectrum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from xsbss._geostat.cokriging import Members
from xsbss._geostat.nested import Decay, NestedCovariance
from xsbss._geostat.search.domain import Points
from xsbss._geostat.search.neighbours import Search
from xsbss._typing import Array, Floats

#: The number of frequencies for each structure, and the number of draws that share them.
_WAVES, _SHARING = 233, 32
#: Wave i takes stratum i in space, and stratum 144 i in time. Since 144 and 233 are Fibonacci
#: numbers, the waves cover the combinations of strata evenly.
_STRIDE = 144
#: The strata of frequencies are even on a log scale, up to this many radians for each spacing
#: or time step. Kriging errors come from high frequencies, which plain sampling seldom draws.
_HIGHEST = 30
#: The most values in one temporary array.
_VALUES = 2**21


@dataclass(frozen=True)
class Simulation:
    """Some draws of the fields, which depend on nothing but these numbers."""

    seed: int
    count: int
    #: The spacing of the sites.
    spacing: float
    replicate: int = 0
    #: If the field is a baseline, its variable, counted from 1. Every time then has the same
    #: field, since a baseline's errors last.
    baseline: int = 0

    def errors(
        self,
        covariances: Sequence[NestedCovariance],
        members: Members,
        search: Search,
        points: Points,
    ) -> Floats:
        """Return the errors of cokriging the simulated fields: ``(point, field, draw)``."""
        domain, around, count = search.domain, members.around, len(points.times)
        used, index = np.unique(around.samples, return_inverse=True)
        entries, sites = np.divmod(used, len(domain.places))
        samples = domain.samples(search.first + entries, sites)
        places = np.concatenate([points.places, samples.places])
        times = np.append(points.times, samples.times)
        sites = np.append(points.sites, samples.sites)
        # A place that was matched to a site may differ from it by a rounding error.
        places = np.nan_to_num(
            np.where(sites[:, None] < 0, places, domain.places[sites])
        )
        where = np.column_stack([places, times * (not self.baseline)]) + 0.0
        keys = _keys(where, np.where(sites < 0, -1, sites + domain.first_site))
        found = np.zeros((count, len(covariances), self.count))
        columns = count + index.reshape(around.samples.shape).T
        matrices = _weights(covariances, members, columns, len(keys))
        for k, (covariance, matrix) in enumerate(
            zip(covariances, matrices, strict=True)
        ):
            for draws, field in self._fields(k, covariance, where, keys):
                found[..., draws] += (matrix @ field).reshape(*found.shape[:2], -1)
                found[:, k, draws] += field[:count]
        return found

    def _fields(
        self, number: int, covariance: NestedCovariance, where: Floats, keys: Array
    ) -> Iterator[tuple[slice, Floats]]:
        """Yield some of the draws, with one field's values ``(sample, draw)`` in them.

        ``where`` is ``(sample, coordinate)``, with the time last.
        """
        for start in range(0, self.count, _SHARING):
            seed = [start, number, self.replicate, self.baseline, self.seed]
            rng, count = np.random.default_rng(seed), min(_SHARING, self.count - start)
            salts = rng.integers(2**64, size=_SHARING, dtype=np.uint64)[:count]
            uniform = ((_mixed(keys[:, None] ^ salts) >> 11) + 0.5) / 2**53
            field = np.sqrt(covariance.nugget) * scipy.special.ndtri(uniform)
            for share, space, time in covariance.structures:
                in_space, weights = _frequencies(
                    space, self.spacing, where.shape[1] - 1, 1, rng
                )
                in_time, others = _frequencies(time, 1, 1, _STRIDE, rng)
                turns = np.hstack([in_space, in_time]).T / (2 * np.pi)
                amplitudes = rng.standard_normal((2, _WAVES, _SHARING))[..., :count]
                amplitudes *= np.sqrt(share * _WAVES * weights * others)[:, None]
                for i in range(0, len(where), step := _VALUES // (8 * _WAVES)):
                    phases = where[i : i + step] @ turns
                    phases -= np.rint(phases)
                    # In single precision, sines are many times quicker.
                    angles = (2 * np.pi * phases).astype(np.float32)
                    field[i : i + step] += (
                        np.cos(angles) @ amplitudes[0] + np.sin(angles) @ amplitudes[1]
                    )
            yield slice(start, start + count), field


def _weights(
    covariances: Sequence[NestedCovariance],
    members: Members,
    columns: Array,
    width: int,
) -> list[scipy.sparse.csr_array]:
    """Return each field's weights in the errors, as a matrix ``(point × field, sample)``.

    ``columns``, ``(point, member)``, gives each member's column, of ``width`` in all.
    """
    fields, (count, size) = len(covariances), columns.shape
    parts: list[list[scipy.sparse.csr_array]] = [[] for _ in covariances]
    for i in range(0, count, step := max(_VALUES // (fields**2 * size), 1)):
        some = slice(i, i + step)
        own = replace(
            members, around=members.around.some(some), values=members.values[..., some]
        )
        _, weights = own.solved(covariances, with_weights=True)
        assert weights is not None
        for part, x in zip(parts, weights[:, :, :-1], strict=True):
            point, field, member = at = np.nonzero(x)
            index = point * fields + field, columns[some][point, member]
            part.append(
                scipy.sparse.csr_array((x[at], index), shape=(len(x) * fields, width))
            )
    return [scipy.sparse.vstack(part, format="csr") for part in parts]


def _frequencies(
    decay: Decay | None, unit: float, axes: int, stride: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw frequencies ``(wave, axis)`` from a decay's spectrum, with weights that add to 1.

    For a Matérn in d dimensions, ``1 / (1 + (scale · frequency)²)`` has a beta distribution
    with the parameters ν and d/2. One is drawn from each stratum, in steps of ``stride``.
    """
    if decay is None:
        return np.zeros((_WAVES, axes)), np.full(_WAVES, 1 / _WAVES)
    radii = np.geomspace(max(_HIGHEST * decay.scale / unit, 10), 0.02, _WAVES - 1)
    beta = decay.smoothness, axes / 2
    edges = np.array([0, *scipy.special.betainc(*beta, 1 / (1 + radii**2)), 1])
    order = (stride * np.arange(_WAVES) + rng.integers(_WAVES)) % _WAVES
    weights = np.diff(edges)[order]
    quantiles = edges[1:][order] - weights * rng.random(_WAVES)
    lengths = np.sqrt(1 / scipy.special.betaincinv(*beta, quantiles) - 1) / decay.scale
    directions = rng.standard_normal((_WAVES, axes))
    return directions * (lengths / np.linalg.norm(directions, axis=1))[:, None], weights


def _keys(where: Floats, sites: Array) -> Array:
    """Hash each sample's site, or else its place, and its time. The hash seeds its nugget."""
    keys = _mixed(sites.astype(np.int64).view(np.uint64))
    for column in (*(where[:, :-1].T * (sites < 0) + 0.0), where[:, -1].copy()):
        keys = _mixed(keys ^ np.ascontiguousarray(column).view(np.uint64))
    return keys


def _mixed(x: Array) -> Array:
    """Scramble 64-bit integers, as SplitMix64 does (Steele, Lea and Flood, 2014)."""
    x = x + 0x9E3779B97F4A7C15
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9
    x = (x ^ x >> 27) * 0x94D049BB133111EB
    return np.asarray(x ^ x >> 31)

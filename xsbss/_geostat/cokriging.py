"""Simple cokriging of the fields, from members that may lack some variables.

If every member is complete, each field is kriged alone. Otherwise the members' missing
values are *unknowns*. Let Lₖ be the Cholesky factor of field k's covariance matrix. The
stacked vectors ζₖ = Lₖ⁻¹ zₖ are independent standard normal numbers, and each unknown moves
them in a direction of its own. So the observed values reveal all of ζ but its projection on
those directions. That is exactly cokriging from all the members' observed values, but it
solves only for the few that are missing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from xsbss._engine.backend import compiled_loops, or_numpy
from xsbss._geostat.coregionalisation import Mixture
from xsbss._geostat.kriging import BATCH, Cokriged, Kriged, kriged, total
from xsbss._geostat.nested import NestedCovariance
from xsbss._geostat.projection import projected
from xsbss._geostat.search.neighbourhoods import Neighbourhoods, pairing
from xsbss._typing import Floats, Ints

#: The most unknowns of one point. Incomplete members beyond them are not used, since the
#: cost grows as the square of this number.
MOST_UNKNOWNS = 256
#: The most values in the largest array of one batch of points: 8 MB.
_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Members:
    """The standardised values in a batch of neighbourhoods."""

    mixture: Mixture
    around: Neighbourhoods
    #: ``(variable, member, point)``: 0 for an absent member, and NaN for an unknown.
    values: Floats
    #: Whether the work is large enough to repay the compiled loop.
    large: bool = False

    @classmethod
    def in_batches(
        cls, mixture: Mixture, around: Neighbourhoods, values: Floats, large: bool
    ) -> Iterator[tuple[Ints, Members]]:
        """Yield batches that fit in memory, each with the indices of its points.

        ``values`` is ``(variable, member, point)``, standardised, and NaN where missing.
        """
        each = np.isnan(values).sum(axis=0, dtype=np.int32) * around.present
        if (counts := each.sum(axis=0)).max(initial=0) > MOST_UNKNOWNS:
            around = around.without((each > 0) & (each.cumsum(axis=0) > MOST_UNKNOWNS))
            counts = (each * around.present).sum(axis=0)
        if not around.present.all():
            values = np.where(around.present, values, 0)
        if large and compiled_loops():
            parts = np.array_split(
                np.arange(len(counts)), len(counts) * len(values) ** 2 // _VALUES + 1
            )
        else:
            parts = list(_alike(counts, math.prod(values.shape[:2])))
        if len(parts) == 1:
            yield np.arange(len(counts)), cls(mixture, around, values, large)
            return
        for some in parts:
            yield (
                some,
                cls(mixture, around.some(some), values.take(some, axis=-1), large),
            )

    def cokriged(self, covariances: Sequence[NestedCovariance]) -> Cokriged:
        """Predict the fields, which have the given covariances."""
        return self.solved(covariances, with_weights=False)[0]

    def solved(
        self, covariances: Sequence[NestedCovariance], with_weights: bool
    ) -> tuple[Cokriged, Floats | None]:
        """Predict the fields, and on request give the weights that a gradient needs.

        The weights are ``(k, point, field + 1, member)``: those of field k's members
        in each field's error, and then Kₖ⁻¹ zₖ.
        """
        unmixing, around, values = self.mixture.unmixing, self.around, self.values
        if self.large and (loops := compiled_loops()):
            with or_numpy():
                return self._compiled(loops, covariances, with_weights)
        totals = [total(x, around.pairs) for x in covariances]
        if with_weights or np.isnan(values).any():
            return projected(totals, around, unmixing, values, with_weights)
        fields = np.tensordot(unmixing[: len(totals)], values, 1)
        found = [kriged(c, around, z) for c, z in zip(totals, fields, strict=True)]
        return Cokriged(Kriged(*np.swapaxes(found, 0, 1)), None), None

    def _compiled(
        self,
        loops: ModuleType,
        covariances: Sequence[NestedCovariance],
        with_weights: bool,
    ) -> tuple[Cokriged, Floats | None]:
        distinct, geometry = self.around.geometries
        pairs = distinct.pairs
        apart = pairs.distances.take(pairs.distance), pairs.lags.take(pairs.lag)
        found, coupling, weights = loops.cokriged(
            *map(np.array, zip(*(x.coefficients for x in covariances), strict=True)),
            (*apart, pairing(distinct.design).kind, pairs.entries.T.copy()),
            distinct.present.T.copy(),
            geometry,
            self.mixture.unmixing,
            self.values,
            with_weights,
        )
        if len(left := np.flatnonzero(np.isnan(found[0, 0]))):
            around, values = self.around.some(left), self.values[..., left]
            for at, members in self.in_batches(
                self.mixture, around, values, large=False
            ):
                own, own_weights = members.solved(covariances, with_weights)
                found[..., left[at]] = own.kriged
                if own.coupling is not None:
                    coupling[left[at]] = own.coupling
                if with_weights:
                    weights[:, left[at]] = own_weights
        return Cokriged(Kriged(*found), coupling), weights


def _alike(counts: Ints, each: int) -> Iterator[Ints]:
    """Yield batches of points with about as many unknowns, so that little is padded.

    ``counts`` are the points' numbers of unknowns, whose directions have ``each`` values.
    """
    order = np.argsort(counts, kind="stable")
    counts, start = counts[order], 0
    while start < len(order):
        most = 3 * counts[start] // 2 + 2 * bool(counts[start])
        room = max(_VALUES // (each * most), 1) if most else BATCH
        stop = min(counts.searchsorted(most, "right"), start + min(room, BATCH))
        yield np.sort(order[start:stop])
        start = stop

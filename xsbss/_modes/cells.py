"""Surveying a variable's cells: which of them are used, their means, and their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xsbss._anomalies.alignment import baseline_of
from xsbss._anomalies.anomalies import Anomalies
from xsbss._anomalies.climatology import Climatology
from xsbss._baseline.baseline import Baseline, MapStack
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._cf.field import Field
from xsbss._engine import matrix
from xsbss._engine.probes.audit import WeightRange
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source, usable
from xsbss._fit.screening import (
    doubtful_fills,
    refuse_undeclared_fills,
    warn_of_wild_values,
)
from xsbss._messages import Message
from xsbss._typing import Bools, Floats

#: A cell is constant if its standard deviation is within this many roundings of its values.
_ROUNDINGS = 4


@dataclass(frozen=True, eq=False)
class Surveyed:
    """One variable, after the passes that fit its baseline and find its cells' moments.

    Arrays over the cells are ``(*space,)``, as in ``source``.
    """

    #: The variable, as :func:`by_cells` arranges it.
    field: Field
    climatology: Climatology | None
    #: The values, with a baseline that leaves every cell a mean of 0.
    source: Source
    #: The cells' means, which were subtracted after the climatology.
    center: Floats
    moments: matrix.CellMoments
    #: ``(replicate, time)``: which maps have any anomaly.
    held: Bools
    #: The most that rounding could add to each cell's sum of squares.
    rounding: Floats

    @classmethod
    def of(
        cls, field: Field, anomalies: Anomalies | None, progress: Progress
    ) -> Surveyed:
        """Survey a variable, in one pass and one more for any baseline."""
        climatology, baseline = None, None
        if anomalies is not None:
            climatology = Climatology.of(anomalies, field, progress)
            baseline = baseline_of(field, climatology)
        source = Source.of_arrays(field.source().values, baseline)
        (name,), (doubtful,) = field.features.names, doubtful_fills(field)
        moments, held, spread, sample = matrix.survey(
            source, name, doubtful, progress.of("Surveying")
        )
        refuse_undeclared_fills(field, [spread])
        if not held.any():
            raise ValueError(
                f"{name!r} is missing everywhere. Check how it was selected."
            )
        if not np.isfinite(moments.squares).all():
            raise ValueError(f"{name!r} is too large to square. Rescale it.")
        warn_of_wild_values(field, source, (spread,), sample, progress)
        size = np.abs(moments.mean)
        if baseline is not None:
            size += np.fmax.reduce(
                np.abs(baseline.levels[0].arrays[0]), (0, 1), initial=0
            )
        rounding = field.precision[0] ** 2 * (moments.count * size**2 + moments.squares)
        center: Floats = np.zeros(size.shape)
        # A baseline that was fitted to all the times has already left means of 0.
        if baseline is None or not baseline.design.in_period.all():
            center = moments.mean
            source = replace(
                source, baseline=_raised(baseline, center, len(source.time))
            )
        return cls(field, climatology, source, center, moments, held, rounding)

    @property
    def varies(self) -> Bools:
        """Which cells vary by more than rounding."""
        return self.moments.squares > _ROUNDINGS**2 * self.rounding

    def used(self, n_maps: int) -> Bools:
        """Return which cells have a value in at least half of the ``n_maps`` with data."""
        return self.moments.count >= n_maps / 2

    def weights(self, n_maps: int) -> Floats:
        """Return the cells' weights, scaled so that the variable's weighted squares sum to 1.

        So all variables count alike, whatever their units and grids. Cells that are not
        :meth:`used` get 0.
        """
        (name,), used = self.field.features.names, self.used(n_maps)
        if not used.any():
            raise ValueError(
                f"No cell of {name!r} has values at half of the {n_maps:,} times that "
                "hold data. Select the times that it covers, average it over longer "
                "steps, or leave it out."
            )
        assert self.field.weights is not None
        given = self.field.weights.values.reshape(used.shape)[used]
        finite = given[np.isfinite(given)]
        WeightRange(
            finite.min(initial=0), finite.max(initial=0), len(finite) < len(given)
        ).check()
        weights = np.zeros(used.shape)
        weights[used] = usable(given)
        if not weights.any():
            raise ValueError(
                Message(
                    "The weights are 0 wherever {name!r} has data; check {weights=}.",
                    name=name,
                )
            )
        if not weights[self.varies].any():
            raise ValueError(
                Message(
                    "{name!r} does not change in time (after any {anomalies=}), to "
                    "within rounding, so it has no modes. Choose others with {variables=}.",
                    name=name,
                )
            )
        return np.asarray(weights / (weights * self.moments.squares).sum())


def _raised(baseline: Baseline | None, by: Floats, n_times: int) -> Baseline:
    """Add a map ``(*space,)`` to all the levels of a baseline, or make it the only level."""
    by = by[None, None]
    if baseline is None:
        return Baseline.of(DesignMatrix.of_groups(np.zeros(n_times)), [by], [by[:, :0]])
    return replace(baseline, levels={0: MapStack([baseline.levels[0].arrays[0] + by])})

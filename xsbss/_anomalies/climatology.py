"""A fitted baseline with xarray's labels: fitting it, and showing it to the user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, as_argument
from xsbss._anomalies.columns import Columns, annual_waves
from xsbss._anomalies.date_reading import group_labels
from xsbss._anomalies.recipe import columns_for, design_for
from xsbss._anomalies.sites import site_coordinates
from xsbss._baseline.baseline import Baseline, MapStack
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._cf.arrays import as_array, with_dimension
from xsbss._cf.field import Field
from xsbss._cf.labels import as_difference
from xsbss._cf.time.dates import DAY
from xsbss._cf.values.features import Features
from xsbss._checks import warn
from xsbss._engine.fit_baseline import MANY_LOST, SiteCounts, fit_baseline
from xsbss._engine.running.progress import Progress
from xsbss._messages import Message
from xsbss._typing import Floats, Ints

#: The dimensions of a baseline's coefficients, named so that no user's can clash.
GROUP, TERM = "__group__", "__term__"

#: An annual cycle of more values than this, 256 MB, is returned as a dask array.
LARGEST_CYCLE = 2**25


@dataclass(frozen=True, eq=False)
class Climatology:
    """The coefficients of the baseline that ``anomalies=`` subtracts, as a model stores them.

    An ``Alignment`` turns them into the plain ``Baseline`` of any data.
    """

    columns: Columns
    #: The coordinates of the sites.
    coords: xr.Dataset
    #: For each feature: the levels, along ``GROUP`` and the sites, taken at the middle
    #: of the period; and the slopes, along ``TERM`` and the sites.
    levels: Sequence[xr.Variable]
    slopes: Sequence[xr.Variable]

    @classmethod
    def of(cls, anomalies: Anomalies, field: Field, progress: Progress) -> Self:
        """Fit each feature's baseline, in one pass over the data."""
        columns = columns_for(anomalies, field)
        found, counts = cls._fitted(
            columns, design_for(columns, field, advise=True), field, progress
        )
        _report_lost_sites(counts, anomalies, field.features)
        return found

    def refitted(self, field: Field, progress: Progress) -> Self:
        """Fit the same columns to other values on the same times, without any advice."""
        return self._fitted(
            self.columns, design_for(self.columns, field), field, progress
        )[0]

    @classmethod
    def _fitted(
        cls, columns: Columns, design: DesignMatrix, field: Field, progress: Progress
    ) -> tuple[Self, SiteCounts]:
        layout, sizes = field.layout, field.values[0].sizes
        values = [as_array(variable, layout, sizes, {}) for variable in field.values]
        baseline, counts = fit_baseline(values, design, progress.of("Climatology"))

        def labelled(dim: str, maps: MapStack) -> list[xr.Variable]:
            dims = *layout.pool, dim, *layout.space
            shape = [sizes.get(d, len(maps)) for d in dims]
            return [xr.Variable(dims, x.reshape(shape)) for x in maps.arrays]

        coords = xr.Dataset(coords=site_coordinates(field.frame, layout))
        levels = labelled(GROUP, baseline.levels[0])
        return cls(columns, coords, levels, labelled(TERM, baseline.slopes)), counts

    def means(self, features: Features) -> xr.Dataset:
        """Return the levels as a Dataset that shares their memory, along any calendar group."""
        by = self.columns.anomalies.by
        if by == "mean":
            return self.dataset(features, [x.isel({GROUP: 0}) for x in self.levels])
        labels = {by: xr.Variable(by, self.columns.labels)}
        return self.dataset(
            features, [with_dimension(x, GROUP, by) for x in self.levels], labels
        )

    def cycle(self, features: Features) -> xr.Dataset:
        """Return the baseline without its trend: with harmonics, for each day of a year."""
        if not self.columns.anomalies.harmonics:
            return self.means(features).copy(deep=True)
        coords, design, rows = _over_a_year(self.columns)
        sites = self.levels[0][{GROUP: 0}]
        if len(self.levels) * rows.size * sites.size > LARGEST_CYCLE:
            rows = rows.chunk(1)
        evaluate = partial(
            xr.apply_ufunc,
            partial(_evaluated, design),
            rows,
            input_core_dims=[(), (GROUP, *sites.dims), (TERM, *sites.dims)],
            output_core_dims=[sites.dims],
            output_dtypes=[float],
            dask="parallelized",
            keep_attrs=False,
        )
        waves = (x.isel({TERM: slice(design.n_terms)}) for x in self.slopes)
        return self.dataset(features, list(map(evaluate, self.levels, waves)), coords)

    def trend(self, features: Features) -> xr.Dataset | None:
        """Return the slopes of the trend as a Dataset, or None if the recipe has no trend."""
        if not self.columns.anomalies.trend:
            return None
        ds = self.dataset(features, [x.isel({TERM: -1}).copy() for x in self.slopes])
        per = "year" if self.columns.step is None else "step"
        per = per if self.columns.regular else f"unit of {self.columns.name}"
        for name, variable in ds.data_vars.items():
            units, called = variable.attrs.get("units"), variable.attrs.get("long_name")
            described = {"long_name": f"trend of {called or name} per {per}"}
            variable.attrs = described | as_difference(variable.attrs)
            if units is not None and per == "year":
                variable.attrs["units"] = f"{units} year-1".strip()
        return ds

    def dataset(
        self,
        features: Features,
        variables: Sequence[xr.Variable],
        coords: Mapping[Any, xr.Variable] | None = None,
    ) -> xr.Dataset:
        """Assemble the features' maps into a Dataset, with the dims of ``coords`` first."""
        all_coords = {**self.coords.copy(deep=True).variables, **(coords or {})}
        return features.assemble(variables, all_coords).transpose(*coords or (), ...)


def _over_a_year(
    columns: Columns,
) -> tuple[dict[str, xr.Variable], DesignMatrix, xr.Variable]:
    """Lay the groups and harmonics on the days of a common year, and on any hours.

    Returns the coordinates of those times, their design matrix, and its row for each.
    """
    by, hours = columns.anomalies.by, {}
    # The last day of a leap year takes the place of a common year's first.
    days = xr.Variable("dayofyear", np.arange(360 if columns.days == 360 else 366))
    groups, seconds = xr.Variable((), 0), xr.Variable((), columns.time_of_day)
    if by == "hour":
        hours["hour"] = xr.Variable("hour", columns.labels)
        groups = xr.Variable("hour", np.arange(len(columns.labels)))
        seconds = seconds + 3600 * (hours["hour"] - columns.labels.mean())
    elif by != "mean":
        calendar = {360: "360_day", 366: "all_leap"}.get(columns.days, "noleap")
        year = xr.date_range("2001", periods=columns.days, calendar=calendar).values
        labels = group_labels(by, year[np.minimum(days.values, columns.days - 1)])
        days = days[seen := np.isin(labels, columns.labels)]
        groups = xr.Variable("dayofyear", columns.groups(labels[seen]))
    share = (days + seconds / DAY) / columns.days
    waves = annual_waves(share.values.ravel(), columns.anomalies.harmonics)
    flat = groups.set_dims(share.sizes).values.ravel()
    rows = xr.Variable(share.dims, np.arange(share.size).reshape(share.shape))
    design = DesignMatrix.of(flat, len(columns.labels), waves)
    return {"dayofyear": days + 1} | hours, design, rows


def _evaluated(
    design: DesignMatrix, rows: Ints, levels: Floats, slopes: Floats
) -> Floats:
    """Return one variable's baseline at some rows of a design: ``(*rows.shape, *sites)``."""
    baseline = Baseline.of(design.at(rows.ravel()), [levels[None]], [slopes[None]])
    return baseline.maps(0, 0).reshape(rows.shape + levels.shape[1:])


def _report_lost_sites(
    counts: SiteCounts, anomalies: Anomalies, features: Features
) -> None:
    """Warn if many sites have too few values for a baseline, and raise if all have."""
    argument, names = as_argument(anomalies), features.labels
    if anomalies.period is not None and not counts.seen.all():
        unseen = np.flatnonzero(counts.seen == 0).tolist()
        raise ValueError(
            Message(
                "{name!r} has no data in the period of {argument}. Choose another "
                "period. {leaving_out}",
                name=names[unseen[0]],
                argument=argument,
                leaving_out=features.leaving_out(unseen),
            )
        )
    shares = counts.lost / np.maximum(counts.seen, 1)
    worst = int(np.argmax(shares))
    told = Message(
        "{name!r} has too few values for {argument} at {lost:,} of its {seen:,} sites",
        name=names[worst],
        argument=argument,
        lost=counts.lost[worst],
        seen=counts.seen[worst],
    )
    remedy = Message(
        "Use a longer period or fewer parts. {leaving_out}",
        leaving_out=features.leaving_out([worst]),
    )
    if shares[worst] == 1:
        raise ValueError(Message("{told}. {remedy}", told=told, remedy=remedy))
    if shares[worst] > MANY_LOST:
        warn(
            Message(
                "{told}, which count as missing. {remedy}", told=told, remedy=remedy
            )
        )

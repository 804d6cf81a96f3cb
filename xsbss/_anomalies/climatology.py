"""A fitted baseline with its labels: making it, showing it, and laying it on data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsbss._anomalies.alignment import GROUP, TERM, Alignment
from xsbss._anomalies.anomalies import Anomalies, as_argument
from xsbss._anomalies.columns import Columns, annual_waves
from xsbss._anomalies.date_reading import group_labels
from xsbss._anomalies.recipe import baseline_for, columns_for
from xsbss._anomalies.sites import match_sites, site_coordinates
from xsbss._baseline.baseline import Offset
from xsbss._baseline.design_matrix import Baseline
from xsbss._cf.arrays import as_array, with_dimension
from xsbss._cf.field import Field
from xsbss._cf.time.dates import DAY
from xsbss._cf.values.features import Features
from xsbss._checks import warn
from xsbss._engine.execute import Progress
from xsbss._engine.fit_baseline import MANY_LOST, Fitted, fit_baseline
from xsbss._engine.source import Source

#: An annual cycle of more values than this, 256 MB, is shown lazily.
LARGEST_CYCLE = 2**25


@dataclass(frozen=True, eq=False)
class Climatology:
    """The baseline that ``anomalies=`` subtracts."""

    columns: Columns
    #: The coordinates of its sites.
    coords: xr.Dataset
    #: For each feature, on the sites: a level for each group, at the middle of the
    #: period, and a slope for each smooth term.
    levels: Sequence[xr.Variable]
    slopes: Sequence[xr.Variable]

    @classmethod
    def of(cls, anomalies: Anomalies, field: Field, progress: Progress) -> Climatology:
        """Make one pass for each feature's baseline."""
        columns = columns_for(anomalies, field)
        baseline = baseline_for(columns, field, advise=True)
        layout, sizes = field.layout, field.values[0].sizes
        values = [as_array(variable, layout, sizes, {}) for variable in field.values]
        fitted = fit_baseline(values, baseline, progress.of("Climatology"))
        _report_lost_sites(fitted, anomalies, field.features)

        def labelled(dim: str, columns: slice) -> list[xr.Variable]:
            dims = *layout.pool, dim, *layout.space
            parts = [beta[:, columns] for beta in fitted.coefficients]
            shape = [sizes.get(d, parts[0].shape[1]) for d in dims]
            return [xr.Variable(dims, part.reshape(shape)) for part in parts]

        coords = xr.Dataset(coords=site_coordinates(field.frame, layout))
        levels = labelled(GROUP, slice(baseline.size))
        return cls(columns, coords, levels, labelled(TERM, slice(baseline.size, None)))

    def aligned(self, ds: xr.Dataset, sizes: Mapping[Hashable, int]) -> Alignment:
        """Find the sites and times of samples whose coordinates ``ds`` holds."""
        known = {
            dim: size for dim, size in self.levels[0].sizes.items() if dim != GROUP
        }
        sites = match_sites(self.coords, known, ds, sizes)
        times = self.columns.at(ds, dict(sizes))
        return Alignment.of(self.levels, self.slopes, sites, times, sizes)

    def subtracted_from(self, field: Field) -> tuple[Source, Baseline]:
        """Return the source of the anomalies of the fit's own data, and its baseline."""
        sizes, order = field.values[0].sizes, np.argsort(field.time_axis.steps)
        baseline = baseline_for(self.columns, field).at(order)
        maps = self.aligned(field.frame, sizes).maps()

        def arrays(dim: str, variables: Sequence[xr.Variable]) -> list[Any]:
            layout = replace(field.layout, time=dim)
            return [as_array(x, layout, sizes, field.space_order) for x in variables]

        levels, slopes = map(arrays, (GROUP, TERM), maps)
        offset = Offset.of(baseline.groups, baseline.smooth, levels, slopes)
        return replace(field.source(), offset=offset), baseline

    def means(self, features: Features) -> xr.Dataset:
        """Return the levels, by group if there are groups. They share its memory."""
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
        coords, groups, waves = _over_a_year(self.columns)
        times, sites = waves[{TERM: 0}].size, self.levels[0][{GROUP: 0}].size
        lazy, cycles = len(self.levels) * times * sites > LARGEST_CYCLE, []
        waves = waves.chunk(dict.fromkeys(coords, 1)) if lazy else waves
        for levels, slopes in zip(self.levels, self.slopes, strict=True):
            if lazy:
                levels, slopes = levels.chunk({GROUP: 1}), slopes.chunk()
            own = slopes.isel({TERM: slice(waves.sizes[TERM])})
            cycles.append(xr.dot(waves, own, dim=TERM) + levels.isel({GROUP: groups}))
        return self.dataset(features, cycles, coords)

    def trend(self, features: Features) -> xr.Dataset | None:
        """Return the slopes of any trend."""
        if not self.columns.anomalies.trend:
            return None
        ds = self.dataset(features, [x.isel({TERM: -1}).copy() for x in self.slopes])
        per = "year" if self.columns.step is None else "step"
        per = per if self.columns.regular else f"unit of {self.columns.name}"
        for name, variable in ds.data_vars.items():
            units, called = variable.attrs.get("units"), variable.attrs.get("long_name")
            variable.attrs = {"long_name": f"trend of {called or name} per {per}"}
            if units is not None and per == "year":
                variable.attrs["units"] = f"{units} year-1".strip()
        return ds

    def dataset(
        self,
        features: Features,
        variables: Sequence[xr.Variable],
        coords: Mapping[Any, xr.Variable] | None = None,
    ) -> xr.Dataset:
        """Assemble a variable for each feature, with any further dimensions first."""
        all_coords = {**self.coords.copy(deep=True).variables, **(coords or {})}
        return features.assemble(variables, all_coords).transpose(*coords or (), ...)


def _over_a_year(
    columns: Columns,
) -> tuple[dict[str, xr.Variable], xr.Variable, xr.Variable]:
    """Return the days of a common year, with any hours; their groups; and the harmonics."""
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
    terms = xr.Variable((*share.dims, TERM), waves.reshape(*share.shape, -1))
    return {"dayofyear": days + 1} | hours, groups, terms


def _report_lost_sites(
    fitted: Fitted, anomalies: Anomalies, features: Features
) -> None:
    argument, names = as_argument(anomalies), features.labels
    if anomalies.period is not None and not fitted.seen.all():
        unseen = np.flatnonzero(fitted.seen == 0).tolist()
        raise ValueError(
            f"{names[unseen[0]]!r} has no data in the period of {argument}. Choose "
            f"another period. {features.leaving_out(unseen)}"
        )
    shares = fitted.lost / np.maximum(fitted.seen, 1)
    worst = int(np.argmax(shares))
    told = (
        f"{names[worst]!r} has too few values for {argument} at {fitted.lost[worst]:,} of "
        f"its {fitted.seen[worst]:,} sites"
    )
    remedy = f"Use a longer period or fewer parts. {features.leaving_out([worst])}"
    if shares[worst] == 1:
        raise ValueError(f"{told}. {remedy}")
    if shares[worst] > MANY_LOST:
        warn(f"{told}, which count as missing. {remedy}")

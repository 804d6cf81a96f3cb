"""The variogram of a selection, from a sample whose cost is bounded."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.space.locations import Location
from xsbss._checks import one_of, real_number, whole_number
from xsbss._geometry.axis import Axis
from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import GreatCircle
from xsbss._geometry.operator import Operator
from xsbss._geometry.pairs import PairSearch
from xsbss._geostat.variogram import N_BINS, distance_bins, semivariances
from xsbss._plot.selection import captions
from xsbss._plot.selection.selection import Selection
from xsbss._results.text import steps_in_words
from xsbss._typing import Floats, Ints

_KINDS = ("surface", "spatial", "temporal")
#: A year of monthly data.
_USUAL_LAGS = 12
#: Values of a component, and pairs of sites, that keep a plot to some seconds.
_MOST_VALUES = 1_000_000
_MOST_PAIRS = 1_000_000
#: A large map still gets several times the usual lags; a small one needs no more steps.
_LEAST_STEPS, _MOST_STEPS = 50, 2000
#: Sites from which the spacing and the count of pairs are estimated, to about 7%.
_PROBES = 200


@dataclass(frozen=True, eq=False)
class EmpiricalVariogram:
    """Semivariances, and what they were found from."""

    #: ``(component, lag, 1 + bin)``; the first column is each site with itself.
    values: Floats
    #: ``(lag, 1 + bin)``: the pairs.
    counts: Ints
    #: The mean distance in each bin, and where the last one ends.
    distances: Floats
    max_distance: float
    caption: str


def measurable(selection: Selection) -> list[Location]:
    """Return the coordinates between which distances can be measured."""
    geometry = selection.geometry
    if isinstance(geometry.metric, GreatCircle):  # Any vertical axis is left out.
        return [x for x in selection.locations if x.role in ("lon", "lat")]
    return [] if geometry.no_distance else selection.locations


def steps_of(selection: Selection) -> Ints:
    """Return the step of each time or observation, counted from the selection's first."""
    dim, steps = selection.layout.time_runs_along, selection.field.time_axis.steps
    steps = steps[:1] if dim is None else steps[selection.index[dim]]
    return steps - int(steps.min())


def kinds_of(selection: Selection, kind: str | None) -> list[str]:
    """Return the variograms that are wanted, or say why the data allow none."""
    one_of("kind", kind, (*_KINDS, None))
    no_space = no_time = ""
    along = {dim for x in measurable(selection) for dim in x.variable.dims}
    if all(len(selection.index[dim]) == 1 for dim in along):
        no_space = selection.geometry.no_distance or "there is only one site."
    if selection.field.time_axis.irregular:
        no_time = "the times are irregular, so a lag has no meaning."
    elif not steps_of(selection).any():
        no_time = "there is only one time."
    no_revisit = "the sites are seldom observed twice."
    obstacles = {
        "surface": no_space or no_time,
        "spatial": no_space,
        "temporal": no_time or ("" if selection.geometry.revisited else no_revisit),
    }
    kinds = [k for k in _KINDS if kind in (k, None) and not obstacles[k]]
    if not kinds:
        shown = kind or "spatial"
        raise ValueError(f"There is no {shown} variogram, because {obstacles[shown]}")
    return kinds


def _lags(selection: Selection, max_lag: int | None) -> int:
    span = int(steps_of(selection).max())
    if max_lag is None:
        return min(_USUAL_LAGS, (span + 1) // 2)
    return min(whole_number("max_lag", max_lag, least=1), span)


def variogram_of(
    selection: Selection,
    kinds: list[str],
    max_distance: float | None,
    max_lag: int | None,
) -> EmpiricalVariogram:
    """Check the arguments, and find as much as these kinds need."""
    if max_distance is not None and real_number("max_distance", max_distance) <= 0:
        raise ValueError(f"max_distance must be above 0, not {max_distance}.")
    max_lag = 0 if kinds == ["spatial"] else _lags(selection, max_lag)
    found = _sampled(selection, max_distance, max_lag, in_space=kinds != ["temporal"])
    if not np.isfinite(found.values[0].ravel()[1:]).any():
        raise ValueError(
            "variogram found no pair of complete samples. Raise max_distance= or "
            "max_lag=, or choose another time or place with at=."
        )
    return found


def labelled_variogram(
    selection: Selection, max_distance: float | None, max_lag: int | None
) -> xr.Dataset:
    """Return all the variograms that the data allow, over the axes that they have."""
    kinds = kinds_of(selection, None)
    for kind, given in ("spatial", max_distance), ("temporal", max_lag):
        if given is not None and "surface" not in kinds:
            kinds_of(selection, kind)
    found = variogram_of(selection, kinds, max_distance, max_lag)
    units, step = selection.geometry.metric.units, selection.field.time_axis.label
    distance = {"long_name": "mean distance of the pairs"} | (
        {"units": units} if units else {}
    )
    ds = xr.Dataset(
        {
            "semivariance": (
                ("component", "lag", "distance"),
                found.values,
                {"long_name": "semivariance"},
            ),
            "n_pairs": (
                ("lag", "distance"),
                found.counts,
                {"long_name": "pairs of complete samples"},
            ),
        },
        {
            "component": list(selection.components),
            "lag": (
                "lag",
                np.arange(len(found.counts)),
                {"long_name": f"lag in {steps_in_words(step)}"},
            ),
            "distance": ("distance", np.append(0, found.distances), distance),
        },
        {"sample": found.caption} if found.caption else {},
    )
    ds = ds.isel(distance=ds["distance"].notnull().values)
    if kinds == ["spatial"]:
        return ds.isel(lag=0, distance=slice(1, None), drop=True)
    return (
        ds.isel(distance=0, lag=slice(1, None), drop=True)
        if kinds == ["temporal"]
        else ds
    )


def _sampled(
    selection: Selection, max_distance: float | None, max_lag: int, *, in_space: bool
) -> EmpiricalVariogram:
    """Sample a selection and find its semivariances."""
    along = {dim for x in measurable(selection) for dim in x.variable.dims}
    dims = [dim for dim in selection.open_space[::-1] if dim in along or not along]
    selection = selection.pin_all_but([*dims, selection.layout.time])
    selection, notes = _first_steps(selection, dims, max_lag)
    steps = steps_of(selection)
    count = math.prod(len(selection.index[dim]) for dim in dims)
    most = max(_MOST_VALUES // (int(steps.max()) + 1), 2)
    chosen, listed = _sample(count, most), not selection.geometry.revisited
    bins: list[Operator] = []
    distances: Floats = np.zeros(0)
    if in_space:
        search = _pair_search(selection, dims)
        count, probes = len(search.located), _sample(len(search.located), _PROBES)
        # A list holds all its times side by side, so its sites look closer.
        rank = len(np.unique(steps)) if listed else 1
        max_distance = max_distance or _usual_range(search, rank, probes)
        share = math.sqrt(2 * _MOST_PAIRS / search.count(max_distance, probes))
        drawn = _sample(count, min(most, int(count * share)))
        chosen = search.located[drawn]
        search = PairSearch([x[drawn] for x in search.points], search.metric)
        bins, distances = distance_bins(search, max_distance)
    if len(chosen) < count:
        what = "observations" if listed else "sites"
        notes.append(f"{len(chosen):,} of {count:,} {what}, drawn at random")

    values = selection.latent_at(dims, chosen)
    weights = selection.weights_at(dims, chosen)
    if listed:  # Each observation becomes a site with a value at one time.
        own, steps = steps[chosen], np.unique(steps)
        values = np.where(steps[:, None] == own, values, np.nan)
    caption = "; ".join(filter(None, [captions.caption(selection), *notes]))
    found = semivariances(values, weights, Axis(steps), bins, max_lag)
    return EmpiricalVariogram(*found, distances, max_distance or 0.0, caption)


def _first_steps(
    selection: Selection, dims: Sequence[Hashable], max_lag: int
) -> tuple[Selection, list[str]]:
    """Cut the record short, and say so. The larger the map, the fewer the steps."""
    dim, steps = selection.layout.time_runs_along, steps_of(selection)
    sites = math.prod(len(selection.index[d]) for d in dims)
    window = min(max(_MOST_VALUES // sites, _LEAST_STEPS), _MOST_STEPS)
    window = max(window, 3 * max_lag)
    if dim is None or steps.max() < window:
        return selection, []
    note = f"the first {window:,} of {steps.max() + 1:,} time steps"
    return selection.narrowed(dim, selection.index[dim][steps < window]), [note]


def _pair_search(selection: Selection, dims: Sequence[Hashable]) -> PairSearch:
    metric = selection.geometry.metric
    points = [selection.place(x, dims).ravel() for x in measurable(selection)]
    return PairSearch(Geometry.of_sites(points, metric).points, metric)


def _usual_range(search: PairSearch, rank: int, probes: Ints) -> float:
    """Return a spacing for each bin, but at most half the width of the domain."""
    width, spacing = search.width(probes), search.spacing(rank, probes)
    return min(N_BINS * spacing or width, max(width / 2, spacing))


def _sample(count: int, most: int) -> Ints:
    """Draw at most so many of ``count`` positions, the same ones every time."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))

"""The empirical variogram of a selection.

To bound the cost, a long record is cut to its first time steps with data, and a large map to a
fixed random sample of its sites.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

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
#: The default largest lag: a year of monthly data.
_USUAL_LAGS = 12
#: Limits on the values of one component and on the pairs of sites, which keep a plot to
#: a few seconds.
_MOST_VALUES = 1_000_000
_MOST_PAIRS = 1_000_000
#: Limits on the time steps that are read. Even a large map gets several times the
#: default lags, and a small map gains little from more steps.
_LEAST_STEPS, _MOST_STEPS = 50, 2000
#: The number of sites from which the spacing and the count of pairs are estimated, to
#: about 7%.
_PROBES = 200


@dataclass(frozen=True, eq=False)
class EmpiricalVariogram:
    """Semivariances by lag and distance bin, with the pairs that they come from."""

    #: The semivariances, ``(component, lag, 1 + bin)``. The first column pairs each site
    #: with itself.
    values: Floats
    #: The number of pairs of complete samples, ``(lag, 1 + bin)``.
    counts: Ints
    #: The mean distance of each bin's pairs of sites, ``(bin,)``; NaN for an empty bin.
    distances: Floats
    #: The upper edge of the last bin.
    max_distance: float
    #: Says which part of the data was used, and how it was sampled.
    caption: str


def measurable(selection: Selection) -> list[Location]:
    """Return the coordinates that enter into distances, if any can be measured."""
    geometry = selection.geometry
    if type(geometry.metric) is GreatCircle:  # A grid's vertical axis is left out.
        return [x for x in selection.locations if x.role in ("lon", "lat")]
    return [] if geometry.no_distance else selection.locations


def steps_of(selection: Selection) -> Ints:
    """Return the step of each time or observation, counted from the selection's first."""
    dim, steps = selection.layout.time_runs_along, selection.field.time_axis.steps
    steps = steps[:1] if dim is None else steps[selection.index[dim]]
    return steps - int(steps.min())


def kinds_of(selection: Selection, kind: str | None) -> list[str]:
    """Return ``[kind]`` or, for None, every kind of variogram that the data allow.

    If that leaves no kind, raise a ValueError that says why.
    """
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
    """Return the largest lag to use: ``max_lag`` or its default, within the record."""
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
    """Check the arguments, and compute the semivariances that ``kinds`` need."""
    if max_distance is not None and real_number("max_distance", max_distance) <= 0:
        raise ValueError(f"max_distance must be above 0, not {max_distance}.")
    max_lag = 0 if kinds == ["spatial"] else _lags(selection, max_lag)
    # Conditional means are smoother or rougher than the fields, by their gaps alone.
    selection = replace(selection, result=selection.result.for_complete_samples())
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
    """Return the Dataset of ``model.variogram``, without any axis that the data lack."""
    kinds = kinds_of(selection, None)
    for kind, given in ("spatial", max_distance), ("temporal", max_lag):
        if given is not None and "surface" not in kinds:
            # Raises if the argument is for a kind that the data do not allow.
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
    """Compute the semivariances from a bounded sample of the selection.

    Without ``in_space``, each site is paired only with itself at other times.
    """
    along = {dim for x in measurable(selection) for dim in x.variable.dims}
    dims = [dim for dim in selection.open_space[::-1] if dim in along or not along]
    selection, notes = _part_with_data(selection, dims, max_lag)
    steps = steps_of(selection)
    count = math.prod(len(selection.index[dim]) for dim in dims)
    most = max(_MOST_VALUES // (int(steps.max()) + 1), 2)
    chosen, listed = _sample(count, most), not selection.geometry.revisited
    bins: list[Operator] = []
    distances: Floats = np.zeros(0)
    if in_space:
        search = _pair_search(selection, dims)
        count, probes = len(search.located), _sample(len(search.located), _PROBES)
        # A list of observations holds the sites of all its times, so they look closer
        # than at any one time. Measure the spacing to a further neighbour.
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


def _part_with_data(
    selection: Selection, dims: Sequence[Hashable], max_lag: int
) -> tuple[Selection, list[str]]:
    """Choose the first replicate or level with data, and its first time steps with data.

    The larger the map, the fewer the steps. Returns the selection, and a list that holds
    a note for the caption if the record was cut.
    """
    time, steps = selection.layout.time_runs_along, steps_of(selection)
    sites = math.prod(len(selection.index[d]) for d in dims)
    window = min(max(_MOST_VALUES // sites, _LEAST_STEPS), _MOST_STEPS)
    window = max(window, 3 * max_lag)

    def starting(part: Selection, start: int, length: int) -> Selection:
        within = (steps >= start) & (steps < start + length)
        return part if time is None else part.narrowed(time, part.index[time][within])

    others = [d for d in selection.index if d not in (*dims, time, *selection.averaged)]
    for entries in itertools.product(*(selection.index[dim] for dim in others)):
        part = selection.pin(dict(zip(others, entries, strict=True)))
        # The very first step usually has data, so it is tried alone.
        runs = ((x, window) for x in np.unique(steps // window * window).tolist())
        for start, length in (0, 1), *runs:
            if (first := _first_step_held(starting(part, start, length), dims)) is None:
                continue
            if steps.max() < window:
                return part, []
            start = steps[steps >= start].min() + first
            later = " that follow the empty ones" * bool(start)
            note = f"the first {window:,} of {steps.max() + 1:,} time steps{later}"
            return starting(part, start, window), [note]
    raise ValueError(
        "variogram found no pair of complete samples. Choose another time or place with at=."
    )


def _first_step_held(selection: Selection, dims: Sequence[Hashable]) -> int | None:
    """Return the first step, as ``steps_of`` counts, at which sampled sites hold data."""
    count, steps = math.prod(len(selection.index[d]) for d in dims), steps_of(selection)
    chosen = _sample(count, max(_MOST_VALUES // (int(steps.max()) + 1), 2))
    first = replace(selection, components=selection.components[:1])
    held = np.isfinite(first.latent_at(dims, chosen)[0])
    found = (
        steps[held.any(axis=1)]
        if selection.geometry.revisited
        else steps[chosen][held[0]]
    )
    return int(found.min()) if len(found) else None


def _pair_search(selection: Selection, dims: Sequence[Hashable]) -> PairSearch:
    metric = selection.geometry.metric
    points = [selection.place(x, dims).ravel() for x in measurable(selection)]
    return PairSearch(Geometry.of_sites(points, metric).points, metric)


def _usual_range(search: PairSearch, rank: int, probes: Ints) -> float:
    """Return the default largest distance: ``N_BINS`` times the sites' spacing.

    It is capped at half the domain's width, but not below one spacing. The spacing is
    the median distance from the sites ``probes`` to their ``rank``-th nearest
    neighbour.
    """
    width, spacing = search.width(probes), search.spacing(rank, probes)
    return min(N_BINS * spacing or width, max(width / 2, spacing))


def _sample(count: int, most: int) -> Ints:
    """Draw at most ``most`` sorted indices from ``range(count)``, with a fixed seed."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))

"""The variogram of a scene, from a sample whose cost is bounded."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xsbss._field.space import Location
from xsbss._neighbours.metric import GreatCircle
from xsbss._plot.scene import Scene
from xsbss._plot.semivariance import Sites, sample, semivariances
from xsbss._typing import Floats, Ints

_MOST_VALUES = 1_000_000
_MOST_PAIRS = 1_000_000
_LEAST_STEPS, _MOST_STEPS = 50, 2000


@dataclass(frozen=True, eq=False)
class Survey:
    """Semivariances, and what they were found from."""

    #: ``(component, lag, 1 + bin)``; the first column is each site with itself.
    values: Floats
    #: The mean distance in each bin, and where the last one ends.
    distances: Floats
    max_distance: float
    caption: str


def measurable(scene: Scene) -> list[Location]:
    """Return the coordinates between which distances can be measured."""
    geometry = scene.field.geometry
    if isinstance(geometry.metric, GreatCircle):  # Any vertical axis is left out.
        return [x for x in scene.locations if x.role in ("lon", "lat")]
    return [] if geometry.no_distance else scene.locations


def steps_of(scene: Scene) -> Ints:
    """Return the step of each time or observation, counted from the scene's first."""
    dim, steps = _clocked(scene), scene.field.clock.steps
    steps = steps[:1] if dim is None else steps[scene.index[dim]]
    return steps - int(steps.min())


def survey(
    scene: Scene,
    components: Sequence[int],
    *,
    in_space: bool,
    max_distance: float | None,
    max_lag: int,
) -> Survey:
    """Sample a scene and find its semivariances."""
    along = {dim for x in measurable(scene) for dim in x.variable.dims}
    dims = [dim for dim in scene.open_space[::-1] if dim in along or not along]
    scene, notes = _first_steps(
        scene.pin_all_but([*dims, scene.layout.time]), dims, max_lag
    )
    steps = steps_of(scene)
    count = math.prod(len(scene.index[dim]) for dim in dims)
    most = max(_MOST_VALUES // (int(steps.max()) + 1), 2)
    chosen = sample(count, most)
    bins: list[sparse.csr_array] = []
    distances: Floats = np.zeros(0)
    if in_space:
        located, sites = _sites(scene, dims)
        # A list holds all its times side by side, so its sites look closer.
        rank = len(np.unique(steps)) if scene.layout.is_list else 1
        max_distance = max_distance or sites.usual_range(rank)
        most = min(most, sites.affordable(max_distance, _MOST_PAIRS))
        drawn = sample(len(located), most)
        chosen, count = located[drawn], len(located)
        bins, distances = sites.take(drawn).bins(max_distance)
    if len(chosen) < count:
        what = "observations" if scene.layout.is_list else "sites"
        notes.append(f"{len(chosen):,} of {count:,} {what}, drawn at random")

    values = scene.latent_at(components, dims, chosen)
    table = np.full((len(components), steps.max() + 1, len(chosen)), np.nan)
    if scene.layout.is_list:
        table[:, steps[chosen], np.arange(len(chosen))] = values[:, 0]
    else:
        table[:, steps] = values
    caption = "; ".join(filter(None, [scene.caption(), *notes]))
    found = semivariances(table, bins, max_lag)
    return Survey(found, distances, max_distance or 0.0, caption)


def _clocked(scene: Scene) -> Hashable | None:
    return scene.layout.space[0] if scene.layout.is_list else scene.layout.time


def _first_steps(
    scene: Scene, dims: Sequence[Hashable], max_lag: int
) -> tuple[Scene, list[str]]:
    """Cut the record short, and say so. The larger the map, the fewer the steps."""
    dim, steps = _clocked(scene), steps_of(scene)
    sites = math.prod(len(scene.index[d]) for d in dims)
    window = min(max(_MOST_VALUES // sites, _LEAST_STEPS), _MOST_STEPS)
    window = max(window, 3 * max_lag)
    if dim is None or steps.max() < window:
        return scene, []
    note = f"the first {window:,} of {steps.max() + 1:,} time steps"
    return scene.narrowed(dim, scene.index[dim][steps < window]), [note]


def _sites(scene: Scene, dims: Sequence[Hashable]) -> tuple[Ints, Sites]:
    """Return the sites that have a location, and their flat positions."""
    metric = scene.field.geometry.metric
    points = [scene.place(x, dims).ravel() for x in measurable(scene)]
    if isinstance(metric, GreatCircle) and len(points) == 1:
        points = [np.zeros_like(points[0]), *points]  # Along a meridian.
    located = np.flatnonzero(np.isfinite(points).all(axis=0))
    return located, Sites(points, metric).take(located)

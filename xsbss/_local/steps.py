"""The steps of ``by`` and ``local``, from a fit and its data to a ``LocalResult``."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.tidy import tidied
from xsbss._checks import real_number, warn
from xsbss._engine.running.progress import Progress
from xsbss._fit.result import FitResult
from xsbss._fit.steps import attached_field, inference_input, required
from xsbss._fit.transform import with_coordinates
from xsbss._inference.local.estimates import SAMPLES_EACH
from xsbss._inference.local.stages import fit_groups, fit_regions
from xsbss._local.labels import Labels
from xsbss._local.result import LocalResult
from xsbss._messages import Message
from xsbss._methods.method import LOCAL
from xsbss._results.labels import coords_on
from xsbss._typing import Floats


def by(
    result: FitResult, ds: xr.Dataset | None, groups: object, progress: Progress
) -> LocalResult:
    """Refit a model on each group of its samples."""
    _refuse_unsupported(result)
    labels = Labels.of(groups, tidied(required(ds)), result.settings.data)
    field = attached_field(result, ds, progress)
    # A table's empty cells hold no sample, so they may join any group.
    positions = np.nan_to_num(field.arranged(labels.positions)).astype(np.int16)
    inputs = inference_input(result, ds, progress, field)
    estimates = fit_groups(inputs, result.settings.method, positions, labels.labelled)
    found = LocalResult(
        pooled=result,
        estimates=estimates,
        coords={"group": labels.coordinate},
        labels=_labelled(result, ds, labels.positions),
        wanted=labels.labelled,
        title=f"by {labels.title}",
    )
    _report_unfitted(found)
    return found


def local(
    result: FitResult,
    ds: xr.Dataset | None,
    bandwidth: float | None,
    progress: Progress,
) -> LocalResult:
    """Refit a model around each of many small regions."""
    _refuse_unsupported(result)
    infinite = isinstance(bandwidth, float) and bandwidth == math.inf
    if (
        bandwidth is not None
        and not infinite
        and real_number("bandwidth", bandwidth) <= 0
    ):
        raise ValueError(
            f"bandwidth must be above 0, not {bandwidth}. Leave it out to have it chosen."
        )
    field = attached_field(result, ds, progress)
    _refuse_without_distances(field)
    inputs = inference_input(result, ds, progress, field)
    estimates, sums, width = fit_regions(inputs, result.settings.method, bandwidth)
    sites = field.on_sites(sums.regions.labels)
    found = LocalResult(
        pooled=result,
        estimates=estimates,
        coords=_region_coords(field, sums.centres),
        labels=_labelled(result, ds, field.as_listed(sites)),
        wanted=estimates.n_samples > 0,
        title=_bandwidth_in_words(width, field)
        + ", by cross-validation" * (bandwidth is None),
        bandwidth=width,
        sites=sites,
    )
    _report_unfitted(found)
    return found


def _refuse_unsupported(result: FitResult) -> None:
    """Raise if the model's method cannot be refitted from sums by block."""
    if obstacle := result.settings.method.obstacle_to(LOCAL):
        raise ValueError(
            Message(
                "by and local refit a model from sums by block, which a model fitted with "
                "{obstacle} does not allow. Fit with {method='sobi'}, 'amuse' or 'adaptive' "
                "and no {robust=} or {incomplete=}; or fit each part yourself, as in "
                "{ds}.where(part).sbss.fit(), and match the fits with model.compare.",
                obstacle=obstacle,
            )
        )


def _refuse_without_distances(field: Field) -> None:
    """Raise unless the data have several sites, and distances between them."""
    if math.prod(field.geometry.shape) == 1:
        raise ValueError(
            "local needs several sites, but the data have one. For a mixture that changes "
            "in time, pass periods or seasons to model.by."
        )
    if field.geometry.no_distance:
        raise ValueError(
            Message("local needs distances, but {why}", why=field.geometry.no_distance)
        )


def _labelled(
    result: FitResult, ds: xr.Dataset | None, positions: xr.Variable
) -> xr.DataArray:
    """Give the samples' positions along ``group`` the latent fields' coordinates."""
    frame = with_coordinates(result, tidied(required(ds)))
    if "group" in frame.coords or "group" in frame.dims:
        raise ValueError(
            Message(
                "The data already have a coordinate or dimension 'group', which the results "
                "need. Rename it before the fit, as with {ds}.rename(group='kind')."
            )
        )
    attrs = {"long_name": "position along the dimension group"}
    coords = coords_on(frame, positions.dims, omit=result.features.levels)
    return xr.DataArray(positions, coords, name="labels", attrs=attrs)


def _region_coords(field: Field, centres: Floats) -> dict[Hashable, xr.Variable]:
    """Return the regions' numbers, from 0, and their ``centres``, ``(coordinate, region)``."""
    coords: dict[Hashable, xr.Variable] = {
        "group": xr.Variable(
            "group", np.arange(centres.shape[1]), {"long_name": "region"}
        )
    }
    # A geometry with only a latitude has a longitude of its own before it.
    for location, values in zip(
        field.space.locations[::-1], centres[::-1], strict=False
    ):
        attrs = {"long_name": f"{location.name} of the region's centre"}
        if location.is_longitude and np.nanmin(location.variable.values) >= 0:
            values = values % 360
        units = {"units": location.units} if location.units else {}
        coords[f"group_{location.name}"] = xr.Variable("group", values, attrs | units)
    return coords


def _bandwidth_in_words(width: float, field: Field) -> str:
    if math.isinf(width):
        return "infinite, which is one mixture"
    return f"{width:g} {field.geometry.metric.units}".strip()


def _report_unfitted(found: LocalResult) -> None:
    """Warn of the groups that have no fit; raise if none has one."""
    least = SAMPLES_EACH * len(found.pooled.components)
    why = (
        f"A fit needs {least} complete samples, some pairs of samples under the kernels, "
        "and variables that are neither constant nor collinear. "
    )
    why += (
        "Use larger groups." if found.bandwidth is None else "Pass a larger bandwidth."
    )
    if not found.sound.any():
        raise ValueError(f"No {found.noun} could be separated. {why}")
    if (lost := found.wanted & ~found.sound).any():
        named = f"{found.noun}{'s' * bool(lost.sum() > 1)} {found.listed(lost)}"
        warn(f"The results are NaN for the {named}, with too little data. {why}")

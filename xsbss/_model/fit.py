"""From a Dataset to a record: the steps of a fit, in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._checks import quoted, warn
from xsbss._field.anomalies import Climatology
from xsbss._field.field import Field, read_field
from xsbss._field.options import Options
from xsbss._kernels.base import Kernel, Timing
from xsbss._model.record import Record
from xsbss._model.settings import Kernels, Settings
from xsbss._moments import rulers
from xsbss._moments.cells import Partition
from xsbss._moments.execute import Progress
from xsbss._moments.scatter import SCATTERS
from xsbss._neighbours.defaults import default_kernels
from xsbss._typing import Floats
from xsbss._unmixing.adaptive import adaptive
from xsbss._unmixing.nonstationary import nonstationary, refuse_too_many_blocks
from xsbss._unmixing.problem import Problem, Survey, refuse_empty, refuse_unfit, survey
from xsbss._unmixing.robust import robust
from xsbss._unmixing.sobi import sobi, warn_if_alike
from xsbss._unmixing.solution import Solution


def fit(
    ds: xr.Dataset,
    options: Options,
    settings: Settings,
    kernels: Kernels | None,
    progress: Progress,
) -> Record:
    """Separate a Dataset."""
    listed = settings.checked_kernels(kernels)
    field = read_field(ds, options)
    problem = pose(field, settings, listed, progress)
    partition = _partition(field, problem, settings)
    found, climatology = _first_passes(field, problem, options, listed is None)
    problem, sums, probe = found
    refuse_unfit(found, field.precision, _sizes(field, climatology))

    solution, matrices = _solve(found, settings, partition)
    if solution is None:
        solution, settings = sobi(found), replace(settings, method="sobi")
    solution = solution.canonical(ascending=problem.scatter.differences)
    if settings.method in ("sobi", "amuse") and settings.robust is None:
        warn_if_alike(found, solution)
    if probe is not None and probe.static().any():
        static = np.array(problem.source.names)[probe.static()].tolist()
        warn(
            f"{quoted(static)} does not change in time; opening many files can give "
            "a static field a time axis. Leave it out with variables=."
        )
    covariance, _ = problem.scatter.matrices(sums)
    first = solution.unmixing[0]
    first = first / np.sqrt(first @ covariance @ first)
    return Record(
        solution=solution,
        channels=field.channels,
        climatology=climatology,
        options=replace(options, variables=field.layout.variables),
        settings=settings,
        kernels=problem.kernels,
        matrices=matrices or _names(problem.kernels),
        n_samples=int(sums.count),
        time=field.layout.time,
        detected=field.describe(),
        null_variances=sums.count * sums.norms / problem.scatter.divisors(sums) ** 2,
        map_share=None if probe is None else probe.map_share(first),
        maybe_centred=probe is not None and probe.may_be_centred(np.diag(covariance)),
    )


def local_covariance(
    ds: xr.Dataset,
    options: Options,
    settings: Settings,
    kernels: Kernels | None,
    progress: Progress,
) -> xr.DataArray:
    """Return the local covariance matrices of a Dataset."""
    listed = settings.checked_kernels(kernels)
    field = read_field(ds, options)
    problem = pose(field, settings, listed, progress)
    (problem, sums, _), _ = _first_passes(field, problem, options, listed is None)
    coords = field.channels.coords()
    coords["variable_other"] = xr.Variable("variable_other", coords["variable"].values)
    coords["kernel"] = xr.Variable("kernel", np.array(_names(problem.kernels)))
    attrs = {
        "long_name": "local covariance",
        "scatter": settings.scatter,
        "n_samples": int(sums.count),
    }
    dims = ("kernel", "variable", "variable_other")
    _, matrices = problem.scatter.matrices(sums)
    return xr.DataArray(matrices, coords, dims, "local_covariance", attrs)


def pose(
    field: Field,
    settings: Settings,
    kernels: Sequence[Kernel] | None,
    progress: Progress,
) -> Problem:
    """Put a field and kernels together, by default those that suit it."""
    if field.clock.irregular and (kernels is None or any(map(_has_lags, kernels))):
        raise ValueError(field.clock.irregular)
    if kernels is None:
        kernels = default_kernels(field.geometry, field.timing)
        if not kernels:
            raise ValueError(
                "Too few samples: the data have one site and one time, so no kernel "
                "can find a pair. Pass more of the data."
            )
        kernels = kernels[:1] if settings.method == "amuse" else kernels
    p = len(field.channels)
    if (rank := settings.rank or p) > p:
        raise ValueError(f"rank={rank} exceeds the {p} variables. Use at most {p}.")
    scatter = SCATTERS[settings.scatter]
    return Problem(
        field.source(),
        field.geometry,
        field.timing,
        tuple(kernels),
        scatter,
        rank,
        progress,
    )


def _has_lags(kernel: Kernel) -> bool:
    return any(set(lags) != {0} for _, lags in kernel._parts(Timing(1.0, 1)))


def _partition(field: Field, problem: Problem, settings: Settings) -> Partition | None:
    if settings.block is None:
        return None
    along = field.rulers(problem.source)
    sizes = rulers.block_sizes(along, settings.block)
    partition = rulers.blocks(problem.source, along, sizes)
    refuse_too_many_blocks(partition, len(problem.kernels), len(field.channels))
    return partition


def _first_passes(
    field: Field, problem: Problem, options: Options, chosen_by_us: bool
) -> tuple[Survey, Climatology | None]:
    if not chosen_by_us:
        refuse_empty(problem)
    climatology = None
    if options.anomalies is not None:
        climatology = field.climatology(options.anomalies, problem.progress)
        problem = replace(problem, source=field.minus(climatology).source())
    return survey(problem, drop_empty=chosen_by_us), climatology


def _sizes(field: Field, climatology: Climatology | None) -> Floats:
    """Return the typical size of the means subtracted from each channel."""
    if climatology is None:
        return np.zeros(len(field.channels))
    means = field.channels.split(climatology.means)
    return np.array([np.sqrt(np.nanmean(mean.values**2)) for mean in means])


def _solve(
    found: Survey, settings: Settings, partition: Partition | None
) -> tuple[Solution | None, tuple[str, ...]]:
    """Return any solution, and its matrices' names if they are not the kernels'."""
    if partition is not None:
        return nonstationary(found, partition)
    if settings.robust is not None:
        return robust(found, settings.robust), ()
    return (adaptive if settings.method == "adaptive" else sobi)(found), ()


def _names(kernels: Sequence[Kernel]) -> tuple[str, ...]:
    """Name the kernels uniquely: two custom ones may look alike."""
    names = [repr(kernel) for kernel in kernels]
    return tuple(
        f"{name} #{names[:i].count(name) + 1}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    )

"""The steps of a fit, from a Dataset to a ``FitResult``.

docs/architecture.md, "One fit, step by step", walks through them. This file also
rebuilds a fit's problem from its result, for inference that needs the data again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import xarray as xr

from xsbss._anomalies.alignment import baseline_of
from xsbss._anomalies.anomalies import Anomalies, reads_times
from xsbss._anomalies.climatology import Climatology
from xsbss._anomalies.recipe import usual_designs
from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._cf.field import Field, read_field
from xsbss._cf.options import DataOptions
from xsbss._checks import some_of, warn
from xsbss._engine.patterns.gaussian import Gaussian
from xsbss._engine.patterns.samples import MOST_VARIABLES
from xsbss._engine.running.progress import Progress
from xsbss._engine.scatter import SCATTERS
from xsbss._fit import to_modes, trust
from xsbss._fit.data_step import (
    counted_in_other_steps,
    refuse_offset_times,
    with_step_of_data,
)
from xsbss._fit.doubts import doubts
from xsbss._fit.result import FitResult, Record, Settings, SlowShares
from xsbss._fit.screening import doubtful_fills, screen, warn_of_wild_values
from xsbss._fit.storage import is_unstored
from xsbss._geometry.defaults import default_kernels
from xsbss._inference.crosstalk import Crosstalk, has_structure
from xsbss._inference.inputs import InferenceInput, NullModel
from xsbss._inference.noise_variance import variance_factors
from xsbss._kernels.base import Kernel, Timing, parts_of, support_of
from xsbss._messages import Message
from xsbss._methods.findings import RawPass
from xsbss._methods.first_pass import FirstPass, first_pass, refuse_empty, refuse_unfit
from xsbss._methods.incomplete.patterns import PatternSums
from xsbss._methods.method import Method
from xsbss._methods.options import Kernels, MethodOptions
from xsbss._methods.problem import Problem
from xsbss._methods.solution import Solution
from xsbss._methods.table import method_for
from xsbss._methods.whitening import with_unit_variance

#: A record of at most this many times gets no shares of trends. A line through so few
#: times holds much of any slow change, including a seasonal one.
SHORT = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The arguments of ``ds.sbss.fit``, grouped by the step that uses them."""

    #: How to read the Dataset.
    data: DataOptions
    #: The baseline to subtract, if any.
    anomalies: Anomalies | None
    #: How to separate the variables.
    method: MethodOptions
    #: The kernels as the user gave them, for the method to check; None for the defaults.
    kernels: Kernels | None
    progress: Progress
    #: Whether the fit serves only to fill gaps. One variable is then enough, and it does no
    #: harm if components cannot be told apart.
    for_filling: bool = False


def fit(ds: xr.Dataset, options: FitOptions) -> FitResult:
    """Separate the variables of a Dataset."""
    method = method_for(options.method)
    with to_modes.advising(ds, options.data):
        return _solved(*_first_passes(ds, options, method), options, method)


def fit_derived(field: Field, options: FitOptions) -> FitResult:
    """Separate variables that were computed from the user's, such as the series of EOFs.

    Their values are not screened, since no advice on them would fit the user's data.
    ``options`` must list the kernels, and no baseline is subtracted.
    """
    assert options.kernels is not None
    method = method_for(options.method)
    kernels = method.given_kernels(options.kernels)
    problem = _build_problem(field, method, kernels, options.progress)
    method.check(problem)
    raw = RawPass.run(problem, field.features.names, doubtful_fills(field))
    return _solved(field, None, first_pass(raw, drop_empty=False), options, method)


def _solved(
    field: Field,
    climatology: Climatology | None,
    first: FirstPass,
    options: FitOptions,
    method: Method,
) -> FitResult:
    """Solve the problem of a first pass, judge the solution, and label it."""
    problem, sums, sample = first.problem, first.sums, first.site_sums
    refuse_unfit(first, field.precision)

    solved = method.solve(first)
    final = method_for(solved.options)
    solution = solved.solution.canonical(ascending=problem.scatter.differences)
    if sample is not None and sample.static().any():
        static = np.flatnonzero(sample.static()).tolist()
        warn(
            Message(
                "{names} does not change in time; opening many files can give a static "
                "field a time axis. {leaving_out}",
                names=some_of([problem.source.names[i] for i in static]),
                leaving_out=problem.leaving_out(static),
            )
        )

    recovered = None if options.for_filling else first.recovered
    if recovered and (hidden := recovered.hidden(solution.unmixing)).any():
        warn(trust.hidden_by_gaps(np.flatnonzero(hidden).tolist(), problem.rank))

    factors = variance_factors(first.pair_sample, solution)
    crosstalk = None
    if solved.error_variances is not None:
        order = solved.solution.order(ascending=problem.scatter.differences)
        variances = solved.error_variances[np.ix_(order, order)]
        crosstalk = Crosstalk.of(variances, has_structure(first, solution, factors))
        if not options.for_filling and (
            message := trust.warning(crosstalk, final.if_mixed)
        ):
            warn(message)
    return FitResult(
        solution=solution,
        features=field.features,
        climatology=climatology,
        settings=Settings(
            data=replace(options.data, variables=field.layout.variables),
            method=final,
            kernels=problem.kernels,
            matrices=solved.matrices or _names(problem.kernels),
        ),
        record=Record(
            n_samples=int(sums.count),
            time=field.layout.time,
            timing=field.timing,
            step_from_data=field.step_from_data,
            detected=field.describe(),
        ),
        null_model=NullModel(
            variances=sums.count * sums.norms / problem.scatter.divisors(sums) ** 2,
            factors=factors,
            maybe_centred=first.maybe_centred,
        ),
        slow_shares=_slow_shares(first, solution),
        crosstalk=crosstalk,
    )


def _slow_shares(first: FirstPass, solution: Solution) -> SlowShares:
    """Estimate the components' shares in a mean map and in trends, from sampled sites."""
    if (sample := first.site_sums) is None:
        return SlowShares(None, None)
    covariance, _ = first.problem.scatter.matrices(first.sums)
    rows = with_unit_variance(solution.unmixing, covariance)
    long = len(first.problem.source.time) > SHORT
    return SlowShares(
        sample.map_share(rows[0]), sample.trend_shares(rows) if long else None
    )


def local_covariance(ds: xr.Dataset, options: FitOptions) -> xr.DataArray:
    """Return a Dataset's local covariances, as ``(kernel, variable, variable_other)``."""
    method = method_for(options.method)
    field, _, (problem, sums, *_) = _first_passes(ds, options, method)
    coords = field.features.coords()
    coords["variable_other"] = xr.Variable("variable_other", coords["variable"].values)
    coords["kernel"] = xr.Variable("kernel", np.array(_names(problem.kernels)))
    attrs = {
        "long_name": "local covariance",
        "scatter": method.options.scatter,
        "n_samples": int(sums.count),
    }
    dims = ("kernel", "variable", "variable_other")
    _, matrices = problem.scatter.matrices(sums)
    return xr.DataArray(matrices, coords, dims, "local_covariance", attrs)


def inference_input(
    result: FitResult,
    ds: xr.Dataset | None,
    progress: Progress,
    field: Field | None = None,
) -> InferenceInput:
    """Prepare a result for inference, which reads the data ``ds`` only if it must.

    ``field`` is the result of :func:`attached_field`, if the caller has it already.
    """
    null_model, record = result.null_model, result.record
    if null_model.factors is None and result.settings.data.pool and ds is not None:
        # An older fit checked only the first replicate for a subtracted mean, so its
        # answer cannot be trusted.
        null_model = replace(null_model, maybe_centred=record.time is not None)
    unknown = None if null_model.maybe_centred else False
    return InferenceInput(
        result.solution,
        record.n_samples,
        result.settings.kernels,
        record.timing,
        null_model,
        has_data=ds is not None,
        has_baseline=result.climatology is not None or unknown,
        attach=partial(
            _attach, replace(result, null_model=null_model), ds, progress, field
        ),
    )


def required(ds: xr.Dataset | None) -> xr.Dataset:
    """Return a model's data, or raise an error that says how to attach them."""
    if ds is None:
        raise ValueError(
            "This needs the data, which a loaded model does not hold. Attach them "
            "with model.with_data(ds)."
        )
    return ds


def attached_field(
    result: FitResult, ds: xr.Dataset | None, progress: Progress
) -> Field:
    """Read a model's attached data as its fit read them."""
    ds = required(ds)
    if is_unstored(result.settings.data.weights):
        raise ValueError(
            "This model's weights vary in time, so they were not saved. Attach "
            "them with model.with_data(ds, weights=...)."
        )
    field = result.read(ds)
    if result.record.step_from_data:
        incomplete = result.settings.method.options.uses_incomplete
        return with_step_of_data(field, incomplete, progress) or field
    return field


def _attach(
    result: FitResult, ds: xr.Dataset | None, progress: Progress, field: Field | None
) -> tuple[Problem, list[DesignMatrix]]:
    """Rebuild a fit's problem on the attached data.

    Returns the problem, and the design matrices of the baselines that the user may have
    subtracted before the fit.
    """
    field = field or attached_field(result, ds, progress)
    problem = _build_problem(
        field, result.settings.method, result.settings.kernels, progress
    )
    if problem.incomplete:
        solution = result.solution
        problem = replace(
            problem, gaussian=Gaussian(solution.center, solution.covariance)
        )
    if result.climatology is not None:
        return _with_baseline(problem, result.climatology, field), []
    return problem, usual_designs(field) if result.null_model.maybe_centred else []


def _with_baseline(problem: Problem, climatology: Climatology, field: Field) -> Problem:
    """Return the problem with a source that subtracts the climatology as it is read."""
    baseline = baseline_of(field, climatology)
    return replace(problem, source=replace(problem.source, baseline=baseline))


def _first_passes(
    ds: xr.Dataset, options: FitOptions, method: Method
) -> tuple[Field, Climatology | None, FirstPass]:
    """Read and check the data's layout, fit any baseline, and take the kernels' sums.

    Returns the field, the fitted climatology if there is one, and the first pass. The
    field lacks the times without complete samples if the time step was found from the
    data.
    """
    kernels, progress = options.kernels, options.progress
    incomplete = method.options.uses_incomplete
    given = None if kernels is None else method.given_kernels(kernels)
    field = whole = read_field(
        ds, options.data, load_bounds=reads_times(options.anomalies)
    )
    if not options.for_filling:
        to_modes.refuse_one_variable(field)
    if field.time_axis.irregular and _needs_step(given):
        field = with_step_of_data(field, incomplete, progress) or field
        if field is whole:
            refuse_offset_times(field, progress)
    problem = _build_problem(field, method, given, progress)
    method.check(problem)
    if given is not None:
        refuse_empty(problem)
    _warn_of_degrees(field, problem)
    climatology = (
        None
        if options.anomalies is None
        else Climatology.of(options.anomalies, whole, progress)
    )

    def summed(field: Field, problem: Problem) -> RawPass:
        if climatology is not None:
            problem = _with_baseline(problem, climatology, field)
        names = field.features.names
        if incomplete and (patterns := PatternSums.of(problem, names)):
            if not patterns.has_all_pairs:
                refuse_offset_times(field, progress)
            problem = replace(problem, gaussian=patterns.gaussian())
        return RawPass.run(problem, names, doubtful_fills(field))

    raw = summed(field, problem)
    unpaired = list(compress(problem.kernels, ~raw.paired))
    # Lags may have found no pairs because the data have a longer step than their axis.
    if raw.total is not None and field is whole and _needs_step(unpaired):
        if coarser := with_step_of_data(field, incomplete, progress):
            if given is not None and field.time_axis.is_gapless:
                raise counted_in_other_steps(unpaired[0], field, coarser)
            field = coarser
            raw = summed(field, _build_problem(field, method, given, progress))
    spreads, sample = raw.findings.spreads, raw.findings.values
    if raw.total is None:
        refuse_offset_times(field, progress)
    else:
        screen(field, spreads, sample, incomplete)
    first = first_pass(raw, drop_empty=given is None)
    for doubt in doubts(field, options.data, spreads, sample):
        warn(doubt)
    if method.options.robust is None:
        instead = Message(", or pass {robust='winsor'}") * (not incomplete)
        warn_of_wild_values(
            field, raw.problem.source, spreads, sample, progress, instead
        )
    return field, climatology, first


def _warn_of_degrees(field: Field, problem: Problem) -> None:
    """Warn if a kernel's radius counts degrees of longitude and latitude as on a plane."""
    radii = (support_of(x.spatial)[0] for parts in problem.parts for x in parts)
    if field.space.flat_globe and any(radius is not None for radius in radii):
        warn(
            Message(
                "The grid mapping says that x and y are longitude and latitude, but "
                "radii count in their degrees, as on a plane. Pass "
                "{distance='great_circle'} for km on the globe, or "
                "{distance='euclidean'} to silence this."
            )
        )


def _build_problem(
    field: Field, method: Method, kernels: Sequence[Kernel] | None, progress: Progress
) -> Problem:
    """State the numerical problem for a field; ``kernels=None`` takes the default ones."""
    if field.time_axis.irregular and _needs_step(kernels):
        raise ValueError(field.time_axis.irregular)
    if kernels is None:
        kernels = method.default_kernels(default_kernels(field.geometry, field.timing))
        if not kernels:
            raise ValueError(
                "Too few samples: the data have one site and one time, so no kernel "
                "can find a pair. Pass more of the data."
            )
    p = len(field.features)
    if (rank := method.options.rank or p) > p:
        raise ValueError(
            Message(
                "{rank=rank} exceeds the {p} variables. Use at most {p}: {rank=p}.",
                p=p,
                rank=rank,
            )
        )
    if method.options.uses_incomplete and p > MOST_VARIABLES:
        raise ValueError(
            Message(
                "{incomplete='use'} takes at most {most} variables, but got {p}. Choose "
                "fewer with {variables=}, or fit the complete samples with "
                "{incomplete='drop'}.",
                most=MOST_VARIABLES,
                p=p,
            )
        )
    return Problem(
        field.source(),
        field.geometry,
        field.timing,
        (field.layout.time_name, *field.layout.space),
        tuple(kernels),
        SCATTERS[method.options.scatter],
        rank,
        progress,
        field.features.leaving_out,
        method.options.uses_incomplete,
    )


def _needs_step(kernels: Sequence[Kernel] | None) -> bool:
    """Whether any kernel has a lag, and so needs a time step; True for the defaults."""
    parts = (
        part for kernel in kernels or () for part in parts_of(kernel, Timing(1.0, 1))
    )
    return kernels is None or any(set(lags) != {0} for _, lags in parts)


def _names(kernels: Sequence[Kernel]) -> tuple[str, ...]:
    """Name the kernels uniquely: two custom ones may look alike."""
    names = [repr(kernel) for kernel in kernels]
    return tuple(
        f"{name} #{names[:i].count(name) + 1}" if names.count(name) > 1 else name
        for i, name in enumerate(names)
    )

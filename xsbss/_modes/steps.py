"""The steps of ``modes``, from a Dataset to a ``ModesResult``.

docs/architecture.md, "Modes", walks through them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import reads_times
from xsbss._anomalies.sites import site_coordinates
from xsbss._cf.field import Field
from xsbss._cf.inventory import Inventory
from xsbss._cf.labels import self_contained
from xsbss._cf.options import DataOptions
from xsbss._cf.space.corners import corners_of
from xsbss._cf.tidy import tidied
from xsbss._cf.values.features import MOST_VARIABLES
from xsbss._cf.values.variables import left_out
from xsbss._checks import one_of, whole_number
from xsbss._engine.running.progress import Progress
from xsbss._fit.steps import FitOptions
from xsbss._fit.transform import float_type
from xsbss._geometry.grid import RectilinearGrid
from xsbss._messages import Message
from xsbss._methods.options import BLOCK
from xsbss._methods.table import METHODS, method_for
from xsbss._methods.whitening import NEGLIGIBLE
from xsbss._modes import lags
from xsbss._modes.cells import Surveyed
from xsbss._modes.eofs import Eofs, WeightedAnomalies, leading_eofs
from xsbss._modes.patterns import Regression, regress, signs_of
from xsbss._modes.reading import (
    by_cells,
    describe_cells,
    read_variable,
    variables_for_modes,
)
from xsbss._modes.result import Cells, ModesResult, VariableMaps
from xsbss._modes.series import SeriesFit
from xsbss._results.labels import coords_on
from xsbss._typing import Bools, Floats

#: The methods that need no ``block=``, which ``modes`` does not take.
MODE_METHODS = tuple(x for x, kind in METHODS.items() if BLOCK not in kind.goes_with)


def find_modes(ds: xr.Dataset, n: int, options: FitOptions) -> ModesResult:
    """Reduce a Dataset's variables to ``n`` EOFs, and separate their series."""
    n, ds, progress = whole_number("n", n, least=1), tidied(ds), options.progress
    names, dated = variables_for_modes(ds, options.data), reads_times(options.anomalies)
    read = [read_variable(ds, x, options.data, load_bounds=dated) for x in names]
    fields = [by_cells(field, options.data) for field in read]
    _check(fields, n, options)

    surveyed = [Surveyed.of(x, options.anomalies, progress) for x in fields]
    held = np.any([x.held for x in surveyed], axis=0)
    n_maps = int(held.sum())
    weights = [x.weights(n_maps) for x in surveyed]
    _refuse_too_many(n, n_maps, sum(map(np.count_nonzero, weights)))
    series_fit = SeriesFit.of(fields[0], surveyed[0].climatology, held, options)
    kernels = series_fit.kernels()

    eofs = _standardised_eofs(surveyed, weights, held, n, progress)
    series = series_fit.dataset(eofs.series)
    fit = series_fit.fit(series, kernels)

    latent = np.tensordot(fit.solution.unmixing, eofs.series, 1)
    regressions = [regress(x, x.used(n_maps), latent, progress) for x in surveyed]
    signs = signs_of([x.slopes for x in regressions], weights)
    fit = replace(fit, solution=fit.solution.mixed(np.diag(signs)))
    variables = [
        _labelled(
            surveyed[i],
            _cells(read[i], fields[i], options.data),
            weights[i],
            np.tensordot(fit.solution.unmixing, eofs.filters[i], 1),
            Regression(*((x.T * signs).T for x in regressions[i])),
            n_maps,
        )
        for i in range(len(names))
    ]
    return ModesResult(
        fit=fit,
        series=series,
        variables=tuple(variables),
        options=replace(options.data, variables=names, weights=None),
        detected=_detected(ds, read, options.data),
        residual=eofs.residual,
    )


def _check(fields: Sequence[Field], n: int, options: FitOptions) -> None:
    """Refuse all that can be seen to be wrong before any values are read."""
    first = fields[0]
    for field in fields[1:]:
        same = np.array_equal(field.time_axis.steps, first.time_axis.steps)
        if not same or field.layout.time != first.layout.time:
            raise ValueError(
                Message(
                    "Coupled modes need the same times, but {name!r} runs along {time!r} "
                    "and {other!r} along {other_time!r}. Give them one time dimension, or "
                    "choose with {variables=}.",
                    name=first.features.names[0],
                    time=first.layout.time,
                    other=field.features.names[0],
                    other_time=field.layout.time,
                )
            )
    one_of("method", options.method.method, MODE_METHODS)
    method = method_for(options.method)
    if options.kernels is not None:
        kernels = method.given_kernels(options.kernels)
        if not first.time_axis.irregular:
            lags.check_lags(kernels, first.timing)
    sizes = [x.values[0].sizes for x in fields]
    n_maps = math.prod(sizes[0][dim] for dim in (*first.layout.pool, first.layout.time))
    _refuse_too_many(n, n_maps, sum(math.prod(x.values()) for x in sizes) // n_maps)


def _refuse_too_many(n: int, n_maps: int, n_cells: int) -> None:
    """Refuse more modes than the numbers of maps and of cells allow."""
    # Whitening turns n + 1 maps into a regular simplex, whatever their values.
    if n_maps < 3:
        raise ValueError(
            f"The record is too short: modes need at least 3 times with data, and it has "
            f"{n_maps}. Use a longer one."
        )
    most, why = min(
        (n_maps - 2, f"{n_maps:,} times with data allow"),
        (n_cells, f"{n_cells:,} usable cell{'s allow' if n_cells > 1 else ' allows'}"),
        (MOST_VARIABLES, "the fit can separate"),
    )
    if n > most:
        raise _too_many(n, most, why)


def _too_many(n: int, most: int, why: str) -> ValueError:
    return ValueError(
        Message(
            "{n=given} is more modes than {why}. Ask for at most {n=most}.",
            given=n,
            most=most,
            why=why,
        )
    )


def _standardised_eofs(
    surveyed: Sequence[Surveyed],
    weights: Sequence[Floats],
    held: Bools,
    n: int,
    progress: Progress,
) -> Eofs:
    """Find ``n`` EOFs whose series have variance 1; refuse any that is only rounding."""
    pairs = list(zip(surveyed, weights, strict=True))
    eofs = leading_eofs(
        [WeightedAnomalies(x.source, w, held) for x, w in pairs], n, progress
    )
    rounding = sum((w * x.rounding).sum() for x, w in pairs)
    rank = int((eofs.eigenvalues > rounding + NEGLIGIBLE * eofs.eigenvalues[0]).sum())
    if rank < n:
        raise _too_many(n, max(rank, 1), f"the anomalies hold: their rank is {rank}")
    scales = eofs.series[:, held].std(axis=1)
    for array in eofs.series, *eofs.filters:
        np.divide(array.T, scales, out=array.T)
    return eofs


def _cells(read: Field, field: Field, options: DataOptions) -> Cells:
    """Record where a variable's cells lie; ``field`` is ``read`` after :func:`by_cells`."""
    layout, (name,) = field.layout, field.features.names
    sites = site_coordinates(field.frame, replace(layout, pool=()))
    mappings = Inventory(field.frame, options).grid_mappings(name)
    coords = coords_on(field.frame.set_coords(mappings), layout.space)
    coords = {x: self_contained(sites[x], ()) for x in layout.locations} | coords
    pair, corners = read.space.locations[:2], {}
    if not isinstance(read.geometry, RectilinearGrid):
        for location, found in zip(
            pair, corners_of(field.frame, pair) or (), strict=False
        ):
            own = np.radians(found) if location.was_radians else found
            corners[f"{location.name}_bnds"] = own
    return Cells(
        frame=xr.Dataset(corners, coords).compute(),
        sites=xr.Dataset(coords=sites),
        space=read.layout.space,
        locations=layout.locations,
        listed=read.table is not None,
        described=describe_cells(read, options),
    )


def _labelled(
    variable: Surveyed,
    cells: Cells,
    weights: Floats,
    filters: Floats,
    regression: Regression,
    n_maps: int,
) -> VariableMaps:
    """Give one variable's arrays the dimensions of its cells."""
    field, used = variable.field, variable.used(n_maps)
    sizes = {dim: field.values[0].sizes[dim] for dim in field.layout.space}

    def one(array: Floats) -> xr.Variable:
        return xr.Variable(sizes, array.reshape([*sizes.values()]))

    def each(array: Floats) -> xr.Variable:
        return xr.Variable(["component", *sizes], array.reshape(-1, *sizes.values()))

    return VariableMaps(
        features=field.features,
        dtype=np.result_type(np.float32, float_type(field.values[0].dtype)).name,
        cells=cells,
        climatology=variable.climatology,
        center=one(np.where(used, variable.center, np.nan)),
        weights=one(weights),
        squares=one(variable.moments.squares),
        filters=each(filters),
        patterns=each(regression.slopes),
        correlation=each(regression.correlations),
        gaps=float(1 - variable.moments.count[used].mean() / n_maps),
    )


def _detected(
    ds: xr.Dataset, fields: Sequence[Field], options: DataOptions
) -> dict[str, str]:
    """Return the summary's lines on the variables that were left out, and on the weights."""
    names = [x.layout.variables[0] for x in fields]
    used = [y for x in fields for y in (*x.layout.locations, x.layout.time_variable)]
    lines = {"left out": left_out(Inventory(ds, options), names, used)}
    if options.weights is not None:
        lines["weights"] = (
            options.weights if isinstance(options.weights, str) else "given"
        )
    return {heading: text for heading, text in lines.items() if text}

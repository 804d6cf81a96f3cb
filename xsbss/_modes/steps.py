"""The steps of ``modes``, from a Dataset to a ``ModesResult``.

docs/architecture.md, "Modes", walks through them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._anomalies.anomalies import reads_times
from xsbss._cf.tidy import tidied
from xsbss._checks import whole_number
from xsbss._engine.running.progress import Progress
from xsbss._fit.steps import FitOptions
from xsbss._methods.whitening import NEGLIGIBLE
from xsbss._modes.cells import Surveyed
from xsbss._modes.eofs import Eofs, WeightedAnomalies, leading_eofs
from xsbss._modes.labelling import cells_of, detected, labelled_maps
from xsbss._modes.limits import check_arguments, refuse_too_many, too_many
from xsbss._modes.patterns import Regression, regress, signs_of
from xsbss._modes.reading import (
    by_cells,
    read_variable,
    variables_for_modes,
)
from xsbss._modes.result import ModesResult
from xsbss._modes.series import SeriesFit
from xsbss._typing import Bools, Floats


def find_modes(ds: xr.Dataset, n: int, options: FitOptions) -> ModesResult:
    """Reduce a Dataset's variables to ``n`` EOFs, and separate their series."""
    n, ds, progress = whole_number("n", n, least=1), tidied(ds), options.progress
    names, dated = variables_for_modes(ds, options.data), reads_times(options.anomalies)
    read = [read_variable(ds, x, options.data, load_bounds=dated) for x in names]
    fields = [by_cells(field, options.data) for field in read]
    check_arguments(fields, n, options)

    surveyed = [Surveyed.of(x, options.anomalies, progress) for x in fields]
    held = np.any([x.held for x in surveyed], axis=0)
    n_maps = int(held.sum())
    weights = [x.weights(n_maps) for x in surveyed]
    refuse_too_many(n, n_maps, sum(map(np.count_nonzero, weights)))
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
        labelled_maps(
            surveyed[i],
            cells_of(read[i], fields[i], options.data),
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
        detected=detected(ds, read, options.data),
        residual=eofs.residual,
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
        raise too_many(n, max(rank, 1), f"the anomalies hold: their rank is {rank}")
    scales = eofs.series[:, held].std(axis=1)
    for array in eofs.series, *eofs.filters:
        np.divide(array.T, scales, out=array.T)
    return eofs

"""A record and its data, handed to the statistics; their answers, labelled."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xsbss._field.field import read_field
from xsbss._inference.bootstrap import ESTIMATES, Uncertainty
from xsbss._inference.study import Study
from xsbss._model.fit import pose
from xsbss._model.record import Record
from xsbss._model.results import BootstrapResult, ConfidenceInterval
from xsbss._model.storage import UNSTORED
from xsbss._moments.execute import Progress
from xsbss._typing import Floats


def study_of(record: Record, ds: xr.Dataset, progress: Progress) -> Study:
    """Pose a model's problem again on its data."""
    if record.options.weights is UNSTORED:
        raise ValueError(
            "This model's weights vary in time, so they were not saved. Attach them "
            "with model.with_data(ds, weights=...)."
        )
    field = read_field(ds, record.options).minus(record.climatology)
    problem = pose(field, record.settings, record.kernels, progress)
    groupings = field.groupings() if record.maybe_centred or record.climatology else {}
    if record.options.anomalies is not None:
        groupings = {record.options.anomalies: groupings[record.options.anomalies]}
    return Study(
        problem=problem,
        solution=record.solution,
        n_samples=record.n_samples,
        null_variances=record.null_variances,
        rulers=field.rulers(problem.source),
        groupings=list(groupings.values()),
        surely_centred=record.climatology is not None,
    )


def labelled_uncertainty(
    record: Record, found: Uncertainty, confidence_level: float, n_resamples: int
) -> BootstrapResult:
    """Label standard errors, and put intervals around the record's estimates."""

    def dataset(values: dict[str, Floats]) -> xr.Dataset:
        return xr.Dataset(
            {name: record.labelled(name, v) for name, v in values.items()}
        )

    def end(sign: int) -> xr.Dataset:
        width = sign * found.quantile(confidence_level)
        ends = {
            n: getattr(record.solution, n) + width * found.errors[n] for n in ESTIMATES
        }
        return dataset(ends | {"correlation": np.clip(ends["correlation"], -1, 1)})

    interval = ConfidenceInterval(end(-1), end(+1))
    n_blocks = round(found.n_blocks)
    return BootstrapResult(
        dataset(found.errors),
        interval,
        confidence_level,
        found.block,
        n_blocks,
        n_resamples,
    )

"""Finding the time step of the data, where the time axis also lists times without data.

Files of several instruments list the times of all of them, so the chosen variables may
have a longer step than their axis, or may not share any time.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from xsbss._cf.field import Field
from xsbss._cf.time.dates import as_dates
from xsbss._cf.time.offsets import are_same_months, offset_between
from xsbss._checks import call
from xsbss._engine.graph import Job, reduce
from xsbss._engine.running.progress import Progress
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._typing import Bools


def with_step_of_data(
    field: Field, incomplete: bool, progress: Progress
) -> Field | None:
    """Drop the times without complete samples, if that reveals the data's own time step.

    If ``incomplete`` samples count, only the times without any value are dropped.
    This takes one pass. The result is None unless the remaining times are regular, and
    the whole axis is either irregular or has a shorter step.
    """
    if field.layout.time is None:
        return None
    times = _held_times(field, progress)
    held = np.asarray(times.any(axis=0)) if incomplete else times[-1]
    if held.all() or held.sum() < 3:
        return None
    thinned = replace(field.at_times(held), step_from_data=True)
    before, after = field.time_axis, thinned.time_axis
    span = np.ptp(np.sort(before.steps)[held])
    longer = before.irregular or thinned.timing.span < span
    return thinned if longer and not after.irregular else None


def counted_in_other_steps(kernel: Kernel, field: Field, coarser: Field) -> ValueError:
    """Return the error for a kernel whose lags are too short to pair any complete samples.

    The user counted the lags in the steps of ``field``, whose time axis has no gaps.
    ``coarser`` is the same field at only the times that hold data.
    """
    return ValueError(
        Message(
            "The kernel {kernel!r} finds no pair of complete samples: the step is "
            "{step}, but the times that hold data are {data_step} apart. Use longer "
            "lags, or drop the other times, as with {ds}.dropna({time!r}, how='all', "
            "subset={names!r}).",
            kernel=kernel,
            step=field.time_axis.label,
            data_step=coarser.time_axis.label,
            time=field.layout.time,
            names=list(field.layout.variables),
        )
    )


def refuse_offset_times(field: Field, progress: Progress) -> None:
    """Raise if the variables are stamped a little apart, and so share no time.

    Merging monthly means that are stamped at different hours leads to this. It takes
    one pass.
    """
    layout = field.layout
    if layout.time is None or layout.time_variable is None:
        return
    if (dates := as_dates(field.frame.variables[layout.time_variable])) is None:
        return
    dates, held = dates[field.order[layout.time]], _held_times(field, progress)[:-1]
    for other, own in enumerate(held):
        if (own & held[0]).any() or not own.sum() == held[0].sum() > 1:
            continue
        if (offset := offset_between(dates[held[0]], dates[own])) is None:
            continue
        remedy = "Give them the same times before you merge them"
        if are_same_months(dates[held[0]], dates[own]):
            resampled = call("resample", layout.time_variable, "MS")
            remedy = Message("Join each month, as with {code}.mean()", code=resampled)
        raise ValueError(
            Message(
                "No sample is complete: {second!r} is stamped {offset} {first!r}, so "
                "they share no time. {remedy}. {leaving_out}",
                first=field.features.labels[0],
                second=field.features.labels[other],
                offset=offset,
                remedy=remedy,
                leaving_out=field.features.leaving_out(
                    np.flatnonzero(~(held & held[0]).any(axis=1)).tolist()
                ),
            )
        )


def _held_times(field: Field, progress: Progress) -> Bools:
    """Return ``(feature + 1, time)``: when each feature has a value, then when all have."""
    source = field.source()
    job = Job(partial(_held_in_chunk, len(source.time)))
    return np.asarray(reduce(source, job, progress.of("Finding the step")))


def _held_in_chunk(n_times: int, chunk: HaloChunk) -> Bools:
    """Return one chunk's part of :func:`_held_times`, over the whole record."""
    core = chunk.core
    held = np.zeros((len(core.values) + 1, n_times), dtype=bool)
    for row, finite in zip(
        held, [*map(np.isfinite, core.values), core.complete()], strict=True
    ):
        others = tuple(axis for axis in range(finite.ndim) if axis != TIME)
        row[core.index[TIME]] = finite.any(axis=others)
    return held

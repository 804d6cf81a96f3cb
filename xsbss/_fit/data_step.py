"""Finding the time step of the data, where the time axis also lists times without data.

Files of several instruments list the times of all of them, so the chosen variables may
have a longer step than their axis.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from xsbss._cf.field import Field
from xsbss._engine.execute import Progress
from xsbss._engine.graph import Job, reduce
from xsbss._engine.tiles import HaloChunk
from xsbss._geometry.axis import TIME
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._typing import Bools


def with_step_of_data(field: Field, progress: Progress) -> Field | None:
    """Drop the times without complete samples, if that reveals the data's own time step.

    This takes one pass. The result is None unless the remaining times are regular, and
    the whole axis is either irregular or has a shorter step.
    """
    if field.layout.time is None:
        return None
    source = field.source()
    job = Job(partial(_complete_at_times, len(source.time)))
    held = reduce(source, job, progress.of("Finding the step"))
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


def _complete_at_times(n_times: int, chunk: HaloChunk) -> Bools:
    """Return ``(time,)``, over the whole record: where this chunk has a complete sample."""
    held, complete = np.zeros(n_times, dtype=bool), chunk.core.complete()
    others = tuple(axis for axis in range(complete.ndim) if axis != TIME)
    held[chunk.core.index[TIME]] = complete.any(axis=others)
    return held

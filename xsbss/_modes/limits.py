"""Refusing arguments that ``modes`` cannot serve, and more modes than the data allow."""

import math
from collections.abc import Sequence

import numpy as np

from xsbss._cf.field import Field
from xsbss._cf.values.features import MOST_VARIABLES
from xsbss._checks import one_of
from xsbss._fit.steps import FitOptions
from xsbss._messages import Message
from xsbss._methods.options import BLOCK
from xsbss._methods.table import METHODS, method_for
from xsbss._modes import lags

#: The methods that need no ``block=``, which ``modes`` does not take.
MODE_METHODS = tuple(x for x, kind in METHODS.items() if BLOCK not in kind.goes_with)


def check_arguments(fields: Sequence[Field], n: int, options: FitOptions) -> None:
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
    refuse_too_many(n, n_maps, sum(math.prod(x.values()) for x in sizes) // n_maps)


def refuse_too_many(n: int, n_maps: int, n_cells: int) -> None:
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
        raise too_many(n, most, why)


def too_many(n: int, most: int, why: str) -> ValueError:
    """Return the error for ``n`` modes, where ``why`` says what allows only ``most``."""
    return ValueError(
        Message(
            "{n=given} is more modes than {why}. Ask for at most {n=most}.",
            given=n,
            most=most,
            why=why,
        )
    )

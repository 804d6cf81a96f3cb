"""Checks of arguments, pieces of error messages, and warnings that point at the user's line."""

import inspect
import keyword
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from xsbss._messages import Argument, Message
from xsbss._typing import Floats

_PACKAGE = os.path.dirname(__file__) + os.sep


def whole_number(name: str, value: object, *, least: int) -> int:
    """Return ``value`` as an int, or say why it is not one of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def real_number(name: str, value: object, *, least: float = -math.inf) -> float:
    """Return a finite ``value`` as a Python number; whole numbers stay ints."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def probability(name: str, value: object) -> float:
    """Return ``value`` if it lies strictly between 0 and 1."""
    number = real_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    return number


def one_of(name: str, value: object, choices: Collection[str | None]) -> None:
    """Refuse a ``value`` that is not among ``choices``."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(
            Message(
                "{given} is unknown; use one of {choices}.",
                given=Argument(name, value),
                choices=quoted(choices),
            )
        )


def one_or_many(value: object) -> list[Any]:
    """Return an argument as a list, where a single item may stand for a list of one."""
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(cast(Iterable[Any], value)) if many else [value]


def site_array(sites: ArrayLike, *, most: int) -> Floats:
    """Check the argument ``sites``, and return it as ``(site, coordinate)``."""
    points = np.asarray(sites, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.shape[1:] not in ((1,), (2,), (3,)) or not np.isfinite(points).all():
        raise ValueError(
            "sites must be finite coordinates, a row for each site and 1 to 3 columns, "
            f"but has the shape {points.shape}."
        )
    if not 0 < len(points) <= most:
        raise ValueError(
            f"There are {len(points):,} sites, and the limit is {most:,}, because this "
            "takes n × n matrices. Use part of the domain."
        )
    return points


def mixing_matrix(mixing: ArrayLike | None, p: int) -> Floats:
    """Return an invertible p × p matrix; by default the identity."""
    matrix = np.eye(p) if mixing is None else np.array(mixing, dtype=float)
    square = matrix.shape == (p, p)
    if not (square and np.isfinite(matrix).all() and np.linalg.det(matrix)):
        raise ValueError(
            f"mixing must be an invertible {p} × {p} matrix, with a column for each "
            f"field; this one has the shape {matrix.shape}."
        )
    return matrix


def quoted(names: Collection[object]) -> str:
    """Write names in quotes with commas between them, for a message."""
    return ", ".join(repr(name) for name in names)


def some_of(names: Sequence[object], most: int = 8) -> str:
    """Write the first ``most`` names in quotes, and count the rest."""
    return quoted(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def call(method: str, dim: object, value: object) -> Message:
    """Write a call such as ``ds.isel(time=0)``, for a message."""
    plain = isinstance(dim, str) and dim.isidentifier() and not keyword.iskeyword(dim)
    return Message(
        "{ds}.{method}({value})",
        method=method,
        value=f"{dim}={value!r}" if plain else {dim: value},
    )


def dropping_missing(name: object, dim: object) -> Message:
    """Write the call that drops the entries at which a coordinate is missing."""
    return Message(
        "{ds}.isel({{{dim!r}: {ds}[{name!r}].notnull().values}})", dim=dim, name=name
    )


def dropping_repeats(name: object, dim: object) -> Message:
    """Write the call that drops a coordinate's repeats, whether or not it is the index."""
    indexed = "" if name == dim else f".swap_dims({{{dim!r}: {name!r}}})"
    return Message(
        "{ds}{indexed}.drop_duplicates({name!r})", indexed=indexed, name=name
    )


def masking(name: object, value: object) -> Message:
    """Write the statement that masks one value of a variable."""
    return Message(
        "{ds}[{name!r}] = {ds}[{name!r}].where({ds}[{name!r}] != {value!s})",
        name=name,
        value=value,
    )


def warn(message: str) -> None:
    """Issue a UserWarning, attributed to the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)

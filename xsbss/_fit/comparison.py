"""Matching the components of two models, for ``Model.compare``."""

import numpy as np
import xarray as xr

from xsbss._cf.values.units import require_same_units
from xsbss._checks import some_of
from xsbss._fit.result import FitResult
from xsbss._messages import Message
from xsbss._methods.matching import matches
from xsbss._typing import Floats, Ints


def compare(ours: FitResult, theirs: FitResult) -> xr.Dataset:
    """Match each component of ``ours`` with one of ``theirs``.

    The Dataset gives each component's ``match``, their absolute ``correlation`` and its
    ``sign``. The correlations are taken under the covariance of the data behind
    ``ours``.
    """
    unmixing = theirs.solution.unmixing[:, _columns(ours, theirs)]
    fit = ours.solution
    return labelled_matches(ours, *matches(fit.unmixing, unmixing, fit.covariance))


def labelled_matches(
    ours: FitResult, partners: Ints, correlations: Floats
) -> xr.Dataset:
    """Label each component's partner, counted from 0, and their signed correlation."""
    signs, dims = np.where(correlations < 0, -1, 1), ("component",)
    match, correlation, sign = (
        ours.array(name, long_name, dims, values)
        for name, long_name, values in [
            ("match", "component of the other model", partners + 1),
            (
                "correlation",
                "absolute correlation with the match",
                np.abs(correlations),
            ),
            ("sign", "sign of the correlation with the match", signs),
        ]
    )
    return xr.Dataset({"match": match, "correlation": correlation}, {"sign": sign})


def _columns(ours: FitResult, theirs: FitResult) -> list[int]:
    """Return the index in ``theirs`` of each feature of ``ours``.

    Models with different features or units are refused.
    """
    own, other = ours.features.labels, theirs.features.labels
    if unshared := [x for x in (*own, *other) if x not in own or x not in other]:
        raise ValueError(
            Message(
                "The models have different variables: only one has {unshared}. Fit "
                "both to the same ones, with {variables=} or after renaming them.",
                unshared=some_of(unshared),
            )
        )
    columns = [other.index(label) for label in own]
    units = theirs.features.units
    pairs = zip(ours.features.names, ours.features.units, columns, strict=True)
    for name, a, b in dict.fromkeys(
        (x, y.strip(), units[i].strip()) for x, y, i in pairs
    ):
        if a and b:
            require_same_units(name, (b, "the other model"), (a, "this one"))
    return columns

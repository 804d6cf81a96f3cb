"""Dealing the observed values into the folds of a cross-validation."""

from collections.abc import Iterator

import numpy as np

from xsbss._typing import Bools, Ints

HOLDS = ("values", "sites", "gaps")


def folds_of(
    known: Bools, hold: str, count: int, rng: np.random.Generator
) -> Iterator[Bools]:
    """Yield the values that each fold hides, of those ``known``.

    The masks are ``(variable, replicate, time, *space)``.
    """
    if hold == "gaps":
        yield from _moved_gaps(known, count, rng)
        return
    units = known if hold == "values" else known.any(axis=(0, 1, 2))
    if (available := int(units.sum())) < count:
        raise ValueError(
            f"The data have {available} {hold}, too few for folds={count}. Use fewer folds, "
            "or hold out something else with hold=."
        )
    dealt: Ints = np.full(units.shape, -1, np.int32)
    dealt[units] = rng.permutation(available) % count
    for fold in range(count):
        yield known & (dealt == fold)


def _moved_gaps(known: Bools, count: int, rng: np.random.Generator) -> Iterator[Bools]:
    """Move the data's own gaps to other times or, if they are the same at all, to other sites.

    A site that never has a value is a gap only in data without time.
    """
    gaps, times = ~known, known.shape[2]
    if times > 1:
        gaps &= known.any(axis=(0, 2), keepdims=True)
    if not gaps.any():
        raise ValueError(
            "The data have no gaps whose shapes hold='gaps' could copy. Use hold='values' "
            "or hold='sites'."
        )
    in_time = (gaps.any(axis=2) > gaps.all(axis=2)).any()
    axes = (2,) if in_time else tuple(range(3, known.ndim))
    shape = [known.shape[axis] for axis in axes]
    for shift in rng.choice(
        np.prod(shape) - 1, min(count, np.prod(shape) - 1), replace=False
    ):
        yield known & np.roll(gaps, np.unravel_index(shift + 1, shape), axes)

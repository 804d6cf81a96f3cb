"""Finding the regular lattice, with gaps, on which a coordinate's values lie."""

from dataclasses import dataclass

import numpy as np

from xsbss._typing import Array, Floats, Ints

_EPS32, _EPS64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Increasing values, each near a whole number of steps from the first."""

    positions: Ints
    step: float
    #: The furthest that a value lies from its place.
    residual: float

    @property
    def adjacent_share(self) -> float:
        """The share of successive values that are one step apart."""
        return float(np.mean(np.diff(self.positions) == 1))


def find_lattice(values: Floats, tolerance: float) -> Lattice | None:
    """Fit a lattice whose step is the least difference, to a share of that step."""
    gaps = np.diff(values)
    if not len(gaps) or not gaps.min() > 0:
        return None
    # Gaps below one and a half steps are single ones; the least may itself be short.
    step = gaps[gaps < 1.4 * gaps.min()].mean()
    cells = np.rint(gaps / step)
    # The step is itself uncertain, which a long gap multiplies. At half a step any
    # value would fit.
    allowed = np.minimum(tolerance * (1 + (cells - 1) / 20), 0.4)
    if (np.abs(gaps / step - cells) > allowed).any() or cells.sum() > 2**53:
        return None
    positions = np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)
    step = (values[-1] - values[0]) / positions[-1]
    return Lattice(positions, step, np.abs(values[0] + step * positions - values).max())


def stretched_positions(gaps: Floats) -> Ints:
    """Count cells on an uneven axis, allowing for cells that were plainly left out."""
    cells = np.ones(len(gaps), dtype=np.int64)
    if len(gaps) > 2:
        # (side, neighbour, gap): the two steps before each gap, and the two after.
        padded = np.pad(gaps, 2, mode="reflect")
        sides = np.array([[padded[:-4], padded[1:-3]], [padded[3:-1], padded[4:]]])
        least = sides.min(axis=1)  # The larger may be a gap itself.
        # The two sides agree with each other, or each at least with itself.
        smooth = least.max(axis=0) < 1.5 * least.min(axis=0)
        smooth |= (sides.max(axis=1) < 1.5 * least).all(axis=0)
        # One cell left out doubles a gap, and a stretched grid grows by less than half.
        ratio = gaps / np.sqrt(least.prod(axis=0))
        left_out = smooth & (ratio > 1.7) & (gaps > 1.4 * least.max(axis=0))
        cells[left_out] = np.rint(np.minimum(ratio[left_out], 2.0**40))
    return np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)


def storage_error(values: Array) -> float:
    """Return how far storing the values may have moved them."""
    # Values that survive a trip through float32 most likely made one before.
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
    # Multiples of 1/256, such as 0.25, are exact in either precision.
    short = not (values * 256.0 % 1).any()
    return (_EPS32 if single and not short else _EPS64) * float(np.abs(values).max())


def rounding_slack(values: Array) -> float:
    """Return how far rounding may have moved a distance that was meant to be exact.

    Only sites on a lattice lie exactly on a radius by design, so only there
    does single precision earn its wide allowance.
    """
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    if not len(distinct):
        return 0.0
    least = 4 * _EPS64 * float(np.abs(distinct).max())
    # As in is_exact, more than a twentieth of a step is no rounding.
    lattice = find_lattice(distinct, 0.05)
    if lattice is None or not is_exact(lattice, distinct):
        return least
    slack = 2 * max(storage_error(distinct), lattice.residual)
    return max(slack, least) if slack < 0.05 * lattice.step else least


def is_exact(lattice: Lattice, values: Floats) -> bool:
    """Whether only rounding, in binary or in print, keeps values off the lattice."""
    # Printing keeps a thousandth of a step. Beyond a twentieth, it is no rounding.
    single = 2 * _EPS32 * np.abs(values).max()
    allowed = min(max(1e-3 * lattice.step, single), 0.05 * lattice.step)
    return bool(lattice.residual <= allowed)

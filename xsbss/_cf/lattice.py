"""Find the lattice on which a coordinate's values lie, and their rounding errors.

A lattice is a set of evenly spaced points, of which the data may occupy only some. A
value's position is its whole number of steps from the first value.
"""

from dataclasses import dataclass

import numpy as np

from xsbss._typing import Array, Floats, Ints

_EPS32, _EPS64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The evenly spaced points fitted to a coordinate's increasing values."""

    #: ``(value,)``: each value's number of steps from the first.
    positions: Ints
    step: float
    #: The largest distance of a value from its lattice point.
    residual: float

    @property
    def adjacent_share(self) -> float:
        """The share of successive values that are one step apart."""
        return float(np.mean(np.diff(self.positions) == 1))


def find_lattice(values: Floats, tolerance: float) -> Lattice | None:
    """Fit a lattice to increasing ``(value,)`` coordinates; None if none fits.

    The step is about the smallest difference between neighbours. Each difference must
    be a whole number of steps, to within ``tolerance`` times the step.
    """
    gaps = np.diff(values)
    if not len(gaps) or not gaps.min() > 0:
        return None
    # Average the gaps that are a single step, since the smallest may be too short.
    step = gaps[gaps < 1.4 * gaps.min()].mean()
    cells = np.rint(gaps / step)
    # A long gap multiplies the error of the step, so it gets more tolerance. The cap is
    # below half a step, at which any value would fit.
    allowed = np.minimum(tolerance * (1 + (cells - 1) / 20), 0.4)
    if (np.abs(gaps / step - cells) > allowed).any() or cells.sum() > 2**53:
        return None
    positions = np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)
    step = (values[-1] - values[0]) / positions[-1]
    return Lattice(positions, step, np.abs(values[0] + step * positions - values).max())


def stretched_positions(gaps: Floats) -> Ints:
    """Find the positions of an uneven axis's cells, skipping any that were left out.

    ``gaps`` are the ``(n - 1,)`` distances between successive cells, and the result
    their ``(n,)`` positions. A gap counts as several steps only if it is much longer
    than the gaps on both sides.
    """
    cells = np.ones(len(gaps), dtype=np.int64)
    if len(gaps) > 2:
        # (side, neighbour, gap): the two steps before each gap, and the two after.
        padded = np.pad(gaps, 2, mode="reflect")
        sides = np.array([[padded[:-4], padded[1:-3]], [padded[3:-1], padded[4:]]])
        least = sides.min(axis=1)  # The larger may itself span missing cells.
        # The spacing is smooth if the two sides agree, or each side's two steps do.
        smooth = least.max(axis=0) < 1.5 * least.min(axis=0)
        smooth |= (sides.max(axis=1) < 1.5 * least).all(axis=0)
        # One cell left out doubles a gap, and a stretched grid grows by less than half.
        ratio = gaps / np.sqrt(least.prod(axis=0))
        left_out = smooth & (ratio > 1.7) & (gaps > 1.4 * least.max(axis=0))
        cells[left_out] = np.rint(np.minimum(ratio[left_out], 2.0**40))
    return np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)


def storage_error(values: Array) -> float:
    """Bound the absolute rounding error of values, from their likely float precision."""
    # Values that float32 holds exactly were most likely once stored as float32.
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
    # Multiples of 1/256, such as 0.25, are exact in either precision.
    short = not (values * 256.0 % 1).any()
    return (_EPS32 if single and not short else _EPS64) * float(np.abs(values).max())


def rounding_slack(values: Array) -> float:
    """Return the tolerance for comparing distances along a coordinate with a radius.

    Only sites on a lattice lie exactly on a radius by design. So only they get the wide
    tolerance of single precision or printed values; other sites get that of float64.
    """
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    if not len(distinct):
        return 0.0
    least = 4 * _EPS64 * float(np.abs(distinct).max())
    # As in is_exact, a deviation of over a twentieth of a step is not rounding.
    lattice = find_lattice(distinct, 0.05)
    if lattice is None or not is_exact(lattice, distinct):
        return least
    slack = 2 * max(storage_error(distinct), lattice.residual)
    return max(slack, least) if slack < 0.05 * lattice.step else least


def is_exact(lattice: Lattice, values: Floats) -> bool:
    """Whether values deviate from a lattice only by binary or decimal rounding."""
    # Printed values are good to a thousandth of a step. A deviation of over a twentieth
    # of a step is never taken for rounding.
    single = 2 * _EPS32 * np.abs(values).max()
    allowed = min(max(1e-3 * lattice.step, single), 0.05 * lattice.step)
    return bool(lattice.residual <= allowed)

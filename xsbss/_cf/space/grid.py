"""Read one axis of a grid: its order, its gaps, and whether it wraps around."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xsbss._cf.lattice import find_lattice, is_exact, storage_error, stretched_positions
from xsbss._checks import dropping_missing, dropping_repeats
from xsbss._geometry.axis import Axis
from xsbss._geometry.metric import Metric, Points
from xsbss._messages import Message
from xsbss._typing import Floats, Ints

#: The share of a step by which spacings may vary on a regular axis, as Gaussian
#: latitudes do.
_UNEVEN = 0.06

#: The least share of a lattice's points that the values must occupy, if few of them are
#: adjacent. An emptier lattice fits only because the values were rounded.
_LEAST_FILLED = 0.02


@dataclass(frozen=True, eq=False)
class GridAxis:
    """One axis of a grid, and how the data's dimension maps onto it."""

    axis: Axis
    #: The indices of the data's entries, in the axis's order. Repeated meridians, and
    #: the repeated columns of a curvilinear grid, are left out.
    order: Ints
    #: The coordinate's values in that order, and its signed step if that is constant.
    values: Floats
    step: float | None
    #: Whether the spacing is even enough to be a grid's.
    even: bool = True
    #: The indices of the repeats that were left out. They lie where the first entries
    #: of ``order`` do.
    copies: tuple[int, ...] = ()

    def widths(self) -> Floats:
        """Return each cell's width, in the axis's order. Missing cells widen no neighbour."""
        if len(self.values) == 1:
            return np.ones(1)
        spacing = np.abs(np.diff(self.values) / np.diff(self.axis.positions))
        return np.convolve(np.pad(spacing, 1, mode="edge"), [0.5, 0.5], "valid")


def read_axis(
    name: Hashable,
    dim: Hashable,
    values: Floats,
    *,
    longitude: bool,
    periodic: bool | None,
) -> GridAxis:
    """Read the one-dimensional coordinate ``values`` as an axis of a grid.

    ``name`` and ``dim`` are for error messages. With ``periodic=None``, a longitude is
    periodic if a whole number of its cells makes a full circle.
    """
    if not np.isfinite(values).all():
        raise ValueError(
            Message(
                "The coordinate {name!r} has missing values. Drop those entries first, "
                "as with {dropping}.",
                name=name,
                dropping=dropping_missing(name, dim),
            )
        )
    order, values, copies = _in_order(values, longitude=longitude)
    if not _monotonic(values):
        raise ValueError(
            Message(
                "The coordinate {name!r} repeats the value {repeated:g}. Drop the "
                "repeats, as with {dropping}, or name the right coordinate with "
                "{coords=}.",
                name=name,
                repeated=values[1:][np.diff(values) == 0][0],
                dropping=dropping_repeats(name, dim),
            )
        )
    sign = -1.0 if values[-1] < values[0] else 1.0
    rising = sign * values
    lattice = find_lattice(rising, _UNEVEN)
    if lattice and lattice.adjacent_share < 0.5:
        if len(values) <= _LEAST_FILLED * lattice.positions[-1]:
            lattice = None
    positions = lattice.positions if lattice else stretched_positions(np.diff(rising))
    step = lattice.step if lattice and is_exact(lattice, rising) else None
    step = 1.0 if len(values) == 1 else step

    period = int(positions[-1]) + 1 if periodic else None
    if longitude and periodic is not False and len(values) > 1:
        circle = _cells_in_circle(rising, positions, step)
        if circle and periodic is None:
            period = circle
        if circle and step:
            step = 360 / circle
    # Snap the values to the lattice only if they are longitudes or differ from it by
    # rounding. Part of a Gaussian axis is nearly even, but must stay as it is.
    exact = not lattice or lattice.residual <= 2 * storage_error(rising)
    if step and (longitude or exact):
        values = values[0] + sign * step * positions
    even = lattice is not None or len(values) == 1
    axis = Axis(positions, period)
    return GridAxis(axis, order, values, step and sign * step, even, copies)


def _monotonic(values: Floats) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _in_order(
    values: Floats, *, longitude: bool
) -> tuple[Ints, Floats, tuple[int, ...]]:
    """Sort a coordinate, unless it is already monotonic.

    Longitudes are unwrapped if that puts them in order, and each meridian is kept once.
    Returns the indices of the kept entries, their values, and the indices of the repeats.
    """
    order = np.arange(len(values))
    if longitude and not _monotonic(values):
        unwrapped = np.unwrap(values, period=360)
        if _monotonic(unwrapped):
            values = unwrapped
    if not _monotonic(values):
        order = np.argsort(values, kind="stable")
        values = values[order]
    if longitude and len(values) > 1:
        once = np.abs(values - values[0]) < 360 - np.abs(np.diff(values)).min() / 4
        # An entry past a full turn need not lie on one of the first meridians.
        turned = np.abs(np.abs(values[~once] - values[: (~once).sum()]) - 360)
        copies = order[~once][np.cumprod(turned < 1e-3).astype(bool)]
        return order[once], values[once], tuple(copies.tolist())
    return order, values, ()


def _cells_in_circle(rising: Floats, positions: Ints, step: float | None) -> int | None:
    """Return the number of cells in 360°, or None if it is not a whole number.

    ``rising`` are the increasing longitudes, ``positions`` their places on the lattice,
    and ``step`` is None if they are unevenly spaced.
    """
    spacing = np.diff(rising) / np.diff(positions)
    cell = step or (spacing[0] + spacing[-1]) / 2
    closing = (360 - (rising[-1] - rising[0])) / cell
    # An uneven axis wraps if the gap from its end to its start is under 1.5 cells.
    if not step:
        return int(positions[-1]) + 1 if closing < 1.5 else None
    cells = round(float(closing))
    # The step's own rounding adds up over the turn, to a few hundredths of a cell.
    if abs(closing - cells) < 0.02 or (cells == 1 and closing < 1.05):
        return int(positions[-1]) + cells
    return None


def read_curvilinear_axis(
    points: Points, dim: int, metric: Metric, periodic: bool | None
) -> GridAxis:
    """Read axis ``dim`` of a curvilinear grid from the distances between its lines.

    ``points`` holds one array for each coordinate, in the shape of the grid. A line is
    all the points at one index along ``dim``. With ``periodic=None``, the axis wraps if
    its last line lies next to its first.
    """
    size = points[0].shape[dim]
    lines = [np.moveaxis(x, dim, 0).reshape(size, -1) for x in points]
    # About 200 points of each line are enough for a median distance.
    lines = [x[:, :: x.shape[1] // 200 + 1] for x in lines]

    def apart(a: slice | int, b: slice | int) -> Floats:
        return metric.distance([x[a] for x in lines], [x[b] for x in lines])

    def typical(distances: Floats) -> float:
        known = distances[np.isfinite(distances)]
        return float(np.median(known)) if len(known) else np.nan

    if size > 3 and periodic is not False:
        # Ocean models repeat one or two columns where the grid closes.
        cell = typical(apart(0, 1))
        size -= next((n for n in (1, 2) if typical(apart(0, -n)) < 0.01 * cell), 0)
    gaps = np.array([typical(gap) for gap in apart(slice(size - 1), slice(1, size))])
    usable = np.isfinite(gaps) & (gaps > 0)
    positions = stretched_positions(gaps) if usable.all() else np.arange(size)
    if periodic is None and size > 3:
        ends = np.fmax(apart(0, 1), apart(size - 2, size - 1))
        closing = apart(0, size - 1)
        # The axis wraps if the seam is about one cell wide in over 90% of the rows,
        # which allows for a few at a pole.
        periodic = bool((closing < 1.5 * ends).sum() > 0.9 * (closing + ends > 0).sum())
    axis = Axis(positions, int(positions[-1]) + 1 if periodic else None)
    return GridAxis(axis, np.arange(size), positions.astype(float), None)

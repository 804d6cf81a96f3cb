"""The local shape of a curvilinear grid, from the centres of its cells.

Centres are Cartesian, as ``(row, column, coordinate)``. A *hole* is a cell whose centre
is NaN, such as land that an ocean model skips.
"""

import numpy as np

from xsbss._geometry.axis import Axis
from xsbss._typing import Floats, Ints


def cell_steps(centres: Floats, axis: int, lattice: Axis | None = None) -> Floats:
    """Return each cell's vector from one side to the other along an axis, like ``centres``.

    It is the mean step to the cell's two neighbours. A cell with neither takes the
    vector of the nearest cell that has one. The ``lattice`` says whether the axis wraps,
    and which of its entries were left out.
    """
    lines = np.moveaxis(centres, axis, 0)
    steps = np.diff(lines, axis=0)
    if lattice is not None:
        steps = steps / np.diff(lattice.positions)[:, None, None]
    wraps = lattice is not None and lattice.wraps
    closing = (lines[:1] - lines[-1:]) * (1 if wraps else np.nan)
    padded = np.concatenate([closing, steps, closing])
    before, after = padded[:-1], padded[1:]
    mean = (np.fmin(before, after) + np.fmax(before, after)) / 2  # These skip NaN.
    mean = np.moveaxis(mean, 0, axis)
    return np.asarray(mean[tuple(_nearest_known(mean))])


def without_holes(centres: Floats) -> Floats:
    """Extrapolate the grid into its holes, for up to two cells from each one's edge.

    Cells further inside repeat the last centre. The result is NaN only if no two known
    cells are neighbours along one of the axes.
    """
    if np.isfinite(centres).all():
        return centres
    nearest = _nearest_known(centres)
    offsets = np.clip(np.indices(centres.shape[:2]) - nearest, -2, 2)[..., None]
    moves = (offsets[i] * cell_steps(centres, i)[tuple(nearest)] for i in (0, 1))
    return np.asarray(centres[tuple(nearest)] + sum(moves))


def _nearest_known(vectors: Floats) -> Ints:
    """Return ``(2, row, column)``: the index of the nearest cell whose vector is finite."""
    from scipy import ndimage  # Slow to import, and seldom needed.

    unknown = np.isnan(vectors).any(axis=-1)
    return np.asarray(
        ndimage.distance_transform_edt(
            unknown, return_distances=False, return_indices=True
        )
    )

"""Longitudes on a flat page."""

import numpy as np

from xsbss._typing import Floats


def in_one_piece(longitudes: Floats) -> Floats:
    """Move the seam into the widest gap, so that it does not split a region."""
    distinct = np.unique(longitudes[np.isfinite(longitudes)])
    if len(distinct) < 2:
        return longitudes
    gaps, closing = np.diff(distinct), 360 - np.ptp(distinct)
    # Only a gap plainly wider than the present seam, and than a coarse grid's step.
    if gaps.max() <= max(1.5 * closing, 10):
        return longitudes
    cut = distinct[np.argmax(gaps)]
    joined = np.where(longitudes > cut, longitudes - 360, longitudes)
    return joined + 360 if np.nanmin(joined) < -180 else joined


def east_of(longitudes: Floats, west: float) -> Floats:
    """Return how many degrees east of a meridian they lie, from 0 to 360."""
    return (longitudes - west) % 360

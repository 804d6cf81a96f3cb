"""Unwrap longitudes for a flat map.

The *seam* is the meridian at which longitudes jump by 360°, and so where a map is cut.
"""

import numpy as np

from xsbss._typing import Floats


def in_one_piece(longitudes: Floats) -> Floats:
    """Shift longitudes by whole turns, so that the seam lies in their widest gap.

    This keeps a region that straddles the seam from being drawn in two parts.
    """
    distinct = np.unique(longitudes[np.isfinite(longitudes)])
    if len(distinct) < 2:
        return longitudes
    gaps, closing = np.diff(distinct), 360 - np.ptp(distinct)
    # Move the seam only to a gap that is clearly wider than the gap at the present
    # seam, and wider than a coarse grid's step.
    if gaps.max() <= max(1.5 * closing, 10):
        return longitudes
    cut = distinct[np.argmax(gaps)]
    joined = np.where(longitudes > cut, longitudes - 360, longitudes)
    return joined + 360 if np.nanmin(joined) < -180 else joined


def east_of(longitudes: Floats, west: float) -> Floats:
    """Return how far each longitude lies east of ``west``, from 0 to 360 degrees."""
    return (longitudes - west) % 360

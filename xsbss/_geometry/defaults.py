"""Choosing the default kernels, and explaining why a kernel finds no pairs."""

import math

import numpy as np

from xsbss._geometry.geometry import Geometry
from xsbss._kernels.base import Kernel, Part, SpatialKernel, Timing, support_of
from xsbss._kernels.spatial import Ring, Shift
from xsbss._kernels.temporal import Lag
from xsbss._messages import Message

#: The number of neighbours that the first default ring should hold, like Shift(1) on a
#: map.
_NEIGHBOURS = 4


def default_kernels(geometry: Geometry, timing: Timing) -> list[Kernel]:
    """Return kernels that suit the data, share no pair, and pair no sample with itself."""
    spatial = _spatial_kernels(geometry, timing)
    # Several rings are safer than one (Bachoc and others, 2020, section 5.4). Three
    # rings and three lags follow Muehlmann and others (2023), section 4.2. A single
    # series has no spatial kernels, so it gets 12 lags: a year of monthly data.
    lags = [Lag(k) for k in range(1, min(3 if spatial else 12, timing.span) + 1)]
    if not geometry.revisited:
        return [*spatial, *(near * lag for near in spatial[:1] for lag in lags)]
    return [*spatial, *lags, *(near * lag for near in spatial[:1] for lag in lags[:1])]


def _spatial_kernels(geometry: Geometry, timing: Timing) -> list[SpatialKernel]:
    """Return shifts on a grid, three rings at scattered sites, and none in one place."""
    if max(geometry.shape) == 1:
        return []
    if geometry.has_cells:
        _refuse_unstacked_sites(geometry)
        corners = [Shift(1, m=2)] if len(geometry.axes) > 1 else []
        return [Shift(1), *corners, Shift(2)]
    if geometry.no_distance:
        raise ValueError(
            Message("Cannot choose kernels, because {why}", why=geometry.no_distance)
        )
    spacing = geometry.spacing(_NEIGHBOURS)
    if spacing == 0:
        return []
    # The rings' width is rounded up to two significant digits, to be easy to read and
    # type.
    digits = 1 - math.floor(math.log10(spacing))
    width = math.ceil(spacing * 10.0**digits - 1e-6) / 10.0**digits
    radii = [round(i * width, digits) for i in range(4)]
    return [Ring(radii[i], radii[i + 1]) for i in range(3)]


def _refuse_unstacked_sites(geometry: Geometry) -> None:
    """Refuse a false grid: scattered sites that were unstacked into every x by every y."""
    lines = [c.values.ravel() for c in geometry.coordinates if c.axis is not None]
    changes = [np.diff(np.log(np.abs(np.diff(x)))) for x in lines if len(x) > 8]
    # A real grid's spacing changes little from most cells to the next, whereas between
    # random points it typically changes threefold. An axis of fewer than nine points is
    # too short to tell.
    if sum(np.median(np.abs(change)) > math.log(1.5) for change in changes) > 1:
        raise ValueError(
            Message(
                "Cannot choose kernels, because the coordinates are spaced too "
                "erratically for a grid. If these are scattered sites, pass them as a "
                "list, as from frame.reset_index().to_xarray(). Otherwise pass "
                "{kernels=}."
            )
        )


def why_no_pairs(
    kernel: Kernel, parts: list[Part], geometry: Geometry, timing: Timing
) -> str:
    """Word the error for a kernel that pairs no two complete samples, with a remedy."""
    start = f"The kernel {kernel!r} finds no pair of complete samples"
    if not any(lags for _, lags in parts):
        if timing.span == 0:
            return f"{start}: the data have no time, or one step. Use spatial kernels."
        return (
            f"{start}: the record's longest lag is {timing.span} steps. "
            "Use a shorter lag."
        )
    if support_of(parts[0].spatial)[0] is not None and max(geometry.shape) > 1:
        units = geometry.metric.units or "the coordinates' units"
        return (
            f"{start}. Distances are in {units}, and the nearest other site is "
            f"typically {geometry.spacing():.4g} away. Choose radii to suit that."
        )
    return (
        f"{start} on a domain of {' × '.join(map(str, geometry.shape))} sites and "
        f"{timing.span + 1} steps. Leave it out, or use a shorter shift or lag."
    )

"""The kernels used when none are given, and why a kernel may find no pairs."""

import math

import numpy as np

from xsbss._geometry.geometry import Geometry
from xsbss._kernels.base import Kernel, Part, SpatialKernel, Timing, support_of
from xsbss._kernels.spatial import Ring, Shift
from xsbss._kernels.temporal import Lag
from xsbss._messages import Message

#: The first ring holds about this many neighbours, as Shift(1) does on a map.
_NEIGHBOURS = 4


def default_kernels(geometry: Geometry, timing: Timing) -> list[Kernel]:
    """Return kernels that suit the data, share no pair and omit the self pair."""
    spatial = _spatial_kernels(geometry, timing)
    # Several rings are safer than one (Bachoc and others, 2020, section 5.4), and
    # three rings and three lags are as in Muehlmann and others (2023), section 4.2. A
    # lone series has only lags to go by, and gets a year's worth of months.
    lags = [Lag(k) for k in range(1, min(3 if spatial else 12, timing.span) + 1)]
    if not geometry.revisited:
        return [*spatial, *(near * lag for near in spatial[:1] for lag in lags)]
    return [*spatial, *lags, *(near * lag for near in spatial[:1] for lag in lags[:1])]


def _spatial_kernels(geometry: Geometry, timing: Timing) -> list[SpatialKernel]:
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
    # Rounded up to two digits, to be easy to read and to type.
    digits = 1 - math.floor(math.log10(spacing))
    width = math.ceil(spacing * 10.0**digits - 1e-6) / 10.0**digits
    radii = [round(i * width, digits) for i in range(4)]
    return [Ring(radii[i], radii[i + 1]) for i in range(3)]


def _refuse_unstacked_sites(geometry: Geometry) -> None:
    """Refuse the "grid" of all x by all y that unstacking scattered sites makes."""
    lines = [c.values.ravel() for c in geometry.coordinates if c.axis is not None]
    changes = [np.diff(np.log(np.abs(np.diff(x)))) for x in lines if len(x) > 8]
    # A real grid's spacing changes little from most cells to the next. Between random
    # points it typically changes threefold; fewer than nine cannot tell the two apart.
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
    """Explain that a kernel pairs no two complete samples."""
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

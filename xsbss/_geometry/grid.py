"""Grids with straight rows and columns, on which stencils replace lists of pairs."""

import math

from xsbss._geometry.geometry import Geometry
from xsbss._geometry.metric import Euclidean
from xsbss._geometry.operator import Operator
from xsbss._geometry.rows import RowStencils
from xsbss._kernels.base import SpatialKernel
from xsbss._messages import Message

#: The most offsets in a stencil, or lattice columns, for each real site or column.
#: Beyond this the lattice is mostly empty, and listing the pairs is cheaper. A grid
#: without gaps has at most 8 offsets for each site.
_EMPTY = 1000


class RectilinearGrid(Geometry):
    """A geometry in which each coordinate changes along one axis only."""

    def by_distance(self, spatial: SpatialKernel, radius: float, lag: int) -> Operator:
        """Return the cheapest operator that this grid allows for a kernel of distance.

        An evenly spaced plane grid gets a ``Stencil``. A map that is evenly spaced
        along x only, or that lies on the sphere, gets ``RowStencils``. Any other grid
        lists its pairs.
        """
        flat = isinstance(self.metric, Euclidean)
        steps = {c.axis: abs(c.step or 0) for c in self.coordinates}
        sizes = [steps.get(axis, 0) for axis in range(len(self.axes))]
        if flat and all(sizes):
            reach = self.metric.padded(radius)
            most = [
                int(min(reach / x, a.furthest))
                for x, a in zip(sizes, self.axes, strict=True)
            ]
            # A stray coordinate makes the lattice far larger than the grid.
            offsets, sites = math.prod(2 * n + 1 for n in most), math.prod(self.shape)
            if offsets > _EMPTY * sites and not any(axis.period for axis in self.axes):
                return super().by_distance(spatial, radius, lag)
            return self.stencil(spatial, [range(-n, n + 1) for n in most])
        if [c.axis for c in self.coordinates] == [1, 0]:
            (x, y), (rows, columns) = self.coordinates, self.axes
            # On the sphere, an axis may wrap only where its longitude does.
            turn = 360 if flat or not columns.period else columns.period * sizes[1]
            filled = columns.extent <= _EMPTY * len(columns)
            if (
                x.step
                and filled
                and not rows.period
                and math.isclose(turn, 360, rel_tol=1e-9)
            ):
                lines = rows, columns, y.values.ravel(), x.step
                return RowStencils(spatial, radius, self.metric, *lines)
        if flat and any(axis.period for axis in self.axes):
            raise ValueError(
                Message(
                    "{spatial!r} cannot wrap on a grid with uneven spacing. Use Shift, "
                    "or pass {periodic=()}.",
                    spatial=spatial,
                )
            )
        return super().by_distance(spatial, radius, lag)

"""A fitted baseline: its coefficients at every site, and its value at any sample."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._indexing import Index, broadcast_part, outer_key, series_at
from xsbss._typing import Array, Floats, Ints

#: From this many sites on, a map is applied to each time in turn. With fewer, gathering
#: the maps of all times for one call is quicker.
LARGE_MAP = 1024
#: The size of NumPy's ufunc buffer while maps are applied. NumPy copies any line that
#: is shorter than its buffer, which doubles the time.
_SHORT_BUFFER = 64


@dataclass(frozen=True, eq=False)
class MapStack:
    """One kind of coefficient, as an array ``(replicate, map, *space)`` for each variable.

    A map holds one coefficient, such as the level of January, at all sites. An array
    has length 1 along any replicate or space axis on which it does not vary.
    """

    arrays: Sequence[Floats]

    def __len__(self) -> int:
        return int(self.arrays[0].shape[1])

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def __getstate__(self) -> dict[str, list[Floats]]:
        # Contiguous arrays are sent as they lie; others would be copied several times.
        return {"arrays": [np.ascontiguousarray(array) for array in self.arrays]}

    def part(self, index: Sequence[Index]) -> MapStack:
        """Select entries, given an index for the replicates, the maps and each space axis."""
        return MapStack([broadcast_part(array, index) for array in self.arrays])

    def spread(self, shape: tuple[int, ...]) -> MapStack:
        """Broadcast the arrays against samples of shape ``(replicate, time, *space)``."""
        full = (shape[0], len(self), *shape[2:])
        return MapStack([np.broadcast_to(array, full) for array in self.arrays])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The fitted baseline of some variables, at given times.

    Its value at time t is ``levels[design.groups[t]] + design.smooth[t] @ slopes``, for
    each variable and site. It is NaN where the data did not determine the coefficients.
    """

    #: Gives the group and the smooth terms of each time.
    design: DesignMatrix
    #: The levels, in runs of consecutive groups, keyed by the first group of each run.
    #: A whole baseline has the single run 0; a dask task gets only the runs that it
    #: needs.
    levels: Mapping[int, MapStack]
    #: A map for each smooth term.
    slopes: MapStack

    @classmethod
    def of(
        cls, design: DesignMatrix, levels: Sequence[Floats], slopes: Sequence[Floats]
    ) -> Baseline:
        """Build a baseline from each variable's ``(replicate, group or term, *space)``."""
        return cls(design, {0: MapStack(levels)}, MapStack(slopes))

    @classmethod
    def of_coefficients(cls, design: DesignMatrix, betas: Sequence[Floats]) -> Baseline:
        """Build a baseline from each variable's ``(replicate, column, *space)``."""
        levels = [beta[:, : design.size] for beta in betas]
        return cls.of(design, levels, [beta[:, design.size :] for beta in betas])

    def on(self, design: DesignMatrix) -> Baseline:
        """Return the same coefficients at other times, given by their design matrix."""
        return replace(self, design=design)

    def spread(self, shape: tuple[int, ...]) -> Baseline:
        """Broadcast the maps against samples of shape ``(replicate, time, *space)``."""
        levels = {first: run.spread(shape) for first, run in self.levels.items()}
        return replace(self, levels=levels, slopes=self.slopes.spread(shape))

    def of_rows(self, rows: slice) -> Baseline:
        """Select the baseline of some of the variables."""
        levels = {
            first: MapStack(run.arrays[rows]) for first, run in self.levels.items()
        }
        return replace(self, levels=levels, slopes=MapStack(self.slopes.arrays[rows]))

    def apply(
        self,
        operation: np.ufunc,
        out: Floats,
        variable: int,
        replicate: int,
        index: Sequence[Index],
    ) -> None:
        """Add one variable's baseline to ``out``, or subtract it, in place.

        ``operation`` is ``np.add`` or ``np.subtract``. ``out`` is ``(time, *space)``,
        and ``index`` gives its entries along time and along each space axis.
        """
        times, *place = index
        groups, key = self.design.groups[times], outer_key(place)
        for first, run in self.levels.items():
            maps = run.arrays[variable][replicate]
            slots = np.flatnonzero((groups >= first) & (groups < first + len(maps)))
            if math.prod(out.shape[1:]) >= LARGE_MAP:
                with np.errstate():
                    np.setbufsize(_SHORT_BUFFER)
                    for slot in slots.tolist():
                        operation(
                            out[slot], maps[groups[slot] - first][key], out=out[slot]
                        )
            elif len(slots) == len(groups):
                operation(out, maps[outer_key([groups - first, *place])], out=out)
            elif len(slots):
                gathered = maps[outer_key([groups[slots] - first, *place])]
                out[slots] = operation(out[slots], gathered)
        if terms := len(self.slopes):
            maps = self.slopes.arrays[variable][replicate]
            slopes = maps[outer_key([slice(0, terms), *place])].reshape(terms, -1)
            operation(
                out, (self.design.smooth[times] @ slopes).reshape(out.shape), out=out
            )

    def maps(self, variable: int, replicate: int) -> Floats:
        """Evaluate one variable's baseline at all times and sites: ``(time, *space)``."""
        out = np.zeros(
            (len(self.design.groups), *self.slopes.arrays[variable].shape[2:])
        )
        self.apply(np.add, out, variable, replicate, [slice(0, n) for n in out.shape])
        return out

    def at_sites(self, sites: Sequence[Ints]) -> Baseline:
        """Return the baseline at some sites, with one replicate and one space axis.

        ``sites`` has the sites' replicates, and then their indices along each space axis.
        """

        def select(maps: MapStack) -> MapStack:
            return MapStack([series_at(x, sites)[None] for x in maps.arrays])

        levels = {first: select(run) for first, run in self.levels.items()}
        return replace(self, levels=levels, slopes=select(self.slopes))

    def at(self, variable: int, points: Sequence[Ints | int]) -> Array:
        """Evaluate one variable's baseline at single samples.

        ``points`` holds their indices along the replicates, time and each space axis.
        The indices broadcast together to the shape of the result.
        """
        replicates, times, *sites = points
        groups, result = self.design.groups[times], np.zeros(())
        for first, run in self.levels.items():
            own = np.clip(groups - first, 0, len(run) - 1)
            levels = run.arrays[variable][replicates, own, *sites]
            result = np.where(own == groups - first, levels, result)
        for term, maps in enumerate(self.slopes.arrays[variable].swapaxes(0, 1)):
            result += self.design.smooth[times, term] * maps[replicates, *sites]
        return result

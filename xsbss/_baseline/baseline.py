"""What is subtracted from the samples as they are loaded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._baseline.design_matrix import DesignMatrix
from xsbss._indexing import Index, broadcast_part, outer_key
from xsbss._typing import Array, Floats, Ints

#: On fewer sites than this, a call for each time costs more than gathering their maps.
LARGE_MAP = 1024
#: NumPy copies lines that are shorter than its buffer into it, which doubles the time.
_SHORT_BUFFER = 64


@dataclass(frozen=True, eq=False)
class MapStack:
    """For each variable, an array ``(replicate, map, *space)``.

    Along the replicates and space, it has length 1 where it does not vary.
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
        """Return some entries along each dimension."""
        return MapStack([broadcast_part(array, index) for array in self.arrays])

    def spread(self, shape: tuple[int, ...]) -> MapStack:
        """Return views of full length, for samples of this shape."""
        full = (shape[0], len(self), *shape[2:])
        return MapStack([np.broadcast_to(array, full) for array in self.arrays])


@dataclass(frozen=True, eq=False)
class Baseline:
    """``levels[groups[t]] + smooth[t] @ slopes`` at each time t, site and variable."""

    #: Gives the group and the smooth terms of each time.
    design: DesignMatrix
    #: Runs of consecutive groups, by their first. A task gets only the runs it needs.
    levels: Mapping[int, MapStack]
    slopes: MapStack

    @classmethod
    def of(
        cls, design: DesignMatrix, levels: Sequence[Floats], slopes: Sequence[Floats]
    ) -> Baseline:
        """Build it from each variable's arrays ``(replicate, group or term, *space)``."""
        return cls(design, {0: MapStack(levels)}, MapStack(slopes))

    @classmethod
    def of_coefficients(cls, design: DesignMatrix, betas: Sequence[Floats]) -> Baseline:
        """Build it from each variable's coefficients ``(replicate, column, *space)``."""
        levels = [beta[:, : design.size] for beta in betas]
        return cls.of(design, levels, [beta[:, design.size :] for beta in betas])

    def on(self, design: DesignMatrix) -> Baseline:
        """Return the same coefficients at other times, given by their design matrix."""
        return replace(self, design=design)

    def spread(self, shape: tuple[int, ...]) -> Baseline:
        """Return it with maps of full length, for samples of this shape."""
        levels = {first: run.spread(shape) for first, run in self.levels.items()}
        return replace(self, levels=levels, slopes=self.slopes.spread(shape))

    def of_rows(self, rows: slice) -> Baseline:
        """Return that of some of the variables."""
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
        """Add it to ``out``, or subtract it. ``index`` gives the times, then the sites."""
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

    def at(self, variable: int, points: Sequence[Ints | int]) -> Array:
        """Return its value at single samples, whose indices broadcast together."""
        replicates, times, *sites = points
        groups, result = self.design.groups[times], np.zeros(())
        for first, run in self.levels.items():
            own = np.clip(groups - first, 0, len(run) - 1)
            levels = run.arrays[variable][replicates, own, *sites]
            result = np.where(own == groups - first, levels, result)
        for term, maps in enumerate(self.slopes.arrays[variable].swapaxes(0, 1)):
            result += self.design.smooth[times, term] * maps[replicates, *sites]
        return result

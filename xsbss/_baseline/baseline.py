"""What is subtracted from the samples as they are loaded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsbss._indexing import Index, broadcast_part, outer_key
from xsbss._typing import Array, Floats, Ints

#: On fewer sites than this, a call for each time costs more than gathering their maps.
LARGE_MAP = 1024
#: NumPy copies lines that are shorter than its buffer into it, which doubles the time.
_SHORT_BUFFER = 64


@dataclass(frozen=True, eq=False)
class Maps:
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

    def part(self, index: Sequence[Index]) -> Maps:
        """Return some entries along each dimension."""
        return Maps([broadcast_part(array, index) for array in self.arrays])

    def spread(self, shape: tuple[int, ...]) -> Maps:
        """Return views of full length, for samples of this shape."""
        full = (shape[0], len(self), *shape[2:])
        return Maps([np.broadcast_to(array, full) for array in self.arrays])


@dataclass(frozen=True, eq=False)
class Offset:
    """``levels[groups[t]] + smooth[t] @ slopes`` at each time t, site and variable."""

    groups: Ints
    #: ``(time, term)``; there may be no terms.
    smooth: Floats
    #: Runs of consecutive groups, by their first. A task gets only the runs it needs.
    levels: Mapping[int, Maps]
    slopes: Maps

    @classmethod
    def of(
        cls,
        groups: Ints,
        smooth: Floats,
        levels: Sequence[Floats],
        slopes: Sequence[Floats],
    ) -> Offset:
        """Return the offset of some variables' maps, in one run."""
        return cls(groups, smooth, {0: Maps(levels)}, Maps(slopes))

    def spread(self, shape: tuple[int, ...]) -> Offset:
        """Return it with maps of full length, for samples of this shape."""
        levels = {first: run.spread(shape) for first, run in self.levels.items()}
        return replace(self, levels=levels, slopes=self.slopes.spread(shape))

    def of_rows(self, rows: slice) -> Offset:
        """Return that of some of the variables."""
        levels = {first: Maps(run.arrays[rows]) for first, run in self.levels.items()}
        return replace(self, levels=levels, slopes=Maps(self.slopes.arrays[rows]))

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
        groups, key = self.groups[times], outer_key(place)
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
            operation(out, (self.smooth[times] @ slopes).reshape(out.shape), out=out)

    def at(self, variable: int, points: Sequence[Ints]) -> Array:
        """Return its value at single samples, whose indices broadcast together."""
        replicates, times, *sites = points
        groups, result = self.groups[times], np.zeros(())
        for first, run in self.levels.items():
            own = np.clip(groups - first, 0, len(run) - 1)
            levels = run.arrays[variable][replicates, own, *sites]
            result = np.where(own == groups - first, levels, result)
        for term, maps in enumerate(self.slopes.arrays[variable].swapaxes(0, 1)):
            result += self.smooth[times, term] * maps[replicates, *sites]
        return result

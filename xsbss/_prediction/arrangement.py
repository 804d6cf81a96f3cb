"""Converting between labelled variables and the plain arrays of a prediction's points."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from xsbss._cf.arrays import as_key
from xsbss._engine.source import AnyArray
from xsbss._typing import Array, Ints

Sizes: TypeAlias = Mapping[Hashable, int]


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The labelled dimensions that make up the points' axes ``(replicate, time, *space)``."""

    pool: Sizes
    timed: Sizes
    space: Sizes
    #: ``(time,)``: the indices that sort the wanted times.
    order: Ints

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The result's dimensions and their sizes."""
        return {**self.pool, **self.timed, **self.space}

    def __call__(self, rows: AnyArray, along: Sizes | None = None) -> list[xr.Variable]:
        """Turn ``(row, replicate, time, *space)`` into a variable for each row.

        With ``along``, consecutive rows make up those further dimensions of each variable.
        """
        sizes = {**(along or {}), **self.sizes}
        count = len(rows) // math.prod((along or {}).values())
        rows = rows[:, :, as_key(np.argsort(self.order))].reshape(
            count, *sizes.values()
        )
        return [xr.Variable(list(sizes), row) for row in rows]

    def plain(self, variable: xr.Variable) -> Array:
        """Load a variable as an array that broadcasts to ``(replicate, time, *space)``."""
        axes = [
            self.pool,
            self.timed,
            *({dim: size} for dim, size in self.space.items()),
        ]
        axes = [x if set(x) & set(variable.dims) else {} for x in axes]
        values = (
            variable.compute()
            .set_dims({dim: n for x in axes for dim, n in x.items()})
            .values
        )
        shape = [math.prod(x.values()) for x in axes] + [1] * (not self.space)
        order = as_key(self.order) if axes[1] else slice(None)
        return np.asarray(values).reshape(shape)[:, order]

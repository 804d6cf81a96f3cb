"""A selection that shows given values at the sites, so that maps can draw them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import xarray as xr

from xsbss._plot.selection.selection import Selection


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueSelection(Selection):
    """Maps that do not change in time, in place of the latent fields."""

    #: The maps, along ``component`` and all the entries of the space dimensions.
    maps: xr.Variable

    @classmethod
    def showing(cls, selection: Selection, maps: xr.Variable) -> Self:
        """Show ``maps`` at the sites of a selection, with its other dimensions pinned."""
        selection = selection.pin_all_but(selection.layout.space)
        own = {item.name: getattr(selection, item.name) for item in fields(Selection)}
        own["components"] = list(range(1, maps.sizes["component"] + 1))
        return cls(**own, maps=maps)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.layout.space)

    def _values(
        self, slices: Mapping[Hashable, Any], picks: Mapping[Hashable, Any]
    ) -> xr.Variable:
        return self.maps.isel(slices, missing_dims="ignore").isel(picks)

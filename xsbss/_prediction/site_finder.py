"""Recognise which of a prediction's places are sites of the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.space.locations import Location
from xsbss._checks import quoted
from xsbss._geometry.chords import Chords, Subspace
from xsbss._geometry.metric import Euclidean
from xsbss._geometry.pairs import NearSites
from xsbss._geostat.search.domain import Domain
from xsbss._typing import Bools, Floats, Ints

#: A place within this share of the spacing of a site is that site, as its coordinates
#: may have been printed with few digits.
_PRINTED = 1e-3


@dataclass(frozen=True, eq=False)
class SiteFinder:
    """Finds the data's site at each place, where a prediction is the observed value."""

    field: Field
    #: The sites' coordinates, the metric that makes them Cartesian, and their search.
    locations: list[Location]
    metric: Chords
    domain: Domain
    #: Each site's index in the domain.
    numbers: xr.Variable

    def __call__(
        self,
        wanted: Sequence[Location],
        sizes: dict[Hashable, int],
        places: Floats,
        times: Floats | None,
    ) -> Ints:
        """Return the site at each wanted place, flattened over ``sizes``; -1 for none.

        ``places`` are the same points as Cartesian ``(place, coordinate)``. A list of
        observations needs each one's time too.
        """
        slack = self._slack(wanted)
        sites, shared = self.domain.sites_at(places, times, slack)
        if shared.any() and not self.field.layout.is_list:
            twins = self._twin_sites(wanted, sizes, shared)
            apart = np.linalg.norm(self.domain.places[twins] - places[shared], axis=1)
            sites[shared] = np.where(apart <= slack, twins, -1)
        if not self.domain.in_space:
            if (np.linalg.norm(places - self.domain.places[0], axis=1) > slack).any():
                raise ValueError(
                    "The data lie in one place, so they say nothing of others. Leave "
                    f"{quoted([x.name for x in self.locations])} out of at."
                )
        return sites

    def _slack(self, wanted: Sequence[Location]) -> float:
        """Return the distance within which a wanted place may be one of the sites."""
        pairs = zip(wanted, self.locations, strict=True)
        rounding = self.metric.length([a.rounding + b.rounding for a, b in pairs])
        return max(rounding, _PRINTED * self.domain.spacing)

    def _twin_sites(
        self, wanted: Sequence[Location], sizes: dict[Hashable, int], which: Bools
    ) -> Ints:
        """Choose among sites that share a place, for the wanted places marked in ``which``.

        Longitude and latitude are compared as plain numbers, which tells the cells at a
        pole apart. On a grid, only the columns that the fit kept are candidates. The
        result is -1 for stations with equal coordinates, which are separate measurements.
        """
        grid, whole = self.field.space.grid, self.field.values[0].sizes
        space = {dim: whole[dim] for dim in self.field.layout.space}
        axes = [
            Subspace((i,), Euclidean(), 360 if grid and x.is_longitude else None)
            for i, x in enumerate(self.locations)
        ]
        plain, kept = Chords("", tuple(axes)), np.zeros([*space.values()], dtype=bool)
        kept[np.ix_(*(grid[dim].order for dim in space)) if grid else ...] = True
        search = NearSites(plain.embed(flattened(self.locations, space)), kept.ravel())
        sites, apart = search(
            plain.embed([x[which] for x in flattened(wanted, sizes)]), 2
        )
        numbers = self.numbers.transpose(*space).values.ravel()[sites[:, 0]]
        return np.where(bool(grid) | (apart[:, 0] < apart[:, 1]), numbers, -1)


def flattened(
    locations: Sequence[Location], sizes: dict[Hashable, int]
) -> list[Floats]:
    """Broadcast each coordinate to ``sizes``, and flatten it to ``(place,)``."""
    return [x.variable.set_dims(sizes).values.ravel() for x in locations]

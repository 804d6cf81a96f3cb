"""Geometric anisotropy: one linear map of the places, after which all directions are alike.

The map is ``exp(Σ θⱼ Gⱼ)``, for a few symmetric *generators* G. Two of them stretch and shear a
plane, and each of the others stretches one further axis, such as depth.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from xsbss._geometry.chords import Chords
from xsbss._geometry.metric import GreatCircle
from xsbss._geometry.pairs import NearSites
from xsbss._geostat.search.domain import Domain
from xsbss._geostat.search.neighbourhoods import NEIGHBOURS
from xsbss._typing import Floats

#: Sites on the globe count as lying in a plane if the mean of their unit vectors is this
#: long. That is a region of up to about 8,000 km across.
_REGIONAL = 0.9
#: The greatest absolute θ in the plane, and along another axis.
_MOST_IN_PLANE, _MOST_ALONG = 3.0, 9.0
#: Limits on an axis's share of the squared distances to neighbours, where a fit starts.
_SPANNED = 0.05, 0.9


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """The directions in which places may be stretched, and by how much they are."""

    #: The names of the plane's axes, and their unit vectors ``(2, coordinate)``; or None.
    plane: tuple[Sequence[str], Floats] | None
    #: Each further axis's name, with the projection on its coordinates.
    axes: Sequence[tuple[str, Floats]]
    #: θ: two numbers for any plane, and then one for each further axis.
    parameters: Floats

    @classmethod
    def of(cls, metric: Chords, names: Sequence[str], places: Floats) -> Anisotropy:
        """Find the directions that suit the ``places``, and a stretch to start from.

        ``names`` are those of the coordinates from which the ``metric`` made the places.
        """
        places = places[np.isfinite(places).all(axis=1)]
        unit, start, groups = np.eye(places.shape[1]), 0, []
        for subspace in metric.subspaces:
            width = (
                3
                if isinstance(subspace.metric, GreatCircle)
                else 1 + bool(subspace.period)
            )
            if np.ptp(places[:, start : start + width], axis=0).any():
                groups.append((names[subspace.columns[0]], unit[start : start + width]))
            start += width
        plane: tuple[Sequence[str], Floats] | None = None
        others = groups[1:]
        if groups and len(sphere := groups[0][1]) == 3:
            if (tangents := _tangents(places @ sphere.T)) is None:
                others.insert(0, ("the Earth's axis", sphere[2:]))
            else:
                plane = ("east", "north"), tangents @ sphere
        elif [len(vectors) for _, vectors in groups[:2]] == [1, 1]:
            (x, first), (y, second), *others = groups
            plane = (x, y), np.vstack([first, second])
        axes = [(name, vectors.T @ vectors) for name, vectors in others]
        return cls(plane, axes, np.zeros(2 * bool(plane) + len(axes)))._spanned(places)

    def _spanned(self, places: Floats) -> Anisotropy:
        """Stretch each further axis until neighbours lie both along it and across it.

        If they all lay in one level or one column, a fit could not compare the two.
        """
        found = replace(self, parameters=self.parameters.copy())
        for i, (_, axis) in enumerate(self.axes, len(self.parameters) - len(self.axes)):
            for _ in range(int(_MOST_ALONG)):
                matrix = found.matrix
                change = _change_along(
                    axis, places if matrix is None else places @ matrix
                )
                if not change:
                    break
                found.parameters[i] += change
        return found

    @property
    def generators(self) -> list[Floats]:
        """The matrices G."""
        found = [projection for _, projection in self.axes]
        if self.plane is None:
            return found
        vectors = self.plane[1]
        shapes = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]]) / 2
        return [*(vectors.T @ shapes @ vectors), *found]

    @property
    def bounds(self) -> Floats:
        """The lower and upper bound of each parameter, ``(parameter, 2)``."""
        most = [_MOST_IN_PLANE] * 2 * bool(self.plane) + [_MOST_ALONG] * len(self.axes)
        return np.outer(most, [-1, 1])

    @property
    def level(self) -> float:
        """The factor on the map that keeps distances along the plane's major axis."""
        return float(np.exp(np.hypot(*self.parameters[:2]) / 2)) if self.plane else 1.0

    @property
    def matrix(self) -> Floats | None:
        """The symmetric matrix that multiplies the places; None if there is no anisotropy."""
        if not self.parameters.any():
            return None
        exponent = np.tensordot(self.parameters, self.generators, 1)
        return np.asarray(self.level * scipy.linalg.expm(exponent))

    def factors(self, domain: Domain) -> Floats:
        """Return a few equally likely factors by which the map lengthens short distances."""
        if (matrix := self.matrix) is None:
            return np.ones(1)
        steps = _steps(domain.places)
        ratios = np.linalg.norm(steps @ matrix, axis=1) / np.linalg.norm(steps, axis=1)
        return np.asarray(np.quantile(ratios, (np.arange(16) + 0.5) / 16))

    def __str__(self) -> str:
        """Say in words how the scales in space depend on direction; "" if they do not."""
        if not self.parameters.any():
            return ""
        along = self.parameters[len(self.parameters) - len(self.axes) :]
        ratios = np.exp(-along) / self.level
        parts = [
            (f"along {name}", x) for (name, _), x in zip(self.axes, ratios, strict=True)
        ]
        text = "Anisotropy: "
        if self.plane:
            (x, y), (a, b) = self.plane[0], self.parameters[:2]
            angle = round(np.degrees(np.arctan2(-b, -a)) / 2) % 180
            text += f"the scales in space are for the direction {angle}° "
            text += f"from {x} towards {y}. They are "
            parts.insert(0, ("across that direction", self.level**-2))
        else:
            text += "the scales in space are "
        times = (
            f"{float(f'{ratio:.2g}'):g} times as long {where}" for where, ratio in parts
        )
        return f"{text}{', and '.join(times)}."


def _change_along(axis: Floats, places: Floats) -> int:
    """Return 1 to stretch an axis, -1 to shrink it, or 0 if the neighbours already span it."""
    steps = _steps(places)
    along, whole = np.sum((steps @ axis) ** 2), np.sum(steps**2)
    if _SPANNED[0] * whole <= along <= _SPANNED[1] * whole:
        return 0
    # The levels may be so far apart that no neighbour lies in another.
    extent = len(steps) * (places @ axis).var(axis=0).sum()
    return -1 if 2 * along < min(whole, extent) else 1


def _steps(places: Floats) -> Floats:
    """Return the vectors ``(step, coordinate)`` from a few sites to their neighbours."""
    probes = places[:: len(places) // 100 + 1]
    near, apart = NearSites(places)(probes, NEIGHBOURS + 1)
    return np.asarray((places[near] - probes[:, None])[(near >= 0) & (apart > 0)])


def _tangents(places: Floats) -> Floats | None:
    """Return east and north amid some places on a sphere; None if they are widely spread."""
    up = places.mean(axis=0) / np.linalg.norm(places[0])
    if np.linalg.norm(up) < _REGIONAL:
        return None
    longitude = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.array([east, np.cross(up / np.linalg.norm(up), east)])

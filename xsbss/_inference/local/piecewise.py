"""Unmixing each sample by its own group's matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xsbss._engine.source import Chunk
from xsbss._indexing import broadcast_part
from xsbss._methods.solution import Solution
from xsbss._typing import Array, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Piecewise(Solution):
    """The pooled solution, but with components that each group makes in its own way."""

    #: ``(group, component, variable)`` and ``(group, variable)``; NaN without a fit.
    unmixings: Floats
    centers: Floats
    #: Each sample's group, as in ``Group.labels``.
    labels: Ints

    def to_latent(self, chunk: Chunk) -> Chunk:
        offsets = latent_offsets(self.unmixings, self.centers, self.center)
        centred = chunk.mapped(np.eye(len(self.center)), self.center)
        labels = broadcast_part(self.labels, chunk.index)
        latent = by_label(self.unmixings, offsets, float, labels, *centred)
        return chunk.with_values(np.moveaxis(latent, -1, 0))


def latent_offsets(unmixings: Floats, centers: Floats, pooled_center: Floats) -> Floats:
    """Return ``(group, component)``: what moves each group's components to its own mean.

    Add it to the components of data that are centred on ``pooled_center``. The other
    arguments are as in ``Piecewise``.
    """
    return np.asarray(np.einsum("gij,gj->gi", unmixings, pooled_center - centers))


def by_label(
    matrices: Floats, offsets: Floats, dtype: Any, labels: Ints, *fields: Array
) -> Array:
    """Return ``matrix @ fields + offset`` at each sample, for the group that its label names.

    ``matrices`` is ``(group, row, field)``, and ``offsets`` is ``(group, row)``. The labels
    and the fields broadcast together, and the result has the rows along a last axis.
    """
    shape = np.broadcast_shapes(np.shape(labels), *map(np.shape, fields))
    rows = np.empty((matrices.shape[1], *shape), dtype)
    total, term = np.empty(shape), np.empty(shape)
    for i in range(len(rows)):
        total[...] = offsets[labels, i]
        for j, field in enumerate(fields):
            total += np.multiply(matrices[labels, i, j], field, out=term)
        rows[i] = total
    return np.moveaxis(rows, 0, -1)

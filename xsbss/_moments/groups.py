"""Sums over each site's groups of times, from which climatologies are made."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xsbss._moments.audit import refuse_fill_values
from xsbss._moments.source import TIME, Block
from xsbss._moments.tiles import Patch
from xsbss._typing import Array, Floats, Ints, Key


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Arrays ``(row, replicate, *space)``, for each group and place met so far."""

    #: The key is where the array starts: ``(replicate, group, *space)``.
    parts: dict[tuple[int, ...], Floats]

    @classmethod
    def of(cls, block: Block, groups: Ints, rows: Iterable[Array]) -> GroupSums:
        """Sum arrays of the block's shape over its times in each group."""
        replicate, _, *place = (int(index[0]) for index in block.index)
        own = groups[block.index[TIME]]
        order = np.argsort(own, kind="stable")
        present, starts = np.unique(own[order], return_index=True)
        members = np.split(order, starts[1:])
        sums = [
            [row[:, m].sum(axis=TIME, dtype=float) for m in members] for row in rows
        ]
        return cls(
            {
                (replicate, int(group), *place): np.array([row[i] for row in sums])
                for i, group in enumerate(present)
            }
        )

    def __add__(self, other: GroupSums) -> GroupSums:
        shared = self.parts.keys() & other.parts.keys()
        added = {key: self.parts[key] + other.parts[key] for key in shared}
        return GroupSums(self.parts | other.parts | added)

    def dense(self, shape: tuple[int, ...], n_groups: int) -> Floats:
        """Return ``(row, replicate, group, *space)`` for a source of this shape."""
        rows = len(next(iter(self.parts.values())))
        result = np.zeros((rows, shape[0], n_groups, *shape[2:]))
        for starts, part in self.parts.items():
            part = part[:, :, None]
            sizes = zip(starts, part.shape[1:], strict=True)
            key: Key = tuple(slice(start, start + n) for start, n in sizes)
            result[:, *key] = part
        return result


def own_sums(names: tuple[str, ...], groups: Ints, patch: Patch) -> GroupSums:
    """Sum each variable over its own finite values; rows alternate sum and count."""
    refuse_fill_values(names, patch.block.values)

    def rows() -> Iterable[Array]:
        for variable in patch.block.values:
            finite = np.isfinite(variable)
            yield variable if finite.all() else np.where(finite, variable, 0)
            yield finite

    return GroupSums.of(patch.block, groups, rows())

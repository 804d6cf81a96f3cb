"""What each variable and dimension of a Dataset is, decided once and with its reason."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from xsbss._cf import conventions
from xsbss._cf.conventions import Role as Role


@dataclass(frozen=True, eq=False)
class Entry:
    """One variable."""

    variable: xr.Variable
    #: Whether xarray holds it as a coordinate.
    is_coordinate: bool
    #: A coordinate's role; a field to unmix; the cells' areas; or any other thing.
    role: Role | Literal["field", "area", "other"]
    reason: str
    #: In one spelling, so that they can be compared.
    units: str
    in_radians: bool
    may_be_length: bool
    #: The variable that it names for its cells' areas, which may be absent.
    area: Hashable | None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The variable's dimensions."""
        return self.variable.dims


@dataclass(frozen=True, eq=False)
class Inventory:
    """A Dataset's variables, by name, and what its names suggest."""

    entries: Mapping[Hashable, Entry]
    sizes: Mapping[Hashable, int]
    indexes: Mapping[Hashable, Any]
    #: The variables that are coordinates of space or time, and which.
    roles: Mapping[Hashable, Role]
    #: What each variable and dimension would be by its name alone.
    by_name: Mapping[Hashable, Role | None]
    #: The dimensions that are called as a grid's axes are, and as lists of sites are.
    grid_dims: frozenset[Hashable]
    site_dims: frozenset[Hashable]

    def __getitem__(self, name: Hashable) -> Entry:
        return self.entries[name]

    @property
    def variables(self) -> dict[Hashable, xr.Variable]:
        """Each variable, by name."""
        return {name: entry.variable for name, entry in self.entries.items()}

    def explained(self, names: Iterable[Hashable]) -> str:
        """List variables for a message, each with the reason for its role."""
        return "; ".join(f"{name!r}: {self[name].reason}" for name in names)


def take_inventory(ds: xr.Dataset) -> Inventory:
    """Apply the conventions to a Dataset. This reads no field."""
    auxiliary = dict(
        found
        for item in ds.variables.items()
        for found in conventions.auxiliaries(*item)
    )
    entries, roles = {}, {}
    for name, variable in ds.variables.items():
        is_coordinate = name in ds.coords
        found, reason = conventions.coordinate_role(
            name, variable, is_coordinate=is_coordinate
        )
        role: Role | Literal["field", "area", "other"] = "other"
        if found and (name not in auxiliary or name in ds.dims):  # Bounds are none.
            role = roles[name] = found
        elif name in auxiliary:
            role = "area" if conventions.is_area(name, variable) else "other"
            reason = auxiliary[name]
        elif is_coordinate:
            reason = "it is a coordinate"
        else:
            role = "field" if variable.dtype.kind in "iuf" else "other"
            reason = f"it holds {variable.dtype} values on {variable.dims}"
        entries[name] = Entry(
            variable,
            is_coordinate,
            role,
            reason,
            conventions.length_units(variable),
            conventions.in_radians(name, variable),
            conventions.may_be_length(variable),
            conventions.named_area(variable),
        )
    return Inventory(
        entries,
        ds.sizes,
        ds.indexes,
        roles,
        {name: conventions.role_by_name(name) for name in (*ds.variables, *ds.dims)},
        frozenset(filter(conventions.is_grid_dimension, ds.dims)),
        frozenset(filter(conventions.is_site_dimension, ds.dims)),
    )

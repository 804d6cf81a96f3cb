"""Give each variable and dimension of a Dataset a role, once, and record the reason.

A variable is a coordinate of space or time, a field (data that may be unmixed), the
cell areas, or something else that is left out.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import xarray as xr

from xsbss._cf import bookkeeping, conventions
from xsbss._cf.attributes import attribute, matches, named_in
from xsbss._cf.conventions import ROLES
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted

#: The ``Entry.kind`` of a variable that holds text or other objects.
TEXT = "text"
#: The ``Entry.kind`` of other variables that hold no real numbers, by ``dtype.kind``.
_NOT_NUMBERS = {"b": "true or false", "c": "complex", "m": "durations"}


@dataclass(frozen=True, eq=False)
class Entry:
    """One variable of a Dataset, with its role."""

    name: Hashable
    variable: xr.Variable
    dims: tuple[Hashable, ...]
    #: Whether the variable is among ``ds.coords``.
    is_coordinate: bool
    #: A ``conventions.Role`` for a coordinate of space or time; "field" for data that
    #: may be unmixed; "area" for the cell areas; or "other".
    role: str
    #: Why the variable has this role, as a clause for messages.
    reason: str
    #: What the variable is if it is not a field, such as "flag"; "" for a numeric
    #: variable that no rule recognised.
    kind: str
    #: Whether a coordinate's role comes from CF's labels or its values, and not from
    #: its name alone.
    labelled: bool
    units: conventions.Units
    #: The cell-area variable named in ``cell_measures``, which the Dataset may lack.
    area: Hashable | None


class Inventory:
    """The roles of a Dataset's variables and dimensions, given the user's ``options``.

    Building an inventory loads no field's values.
    """

    def __init__(self, ds: xr.Dataset, options: DataOptions) -> None:
        self.options, self.sizes, self.indexes = options, ds.sizes, ds.indexes
        self.variables = ds.variables
        names = *ds.variables, *ds.dims
        #: The role of each variable and dimension by its name alone, or None.
        self.by_name = {
            x: conventions.role_by_name(x, ds.variables.get(x)) for x in names
        }
        #: The dimensions whose names suggest a grid's axis, a list of sites, a mesh,
        #: levels, or a staggered axis.
        self.grid_dims = set(filter(conventions.is_grid_dimension, ds.dims))
        self.site_dims = set(filter(conventions.is_site_dimension, ds.dims))
        self.mesh_dims = set(filter(conventions.is_mesh_dimension, ds.dims))
        self.level_dims = set(filter(conventions.is_level_dimension, ds.dims))
        self.staggered_dims = set(filter(conventions.is_staggered_dimension, ds.dims))
        auxiliary = {
            name: (kind, why) for name, kind, why in bookkeeping.auxiliaries(ds)
        }
        # xarray moves this attribute to the encoding when it makes these coordinates.
        listings = (str(x.attrs.get("coordinates", "")) for x in ds.variables.values())
        declared = set(" ".join(listings).split())
        self.entries = {
            x: _entry(ds, x, auxiliary, x in declared) for x in ds.variables
        }
        for entry in list(filter(self._is_stray_letter, self.entries.values())):
            self.entries[entry.name] = replace(
                entry, role="field", reason="other variables locate the sites", kind=""
            )
        #: The coordinates of space or time; ``roles`` maps their names to their roles.
        self.coordinates = [x for x in self.entries.values() if x.role in ROLES]
        self.roles = {x.name: x.role for x in self.coordinates}
        #: The depths and heights of the samples. They enter distances only by ``coords=``.
        self.verticals = [x for x in self.entries.values() if self._is_vertical(x)]
        for entry in self.verticals:
            if entry.role == "field":
                self.entries[entry.name] = replace(
                    entry,
                    role="other",
                    reason="it is a depth or a height",
                    kind="vertical",
                )
        #: The variables that may be unmixed. A data variable named x or y can be both
        #: here and in ``coordinates``; it serves as a coordinate unless it is unmixed.
        self.fields = [x for x in self.entries.values() if self._is_field(x)]

    def __getitem__(self, name: Hashable) -> Entry:
        return self.entries[name]

    def role_of_dimension(self, dim: Hashable) -> str | None:
        """Return a dimension's role, from its coordinate or else from its name."""
        return self.roles.get(dim) or self.by_name[dim]

    def is_located(self, dims: tuple[Hashable, ...]) -> bool:
        """Whether a pair of horizontal coordinates lies on just these dimensions."""
        roles = {
            x.role.removeprefix("rotated ") for x in self.coordinates if x.dims == dims
        }
        return roles >= {"lon", "lat"} or roles >= {"x", "y"}

    def is_level(self, name: Hashable) -> bool:
        """Whether a coordinate's name or attributes suggest levels, bands or members."""
        by_name = conventions.is_level_dimension(name)
        return by_name or conventions.is_vertical(name, self.variables[name], True)

    def explained(self, names: Iterable[Hashable]) -> str:
        """Give the reasons for the named variables' roles, as sentences for a message."""
        return " ".join(f"As for {name!r}, {self[name].reason}." for name in names)

    def grid_mappings(self, name: Hashable) -> list[Hashable]:
        """List the grid mappings that a variable names, or else the Dataset's only one."""
        variable = self.variables.get(name, xr.Variable((), 0))
        named = [x for x in named_in(variable, "grid_mapping") if x in self.entries]
        # Arithmetic drops ``grid_mapping`` if xarray holds it in the encoding.
        coords = {x.name: x.variable for x in self.entries.values() if x.is_coordinate}
        return [*named] or bookkeeping.only_grid_mapping(coords)

    def is_geographic(self, name: Hashable) -> bool:
        """Whether a variable's grid mapping says that x and y are longitude and latitude."""
        mappings = [self[x].variable for x in self.grid_mappings(name)]
        return len(mappings) == 1 and conventions.is_geographic(mappings[0])

    def _is_vertical(self, entry: Entry) -> bool:
        """Whether a variable is the samples' depth or height, and no field.

        On a grid, a depth may well be a field, as that of snow is. So it must be a
        coordinate or have ``axis="Z"``, unless it is a column of a list of samples.
        """
        variable, dims = entry.variable, entry.dims
        if not dims or variable.dtype.kind not in "iuf":
            return False
        if entry.role in ROLES or entry.kind not in ("", "coordinate"):
            return entry.role == "z"
        if matches("z", attribute(variable, "axis")):
            return True
        named = [self.entries.get(name) for name in self.options.coords or ()]
        along = sum(x is not None and x.dims == dims for x in named)
        listed = len(dims) == 1 and (self.is_located(dims) or along > 1)
        # Samples that have three coordinates need no other vertical.
        listed &= len(named) < 3 and "z" not in self.roles.values()
        held = entry.is_coordinate or entry.kind == "coordinate"
        return (held or listed) and conventions.is_vertical(entry.name, variable, held)

    def _is_stray_letter(self, entry: Entry) -> bool:
        """Whether a data variable named X or Y is a field, such as yttrium.

        It is if there is no matching Y or X, and other variables locate the sites.
        """
        name = str(entry.name)
        if entry.is_coordinate or entry.labelled or name.lower() != entry.role:
            return False
        partner = name.translate(str.maketrans("xyXY", "yxYX"))
        if partner == name or partner in self.entries:
            return False
        roles = {x.role for x in self.entries.values() if x is not entry}
        return roles >= {"lon", "lat"} or roles >= {"x", "y"}

    def _is_field(self, entry: Entry) -> bool:
        """Whether a variable may be unmixed.

        A data variable named x or y may be if it is not needed to locate the sites: the
        user gave ``coords=`` or ``space=()``, or it is a time series, or each of its
        several dimensions has a coordinate.
        """
        variable = entry.variable
        named = str(entry.name).lower() in ("x", "y") and entry.name in self.roles
        plain = variable.dtype.kind in "iuf" and "standard_name" not in variable.attrs
        if entry.is_coordinate or not (named and plain):
            return entry.role == "field"
        if self.options.coords is not None or self.options.space == ():
            return True
        if list(map(self.role_of_dimension, entry.dims)) == ["time"]:
            index = self.indexes.get(entry.dims[0])
            # A list of observations repeats its times.
            return index is None or index.is_unique
        return len(entry.dims) > 1 and all(dim in self.roles for dim in entry.dims)


def _entry(
    ds: xr.Dataset,
    name: Hashable,
    auxiliary: Mapping[Hashable, tuple[str, str]],
    declared: bool,
) -> Entry:
    """Classify one variable.

    ``auxiliary`` maps auxiliaries' names to ``(kind, reason)``. ``declared`` says that
    another variable names this one in its attribute ``coordinates``.
    """
    variable, is_coordinate = ds.variables[name], name in ds.coords
    role, reason, labelled = conventions.coordinate_role(name, variable, is_coordinate)
    kind = "coordinate"
    # An auxiliary, such as bounds, is not a coordinate whatever its name, unless it is
    # a dimension's own coordinate and has a role.
    if name in auxiliary and not (role and name in ds.dims):
        role = "area" if bookkeeping.is_area(name, variable) else "other"
        kind, reason = auxiliary[name]
    elif not role and (found := bookkeeping.bookkeeping(name, variable)):
        role, (kind, reason) = "other", found
    elif not role and declared and not is_coordinate:
        role, reason = "other", "another variable names it in its coordinates"
    elif not role:
        numeric = variable.dtype.kind in "iuf"
        role = "field" if numeric and not is_coordinate else "other"
        reason = f"it holds {variable.dtype} values on {variable.dims}"
        kind = "" if numeric else _NOT_NUMBERS.get(variable.dtype.kind, TEXT)
    return Entry(
        name=name,
        variable=variable,
        dims=variable.dims,
        is_coordinate=is_coordinate,
        role=role,
        reason=reason,
        kind=kind,
        labelled=labelled,
        units=conventions.units_of(name, variable),
        area=bookkeeping.named_area(variable),
    )


def counterpart(name: Hashable, candidates: list[Entry]) -> Entry | None:
    """Choose the entry of other data that stands for a model's coordinate ``name``.

    A candidate with dimensions is preferred to a scalar. Raises if several remain.
    """
    candidates = [x for x in candidates if x.dims] or candidates
    if len(candidates) > 1:
        raise ValueError(
            f"{quoted([x.name for x in candidates])} could each be the model's {name!r}. "
            "Rename the right one to that."
        )
    return candidates[0] if candidates else None

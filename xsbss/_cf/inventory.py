"""What each variable and dimension of a Dataset is, decided once and with its reason."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import xarray as xr

from xsbss._cf import bookkeeping, conventions
from xsbss._cf.attributes import named_in
from xsbss._cf.conventions import ROLES
from xsbss._cf.options import DataOptions

TEXT = "text"
_NOTHING = xr.Variable((), 0)
_NOT_NUMBERS = {"b": "true or false", "c": "complex", "m": "durations"}


@dataclass(frozen=True, eq=False)
class Entry:
    """One variable."""

    name: Hashable
    variable: xr.Variable
    dims: tuple[Hashable, ...]
    #: Whether xarray holds it as a coordinate.
    is_coordinate: bool
    #: One of ``conventions.Role``, for a coordinate of space or time; "field", for one
    #: that may be unmixed; "area", for the cells' areas; or "other".
    role: str
    reason: str
    #: In a word or two, why it is no field; "" if it is one.
    kind: str
    #: Whether CF's labels or its values make it a coordinate, and not its name alone.
    labelled: bool
    units: conventions.Units
    #: The variable that it names for its cells' areas, which may be absent.
    area: Hashable | None


class Inventory:
    """A Dataset's variables, under the conventions and the user's ``options``.

    Taking it reads no field.
    """

    def __init__(self, ds: xr.Dataset, options: DataOptions) -> None:
        self.options, self.sizes, self.indexes = options, ds.sizes, ds.indexes
        self.variables = ds.variables
        names = *ds.variables, *ds.dims
        #: What each variable and dimension would be by its name alone.
        self.by_name = {
            x: conventions.role_by_name(x, ds.variables.get(x)) for x in names
        }
        #: The dimensions that are called as a grid's axes are, and as lists of sites are.
        self.grid_dims = set(filter(conventions.is_grid_dimension, ds.dims))
        self.site_dims = set(filter(conventions.is_site_dimension, ds.dims))
        self.mesh_dims = set(filter(conventions.is_mesh_dimension, ds.dims))
        self.level_dims = set(filter(conventions.is_level_dimension, ds.dims))
        self.staggered_dims = set(filter(conventions.is_staggered_dimension, ds.dims))
        auxiliary = {
            name: (kind, why) for name, kind, why in bookkeeping.auxiliaries(ds)
        }
        self.entries = {name: _entry(ds, name, auxiliary) for name in ds.variables}
        for entry in list(filter(self._is_stray_letter, self.entries.values())):
            reason = "other variables locate the sites"
            self.entries[entry.name] = replace(
                entry, role="field", reason=reason, kind=""
            )
        #: The variables that are coordinates of space or time, and which.
        self.coordinates = [x for x in self.entries.values() if x.role in ROLES]
        self.roles = {x.name: x.role for x in self.coordinates}
        #: The data that may be unmixed. The few that are only called x or y are
        #: coordinates still, where the user leaves them out.
        self.fields = [x for x in self.entries.values() if self._is_field(x)]

    def __getitem__(self, name: Hashable) -> Entry:
        return self.entries[name]

    def role_of_dimension(self, dim: Hashable) -> str | None:
        """Say what a dimension is: by its coordinate, or else by its name."""
        return self.roles.get(dim) or self.by_name[dim]

    def explained(self, names: Iterable[Hashable]) -> str:
        """Give the reasons for some variables' roles, as sentences for a message."""
        return " ".join(f"As for {name!r}, {self[name].reason}." for name in names)

    def grid_mappings(self, name: Hashable) -> list[Hashable]:
        """Return the grid mappings that a variable names, or else the only one at hand."""
        named = [
            x
            for x in named_in(self.variables.get(name, _NOTHING), "grid_mapping")
            if x in self.entries
        ]
        # Arithmetic drops the name, where xarray holds it in the encoding.
        coords = {x.name: x.variable for x in self.entries.values() if x.is_coordinate}
        return [*named] or bookkeeping.only_grid_mapping(coords)

    def is_geographic(self, name: Hashable) -> bool:
        """Whether a variable's grid mapping says that x and y are longitude and latitude."""
        mappings = [self[x].variable for x in self.grid_mappings(name)]
        return len(mappings) == 1 and conventions.is_geographic(mappings[0])

    def _is_stray_letter(self, entry: Entry) -> bool:
        """Whether a column X or Y, such as yttrium, lacks its partner beside other places."""
        name = str(entry.name)
        if entry.is_coordinate or entry.labelled or name.lower() != entry.role:
            return False
        partner = name.translate(str.maketrans("xyXY", "yxYX"))
        if partner == name or partner in self.entries:
            return False
        roles = {x.role for x in self.entries.values() if x is not entry}
        return roles >= {"lon", "lat"} or roles >= {"x", "y"}

    def _is_field(self, entry: Entry) -> bool:
        """Whether a variable is a field, even if it is called x or y."""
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
    ds: xr.Dataset, name: Hashable, auxiliary: Mapping[Hashable, tuple[str, str]]
) -> Entry:
    variable, is_coordinate = ds.variables[name], name in ds.coords
    role, reason, labelled = conventions.coordinate_role(name, variable, is_coordinate)
    kind = "coordinate"
    # Bounds, say, are no coordinates, whatever they are called; an index always is.
    if name in auxiliary and not (role and name in ds.dims):
        role = "area" if bookkeeping.is_area(name, variable) else "other"
        kind, reason = auxiliary[name]
    elif not role and (found := bookkeeping.bookkeeping(name, variable)):
        role, (kind, reason) = "other", found
    elif not role:
        numeric = variable.dtype.kind in "iuf"
        role = "field" if numeric and not is_coordinate else "other"
        reason = f"it holds {variable.dtype} values on {variable.dims}"
        kind = "" if numeric else _NOT_NUMBERS.get(variable.dtype.kind, TEXT)
    units, area = conventions.units_of(name, variable), bookkeeping.named_area(variable)
    found_as = role, reason, kind, labelled
    return Entry(name, variable, variable.dims, is_coordinate, *found_as, units, area)

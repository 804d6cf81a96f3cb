"""Read the meshes of the UGRID conventions, which CF includes since version 1.11.

A *topology* is a dummy variable whose attributes name the parts of a mesh: its nodes'
coordinates, and *connectivities*, which list the nodes of each face or edge. Data lie at
one *location*: on the nodes, the edges or the faces.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute, named_in
from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions
from xsbss._geometry.metric import GreatCircle
from xsbss._typing import Floats

_LOCATIONS = "node", "edge", "face"


@dataclass(frozen=True, eq=False)
class Mesh:
    """One mesh of a Dataset."""

    ds: xr.Dataset
    #: The name of the topology.
    name: Hashable

    @property
    def pointers(self) -> dict[str, list[str]]:
        """The variables that each attribute of the topology names, if all are present."""
        topology = self.ds.variables[self.name]
        keys = (str(x) for x in topology.attrs | topology.encoding)
        named = {x: named_in(topology, x) for x in keys if is_mesh_pointer(x)}
        return {k: x for k, x in named.items() if x and {*x} <= {*self.ds.variables}}

    @property
    def parts(self) -> list[Hashable]:
        """The names of the topology and of all the variables that it names."""
        return [self.name, *(x for names in self.pointers.values() for x in names)]

    @property
    def dims(self) -> dict[str, Hashable]:
        """The dimension of each location that the mesh defines."""
        found: dict[str, Hashable] = {}
        for location in _LOCATIONS:
            keys = f"{location}_coordinates", f"{location}_node_connectivity"
            if names := [x for key in keys for x in self.pointers.get(key, [])]:
                stated = attribute(
                    self.ds.variables[self.name], f"{location}_dimension"
                )
                along = self.ds.variables[names[0]].dims
                found[location] = stated if stated in along else along[0]
        return found

    def centres(self, location: str) -> dict[Hashable, xr.Variable]:
        """Return the mean of each face's or edge's nodes, as a pair of coordinates."""
        dim, names = self.dims[location], self.pointers["node_coordinates"][:2]
        (table,) = self.pointers[f"{location}_node_connectivity"]
        nodes = Inventory(self.ds[names].reset_coords(), DataOptions())
        if nodes[names[0]].role in ("lat", "y"):
            names = names[::-1]
        x, y = (nodes[name] for name in names)
        on_globe, scale = x.role == "lon", 180 / np.pi if x.units.radians else 1
        places = [scale * z.variable.values.astype(float) for z in (x, y)]
        # Average 3-D vectors, for which the seam and the poles are not special.
        vectors = GreatCircle().embed(places) if on_globe else np.stack(places, axis=-1)
        connectivity = self.ds.variables[table].transpose(dim, ...)
        means = np.nanmean(at_nodes(vectors, connectivity), axis=1)
        found = [*GreatCircle().located(means)] if on_globe else [*means.T]
        if on_globe and places[0].max() > 180:
            found[0] %= 360
        centres: dict[Hashable, xr.Variable] = {}
        for axis, node, values in zip("XY", (x, y), found, strict=True):
            attrs = {
                k: v
                for k in ("standard_name", "units")
                if (v := attribute(node.variable, k))
            }
            label = node.role if on_globe else axis.lower()
            attrs |= {} if on_globe else {"axis": axis}
            attrs["long_name"] = f"{label} of the {location}'s centre"
            centres[f"{location}_{label}"] = xr.Variable([dim], values / scale, attrs)
        return centres


def is_mesh_pointer(key: str) -> bool:
    """Whether an attribute of a topology names other variables."""
    return key.endswith(("_coordinates", "_connectivity"))


def meshes_of(ds: xr.Dataset) -> Iterator[Mesh]:
    """Yield the meshes of a Dataset whose nodes have coordinates."""
    for name, variable in ds.variables.items():
        if attribute(variable, "cf_role") == "mesh_topology":
            if "node_coordinates" in (mesh := Mesh(ds, name)).pointers:
                yield mesh


def at_nodes(values: Floats, connectivity: xr.Variable, start: int = 0) -> Floats:
    """Look up ``(node, ...)`` values for a table ``(cell, corner)`` of node numbers.

    The result is ``(cell, corner, ...)``, and NaN where a cell has fewer corners.
    Numbers count from the table's ``start_index``, or else from ``start``.
    """
    numbers = connectivity.values.astype(float)
    numbers -= int(connectivity.attrs.get("start_index", start))
    known = (numbers >= 0) & (numbers < len(values))
    found = values[np.where(known, numbers, 0).astype(int)].astype(float)
    found[~known] = np.nan
    return np.asarray(found)


def with_centres(ds: xr.Dataset) -> xr.Dataset:
    """Add the centres of a mesh's faces or edges, if fields lie there and have none."""
    for mesh in meshes_of(ds):
        inventory = Inventory(ds, DataOptions())
        used = {dim for x in inventory.fields for dim in x.dims}
        for location, dim in mesh.dims.items():
            if f"{location}_node_connectivity" not in mesh.pointers or dim not in used:
                continue
            plane = len(mesh.pointers["node_coordinates"]) > 1
            if plane and not inventory.is_located((dim,)):
                centres = mesh.centres(location)
                if not centres.keys() & ds.variables.keys():
                    ds = ds.assign_coords(centres)
    return ds

"""Lay out results as CF Datasets, with the bounds, grid mapping and mesh of their input."""

import re
from collections.abc import Hashable, Sequence

import xarray as xr

import xsbss
from xsbss._cf.attributes import attribute, holds_dates, named_in
from xsbss._cf.inventory import Inventory
from xsbss._cf.labels import ON_GLOBE, self_contained
from xsbss._cf.options import DataOptions
from xsbss._cf.space.locations import MOST_LATITUDE, MOST_LONGITUDE
from xsbss._cf.tidy import tidied
from xsbss._cf.time.timestamps import bounds_name, shifts_name
from xsbss._cf.ugrid import Mesh, is_mesh_pointer, meshes_of
from xsbss._modes import storage
from xsbss._modes.result import ModesResult
from xsbss._prediction.result import Prediction
from xsbss._results.labels import as_written

_CF = "CF-1.11"


def latent_dataset(
    latent: xr.DataArray,
    source: xr.Dataset,
    history: str,
    *,
    split: bool,
    time: Hashable | None,
) -> xr.Dataset:
    """Return the latent fields of the data ``source`` as a CF Dataset.

    With ``split``, each component is a variable whose first dimension is time. ``time``
    is the fit's name for that dimension.
    """
    ds = latent.assign_attrs(units="1").to_dataset().copy()
    ds["component"].attrs["long_name"] = "component, strongest first"
    if split:
        ds = _split(_without_shifts(ds, source), time)
    return _as_cf(ds, [tidied(source)], "Latent fields", _added_to(source, history))


def _split(ds: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """Turn ``latent(component, ...)`` into ``latent_1(time, ...)`` and so on."""
    latent, inventory = ds.variables["latent"], Inventory(ds, DataOptions())
    timed = [d for d in latent.dims if inventory.role_of_dimension(d) == "time"]
    latent = latent.transpose(*([time] if time in latent.dims else timed), ...)
    fields = {}
    for i, number in enumerate(ds["component"].values):
        fields[f"latent_{number}"] = field = latent.isel(component=i).copy(deep=False)
        field.attrs["long_name"] = f"{latent.attrs['long_name']} {number}"
    return ds.drop_dims("component").assign(fields)


def modes_dataset(result: ModesResult, source: xr.Dataset, history: str) -> xr.Dataset:
    """Return the modes of the data ``source`` as a CF Dataset, which can also be loaded.

    cdo takes no dimension of modes beside levels, so each mode has variables of its own:
    ``latent_1``, ``sst_pattern_1``, ``sst_correlation_1`` and so on.
    """
    latent = result.latent().assign_attrs(units="1").to_dataset()
    series = _split(_without_shifts(latent, source), result.fit.record.time)
    ds = series.drop_vars(list(series))
    fields = dict(series.data_vars.variables)
    for kind, called in ("patterns", "pattern"), ("correlation", "correlation"):
        maps = result.maps(kind)
        ds = ds.assign_coords(maps.drop_dims("component").coords)
        for name, variable in maps.data_vars.variables.items():
            for number, one in enumerate(variable, 1):
                fields[f"{name}_{called}_{number}"] = one
    ds = _as_cf(
        ds.assign(fields), [tidied(source)], "Modes", _added_to(source, history)
    )
    # Only the embedded variables are needed for loading, and cdo is told to pass over them.
    stored = storage.to_dataset(result).drop_dims("component")
    stored = stored.drop_vars(list(stored.coords))
    hidden = {name: x.assign_attrs(cdi="ignore") for name, x in stored.items()}
    return ds.merge(hidden, compat="equals").assign_attrs(stored.attrs | ds.attrs)


def _without_shifts(ds: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Drop ``time_to_middle``, at which cdo warns, if the file will get the time bounds."""
    bounded = [
        x for x in source.variables if bounds_name(source, x) in source.variables
    ]
    return ds.drop_vars([*map(shifts_name, bounded)], errors="ignore")


def prediction_dataset(
    prediction: Prediction,
    data: xr.Dataset,
    at: xr.Dataset | None,
    title: str,
    history: str,
) -> xr.Dataset:
    """Return a prediction from ``data`` as a CF Dataset; ``at`` is None for filled gaps.

    Each variable names its standard error in ``ancillary_variables`` (CF section 3.4).
    """
    ds = prediction.mean.copy()
    for name, error in prediction.std.data_vars.variables.items():
        other = f"{name}_standard_error"
        while other in ds.variables:
            other += "_"
        ds[other], ds[name].attrs["ancillary_variables"] = error, other
    sources = [tidied(data)]
    if at is not None:  # The data still describe whatever ``at`` does not replace.
        kept = sources[0].drop_dims(list(at.dims), errors="ignore")
        sources = [tidied(at), kept.drop_vars(list(at.variables), errors="ignore")]
    return _as_cf(ds, sources, title, _added_to(data, history))


def _added_to(source: xr.Dataset, history: str) -> str:
    """Put a line of history before that of the input."""
    return f"{history}\n{source.attrs.get('history', '')}".strip()


def _as_cf(
    ds: xr.Dataset, sources: Sequence[xr.Dataset], title: str, history: str
) -> xr.Dataset:
    """Add CF's grid mapping, bounds, mesh and global attributes to a Dataset of results.

    ``sources`` are the Datasets from which the results took their coordinates.
    """
    fields = list(ds.data_vars)
    for name in fields:
        if mapping := attribute(variable := ds.variables[name], "grid_mapping"):
            variable.encoding.pop("grid_mapping", None)
            variable.attrs["grid_mapping"] = mapping
            ds = ds.reset_coords(
                [x for x in named_in(variable, "grid_mapping") if x in ds.coords]
            )
    ds.attrs = {
        "Conventions": _CF,
        "title": title,
        "source": f"xsbss {xsbss.__version__}",
        "history": history,
    }
    ds.attrs |= _feature_type(ds, sources[0])
    _describe_coordinates(ds)
    for source in sources:
        _add_bounds(ds, source)
    for name, variable in ds.variables.items():
        if name not in fields:
            variable.load().encoding = _encoding(variable)
    for times in filter(holds_dates, ds.variables.values()):
        # xarray gives ordinary bounds the units of their times, but not these.
        if "climatology" in times.attrs:
            times.encoding["dtype"] = "float64"
            ds.variables[times.attrs["climatology"]].encoding = dict(times.encoding)
    for mesh in (x for source in sources for x in meshes_of(source)):
        ds = _with_mesh(ds, fields, mesh)
    # Without this, xarray would list the scalar coordinates on the bounds too.
    for name in set(ds.data_vars).difference(fields):
        ds.variables[name].encoding["coordinates"] = None
    return ds


def _describe_coordinates(ds: xr.Dataset) -> None:
    """Name in place, as CF asks, the coordinates that the input left without names."""
    inventory = Inventory(ds, DataOptions())
    roles = list(inventory.roles.values())
    mapped = any("grid_mapping" in x.attrs for x in ds.variables.values())
    geographic = any(map(inventory.is_geographic, ds.data_vars))
    for name, variable in ds.coords.variables.items():
        entry, attrs = inventory[name], variable.attrs
        attrs.pop("actual_range", None)  # It need not hold for a selection.
        # Identifiers, and times that xarray cannot decode, are written as they were.
        undecoded = " since " in entry.units.text and not holds_dates(variable)
        if undecoded or "cf_role" in attrs:
            continue
        role = entry.role if roles.count(entry.role) == 1 else ""
        role = {"x": "lon", "y": "lat"}.get(role, role) if geographic else role
        own: dict[str, str] = {}
        if role in ON_GLOBE and not entry.units.radians:
            most = MOST_LONGITUDE if role == "lon" else MOST_LATITUDE
            own = {} if (abs(variable) > most).any() else ON_GLOBE[role]
        elif role in ("x", "y") and mapped:
            own = {"standard_name": f"projection_{role}_coordinate"}
            own |= {"units": "m"} if any(map(_is_in_metres, ds.values())) else {}
        elif role == "time" and holds_dates(variable):
            own = {"standard_name": "time"}
        variable.attrs = attrs | {k: v for k, v in own.items() if k not in attrs}
        if "standard_name" not in variable.attrs:
            variable.attrs.setdefault("long_name", str(name))


def _is_in_metres(mapping: xr.DataArray) -> bool:
    """Whether the last unit in a grid mapping's WKT, which is that of x and y, is the metre."""
    units = re.findall(r'UNIT\["([^"]*)"', str(mapping.attrs.get("crs_wkt", "")))
    return units[-1:] == ["metre"]


def _add_bounds(ds: xr.Dataset, source: xr.Dataset) -> None:
    """Give the coordinates of ``ds``, in place, the bounds that they have in ``source``."""
    for name in set(ds.coords) & set(source.variables):
        for pointer in "bounds", "climatology":
            bounds = attribute(source.variables[name], pointer)
            if bounds not in source.variables or source[name].sizes != ds[name].sizes:
                continue
            if set(source[bounds].dims) > set(ds[name].dims):
                found = as_written(bounds, source[bounds].variable)
                # Bounds have one more dimension than their coordinate (section 7.1), but
                # a concatenation may have copied them along time.
                own = ds[name].dims
                *copies, _ = (dim for dim in found.dims if dim not in own)
                found = found.isel(dict.fromkeys(copies, 0)).transpose(*own, ...)
                ds[name].attrs[pointer] = bounds
                ds[bounds] = self_contained(found, ())


def _with_mesh(ds: xr.Dataset, fields: Sequence[Hashable], mesh: Mesh) -> xr.Dataset:
    """Add a UGRID mesh and name it in the ``fields``, if they lie on one of its locations."""
    sizes = ds[fields[0]].sizes
    lying = [x for x, dim in mesh.dims.items() if sizes.get(dim) == mesh.ds.sizes[dim]]
    if not lying:
        return ds
    ds = ds.drop_vars([mesh.name], errors="ignore")
    tables = [
        x for key, names in mesh.pointers.items() if "connect" in key for x in names
    ]
    for name in mesh.parts:
        if name not in ds.variables or name in tables:
            part = self_contained(mesh.ds.variables[name].compute(), mesh.parts)
            # A table with a fill value was decoded as floats, but must hold integers.
            kept = ("dtype", "_FillValue") * (name in tables)
            stored = {k: v for k, v in part.encoding.items() if k in kept}
            part.encoding = _encoding(part) | stored
            ds[name] = part
    topology = ds.variables[mesh.name].attrs
    for key, value in list(topology.items()):
        named = key in ("node_dimension", "edge_dimension", "face_dimension")
        if is_mesh_pointer(str(key)) or (named and value not in ds.dims):
            del topology[key]
    topology.update({key: " ".join(names) for key, names in mesh.pointers.items()})
    for name in fields:
        ds.variables[name].attrs.update(mesh=mesh.name, location=lying[0])
    return ds.assign_attrs(Conventions=f"{_CF} UGRID-1.0")


def _feature_type(ds: xr.Dataset, source: xr.Dataset) -> dict[str, str]:
    """Return the ``featureType`` attribute for ``ds``, if any, and mend its ``cf_role``.

    CF wants the two together. So ``ds`` is changed in place: it gets the source's
    ``cf_role`` variables, or loses those attributes if its type is "point" or absent.
    """
    roles = [x for x in ds.variables.values() if "cf_role" in x.attrs]
    kind = str(source.attrs.get("featureType", ""))
    if kind.lower() in ("", "point"):
        for variable in roles:
            del variable.attrs["cf_role"]
        return {"featureType": kind} if kind else {}
    for name, variable in source.variables.items():
        if "cf_role" in variable.attrs and set(variable.dims) <= set(ds.dims):
            ds.coords[name] = xr.Variable(
                variable.dims, variable.values, variable.attrs
            )
    return {"featureType": kind}


def _encoding(coordinate: xr.Variable) -> dict[str, object]:
    """Return a coordinate's encoding for the output file.

    It keeps how dates were stored, but not the input's chunks and compression.
    """
    kept = ("units", "calendar", "dtype") if holds_dates(coordinate) else ()
    encoding = {key: value for key, value in coordinate.encoding.items() if key in kept}
    return encoding if coordinate.isnull().any() else encoding | {"_FillValue": None}

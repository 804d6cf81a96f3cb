"""The variables as a flat list, with any stacked dimensions folded in, and back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.variables import require
from xsbss._checks import quoted, warn
from xsbss._kernels.temporal import format_duration

#: The name given to the one variable of a DataArray that has none.
UNNAMED = "data"

#: The matrices grow as p², and the rotations' cost as p⁴.
MOST_VARIABLES = 500

#: A variable on disk that is larger than this is read in chunks, not whole: at 512 MB,
#: a handful of them would fill a laptop.
_LARGEST_LOAD = 2**29

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")

# Readers mask by these, and a part of the data need not respect them.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


@dataclass(frozen=True, eq=False)
class Original:
    """What is needed to rebuild one of the data's variables."""

    name: Hashable
    dims: tuple[Hashable, ...]
    attrs: Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Features:
    """One feature for each variable, or for each of its stacked levels."""

    originals: tuple[Original, ...]
    #: The labels along each stacked dimension.
    levels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(
        cls, ds: xr.Dataset, names: Sequence[Hashable], stack: Sequence[Hashable]
    ) -> Features:
        """List the features of some variables, and refuse too few or too many."""
        originals = []
        for name in names:
            own = ds.variables[name]
            attrs = {k: v for k, v in own.attrs.items() if k not in _PACKING + _RANGES}
            originals.append(Original(name, own.dims, attrs))
        for dim in stack:
            if (index := ds.get_index(dim)).nlevels > 1:
                raise ValueError(
                    f"{dim!r} is itself a stack. Undo it with ds.unstack({dim!r}), and "
                    f"pass stack={list(index.names)!r}."
                )
        levels = {d: xr.Variable([d], ds[d].values, ds[d].attrs) for d in stack}
        features = cls(tuple(originals), levels)
        if len(features) < 2:
            raise ValueError(
                f"Separation needs at least two variables on the same dimensions, but "
                f"there is only {names[0]!r}. Merge in more, name them with "
                "variables=, or fold a dimension into the variables with stack=."
            )
        if len(features) > MOST_VARIABLES:
            raise ValueError(
                f"There are {len(features)} variables, and the limit is "
                f"{MOST_VARIABLES}. Select fewer, with variables= or along stack=."
            )
        if len(set(features.labels)) < len(features):
            twice = {x for x in features.labels if features.labels.count(x) > 1}
            raise ValueError(
                f"Several variables would be labelled {quoted(twice)}. Rename them, or "
                "drop the repeats along the stacked dimension."
            )
        return features

    def __len__(self) -> int:
        return sum(math.prod(self._stacked(o).values()) for o in self.originals)

    def _stacked(self, original: Original) -> dict[Hashable, int]:
        return {d: level.size for d, level in self.levels.items() if d in original.dims}

    @cached_property
    def _entries(self) -> list[tuple[Hashable, dict[Hashable, int]]]:
        return [
            (original.name, dict(zip(sizes, at, strict=True)))
            for original in self.originals
            for sizes in [self._stacked(original)]
            for at in np.ndindex(*sizes.values())
        ]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A plain string for each feature, such as ``"u_500"``."""
        nameless = [original.name for original in self.originals] == [UNNAMED]
        labels = []
        for name, at in self._entries:
            levels = [_text(self.levels[dim].values[i]) for dim, i in at.items()]
            labels.append("_".join(levels if nameless else [str(name), *levels]))
        return tuple(labels)

    @property
    def units(self) -> list[str]:
        """The units of each feature, or ""."""
        units = {o.name: str(o.attrs.get("units", "")) for o in self.originals}
        return [units[name] for name, _ in self._entries]

    def coords(self) -> dict[Hashable, xr.Variable]:
        """Return the coordinates along the dimension ``variable``."""
        coords: dict[Hashable, xr.Variable] = {}
        if self.levels:
            coords["name"] = xr.Variable("variable", [str(n) for n, _ in self._entries])
        for dim, level in self.levels.items():
            index = np.array([at.get(dim, -1) for _, at in self._entries])
            side = xr.Variable("variable", level.values[index], level.attrs)
            if (index < 0).any():
                has = xr.Variable("variable", index >= 0)
                is_text = side.dtype.kind in "OUS"
                side = side.where(has, "") if is_text else side.where(has)
            coords[dim] = side
        return coords | {"variable": xr.Variable("variable", np.array(self.labels))}

    def split(self, ds: xr.Dataset) -> list[xr.Variable]:
        """Return each feature of a Dataset, decoded, with its dimensions in one order."""
        names = tuple(original.name for original in self.originals)
        require(ds.variables, names, "the model")
        found = {dim: self._find_levels(ds, dim) for dim in self.levels}
        whole = {name: _decoded(name, ds.variables[name]) for name in names}
        features = []
        for name, at in self._entries:
            if absent := [dim for dim in at if dim not in whole[name].dims]:
                raise ValueError(f"{name!r} lacks the stacked dimension {absent[0]!r}.")
            features.append(whole[name].isel({d: found[d][i] for d, i in at.items()}))
            if set(features[-1].dims) != set(features[0].dims):
                raise ValueError(
                    f"{name!r} has dimensions {features[-1].dims}, but {names[0]!r} has "
                    f"{features[0].dims}. Give all variables the same ones."
                )
        return [feature.transpose(*features[0].dims) for feature in features]

    def _find_levels(self, ds: xr.Dataset, dim: Hashable) -> list[int]:
        have = ds[dim].values.tolist() if dim in ds.dims else []
        wanted = self.levels[dim].values.tolist()
        if missing := [level for level in wanted if level not in have]:
            raise ValueError(
                f"The model needs {quoted(missing)} along the dimension {dim!r}, which "
                "the data lack."
            )
        return [have.index(level) for level in wanted]

    def assemble(
        self, features: Sequence[xr.Variable], coords: Mapping[Any, Any]
    ) -> xr.Dataset:
        """Undo :meth:`split`."""
        remaining = iter(features)

        def stacked(sizes: list[tuple[Hashable, int]]) -> xr.Variable:
            if not sizes:
                return next(remaining)
            (dim, size), *inner = sizes
            parts = [stacked(inner) for _ in range(size)]
            whole: xr.Variable = xr.Variable.concat(parts, dim)
            return whole

        variables = {}
        for original in self.originals:
            whole = stacked(list(self._stacked(original).items()))
            # Dimensions that the original lacked stay where they are.
            known = (dim for dim in original.dims if dim in whole.dims)
            order = [next(known) if d in original.dims else d for d in whole.dims]
            whole = whole.transpose(*order)
            variables[original.name] = (whole.dims, whole.data, dict(original.attrs))
        return xr.Dataset(variables, {**coords, **self.levels})


def _text(level: object) -> str:
    match level:
        case bytes():
            return level.decode()
        case np.floating():
            return str(level).removesuffix(".0")
        case np.datetime64():
            return str(np.datetime_as_string(level, unit="auto"))
        case np.timedelta64():
            return format_duration(float(level / np.timedelta64(1, "s")))
    return str(level)


def _decoded(name: Hashable, variable: xr.Variable) -> xr.Variable:
    variable = variable.to_base_variable()
    if variable.chunks is None and variable.nbytes > _LARGEST_LOAD:
        if not getattr(variable, "_in_memory", True):
            variable = variable.chunk(dict.fromkeys(variable.dims, "auto"))
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    if all(
        isinstance(v, float | np.floating) and np.isnan(v) for v in packing.values()
    ):
        return variable
    told = ", ".join(f"{key}={value}" for key, value in packing.items())
    warn(f"{name!r} was not decoded when it was read, so {told} is applied now.")
    bare = xr.Dataset({"values": xr.Variable(variable.dims, variable.data, packing)})
    return xr.decode_cf(bare).variables["values"]

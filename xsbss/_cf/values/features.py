"""Flatten the variables into a list of features, and assemble them again.

A feature is one column of the problem: a variable, or one level of a variable under
``stack=``.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xsbss._caching import cached_property
from xsbss._cf.attributes import attribute
from xsbss._cf.labels import self_contained, without_storage
from xsbss._cf.values.decoding import Trust, masked, trust_in_range, unpacked
from xsbss._cf.values.leaving_out import leaving_out
from xsbss._cf.values.text_columns import of_fixed_width
from xsbss._cf.values.units import require_same_units
from xsbss._cf.values.variables import require
from xsbss._checks import quoted
from xsbss._kernels.temporal import format_duration
from xsbss._messages import Message

#: The name given to the one variable of a DataArray that has none.
UNNAMED = "data"

#: The limit on the number p of features. The matrices grow as p², and the cost of the
#: rotations as p⁴.
MOST_VARIABLES = 500


@dataclass(frozen=True, eq=False)
class Original:
    """The metadata needed to rebuild one of the data's variables from its features."""

    name: Hashable
    dims: tuple[Hashable, ...]
    attrs: Mapping[Any, Any]
    #: When to apply the variable's valid range, as judged from the data that were
    #: fitted.
    trust: Trust = "known"


@dataclass(frozen=True, eq=False)
class Features:
    """The list of features: one for each variable, or for each of its stacked levels."""

    originals: tuple[Original, ...]
    #: The labels along each stacked dimension.
    levels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(
        cls, ds: xr.Dataset, names: Sequence[Hashable], stack: Sequence[Hashable]
    ) -> Self:
        """List the features of the named variables, and refuse too many."""
        originals = [
            Original(name, own.dims, without_storage(name, own))
            for name in names
            for own in [ds.variables[name]]
        ]
        for dim in stack:
            if (index := ds.get_index(dim)).nlevels > 1:
                raise ValueError(
                    Message(
                        "{dim!r} is itself a stack. Undo it with "
                        "{ds}.unstack({dim!r}), and pass {stack=stack}.",
                        dim=dim,
                        stack=list(index.names),
                    )
                )
        levels = {dim: _level_labels(ds, dim) for dim in stack}
        features = cls(tuple(originals), levels)
        if len(features) > MOST_VARIABLES:
            raise ValueError(
                Message(
                    "There are {count} variables, and the limit is {most}. Select "
                    "fewer, with {variables=} or along {stack=}.",
                    count=len(features),
                    most=MOST_VARIABLES,
                )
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
        """Return the sizes of the stacked dimensions that a variable has."""
        return {d: level.size for d, level in self.levels.items() if d in original.dims}

    @cached_property
    def _entries(self) -> list[tuple[Hashable, dict[Hashable, int]]]:
        """Each feature's variable name, and its index along each stacked dimension."""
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
            levels = [label_text(self.levels[dim].values[i]) for dim, i in at.items()]
            labels.append("_".join(levels if nameless else [str(name), *levels]))
        return tuple(labels)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The name of each feature's variable."""
        return tuple(name for name, _ in self._entries)

    def leaving_out(self, unwanted: Collection[int]) -> str:
        """Say in a sentence how to fit without the features at the given indices."""
        return leaving_out(self._entries, self.levels, unwanted)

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
            coords[dim] = self_contained(side, ())
        return coords | {"variable": xr.Variable("variable", np.array(self.labels))}

    def read(self, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Return the features' variables from a Dataset, unpacked but not yet masked.

        Raises if the Dataset lacks a variable or a level, or has other units.
        """
        names = tuple(original.name for original in self.originals)
        require(ds.variables, names, "the model")
        for original in self.originals:
            ours = str(original.attrs.get("units", "")).strip()
            if ours and (theirs := attribute(ds.variables[original.name], "units")):
                require_same_units(
                    original.name, (theirs, "these data"), (ours, "the model")
                )
        for dim in self.levels:
            self._find_levels(ds, dim)
        return unpacked({name: ds.variables[name] for name in names})

    def with_ranges_judged(self, whole: Mapping[Hashable, xr.Variable]) -> Self:
        """Return a copy that records whether to trust each variable's valid range.

        ``whole`` is the result of :meth:`read`.
        """
        judged = (
            replace(x, trust=trust_in_range(x.name, whole[x.name]))
            for x in self.originals
        )
        return replace(self, originals=tuple(judged))

    def split(
        self, ds: xr.Dataset, whole: Mapping[Hashable, xr.Variable] | None = None
    ) -> list[xr.Variable]:
        """Return one variable for each feature of a Dataset, with NaN for missing data.

        ``whole`` is the result of :meth:`read`, if the caller already has it.
        """
        whole = whole or self.read(ds)
        valid = {x.name: masked(x.name, whole[x.name], x.trust) for x in self.originals}
        return self.flatten(ds, valid)

    def flatten(
        self, ds: xr.Dataset, whole: Mapping[Hashable, xr.Variable]
    ) -> list[xr.Variable]:
        """Split the ``whole`` variables into features, without masking any values.

        All features get the first one's order of dimensions. ``ds`` supplies the labels
        of the levels.
        """
        first = self.originals[0].name
        found = {dim: self._find_levels(ds, dim) for dim in self.levels}
        features = []
        for name, at in self._entries:
            if absent := [dim for dim in at if dim not in whole[name].dims]:
                raise ValueError(f"{name!r} lacks the stacked dimension {absent[0]!r}.")
            features.append(whole[name].isel({d: found[d][i] for d, i in at.items()}))
            if set(features[-1].dims) != set(features[0].dims):
                raise ValueError(
                    f"{name!r} has dimensions {features[-1].dims}, but {first!r} has "
                    f"{features[0].dims}. Give all variables the same ones."
                )
        return [feature.transpose(*features[0].dims) for feature in features]

    def _find_levels(self, ds: xr.Dataset, dim: Hashable) -> list[int]:
        """Return the index in ``ds`` of each of the features' levels along ``dim``."""
        have = _level_labels(ds, dim).values.tolist() if dim in ds.dims else []
        wanted = self.levels[dim].values.tolist()
        if missing := [level for level in wanted if level not in have]:
            raise ValueError(
                f"The model needs {quoted(missing)} along the dimension {dim!r}, which "
                "the data lack."
            )
        return [have.index(level) for level in wanted]

    def assemble(
        self, features: Sequence[xr.Variable], coords: Mapping[Any, xr.Variable]
    ) -> xr.Dataset:
        """Undo :meth:`split`: rebuild a Dataset from one variable for each feature."""
        remaining = iter(features)

        def stacked(sizes: list[tuple[Hashable, int]]) -> xr.Variable:
            if not sizes:
                return next(remaining)
            (dim, size), *inner = sizes
            parts = [stacked(inner) for _ in range(size)]
            whole: xr.Variable = xr.Variable.concat(parts, dim)
            return whole

        variables, coords = {}, {**coords, **self.levels}
        for original in self.originals:
            whole = stacked(list(self._stacked(original).items()))
            # Dimensions that the original lacked stay where they are.
            known = (dim for dim in original.dims if dim in whole.dims)
            order = [next(known) if d in original.dims else d for d in whole.dims]
            whole = whole.transpose(*order)
            variables[original.name] = xr.Variable(
                whole.dims, whole.data, original.attrs
            )
        present = {*variables, *coords}
        return xr.Dataset(
            *(
                {n: self_contained(x, present) for n, x in part.items()}
                for part in (variables, coords)
            )
        )


def label_text(level: object) -> str:
    """Write a coordinate's value briefly and exactly, such as 500.0 as "500"."""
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


def _level_labels(ds: xr.Dataset, dim: Hashable) -> xr.Variable:
    """Return a dimension's coordinate, or 0, 1, 2, ... if it has no one-dimensional one."""
    if ds[dim].dims != (dim,):
        return xr.Variable([dim], np.arange(ds.sizes[dim]))
    values = of_fixed_width(ds[dim].values)
    return xr.Variable([dim], values, without_storage(dim, ds[dim].variable))

"""Warnings that a variable or a coordinate may not be what the fit took it for.

None of them changes a result. Each names the argument or the step that settles it.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.bookkeeping import has_units
from xsbss._cf.field import Field
from xsbss._cf.options import DataOptions
from xsbss._cf.space.vertical import using_vertical
from xsbss._cf.values.directions import full_turn
from xsbss._checks import quoted, some_of
from xsbss._engine.probes.audit import Spread
from xsbss._engine.probes.values import SampledValues
from xsbss._geometry.axis import TIME
from xsbss._messages import Message
from xsbss._typing import Floats

#: A variable is a function of position if a quadratic leaves less than this share of its
#: standard deviation. That allows for a projection's curvature and for printed values.
_POSITIONAL = 0.01
#: The fewest sites that can show it: over twice the quadratic's six terms.
_LEAST_SITES = 15

#: Whole numbers may be class codes if they take at most this many values, and each
#: occurs ``_REPEATS`` times on average.
_MOST_CLASSES, _REPEATS = 10, 8


def doubts(
    field: Field, options: DataOptions, spreads: Sequence[Spread], sample: SampledValues
) -> Iterator[str]:
    """Yield the warnings, given each feature's range and a fixed sample of the values."""
    yield from _one_position(field, options)
    yield from _no_position(field, sample)
    yield from _ignored_vertical(field, options)
    yield from _directions(field, spreads)
    # A table's columns have no attributes to say what they are, so their values must.
    if options.variables is None and field.geometry.kind in ("sites", "observations"):
        yield from _second_position(field, sample)
        yield from _class_codes(field, sample)


def _one_position(field: Field, options: DataOptions) -> Iterator[str]:
    """Yield a warning if several sites have the same position, and no others."""
    geometry, names = field.geometry, field.layout.locations
    if options.coords is None and names and geometry.kind == "sites":
        if geometry.shape[0] > 1 and not np.ptp(geometry.points, axis=1).any():
            yield Message(
                "{listed} are the same at every site, so they say nothing of who "
                "neighbours whom. Merge in the true positions, or pass {coords=names} "
                "if the sites do share one place.",
                listed=quoted(names),
                names=names,
            )


def _no_position(field: Field, sample: SampledValues) -> Iterator[str]:
    """Yield a warning if cells without a position hold data. Empty land needs none."""
    geometry = field.geometry
    cells = tuple(sample.at[TIME + 1 :, np.isfinite(sample.values).all(axis=0)])
    held = (
        np.broadcast_to(x.values, geometry.shape)[cells] for x in geometry.coordinates
    )
    if not all(np.isfinite(x).all() for x in held):
        yield (
            f"{quoted(field.layout.locations)} are missing at some cells that hold data, "
            "which kernels of distance will leave without neighbours. Mask those cells "
            "if they are land."
        )


def _ignored_vertical(field: Field, options: DataOptions) -> Iterator[str]:
    """Yield a warning if the samples have a depth or a height that distances leave out."""
    if (vertical := field.vertical) is None or _are_stations(field, vertical.variable):
        return
    layout = field.layout
    # A column that has only its name to show could also be a variable, as a tree's height.
    labels = (
        attribute(vertical.variable, x) for x in ("axis", "positive", "standard_name")
    )
    guessed = vertical.role == "field" and not any(labels) and options.variables is None
    if options.coords is not None and not guessed:
        return
    yield Message(
        "{name!r} is taken for a depth or a height, but distances leave it out. Pass "
        "{using} to count it, or {coords=plane}{chosen} to ignore it.{unmix}",
        name=vertical.name,
        using=using_vertical(layout, vertical),
        plane=layout.locations,
        chosen=Message(" and {variables=own}", own=[*layout.variables]) * guessed,
        unmix=Message(
            " If it is a variable, pass {variables=own}.",
            own=[*layout.variables, vertical.name],
        )
        * guessed,
    )


def _are_stations(field: Field, vertical: xr.Variable) -> bool:
    """Whether the sites are fixed stations, each in a place of its own at one height."""
    if field.layout.time is None:
        return False
    vertical = vertical.to_base_variable()
    if field.table is not None:
        vertical = field.table.arrange(vertical)
    others = [dim for dim in vertical.dims if dim not in field.layout.space]
    lowest, highest = (
        extreme.reduce(vertical.values, vertical.get_axis_num(others))
        for extreme in (np.fmin, np.fmax)
    )
    points = field.geometry.points
    counts = {np.unique(x, axis=1).shape[1] for x in (points, [*points, lowest])}
    return len(counts) == 1 and not (lowest < highest).any()


def _directions(field: Field, spreads: Sequence[Spread]) -> Iterator[str]:
    """Yield a warning for the compass directions whose values span over half a turn."""
    turns = {x.name: full_turn(x.name, x.attrs) for x in field.features.originals}
    wide = [
        i
        for i, (name, x) in enumerate(zip(field.features.names, spreads, strict=True))
        if (turn := turns[name]) and x.high - x.low > turn / 2
    ]
    if wide:
        yield Message(
            "The compass directions in {names} are fitted and filled as plain "
            "numbers, for which the mean of 359 and 1 is 180. Replace each by its sine "
            "and cosine, or by a vector's eastward and northward parts. {leaving_out}",
            names=some_of([field.features.labels[i] for i in wide]),
            leaving_out=field.features.leaving_out(wide),
        )


def _second_position(field: Field, sample: SampledValues) -> Iterator[str]:
    """Yield a warning if two of a table's variables are its position in another system."""
    geometry = field.geometry
    if len(field.layout.locations) < 2:
        return
    complete = np.isfinite(sample.values).all(axis=0)
    sites, values = sample.at[TIME + 1, complete], sample.values[:, complete].T
    plane = [x[sites] for x in geometry.points[:2]]
    if len(np.unique(plane[0] + 1j * plane[1])) < _LEAST_SITES:
        return
    terms = _quadratic(*geometry.metric.flatten(plane))
    centred = values - values.mean(axis=0)
    left = centred - terms @ np.linalg.lstsq(terms, centred)[0]
    found = np.flatnonzero(left.std(axis=0) < _POSITIONAL * centred.std(axis=0))
    if len(found) > 1:
        yield Message(
            "{names} follow from {own} alone, as a second pair of coordinates would, "
            "but are unmixed as variables. {leaving_out}",
            names=some_of([field.features.labels[i] for i in found]),
            own=quoted(field.layout.locations[:2]),
            leaving_out=field.features.leaving_out(found.tolist()),
        )


def _quadratic(x: Floats, y: Floats) -> Floats:
    """Return ``(point, 6)``: the terms of a quadratic in standardised coordinates."""
    factors = np.ones_like(x), *((z - z.mean()) / (z.std() or 1) for z in (x, y))
    pairs = itertools.combinations_with_replacement(factors, 2)
    return np.column_stack([a * b for a, b in pairs])


def _class_codes(field: Field, sample: SampledValues) -> Iterator[str]:
    """Yield a warning for variables without units that take only a few whole values."""

    def is_coded(variable: xr.Variable, values: Floats) -> bool:
        values = values[np.isfinite(values)]
        if (values % 1).any() or has_units(variable):
            return False
        # Two classes make an indicator, which is a proper variable.
        count = len(np.unique(values))
        few = 2 < count <= min(_MOST_CLASSES, len(values) / _REPEATS)
        return few and not attribute(variable, "standard_name")

    originals = {x.name: xr.Variable((), 0, x.attrs) for x in field.features.originals}
    rows = zip(field.features.names, sample.values, strict=True)
    coded = [i for i, (name, x) in enumerate(rows) if is_coded(originals[name], x)]
    # If all are alike, they are rather counts or the bands of a coarse image.
    if 0 < len(coded) < len(field.features):
        yield Message(
            "The few whole values of {names} look like class codes, but are unmixed as "
            "quantities. {leaving_out} To keep a quantity, give it units.",
            names=some_of([field.features.labels[i] for i in coded]),
            leaving_out=field.features.leaving_out(coded),
        )

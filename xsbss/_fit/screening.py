"""Errors and warnings about suspect values that the first pass found.

These are undeclared fill values, wild values, constant regions such as unmasked land, and
gaps that cost most of the samples. The messages use the Dataset's own names.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsbss._cf.arrays import as_array
from xsbss._cf.field import Field
from xsbss._cf.values.features import label_text
from xsbss._checks import masking, some_of, warn
from xsbss._engine.probes.audit import DOUBTFUL_FILLS, Spread, fill_value_error
from xsbss._engine.probes.values import SampledValues
from xsbss._engine.probes.wild import find_wild
from xsbss._engine.running.progress import Progress
from xsbss._engine.source import Source
from xsbss._messages import Message
from xsbss._methods.first_pass import USING
from xsbss._typing import Array, Floats

#: How far a suspect value that occurs once must lie from a variable's other values to
#: count as a fill value, in multiples of their range. One that recurs need only lie one
#: range away.
_FAR = 30


def doubtful_fills(field: Field) -> list[Floats]:
    """Return, for each feature, the values that may be undeclared fill values.

    Such a value is suspect only if it is among the feature's extremes.
    """
    return [validity.undeclared(DOUBTFUL_FILLS) for validity in field.validities]


def refuse_undeclared_fills(field: Field, spreads: Sequence[Spread]) -> None:
    """Refuse a suspect extreme that lies far from its feature's other values."""
    for name, validity, spread in zip(
        field.features.names, field.validities, spreads, strict=True
    ):
        for value, count in spread.suspects.items():
            nearest = min(max(float(value), spread.low), spread.high)
            # A value among the others, or within a factor of two of them, may be real.
            gap, zero = abs(float(value) - nearest), validity.packing.offset
            apart = gap > (1 if count > 1 else _FAR) * (spread.high - spread.low) > 0
            if apart and gap > abs(float(value) - zero) / 2:
                raise fill_value_error(name, value)


def screen(
    field: Field, spreads: Sequence[Spread], sample: SampledValues, incomplete: bool
) -> None:
    """Refuse undeclared fill values, and warn of a constant region and of costly gaps.

    ``spreads`` holds each feature's range and suspect extremes, and ``sample`` is a
    fixed sample of the values. No gap is costly if ``incomplete`` samples count.
    """
    refuse_undeclared_fills(field, spreads)
    features = field.features
    costly, share = sample.costly_variables()
    if costly and not incomplete:
        warn(
            Message(
                "The gaps of {names} cost about {share:.0%} of the samples that the "
                "other variables have, since a sample counts only if it is complete. "
                "{leaving_out}{using}",
                using=USING,
                names=some_of([features.labels[i] for i in costly]),
                share=share,
                leaving_out=features.leaving_out(costly),
            )
        )
    if regions := sample.constant_region():
        warn(_constant_region(field, *regions))


def warn_of_wild_values(
    field: Field,
    source: Source,
    spreads: tuple[Spread, ...],
    sample: SampledValues,
    progress: Progress,
    instead: str = "",
) -> None:
    """Warn of a few values far beyond a variable's others, and say where they are.

    ``instead`` is a clause that offers another remedy than masking them.
    """
    features, source = field.features, replace(source, baseline=None)
    searching = progress.of("Finding wild values")
    for fence, found in find_wild(source, spreads, sample.values, searching):
        name, sign = features.names[fence.variable], fence.sign
        places = (f"{sign * x:g} at {_place(field, at)}" for x, at in found.wildest)
        # Under ``stack=``, the limit of one level would not suit the others.
        code = Message(
            ", as with {ds}[{name!r}] = {ds}[{name!r}].where({ds}[{name!r}] {side} "
            "{limit:.6g})",
            name=name,
            side="<" if sign > 0 else ">",
            limit=sign * (found.inside + found.least) / 2,
        ) * (features.names.count(name) == 1)
        warn(
            Message(
                "{label!r} has {count:,} wild value{s}, far {beyond} the {inside:g} that "
                "its others reach: {places}. So few can decide a component. Mask any "
                "that are errors{code}{instead}.",
                label=features.labels[fence.variable],
                count=found.count,
                s="s" * (found.count > 1),
                beyond="above" if sign > 0 else "below",
                inside=sign * found.inside,
                places="; ".join(places)
                + "; and more" * (found.count > len(found.wildest)),
                code=code,
                instead=instead,
            )
        )


def _place(field: Field, at: tuple[int, ...]) -> str:
    """Describe the sample at an index ``(replicate, time, *space)`` by its coordinates."""
    layout, sizes, order = field.layout, field.values[0].sizes, field.order
    replicate, time, *space = at
    members = np.unravel_index(replicate, [sizes[dim] for dim in layout.pool])
    entries = [*map(int, members), *[time] * (layout.time is not None), *space]
    index = {
        dim: int(order[dim][i]) if dim in order else i
        for dim, i in zip(layout.dims, entries, strict=False)
    }
    variables = field.frame.variables
    names = [x for x in (layout.time_variable, *layout.locations) if x is not None]
    covered = {dim for name in names for dim in variables[name].dims}
    # A list of sites has its own labels or numbers, by which to select one.
    listed = () if field.space.grid or field.table else layout.space
    dims = [d for d in index if sizes[d] > 1 and (d not in covered or d in listed)]
    words = []
    for name in dict.fromkeys([*dims, *names]):
        if name in variables:
            value = variables[name].isel(index, missing_dims="ignore").values.flat[0]
            words.append(f"{name} {label_text(value)}")
        else:
            words.append(f"{name} {index[name]}")
    return ", ".join(words)


def _constant_region(field: Field, region: SampledValues, rest: SampledValues) -> str:
    """Return the warning about a constant region, with code that would mask it.

    ``region`` holds the sampled values inside the region, and ``rest`` those outside
    it. The code uses one of the Dataset's own masks if that singles out the region.
    """
    count, constants = region.values.shape[1], region.values[:, 0]
    share = count / (count + rest.values.shape[1])
    value = f"the value {constants[0]:g}" if np.ptp(constants) == 0 else "one value"
    told = (
        f"In about {share:.0%} of the samples every variable holds {value}, as land or "
        "the border of an image may, and they are fitted as data. If they are none, mask "
        "them"
    )
    for name, mask in field.masks.items():
        array = as_array(mask, field.layout, field.values[0].sizes, field.order)
        inside, outside = (_at(array, x) for x in (region, rest))
        if (inside == inside[0]).all() and (outside != inside[0]).mean() > 0.9:
            return Message(
                "{told}, as with {ds}.where({ds}[{name!r}] != {inside:g}).",
                told=told,
                name=name,
                inside=inside[0],
            )
    name, exact = field.features.names[0], field.values[0].dtype.type(constants[0])
    return Message(
        "{told}, as with {masking}.", told=told, masking=masking(name, exact)
    )


def _at(array: Array, sample: SampledValues) -> Array:
    """Read ``(replicate, time, *space)`` at the sample's points; axes of size 1 broadcast."""
    index = tuple(
        x * (size > 1) for x, size in zip(sample.at, array.shape, strict=True)
    )
    return np.asarray(array.vindex[index] if hasattr(array, "vindex") else array[index])

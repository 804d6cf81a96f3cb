"""Word the advice, for error messages, on how to fit without certain features."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import xarray as xr

from xsbss._checks import call
from xsbss._messages import Message, joined

#: A feature, as its variable's name and its index along each stacked dimension.
Feature: TypeAlias = tuple[Hashable, Mapping[Hashable, int]]


class _Choice(NamedTuple):
    """A selection that a user could make: the ``kept`` features.

    It drops whole variables, and the indices ``dropped`` of the stacked dimension
    ``dim``.
    """

    dim: Hashable
    dropped: frozenset[int]
    kept: list[Feature]


def leaving_out(
    features: Sequence[Feature],
    levels: Mapping[Hashable, xr.Variable],
    unwanted: Collection[int],
) -> str:
    """Say in a sentence how to drop the unwanted features and keep the most others.

    ``unwanted`` holds indices into ``features``, and ``levels`` the labels along each
    stacked dimension.
    """
    bad = [features[i] for i in unwanted]
    best = max(_choices(features, bad), key=lambda choice: len(choice.kept))
    if len(best.kept) < 2:
        return "Too few variables would be left without that, so merge in others."
    names, steps = list(dict.fromkeys(name for name, _ in best.kept)), []
    if best.dropped:
        steps.append("fit " + _without(best.dim, levels[best.dim], best.dropped))
    if len(names) < len({name for name, _ in features}):
        steps.append(Message("pass {variables=names}", names=names))
    return "To leave that out, " + joined(" and ", steps) + "."


def _choices(features: Sequence[Feature], bad: list[Feature]) -> Iterator[_Choice]:
    """Yield selections that exclude all the ``bad`` features.

    A user can drop only a whole variable, or a level from all variables at once.
    """
    cuts: list[tuple[Hashable, frozenset[int]]] = [(None, frozenset())]
    for dim in dict.fromkeys(dim for _, at in bad for dim in at):
        own = [
            frozenset(at[dim] for other, at in bad if other == name and dim in at)
            for name in dict.fromkeys(name for name, _ in bad)
        ]
        cuts += [(dim, x) for x in dict.fromkeys([frozenset().union(*own), *own])]
    for dim, dropped in cuts:
        spoilt = {name for name, at in bad if at.get(dim) not in dropped}
        kept = [
            x for x in features if x[0] not in spoilt and x[1].get(dim) not in dropped
        ]
        # stack= needs a variable that still has the dimension.
        if not dropped or any(dim in at for _, at in kept):
            yield _Choice(dim, dropped, kept)


def _without(dim: Hashable, labels: xr.Variable, dropped: frozenset[int]) -> str:
    """Return the code that drops levels: by label, or by index if labels would not do."""
    values = labels.values
    if values.dtype.kind in "iufU" and values.tolist() != list(range(len(values))):
        return call("drop_sel", dim, values[sorted(dropped)].tolist())
    return call("isel", dim, [i for i in range(len(values)) if i not in dropped])

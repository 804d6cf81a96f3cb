"""The arguments that say how to read a Dataset."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import xarray as xr

from xsbss._checks import one_of, one_or_many
from xsbss._messages import Argument, Message

Names: TypeAlias = Hashable | Iterable[Hashable]
Distance: TypeAlias = Literal["great_circle", "euclidean"]
Weights: TypeAlias = Literal["area"] | xr.DataArray


@dataclass(frozen=True, eq=False)
class DataOptions:
    """The data arguments of ``fit``. None means "detect it"."""

    variables: tuple[Hashable, ...] | None = None
    space: tuple[Hashable, ...] | None = None
    time: Hashable | None = None
    coords: tuple[Hashable, ...] | None = None
    distance: str | None = None
    periodic: tuple[Hashable, ...] | None = None
    stack: tuple[Hashable, ...] | None = None
    pool: tuple[Hashable, ...] | None = None

    weights: str | xr.DataArray | None = None

    @classmethod
    def of(
        cls,
        *,
        variables: Names | None = None,
        space: Names | None = None,
        time: Hashable | None = None,
        coords: Names | None = None,
        distance: Distance | None = None,
        periodic: Names | None = None,
        stack: Names | None = None,
        pool: Names | None = None,
        weights: Weights | None = None,
    ) -> Self:
        """Build the options from the user's arguments, where one name may stand for a list."""
        return cls(
            variables=_names("variables", variables),
            space=_names("space", space),
            time=time,
            coords=_names("coords", coords),
            distance=distance,
            periodic=_names("periodic", periodic),
            stack=_names("stack", stack),
            pool=_names("pool", pool),
            weights=weights,
        )

    def __post_init__(self) -> None:
        if self.time is True or isinstance(self.time, tuple | list | xr.DataArray):
            raise TypeError(
                Message(
                    "{time=} takes one name, or False; not {given!r}.", given=self.time
                )
            )
        one_of("distance", self.distance, ("great_circle", "euclidean", None))
        if isinstance(self.weights, str):
            one_of("weights", self.weights, ("area",))
        elif not isinstance(self.weights, xr.DataArray | None):
            raise TypeError(
                Message(
                    "{weights=} takes 'area' or a DataArray on the data's dimensions, "
                    "not {kind}.",
                    kind=type(self.weights).__name__,
                )
            )


def _names(argument: str, value: object) -> tuple[Hashable, ...] | None:
    """Check an argument that takes one name or several, and return the names as a tuple."""
    if value is None:
        return None
    if isinstance(value, bool | set | frozenset):
        raise TypeError(
            Message(
                "{argument} takes a name or a list of names, or () for none; not {value!r}.",
                argument=Argument(argument),
                value=value,
            )
        )
    names = tuple(
        str(item) if isinstance(item, str) else item for item in one_or_many(value)
    )
    if not all(isinstance(name, Hashable) for name in names):
        raise TypeError(
            Message("{argument} takes names, not arrays.", argument=Argument(argument))
        )
    if len(set(names)) < len(names):
        raise ValueError(
            Message(
                "{given} names something twice.", given=Argument(argument, list(names))
            )
        )
    return names

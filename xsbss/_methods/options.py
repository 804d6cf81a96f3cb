"""The arguments of ``fit`` that choose and configure a method, and their checks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from xsbss._checks import one_of, one_or_many, whole_number
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.scatter import SCATTERS
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._methods.robust.separation import SHRINKAGE

ScatterName: TypeAlias = Literal["normalized", "plain", "difference"]
Robust: TypeAlias = Literal["sign", "winsor", "quadratic"]
Incomplete: TypeAlias = Literal["drop", "use"]
Kernels: TypeAlias = Kernel | Iterable[Kernel]

#: The options that a method must list in ``goes_with``, spelled as messages name them.
ROBUST, DIFFERENCE, RANK, BLOCK = (
    Message("{robust=}"),
    Message("{scatter='difference'}"),
    Message("{rank=}"),
    Message("{block=}"),
)
INCOMPLETE = Message("{incomplete='use'}")

#: The options that cannot be combined with each other, whatever the method.
_EXCLUSIVE = ROBUST, DIFFERENCE, INCOMPLETE


@dataclass(frozen=True)
class MethodOptions:
    """The arguments of ``fit`` that say how to separate, apart from the kernels."""

    method: str = "sobi"
    scatter: str = "normalized"
    rank: int | None = None
    robust: str | None = None
    block: BlockSize | None = None
    incomplete: str = "drop"

    def __post_init__(self) -> None:
        one_of("scatter", self.scatter, SCATTERS)
        one_of("robust", self.robust, (*SHRINKAGE, None))
        one_of("incomplete", self.incomplete, get_args(Incomplete))
        if self.rank is not None:
            object.__setattr__(self, "rank", whole_number("rank", self.rank, least=1))
        if isinstance(self.block, Mapping):
            object.__setattr__(self, "block", dict(self.block))
        if len(clash := [x for x in _EXCLUSIVE if x in self.given]) > 1:
            raise ValueError(
                Message(
                    "{first} cannot be combined with {second}. Drop one.",
                    first=clash[0],
                    second=clash[1],
                )
            )

    @property
    def given(self) -> list[str]:
        """The options in use, of those that a method must list in ``goes_with``."""
        values = {ROBUST: self.robust, RANK: self.rank, BLOCK: self.block}
        given: list[str] = [name for name, value in values.items() if value is not None]
        given += [DIFFERENCE] * SCATTERS[self.scatter].differences
        return given + [INCOMPLETE] * self.uses_incomplete

    @property
    def uses_incomplete(self) -> bool:
        """Whether incomplete samples count."""
        return self.incomplete == "use"


def listed_kernels(
    kernels: Kernels, *, may_be_empty: bool = False
) -> tuple[Kernel, ...]:
    """Check ``kernels=``, and return it as a tuple."""
    listed = tuple(one_or_many(kernels))
    if others := [kernel for kernel in listed if not isinstance(kernel, Kernel)]:
        raise TypeError(
            Message(
                "{kernels=} takes kernels such as xsbss.Shift(1) or xsbss.Lag(1), not "
                "{other!r}.",
                other=others[0],
            )
        )
    if twice := [k for i, k in enumerate(listed) if k in listed[:i]]:
        raise ValueError(
            Message("{kernels=} lists {twice!r} twice. Drop one.", twice=twice[0])
        )
    if not listed and not may_be_empty:
        raise ValueError(
            Message("{kernels=} is empty. Leave it out to get the default set.")
        )
    return listed

"""The arguments of ``fit`` that choose and configure a method, and their checks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from xsbss._checks import one_of, one_or_many, whole_number
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.scatter import SCATTERS
from xsbss._kernels.base import Kernel
from xsbss._messages import Message
from xsbss._methods.robust.separation import SHRINKAGE

ScatterName: TypeAlias = Literal["normalized", "plain", "difference"]
Robust: TypeAlias = Literal["sign", "winsor", "quadratic"]
Kernels: TypeAlias = Kernel | Iterable[Kernel]

#: The options that a method must list in ``goes_with``, spelled as messages name them.
ROBUST, DIFFERENCE, RANK, BLOCK = (
    Message("{robust=}"),
    Message("{scatter='difference'}"),
    Message("{rank=}"),
    Message("{block=}"),
)


@dataclass(frozen=True)
class MethodOptions:
    """The arguments of ``fit`` that say how to separate, apart from the kernels."""

    method: str = "sobi"
    scatter: str = "normalized"
    rank: int | None = None
    robust: str | None = None
    block: BlockSize | None = None

    def __post_init__(self) -> None:
        one_of("scatter", self.scatter, SCATTERS)
        one_of("robust", self.robust, (*SHRINKAGE, None))
        if self.rank is not None:
            object.__setattr__(self, "rank", whole_number("rank", self.rank, least=1))
        if isinstance(self.block, Mapping):
            object.__setattr__(self, "block", dict(self.block))
        if {ROBUST, DIFFERENCE} <= set(self.given):
            raise ValueError(
                Message(
                    "{robust} cannot be combined with {difference}. Drop one.",
                    robust=ROBUST,
                    difference=DIFFERENCE,
                )
            )

    @property
    def given(self) -> list[str]:
        """Which of ``ROBUST``, ``RANK``, ``BLOCK`` and ``DIFFERENCE`` are in use."""
        values = {ROBUST: self.robust, RANK: self.rank, BLOCK: self.block}
        given: list[str] = [name for name, value in values.items() if value is not None]
        return given + [DIFFERENCE] * SCATTERS[self.scatter].differences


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

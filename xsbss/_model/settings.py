"""The arguments that choose a method."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from xsbss._checks import one_of, one_or_many, whole_number
from xsbss._kernels.base import Kernel
from xsbss._moments.rulers import BlockSize
from xsbss._moments.scatter import SCATTERS
from xsbss._unmixing.robust import SHRINKAGE

Method: TypeAlias = Literal["sobi", "amuse", "adaptive", "nonstationary"]
ScatterName: TypeAlias = Literal["normalized", "plain", "difference"]
Robust: TypeAlias = Literal["sign", "winsor", "quadratic"]
Kernels: TypeAlias = Kernel | Iterable[Kernel]

METHODS = ("sobi", "amuse", "adaptive", "nonstationary")

_ADAPTIVE, _NONSTATIONARY = "method='adaptive'", "method='nonstationary'"
_DIFFERENCE, _ROBUST, _RANK = "scatter='difference'", "robust=", "rank="

_INCOMPATIBLE = [
    (_ROBUST, _ADAPTIVE),
    (_ROBUST, _NONSTATIONARY),
    (_ROBUST, _DIFFERENCE),
    (_ROBUST, _RANK),
    (_DIFFERENCE, _ADAPTIVE),
    (_DIFFERENCE, _NONSTATIONARY),
]

#: For each kind of inference, the sets of choices under which it is not valid.
_INVALID = {
    "test_n_signals": [{_ADAPTIVE}, {_NONSTATIONARY}, {_DIFFERENCE}, {_ROBUST}],
    "bootstrap": [{_NONSTATIONARY}, {_DIFFERENCE}, {_ROBUST}, {_ADAPTIVE, _RANK}],
}


@dataclass(frozen=True)
class Settings:
    """How to separate, apart from the kernels."""

    method: str = "sobi"
    scatter: str = "normalized"
    rank: int | None = None
    robust: str | None = None
    block: BlockSize | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("scatter", self.scatter, SCATTERS)
        one_of("robust", self.robust, (*SHRINKAGE, None))
        if self.rank is not None:
            object.__setattr__(self, "rank", whole_number("rank", self.rank, least=1))
        if isinstance(self.block, Mapping):
            object.__setattr__(self, "block", dict(self.block))
        for first, second in _INCOMPATIBLE:
            if {first, second} <= self._choices:
                raise ValueError(f"{first} cannot be combined with {second}. Drop one.")
        if self.method == "nonstationary" and self.block is None:
            raise ValueError(
                f"{_NONSTATIONARY} needs block=, the size of the blocks between which "
                "variances change, such as block={'time': 12} or block=10."
            )
        if self.method != "nonstationary" and self.block is not None:
            raise ValueError(
                f"block= serves only {_NONSTATIONARY}. Add that, or drop it."
            )

    @property
    def _choices(self) -> set[str]:
        given = {_ROBUST: self.robust, _RANK: self.rank}
        named = {f"method={self.method!r}", f"scatter={self.scatter!r}"}
        return named | {name for name, value in given.items() if value is not None}

    def refuse_invalid(self, inference: str) -> None:
        """Raise if a model with these settings does not support the inference."""
        for choices in _INVALID[inference]:
            if choices <= self._choices:
                listed = " and ".join(sorted(choices))
                raise ValueError(
                    f"{inference} is not valid for a model fitted with {listed}. Fit "
                    "with method='sobi', the default scatter and no robust= for it."
                )

    def checked_kernels(self, kernels: Kernels | None) -> tuple[Kernel, ...] | None:
        """Return the kernels as a tuple, if they suit the method."""
        listed = None
        if kernels is not None:
            listed = tuple(one_or_many(kernels))
            if others := [
                kernel for kernel in listed if not isinstance(kernel, Kernel)
            ]:
                raise TypeError(
                    f"kernels= takes kernels such as xsbss.Shift(1) or xsbss.Lag(1), "
                    f"not {others[0]!r}."
                )
            if twice := [k for i, k in enumerate(listed) if k in listed[:i]]:
                raise ValueError(f"kernels= lists {twice[0]!r} twice. Drop one.")
            if not listed and self.method != "nonstationary":
                raise ValueError(
                    "kernels= is empty. Leave it out to get the default set."
                )
        if self.method == "amuse" and listed is not None and len(listed) > 1:
            raise ValueError(
                f"method='amuse' diagonalises one kernel, but got {len(listed)}. Pass "
                "one, or use method='sobi'."
            )
        return listed

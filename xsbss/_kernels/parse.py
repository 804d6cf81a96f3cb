"""Parse a kernel from its Python spelling, without evaluating that text as code."""

import ast
from dataclasses import dataclass
from typing import Any, NoReturn

from xsbss._kernels.base import Kernel
from xsbss._kernels.spatial import Ball, Custom, Gauss, Ring, Shift
from xsbss._kernels.temporal import Lag, LagBall, LagGauss, LagRing

_KERNELS: dict[str, type[Kernel]] = {
    kernel.__name__: kernel
    for kernel in (Shift, Ring, Ball, Gauss, Lag, LagRing, LagBall, LagGauss)
}


@dataclass(frozen=True)
class _Unsaved:
    """A placeholder for the function of a stored ``Custom`` kernel. Calling it raises."""

    __name__: str

    def __call__(self, *_: object) -> NoReturn:
        raise ValueError(
            f"The function {self.__name__!r} of a Custom kernel is not saved with a "
            "model. Fit again with the kernel itself to test or bootstrap."
        )


def parse_kernel(text: str, *, stored: bool = False) -> Kernel:
    """Return the kernel that ``text`` spells, such as ``"Ring(0, 300) * Lag(1)"``.

    ``Custom`` is accepted only if the text is ``stored``, that is, from a model file.
    Its function is then a placeholder that keeps only the name.
    """
    try:
        return _build(ast.parse(text.strip(), mode="eval").body, stored)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read the kernel {text!r}. Write it as in Python, with plain "
            f"values, such as 'Ring(0, 300) * Lag(1)'; there are {', '.join(_KERNELS)}."
        ) from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot read the kernel {text!r}: {error}") from None


def _build(node: ast.expr, stored: bool) -> Kernel:
    """Build a kernel from a call or a product; raise SyntaxError for any other node."""
    match node:
        case ast.BinOp(left, ast.Mult(), right):
            return _build(left, stored) * _build(right, stored)
        case ast.Call(ast.Name("Custom"), [ast.Name(name)], keywords) if stored:
            return Custom(_Unsaved(name), **_named(keywords))
        case ast.Call(ast.Name(name), arguments, keywords) if name in _KERNELS:
            return _KERNELS[name](*map(_value, arguments), **_named(keywords))
    raise SyntaxError


def _named(keywords: list[ast.keyword]) -> dict[str, Any]:
    return {str(keyword.arg): _value(keyword.value) for keyword in keywords}


def _value(node: ast.expr) -> Any:
    """Return the value of a constant or a negative number; else raise SyntaxError."""
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
            return -value
    raise SyntaxError

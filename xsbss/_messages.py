"""Messages that know which of their parts are code for the user to write.

An error names its remedy as an argument of ``fit``, such as ``pool='member'``. The command
must name the same remedy as an option, ``--pool member``. So a message keeps each argument
as data, and each front end spells it in its own way.
"""

from __future__ import annotations

import ast
import string
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, SupportsIndex, TypeAlias


@dataclass(frozen=True)
class Argument:
    """An argument of ``fit``, with a value unless that is ``...``."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"


class DatasetName:
    """Stands for the user's Dataset, in a remedy that only xarray can carry out."""

    def __str__(self) -> str:
        return "ds"


_Piece: TypeAlias = str | Argument | DatasetName
_FORMATTER = string.Formatter()


class Message(str):
    """Text in Python's spelling, which also holds its arguments as data.

    It is built from a template, as by ``str.format``, with two more kinds of field:

    - ``{pool=}`` is the argument ``pool``. A value may follow the sign, either as a literal,
      ``{pool='member'}``, or as the name of a keyword, ``{pool=dims}``;
    - ``{ds}`` is the user's Dataset.

    A value may itself be a Message or an :class:`Argument`. Adding and repeating keep the
    data, but an f-string or ``str.join`` would lose them: use a template, or :func:`joined`.

    Examples
    --------
    >>> message = Message("Name {n} with {coords=}, or pass {pool='run'}.", n=2)
    >>> message
    "Name 2 with coords=, or pass pool='run'."
    >>> spelled(message, lambda argument: argument.name.upper())
    'Name 2 with COORDS, or pass POOL.'
    """

    pieces: tuple[_Piece, ...]

    def __new__(cls, template: str, /, **values: object) -> Message:
        return _of_pieces(*_filled(template, {"ds": DatasetName()} | values))

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors are pickled on their way from a cluster's workers.
        return _of_pieces, self.pieces

    def __add__(self, other: str) -> Message:
        return _of_pieces(self, other)

    def __radd__(self, other: str) -> Message:
        return _of_pieces(other, self)

    def __mul__(self, times: SupportsIndex) -> Message:
        return _of_pieces(*[self] * times)


def _filled(template: str, values: dict[str, object]) -> Iterator[_Piece]:
    for text, name, spec, conversion in _FORMATTER.parse(template):
        yield text
        if name is None:
            continue
        argument, is_argument, key = name.partition("=")
        if is_argument:
            value = values[key] if key in values else ast.literal_eval(key or "...")
            yield Argument(argument, value)
        elif isinstance(value := values[name], _Piece) and not (spec or conversion):
            yield value
        else:
            yield format(_FORMATTER.convert_field(value, conversion), spec or "")


def _of_pieces(*pieces: _Piece) -> Message:
    message = str.__new__(Message, "".join(map(str, pieces)))
    message.pieces = tuple(x for piece in pieces for x in pieces_of(piece))
    return message


def pieces_of(text: _Piece) -> tuple[_Piece, ...]:
    """Return the pieces of a message; plain text is a single piece."""
    return text.pieces if isinstance(text, Message) else (text,)


def joined(separator: str, items: Iterable[_Piece]) -> Message:
    """Join messages with a separator, as ``str.join`` does, and keep their arguments."""
    return _of_pieces(*[x for item in items for x in (separator, item)][1:])


def spelled(text: str, spell: Callable[[Argument], str]) -> str:
    """Return a message as plain text, with each argument written by ``spell``."""
    return "".join(
        spell(x) if isinstance(x, Argument) else str(x) for x in pieces_of(text)
    )

"""The library's messages, reworded for the shell."""

import ast
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import click

from xsbss._cf.options import DataOptions
from xsbss._methods.options import MethodOptions

_ARGUMENTS = ["kernels", *(f.name for f in fields(DataOptions) + fields(MethodOptions))]
_VALUE = r"'[^']*'|\([^()]*\)|\[[^\]]*\]|\{[^}]*\}|False|\d+"
_ASSIGNMENT = re.compile(rf"\b({'|'.join(_ARGUMENTS)})=({_VALUE})?")
_RECIPE = re.compile(
    r"anomalies=Anomalies\('(\w+)'(?:, harmonics=(\d+))?(, trend=True)?"
    r"(?:, period=slice\(([^,]*), ([^)]*)\))?\)"
)

# Others are bugs, or come from deep inside, and say little without their type.
_EXPECTED = (ValueError, TypeError, OSError)


def for_shell(text: str) -> str:
    """Write Python's arguments as options.

    Examples
    --------
    >>> for_shell("Pass coords=('x', 'y') or time=False, or choose kernels=.")
    'Pass --coords x,y or --time none, or choose --kernel.'
    """
    return _ASSIGNMENT.sub(_as_option, _RECIPE.sub(_as_options, text))


def _as_options(match: re.Match[str]) -> str:
    by, harmonics, trend, *ends = match.groups()
    options = [f"--anomalies {by}", harmonics and f"--harmonics {harmonics}"]
    period = "/".join("" if end in (None, "None") else end.strip("'") for end in ends)
    options += [trend and "--detrend", ends[0] and f"--period {shlex.quote(period)}"]
    return " ".join(filter(None, options))


def _as_option(match: re.Match[str]) -> str:
    option = "--kernel" if match[1] == "kernels" else f"--{match[1]}"
    if not match[2]:
        return option
    try:
        value = ast.literal_eval(match[2])
    except (SyntaxError, ValueError):
        return f"{option} {match[2]}"
    if isinstance(value, dict):
        value = [f"{key}={size}" for key, size in value.items()]
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value)) or False
    return f"{option} {'none' if value is False else shlex.quote(str(value))}"


def show(text: str) -> None:
    """Print some text, in such characters as the console has."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in ("×", "x"), ("°", " degree"):
        text = text if sign.encode(encoding, "ignore") else text.replace(sign, plain)
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _line(paths: Sequence[Path], message: object) -> str:
    names = ", ".join(map(str, paths[:3]))
    more = f" and {len(paths) - 3} more" if len(paths) > 3 else ""
    return f"{names}{more}: {_reworded(str(message))}"


def _reworded(message: str) -> str:
    """Return a message of the library as one line, and say where its Python belongs."""
    if re.search(r"(?<![\w./-])ds[.\[]", message):
        message += (
            " Here ds is the data in xarray: change them there, and save a new file."
        )
    return " ".join(for_shell(message).split())


def failure(paths: Sequence[Path], cause: str) -> click.ClickException:
    """Return the error that ends a command with one line: the files, then the cause."""
    return click.ClickException(_line(paths, cause))


@contextmanager
def concerning(*paths: Path) -> Iterator[None]:
    """Turn any error into a failure that names these files."""
    try:
        yield
    except click.ClickException:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error)
        if not isinstance(error, _EXPECTED):
            cause = f"{type(error).__name__}: {cause}"
        raise failure(paths, cause) from error


@contextmanager
def warnings_last() -> Iterator[None]:
    """Hold warnings back until the work succeeds, so that a failure is one line."""
    with warnings.catch_warnings(record=True) as caught:
        # Only plain ones are for the user: the readers' own kinds are for programmers.
        warnings.simplefilter("always")
        yield
    texts = (str(w.message) for w in caught if w.category is UserWarning)
    for text in dict.fromkeys(texts):
        click.echo(f"Warning: {_reworded(text)}", err=True)

"""Print the library's errors and warnings for the command line.

A remedy that names an argument of ``fit``, such as ``pool='member'``, is rewritten as
the option ``--pool member``.
"""

import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

from xsbss._anomalies.anomalies import Anomalies
from xsbss._messages import Argument, DatasetName, Message, pieces_of, spelled

# The errors whose text stands alone. Any other is a bug or comes from deep inside a
# library, and is printed with the name of its type.
_EXPECTED = (ValueError, TypeError, OSError)


def as_option(argument: Argument) -> str:
    """Write an argument of ``fit`` as the command's option.

    Examples
    --------
    >>> as_option(Argument("coords", ("x", "y"))), as_option(Argument("time", False))
    ('--coords x,y', '--time none')
    """
    option = {"kernels": "--kernel", "n": "-n"}.get(argument.name, f"--{argument.name}")
    if (value := argument.value) is ...:
        return option
    if isinstance(value, Anomalies):
        return _recipe_options(value)
    if isinstance(value, dict):
        value = [f"{key}={size}" for key, size in value.items()]
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value)) or False
    return f"{option} {'none' if value is False else shlex.quote(str(value))}"


def _recipe_options(recipe: Anomalies) -> str:
    """Write an ``Anomalies`` as the options that would make it."""
    options = ["--anomalies", recipe.by]
    options += ["--harmonics", str(recipe.harmonics)] * bool(recipe.harmonics)
    options += ["--detrend"] * recipe.trend
    if recipe.period is not None:
        ends = recipe.period.start, recipe.period.stop
        options += ["--period", "/".join("" if x is None else str(x) for x in ends)]
    return shlex.join(options)


def for_shell(message: str) -> str:
    """Return a library message as one line, with its arguments written as options.

    If the remedy is Python code on ``ds``, add a sentence that says what ``ds`` is.
    """
    if any(isinstance(piece, DatasetName) for piece in pieces_of(message)):
        message += (
            " Here ds is the data in xarray: change them there, and save a new file."
        )
    return " ".join(spelled(message, as_option).split())


def message_of(error: BaseException | str) -> str:
    """Return the text of an error or a warning, as a ``Message`` if it holds one."""
    first = next(iter(getattr(error, "args", ())), None)
    return first if isinstance(first, Message) else str(error)


def show(text: str) -> None:
    """Print text, replacing any character that the console cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in ("×", "x"), ("°", " degree"):
        text = text if sign.encode(encoding, "ignore") else text.replace(sign, plain)
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def failure(paths: Sequence[Path], cause: str) -> click.ClickException:
    """Return the error that ends a command with one line: the files, then the cause."""
    names = ", ".join(map(str, paths[:3]))
    more = f" and {len(paths) - 3} more" if len(paths) > 3 else ""
    return click.ClickException(f"{names}{more}: {for_shell(cause)}")


@contextmanager
def concerning(*paths: Path) -> Iterator[None]:
    """Turn any error in the ``with`` block into a one-line failure that names the files."""
    try:
        yield
    except click.ClickException:
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or message_of(error)
        if not isinstance(error, _EXPECTED):
            cause = f"{type(error).__name__}: " + cause
        raise failure(paths, cause) from error


@contextmanager
def warnings_last() -> Iterator[None]:
    """Hold warnings back until the work succeeds, so that a failure is one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    # Show only plain UserWarnings: the file readers' own kinds are for programmers.
    texts = (message_of(w.message) for w in caught if w.category is UserWarning)
    for text in dict.fromkeys(texts):
        click.echo(f"Warning: {for_shell(text)}", err=True)

"""The options of the commands, which mirror the arguments of ``fit`` and ``modes``."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from xsbss._anomalies.anomalies import GROUPINGS, Anomalies
from xsbss._cf.options import Distance
from xsbss._kernels.base import Kernel
from xsbss._kernels.parse import parse_kernel
from xsbss._methods.options import Incomplete, Robust, ScatterName
from xsbss._methods.table import METHODS
from xsbss._modes.limits import MODE_METHODS

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path)


def _names(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> object:
    """Parse repeated or comma-separated names: "none" gives ``()``, and no names None."""
    names = tuple(name.strip() for text in texts for name in text.split(","))
    return () if names == ("none",) else names or None


def _time(_: click.Context, __: click.Parameter, text: str | None) -> object:
    return False if text == "none" else text


def _kernels(
    _: click.Context, __: click.Parameter, texts: tuple[str, ...]
) -> list[Kernel] | None:
    try:
        return [parse_kernel(text) for text in texts] or None
    except ValueError as error:
        raise click.ClickException(str(error)) from error


def _sizes(_: click.Context, option: click.Parameter, text: str | None) -> object:
    """Parse ``time=12,lat=5`` as a dict of sizes. ``--block`` also takes one number."""
    if text is None:
        return None
    try:
        if option.name == "block" and "=" not in text:
            return _number(text)
        pairs = (item.split("=") for item in text.split(","))
        number = _number if option.name == "block" else int
        return {dim.strip(): number(size) for dim, size in pairs}
    except ValueError:
        raise click.ClickException(
            f"Cannot read --{option.name} {text!r}. Write it as time=120,lat=90."
        ) from None


def _choices(
    _: click.Context, __: click.Parameter, texts: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Split each ``--sel`` into the coordinate's name and the text of its labels."""
    if bad := [text for text in texts if "=" not in text]:
        raise click.ClickException(
            f"Cannot read --sel {bad[0]!r}. Write it as level=500, level=500,850 or "
            "time=1991/2020."
        )
    return [(name.strip(), x.strip()) for name, x in (t.split("=", 1) for t in texts)]


def _number(text: str) -> float:
    return int(text) if text.strip().isdigit() else float(text)


def names_option(*flags: str, help: str) -> Callable[[Command], Command]:
    """Make an option that takes a list of names."""
    return click.option(
        *flags, multiple=True, callback=_names, metavar="A,B", help=help
    )


def _choice(
    flag: str, choices: object, **settings: Any
) -> Callable[[Command], Command]:
    """Make an option that takes one of ``choices``, a tuple or a ``Literal`` type."""
    kind = click.Choice(choices if isinstance(choices, tuple) else get_args(choices))
    return click.option(flag, type=kind, show_default=True, **settings)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Combine option decorators into one; ``--help`` lists them in the given order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def recipe(
    by: Any, harmonics: int | None, detrend: bool, period: str | None
) -> Anomalies | None:
    """Build ``anomalies=`` from --anomalies, --harmonics, --detrend and --period."""
    if by is None and not harmonics and not detrend and period is None:
        return None
    ends = [
        end.strip() or None for end in ("/" if period is None else period).split("/")
    ]
    if len(ends) != 2:
        raise click.ClickException(
            f"Cannot read --period {period!r}. Write it as 1991/2020."
        )
    try:
        return Anomalies(
            by or "mean", harmonics=harmonics or 0, trend=detrend, period=slice(*ends)
        )
    except ValueError as error:
        raise click.ClickException(f"--{error}") from error


progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    help="Show a progress bar. By default, for long work in a terminal.",
)

split_option = click.option(
    "--split",
    is_flag=True,
    help="Write one variable for each component, with time first, as cdo needs. "
    "By default there is one variable, latent(component, ...).",
)

_KERNELS = partial(
    click.option,
    "-k",
    "--kernel",
    "kernels",
    multiple=True,
    callback=_kernels,
    metavar="KERNEL",
)
_POOL = names_option(
    "--pool", help="Dimensions of independent replicates: ensemble members."
)

#: ``--anomalies``, and three options that :func:`recipe` combines with it; then ``--weights``.
_preparing = _together(
    _choice("--anomalies", GROUPINGS, help="First subtract each site's own means."),
    click.option(
        "--detrend", is_flag=True, help="Also subtract each site's linear trend."
    ),
    click.option(
        "--harmonics",
        type=int,
        metavar="N",
        help="Also subtract a smooth annual cycle of this many harmonics.",
    ),
    click.option(
        "--period",
        metavar="START/END",
        help="Fit what is subtracted to these times only, such as 1991/2020.",
    ),
    click.option(
        "--weights",
        metavar="area|NAME",
        help="Weigh the samples by their cell's area, or by a variable of the files.",
    ),
)

#: An option for each argument of ``sbss.modes``, passed under that argument's name.
modes_options = _together(
    click.option("-n", type=int, required=True, help="The number of modes."),
    names_option(
        "-v", "--variables", help="By default, all fields that change in time."
    ),
    _KERNELS(help="As in Python: 'Lag(1)'. Repeat it for several."),
    _choice(
        "--method", MODE_METHODS, default="sobi", help="How to separate the series."
    ),
    _preparing,
    _POOL,
    click.option("--time", metavar="NAME", help="The time dimension or variable."),
    progress_option,
)

_fitting = _together(
    names_option(
        "-v", "--variables", help="Variables to separate. By default, all fields."
    ),
    _KERNELS(help="As in Python: 'Ring(0,300)*Lag(1)'. Repeat it for several."),
    _choice("--method", tuple(METHODS), default="sobi", help="How to separate."),
    _preparing,
    names_option(
        "--stack", help="Dimensions whose entries are variables: levels, bands."
    ),
    _POOL,
    names_option("--space", help="The space dimensions, or 'none'."),
    click.option(
        "--time",
        callback=_time,
        metavar="NAME",
        help="The time dimension or variable, or 'none'.",
    ),
    names_option("--coords", help="The sites' coordinates, x or longitude first."),
    _choice("--distance", Distance, help="In km, or in the coordinates' units."),
    names_option("--periodic", help="The dimensions that wrap, or 'none'."),
    _choice("--scatter", ScatterName, default="normalized", help="The kind of matrix."),
    click.option("--rank", type=int, help="Unmix only this many principal components."),
    _choice("--robust", Robust, help="Shrink outlying samples first."),
    click.option(
        "--block",
        callback=_sizes,
        metavar="N|DIM=N,...",
        help="The size of the blocks of --method nonstationary, or of --diagnose.",
    ),
    progress_option,
)

_INCOMPLETE = "Whether samples that lack some variables count."

#: An option for each argument of ``ds.sbss.fit``, passed under that argument's name.
fit_options = _together(
    _fitting, _choice("--incomplete", Incomplete, default="drop", help=_INCOMPLETE)
)
#: Likewise for ``ds.sbss.fill``.
fill_options = _together(
    _fitting,
    _choice(
        "--incomplete",
        Incomplete,
        help=f"{_INCOMPLETE} By default they do, if they can.",
    ),
)

#: The options of every command that reads data and writes results.
job_options = _together(
    click.option(
        "--sel",
        multiple=True,
        callback=_choices,
        metavar="NAME=LABELS",
        help="Read only a part of FILES: level=500, level=500,850 or time=1991/2020. "
        "Repeat it for several coordinates.",
    ),
    click.option(
        "--chunks",
        callback=_sizes,
        metavar="DIM=N,...",
        help="Read the files in pieces of this size, such as time=120.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Compute on this dask cluster, whose workers must see the same files.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
)

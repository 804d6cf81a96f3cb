"""Open files that hold different variables, times or levels as one Dataset."""

import glob
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates
from xsbss._cf.options import DataOptions
from xsbss._cf.values.units import require_same_units
from xsbss._checks import quoted
from xsbss._cli.formats import open_file
from xsbss._cli.joining import combined
from xsbss._cli.messages import failure, message_of


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Return the distinct paths that match glob patterns; refuse a pattern with no match."""
    paths: list[Path] = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise failure([Path(pattern)], "No such file.")
        paths += map(Path, found)
    return list(dict.fromkeys(paths))


@contextmanager
def opened(
    paths: Sequence[Path], chunks: Mapping[str, int] | None, options: DataOptions
) -> Iterator[xr.Dataset]:
    """Yield the files as one lazy Dataset. ``options`` are those of the fit."""
    with ExitStack() as files:
        opening = ((path, open_file(path, chunks, len(paths) > 1)) for path in paths)
        named = [(path, files.enter_context(x)) for path, own in opening for x in own]
        _compare_units(named)
        parts = [part for _, part in named]
        dims = list(dict.fromkeys(dim for part in parts for dim in part.dims))
        if absent := [dim for dim in chunks or () if dim not in dims]:
            raise failure(
                paths,
                f"--chunks names {quoted(absent)}, but the dimensions are {quoted(dims)}.",
            )
        try:
            ds = combined(parts, options)
        except ValueError as error:
            raise failure(
                paths,
                "The files may differ only by variable or by time or level, but: "
                + message_of(error),
            ) from error
        yield ds


def _compare_units(parts: Sequence[tuple[Path, xr.Dataset]]) -> None:
    """Refuse a variable whose units differ between files."""
    first: dict[Hashable, tuple[str, str]] = {}
    for path, part in parts:
        for name, variable in part.variables.items():
            # Skip times, since each file may count them from its own reference date.
            if not (holds_dates(variable) or " since " in attribute(variable, "units")):
                found = attribute(variable, "units"), str(path)
                require_same_units(name, found, first.setdefault(name, found))

"""Reading what several commands take: the data, a saved model, and the fit's options."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import xarray as xr

from xsbss._cf.options import DataOptions
from xsbss._checks import quoted
from xsbss._cli.messages import concerning, warnings_last
from xsbss._cli.options import (
    recipe,
)
from xsbss._cli.reading import opened
from xsbss._cli.running import (
    cleaning_up_if_terminated,
    computing_on,
)
from xsbss._cli.selecting import selected
from xsbss._fit.result import FitResult
from xsbss._loading import stored_result
from xsbss._modes.result import ModesResult
from xsbss._results import model_file


@contextmanager
def job_on(
    paths: Sequence[Path],
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    options: DataOptions,
) -> Iterator[xr.Dataset]:
    """Yield the selected part of the files as one Dataset, for the length of a command's work.

    Meanwhile work runs on the chosen scheduler, warnings are held back, errors name the
    files, and SIGTERM cleans up.
    """
    with (
        cleaning_up_if_terminated(),
        warnings_last(),
        concerning(*paths),
        computing_on(scheduler),
        opened(paths, chunks, options) as ds,
    ):
        yield selected(ds, sel, options)


def prepared(arguments: dict[str, Any]) -> DataOptions:
    """Join the options of the baseline into ``anomalies``, in place.

    Returns the names of the time and the other dimensions, which joining the files and
    selecting from them need.
    """
    parts = map(arguments.pop, ("anomalies", "harmonics", "detrend", "period"))
    arguments["anomalies"] = recipe(*parts)
    named = {x.name: arguments.get(x.name) for x in fields(DataOptions)}
    return DataOptions(**cast(Any, named))


def with_weights(ds: xr.Dataset, name: str | None) -> tuple[xr.Dataset, object]:
    """Return the data, and the value of ``weights=`` that ``--weights`` names.

    A variable of weights is made a coordinate, so that it is not separated with the
    others.
    """
    if name in (None, "area"):
        return ds, name
    if name not in ds.variables:
        raise ValueError(
            f"--weights takes area or one of {quoted(list(ds.variables))}, not {name!r}."
        )
    return ds.set_coords([name]), ds[name]


def load_result(path: Path) -> FitResult | ModesResult:
    """Read a model or modes; any error names the file."""
    with concerning(path):
        try:
            return stored_result(path)
        except model_file.NotAModelError:
            raise ValueError(
                "This is not an xsbss model. Pass a file written by xsbss fit --model, "
                "or by xsbss modes."
            ) from None

"""The subcommands fill and predict."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import xarray as xr
from click.core import ParameterSource
from dask.callbacks import add_callbacks

import xsbss
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted
from xsbss._cli.cf_output import prediction_dataset
from xsbss._cli.inputs import job_on, load_result, prepared, with_weights
from xsbss._cli.messages import concerning, failure, show
from xsbss._cli.options import (
    PATH,
    fill_options,
    job_options,
    names_option,
    progress_option,
)
from xsbss._cli.reading import find_files, opened
from xsbss._cli.running import history
from xsbss._cli.writing import check_outputs, write_all
from xsbss._engine.running.progress import Progress
from xsbss._fit.result import FitResult
from xsbss._loading import stored_result
from xsbss._modes.result import ModesResult
from xsbss._prediction.result import Prediction
from xsbss._results import model_file

_OUTPUT = "Write the variables here: Zarr if the name ends in .zarr, else NetCDF."


@click.command()
@click.argument("files", metavar="[MODEL] FILES...", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, required=True, help=_OUTPUT)
@click.option(
    "--where",
    metavar="NAME",
    help="Fill the samples at which this variable of the files is 1, such as a sea mask. "
    "By default, every gap is filled, except at sites that never have a value.",
)
@fill_options
@job_options
def fill(
    files: Sequence[str],
    output: Path,
    where: str | None,
    progress: bool | None,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Fill the gaps in FILES, and give each value a standard error.

    Without a saved MODEL, one is fitted to the files, with the options of xsbss fit. One
    variable is enough.
    """
    result = _model_if_any(Path(files[0]))
    saved = [Path(files[0])] if result else []
    if saved:
        _refuse_unless_only_files(files[1:], arguments)
    paths = find_files(files[len(saved) :])
    check_outputs([output], [*saved, *paths], overwrite=overwrite)
    options = result.settings.data if result else prepared(arguments)
    with job_on(paths, sel, chunks, scheduler, options) as ds:
        if result:
            found = xsbss.Model(result, None, progress).with_data(ds).fill(where=where)
        else:
            ds, arguments["weights"] = with_weights(ds, arguments["weights"])
            if arguments["incomplete"] is None:
                del arguments["incomplete"]
            found = ds.sbss.fill(where, progress=progress, **arguments)
        title = "Gaps filled by kriging"
        _write(
            found,
            output,
            prediction_dataset(found, ds, None, title, history()),
            progress,
        )


@click.command()
@click.argument("saved", metavar="MODEL", type=PATH)
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--at",
    type=PATH,
    required=True,
    metavar="FILE",
    help="Predict at this file's coordinates.",
)
@names_option(
    "--given", help="Variables of the --at file that are known at its points."
)
@click.option("-o", "--output", type=PATH, required=True, help=_OUTPUT)
@progress_option
@job_options
def predict(
    saved: Path,
    files: Sequence[str],
    at: Path,
    given: Sequence[str] | None,
    output: Path,
    progress: bool | None,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Predict the variables of FILES at other places or times, with a saved MODEL."""
    paths, targets = find_files(files), find_files([str(at)])
    check_outputs([output], [saved, *paths, *targets], overwrite=overwrite)
    result = _not_modes(load_result(saved), saved)
    with (
        job_on(paths, sel, chunks, scheduler, result.settings.data) as ds,
        ExitStack() as stack,
    ):
        model = xsbss.Model(result, None, progress).with_data(ds)
        with concerning(*paths, at):
            frame = stack.enter_context(opened(targets, None, DataOptions()))
            if absent := [x for x in given or () if x not in frame.variables]:
                raise ValueError(
                    f"--given names {quoted(absent)}, but the --at file holds only "
                    f"{quoted(frame.variables)}."
                )
            found = model.predict(frame, given=frame[[*given]] if given else None)
        title = "Predicted by kriging"
        _write(
            found,
            output,
            prediction_dataset(found, ds, frame, title, history()),
            progress,
        )


def _model_if_any(path: Path) -> FitResult | None:
    """Read a model, or return None if the path holds none. A damaged model is refused."""
    with concerning(path):
        try:
            result = stored_result(path)
        except (model_file.NotAModelError, OSError):
            return None
    return _not_modes(result, path)


def _refuse_unless_only_files(
    files: Sequence[str], arguments: Mapping[str, Any]
) -> None:
    """Refuse a saved model that comes without any data, or with an option of the fit."""
    if not files:
        raise click.UsageError(
            "After the MODEL, name the FILES whose gaps are to be filled."
        )
    context = click.get_current_context()
    for option in context.command.params:
        name = option.name or ""
        if (
            name in arguments
            and context.get_parameter_source(name) != ParameterSource.DEFAULT
        ):
            raise click.UsageError(
                f"{option.opts[-1]} is for fitting, but a saved MODEL was given. Leave out "
                "one of the two."
            )


def _not_modes(result: FitResult | ModesResult, path: Path) -> FitResult:
    """Return the result that was read from ``path``; refuse it if it holds modes."""
    if isinstance(result, ModesResult):
        raise failure(
            [path],
            "This file holds modes, which cannot krige. Pass one from xsbss fit --model.",
        )
    return result


def _write(
    found: Prediction, output: Path, ds: xr.Dataset, progress: bool | None
) -> None:
    """Compute and write a prediction's Dataset, and print its summary."""
    with Progress(progress, "Kriging").callbacks() as bar, add_callbacks(*bar or ()):
        write_all({output: ds})
    show(repr(found))

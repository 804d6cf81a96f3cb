"""The subcommands of ``xsbss``: fit, modes, transform, fill, predict, info and demo."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

import click
import xarray as xr
from dask.callbacks import add_callbacks

import xsbss
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted
from xsbss._cli.cf_output import latent_dataset, modes_dataset, prediction_dataset
from xsbss._cli.messages import as_option, concerning, failure, show, warnings_last
from xsbss._cli.options import (
    PATH,
    fit_options,
    job_options,
    modes_options,
    progress_option,
    recipe,
    split_option,
)
from xsbss._cli.reading import find_files, opened
from xsbss._cli.running import (
    Commands,
    cleaning_up_if_terminated,
    computing_on,
    history,
)
from xsbss._cli.selecting import selected
from xsbss._cli.writing import (
    check_outputs,
    write_all,
)
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.running.progress import Progress
from xsbss._fit.result import FitResult
from xsbss._fit.summary import as_text
from xsbss._loading import stored_result
from xsbss._methods.method import DIAGNOSE
from xsbss._methods.options import MethodOptions
from xsbss._methods.table import method_for
from xsbss._mode_set import Modes, modes_result_of
from xsbss._model import result_of
from xsbss._modes import summary as modes_summary
from xsbss._modes.result import ModesResult
from xsbss._results import model_file

_OUTPUT = "Write the latent fields here: Zarr if the name ends in .zarr, else NetCDF."
_VARIABLES = "Write the variables here: Zarr if the name ends in .zarr, else NetCDF."
_MODES = (
    "Write each mode's series, pattern and correlation here, for cdo and other programs. "
    "xsbss transform and info also take this file."
)

_BEFORE_DEMO = """\
Separating the COADS climatology of the ocean surface: 12 months on a global 2° grid
of sea and air temperature (SST, AIRT), humidity (SPEH), wind (WSPD, UWND, VWND) and
pressure (SLP). Each cell's annual mean is removed, which leaves the seasonal cycle.

    model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")
"""

_AFTER_DEMO = """
Each component is a whole field over space and time, as uncorrelated with the others
as can be, even between neighbouring cells and months. Its strength says how coherent
it is, its variance what share of the variables it explains, its crosstalk how much of
it may belong to the others, and its correlations which variables it shows in. One
year holds few independent patterns, so the crosstalk here is large.

Now on your own files:

    xsbss fit FILES... --anomalies month --weights area -o latent.nc --model model.nc"""


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xsbss")
def main() -> None:
    """Separate the variables of NetCDF, Zarr and other files into uncorrelated latent fields.

    Start with: xsbss demo
    """


@main.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, help=_OUTPUT)
@split_option
@click.option("-m", "--model", "saved", type=PATH, help="Write the model here.")
@click.option(
    "--diagnose", is_flag=True, help="Also check the model, which takes one more pass."
)
@fit_options
@job_options
def fit(
    files: Sequence[str],
    output: Path | None,
    split: bool,
    saved: Path | None,
    diagnose: bool,
    weights: str | None,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Fit a model to FILES and print it.

    The files may hold different variables, times or levels. Space and time are
    detected, and the printed summary shows what was found. On raw climate data, the
    usual options are --anomalies month --weights area.
    """
    options = _prepared(arguments)
    if split and not output:
        raise click.UsageError("--split lays out the latent fields, so it needs -o.")
    paths = find_files(files)
    check_outputs([p for p in (output, saved) if p], paths, overwrite=overwrite)
    with _job(paths, sel, chunks, scheduler, options) as ds:
        ds, arguments["weights"] = _weights(ds, weights)
        block = _block_to_diagnose(arguments) if diagnose else None
        model = ds.sbss.fit(**arguments)
        results = {}
        if saved:
            results[saved] = model.to_dataset().assign_attrs(history=history())
        if output:
            results[output] = latent_dataset(
                model.latent,
                ds,
                history(),
                split=split,
                time=result_of(model).record.time,
            )
        write_all(results)
        _show(result_of(model))
        if diagnose:
            show(f"\n{model.diagnose(block=block)!r}")


@main.command()
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, help=_MODES)
@click.option(
    "-m",
    "--model",
    "saved",
    type=PATH,
    help="Write only what xsbss needs to reopen them.",
)
@modes_options
@job_options
def modes(
    files: Sequence[str],
    output: Path | None,
    saved: Path | None,
    weights: str | None,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """Split the field in FILES into patterns and their time series, and print them.

    Several variables give coupled modes. On raw climate data, the usual options are
    -n 10 --anomalies month --weights area.
    """
    options, paths = _prepared(arguments), find_files(files)
    check_outputs([p for p in (output, saved) if p], paths, overwrite=overwrite)
    with _job(paths, sel, chunks, scheduler, options) as ds:
        ds, arguments["weights"] = _weights(ds, weights)
        found = ds.sbss.modes(**arguments)
        results = {}
        if saved:
            results[saved] = found.to_dataset().assign_attrs(history=history())
        if output:
            results[output] = modes_dataset(modes_result_of(found), ds, history())
        write_all(results)
        _show(modes_result_of(found))


@main.command()
@click.argument("saved", metavar="MODEL", type=PATH)
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, required=True, help=_OUTPUT)
@click.option(
    "--anomalies",
    type=click.Choice(["own"]),
    help="Subtract the files' own climatology in place of the model's, so that they may "
    "lie on any grid.",
)
@split_option
@job_options
def transform(
    saved: Path,
    files: Sequence[str],
    output: Path,
    anomalies: Literal["own"] | None,
    split: bool,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Apply a saved MODEL to FILES, and write their latent fields or the modes' series."""
    paths = find_files(files)
    check_outputs([output], [saved, *paths], overwrite=overwrite)
    result = _load(saved)
    if isinstance(result, ModesResult):
        if anomalies is not None:
            raise click.UsageError("--anomalies own is for a model, and not for modes.")
        options, time, apply = (
            result.options,
            result.fit.record.time,
            Modes(result).transform,
        )
    else:
        options, time = result.settings.data, result.record.time
        apply = partial(xsbss.Model(result).transform, anomalies=anomalies)
    with _job(paths, sel, chunks, scheduler, options) as ds:
        write_all(
            {output: latent_dataset(apply(ds), ds, history(), split=split, time=time)}
        )


@main.command()
@click.argument("saved", metavar="MODEL", type=PATH)
@click.argument("files", nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, required=True, help=_VARIABLES)
@progress_option
@job_options
def fill(**arguments: Any) -> None:
    """Fill the gaps in FILES with a saved MODEL, and give each value a standard error."""
    _krige(at=None, **arguments)


@main.command()
@click.argument("saved", metavar="MODEL", type=PATH)
@click.argument("files", nargs=-1, required=True)
@click.option(
    "--at",
    type=PATH,
    required=True,
    metavar="FILE",
    help="Predict at this file's coordinates.",
)
@click.option("-o", "--output", type=PATH, required=True, help=_VARIABLES)
@progress_option
@job_options
def predict(**arguments: Any) -> None:
    """Predict the variables of FILES at other places or times, with a saved MODEL."""
    _krige(**arguments)


def _krige(
    saved: Path,
    files: Sequence[str],
    at: Path | None,
    output: Path,
    progress: bool | None,
    sel: Sequence[tuple[str, str]],
    chunks: Mapping[str, int] | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Predict at the coordinates in the file ``at`` or, if it is None, fill the gaps."""
    paths, targets = find_files(files), [] if at is None else find_files([str(at)])
    check_outputs([output], [saved, *paths, *targets], overwrite=overwrite)
    if isinstance(result := _load(saved), ModesResult):
        raise failure(
            [saved],
            "This file holds modes, which cannot krige. Pass one from xsbss fit --model.",
        )
    with (
        _job(paths, sel, chunks, scheduler, result.settings.data) as ds,
        ExitStack() as stack,
    ):
        model = xsbss.Model(result, None, progress).with_data(ds)
        frame, title = None, "Gaps filled by kriging"
        if at is None:
            found = model.fill()
        else:
            with concerning(*paths, at):
                frame = stack.enter_context(opened(targets, None, DataOptions()))
                found, title = model.predict(frame), "Predicted by kriging"
        with (
            Progress(progress, "Kriging").callbacks() as bar,
            add_callbacks(*bar or ()),
        ):
            write_all({output: prediction_dataset(found, ds, frame, title, history())})
        show(repr(found))


@main.command()
@click.argument("saved", metavar="MODEL", type=PATH)
def info(saved: Path) -> None:
    """Print a saved MODEL."""
    _show(_load(saved))


@main.command()
def demo() -> None:
    """Fit the tutorial data and explain the result."""
    show(_BEFORE_DEMO)
    with warnings.catch_warnings():  # The summary repeats this warning.
        warnings.filterwarnings("ignore", "The kernels cannot tell apart")
        model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")
    _show(result_of(model))
    show(_AFTER_DEMO)


@contextmanager
def _job(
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


def _prepared(arguments: dict[str, Any]) -> DataOptions:
    """Join the options of the baseline into ``anomalies``, in place.

    Returns the names of the time and the other dimensions, which joining the files and
    selecting from them need.
    """
    parts = map(arguments.pop, ("anomalies", "harmonics", "detrend", "period"))
    arguments["anomalies"] = recipe(*parts)
    named = {x.name: arguments.get(x.name) for x in fields(DataOptions)}
    return DataOptions(**cast(Any, named))


def _block_to_diagnose(arguments: dict[str, Any]) -> BlockSize | None:
    """Move ``--block`` out of the fit's arguments, and return it for ``--diagnose``.

    A method that cannot be diagnosed is refused here, before the fit is run.
    """
    block: BlockSize | None = arguments["block"]
    arguments["block"] = None
    chosen = {x.name: arguments[x.name] for x in fields(MethodOptions)}
    method_for(MethodOptions(**chosen)).refuse_unsupported(DIAGNOSE)
    return block


def _weights(ds: xr.Dataset, name: str | None) -> tuple[xr.Dataset, object]:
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


def _load(path: Path) -> FitResult | ModesResult:
    """Read a model or modes; any error names the file."""
    with concerning(path):
        try:
            return stored_result(path)
        except model_file.NotAModelError:
            raise ValueError(
                "This is not an xsbss model. Pass a file written by xsbss fit --model, "
                "or by xsbss modes."
            ) from None


def _show(result: FitResult | ModesResult) -> None:
    """Print a result's summary, with its advice written as command-line options."""
    if isinstance(result, ModesResult):
        show(modes_summary.as_text(result, as_option))
    else:
        show(as_text(result, as_option))

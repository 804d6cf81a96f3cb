"""The command ``xsbss``, and its subcommands fit, modes, transform, info and demo."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, Literal

import click

import xsbss
from xsbss._cli.cf_output import latent_dataset, modes_dataset
from xsbss._cli.inputs import job_on, load_result, prepared, with_weights
from xsbss._cli.kriging import fill, predict
from xsbss._cli.messages import as_option, show
from xsbss._cli.options import (
    PATH,
    fit_options,
    job_options,
    modes_options,
    split_option,
)
from xsbss._cli.reading import find_files
from xsbss._cli.running import (
    Commands,
    history,
)
from xsbss._cli.writing import (
    check_outputs,
    write_all,
)
from xsbss._engine.blocks.axes import BlockSize
from xsbss._fit.result import FitResult
from xsbss._fit.summary import as_text
from xsbss._methods.method import DIAGNOSE
from xsbss._methods.options import MethodOptions
from xsbss._methods.table import method_for
from xsbss._mode_set import Modes, modes_result_of
from xsbss._model import result_of
from xsbss._modes import summary as modes_summary
from xsbss._modes.result import ModesResult

_OUTPUT = "Write the latent fields here: Zarr if the name ends in .zarr, else NetCDF."
_MODES = (
    "Write each mode's series, pattern and correlation here, for cdo and other programs. "
    "xsbss transform and info also take this file."
)

_BEFORE_DEMO = """\
Separating the COADS climatology of the ocean surface: 12 months on a global 2° grid
of sea and air temperature (SST, AIRT), humidity (SPEH), wind (WSPD, UWND, VWND) and
pressure (SLP). Each cell's annual mean is removed, which leaves the seasonal cycle.

    ds = xsbss.tutorial.coads()
    model = ds.sbss.fit(method="multiscale", anomalies="mean", weights="area")
"""

_AFTER_DEMO = """
Each component is a whole field over space and time. Its strength says how smooth it
is, and its variance what share of the variables it explains. Its crosstalk says how
much of it may belong to the other components.

Component 3 holds up, and is none of the seven variables. Its largest weights are

    {weights}

so it is the contrast between the air and the sea. It is lowest in winter, east of Asia
and North America, where cold air from the land blows out over a much warmer sea.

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
    options = prepared(arguments)
    if split and not output:
        raise click.UsageError("--split lays out the latent fields, so it needs -o.")
    paths = find_files(files)
    check_outputs([p for p in (output, saved) if p], paths, overwrite=overwrite)
    with job_on(paths, sel, chunks, scheduler, options) as ds:
        ds, arguments["weights"] = with_weights(ds, weights)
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
    options, paths = prepared(arguments), find_files(files)
    check_outputs([p for p in (output, saved) if p], paths, overwrite=overwrite)
    with job_on(paths, sel, chunks, scheduler, options) as ds:
        ds, arguments["weights"] = with_weights(ds, weights)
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
    result = load_result(saved)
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
    with job_on(paths, sel, chunks, scheduler, options) as ds:
        write_all(
            {output: latent_dataset(apply(ds), ds, history(), split=split, time=time)}
        )


main.add_command(fill)
main.add_command(predict)


@main.command()
@click.argument("saved", metavar="MODEL", type=PATH)
def info(saved: Path) -> None:
    """Print a saved MODEL."""
    _show(load_result(saved))


@main.command()
def demo() -> None:
    """Fit the tutorial data and explain the result."""
    show(_BEFORE_DEMO)
    ds = xsbss.tutorial.coads()
    model = ds.sbss.fit(method="multiscale", anomalies="mean", weights="area")
    _show(result_of(model))
    air, sea = model.unmixing.sel(component=3, variable=["AIRT", "SST"]).values
    show(_AFTER_DEMO.format(weights=f"AIRT {air:+.2f}, SST {sea:+.2f}"))


def _block_to_diagnose(arguments: dict[str, Any]) -> BlockSize | None:
    """Move ``--block`` out of the fit's arguments, and return it for ``--diagnose``.

    A method that cannot be diagnosed is refused here, before the fit is run.
    """
    block: BlockSize | None = arguments["block"]
    arguments["block"] = None
    chosen = {x.name: arguments[x.name] for x in fields(MethodOptions)}
    method_for(MethodOptions(**chosen)).refuse_unsupported(DIAGNOSE)
    return block


def _show(result: FitResult | ModesResult) -> None:
    """Print a result's summary, with its advice written as command-line options."""
    if isinstance(result, ModesResult):
        show(modes_summary.as_text(result, as_option))
    else:
        show(as_text(result, as_option))

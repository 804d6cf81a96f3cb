"""Open one file lazily, with the xarray engine that suits its format."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates
from xsbss._cf.values.decoding import in_chunks
from xsbss._cli.messages import concerning, failure
from xsbss._files import is_zarr, require_zarr

#: The first four bytes of each known format, and the engine that reads it. For other
#: files, xarray guesses the engine.
_SIGNATURES = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): "netcdf4",
    (b"GRIB",): "cfgrib",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "rasterio",
}
#: For each optional engine, the name of its format and the package to install.
_PACKAGES = {"cfgrib": ("GRIB", "cfgrib"), "rasterio": ("GeoTIFF", "rioxarray")}

#: The NetCDF library's error code for a file of an unknown format.
_NOT_NETCDF = -51

#: Chunks are sized for at least this many variables, since other files may add more.
_FEWEST_VARIABLES = 4

#: The pandas call that reads each kind of table, for the advice on converting one.
_TABLES = {
    ".csv": "read_csv({!r})",
    ".tsv": "read_table({!r})",
    ".txt": "read_csv({!r}, sep=None, engine='python')",
    ".xls": "read_excel({!r})",
    ".xlsx": "read_excel({!r})",
    ".parquet": "read_parquet({!r})",
}


def open_file(
    path: Path, chunks: Mapping[str, int] | None, one_of_many: bool
) -> list[xr.Dataset]:
    """Open a file as a list of lazy Datasets: one, or for GRIB one per kind of level.

    ``one_of_many`` says that other files are opened too. A raster of a single band then
    becomes a variable that is named after its file.
    """
    with concerning(path):
        engine = _engine(path)
        try:
            parts = _opened(path, engine, chunks, decode_times=True)
        except (ValueError, OverflowError):
            # xarray may have failed to decode the times, which the fit can read itself.
            parts = _opened(path, engine, chunks, decode_times=False)
        except OSError as error:
            if error.errno != _NOT_NETCDF:
                raise
            raise failure(
                [path],
                f"{error.strerror}. Pass NetCDF, Zarr, or a file that an installed "
                "engine of xarray reads.",
            ) from error
    if engine == "rasterio" and one_of_many and "band_data" in parts[0]:
        if parts[0].sizes["band"] == 1:  # Satellite scenes have a file for each band.
            band = parts[0].squeeze("band", drop=True).rename(band_data=path.stem)
            band.set_close(parts[0].close)
            return [band]
    return parts


def _engine(path: Path) -> str:
    """Return the name of the xarray engine for a path, or say why it cannot be read."""
    if path.is_dir():
        if not is_zarr(path):
            raise failure(
                [path], "This is a folder, but no Zarr store. Name its files."
            )
        require_zarr()
        return "zarr"
    with path.open("rb") as file:
        start = file.read(4)
    engines = xr.backends.list_engines()
    if engine := next(
        (x for starts, x in _SIGNATURES.items() if start in starts), None
    ):
        if engine not in engines:
            kind, package = _PACKAGES[engine]
            raise failure(
                [path], f"{kind} needs another package: pip install {package}"
            )
        return engine
    if reader := _TABLES.get(path.suffix.lower()):
        converted = str(path.with_suffix(".nc"))
        code = f"import pandas; pandas.{reader.format(str(path))}"
        code += f".to_xarray().to_netcdf({converted!r})"
        raise click.ClickException(
            f"{path}: This is a table. Give it a row for each observation, with columns for "
            f"the place and any time, and convert it: python -c {_shell_word(code)}"
        )
    guessed = (name for name, x in engines.items() if x.guess_can_open(str(path)))
    # The netcdf4 engine also reads some files that its ``guess_can_open`` rejects.
    return next(guessed, "netcdf4")


def _shell_word(text: str) -> str:
    """Quote text for a shell, in double quotes where that is safe: they read better."""
    return shlex.quote(text) if set(text) & set('"$`\\!%') else f'"{text}"'


def _opened(
    path: Path, engine: str, chunks: Mapping[str, int] | None, *, decode_times: bool
) -> list[xr.Dataset]:
    """Open a file with an engine, in ``chunks`` or else in chunks of a bounded size."""
    # Use an absolute path, since a cluster's workers may run in another folder.
    source = path.resolve()
    options: dict[str, Any] = {
        "decode_times": decode_times,
        "chunks": dict(chunks) if chunks else None,
    }
    if engine == "cfgrib":
        import cfgrib

        # Opening a single Dataset would skip the variables on other kinds of level. An
        # empty indexpath keeps cfgrib from leaving an index file beside the data.
        no_index = {"indexpath": ""}
        parts = cfgrib.open_datasets(
            str(source), no_index, decode_timedelta=True, **options
        )
    else:  # Durations stay numbers, since they may be fields.
        parts = [
            xr.open_dataset(source, engine=engine, decode_timedelta=False, **options)
        ]
    for part in parts:
        _decode_climatological_bounds(part)
    return list(parts if chunks else map(_lazy, parts))


def _decode_climatological_bounds(ds: xr.Dataset) -> None:
    """Decode in place the bounds that xarray leaves as numbers in their times' units.

    Each file may count them from a date of its own (CF, section 7.4).
    """
    for times in list(filter(holds_dates, ds.variables.values())):
        name = attribute(times, "climatology")
        if name in ds.variables and ds[name].dtype.kind in "iuf":
            attrs = {k: v for k in ("units", "calendar") if (v := attribute(times, k))}
            bounds = ds[name].assign_attrs(attrs).variable
            ds[name] = xr.decode_cf(xr.Dataset({name: bounds})).variables[name]


def _lazy(ds: xr.Dataset) -> xr.Dataset:
    """Chunk a Dataset so that one chunk of all its variables together stays small."""
    sizes = [x.size for x in ds.data_vars.values()]
    count = max(sum(sizes) // max([*sizes, 1]), _FEWEST_VARIABLES)
    lazy = ds.assign(
        {
            name: in_chunks(x, count)
            for name, x in ds.data_vars.variables.items()
            if x.ndim
        }
    )
    lazy.set_close(ds.close)
    return lazy

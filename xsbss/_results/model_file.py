"""Writing a model's Dataset as NetCDF or Zarr, and opening a file of either kind.

A file's name decides how it is written, and its content decides how it is read.
"""

import numbers
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import xarray as xr

from xsbss._checks import warn
from xsbss._files import (
    check_name,
    is_zarr,
    naming_the_cause,
    replacing,
    require_zarr,
    wants_zarr,
)

Result = TypeVar("Result", covariant=True)

_REMEDY = "Pass a file written by Model.save; open data with xarray.open_dataset."

#: Held while a model's file is open. The NetCDF library crashes if two threads use it at
#: once, and xarray's own lock does not cover all its calls.
_ONE_FILE = threading.Lock()


class NotAModelError(ValueError):
    """A file or a Dataset is not a stored model."""


@dataclass(frozen=True)
class FileFormat(Generic[Result]):
    """One kind of stored result, and how to restore it."""

    #: The attribute that marks such a file, and holds its format version.
    attribute: str
    #: The newest version that can be read.
    newest: int
    #: Turns the undecoded Dataset into the result. It may raise any error on damage.
    restore: Callable[[xr.Dataset], Result]


def save(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a model: as Zarr if the name ends in ``.zarr``, and else as NetCDF."""
    target = Path(path).expanduser()
    check_name(target)
    if target.suffix.lower() in (".pkl", ".pickle", ".joblib"):
        warn(
            f"{target.name!r} will be a NetCDF file, and no pickle. Better name it .nc."
        )
    if target.is_dir() and not (wants_zarr(target) and is_zarr(target)):
        raise IsADirectoryError(
            f"{os.fspath(path)!r} is a folder, and is not replaced. Choose another name."
        )
    with _ONE_FILE, replacing(path) as temporary, naming_the_cause(temporary, path):
        write(ds, temporary, as_zarr=wants_zarr(target))


def write(ds: xr.Dataset, path: Path, *, as_zarr: bool) -> None:
    """Write a Dataset straight to ``path``, as Zarr or as NetCDF."""
    if not as_zarr:
        ds.to_netcdf(path, engine="netcdf4")
        return
    require_zarr()
    with _without_zarr_warnings():
        ds.to_zarr(path)


@contextmanager
def _without_zarr_warnings() -> Iterator[None]:
    """Silence Zarr's warnings that its format 3 does not yet specify all that we store."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Zarr (V3|format 3) specification")
        yield


def read(
    source: str | os.PathLike[str] | xr.Dataset, formats: Sequence[FileFormat[Result]]
) -> Result:
    """Open a stored model, which has one of the given formats, and restore it.

    A source that is no model, is damaged or has a newer format raises a ValueError.
    """
    if isinstance(source, xr.Dataset):
        return _checked(source, "The Dataset", formats)
    with _ONE_FILE:
        return _read_file(os.path.expanduser(source), formats)


def _read_file(name: str, formats: Sequence[FileFormat[Result]]) -> Result:
    options: dict[str, Any] = {"engine": "netcdf4"}
    if is_zarr(Path(name)):
        require_zarr()
        options = {"engine": "zarr", "consolidated": False}
    try:
        with _without_zarr_warnings():
            raw = xr.open_dataset(name, decode_cf=False, **options)
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise NotAModelError(
            f"{name!r} is not an xsbss model, or is damaged: it cannot be read as one. "
            f"{_REMEDY}"
        ) from error
    with raw, _without_zarr_warnings():
        return _checked(raw, repr(name), formats)


def _checked(
    ds: xr.Dataset, called: str, formats: Sequence[FileFormat[Result]]
) -> Result:
    """Check the format version and restore the model; errors name the source as ``called``."""
    marked = (x for x in formats if isinstance(ds.attrs.get(x.attribute), numbers.Real))
    if (kind := next(marked, None)) is None:
        raise NotAModelError(f"{called} is not an xsbss model. {_REMEDY}")
    if (version := ds.attrs[kind.attribute]) > kind.newest:
        raise ValueError(
            f"{called} has the newer model format {version}, and this xsbss reads up to "
            f"{kind.newest}. Upgrade xsbss."
        )
    try:
        if version not in range(1, kind.newest + 1):
            raise ValueError(f"there is no format {version}")
        return kind.restore(ds)
    except MemoryError:
        raise
    except Exception as error:  # Each reader and codec has errors of its own.
        raise ValueError(
            f"{called} is a damaged xsbss model ({error!r}). Save or copy it again."
        ) from error

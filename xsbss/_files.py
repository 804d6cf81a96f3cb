"""Checking the names of files, and writing them so that a failure keeps the old file."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path

#: The suffixes of formats that xsbss does not write.
_FOREIGN = re.compile(
    r"\.(g?tiff?|geotiff|vrt|jp2|png|jpe?g|pdf|svg|gri?b[12]?|[ct]sv|txt|xlsx?|parquet"
    r"|(geo)?json|shp|gpkg|np[yz]|rds|rdata|zip|gz)"
)

#: The bytes by which a failed file is grown to find out whether there is room.
_PROBE = 2**24


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store that exists."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def wants_zarr(path: Path) -> bool:
    """Whether a name asks for a Zarr store."""
    return path.suffix.lower() == ".zarr"


def require_zarr() -> None:
    """Refuse a Zarr store if nothing can read or write it."""
    if find_spec("zarr") is None:
        raise ValueError("Zarr needs another package: pip install zarr")


def check_name(path: Path) -> None:
    """Refuse a name that claims another format than NetCDF or Zarr."""
    if _FOREIGN.fullmatch(path.suffix.lower()):
        raise ValueError(
            f"xsbss writes NetCDF and Zarr, not {path.suffix} files. Name it "
            f"{path.with_suffix('.nc').name!r}."
        )


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` if no error is raised.

    The caller may create a file or a folder there. A file never replaces a folder.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {os.fspath(path)!r}: its folder does not exist. Create it first."
        )
    temporary = target.with_name(f".xsbss-{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        _flush(temporary)
        if target.exists() and target.is_dir() == temporary.is_dir():
            shutil.copymode(target, temporary)
        if temporary.is_dir() and target.exists():
            _swap(temporary, target)
        else:
            os.replace(temporary, target)
        _sync(target.parent)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        temporary.unlink(missing_ok=True)


@contextmanager
def naming_the_cause(temporary: Path, path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn a failure to write ``temporary`` into an ``OSError`` that names ``path``.

    NetCDF reports a full disk as a mere "HDF error". So the file is made to grow, and if
    the system refuses that too, its reason is taken for the cause.
    """
    try:
        try:
            yield
        except (OSError, RuntimeError):
            if not temporary.is_dir():
                with temporary.open("ab") as file:
                    file.write(bytes(_PROBE))
            raise
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def _flush(path: Path) -> None:
    """Force a file or folder onto the disk, so that a crash cannot keep only the rename."""
    for child in path.iterdir() if path.is_dir() else ():
        _flush(child)
    _sync(path)


def _sync(path: Path) -> None:
    # Windows and some network file systems cannot sync a folder.
    with suppress(OSError) if path.is_dir() else nullcontext():
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _swap(new: Path, old: Path) -> None:
    """Swap a new folder with an existing path, which one rename cannot replace."""
    aside = old.rename(new.with_suffix(".old"))
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    aside.rename(new)

"""``load``, which opens a stored model or stored modes."""

import os

import xarray as xr

from xsbss._fit import storage as models
from xsbss._fit.result import FitResult
from xsbss._mode_set import Modes
from xsbss._model import Model
from xsbss._modes import storage as modes
from xsbss._modes.result import ModesResult
from xsbss._results import model_file


def load(path: str | os.PathLike[str] | xr.Dataset) -> Model | Modes:
    """Open a model or modes that ``save`` wrote, or that ``to_dataset`` returned.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import xsbss
    >>> ds = xsbss.tutorial.coads()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.sbss.fit().save(pathlib.Path(folder, "model.nc"))
    ...     model = xsbss.load(pathlib.Path(folder, "model.nc"))
    >>> model.with_data(ds).latent.shape
    (7, 12, 90, 180)
    """
    result = stored_result(path)
    return Model(result) if isinstance(result, FitResult) else Modes(result)


def stored_result(path: str | os.PathLike[str] | xr.Dataset) -> FitResult | ModesResult:
    """Read a file of either kind, for use inside the package."""
    formats: list[model_file.FileFormat[FitResult | ModesResult]]
    formats = [models.FORMAT, modes.FORMAT]
    return model_file.read(path, formats)

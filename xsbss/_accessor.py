"""The accessors ``ds.sbss`` and ``da.sbss``, which pass their arguments to ``_fit/``."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, Grouping, as_anomalies
from xsbss._cf.options import DataOptions, Distance, Names, Weights
from xsbss._cf.values.features import UNNAMED
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.running.progress import Progress
from xsbss._fit import steps as fitting
from xsbss._fit.steps import FitOptions
from xsbss._messages import Message
from xsbss._methods.options import Kernels, MethodOptions, Robust, ScatterName
from xsbss._model import Model


@xr.register_dataset_accessor("sbss")
class DatasetAccessor:
    """Blind source separation of a Dataset's variables, as ``ds.sbss``."""

    def __init__(self, ds: xr.Dataset) -> None:
        """Wrap a Dataset. xarray calls this when ``ds.sbss`` is first used."""
        self._ds = ds

    def fit(
        self,
        variables: Names | None = None,
        *,
        kernels: Kernels | None = None,
        method: str = "sobi",
        space: Names | None = None,
        time: Hashable | None = None,
        coords: Names | None = None,
        distance: Distance | None = None,
        periodic: Names | None = None,
        stack: Names | None = None,
        pool: Names | None = None,
        anomalies: Anomalies | Grouping | None = None,
        weights: Weights | None = None,
        scatter: ScatterName = "normalized",
        rank: int | None = None,
        robust: Robust | None = None,
        block: BlockSize | None = None,
        progress: bool | None = None,
    ) -> Model:
        """Find the uncorrelated latent fields that were mixed to make the variables.

        A sample is the values of all variables at one site and time. It is used only if
        they are all finite; nothing is filled in. The data may be in memory or on dask,
        in any chunks. The model's ``repr`` shows which dimensions and coordinates were
        detected.

        Parameters
        ----------
        variables : list of str, optional
            The variables to separate. By default, the numeric variables on the
            field's dimensions.
        kernels : kernel or list of kernels, optional
            Which pairs of samples to compare. Each kernel gives one local covariance
            matrix. By default, near neighbours in space and time.
        method : {"sobi", "amuse", "adaptive", "multiscale", "nonstationary"}
            "sobi" diagonalises several kernels' matrices jointly, and "amuse" one
            matrix exactly. "adaptive" lets each component weigh the kernels for
            itself. "multiscale" uses how the variances differ between scales and
            places, which suits real fields best. "nonstationary" uses variances that
            change from ``block`` to block.
        space : str or list of str, optional
            The space dimensions, or ``()`` for none.
        time : str or False, optional
            The time dimension, the time variable of a list of observations, or False
            for none.
        coords : list of str, optional
            The variables that locate the sites, x or longitude first, and any depth or
            height last.
        distance : {"great_circle", "euclidean"}, optional
            "great_circle" is in km, and is the default on longitude and latitude.
            "euclidean" is in the coordinates' units, or in cells if there are no
            coordinates.
        periodic : str or list of str, optional
            The dimensions that wrap, or ``()`` for none. By default, a longitude
            that closes the circle.
        stack : str or list of str, optional
            Dimensions, such as level or band, whose entries are variables.
        pool : str or list of str, optional
            Dimensions of independent replicates, such as ensemble members.
        anomalies : {"mean", "season", "month", "dayofyear", "hour"} or Anomalies, optional
            First subtract each site's own mean, overall or by calendar group. Without
            this, the leading components of raw climate data are the mean map and the
            seasons. :class:`xsbss.Anomalies` adds a smooth cycle, a trend or a base
            period.
        weights : "area" or xarray.DataArray, optional
            Weights of the samples. A DataArray must align exactly with the data.
        scatter : {"normalized", "plain", "difference"}
            How each kernel's matrix is formed. "normalized" scales all the matrices
            to the same sampling error. "plain" divides by the number of samples alone.
            "difference" uses the differences within pairs, which withstands a trend.
        rank : int, optional
            Unmix only this many principal components of the standardised data.
        robust : {"sign", "winsor", "quadratic"}, optional
            Shrink outlying samples first.
        block : int or dict, optional
            The size of the blocks for ``method="nonstationary"``, given as for
            :meth:`xsbss.Model.bootstrap`.
        progress : bool, optional
            Whether to show a progress bar, also in the model's later work. By
            default, one is shown for long work in a terminal or notebook.

        Returns
        -------
        xsbss.Model

        Examples
        --------
        >>> import xsbss
        >>> from xsbss import Lag, Ring
        >>> ds = xsbss.tutorial.coads()
        >>> model = ds.sbss.fit(anomalies="mean", weights="area")
        >>> model.latent.sel(component=1).isel(TIME=0).shape
        (90, 180)
        >>> ds.sbss.fit(["SST", "SLP"], kernels=[Ring(0, 500), Lag(1)]).kernels
        (Ring(0, 500), Lag(1))
        """
        data = DataOptions.of(
            variables=variables,
            space=space,
            time=time,
            coords=coords,
            distance=distance,
            periodic=periodic,
            stack=stack,
            pool=pool,
            weights=weights,
        )
        options = FitOptions(
            data=data,
            anomalies=as_anomalies(anomalies),
            method=MethodOptions(method, scatter, rank, robust, block),
            kernels=kernels,
            progress=Progress(progress),
        )
        return Model(fitting.fit(self._ds, options), self._ds, progress)

    def local_covariance(
        self,
        variables: Names | None = None,
        *,
        kernels: Kernels | None = None,
        space: Names | None = None,
        time: Hashable | None = None,
        coords: Names | None = None,
        distance: Distance | None = None,
        periodic: Names | None = None,
        stack: Names | None = None,
        pool: Names | None = None,
        anomalies: Anomalies | Grouping | None = None,
        weights: Weights | None = None,
        scatter: ScatterName = "normalized",
        progress: bool | None = None,
    ) -> xr.DataArray:
        """Return the local covariance matrices that :meth:`fit` would diagonalise.

        There is one matrix for each kernel. The arguments are as for :meth:`fit`.

        Returns
        -------
        xarray.DataArray
            ``(kernel, variable, variable_other)``, in the data's units.

        Examples
        --------
        >>> import xsbss
        >>> ds = xsbss.tutorial.coads()
        >>> ds.sbss.local_covariance(["SST", "AIRT"], kernels=xsbss.Lag(1)).shape
        (1, 2, 2)
        """
        data = DataOptions.of(
            variables=variables,
            space=space,
            time=time,
            coords=coords,
            distance=distance,
            periodic=periodic,
            stack=stack,
            pool=pool,
            weights=weights,
        )
        options = FitOptions(
            data=data,
            anomalies=as_anomalies(anomalies),
            method=MethodOptions(scatter=scatter),
            kernels=kernels,
            progress=Progress(progress),
        )
        return fitting.local_covariance(self._ds, options)


@xr.register_dataarray_accessor("sbss")
class DataArrayAccessor:
    """Blind source separation of the bands of one array, as ``da.sbss``."""

    def __init__(self, array: xr.DataArray) -> None:
        """Wrap a DataArray. xarray calls this when ``da.sbss`` is first used."""
        self._array = array

    def fit(self, *, stack: Names | None = None, **arguments: Any) -> Model:
        """Separate the entries along ``stack``, as if each were a variable.

        It takes the other arguments of :meth:`xarray.Dataset.sbss.fit`.

        Examples
        --------
        >>> import xsbss
        >>> bands = xsbss.tutorial.coads().to_dataarray("band")
        >>> bands.sbss.fit(stack="band").unmixing["variable"].values[:2].tolist()
        ['SST', 'AIRT']
        """
        accessor, name = self._as_dataset(stack)
        return accessor.fit([name], stack=stack, **arguments)

    def local_covariance(
        self, *, stack: Names | None = None, **arguments: Any
    ) -> xr.DataArray:
        """Return the local covariance matrices of the entries along ``stack``.

        It takes the other arguments of :meth:`xarray.Dataset.sbss.local_covariance`.
        """
        accessor, name = self._as_dataset(stack)
        return accessor.local_covariance([name], stack=stack, **arguments)

    def _as_dataset(self, stack: Names | None) -> tuple[DatasetAccessor, Hashable]:
        """Return the accessor of a Dataset that holds the array, and the array's name."""
        if stack is None:
            raise ValueError(
                Message(
                    "A DataArray is one variable, and separation needs several. Pass "
                    "{stack=} the dimension that holds them, one of {dims}.",
                    dims=self._array.dims,
                )
            )
        name = UNNAMED if self._array.name is None else self._array.name
        return DatasetAccessor(self._array.to_dataset(name=name)), name

"""The accessors ``ds.sbss`` and ``da.sbss``, which group their arguments and pass them on."""

from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import Any

import xarray as xr

from xsbss._anomalies.anomalies import Anomalies, Grouping, as_anomalies
from xsbss._cf.options import DataOptions, Distance, Names, Weights
from xsbss._cf.values.features import UNNAMED
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.running.progress import Progress
from xsbss._fit import steps as fitting
from xsbss._fit import to_modes
from xsbss._fit.steps import FitOptions
from xsbss._messages import Message
from xsbss._methods.options import (
    Incomplete,
    Kernels,
    MethodOptions,
    Robust,
    ScatterName,
)
from xsbss._methods.table import method_for
from xsbss._mode_set import Modes
from xsbss._model import Model
from xsbss._modes.steps import find_modes
from xsbss._prediction.extras import Where
from xsbss._prediction.result import Prediction


@xr.register_dataset_accessor("sbss")
class DatasetAccessor:
    """Blind source separation of a Dataset's variables, as ``ds.sbss``."""

    _for_filling = False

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
        incomplete: Incomplete = "drop",
        progress: bool | None = None,
    ) -> Model:
        """Find the uncorrelated latent fields that were mixed to make the variables.

        A sample is the values of all variables at one site and time. By default it is
        used only if they are all finite; see ``incomplete``. The data may be in memory or
        on dask, in any chunks. The model's ``repr`` shows which dimensions and
        coordinates were detected.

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
            places, which helps on short records. "nonstationary" uses variances that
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
        incomplete : {"drop", "use"}
            What to do with a sample in which some variables are missing. "use" counts
            every observed value, and gives latent fields at such samples too. It serves
            "sobi" and "amuse" with up to 32 variables, of which every two must sometimes
            be observed together.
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
            method=MethodOptions(method, scatter, rank, robust, block, incomplete),
            kernels=kernels,
            progress=Progress(progress),
            for_filling=self._for_filling,
        )
        return Model(fitting.fit(self._ds, options), self._ds, progress)

    def fill(self, where: Where | None = None, **arguments: Any) -> Prediction:
        """Fill the gaps of one or several variables, and give each value a standard error.

        This fits a model to every observed value, and then calls :meth:`xsbss.Model.fill`.

        Parameters
        ----------
        where : xarray.DataArray, str or True, optional
            The samples to fill: a mask on any of the data's dimensions, the name of a
            variable that holds one, or True for all. By default, sites at which no variable
            ever has a value, such as land, stay missing. A single map of a single variable
            is filled everywhere.
        **arguments
            Any arguments of :meth:`fit`. ``incomplete`` is "use" by default, if the method
            allows it.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from xsbss import simulate
        >>> ds = simulate.space_time(3, shape=(8, 8), n_times=50, rng=0)[["v1"]]
        >>> ds["v1"][20:24, 3, 3] = float("nan")
        >>> int(ds.sbss.fill().mean["v1"].isnull().sum())
        0
        """
        ds, mask = self._ds, self._ds.get(where) if isinstance(where, str) else where
        # A mask among the variables is not to be fitted, but one made from a variable is.
        if (
            isinstance(mask, xr.DataArray)
            and mask.name in ds
            and ds[mask.name].equals(mask)
        ):
            ds = ds.set_coords([mask.name])
        arguments.setdefault("incomplete", _most_inclusive(arguments))
        return _Filler(ds).fit(**arguments).fill(where=where)

    def modes(
        self,
        n: int,
        *,
        variables: Names | None = None,
        kernels: Kernels | None = None,
        method: str = "sobi",
        time: Hashable | None = None,
        pool: Names | None = None,
        anomalies: Anomalies | Grouping | None = None,
        weights: Weights | None = None,
        progress: bool | None = None,
    ) -> Modes:
        """Split a field into ``n`` modes: patterns, and time series that go with them.

        The field is reduced to its ``n`` leading EOFs, and their series are then separated
        by how they correlate over time. Unlike EOFs, the patterns may overlap, so a trend
        and an oscillation in the same region come apart.

        Every dimension but time and ``pool`` counts as space, levels included. Cells that
        are missing at over half the times are left out, and other gaps count as zero
        anomaly. The data may be in memory or on dask, in any chunks.

        Parameters
        ----------
        n : int
            The number of EOFs to keep, which is also the number of modes.
        variables : list of str, optional
            By default, all the fields that change in time. Several variables give coupled
            modes, with one series and a pattern in each. They may lie on different grids,
            and each is scaled to have the same total variance.
        kernels : kernel or list of kernels, optional
            The lags at which the series are compared. By default ``Lag(1)`` to ``Lag(12)``,
            but none beyond a quarter of the record.
        method : {"sobi", "amuse", "adaptive", "multiscale"}
            How the series are separated, as for :meth:`fit`.
        time : str, optional
            The time dimension, or the variable that holds the times.
        pool : str or list of str, optional
            Dimensions of independent replicates, such as ensemble members. They share the
            patterns, and each has its own series.
        anomalies : {"mean", "season", "month", "dayofyear", "hour"} or Anomalies, optional
            The baseline to subtract first, as for :meth:`fit`. Without it, only each
            cell's mean over all times and replicates is subtracted.
        weights : "area" or xarray.DataArray, optional
            Weights of the cells' variances, such as the cosine of latitude. Cells of
            weight 0 do not shape the series, but still get patterns.
        progress : bool, optional
            Whether to show a progress bar. By default, one is shown for long work in a
            terminal or notebook.

        Returns
        -------
        Modes

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads().sbss.modes(2, variables=["SST", "SLP"])
        >>> list(modes.patterns), modes.latent.shape
        (['SST', 'SLP'], (2, 12))
        """
        data = DataOptions.of(
            variables=variables, time=time, pool=pool, weights=weights
        )
        options = FitOptions(
            data=data,
            anomalies=as_anomalies(anomalies),
            method=MethodOptions(method),
            kernels=kernels,
            progress=Progress(progress),
        )
        return Modes(find_modes(self._ds, n, options))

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
        incomplete: Incomplete = "drop",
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
            method=MethodOptions(scatter=scatter, incomplete=incomplete),
            kernels=kernels,
            progress=Progress(progress),
        )
        return fitting.local_covariance(self._ds, options)


class _Filler(DatasetAccessor):
    """An accessor whose ``fit`` sets ``FitOptions.for_filling``, a private option."""

    _for_filling = True


def _most_inclusive(arguments: Mapping[str, Any]) -> Incomplete:
    """Return "use" if a fit with these arguments can use incomplete samples, else "drop"."""
    chosen = {
        x.name: arguments[x.name] for x in fields(MethodOptions) if x.name in arguments
    }
    try:
        method_for(replace(MethodOptions(**chosen), incomplete="use"))
    except ValueError:
        return "drop"
    return "use"


@xr.register_dataarray_accessor("sbss")
class DataArrayAccessor:
    """Blind source separation of one array's modes or bands, as ``da.sbss``."""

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
        accessor, name = self._stacked(stack)
        return accessor.fit([name], stack=stack, **arguments)

    def fill(self, where: Where | None = None, **arguments: Any) -> Prediction:
        """Fill the array's gaps, as :meth:`xarray.Dataset.sbss.fill` does.

        The prediction holds Datasets, in which an array without a name is called "data".
        """
        accessor, name = self._as_dataset()
        return accessor.fill(where, **{"variables": [name]} | arguments)

    def modes(self, n: int, **arguments: Any) -> Modes:
        """Split the array into ``n`` modes: patterns, and time series that go with them.

        It takes the other arguments of :meth:`xarray.Dataset.sbss.modes`.

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2, weights="area")
        >>> modes.patterns["SST"].shape
        (2, 90, 180)
        """
        accessor, name = self._as_dataset()
        if arguments.get("variables") is None:
            arguments["variables"] = [name]
        return accessor.modes(n, **arguments)

    def local_covariance(
        self, *, stack: Names | None = None, **arguments: Any
    ) -> xr.DataArray:
        """Return the local covariance matrices of the entries along ``stack``.

        It takes the other arguments of :meth:`xarray.Dataset.sbss.local_covariance`.
        """
        accessor, name = self._stacked(stack)
        return accessor.local_covariance([name], stack=stack, **arguments)

    def _stacked(self, stack: Names | None) -> tuple[DatasetAccessor, Hashable]:
        """Refuse a fit without ``stack``, and otherwise return :meth:`_as_dataset`."""
        if stack is None:
            raise ValueError(
                Message(
                    "A DataArray is one variable, and separation needs several. Pass "
                    "{stack=} the dimension that holds them, one of {dims}. {modes}",
                    dims=self._array.dims,
                    modes=to_modes.ONE_VARIABLE,
                )
            )
        return self._as_dataset()

    def _as_dataset(self) -> tuple[DatasetAccessor, Hashable]:
        """Return the accessor of a Dataset that holds the array, and the array's name."""
        name = UNNAMED if self._array.name is None else self._array.name
        return DatasetAccessor(self._array.to_dataset(name=name)), name

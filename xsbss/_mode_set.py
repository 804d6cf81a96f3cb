"""``Modes``, the labelled result of ``sbss.modes``."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import xarray as xr

from xsbss._anomalies.climatology import Climatology
from xsbss._caching import cached_property
from xsbss._diagnosis import Diagnosis
from xsbss._engine.blocks.axes import BlockSize
from xsbss._model import Model, checks_of
from xsbss._modes import storage, summary, transform
from xsbss._modes.comparison import compare_modes
from xsbss._modes.result import ModesResult
from xsbss._results import model_file

if TYPE_CHECKING:
    from xsbss._plot.modes import ModePlotter


class Modes:
    """The modes of a field: time series, and the patterns that go with them.

    Get them from :meth:`xarray.Dataset.sbss.modes` or :func:`xsbss.load`. They lie along
    the dimension ``component``, numbered from 1 in the order of their ``strength``. The
    object holds the series and the maps but not the data, so loaded modes can do all that
    new ones can.

    Examples
    --------
    >>> import xsbss
    >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2, weights="area")
    >>> modes.latent.dims, modes.patterns["SST"].dims
    (('component', 'TIME'), ('component', 'COADSY', 'COADSX'))
    """

    def __init__(self, _result: ModesResult) -> None:
        """Wrap a result. Users call ``sbss.modes`` or load a file instead."""
        self._result = _result
        self._model = Model(_result.fit, _result.series, False)

    def __repr__(self) -> str:
        return summary.as_text(self._result)

    def _repr_html_(self) -> str:
        return summary.as_html(self._result)

    @cached_property
    def latent(self) -> xr.DataArray:
        """The series, along ``component``, time and any dimensions of ``pool=``.

        Each has mean 0 and variance 1, and is NaN at times without any data.
        """
        return self._result.latent()

    @property
    def patterns(self) -> xr.Dataset:
        """Each variable's patterns, in its own units per standard deviation of the series.

        A pattern is the slope of each cell's observed anomalies on a mode's series, and
        is NaN at the cells that were left out. A mode's sign is chosen so that most of
        its pattern's variance lies in positive values.
        """
        return self._result.maps("patterns")

    @property
    def correlation(self) -> xr.Dataset:
        """The correlation of each cell's observed anomalies with each mode's series."""
        return self._result.maps("correlation")

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each mode's share of the weighted variance of the whole field's anomalies.

        For coupled modes it is the mean of the shares in each variable. The modes are
        ordered by ``strength``, so this ratio need not decrease.
        """
        return self._result.explained_variance_ratio()

    @property
    def eigenvalues(self) -> xr.DataArray:
        """Each series' local covariance under each kernel, ``(kernel, component)``.

        They are scaled as on a model. For ``Lag(k)`` and a long record, that is about √2
        times the autocorrelation at lag k.
        """
        return self._model.eigenvalues

    @property
    def strength(self) -> xr.DataArray:
        """The sum of each mode's squared eigenvalues, which orders the modes.

        It is large for a persistent or regular series, and near 0 for white noise.
        """
        return self._model.strength

    @property
    def crosstalk(self) -> xr.DataArray:
        """How much of each mode is due to the others, ``(component, component_other)``.

        It is as :attr:`xsbss.Model.crosstalk`. It covers the separation of the series, and
        not the sampling error of the EOFs before it.
        """
        return self._model.crosstalk

    @property
    def climatology(self) -> xr.Dataset | None:
        """The means that ``anomalies=`` subtracted at each cell, or None; as on a model."""
        return self._result.baseline(Climatology.cycle)

    @property
    def trend(self) -> xr.Dataset | None:
        """The slopes that ``Anomalies(trend=True)`` subtracted, or None; as on a model."""
        return self._result.baseline(Climatology.trend)

    @property
    def plot(self) -> ModePlotter:
        """The figures: summary, maps and series."""
        from xsbss._plot.modes import ModePlotter

        return ModePlotter(self._result)

    def transform(self, ds: xr.Dataset | xr.DataArray) -> xr.DataArray:
        """Return the modes' series in other data, such as later years.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            The same variables on the same cells, in the same units. The baseline and the
            means that were found with the modes are subtracted, and gaps count as zero
            anomaly. All dimensions but the cells' are kept. The result is lazy if the
            data are.

        Examples
        --------
        >>> import xsbss
        >>> sst = xsbss.tutorial.coads()["SST"]
        >>> modes = sst.isel(TIME=slice(9)).sbss.modes(2)
        >>> modes.transform(sst.isel(TIME=slice(9, 12))).shape
        (2, 3)
        """
        names = [variable.name for variable in self._result.variables]
        if isinstance(ds, xr.DataArray) and len(names) == 1:
            ds = ds.to_dataset(name=names[0])
        if not isinstance(ds, xr.Dataset):
            raise TypeError(
                f"These modes take a Dataset of their variables, not {type(ds).__name__}."
            )
        return transform.to_series(self._result, ds)

    def inverse_transform(self, latent: xr.DataArray) -> xr.Dataset:
        """Rebuild the variables from the series of some or all of the modes.

        Parameters
        ----------
        latent : xarray.DataArray
            Any of the series, matched by their labels. The result is the sum of each
            pattern times its series, plus the means and any baseline. If the method let
            the series correlate, what they share is counted once. The result is lazy if
            it is large, or if the series are lazy.

        Examples
        --------
        >>> import xsbss
        >>> modes = xsbss.tutorial.coads()["SST"].sbss.modes(2)
        >>> modes.inverse_transform(modes.latent.sel(component=1))["SST"].shape
        (12, 90, 180)
        """
        return transform.from_series(self._result, latent)

    def diagnose(self, *, block: BlockSize | None = None) -> Diagnosis:
        """Check which modes hold up, by separating each half of the record afresh.

        It is :meth:`xsbss.Model.diagnose` on the series of the EOFs, and reads no data. The
        EOFs themselves stay those of the whole record; to check them too, find the modes
        of two periods and :meth:`compare` them.
        """
        return Diagnosis(self._result.fit, checks_of(self._model, block), None)

    def compare(self, other: Modes) -> xr.Dataset:
        """Match each mode to one of other modes, by their patterns.

        Parameters
        ----------
        other : Modes
            Modes of another period, source, method or number. They must have the same
            variables on the same cells.

        Returns
        -------
        xarray.Dataset
            ``match``, ``correlation`` and ``sign``, as from :meth:`xsbss.Model.compare`.
            The correlation is that of the two patterns over the cells, with these modes'
            weights and without subtracting the patterns' means.

        Examples
        --------
        >>> import xsbss
        >>> sst = xsbss.tutorial.coads()["SST"]
        >>> sst.sbss.modes(1).compare(sst.sbss.modes(1))["match"].values
        array([1])
        """
        if not isinstance(other, Modes):
            raise TypeError(
                f"compare takes other modes, not {type(other).__name__}. Find them with "
                "sbss.modes(n), or open them with xsbss.load."
            )
        return compare_modes(self._result, other._result)

    def to_dataset(self) -> xr.Dataset:
        """Return the modes as a flat Dataset, exactly as :meth:`save` writes them."""
        return storage.to_dataset(self._result)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the modes, as :meth:`xsbss.Model.save` writes a model."""
        model_file.save(self.to_dataset(), path)


def modes_result_of(modes: Modes) -> ModesResult:
    """Return the ``ModesResult`` of some modes, for use inside the package."""
    return modes._result

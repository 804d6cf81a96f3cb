"""``LocalMixtures``, the labelled result of ``model.by`` and ``model.local``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xsbss._caching import cached_property
from xsbss._local import summary, transform
from xsbss._local.result import LocalResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xsbss._plot.canvas import Target
    from xsbss._plot.selection.at import At
    from xsbss._plot.selection.selection import Components


class LocalMixtures:
    """A mixture for each group of samples, as ``model.by`` and ``model.local`` return it.

    The groups of ``local`` are small regions. The *pooled* model is the one that was fitted
    to all the data. Each group's components are matched to the pooled ones in order and
    sign. A group with too little data is NaN.

    Examples
    --------
    >>> import xsbss
    >>> ds = xsbss.tutorial.coads()[["SST", "WSPD", "SLP"]]
    >>> zones = ds.sbss.fit(anomalies="mean").by(abs(ds["COADSY"]) < 30)
    >>> zones.correlation.dims
    ('group', 'variable', 'component')
    >>> zones.correlation.isel(group=zones.labels).dims
    ('COADSY', 'variable', 'component')
    """

    def __init__(self, _result: LocalResult, _data: xr.Dataset) -> None:
        """Wrap a result and its data. Users write ``model.by`` or ``model.local`` instead."""
        self._result, self._attached = _result, _data

    def __repr__(self) -> str:
        return summary.as_text(self._result)

    def _repr_html_(self) -> str:
        return summary.as_html(self._result)

    @cached_property
    def latent(self) -> xr.DataArray:
        """The latent fields, with each sample unmixed by its own group's mixture.

        They are laid out as ``model.latent`` is, and are lazy if the data are. Each group's
        own mean is subtracted, and its components have variance 1. For ``local``, that mean
        and variance are those of the region's surroundings.
        """
        return transform.to_latent(self._result, self._attached)

    @property
    def labels(self) -> xr.DataArray:
        """Each site's or time's position along ``group``, counted from 0.

        So ``correlation.isel(group=labels)`` lays the loadings out as the data are.
        """
        return self._result.labels.copy()

    @property
    def unmixing(self) -> xr.DataArray:
        """Each group's unmixing matrix, ``(group, component, variable)``."""
        return self._result.labelled("unmixing")

    @property
    def mixing(self) -> xr.DataArray:
        """Each group's mixing matrix, ``(group, variable, component)``, in the data's units."""
        return self._result.labelled("mixing")

    @property
    def correlation(self) -> xr.DataArray:
        """Each group's loadings: the variables' correlations with its components."""
        return self._result.labelled("correlation")

    @property
    def crosstalk(self) -> xr.DataArray:
        """Each group's crosstalk, ``(group, component, component_other)``, as on a model.

        It is NaN for a group with too few blocks of data to estimate it.
        """
        return self._result.labelled("crosstalk")

    @property
    def n_samples(self) -> xr.DataArray:
        """The number of complete samples in each group."""
        return self._result.labelled("n_samples")

    @property
    def agreement(self) -> xr.DataArray:
        """Each component's correlation with the pooled one, ``(group, component)``.

        For ``local`` it is negative where the mixture has turned by more than 90°.
        """
        return self._result.labelled("agreement")

    @property
    def residual(self) -> xr.DataArray:
        """How the pooled components correlate within each group.

        The dimensions are ``(group, component, component_other)``, and the diagonal is 0.
        One mixture would leave only chance correlations, so large values show where it fails.
        """
        return self._result.labelled("residual")

    @property
    def bandwidth(self) -> float | None:
        """The width of the Gaussian that ``local`` used, or None for ``by``.

        It is in the model's unit of distance, and infinite if one mixture did best.
        """
        return self._result.bandwidth

    def inverse_transform(self, latent: xr.DataArray) -> xr.Dataset:
        """Mix latent fields back into the variables, each sample by its own group's mixture.

        Parameters
        ----------
        latent : xarray.DataArray
            Any of the components of ``latent``, at all or some of its times and sites.
            Components that are left out count as 0.
        """
        return transform.from_latent(self._result, latent)

    def plot(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Draw the loadings: side by side for the groups of ``by``, and as maps for ``local``.

        Parameters
        ----------
        components : int or list of int, optional
            The components to show, counted from 1. By default the first four.
        at : dict, optional
            For ``local``: slices that crop the maps, or a level, as for ``model.plot.maps``.
        ax : matplotlib Axes, or a list of them, optional
            One for each component. For ``local``, a row of these for each variable; with
            over eight variables, only the eight with the largest loadings are shown.
        """
        from xsbss._plot.local import local_loadings

        return local_loadings(self._result, self._attached, components, at, ax)

    def to_dataset(self) -> xr.Dataset:
        """Return the matrices, figures and labels as a Dataset, which NetCDF can hold.

        It also has each group's ``center``, and for ``local`` the attribute ``bandwidth``.
        """
        return self._result.to_dataset()

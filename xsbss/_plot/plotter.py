"""``model.plot``, which reads each plot's arguments and calls the module that draws it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import xarray as xr

from xsbss._checks import quoted
from xsbss._fit.inference import BootstrapResult, SignalEstimate
from xsbss._fit.result import FitResult
from xsbss._plot import (
    canvas,
    loadings,
    maps,
    regression,
    scree,
    summary,
    timelines,
    variogram,
)
from xsbss._plot.canvas import Colours, Target
from xsbss._plot.selection.at import At, select, select_times, split
from xsbss._plot.selection.selection import Components, Selection
from xsbss._plot.selection.variogram import kinds_of
from xsbss._prediction.steps import Kriging

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure


class Plotter:
    """Figures of a model, as ``model.plot``.

    Each method works without arguments, computes only the slice that it shows, names
    that slice on the figure and returns the matplotlib ``Figure``. The methods share
    these arguments:

    components : int or list of int
        The components to show, counted from 1. By default the first four, or as many
        as ``ax`` has room for.
    at : dict
        Where to look: ``{name: label or slice}``, for any dimension, time or
        coordinate of the sites. The nearest time or place is taken. A slice along a
        dimension that the plot does not show is averaged, with the fit's weights. So is a
        calendar group, which gives a composite: ``{"time.season": "DJF"}``, or
        ``{"time.month": slice(6, 8)}``.
    cmap : str or matplotlib Colormap
        The colour map of the latent fields. By default from blue to red.
    vmax : float
        The colours run from ``-vmax`` to ``vmax``. By default it is the 99th
        percentile of the absolute values shown.
    ax : matplotlib Axes, or a list of them
        The axes to draw on, one for each panel. By default a new figure is made.
    """

    def __init__(self, _result: FitResult, _kriging: Callable[[], Kriging]) -> None:
        """Wrap a fit's result. Users write ``model.plot`` instead.

        ``_kriging`` returns the model's ``Kriging``, which holds the data. It is called
        only by plots that need the data, so the others work on a loaded model.
        """
        self._result = _result
        self._kriging = _kriging

    def __repr__(self) -> str:
        return (
            "<xsbss plots: summary, maps, loadings, regression, scree, series, hovmoller, "
            "variogram>"
        )

    def summary(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        intervals: BootstrapResult | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Draw each component's loadings, map, series and crosstalk in one row.

        A column that the data or the method do not allow is left out. In ``at``, single
        times apply to the maps, a single place applies to the series, and slices apply
        to both. A ring on the map marks the series' site. ``intervals`` is as for
        :meth:`loadings`.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")
        >>> figure = model.plot.summary(1, at={"TIME": "2001-07", "COADSX": 65, "COADSY": 15})
        >>> [axes.get_title() for axes in figure.axes[:3]]
        ['Component 1', '2001-07-15', '15°N, 65°E']
        """
        found, colours = (
            loadings.Loadings.of(self._result, intervals),
            Colours.checked(cmap, vmax),
        )
        whole = self._whole()
        for_maps, for_series = split(whole, at)
        times = select_times(whole, for_maps)
        columns = summary.columns_of(times[0], len(times))
        if not columns["series"] and (
            places := [x for x in for_series if x not in for_maps]
        ):
            raise ValueError(
                f"at= gives a place, by {quoted(places)}, but the data have no time and so "
                "no series to show there. Pass slices to crop the maps."
            )
        chosen = self._chosen(components, ax, panels_each=sum(columns.values()))
        times = [replace(x, components=chosen) for x in times]
        place = replace(select(whole, for_series), components=chosen)
        return summary.summary(found, times, place, colours, ax)

    def maps(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Map the latent fields at one time: by default, the first found to have data.

        A list of times in ``at`` gives a column for each time, and a slice of times
        gives their mean. Grids and meshes are drawn as cells, stations as dots, and a
        line of sites as a curve. ``ax`` may hold cartopy axes.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean")
        >>> figure = model.plot.maps([1, 2], at={"TIME": "2001-07"})
        >>> figure.get_suptitle()
        'TIME = 2001-07-15'
        """
        colours, times = Colours.checked(cmap, vmax), select_times(self._whole(), at)
        chosen = self._chosen(components, ax, panels_each=len(times))
        return maps.maps([replace(x, components=chosen) for x in times], colours, ax)

    def loadings(
        self,
        components: Components | None = None,
        *,
        intervals: BootstrapResult | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Show what each component is made of: its correlation with each variable.

        Ten or more numbered bands or levels are drawn as a spectrum or a profile.
        Otherwise each variable has a bar; more than twelve bars are sorted. Pass the
        result of :meth:`xsbss.Model.bootstrap` as ``intervals`` to add error bars.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.simulate.space_time(3, shape=(9, 9), n_times=99).sbss.fit()
        >>> figure = model.plot.loadings(intervals=model.bootstrap(block={"time": 9}))
        """
        chosen = self._chosen(components, ax)
        return loadings.loadings(
            loadings.Loadings.of(self._result, intervals), chosen, ax
        )

    def regression(
        self,
        index: xr.DataArray,
        components: Components | None = None,
        *,
        at: At | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Map each latent field's correlation over time with a series, such as Niño 3.4.

        A slice of times or a calendar group in ``at`` chooses the times to correlate over.
        The members of a pool count together, unless ``at`` chooses one. By default the
        colours run to the largest correlation. A site with under five values is left blank.

        Parameters
        ----------
        index : xarray.DataArray or pandas.Series
            The series, on the data's time dimension and any of the pooled dimensions. It is
            matched to the data by its times, and only the times that both have are used.

        Examples
        --------
        >>> import xsbss
        >>> ds = xsbss.tutorial.coads()
        >>> monsoon = ds["UWND"].sel(COADSX=61, COADSY=11)
        >>> ds.sbss.fit(anomalies="mean").plot.regression(monsoon, 1).get_suptitle()
        'correlation with UWND'
        """
        colours, selection = (
            Colours.checked(cmap, vmax),
            self._selection(components, at, ax),
        )
        return regression.regression(selection, index, colours, ax)

    def scree(
        self, *, n_signals: SignalEstimate | int | None = None, ax: Target | None = None
    ) -> Figure:
        """Plot each component's strength, which levels off where white noise begins.

        Pass a number or the result of :meth:`xsbss.Model.estimate_n_signals` as
        ``n_signals`` to mark where the signals end. With ``scatter="difference"`` the
        strength measures roughness, and its axis points downwards.

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1, 2), simulate.WhiteNoise(), simulate.WhiteNoise()]
        >>> model = simulate.fields(truth, shape=(50, 50), rng=0).sbss.fit()
        >>> figure = model.plot.scree(n_signals=model.estimate_n_signals())
        """
        return scree.scree(self._result, n_signals, ax)

    def series(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Plot the latent fields over time, at one site or as the mean over a box.

        By default each component is shown at the site where it is most active, which is
        where its absolute value is typically largest, after multiplying by the fit's weights.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean")
        >>> model.plot.series(1, at={"COADSX": -29, "COADSY": 45}).get_suptitle()
        'COADSY = 45, COADSX = 331'
        """
        return timelines.series(self._selection(components, at, ax), ax)

    def hovmoller(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        along: Hashable | None = None,
        cmap: str | Colormap | None = None,
        vmax: float | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Show the latent fields over time, along one grid line or at all stations.

        The line runs ``along`` a space dimension: by default x or longitude, unless
        ``at`` fixes that dimension. Slice the other dimensions in ``at`` for the mean
        across a band. Otherwise each component is shown on the line where it is most
        active.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean")
        >>> atlantic = {"COADSX": slice(-40, -20)}
        >>> model.plot.hovmoller(1, at=atlantic, along="COADSY").get_suptitle()
        'mean over COADSX = 321 to 339'
        """
        colours = Colours.checked(cmap, vmax)
        return timelines.hovmoller(
            self._selection(components, at, ax), along, colours, ax
        )

    def variogram(
        self,
        components: Components | None = None,
        *,
        kind: Literal["surface", "spatial", "temporal"] | None = None,
        max_distance: float | None = None,
        max_lag: int | None = None,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Plot the variograms: how far, and for how long, each latent field stays alike.

        The semivariance is half the mean squared difference between pairs of samples at
        a given distance and lag. It is near 0 where the field hardly changes, and
        reaches the field's variance, 1, where the correlation ends. Large data are cut
        to their first time steps and a random sample of sites, as the title then says.
        The curves are the fitted models that :meth:`xsbss.Model.predict` uses or, with
        ``at``, would use on that part of the data.

        Parameters
        ----------
        kind : {"surface", "spatial", "temporal"}, optional
            Over distance and lag; over distance at the same time; or over lag at
            the same site. By default, all the kinds that the data allow.
        max_distance : float, optional
            The largest distance, which is divided into 15 bins. By default, 15 times
            the spacing of the sites, but at most half the width of the domain.
        max_lag : int, optional
            The largest lag, in time steps. By default 12, but at most half the record.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.simulate.space_time(3, shape=(9, 9), n_times=99).sbss.fit()
        >>> figure = model.plot.variogram(1, kind="temporal", max_lag=3)
        >>> lags, semivariances = figure.axes[0].lines[0].get_data()
        >>> lags
        array([1, 2, 3])
        """
        selection = self._selection(None, at, ax, weighted=True)
        kinds = kinds_of(selection, kind)
        chosen = self._chosen(components, ax, panels_each=len(kinds))
        selection = replace(selection, components=chosen)
        kriging = self._kriging()
        if at:
            kriging = Kriging(self._result, selection.data(), kriging.progress)
        return variogram.variogram(selection, kinds, max_distance, max_lag, kriging, ax)

    def _selection(
        self,
        components: Components | None,
        at: At | None,
        ax: Target | None,
        *,
        weighted: bool = False,
    ) -> Selection:
        chosen = self._chosen(components, ax)
        return select(replace(self._whole(weighted), components=chosen), at)

    def _whole(self, weighted: bool = False) -> Selection:
        """Return a selection of all the data, with no components chosen yet."""
        canvas.require_matplotlib()  # Fail before any data are read.
        return Selection.of(self._result, [], self._kriging().ds, weighted=weighted)

    def _chosen(
        self, components: Components | None, ax: Target | None, panels_each: int = 1
    ) -> list[int]:
        """Return the components to show, each of which takes ``panels_each`` panels."""
        count = len(self._result.components)
        return canvas.components_to_show(components, count, ax, panels_each)

"""``model.plot``, which only delegates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from xsbss._plot import canvas, maps, summaries, timelines, variogram
from xsbss._plot.canvas import Target
from xsbss._predict import Kriging
from xsbss._results.fit_result import FitResult
from xsbss._results.inference import BootstrapResult, SignalEstimate
from xsbss._selection.at import At, select
from xsbss._selection.selection import Components, Selection, chosen_components
from xsbss._selection.variogram import kinds_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Two rows of two maps are still legible on a page.
_SHOWN_BY_DEFAULT = 4


class Plotter:
    """Figures of a model, as ``model.plot``.

    Each method works without arguments, computes only the slice that it shows, names
    that slice on the figure and returns the matplotlib ``Figure``. They share these:

    components : int or list of int
        Counted from 1. By default the first four, or as many as ``ax`` holds.
    at : dict
        Where to look: ``{name: label or slice}``, for any dimension, time or
        location. The nearest time or place is taken.
    ax : matplotlib Axes, or a list of them
        One for each panel. By default a new figure is made.
    """

    def __init__(self, _result: FitResult, _kriging: Callable[[], Kriging]) -> None:
        """Not for users: write ``model.plot``."""
        self._result = _result
        self._kriging = _kriging

    def __repr__(self) -> str:
        return "<xsbss plots: maps, loadings, scree, series, hovmoller, variogram>"

    def maps(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Map the latent fields at one time: by default, the first with data.

        Grids are drawn as cells, scattered sites as dots, and a line of sites as a
        curve. The axes may be cartopy's.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean")
        >>> figure = model.plot.maps([1, 2], at={"TIME": "2001-07"})
        >>> figure.get_suptitle()
        'TIME = 2001-07-15'
        """
        return maps.maps(self._selection(components, at, ax), ax)

    def loadings(
        self,
        components: Components | None = None,
        *,
        intervals: BootstrapResult | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Show what each component is made of: its correlation with each variable.

        Pass the result of :meth:`xsbss.Model.bootstrap` as ``intervals`` to add
        error bars.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.simulate.space_time(3, shape=(9, 9), n_times=99).sbss.fit()
        >>> figure = model.plot.loadings(intervals=model.bootstrap(block={"time": 9}))
        """
        chosen = self._chosen(components, ax)
        return summaries.loadings(self._result, chosen, intervals, ax)

    def scree(
        self, *, n_signals: SignalEstimate | int | None = None, ax: Target | None = None
    ) -> Figure:
        """Plot each component's strength, which levels off where the noise begins.

        Pass a number or the result of :meth:`xsbss.Model.estimate_n_signals` as
        ``n_signals`` to mark that place.

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1, 2), simulate.WhiteNoise(), simulate.WhiteNoise()]
        >>> model = simulate.fields(truth, shape=(50, 50), rng=0).sbss.fit()
        >>> figure = model.plot.scree(n_signals=model.estimate_n_signals())
        """
        return summaries.scree(self._result, n_signals, ax)

    def series(
        self,
        components: Components | None = None,
        *,
        at: At | None = None,
        ax: Target | None = None,
    ) -> Figure:
        """Plot the latent fields over time at one site: by default, a central one.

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
        ax: Target | None = None,
    ) -> Figure:
        """Show the latent fields over time, along one grid line or at all stations.

        By default the line runs along x or longitude, through the middle of the
        grid. Fix x with ``at`` for a line along y.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit(anomalies="mean")
        >>> model.plot.hovmoller(1, at={"COADSX": 331}).axes[0].get_xlabel()
        'COADSY [degrees_north]'
        """
        return timelines.hovmoller(self._selection(components, at, ax), ax)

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
        """Show how far, and for how long, each latent field stays alike.

        The semivariance is half the mean squared difference of the pairs at some
        distance and lag. It is near 0 where the field hardly changes, and reaches
        the field's variance, 1, where the correlation ends. Large data are cut to
        their first time steps and a random sample of sites, as the title then says.
        The curves are those that :meth:`xsbss.Model.predict` uses or, with ``at``,
        would use on that part of the data.

        Parameters
        ----------
        kind : {"surface", "spatial", "temporal"}, optional
            Over distance and lag; over distance at the same time; or over lag at
            the same site. By default, all that the data allow.
        max_distance : float, optional
            It is divided into 15 bins. By default, 15 times the spacing of the
            sites, but at most half the width of the domain.
        max_lag : int, optional
            In time steps. By default 12, but at most half the record.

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
        canvas.require_matplotlib()  # Before any data are read.
        chosen = self._chosen(components, ax)
        ds = self._kriging().ds
        return select(Selection.of(self._result, chosen, ds, weighted=weighted), at)

    def _chosen(
        self, components: Components | None, ax: Target | None, panels_each: int = 1
    ) -> list[int]:
        count = len(self._result.components)
        if components is None:
            most = _SHOWN_BY_DEFAULT
            if ax is not None:
                most = max(len(canvas.given(ax)) // panels_each, 1)
            return list(range(1, min(most, count) + 1))
        return chosen_components(components, count)

"""``Model``, which holds a fit's result and its data."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from xsbss._caching import cached_property
from xsbss._cf.tidy import tidied
from xsbss._checks import one_of, probability, whole_number
from xsbss._diagnosis import Diagnosis
from xsbss._engine.blocks.axes import BlockSize
from xsbss._engine.running.progress import Progress
from xsbss._fit import storage, summary, transform, trust
from xsbss._fit.comparison import compare
from xsbss._fit.inference import (
    BootstrapResult,
    SignalEstimate,
    SignalTestResult,
    labelled_uncertainty,
)
from xsbss._fit.result import FitResult
from xsbss._fit.steps import inference_input, required
from xsbss._inference.bootstrap import bootstrap
from xsbss._inference.diagnosis import Checks, diagnose
from xsbss._inference.inputs import InferenceInput
from xsbss._inference.search import SEARCHES, estimate
from xsbss._inference.signals import SignalTests
from xsbss._kernels.base import Kernel
from xsbss._local import steps as local_steps
from xsbss._local_mixtures import LocalMixtures
from xsbss._methods.method import BOOTSTRAP, DIAGNOSE, TEST
from xsbss._plot.selection.at import At, select
from xsbss._plot.selection.selection import Components, Selection, chosen_components
from xsbss._plot.selection.variogram import labelled_variogram
from xsbss._prediction.extras import Where
from xsbss._prediction.result import Prediction
from xsbss._prediction.steps import Kriging
from xsbss._prediction.validation import cross_validate
from xsbss._results import model_file
from xsbss._typing import Seed

TestMethod = Literal["asymptotic", "parametric", "permute"]

if TYPE_CHECKING:
    from xsbss._plot.plotter import Plotter


class Model:
    """Latent fields and the matrices that link them to the variables.

    Get a model from :meth:`xarray.Dataset.sbss.fit` or :func:`xsbss.load`. To read the
    variables' names from a matrix, write ``matrix["variable"]``, since
    ``matrix.variable`` is an attribute of xarray's own.

    Examples
    --------
    >>> import xsbss
    >>> model = xsbss.tutorial.coads().sbss.fit()
    >>> model.latent.dims
    ('component', 'TIME', 'COADSY', 'COADSX')
    >>> model.correlation.sel(component=1).idxmax("variable").item()
    'SPEH'
    """

    def __init__(
        self,
        _result: FitResult,
        _data: xr.Dataset | None = None,
        _progress: bool | None = None,
    ) -> None:
        """Wrap a fit's result and any data. Users fit or load a model instead."""
        self._result = _result
        # Copy shallowly, so that later assignments to the caller's Dataset do not reach
        # the model.
        self._attached = None if _data is None else _data.copy()
        self._progress = _progress

    def __repr__(self) -> str:
        return summary.as_text(self._result)

    def _repr_html_(self) -> str:
        return summary.as_html(self._result)

    @cached_property
    def latent(self) -> xr.DataArray:
        """The latent fields, ``(component, *the data's dimensions)``.

        Components are numbered from 1 and have variance 1. They are lazy if the data
        are, have the data's float type, and are NaN where any variable is missing.
        With ``incomplete="use"`` they are NaN only where all are missing. At an incomplete
        sample they are then the mean given its observed variables, which varies less.
        """
        return self.transform(required(self._attached))

    @property
    def unmixing(self) -> xr.DataArray:
        """The unmixing matrix W, ``(component, variable)``: ``latent = W (x - center)``."""
        return self._result.labelled("unmixing")

    @property
    def mixing(self) -> xr.DataArray:
        """The mixing matrix A, ``(variable, component)``: ``x = A latent + center``.

        It is in the data's units.
        """
        return self._result.labelled("mixing")

    @property
    def center(self) -> xr.DataArray:
        """The mean of each variable, after ``anomalies=`` has subtracted any baseline.

        With ``robust=`` it is a robust estimate of location instead.
        """
        return self._result.labelled("center")

    @property
    def climatology(self) -> xr.Dataset | None:
        """The means that ``anomalies=`` subtracted at each site, or None.

        With a trend, these are the means at the middle of the base period. With
        harmonics, they form the annual cycle along ``dayofyear``, which is lazy if it
        is large.
        """
        climatology = self._result.climatology
        return climatology.cycle(self._result.features) if climatology else None

    @property
    def trend(self) -> xr.Dataset | None:
        """The slopes that ``Anomalies(trend=True)`` subtracted at each site, or None.

        They are per year or, if the times are not dates, per time step.
        """
        climatology = self._result.climatology
        return climatology.trend(self._result.features) if climatology else None

    @property
    def eigenvalues(self) -> xr.DataArray:
        """Each component's local covariance under each kernel, ``(kernel, component)``.

        For ``method="nonstationary"`` there is a row for each matrix of each block.
        """
        return self._result.labelled("eigenvalues")

    @property
    def strength(self) -> xr.DataArray:
        """The sum of each component's squared eigenvalues, which orders the components.

        Subtracting a baseline with ``anomalies=`` shifts the eigenvalues of white
        noise, and that shift is taken off first. With ``scatter="difference"`` the
        strength measures roughness, and white noise has the most.
        """
        return self._result.labelled("strength")

    @property
    def correlation(self) -> xr.DataArray:
        """Each variable's correlation with each component.

        These are the loadings by which to interpret a component.
        """
        return self._result.labelled("correlation")

    @property
    def explained_variance_ratio(self) -> xr.DataArray:
        """Each component's squared correlation with the variables, averaged over them.

        The components are ordered by ``strength``, so this ratio need not decrease.
        """
        return self._result.labelled("explained_variance_ratio")

    @property
    def crosstalk(self) -> xr.DataArray:
        """How much of each component is due to the others, ``(component, component_other)``.

        Each entry is the share of a component's variance that sampling error is
        expected to have brought in from another component. If a component's shares add
        up to more than 0.02, it may be any mixture of itself and its main sources. The
        estimate assumes that the model holds, which :meth:`diagnose` checks.

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1, 2), simulate.WhiteNoise(), simulate.WhiteNoise()]
        >>> model = simulate.fields(truth, shape=(50, 50), rng=0).sbss.fit()
        >>> (model.crosstalk.sum("component_other") > 0.02).values
        array([False,  True,  True])
        """
        if self._result.crosstalk is None:
            raise ValueError(trust.why_unknown(self._result))
        return self._result.labelled_crosstalk()

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The kernels that were used."""
        return self._result.settings.kernels

    @property
    def n_samples(self) -> int:
        """The number of samples that were used.

        These are the complete ones or, with ``incomplete="use"``, all that have any value.
        """
        return self._result.record.n_samples

    @property
    def plot(self) -> Plotter:
        """The figures: summary, maps, loadings, regression, scree, series and others."""
        from xsbss._plot.plotter import Plotter

        return Plotter(self._result, lambda: self._kriging)

    def transform(
        self, ds: xr.Dataset | xr.DataArray, *, anomalies: Literal["own"] | None = None
    ) -> xr.DataArray:
        """Return the latent fields of other data, on that data's own coordinates.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            Data that hold the model's variables, under the same names and in the same
            units. With ``anomalies=``, the sites and calendar groups must be ones that
            the model saw; sites are matched by their coordinates.
        anomalies : {"own"}, optional
            By default the model's stored climatology is subtracted. With "own", the model's
            recipe of ``anomalies=`` is fitted to ``ds`` itself, in one pass. The data may
            then lie on any grid, and their own bias is removed. Use it to see a climate
            model's run through a fit of observations.

        Examples
        --------
        >>> import xsbss
        >>> ds = xsbss.tutorial.coads()
        >>> model = ds.isel(TIME=slice(6)).sbss.fit()
        >>> model.transform(ds.isel(TIME=11)).shape
        (7, 90, 180)
        """
        result, ds = self._result, self._as_dataset(ds)
        if anomalies is not None:
            one_of("anomalies", anomalies, ("own",))
            result = transform.with_own_climatology(
                result, ds, Progress(self._progress)
            )
        return transform.to_latent(result, ds)

    def inverse_transform(self, latent: xr.DataArray) -> xr.Dataset:
        """Mix latent fields back into the variables.

        Parameters
        ----------
        latent : xarray.DataArray
            Any of the components, matched by their labels. Components that are left
            out count as 0, so passing only the signals removes the white noise. The
            centre and any climatology and trend are always added.

        Examples
        --------
        >>> import xsbss
        >>> model = xsbss.tutorial.coads().sbss.fit()
        >>> smooth = model.inverse_transform(model.latent.sel(component=[1, 2, 3]))
        >>> smooth["SST"].attrs["units"]
        'Deg C'
        """
        return transform.from_latent(self._result, latent)

    def variogram(
        self,
        components: Components | None = None,
        *,
        max_distance: float | None = None,
        max_lag: int | None = None,
        at: At | None = None,
    ) -> xr.Dataset:
        """Return the latent fields' empirical semivariances, with the fit's weights.

        Only complete samples count, whatever the fit's ``incomplete`` was.
        The arguments are as for ``model.plot.variogram``, which draws these numbers,
        except that all the components are taken by default.

        Returns
        -------
        xarray.Dataset
            ``semivariance`` over ``(component, lag, distance)``, and ``n_pairs`` over
            ``(lag, distance)``. An axis that the data lack is left out. ``distance``
            is the mean distance in each bin that has pairs of sites; if there are
            lags, it starts with a 0 for each site paired with itself. If large data
            were sampled, the attribute ``sample`` says how.

        Examples
        --------
        >>> from xsbss import simulate
        >>> model = simulate.space_time(3, shape=(9, 9), n_times=99, rng=0).sbss.fit()
        >>> found = model.variogram(max_distance=2, max_lag=1)
        >>> found["distance"].values.round(2), found["n_pairs"].sel(lag=0, distance=1).item()
        (array([0.  , 1.  , 1.41, 2.  ]), 14256)
        """
        every = self._result.components.tolist()
        chosen = chosen_components(
            every if components is None else components, len(every)
        )
        whole = Selection.of(
            self._result, chosen, required(self._attached), weighted=True
        )
        return labelled_variogram(select(whole, at), max_distance, max_lag)

    def predict(
        self,
        at: xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[Any, Any],
        *,
        given: xr.Dataset
        | xr.DataArray
        | pd.DataFrame
        | Mapping[Any, Any]
        | None = None,
    ) -> Prediction:
        """Predict the variables at other places or times, by kriging each latent field.

        The covariances are fitted on the first call. The result is lazy if the data are.

        Parameters
        ----------
        at : xarray.Dataset, xarray.DataArray, pandas.DataFrame or dict
            The coordinates to predict at, under the data's names and in their units.
            Plain lists span a grid, and coordinates that share one dimension are a
            list of points, as are the rows of a DataFrame. If the times or the places
            are left out, the data's own are used.
        given : xarray.Dataset, xarray.DataArray, pandas.DataFrame or dict, optional
            Those of the model's variables that are known at the targets, such as elevation,
            on the dimensions of ``at``. They may have gaps. Each value improves the other
            variables at its own point, and comes back unchanged.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1.5, 3), simulate.Matern(0.5, 2)]
        >>> model = simulate.fields(truth, shape=(20, 20), rng=0).sbss.fit()
        >>> found = model.predict({"x": [4.5, 5.5, 6.5], "y": [7.5, 8.5]})
        >>> found.std["v1"].dims, found.mean["v1"].shape
        (('y', 'x'), (2, 3))
        >>> model.predict({"x": ("site", [4.5, 9]), "y": ("site", [7.5, 2])}).latent.dims
        ('component', 'site')
        """
        return self._kriging.predict(at, given)

    def fill(
        self, ds: xr.Dataset | xr.DataArray | None = None, *, where: Where | None = None
    ) -> Prediction:
        """Fill the gaps in the data, from their neighbours and the other variables.

        Observed values come back exactly, with a ``std`` of 0. The result is lazy if
        the data are.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray, optional
            Other data, as for :meth:`transform`. By default, the model's own. Only ``ds``
            supplies neighbours; to krige from the model's data, use :meth:`predict`.
        where : xarray.DataArray, str or True, optional
            The samples to fill: a mask on any of the data's dimensions, the name of a
            variable that holds one, or True for all. By default, sites at which no variable
            ever has a value, such as land, stay missing. Finding them takes one pass.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from xsbss import simulate
        >>> ds = simulate.space_time(3, shape=(8, 8), n_times=50, rng=0)
        >>> ds["v1"][20:24, 3, 3] = float("nan")
        >>> filled = ds.sbss.fit().fill()
        >>> int(filled.mean["v1"].isnull().sum()), int((filled.std["v1"] > 0).sum())
        (0, 4)
        """
        if ds is None:
            return self._kriging.fill(where)
        own = None if self._attached is None else self._kriging
        progress = Progress(self._progress)
        return Kriging(self._result, self._as_dataset(ds), progress, own).fill(where)

    def cross_validate(
        self,
        hold: Literal["values", "sites", "gaps"] = "values",
        folds: int = 5,
        rng: Seed = None,
    ) -> xr.Dataset:
        """Measure how well values are predicted, by hiding each part of them in turn.

        The mixture and the covariances are not refitted for each fold, so the errors are a
        little too small for data with few sites. A baseline from ``anomalies=`` is refitted.
        The data are loaded, and may have up to 2²⁵ values, about 34 million.

        Parameters
        ----------
        hold : {"values", "sites", "gaps"}
            What a fold hides. "values" hides single values, so the other variables at the
            same sample still help. "sites" hides whole sites, which tests :meth:`predict` at
            new places. "gaps" hides the pattern of the data's own gaps, moved to other times
            or places, which tests :meth:`fill`.
        folds : int
            The number of folds. With "values" and "sites", each value is hidden once.
        rng : int or numpy.random.Generator, optional
            The seed or generator for dealing the folds.

        Returns
        -------
        xarray.Dataset
            ``rmse``, ``mae`` and ``coverage`` along ``variable``: the root mean square error
            and the mean absolute error, in each variable's units, and the share of 95%
            intervals that hold the truth. ``residual`` is each hidden value minus its
            prediction, in standard errors. One beyond about 5 may be a wrong measurement.

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1.5, 3), simulate.Matern(0.5, 2)]
        >>> ds = simulate.fields(truth, shape=(20, 20), rng=0)
        >>> ds["v2"][7, 12] += 8
        >>> residual = ds.sbss.fit().cross_validate(rng=0)["residual"]
        >>> {dim: int(i) for dim, i in abs(residual).sel(variable="v2").argmax(...).items()}
        {'y': 7, 'x': 12}
        """
        return cross_validate(self._kriging, hold, folds, rng)

    def with_data(
        self, ds: xr.Dataset | xr.DataArray, *, weights: xr.DataArray | None = None
    ) -> Model:
        """Return a copy of the model with its data attached, as needed after loading.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            The data that the model was fitted to. For other data use
            :meth:`transform`.
        weights : xarray.DataArray, optional
            The fit's weights, if they vary in time, since such weights are not saved.
        """
        result, ds = self._result, self._as_dataset(ds)
        result.features.read(tidied(ds))  # Refuses other variables, or other units.
        if weights is not None:
            if not isinstance(result.settings.data.weights, xr.DataArray):
                raise ValueError(
                    "This model was not fitted with a DataArray of weights, so it "
                    "takes none. Leave weights= out."
                )
            result = result.with_weights(weights)
        return Model(result, ds, self._progress)

    def to_dataset(self) -> xr.Dataset:
        """Return the model as a flat Dataset, exactly as :meth:`save` writes it."""
        return storage.to_dataset(self._result)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its data: to Zarr if named ``.zarr``, else to NetCDF.

        The file is written under another name and then renamed, so a failure
        leaves any earlier file as it was. :func:`xsbss.load` opens it.
        """
        model_file.save(self.to_dataset(), path)

    def test_n_signals(
        self,
        q: int,
        method: TestMethod = "asymptotic",
        *,
        block: BlockSize | None = None,
        n_resamples: int = 200,
        rng: Seed = None,
    ) -> SignalTestResult:
        """Test that only the first ``q`` components are signal, and the rest white noise.

        Parameters
        ----------
        q : int
            The number of signals under the null hypothesis, from 0 to one less than
            the number of components.
        method : {"asymptotic", "parametric", "permute"}
            "asymptotic" uses the statistic's limiting distribution, and works on data
            of any size. It usually reads no data, and then works on a loaded model.
            The other two resample the white noise: "parametric" from the normal
            distribution, and "permute" from the noise's own values. They hold the
            latent fields in memory, up to 25 million values.
        block : int or dict, optional
            Also resample the signals, in blocks of this size, as for
            :meth:`bootstrap`.
        n_resamples : int
            The number of resamples, for the methods that resample.
        rng : int or numpy.random.Generator, optional
            The seed or generator for the resamples.

        Returns
        -------
        SignalTestResult

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1, 2), simulate.WhiteNoise(), simulate.WhiteNoise()]
        >>> model = simulate.fields(truth, shape=(50, 50), rng=0).sbss.fit()
        >>> [model.test_n_signals(q).pvalue < 0.01 for q in (0, 1)]
        [True, False]
        """
        self._result.settings.method.refuse_unsupported(TEST)
        return SignalTestResult(*self._tests.runner(method, block, n_resamples, rng)(q))

    def estimate_n_signals(
        self,
        alpha: float = 0.05,
        method: TestMethod = "asymptotic",
        *,
        search: Literal["bisect", "forward", "backward", "threshold"] = "bisect",
        threshold: float | None = None,
        block: BlockSize | None = None,
        n_resamples: int = 200,
        rng: Seed = None,
    ) -> SignalEstimate:
        """Estimate how many components are signal, by a series of tests.

        Parameters
        ----------
        alpha : float
            The significance level of each test, which is about the chance of counting
            too many signals.
        method, block, n_resamples, rng
            As for :meth:`test_n_signals`.
        search : {"bisect", "forward", "backward", "threshold"}
            The order in which numbers of signals are tested. "bisect" halves the range
            each time. "forward" counts up from 0 until a test does not reject, and
            "backward" counts down until one rejects. "threshold" counts up until the
            statistic is at most ``threshold``, and ignores ``alpha``.
        threshold : float, optional
            The bound for ``search="threshold"``. By default, the statistic's mean on
            pure white noise times the logarithm of the number of samples.

        Returns
        -------
        SignalEstimate

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1, 2), simulate.WhiteNoise(), simulate.WhiteNoise()]
        >>> model = simulate.fields(truth, shape=(50, 50), rng=0).sbss.fit()
        >>> model.estimate_n_signals(alpha=0.001).n_signals
        1
        """
        self._result.settings.method.refuse_unsupported(TEST)
        one_of("search", search, SEARCHES)
        alpha = probability("alpha", alpha)
        run = self._tests.runner(method, block, n_resamples, rng, alpha)
        count, tests = estimate(self._tests, run, search, alpha, threshold)
        return SignalEstimate(count, tuple(SignalTestResult(*test) for test in tests))

    def bootstrap(
        self,
        *,
        block: BlockSize | None = None,
        n_resamples: int = 1000,
        confidence_level: float = 0.95,
        rng: Seed = None,
    ) -> BootstrapResult:
        """Find standard errors and confidence intervals, by a block bootstrap.

        It makes one pass over the data, whatever ``n_resamples`` is. The intervals
        mean little for components that cannot be told apart, such as two that are both
        white noise.

        Parameters
        ----------
        block : int or dict, optional
            The size of the blocks in cells and steps: one number, or
            ``{dimension: size}``, in which a dimension that is left out is not
            cut. For scattered sites, ``{"space": distance}``. By default it is
            chosen from how far the fields are correlated.
        n_resamples : int
            The number of resamples.
        confidence_level : float
            The nominal coverage of the intervals, between 0 and 1.
        rng : int or numpy.random.Generator, optional
            The seed or generator for the resamples.

        Returns
        -------
        BootstrapResult

        Examples
        --------
        >>> from xsbss import simulate
        >>> model = simulate.space_time(3, shape=(20, 20), n_times=400, rng=0).sbss.fit()
        >>> low, high = model.bootstrap(rng=0).confidence_interval
        >>> bool((high["correlation"] - low["correlation"]).max() < 0.3)
        True
        """
        self._result.settings.method.refuse_unsupported(BOOTSTRAP)
        level = probability("confidence_level", confidence_level)
        count = whole_number("n_resamples", n_resamples, least=2)
        found = bootstrap(self._inputs, self._result.settings.method, block, count, rng)
        return labelled_uncertainty(self._result, found, level, count)

    def diagnose(self, *, block: BlockSize | None = None) -> Diagnosis:
        """Check the model against its data, and say which components hold up.

        It makes one pass over the data, in bounded memory. From the sums of that pass
        it refits each half of each axis, and the axis's middle and ends. It then tests that
        all those parts have the same mixture, and that the components are uncorrelated
        under every kernel and within regions.

        Parameters
        ----------
        block : int or dict, optional
            The size of the blocks that the tests treat as independent, given as for
            :meth:`bootstrap`.

        Returns
        -------
        Diagnosis

        Examples
        --------
        >>> from xsbss import simulate
        >>> model = simulate.space_time(3, shape=(20, 20), n_times=400, rng=0).sbss.fit()
        >>> diagnosis = model.diagnose()
        >>> diagnosis.agreement["split"].values[:2].tolist()
        ['time, first half', 'time, second half']
        >>> bool(diagnosis.agreement.min() > 0.99)
        True
        """
        return Diagnosis(self._result, checks_of(self, block), self._attached)

    def by(self, groups: str | xr.DataArray) -> LocalMixtures:
        """Fit the mixture afresh in each group of samples, such as each season or basin.

        It makes one pass over the data, or two for the adaptive method. A pair of samples
        counts if both lie in the same group. The kernels, weights, rank and baseline are
        this model's. The methods "multiscale" and "nonstationary", and ``robust=``, are
        refused.

        Parameters
        ----------
        groups : str or xarray.DataArray
            Up to 400 distinct labels, on any of the samples' dimensions; or the name of a
            variable that holds such labels; or a calendar group, such as "time.season",
            "time.month", "time.year" or "time.hour". Samples whose label is NaN form a
            last group, which is not fitted.

        Returns
        -------
        LocalMixtures

        Examples
        --------
        >>> import xsbss
        >>> ds = xsbss.tutorial.coads()[["SST", "WSPD", "SLP"]]
        >>> seasons = ds.sbss.fit(anomalies="mean").by("TIME.season")
        >>> seasons.agreement["group"].values.tolist()
        ['DJF', 'MAM', 'JJA', 'SON']
        """
        found = local_steps.by(
            self._result, self._attached, groups, Progress(self._progress)
        )
        return LocalMixtures(found, required(self._attached))

    def local(self, bandwidth: float | None = None) -> LocalMixtures:
        """Fit a mixture that changes smoothly with place.

        It makes one pass over the data, which sums up to 512 small regions. Each region is
        then fitted from all the regions' sums, weighted by a Gaussian of distance. As for
        :meth:`by`, the adaptive method takes a second pass, and the methods "multiscale" and
        "nonstationary", and ``robust=``, are refused.

        Parameters
        ----------
        bandwidth : float, optional
            The Gaussian's standard deviation, in the model's unit of distance: km on the
            globe. By default it is chosen by cross-validation. It may be infinite, which
            gives every region this model's mixture.

        Returns
        -------
        LocalMixtures

        Examples
        --------
        >>> import xsbss
        >>> ds = xsbss.tutorial.coads()[["SST", "WSPD", "SLP"]]
        >>> local = ds.sbss.fit(anomalies="mean").local(bandwidth=1500)
        >>> local.correlation.isel(group=local.labels).dims
        ('COADSY', 'COADSX', 'variable', 'component')
        """
        found = local_steps.local(
            self._result, self._attached, bandwidth, Progress(self._progress)
        )
        return LocalMixtures(found, required(self._attached))

    def compare(self, other: Model) -> xr.Dataset:
        """Match each component to a component of another model. No data are needed.

        Parameters
        ----------
        other : Model
            A model of another period, region, method or source. It must have the same
            variables in the same units, in any order, and may have another rank.

        Returns
        -------
        xarray.Dataset
            Two variables over this model's ``component``. ``match`` is the label of the
            matching component in the other model. ``correlation`` is the absolute
            correlation that the two would have on this model's data. The coordinate
            ``sign`` is -1 where the match has the opposite sign. No match is used
            twice, unless the other model has too few components.

        Examples
        --------
        >>> from xsbss import simulate
        >>> ds = simulate.space_time(3, shape=(20, 20), n_times=400, rng=0)
        >>> early, late = (ds.isel(time=slice(t, t + 200)).sbss.fit() for t in (0, 200))
        >>> found = early.compare(late)
        >>> found["match"].values, bool(found["correlation"].min() > 0.99)
        (array([1, 2, 3]), True)
        """
        if not isinstance(other, Model):
            raise TypeError(
                f"compare takes another model, not {type(other).__name__}. Fit one with "
                "ds.sbss.fit(), or open one with xsbss.load."
            )
        return compare(self._result, other._result)

    @cached_property
    def _inputs(self) -> InferenceInput:
        return inference_input(self._result, self._attached, Progress(self._progress))

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._result, required(self._attached), Progress(self._progress))

    @cached_property
    def _tests(self) -> SignalTests:
        return SignalTests(self._inputs)

    def _as_dataset(self, data: xr.Dataset | xr.DataArray) -> xr.Dataset:
        """Return data as a Dataset. A model of one stacked variable takes a DataArray too."""
        originals = self._result.features.originals
        if isinstance(data, xr.DataArray) and len(originals) == 1:
            return data.to_dataset(name=originals[0].name)
        if not isinstance(data, xr.Dataset):
            raise TypeError(
                f"This model takes a Dataset of its variables, not {type(data).__name__}."
            )
        return data


def result_of(model: Model) -> FitResult:
    """Return a model's ``FitResult``, for use inside the package."""
    return model._result


def checks_of(model: Model, block: BlockSize | None) -> Checks:
    """Run a model's diagnosis, and return what it found as plain arrays."""
    method = model._result.settings.method
    method.refuse_unsupported(DIAGNOSE)
    return diagnose(model._inputs, method, block)

"""The public results of the tests for signals and of the bootstrap.

They are small objects with named attributes, in the manner of ``scipy.stats``.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsbss._fit.result import FitResult
from xsbss._inference.bootstrap import Uncertainty
from xsbss._results import html, text
from xsbss._typing import Floats


@dataclass(frozen=True, eq=False)
class SignalTestResult:
    """The result of testing that all but the first ``q`` components are white noise.

    Attributes
    ----------
    q : int
        The number of signals under the null hypothesis.
    method : str
        ``"asymptotic"``, ``"parametric"`` or ``"permute"``.
    statistic : float
        How much structure is left in the components after the first ``q``.
    pvalue : float
        Small if there are more than ``q`` signals.
    df : int
        The degrees of freedom of the limiting χ², or of all the terms of the
        weighted χ² together. The resampling tests do not use it.
    null_distribution : numpy.ndarray or None
        The resampled statistics; None for the asymptotic test.
    """

    q: int
    method: str
    statistic: float
    pvalue: float
    df: int
    null_distribution: Floats | None = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"SignalTestResult(q={self.q}, method={self.method!r}, "
            f"statistic={self.statistic:.6g}, pvalue={self.pvalue:.3g}, df={self.df})"
        )

    def _repr_html_(self) -> str:
        return html.box(
            "SignalTestResult",
            f"the hypothesis of {signals_in_words(self.q)}",
            _table_of([self]),
            html.note(f"A small p-value means that there are more than {self.q}."),
        )


@dataclass(frozen=True, eq=False)
class SignalEstimate:
    """An estimate of how many components are signal.

    Attributes
    ----------
    n_signals : int
        The estimated number of signals, from 0 to the number of components.
    tests : tuple of SignalTestResult
        The tests behind the estimate, in the order in which they were made.
    """

    n_signals: int
    tests: tuple[SignalTestResult, ...]

    def __repr__(self) -> str:
        rows = [
            f"  q={t.q}: statistic {t.statistic:.6g}, p-value {t.pvalue:.3g}"
            for t in self.tests
        ]
        return "\n".join([f"<SignalEstimate: n_signals={self.n_signals}>", *rows])

    def _repr_html_(self) -> str:
        return html.box(
            "SignalEstimate",
            signals_in_words(self.n_signals),
            _table_of(self.tests),
            html.note("A small p-value means that there are more than q signals."),
        )


def signals_in_words(count: int) -> str:
    """Write a number of signals, as "1 signal" or "3 signals"."""
    return f"{count} signal{'s' * (count != 1)}"


def _table_of(tests: Iterable[SignalTestResult]) -> str:
    rows = [
        [t.q, t.method, f"{t.statistic:.6g}", t.df, f"{t.pvalue:.3g}"] for t in tests
    ]
    header = html.header(["q", "method", "statistic", "df", "p-value"])
    return html.table([header, *([html.cell(str(x)) for x in row] for row in rows)])


class ConfidenceInterval(NamedTuple):
    """The lower and upper ends of confidence intervals, each a Dataset."""

    low: xr.Dataset
    high: xr.Dataset


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """Bootstrap standard errors and confidence intervals of a model's estimates.

    Each Dataset holds ``unmixing``, ``mixing``, ``correlation`` and ``eigenvalues``.

    Attributes
    ----------
    standard_error : xarray.Dataset
        The standard error of every entry of each estimate.
    confidence_interval : ConfidenceInterval
        The intervals' ends, as the Datasets ``low`` and ``high``.
    confidence_level : float
        The intervals' nominal coverage, such as 0.95.
    block : dict
        The block size that was used, in the form that ``block=`` takes.
    n_blocks : int
        The effective number of blocks: below their count if they are unevenly filled.
    n_resamples : int
        The number of resamples that were drawn.
    """

    standard_error: xr.Dataset
    confidence_interval: ConfidenceInterval
    confidence_level: float
    block: dict[Hashable, float]
    n_blocks: int
    n_resamples: int

    @property
    def _headline(self) -> str:
        return (
            f"{100 * self.confidence_level:g}% intervals from {self.n_resamples} "
            f"resamples of {self.n_blocks} blocks"
        )

    def __repr__(self) -> str:
        largest = self.standard_error["correlation"].max("variable").values
        return (
            f"<BootstrapResult: {self._headline}>\n"
            f"  block: {self.block}\n"
            "  largest standard error of a correlation, by component:\n    "
            + "  ".join(f"{error:.2g}" for error in largest)
        )

    def _repr_html_(self) -> str:
        low, high = (end["correlation"] for end in self.confidence_interval)
        ends = np.stack([low, high], axis=-1)[: html.MOST_VARIABLES]
        rows = [
            (str(label), [_interval(*pair) for pair in row])
            for label, row in zip(low["variable"].values, ends, strict=False)
        ]
        return html.box(
            "BootstrapResult",
            self._headline,
            html.facts({"block": text.sizes(self.block)}),
            html.by_component(rows, low.shape[1]),
            html.note(
                "Intervals of the correlations, coloured where they exclude 0."
                + html.left_out(low.shape[0], low.shape[1], "confidence_interval")
            ),
        )


def _interval(low: float, high: float) -> str:
    """Return an interval's HTML cell, tinted by its midpoint if the interval excludes 0."""
    return html.cell(f"{low:+.2f} to {high:+.2f}", (low + high) / 2 * (low * high > 0))


def labelled_uncertainty(
    result: FitResult, found: Uncertainty, level: float, count: int
) -> BootstrapResult:
    """Label the standard errors, and put confidence intervals around the fit's estimates.

    ``level`` is the confidence level, and ``count`` is the number of resamples.
    """

    def dataset(values: dict[str, Floats]) -> xr.Dataset:
        return xr.Dataset(
            {name: result.labelled(name, values[name]) for name in values}
        )

    def end(sign: int) -> xr.Dataset:
        width = sign * found.quantile(level)
        ends = {
            n: getattr(result.solution, n) + width * x for n, x in found.errors.items()
        }
        return dataset(ends | {"correlation": np.clip(ends["correlation"], -1, 1)})

    return BootstrapResult(
        standard_error=dataset(found.errors),
        confidence_interval=ConfidenceInterval(end(-1), end(+1)),
        confidence_level=level,
        block=found.block,
        n_blocks=round(found.n_blocks),
        n_resamples=count,
    )

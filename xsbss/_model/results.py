"""Small result objects, in the manner of ``scipy.stats``."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import xarray as xr

from xsbss._model import html
from xsbss._typing import Floats


@dataclass(frozen=True, eq=False)
class SignalTestResult:
    """The test that only ``q`` components are signal, and the rest white noise.

    Attributes
    ----------
    q : int
        The number of signals under the null hypothesis.
    method : str
        ``"asymptotic"``, ``"parametric"`` or ``"permute"``.
    statistic : float
        How much structure is left in the other components.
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
        return html.signal_test(self)


@dataclass(frozen=True, eq=False)
class SignalEstimate:
    """An estimate of how many components are signal.

    Attributes
    ----------
    n_signals : int
        From 0 to the number of components.
    tests : tuple of SignalTestResult
        The tests that led there, in the order in which they were made.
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
        return html.signal_estimate(self)


class ConfidenceInterval(NamedTuple):
    """The two ends of confidence intervals, each a Dataset."""

    low: xr.Dataset
    high: xr.Dataset


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """How sure a model's estimates are.

    Each Dataset holds ``unmixing``, ``mixing``, ``correlation`` and ``eigenvalues``.

    Attributes
    ----------
    standard_error : xarray.Dataset
    confidence_interval : ConfidenceInterval
        With the Datasets ``low`` and ``high``.
    confidence_level : float
    block : dict
        The block size that was used, in the form that ``block=`` takes.
    n_blocks : int
        The number of equally full blocks that the data are worth.
    n_resamples : int
    """

    standard_error: xr.Dataset
    confidence_interval: ConfidenceInterval
    confidence_level: float
    block: dict[Hashable, float]
    n_blocks: int
    n_resamples: int

    def __repr__(self) -> str:
        largest = self.standard_error["correlation"].max("variable").values
        return (
            f"<BootstrapResult: {100 * self.confidence_level:g}% intervals from "
            f"{self.n_resamples} resamples of {self.n_blocks} blocks>\n"
            f"  block: {self.block}\n"
            "  largest standard error of a correlation, by component:\n    "
            + "  ".join(f"{error:.2g}" for error in largest)
        )

    def _repr_html_(self) -> str:
        return html.bootstrap(self)

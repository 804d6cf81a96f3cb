"""``Diagnosis``, the labelled result of ``model.diagnose()``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xsbss._fit import diagnosis as words
from xsbss._fit.result import PAIRS, FitResult
from xsbss._inference.diagnosis import Checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xsbss._plot.canvas import Target


class Diagnosis:
    """How well one mixture of uncorrelated fields describes the data.

    Print it to see which components hold up. On real data the p-values are nearly
    always small, so judge by ``agreement`` and ``residual`` how much the misfit
    matters.
    """

    def __init__(self, _result: FitResult, _checks: Checks) -> None:
        """Wrap a fit and its checks. Users write ``model.diagnose()`` instead."""
        self._result, self._checks = _result, _checks

    def __repr__(self) -> str:
        return words.as_text(self._result, self._checks)

    def _repr_html_(self) -> str:
        return words.as_html(self._result, self._checks)

    @property
    def agreement(self) -> xr.DataArray:
        """How well each component is found again in half the data, ``(split, component)``.

        A split is one half of one axis, which is separated afresh. The agreement is the
        absolute correlation, on that half's samples, between a component and its match
        there. It is NaN for a half that could not be separated.
        """
        halves = xr.Variable("split", np.array(words.halves(self._checks), dtype=str))
        return self._result.array(
            "agreement",
            "correlation with the match in a fit of one half",
            ("split", "component"),
            self._checks.agreement,
            {"split": halves},
        )

    @property
    def residual(self) -> xr.DataArray:
        """The correlations that are left between components, over each kernel's pairs.

        The dimensions are ``(kernel, component, component_other)``, and the diagonal is
        0. For ``scatter="difference"`` they are correlations of the differences within
        pairs.
        """
        return self._result.array(
            "residual", "cross-correlation", ("kernel", *PAIRS), self._checks.residual
        )

    @property
    def pvalue_same_mixture(self) -> float:
        """The p-value of the test that both halves of every axis have the same mixture.

        It is NaN if no axis has two blocks in each half.
        """
        return self._checks.pvalue_same_mixture

    @property
    def pvalue_uncorrelated(self) -> float:
        """The p-value of the test that the components are uncorrelated under every kernel.

        It is NaN for a single kernel, whose matrix the fit makes diagonal.
        """
        return self._checks.uncorrelated

    @property
    def block(self) -> dict[Hashable, float]:
        """The block size that was used, in the form that ``block=`` takes."""
        return dict(self._checks.block)

    def plot(self, *, ax: Target | None = None) -> Figure:
        """Draw the largest residual of each pair of components, and the agreement.

        Parameters
        ----------
        ax : list of two matplotlib Axes, optional
            By default a new figure is made.
        """
        from xsbss._plot.diagnosis import diagnosis

        return diagnosis(self.residual, self.agreement, ax)

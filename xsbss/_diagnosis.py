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

    def __init__(
        self, _result: FitResult, _checks: Checks, _data: xr.Dataset | None
    ) -> None:
        """Wrap a fit, its checks and its data. Users write ``model.diagnose()`` instead.

        Modes have no data here, since only their series are checked.
        """
        self._result, self._checks, self._attached = _result, _checks, _data

    def __repr__(self) -> str:
        return words.as_text(self._result, self._checks, self._attached is None)

    def _repr_html_(self) -> str:
        return words.as_html(self._result, self._checks, self._attached is None)

    @property
    def agreement(self) -> xr.DataArray:
        """How well each component is found again in part of the data, ``(split, component)``.

        A split is one half of an axis, or the axis's middle third, or its two ends together,
        or two opposite quadrants of a map. Each split is separated afresh. The agreement is
        the absolute correlation, on the split's samples, between a component and its match
        there. It is NaN for a split that could not be separated.
        """
        splits = xr.Variable("split", np.array(words.splits(self._checks), dtype=str))
        return self._result.array(
            "agreement",
            "correlation with the match in a fit of one part",
            ("split", "component"),
            self._checks.agreement,
            {"split": splits},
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
        """The p-value of the test that the mixture is the same along every axis.

        It compares each split of :attr:`agreement` with the rest of the data. It is NaN if
        no such comparison has two blocks on each side.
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
        """Draw the largest residual of each pair of components, the agreement, and a map.

        The map shows where one mixture fails: it has the correlation, within each region,
        of the two components that correlate most. Data without regions have no map.

        Parameters
        ----------
        ax : list of two or three matplotlib Axes, optional
            With two, the map is left out. By default a new figure is made.
        """
        from xsbss._plot.diagnosis import diagnosis, regional_map

        where = regional_map(self._result, self._attached, self._checks.regional)
        return diagnosis(self.residual, self.agreement, where, ax)

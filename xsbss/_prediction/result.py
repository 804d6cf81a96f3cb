"""The ``Prediction`` that ``predict`` and ``fill`` return, and its summary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import xarray as xr

from xsbss._checks import whole_number
from xsbss._geostat.nested import Decay, NestedCovariance, Structure
from xsbss._inference.inputs import entropy
from xsbss._results import html, text
from xsbss._typing import Seed


@dataclass(frozen=True, eq=False)
class Prediction:
    """The kriged variables, with the standard error of each value.

    Printing a prediction shows the covariance that was fitted to each component, and any
    anisotropy.

    Attributes
    ----------
    mean : xarray.Dataset
        The variables, in their own units. Observed values are unchanged.
    std : xarray.Dataset
        The standard error of each value: 0 where it was observed. ``mean ± 1.96 * std``
        is a 95% interval for what would have been measured.
    latent : xarray.DataArray
        The predicted latent fields.
    """

    mean: xr.Dataset
    std: xr.Dataset
    latent: xr.DataArray
    #: The covariance that was fitted to each component.
    _covariances: Sequence[NestedCovariance] = field(repr=False)
    #: The units of the covariances' scales, in space and in time.
    _units: tuple[str, str] = field(repr=False)
    #: Sentences that follow the summary's table.
    _notes: Sequence[str] = field(repr=False)
    #: Makes so many draws from a seed.
    _draw: Callable[[int, int], xr.Dataset] = field(repr=False)

    def draw(self, n: int, rng: Seed = None) -> xr.Dataset:
        """Draw ``n`` conditional simulations: maps that could each be the truth.

        The draws equal the data where those were observed. Elsewhere they scatter about
        ``mean`` by ``std``, and their errors are correlated between places, times and
        variables as the real errors are. So compute any quantity from each draw, such as an
        area's total, and its spread over the draws is its uncertainty.

        All the draws together may hold 2²⁷ values, about 134 million. They are lazy if the
        data are.

        Parameters
        ----------
        n : int
            The number of draws. A 95% interval needs a few hundred.
        rng : int or numpy.random.Generator, optional
            The seed or generator for the draws.

        Returns
        -------
        xarray.Dataset
            Like ``mean``, with a first dimension ``draw``.

        Examples
        --------
        >>> from xsbss import simulate
        >>> truth = [simulate.Matern(1.5, 3), simulate.Matern(0.5, 2)]
        >>> model = simulate.fields(truth, shape=(20, 20), rng=0).sbss.fit()
        >>> draws = model.predict({"x": [4.5, 5.5, 6.5], "y": [7.5, 8.5]}).draw(200, rng=0)
        >>> draws["v1"].mean(["x", "y"]).quantile([0.025, 0.975], "draw").shape
        (2,)
        """
        return self._draw(whole_number("n", n, least=1), entropy(rng))

    @property
    def _headline(self) -> str:
        sizes = self.latent.sizes.items()
        shape = " × ".join(f"{dim}: {n}" for dim, n in sizes if dim != "component")
        count = (
            sum(x.size for x in self.mean.values())
            * len(self.latent)
            // self.latent.size
        )
        return f"{count} variable{'s' * (count != 1)} at {shape or 'one point'}"

    def _columns(self) -> dict[str, list[str]]:
        """Return the summary's table by heading: the nugget, then one column per structure."""
        columns = {"nugget": [f"{x.nugget:.3g}" for x in self._covariances]}
        for own in zip(*(x.structures for x in self._covariances), strict=True):
            columns[_kind(own[0], len(columns))] = [_numbers(x) for x in own]
        return columns

    def _legend(self) -> str:
        first = self._covariances[0].structures[:1]
        axes = [
            f"{axis}{f' in {units}' * bool(units)}"
            for axis, units in zip(("space", "time"), self._units, strict=True)
            if first and getattr(first[0], axis)
        ]
        return (
            "Covariances, as shares of each component's variance. In brackets are the "
            f"scales of Matérn correlations: {', then '.join(axes)}. nu is their smoothness."
        )

    def __repr__(self) -> str:
        columns = {
            name.rjust(max(map(len, cells))): cells
            for name, cells in self._columns().items()
        }
        table = text.by_component(columns, last_is_text=False)
        legend = text.wrapped("  ", self._legend())
        notes = [line for x in self._notes for line in ("", *text.wrapped("  ", x))]
        return "\n".join(
            [f"<Prediction: {self._headline}>", *legend, "", *table, *notes]
        )

    def _repr_html_(self) -> str:
        rows = [(name, [*map(html.cell, x)]) for name, x in self._columns().items()]
        table = html.by_component(rows, len(self._covariances))
        notes = map(html.note, [self._legend(), *self._notes])
        return html.box("Prediction", self._headline, table, *notes)


def _decays(structure: Structure) -> list[Decay]:
    return [x for x in (structure.space, structure.time) if x]


def _kind(structure: Structure, number: int) -> str:
    """Format a structure's heading: its number, and the smoothness of its decays."""
    return (
        f"{number}: nu = {', '.join(f'{x.smoothness:g}' for x in _decays(structure))}"
    )


def _numbers(structure: Structure) -> str:
    """Format a structure's cell: its share of the variance, then its scales in brackets."""
    scales = (float(f"{x.scale:.2g}") for x in _decays(structure))
    return f"{structure.share:.2f} ({', '.join(f'{x:g}' for x in scales)})"

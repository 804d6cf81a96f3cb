"""Compute the components' covariance matrix in each cell of each band (steps 2 and 3)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from xsbss._methods.multiscale.layout import CELL
from xsbss._methods.multiscale.sample import Sample
from xsbss._methods.multiscale.smoothing import filtered, smoothers
from xsbss._typing import Bools, Floats, Ints

#: The most values in all the cells' matrices, about 32 MB. Cells are enlarged to fit.
_VALUES = 2**22
#: The number of cells in all bands together, roughly, as a multiple of the finest
#: band's.
_BANDS = 6
#: If gaps leave the typical cell less full than this share, cells are enlarged to
#: match.
_SPARSE = 0.6
#: How many values of simulated white noise to filter. They give a band's gain to a few
#: percent.
_PROBES = 2**16
#: A variable is flat in a cell if its variance there, over the band's gain, is below
#: this share of its overall variance. Rounding to float32 leaves that much of a
#: constant.
_FLAT = 1e-13


@dataclass(frozen=True, eq=False)
class Band:
    """The covariance matrices and weights of the cells of one band."""

    #: ``(component, component, cell)``: the mean products of the filtered components.
    matrices: Floats
    #: ``(cell,)``: each cell's total sample weight, scaled to a mean of 1.
    shares: Floats
    #: ``(dimension, cell)``: the source index of each cell's middle sample.
    at: Ints
    #: The mean number of samples in a cell.
    count: float
    #: The variance that white noise of variance 1 has after this band's filter.
    gain: float

    def __len__(self) -> int:
        return len(self.shares)

    def of_cells(self, kept: Bools) -> Band:
        """Select cells by a mask, which must keep at least one."""
        if kept.all():
            return self
        shares = self.shares[kept] / self.shares[kept].mean()
        matrices = np.compress(kept, self.matrices, axis=-1)
        return Band(matrices, shares, self.at[:, kept], self.count, self.gain)


def bands_of(sample: Sample, correlation: Floats) -> list[Band]:
    """Filter the sample into bands, and return every band that has usable cells.

    ``correlation`` is ``(variable, component)``, and turns the sample's components into
    standardised variables.
    """
    if not (n := len(sample)):
        return []
    probes = np.random.default_rng(0).standard_normal((n, min(_PROBES // n + 1, 64)))
    volume = _volume(sample)

    @cache
    def cells(coarse_time: bool, coarse_space: bool) -> Ints:
        return _members(_labels(sample, volume, coarse_time, coarse_space))

    in_time, in_space = smoothers(sample)
    bands = []
    columns = np.hstack([sample.latent, probes])
    for smoothed, coarse_space in filtered(in_space, columns):
        for y, coarse_time in filtered(in_time, smoothed):
            band = _band(sample, y, cells(coarse_time, coarse_space))
            if band and (varying := _varying(band, correlation)).any():
                bands.append(band.of_cells(varying))
    return bands


def _labels(sample: Sample, volume: float, *coarse: bool) -> Ints:
    """Return each sample's cell number; the arguments are as for ``CellLayout.cells``."""
    return sample.layout.cells(volume, *coarse).blocks_at(sample.at)


def _volume(sample: Sample) -> float:
    """Return the volume of the finest cells, enlarged for memory or for gaps if need be."""
    n, rank = sample.latent.shape
    wanted = max(CELL, _BANDS * n * rank**2 / _VALUES)
    counts = np.unique(_labels(sample, wanted, False, False), return_counts=True)[1]
    filled = np.median(np.repeat(counts, counts)) / wanted
    return float(wanted / filled if filled < _SPARSE else wanted)


def _members(labels: Ints) -> Ints:
    """Group the samples by their cell ``labels``, as indices ``(cell, slot)``.

    Short rows are padded with -1. Cells with under half the median count are dropped.
    """
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    counts = np.diff(starts, append=len(labels))
    used = np.arange(counts.max()) < counts[:, None]
    members = np.full(used.shape, -1)
    members[used] = order
    return np.asarray(members[counts >= np.median(counts) / 2])


def _band(sample: Sample, y: Floats, members: Ints) -> Band | None:
    """Average the products of filtered components in each cell; None if all are empty.

    ``y`` is ``(sample, column)``: the filtered components, and then columns of filtered
    white noise, which measure the gain. ``members`` is from :func:`_members`.
    """
    rank = sample.latent.shape[1]
    gains = (y[:, rank:] ** 2).mean(axis=1)
    # Without neighbours, a sample is 0 in the fine bands whatever its value.
    weights = np.append(sample.weights * (gains > 1e-20), 0)[members]
    counts = np.count_nonzero(weights, axis=1)
    if not counts.any():
        return None
    full = counts >= np.median(counts[counts > 0]) / 2
    members, weights = members[full], weights[full]
    totals = weights.sum(axis=1)
    rows = y.take(members, axis=0)[..., :rank]
    matrices = (rows * (weights / totals[:, None])[..., None]).mT @ rows
    middle = members[np.arange(len(members)), (members >= 0).sum(axis=1) // 2]
    return Band(
        np.ascontiguousarray(matrices.transpose(1, 2, 0)),
        totals / totals.mean(),
        sample.at[:, middle],
        float(counts[full].mean()),
        float(np.vdot(weights, gains[members]) / totals.sum()),
    )


def _varying(band: Band, correlation: Floats) -> Bools:
    """Return a mask of the cells in which no variable is flat.

    A flat variable would seem to be known exactly, and its cell would get a huge
    weight.
    """
    half = np.tensordot(correlation, band.matrices, 1)
    variances = np.einsum("kb,kbc->kc", correlation, half)
    return np.asarray((variances > _FLAT * band.gain).all(axis=0))

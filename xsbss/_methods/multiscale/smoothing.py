"""Filter samples into bands (step 2).

The filters are polynomials in the smoother P, which averages each sample, half and
half, with the mean of its neighbours.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from xsbss._geometry.axis import TIME
from xsbss._geometry.pairs import mutual_neighbours
from xsbss._methods.multiscale.sample import Sample
from xsbss._typing import Array, Floats, Ints

#: How many nearest sites each scattered site is linked to: as many as on a 2-D grid.
_NEIGHBOURS = 4


def smoothers(sample: Sample) -> tuple[Array | None, Array | None]:
    """Return P in time and P in space, as sparse ``(sample, sample)`` matrices.

    Either is None if no sample has a neighbour in that direction.
    """
    axes, keys = sample.layout.axes, sample.layout.keys(sample.at)
    in_time = _on_axes(sample, keys, [TIME] * (TIME in axes))
    if sample.layout.sites is None:
        in_space = _on_axes(sample, keys, [dim for dim in axes if dim != TIME])
    else:
        in_space = _at_sites(sample, keys)
    return _averaging(*in_time), _averaging(*in_space)


def filtered(smoother: Array | None, x: Floats) -> Iterator[tuple[Floats, bool]]:
    """Yield the three bands of ``x``, ``(sample, column)``, from fine to coarse.

    They are ``(I - P)² x``, ``(P - P²) x`` and ``P³ x``, each with a flag that is True
    for the coarse band. Without a smoother, ``x`` itself is the only band.
    """
    if smoother is None:
        yield x, False
        return
    once = smoother @ x
    twice = smoother @ once
    middle = once - twice
    yield x - once - middle, False  # (I - P)²
    yield middle, False
    yield smoother @ twice, True


def _find(keys: Ints, wanted: Ints) -> Ints:
    """Return the position of each ``wanted`` key in the sorted ``keys``, or -1."""
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[found] == wanted, found, -1)


def _on_axes(sample: Sample, keys: Ints, dims: list[int]) -> tuple[Ints, Ints]:
    """Find each sample's neighbours one step away along the ordered axes ``dims``.

    Return the number of neighbours, ``(sample,)``, and the neighbours' indices,
    concatenated sample by sample. ``keys`` is from ``CellLayout.keys``.
    """
    shape = sample.layout.shape
    found = np.full((len(dims), 2, len(sample)), -1)
    for sides, dim in zip(found, dims, strict=True):
        axis, own = sample.layout.axes[dim], sample.at[dim]
        step, stride = (
            int(np.median(np.diff(axis.positions))),
            np.prod(shape[dim + 1 :]),
        )
        for side, move in zip(sides, (-step, step), strict=True):
            entry = axis.find(axis.positions + move)[own]
            wanted = np.where(entry >= 0, keys + (entry - own) * int(stride), -1)
            side[:] = _find(keys, wanted)
    # A neighbour on one side only lets a gradient into the fine bands. So at an edge,
    # only axes with neighbours on both sides count, if there are any.
    both = (found >= 0).all(axis=1, keepdims=True)
    used = ((found >= 0) & (both | ~both.any(axis=0))).reshape(-1, len(sample)).T
    return used.sum(axis=1), found.reshape(-1, len(sample)).T[used]


def _at_sites(sample: Sample, keys: Ints) -> tuple[Ints, Ints]:
    """Find each sample's neighbours at the nearest scattered sites, at the same time.

    Only sites that have samples count. The results are as for :func:`_on_axes`.
    """
    layout = sample.layout
    assert layout.sites is not None
    ranks, own = np.unique(keys % layout.shape[-1], return_inverse=True)
    places = layout.sites[np.argsort(layout.directions[-1].ranks)[ranks]]
    rows = mutual_neighbours(places, _NEIGHBOURS)[own]
    samples = np.repeat(np.arange(len(sample)), np.diff(rows.indptr))
    found = _find(keys, (keys - ranks[own])[samples] + ranks[rows.indices])
    return np.bincount(samples[found >= 0], minlength=len(sample)), found[found >= 0]


def _averaging(counts: Ints, neighbours: Ints) -> Array | None:
    """Build the sparse matrix P from lists of neighbours; None if there are none.

    P leaves a sample without neighbours unchanged.
    """
    if not len(neighbours):
        return None
    shares = np.repeat(0.5 / np.maximum(counts, 1), counts)
    entries = shares, neighbours, np.append(0, np.cumsum(counts))
    others = scipy.sparse.csr_array(entries, shape=(len(counts),) * 2)
    matrix: Array = others + scipy.sparse.diags_array(np.where(counts > 0, 0.5, 1.0))
    return matrix

"""Sums for each block, on every path, against all pairs."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr

from tests.helpers import random_dataset, tiny_chunks
from tests.reference import Samples, assert_close
from xsbss import Gauss, Lag, Shift
from xsbss._engine import products
from xsbss._engine.blocks.partition import Partition
from xsbss._engine.compiled import products as loops
from xsbss._engine.graph import reduce
from xsbss._engine.running.progress import Progress

KERNELS = [Shift(1), Shift(1) * Lag(2), Gauss(1), Lag(1)]
STEPS, COLUMNS = np.array([0, 1, 2, 4, 5, 6, 7]), np.delete(np.arange(12), 5)


@pytest.mark.parametrize("path", ["boxes", "sorted", "compiled"])
@pytest.mark.parametrize(
    ("space", "weighted", "scatter", "confined"),
    [  # Every choice of the last three, and each of their values in every space.
        ("x", False, "plain", False),
        ("x", True, "difference", True),
        ("x", True, "plain", True),
        ("yx", False, "difference", False),
        ("yx", False, "plain", True),
        ("yx", True, "difference", False),
        ("zyx", False, "difference", True),
        ("zyx", True, "plain", False),
    ],
)
def test_each_block_sums_its_own_pairs(space, weighted, scatter, confined, path):
    sizes = {"member": 2, "time": 7} | {d: {"z": 2, "y": 3, "x": 11}[d] for d in space}
    ds = random_dataset(sizes, missing=0.2, time=STEPS, x=COLUMNS)
    weights = xr.DataArray(np.linspace(0.5, 1.5, 11), dims="x") if weighted else None
    common = {"weights": weights, "pool": "member", "space": list(space)}
    samples = Samples.of(ds, time="time", steps=STEPS, cells={"x": COLUMNS}, **common)
    # Members, steps and the space axes are cut into pieces of 1, 3, (1, 2 and) 4.
    sides = [1, 3, *[1, 2, 4][-len(space) :]]
    if confined and path == "compiled":
        # Each block is then summed alone, and its lines must fill a vector.
        sides[-1] = 9
    places = [np.arange(2), STEPS, *(np.arange(sizes[d]) for d in space[:-1]), COLUMNS]
    labels = [place // side for place, side in zip(places, sides, strict=True)]
    own = np.column_stack([samples.replicate, samples.step, samples.cell]) // sides
    block = np.ravel_multi_index(own.T, [label.max() + 1 for label in labels])

    with (
        tiny_chunks(tile=3000, piece=1000, compiled=path == "compiled"),
        mock.patch.object(products, "SMALL_BOX", 1e9 if path == "sorted" else 1e-9),
        mock.patch.object(loops, "_products", wraps=loops._products) as spy,
    ):
        # The compiled loops take only lines that fill a vector, of up to 8 values.
        model = ds.chunk(time=4, x=9).sbss.fit(
            kernels=KERNELS, scatter=scatter, **common
        )
        problem = model._inputs.problem
        partition = Partition.of(problem.source.shape, list(enumerate(labels)))
        job = problem.summation(partition, confined=confined).job()
        spy.reset_mock()
        found = reduce(problem.source, job, Progress(False))
    assert spy.called == (path == "compiled")

    sums, x = found.sums.about(samples.mean), samples.x - samples.mean
    scale = sums.weight.sum() / len(x)
    np.testing.assert_array_equal(found.blocks, np.unique(block))
    assert_close(sums.count, np.bincount(block)[found.blocks])
    assert_close(sums.weight / scale, np.bincount(block, samples.weight)[found.blocks])
    for k, kernel in enumerate(KERNELS):
        f = samples.kernel(kernel) * (block[:, None] == block if confined else 1)
        i, j = np.nonzero(f)
        a, b = (x[i] - x[j],) * 2 if scatter == "difference" else (x[i], x[j])
        expected = np.zeros((block.max() + 1, 3, 3))
        np.add.at(expected, block[i], np.einsum("n,ni,nj->nij", f[i, j], a, b))
        expected = (expected + expected.mT)[found.blocks] / 2
        assert_close(sums.products[:, k + 1, :-1, :-1] / scale, expected)
        norms = np.bincount(block, (f**2).sum(axis=1))[found.blocks]
        assert_close(sums.norms[:, k] / scale**2, norms)

"""The robust fit's shortcuts, which large data take, against its plain rounds."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import xarray as xr

from tests.helpers import random_dataset, tiny_chunks
from tests.reference import assert_same_model
from xsbss._engine.graph import reduce
from xsbss._methods.robust import order_statistics, samples, shape

SIZES = {"time": 20, "y": 30, "x": 40}


@contextmanager
def keeping(count):
    """Keep so many samples in memory, and yield the spies on the two kinds of passes."""
    with (
        mock.patch.object(samples, "KEPT", count),
        mock.patch.object(samples, "WORTH_KEEPING", 2),
        mock.patch.object(shape, "reduce", wraps=reduce) as rounds,
        mock.patch.object(order_statistics, "reduce", wraps=reduce) as ranks,
    ):
        yield rounds, ranks


@pytest.mark.parametrize("weights", [None, xr.DataArray(np.arange(40.0), dims="x")])
@pytest.mark.parametrize("chunks", [None, {"time": 7, "x": 25}])
def test_kept_samples_save_passes_and_change_nothing(weights, chunks):
    ds = (random_dataset(SIZES, missing=0.2) - 5) ** 3
    arguments = {"robust": "winsor", "weights": weights, "anomalies": "mean"}
    with keeping(10**9) as (plain, _):
        expected = ds.sbss.fit(**arguments)
    with keeping(4000) as (rounds, _), tiny_chunks(tile=10**5, piece=10**4):
        model = (ds.chunk(chunks) if chunks else ds).sbss.fit(**arguments)
    assert_same_model(model, expected, 1e-7)
    assert rounds.call_count < plain.call_count / 2


def test_kept_samples_save_a_pass_for_each_rank():
    ds = (random_dataset(SIZES | {"time": 80}, missing=0.2) - 5) ** 3
    with keeping(samples.KEPT) as (_, ranks):
        ds.sbss.fit(robust="winsor", weights=xr.DataArray(np.arange(40.0), dims="x"))
    assert ranks.call_count == 2 + 2


@pytest.mark.parametrize("count", [1, 3, 12])
def test_samples_too_few_to_tell_do_no_harm(count):
    ds = (random_dataset(SIZES, missing=0.2) - 5) ** 3
    expected = ds.sbss.fit(robust="sign")
    with keeping(count):
        assert_same_model(ds.sbss.fit(robust="sign"), expected, 1e-7)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_rank_outside_its_bracket_is_found(factor):
    ds, guess = random_dataset(SIZES), order_statistics._guess
    expected = ds.sbss.fit(robust="winsor")
    with (
        keeping(4000),
        mock.patch.object(
            order_statistics, "_guess", lambda x, *a: guess(factor * x, *a)
        ),
    ):
        assert_same_model(ds.sbss.fit(robust="winsor"), expected, 1e-7)


def test_kept_samples_hide_no_variable_that_is_mostly_one_value():
    ds = random_dataset(SIZES)
    ds["v0"] = (ds["v0"] - ds["v0"].quantile(0.85).item()).clip(min=0)
    with keeping(4000), pytest.raises(ValueError, match="share one value"):
        ds.sbss.fit(robust="sign")


def test_kept_samples_let_a_shape_flatten():
    ds = random_dataset(SIZES)
    spikes = 50.0 * (np.random.default_rng(1).random(ds["v0"].shape) < 0.01)
    ds["sum"] = ds["v0"] + ds["v1"] + spikes
    expected = ds.sbss.fit(robust="winsor", rank=3)
    with keeping(4000):
        assert_same_model(ds.sbss.fit(robust="winsor", rank=3), expected, 1e-6)

"""Every public call works in a cluster's task, in a forked child, and in threads.

Lazy results have dask keys that follow their inputs.
"""

import subprocess
import sys

import dask
import numpy as np
import pytest
from dask.callbacks import Callback

import xsbss
from tests.concurrent_calls import MEMBERS, every_call
from tests.helpers import cube
from tests.reference import assert_close


def results(way, folder, root):
    line = [sys.executable, "-m", "tests.concurrent_calls", way, folder]
    subprocess.run(line, cwd=root, check=True, timeout=150)
    return [dict(np.load(folder / f"{i}.npz")) for i in range(len(MEMBERS))]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork")
def test_every_call_gives_the_same_wherever_it_runs(tmp_path_factory, pytestconfig):
    def run(way):
        return results(way, tmp_path_factory.mktemp(way), pytestconfig.rootpath)

    expected = run("in_children")  # Each child makes its calls one after another.
    for way in "in_tasks", "in_threads":
        for found, own in zip(run(way), expected, strict=True):
            for name, x in own.items():
                np.testing.assert_allclose(
                    found[name], x, 1e-9, err_msg=f"{way} {name}"
                )


def test_every_method_of_a_model_is_among_the_calls():
    public = {x for x, f in vars(xsbss.Model).items() if callable(f) and x[0] != "_"}
    assert "bootstrap" in public
    assert public <= set(every_call.__code__.co_names)


def test_a_progress_bar_counts_no_other_threads_tasks(capsys):
    ds, registered, counted = cube(), [], []

    def read(block):
        registered.append(set(Callback.active))
        return block

    lazy = ds.chunk(time=30)
    lazy["a"].data = lazy["a"].data.map_blocks(read, meta=lazy["a"].data._meta)
    with Callback(posttask=lambda key, *_: counted.append(key)):
        users = set(Callback.active)
        lazy.sbss.fit(progress=True)
    assert registered == [users] * 2
    assert any("xsbss-sums" in str(key) for key in counted)
    assert "Fitting: 100%" in capsys.readouterr().err


def lazy_results(model, ds):
    latent = model.transform(ds)
    return {
        "transform": latent,
        "inverse_transform": model.inverse_transform(latent)["b"],
        "fill": model.fill(ds).mean["a"],
        "predict": model.predict({"lat": [30.25], "lon": [-9.75]}).std["a"],
    }


@pytest.mark.parametrize("anomalies", [None, "month"])
def test_equal_calls_have_equal_keys_and_others_have_not(anomalies, quick_covariances):
    def names(ds, other=None, **arguments):
        lazy = ds.chunk(time=24).assign(c=ds["c"])  # One variable is in memory.
        model = lazy.sbss.fit(anomalies=anomalies, **arguments)
        found = lazy_results(model, lazy if other is None else other.chunk(time=24))
        found["fill"].compute()  # This fills caches, which must not count.
        again = lazy_results(model, lazy if other is None else other.chunk(time=24))
        assert [x.data.name for x in again.values()] == [
            x.data.name for x in found.values()
        ]
        return np.array([x.data.name for x in found.values()])

    # An older dask names an array by its strides too, so start from a copy.
    ds = cube().isel(time=slice(48), lat=slice(5), lon=slice(5)).copy(deep=True)
    ds["a"][7, 2, 3] = np.nan
    changed = ds.copy(deep=True)
    changed["c"][40, 1, 1] += 1
    first = names(ds)
    assert (names(ds.copy(deep=True)) == first).all()
    assert (names(changed) != first).all()
    assert (names(ds, method="amuse") != first).all()
    assert (names(ds, changed) != first).tolist() == [True, True, True, False]


def test_lazy_results_that_differ_only_in_their_targets_compute_together(
    quick_covariances,
):
    ds = cube().isel(time=slice(36), lat=slice(5), lon=slice(5))
    model = ds.chunk(time=12).sbss.fit(anomalies="mean")
    lazy = [model.predict({"lat": [x], "lon": [-9.75]}).mean["a"] for x in (30.1, 30.3)]
    for together, alone in zip(dask.compute(*lazy), lazy, strict=True):
        assert_close(together, alone.compute(), 1e-12)

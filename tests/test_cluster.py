"""On dask.distributed, with workers in processes of their own."""

import os
import signal
import sys
import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream
from distributed.protocol.pickle import dumps
from distributed.utils import get_mp_context

from tests.helpers import random_dataset, tiny_chunks
from tests.planted import assert_same_modes
from tests.reference import assert_close, assert_same_model
from xsbss import Anomalies, Lag, Ring, Shift
from xsbss._baseline.normal_equations import NormalEquations
from xsbss._engine import feed, graph, series
from xsbss._engine.running import cluster as sending
from xsbss._modes import eofs

KERNELS = [Shift(1), Ring(0, 2500), Lag(2), Shift(1) * Lag(1)]


@pytest.fixture(scope="module")
def cluster():
    arguments = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Even without a dashboard the scheduler takes a port, which must be a free one.
    arguments["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    # Imports are most of a worker's cost, and those that die are replaced. A server that
    # has made the imports once starts them all, where forking is safe.
    method = "forkserver" if sys.platform == "linux" else "spawn"
    settings = {"distributed.worker.multiprocessing-method": method}
    # By default a worker tries for 30 s to reach one that has died.
    settings["distributed.comm.timeouts.connect"] = "5s"
    with dask.config.set(settings):
        if method == "forkserver":
            get_mp_context().set_forkserver_preload(["distributed", "xsbss"])
        with LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, **arguments
        ) as cluster:
            yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client, tiny_chunks(tile=2**21, piece=2**17):
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture(scope="module")
def ds():
    coords = {
        "time": xr.date_range("2000", periods=48, freq="MS"),
        "lat": np.linspace(-75, 75, 11),
        "lon": np.arange(0, 360, 20.0),
    }
    sizes = {dim: len(values) for dim, values in coords.items()}
    return random_dataset(sizes, missing=0.1, **coords).astype("float32")


@pytest.fixture(scope="module")
def expected(ds):
    return ds.sbss.fit(kernels=KERNELS)


@pytest.fixture
def files(ds, tmp_path):
    paths = [tmp_path / f"part{i}.nc" for i in range(6)]
    for i, path in enumerate(paths):
        encoding = {name: {"zlib": True} for name in ds.data_vars}
        ds.isel(time=slice(8 * i, 8 * i + 8)).to_netcdf(path, encoding=encoding)
    return paths


def test_many_files_in_and_latent_fields_out(ds, client, files, expected, tmp_path):
    with xr.open_mfdataset(files) as lazy:
        model = lazy.sbss.fit(kernels=KERNELS)
        assert_same_model(model, expected)
        model.latent.to_netcdf(tmp_path / "latent.nc")
        model.latent.to_zarr(tmp_path / "latent.zarr", consolidated=False)
    assert_close(xr.load_dataarray(tmp_path / "latent.nc"), expected.latent, 1e-6)
    written = xr.open_zarr(tmp_path / "latent.zarr", consolidated=False)
    assert_close(written["latent"], expected.latent, 1e-6)


@pytest.mark.parametrize(
    "chunks", [{"time": 7}, {"lat": 4, "lon": 7}, {"time": 20, "lon": 7}]
)
def test_zarr_in_any_chunks(ds, client, chunks, tmp_path):
    arguments = {"kernels": KERNELS, "anomalies": "month", "weights": "area"}
    ds.chunk(chunks).to_zarr(tmp_path / "data.zarr", consolidated=False)
    lazy = xr.open_zarr(tmp_path / "data.zarr", consolidated=False)[list(ds.data_vars)]
    assert_same_model(lazy.sbss.fit(**arguments), ds.sbss.fit(**arguments))


def test_modes_of_many_files(ds, client, files, monkeypatch):
    monkeypatch.setattr(sending, "LARGE_GRAPH", 0)
    monkeypatch.setattr(eofs, "BLOCK_VALUES", 0)
    arguments = {"variables": "v0", "anomalies": "season", "weights": "area"}
    with xr.open_mfdataset(files) as lazy:
        modes = lazy.chunk(lat=6).sbss.modes(2, **arguments)
        assert_close(modes.transform(lazy), modes.latent)
    assert_same_modes(modes, ds.sbss.modes(2, **arguments))


def test_inference_spreads_over_the_workers_and_gives_the_same_answer(
    ds, cluster, expected
):
    def run(model):
        errors = model.bootstrap(block={"time": 3}, rng=0).standard_error
        return errors, model.test_n_signals(
            1, "permute", block=4, n_resamples=60, rng=0
        )

    errors, test = run(expected)
    with Client(cluster), get_task_stream() as stream:
        found = run(ds.chunk(time=16).sbss.fit(kernels=KERNELS))
    xr.testing.assert_allclose(found[0], errors, rtol=1e-6)
    assert_close(found[1].null_distribution, test.null_distribution, 1e-6)
    assert (
        len({task["worker"] for task in stream.data if "batch" in str(task["key"])})
        == 2
    )


def through(ds, func):
    """Put the data on dask, with ``func`` standing between one variable and its reader."""
    lazy = ds.chunk(time=4)
    data = lazy["v0"].data
    return lazy.assign(v0=lazy["v0"].copy(data=data.map_blocks(func, meta=data._meta)))


def test_a_worker_that_dies_mid_fit_changes_nothing(ds, client, expected, tmp_path):
    def die_once(block, block_id=None):
        if block_id[0] == 7 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    assert_same_model(through(ds, die_once).sbss.fit(kernels=KERNELS), expected)
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize("progress", [False, True])
def test_an_unreadable_file_gives_the_readers_error(client, files, progress):
    with xr.open_mfdataset(files) as lazy:
        pass
    files[3].write_bytes(b"not NetCDF")
    with pytest.raises(OSError, match=r"part3\.nc"):
        lazy.sbss.fit(progress=progress)


def test_the_progress_bar(ds, client, expected, capsys):
    assert_same_model(
        ds.chunk(time=4).sbss.fit(kernels=KERNELS, progress=True), expected
    )
    assert "Fitting: 100%" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("progress", [False, True])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_ctrl_c_returns_while_tasks_still_run(
    ds, progress, on_cluster, tmp_path, request
):
    if on_cluster:
        request.getfixturevalue("client")

    def wait_for_release(block):
        (tmp_path / "started").touch()
        for _ in range(600):
            if (tmp_path / "released").exists():
                return block
            time.sleep(0.05)
        (tmp_path / "gave up").touch()
        return block

    def interrupt():
        while not (tmp_path / "started").exists():
            time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            through(ds, wait_for_release).sbss.fit(progress=progress)
        assert not (tmp_path / "gave up").exists()
    finally:
        (tmp_path / "released").touch()
        signal.signal(signal.SIGINT, handler)


def graph_of(ds, monkeypatch, **arguments):
    graphs, run = [], graph.execute
    monkeypatch.setattr(
        graph, "execute", lambda g, *a: graphs.append(dict(g)) or run(g, *a)
    )
    with tiny_chunks(tile=2**21, piece=2**17):
        ds.sbss.fit(**arguments)
    return graphs[0]


def test_the_graph_is_linear_and_halos_are_thin(monkeypatch):
    ds = random_dataset({"time": 400, "y": 8, "x": 3})
    kernels = [Shift(1), Lag(2)]
    short, long = (
        graph_of(
            ds.isel(time=slice(n)).chunk(time=10, y=4), monkeypatch, kernels=kernels
        )
        for n in (40, 400)
    )
    assert len(long) < 12 * len(short)
    halos = [
        task[0].keywords["index"] for key, task in long.items() if "halo" in key[0]
    ]
    assert {tuple(map(len, index[1:])) for index in halos} == {
        (2, 4, 3),
        (10, 1, 3),
        (2, 1, 3),
    }


def test_operators_enter_the_graph_once(monkeypatch):
    x, y = np.random.default_rng(0).random((2, 500))
    ds = random_dataset({"time": 80, "site": 500}, x=("site", x), y=("site", y))
    tasks = graph_of(ds.chunk(time=2), monkeypatch, kernels=Ring(0, 0.5))
    *others, largest = sorted(len(dumps(task)) for task in tasks.values())
    assert largest > 10 * sum(others)


def test_a_task_gets_only_its_own_part_of_the_baseline(monkeypatch):
    ds = random_dataset(
        {"time": 730, "y": 12, "x": 10}, time=xr.date_range("2001", periods=730)
    )
    monkeypatch.setattr(feed, "RUN_VALUES", 1000)
    monkeypatch.setattr(series, "STRIP_VALUES", 2 * 365 * 20)
    largest, merge = [], NormalEquations.__add__

    def watched(a, b):
        largest.append((total := merge(a, b)).moments.size)
        return total

    monkeypatch.setattr(NormalEquations, "__add__", watched)
    tasks = graph_of(ds.chunk(time=20, y=6), monkeypatch, anomalies="dayofyear")
    assert max(largest) == 365 * 20  # Two rows of the map, for one variable.
    baseline = 3 * 365 * 12 * 10 * 8
    sizes = {key: sys.getsizeof(x) for key, x in tasks.items() if "baseline" in key[0]}
    assert sum(sizes.values()) < 1.4 * baseline  # The halos add 4 rows to the 12.
    needs = [sum(map(sizes.get, x[-1])) for key, x in tasks.items() if "sums" in key[0]]
    assert max(needs) < baseline / 15


def test_a_large_baseline_outlives_the_workers_that_hold_it(
    ds, client, tmp_path, monkeypatch
):
    monkeypatch.setattr(sending, "LARGE_GRAPH", 0)
    recipe = Anomalies("month", trend=True)

    def die_in_the_second_pass(block, block_id=None):
        seen, died = tmp_path / "seen", tmp_path / "died"
        if block_id[0] == 7 and seen.exists() and not died.exists():
            died.touch()
            os._exit(1)
        if block_id[0] == 7:
            seen.touch()
        return block

    with get_task_stream() as stream:
        model = through(ds, die_in_the_second_pass).sbss.fit(anomalies=recipe)
    assert (tmp_path / "died").exists()
    assert any("same" in str(task["key"]) for task in stream.data)
    expected = ds.sbss.fit(anomalies=recipe)
    assert_same_model(model, expected)
    assert model.test_n_signals(1).statistic == pytest.approx(
        expected.test_n_signals(1).statistic
    )
    assert_close(model.latent, expected.latent, 1e-6)


def test_a_chunks_variables_are_read_in_its_own_task(ds, client, expected):
    pytest.importorskip("dask.task_spec")
    with get_task_stream() as stream:
        model = through(ds, np.copy).sbss.fit(kernels=KERNELS)
    assert_same_model(model, expected)
    names = [str(task["key"]) for task in stream.data]
    assert sum("xsbss-chunk" in name for name in names) == 12
    assert not [name for name in names if "copy" in name]


def test_a_read_that_several_chunks_or_variables_need_happens_once(
    ds, client, tmp_path
):
    def read(block, block_id=None):
        with (tmp_path / "reads").open("a") as log:
            log.write(f"{block_id[0]} ")
        return block

    lazy = through(ds, read)
    derived = lazy.assign(v1=lazy["v1"] + lazy["v0"] ** 2)
    expected = ds.assign(v1=ds["v1"] + ds["v0"] ** 2).sbss.fit(kernels=KERNELS)
    for data in derived, derived.chunk(time=-1, lat=3):
        (tmp_path / "reads").write_text("")
        assert_same_model(data.sbss.fit(kernels=KERNELS), expected)
        reads = (tmp_path / "reads").read_text().split()
        assert sorted(map(int, reads)) == list(range(12))


def test_data_that_the_cluster_holds(ds, client):
    held, arguments = ds.chunk(time=8).persist(), {"anomalies": "month"}
    expected = ds.sbss.fit(**arguments)
    for data in held, held * np.float32(1), held.assign(v0=ds["v0"].chunk(time=8)):
        assert_same_model(data.sbss.fit(**arguments), expected)


def test_a_task_returns_its_model(ds, client, expected):
    def analyse(member):
        model = member.sbss.fit(kernels=KERNELS)
        model.latent, model.test_n_signals(1)  # What these cache must travel too.
        return model

    (model,) = client.gather(client.map(analyse, [ds.chunk(time=16)]))
    assert_same_model(model, expected)
    assert_close(model.latent, expected.latent, 1e-6)

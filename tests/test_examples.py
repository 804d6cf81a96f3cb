import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

mpl.use("Agg")

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Run a script, draw its figures, and return its variables."""

    def draw():
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", draw)
    yield lambda path: runpy.run_path(str(EXAMPLES / path), run_name="__main__")
    plt.close("all")


def test_every_example_is_run_and_listed():
    manual = (ROOT / "docs" / "plots.md").read_text(encoding="utf-8")
    for path in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.ipynb")]:
        assert f"test_{path.stem}" in globals()
        assert path.name in manual


def test_first_steps(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # Let figures appear inline.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "first_steps.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    claims = """
        r, z = model.correlation, model.latent
        assert (r.sel(component=1, variable=["SST", "AIRT", "SPEH"]) > 0.9).all()
        assert r.sel(component=2).idxmax("variable") == "SLP"
        assert (r.sel(component=2, variable=["UWND", "VWND"]) < -0.2).all()
        assert (model.crosstalk.sum("component_other")[:2] < [0.15, 0.35]).all()
        july = z.sel(component=1).isel(TIME=6).mean("COADSX")
        assert july.sel(COADSY=35) > 1 and july.sel(COADSY=-35) < -0.5
        arabian = z.sel(component=2, COADSX=65, COADSY=15)
        assert arabian[0] > 2 and arabian[6] < -2
    """
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    (warning,) = [x["text"] for x in outputs if "Warning" in x.get("text", "")]
    assert "cannot tell apart components 2 to 5" in warning
    shown = [output["data"] for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 5
    assert any("xsbss.Model" in data.get("text/html", "") for data in shown)
    assert float(shown[-1]["text/plain"]) > 0.9


def test_beside_pca(run):
    found = run("beside_pca.py")
    scores = found["scores"]
    assert scores["xsbss, anomalies"].min() > 0.95
    assert scores["PCA, anomalies"].max() < 0.9
    assert scores["xsbss, raw"].min() < 0.9
    assert "time-mean map" in repr(found["raw"])


def test_stations_with_gaps(run):
    found = run("stations_with_gaps.py")
    complete = found["ds"].to_dataarray().notnull().all("variable")
    assert found["model"].n_samples == complete.sum()
    assert "30 skipped" in repr(found["model"])
    assert found["share"] < 0.7
    assert found["error"] < 0.15


def test_signal_and_noise(run):
    found = run("signal_and_noise.py")
    assert found["estimate"].n_signals == 2
    assert found["error_after"] < found["error_before"] / 20
    mixing = found["mixing"]
    truth = np.abs(mixing / np.linalg.norm(mixing, axis=1, keepdims=True))[:, :2]
    errors = found["intervals"].standard_error["correlation"][:, :2]
    assert (errors < 0.02).all()
    assert (abs(abs(found["model"].correlation[:, :2]) - truth) < 4 * errors).all()


def test_dask_cluster(tmp_path):
    # In a process of its own, as the workers must be able to import the script.
    result = subprocess.run(
        [sys.executable, EXAMPLES / "dask_cluster.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert f"{4 * 365 * 30 * 40:,} samples" in result.stdout
    *_, error, deviations = result.stdout.splitlines()
    assert float(error.split()[-1]) < 0.02
    assert deviations == "Standard deviations: [1. 1.]"
    assert not list(tmp_path.iterdir())


def test_kriging(run):
    found = run("kriging.py")
    assert found["rmse"] < 0.9
    assert 0.92 < found["coverage"] < 0.98
    assert found["mapped"].std["v1"][0, 0] > found["mapped"].std["v1"][50, 50]


def test_the_readme_figure_can_be_made_again(run, tmp_path):
    run(shutil.copy(ROOT / "docs" / "figures" / "coads.py", tmp_path))
    assert (tmp_path / "coads.png").stat().st_size < 300_000
    assert np.ptp(plt.imread(tmp_path / "coads.png")[..., :3], axis=-1).mean() > 0.05

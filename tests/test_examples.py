import contextlib
import re
import runpy
import shutil
from pathlib import Path

import distributed
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, figures):
    """Run a script, draw its figures, and return its variables."""

    def draw():
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
        plt.close("all")  # As closing the windows would, so that each is drawn once.

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", draw)
    return lambda path: runpy.run_path(str(EXAMPLES / path), run_name="__main__")


def test_every_example_is_run_and_listed():
    manual = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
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


def test_climate_variability(run):
    found = run("climate_variability.py")
    assert found["warming"] == pytest.approx(0.02, abs=0.01)
    assert "it changes most clearly along time" in repr(found["diagnosis"])
    assert found["diagnosis"].pvalue_same_mixture < 1e-4
    early, late = (found[x].mixing.sel(component=1) for x in ("early", "late"))
    np.testing.assert_allclose(
        [early, late], [[0.8, -0.6, 0], [0.8, -0.6, 1]], atol=0.15
    )


def test_station_network(run):
    found = run("station_network.py")
    assert found["rmse"] < 0.5
    assert 0.93 < found["coverage"] < 0.97


def test_geochemistry(run):
    found = run("geochemistry.py")
    model, effects = found["model"], found["effects"]
    assert found["signals"] == [1, 2, 3]
    np.testing.assert_allclose(model.mixing.sum("variable"), 0, atol=1e-12)
    expected = (effects - effects.mean()) * [-1, 1, -1]
    np.testing.assert_allclose(model.mixing[:, :3], expected, atol=0.2)
    logs = np.log(found["ds"]).to_dataarray().values
    again = found["contrasts"].values @ (logs - logs.mean(axis=1, keepdims=True))
    np.testing.assert_allclose(again, model.latent, atol=1e-9)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_geotiff_denoising(run):
    found = run("geotiff_denoising.py")
    assert found["written"].rio.crs == "EPSG:4326"
    assert found["written"].rio.transform() == found["image"].rio.transform()
    assert found["error_after"] < found["error_before"] / 2


def test_why_not_pca(run):
    errors = run("why_not_pca.py")["errors"]
    assert max(errors, key=errors.get) == "PCA"
    assert errors.pop("multiscale") < min(errors.values()) / 2


def test_dask_cluster(run, tmp_path):
    try:
        found = run("dask_cluster.py")
    finally:
        # If it failed halfway, its client must not become the scheduler of other tests.
        with contextlib.suppress(ValueError):
            distributed.default_client().close()
    assert found["model"].n_samples == 4 * 365 * 20 * 30
    assert found["error"] < 0.02
    np.testing.assert_allclose(found["deviations"], [1, 1], rtol=0, atol=5e-7)
    assert not list(tmp_path.iterdir())


def test_the_figures_of_the_manual_can_be_made_again(run, tmp_path):
    run(shutil.copy(ROOT / "docs" / "figures" / "plots.py", tmp_path))
    page = (ROOT / "docs" / "plots.md").read_text(encoding="utf-8")
    made = {path.name for path in tmp_path.glob("*.png")}
    assert made == set(re.findall(r"figures/(\w+\.png)", page))
    assert (tmp_path / "coads.png").stat().st_size < 300_000
    assert np.ptp(plt.imread(tmp_path / "maps.png")[..., :3], axis=-1).mean() > 0.05

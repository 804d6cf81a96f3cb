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
def run(monkeypatch, tmp_path, figures, forbid_unexplained_warning):
    """Run a script, draw its figures, and return its variables."""

    def draw():
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
        plt.close("all")  # As closing the windows would, so that each is drawn once.

    def run_script(name):
        forbid_unexplained_warning(EXAMPLES / name)
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", draw)
    return run_script


def test_every_example_is_run_and_listed():
    manual = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    for path in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*.ipynb")]:
        assert f"test_{path.stem}" in globals()
        assert path.name in manual
        assert path.suffix != ".py" or "What the figure shows" in path.read_text(
            "utf-8"
        )


def test_first_steps(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # Let figures appear inline.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "first_steps.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    claims = """
        january = model.latent.sel(component=3).isel(TIME=0)
        zone = january.sel(COADSY=slice(30, 46)).mean("COADSY")
        assert zone.sel(COADSX=slice(125, 145)).mean() < -3  # East of Asia.
        assert zone.sel(COADSX=slice(285, 305)).mean() < -2  # East of North America.
        assert zone.sel(COADSX=slice(215, 235)).mean() > -1.5  # West of it.
    """
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not any("Warning" in x.get("text", "") for x in outputs)
    shown = [output["data"] for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 1
    assert any("xsbss.Model" in data.get("text/html", "") for data in shown)
    assert shown[-1]["text/plain"] == "0.94"


def test_el_nino_modes(run):
    found = run("el_nino_modes.py")
    expected = {"EOF 2": 0.29, "Mode 3": 0.01}
    assert found["seasonal_share"] == pytest.approx(expected, abs=0.005)
    years = found["mode"].groupby("time.year")
    assert found["mode"].idxmax().dt.year == 2009
    assert years.max().sel(year=2006) > 1
    assert years.min().sel(year=2008) < -1
    pattern = found["modes"].patterns["SST"].sel(component=3).mean("latitude")
    assert 180 < pattern.idxmax() < 240


def test_ocean_seasons(run):
    found = run("ocean_seasons.py")
    assert "The mixture is not the same" in repr(found["diagnosis"])
    assert found["by_zone"].sel(group="tropics", variable="SLP") < -0.5

    def loading(name, lon, lat):
        return found["loadings"].sel(variable=name, COADSX=lon, COADSY=lat)

    assert loading("SLP", 195, 45) > 0.1
    assert loading("SLP", 325, 51) > 0.1
    assert loading("SLP", 65, -5) < -0.5
    assert loading("WSPD", 89, 15) > 0 > loading("WSPD", 195, 45)


def test_ship_gaps(run):
    found = run("ship_gaps.py")
    np.testing.assert_allclose(found["checked"]["coverage"], 0.9, atol=0.03)
    july = found["filled"].mean["AIRT"].isel(TIME=6)
    assert july.notnull().all()
    assert (july.mean("COADSX").diff("COADSY") > 0).all()


def test_soil_survey(run):
    found = run("soil_survey.py")
    assert found["errors"] == pytest.approx({"without": 0.44, "with": 0.37}, abs=0.01)
    assert found["scores"]["values"]["rmse"] < found["scores"]["sites"]["rmse"]
    table = found["table"]
    at_sites = found["exceedance"].sel(x=table["x"], y=table["y"], method="nearest")
    assert at_sites[table["dist.m"] <= 50].mean() > 0.8
    assert at_sites[table["dist.m"] > 400].mean() < 0.1


def test_image_denoising(run):
    found = run("image_denoising.py")
    assert found["kept"].values.tolist() == list(range(1, 19))
    noisy, clean = found["removed_share"].values
    assert noisy > 10 * clean
    assert clean == pytest.approx(0.026, abs=0.001)


def test_why_not_pca(run):
    errors = run("why_not_pca.py")["errors"]
    assert max(errors, key=errors.get) == "PCA"
    assert errors.pop("multiscale") < min(errors.values()) / 2


def test_warming_on_a_cluster(run, tmp_path):
    try:
        found = run("warming_on_a_cluster.py")
    finally:
        # If it failed halfway, its client must not become the scheduler of other tests.
        with contextlib.suppress(ValueError):
            distributed.default_client().close()
    in_memory = found["run"]["air_temperature"].sbss.modes(10, weights="area")
    np.testing.assert_allclose(found["saved"].latent, in_memory.latent, atol=1e-6)
    warming = found["saved"].patterns["air_temperature"].sel(component=1)
    assert warming.mean("longitude").idxmax() > 50
    assert not list(tmp_path.iterdir())


def test_the_figures_of_the_manual_can_be_made_again(run, tmp_path):
    run(shutil.copy(ROOT / "docs" / "figures" / "plots.py", tmp_path))
    page = (ROOT / "docs" / "plots.md").read_text(encoding="utf-8")
    made = {path.name for path in tmp_path.glob("*.png")}
    assert made == set(re.findall(r"figures/(\w+\.png)", page))
    assert (tmp_path / "coads.png").stat().st_size < 300_000
    assert np.ptp(plt.imread(tmp_path / "maps.png")[..., :3], axis=-1).mean() > 0.05

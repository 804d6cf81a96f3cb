"""Agreement with the R packages of the papers' authors, and with their Table 1."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.reference import assert_close
from xsbss import Ball, Gauss, Lag, Ring, Shift

R = json.loads((Path(__file__).parent / "data" / "r_reference.json").read_text())

NEAR = [Shift(1), Shift(1, m=2)]
BLOCK = {"COADSY": 8, "COADSX": 12}

CASES = {
    "coads_january": ("january", {"kernels": NEAR, "periodic": ()}),
    "coads_atlantic_amuse": (
        "atlantic",
        {"kernels": Shift(1) * Lag(1), "method": "amuse"},
    ),
    "coads_atlantic_sobi": (
        "atlantic",
        {"kernels": [*NEAR, Lag(1), Lag(2), Shift(1) * Lag(1)]},
    ),
    "veneto_sobi": (
        "veneto",
        {"kernels": [Ring(0, 20000), Ring(0, 20000) * Lag(1), Lag(1), Lag(2), Lag(3)]},
    ),
    "kola_ball": ("kola", {"kernels": Ball(50), "scatter": "plain"}),
    "kola_rings": ("kola", {"kernels": [Ring(0, 25), Ring(25, 50), Ring(50, 75)]}),
    "kola_gauss": ("kola", {"kernels": [Gauss(25), Gauss(60)]}),
    "kola_difference": ("kola", {"kernels": Ring(0, 40), "scatter": "difference"}),
    "kola_directional": (
        "kola",
        {"kernels": Ring(0, 60, direction=90, tolerance=22.5)},
    ),
    "kola_robust": (
        "kola",
        {"kernels": [Ring(0, 25), Ring(25, 50)], "robust": "winsor"},
    ),
    "coads_snss_jd": (
        "pacific",
        {"method": "nonstationary", "block": BLOCK, "kernels": []},
    ),
    "coads_snss_sjd": (
        "pacific",
        {"method": "nonstationary", "block": BLOCK, "kernels": NEAR},
    ),
}


@pytest.fixture
def january(coads):
    return coads.isel(TIME=0)


@pytest.fixture
def atlantic(coads):
    return coads.sel(COADSY=slice(0, 70), COADSX=slice(280, 360))


@pytest.fixture
def pacific(january):
    return january.sel(COADSY=slice(4, 52), COADSX=slice(162, 234))


@pytest.fixture
def veneto(shared):
    return xr.load_dataset(shared / "veneto_weather.nc")


@pytest.fixture
def kola(shared):
    ds = xr.load_dataset(shared / "kola_moss.nc")
    return np.log(ds / ds["Zn"]).drop_vars("Zn")


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_r(case, request):
    data, arguments = CASES[case]
    expected = R[case]
    model = request.getfixturevalue(data)[expected["variables"]].sbss.fit(**arguments)
    assert model.n_samples == expected["n_samples"]
    unmixing = np.array(expected["unmixing"])
    if "eigenvalues" not in expected:  # R scales and orders these differently.
        assert xsbss.mdi(model.unmixing, np.linalg.inv(unmixing)) < 1e-3
        return
    signs = np.sign(np.diag(unmixing @ model.mixing.values))
    assert_close(model.unmixing, signs[:, None] * unmixing, 1e-6)
    assert_close(model.eigenvalues, expected["eigenvalues"], 1e-6)
    if "statistic" in expected:
        statistics = [model.test_n_signals(q).statistic for q in range(len(unmixing))]
        assert_close(statistics, expected["statistic"], 1e-6)


def rings(width, count):
    return [Ring(i * width, (i + 1) * width) for i in range(count)]


@pytest.mark.parametrize(
    ("kernels", "expected"),
    [
        (Ball(25), [0.96, 0.93, 0.91, 0.68, 0.64, 0.77]),
        (Ball(75), [0.98, 0.98, 0.92, 0.96, 0.91, 0.63]),
        (Ball(100), [0.76, 0.80, 0.77, 0.96, 0.60, 0.53]),
        # The paper lists four rings for this row, but its figures are those of three.
        (rings(25, 3), [0.97, 0.98, 0.92, 0.97, 0.83, 0.80]),
        (rings(25, 4), [0.88, 0.91, 0.84, 0.96, 0.70, 0.63]),
        (rings(10, 8), [0.96, 0.97, 0.91, 0.97, 0.78, 0.77]),
    ],
)
def test_table_1_of_bachoc_and_others(kola, kernels, expected):
    gold = kola.sbss.fit(kernels=Ball(50), scatter="plain").latent.values[:6]
    latent = kola.sbss.fit(kernels=kernels, scatter="plain").latent.values
    correlations = np.abs(gold @ latent.T / latent.shape[1]).max(axis=1)
    assert correlations.round(2).tolist() == expected

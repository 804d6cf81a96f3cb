"""The multiscale method's solution and its errors, against the definitions."""

from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests import reference_errors
from tests.helpers import drawn_blocks, multiscale_solutions
from tests.reference import Samples, assert_close
from tests.reference_errors import KERNELS, Blocks
from tests.reference_multiscale import SIDE, Cells
from xsbss import simulate
from xsbss._methods.multiscale import scoring
from xsbss.simulate import Matern

MIXING = np.array([[1, 0.6, -0.4], [0.5, -1, 0.7], [-0.3, 0.8, 1]])
WEIGHTS = xr.DataArray(np.linspace(0.5, 2, SIDE), dims="y")


class Case(NamedTuple):
    model: xsbss.Model
    samples: Samples
    cells: Cells
    #: What the fit took for each variable's noise and for each band's gain.
    noise: np.ndarray
    gains: list


def cube(noise):
    """Return fields of uneven variance, with gaps and a mixture that changes a little."""
    fields = [Matern(2.5, 2), Matern(1.5, 1.5), Matern(1, 1)]
    z = simulate.fields(
        fields,
        shape=(SIDE, SIDE),
        n_times=SIDE,
        autocorrelation=[0.9, 0.3, 0.7],
        mixing=np.eye(3),
        rng=0,
    )
    z = z.to_dataarray() * np.exp(
        np.sin(z["x"] / 3 + xr.Variable("variable", [0, 2, 4]))
    )
    z[0] += 0.1 * z[1] * (z["time"] >= SIDE / 2)
    z[2] += 0.2 * z[1].roll(time=1)
    rng = np.random.default_rng(0)
    x = np.tensordot(MIXING, z.values, 1) + noise * rng.standard_normal(z.shape)
    present = rng.random(z.shape[1:]) > 0.1
    return z.copy(data=np.where(present, x, np.nan)).to_dataset("variable")


@pytest.fixture(scope="module", params=[0, 0.3], ids=["clean", "noisy"])
def case(request):
    """A fit that is solved to rounding, and estimates noise only if there is some."""
    ds = cube(request.param)
    with pytest.MonkeyPatch.context() as patch, multiscale_solutions() as solved:
        patch.setattr(scoring, "_SETTLED", 1e-9)
        patch.setattr(scoring, "_PATIENCE", 300)
        patch.setattr(scoring, "MOST_STEPS", 300)
        patch.setattr(scoring, "_EVIDENCE", -np.inf if request.param else np.inf)
        model = ds.sbss.fit(
            method="multiscale", kernels=KERNELS, weights=WEIGHTS, periodic=()
        )
        samples = Samples.of(ds, time="time", space=["y", "x"], weights=WEIGHTS)
        _, trial = solved[0]
        noise, gains = trial.noise, [x.band.gain for x in trial.bands]
        assert (noise > 0).tolist() == [bool(request.param)] * 3
        yield Case(model, samples, Cells(model, samples, noise, gains), noise, gains)


def test_it_solves_the_estimating_equations(case):
    z = reference_errors.components(case.model, case.samples)
    assert_close(np.average(z**2, axis=0, weights=case.samples.weight), np.ones(3))
    total = case.cells.terms().sum(axis=0)
    assert_close(total / np.diag(total)[:, None], np.eye(3), 1e-9)
    if case.noise.any():
        assert_close(case.noise, case.cells.estimated_noise(), 1e-8)


def test_the_gains_are_those_of_white_noise(case):
    # They are estimated from 65,536 random values.
    np.testing.assert_allclose(case.gains, case.cells.exact_gains, rtol=0.05)


def test_the_crosstalk_is_the_variance_of_the_cells_errors(case):
    # The cube is cut into 4 periods, and 4 × 2 regions.
    periods, regions = case.samples.step // 3, case.samples.cell // [3, 6] @ [2, 1]
    v = reference_errors.two_way_variance(
        case.cells.errors(), case.cells.weights, periods, regions, 8 * periods + regions
    )
    expected = reference_errors.crosstalk(v * (1 + v * v.T / 0.008**2))
    assert_close(case.model.crosstalk, expected, 1e-7)


def test_the_pvalues_are_those_of_the_cells_errors(case):
    found, blocks = case.model.diagnose(block=4), Blocks(case.samples, 4)
    shares = reference_errors.shares(case.model, case.samples)
    # These components need not be uncorrelated, so the covariance is tested too.
    expected = [
        blocks.same_mixture(case.cells.errors),
        blocks.uncorrelated(shares, case.cells.errors(), [0, 1, 2]),
    ]
    assert max(expected) < 1
    pvalues = found.pvalue_same_mixture, found.pvalue_uncorrelated
    np.testing.assert_allclose(pvalues, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The samples fill about 6 blocks")
def test_the_bootstrap_resamples_the_cells_errors(case):
    samples, errors = case.samples, case.cells.errors()

    def refit(counts):
        change = np.eye(3) - np.tensordot(counts - 1, errors, 1)
        rows, weights = change @ case.model.unmixing.values, counts * samples.weight
        covariance = np.cov(samples.x @ rows.T, rowvar=False, aweights=weights, ddof=0)
        return rows / np.sqrt(np.diag(covariance))[:, None]

    with drawn_blocks() as drawn:
        found = case.model.bootstrap(block={"time": 2}, n_resamples=10, rng=0)
    expected = reference_errors.bootstrap_variance(refit, drawn, samples, 2)
    assert_close(found.standard_error["unmixing"], np.sqrt(expected), 1e-7)

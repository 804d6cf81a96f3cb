"""Right results stay as they were released."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests import released, released_analyses
from tests.reference import assert_close
from xsbss import Model


def recorded(name, case):
    with np.load(Path(__file__).parent / "data" / name) as file:
        keys = [key for key in file if key.startswith(f"{case}: ")]
        return {key.removeprefix(f"{case}: "): file[key] for key in keys}


def undiscounted(model):
    """That release took the bias of white noise for strength, which was wrong."""
    solution = replace(model._result.solution, noise=0.0).canonical()
    return Model(replace(model._result, solution=solution), model._attached)


@pytest.mark.parametrize("case", released.CASES)
def test_results_are_those_of_release_0_1_0(case):
    expected = recorded("results_0.1.0.npz", case)
    assert "unmixing" in expected
    found = released.results(
        case, undiscounted if "anomalies" in released.CASES[case][1] else lambda x: x
    )
    for name, values in expected.items():
        # Resamples are solved only to 1e-7, and the robust shape to 1e-9.
        assert_close(found[name], values, 1e-6 if "bootstrap" in name else 1e-8)


PREDICTIONS = [x for x in released_analyses.CASES if x.startswith("prediction")]


@pytest.mark.parametrize("case", PREDICTIONS)
def test_gaps_are_filled_as_well_as_by_release_e85a47a(case, monkeypatch):
    """A prediction may change, but only for the better."""
    then, now = recorded("results_e85a47a.npz", case), released_analyses.results(case)
    assert {k: x.shape for k, x in now.items()} == {k: x.shape for k, x in then.items()}
    make, _, _ = released.GEOMETRIES[released_analyses.CASES[case].args[0]]
    gaps = make().to_dataarray().isnull().values
    monkeypatch.setattr(released, "GAPS", 0)
    truth = released_analyses.thinned(make().to_dataarray().values[gaps])
    errors = [np.linalg.norm(x["fill mean"] - truth) for x in (now, then)]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.parametrize("case", sorted({*released_analyses.CASES} - {*PREDICTIONS}))
def test_analyses_are_those_of_release_e85a47a(case):
    expected = recorded("results_e85a47a.npz", case)
    found = released_analyses.results(case)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_close(found[name], values, 1e-8)
